//! The harness's side of the ports.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::{Mutex, MutexGuard};

use super::history::Kept;
use super::{Outcome, Run};
use crate::{
    application::{
        Deadline, Loader, Record, Scheduler, Settings, decode_record, encode_record,
        ports::{
            self, Clock, FailureKind, Finished, History, HistoryNews, HistoryTask, Importance, Live,
            Persistence, Ports, Runner, Space, StoreError, StoreEvent, timed_out,
        },
    },
    domain::{Entry, Id, Rule, Timestamp, limits},
    infrastructure::telemetry::Observer,
};

/// All that outlives a crash of the scheduler, and all that it waits for.
pub struct World {
    pub wall: Timestamp,
    monotonic: Duration,
    pub fail_writes: bool,
    /// Encoded, so that a restart sees only what the logfile would have kept.
    stored: Vec<Vec<u8>>,
    completion: Option<StoreEvent>,
    pub decide: Box<dyn FnMut(&Run) -> Outcome + Send>,
    pub runs: Vec<Run>,
    history: Kept,
    /// By when they end, then by when they started.
    running: BTreeMap<(Duration, u64), Finished>,
    started: u64,
}

#[derive(Clone)]
pub struct Shared(Arc<Mutex<World>>);

impl Shared {
    pub fn new(wall: Timestamp) -> Self {
        Self(Arc::new(Mutex::new(World {
            wall,
            monotonic: Duration::ZERO,
            fail_writes: false,
            stored: Vec::new(),
            completion: None,
            decide: Box::new(|_| Outcome::success()),
            runs: Vec::new(),
            history: Kept::new(),
            running: BTreeMap::new(),
            started: 0,
        })))
    }

    pub fn lock(&self) -> MutexGuard<'_, World> {
        self.0.lock()
    }

    pub fn start(&self, settings: &Settings) -> Scheduler {
        let mut loader = Loader::new(settings);
        for bytes in &self.lock().stored {
            loader.add(decode_record(bytes).expect("what was encoded decodes"));
        }
        let ports = Ports {
            clock: Box::new(self.clone()),
            history: Some(Box::new(self.clone())),
            persistence: Box::new(self.clone()),
            runner: Box::new(self.clone()),
            telemetry: Box::new(Observer::default()),
            memory: None,
        };
        Scheduler::new(loader.finish(), ports, settings.clone())
    }
}

impl World {
    pub fn pass(&mut self, time: Duration) {
        self.wall = self.wall.plus(time);
        self.monotonic = self.monotonic.saturating_add(time);
    }

    pub fn crash(&mut self, downtime: Duration) {
        self.running.clear();
        self.completion = None;
        self.pass(downtime);
    }

    pub fn until_next_event(&self, mut deadline: Deadline) -> Option<Duration> {
        if deadline.at_once || self.completion.is_some() || !self.history.answers.is_empty() {
            return Some(Duration::ZERO);
        }
        deadline = deadline.or(Deadline::monotonic(self.running.keys().next().map(|(ends, _)| *ends)));
        let monotonic = deadline.monotonic.map(|at| at.saturating_sub(self.monotonic));
        monotonic.into_iter().chain(deadline.wall.map(|at| at.since(self.wall))).min()
    }
}

impl Clock for Shared {
    fn now(&self) -> Timestamp {
        self.lock().wall
    }

    fn monotonic(&self) -> Duration {
        self.lock().monotonic
    }
}

impl History for Shared {
    fn begin(&mut self) {}

    fn has_room(&mut self, _: Importance, _: Timestamp) -> bool {
        true
    }

    fn record(&mut self, entry: Entry) {
        self.lock().history.record(entry);
    }

    fn is_behind(&mut self) -> bool {
        false
    }

    fn note_space(&mut self, _: Space) {}

    fn ask(&mut self, ticket: u64, task: HistoryTask) {
        let now = self.now();
        self.lock().history.ask(ticket, task, now);
    }

    fn poll(&mut self) -> Option<HistoryNews> {
        self.lock().history.answers.pop_front()
    }
}

impl Persistence for Shared {
    fn name(&self) -> &'static str {
        "memory"
    }

    fn submit(&mut self, records: &[Record]) {
        let mut world = self.lock();
        let result = if world.fail_writes {
            Err(StoreError::Refused("no space left on device".into()))
        } else {
            world.stored.extend(records.iter().map(|record| {
                let mut bytes = Vec::new();
                encode_record(record, &mut bytes);
                bytes
            }));
            Ok(())
        };
        world.completion = Some(StoreEvent::Stored(result));
    }

    fn poll(&mut self) -> Option<StoreEvent> {
        self.lock().completion.take()
    }
}

impl Runner for Shared {
    fn start(&mut self, run: ports::Attempt) {
        let mut world = self.lock();
        let seen = Run::of(&run);
        let Outcome { result: mut outcome, mut takes } = (world.decide)(&seen);
        if let Some(timeout) = run.rule.timeout().filter(|timeout| *timeout < takes) {
            let kind =
                if run.rule.target.is_webhook() { FailureKind::Unanswered } else { FailureKind::Ordinary };
            outcome.result = ports::Outcome::failure_of_kind(kind, timed_out(timeout)).result;
            takes = timeout;
        }
        world.runs.push(seen);
        world.started += 1;
        let key = (world.monotonic.saturating_add(takes), world.started);
        world.running.insert(key, Finished { attempt: run, outcome });
    }

    fn stop(&mut self, job: &Id, _: &Rule) -> bool {
        let world = &mut *self.lock();
        let key =
            world.running.iter().find(|(_, finished)| finished.attempt.job == *job).map(|(key, _)| *key);
        if let Some(((_, number), mut finished)) = key.and_then(|key| world.running.remove_entry(&key)) {
            finished.outcome.result = ports::Outcome::failure_of_kind(FailureKind::Stopped, "stopped").result;
            world.running.insert((world.monotonic, number), finished);
        }
        true
    }

    fn watch(&self, job: &str) -> Live {
        let world = self.lock();
        let printed = world
            .running
            .values()
            .find(|finished| &*finished.attempt.job == job)
            .map_or(&[][..], |finished| &finished.outcome.output);
        let output = printed[printed.len().saturating_sub(limits::OUTPUT_BYTES)..].into();
        Live { output, output_bytes: printed.len() as u64, ..Live::default() }
    }

    fn poll(&mut self) -> Option<Finished> {
        let mut world = self.lock();
        let now = world.monotonic;
        world.running.first_entry().filter(|entry| entry.key().0 <= now).map(|entry| entry.remove())
    }
}
