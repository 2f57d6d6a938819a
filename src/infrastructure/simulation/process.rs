//! One life of the daemon: the real scheduler and logfile, with their threads turned into steps.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::Receiver,
    },
    time::Duration,
};

use super::checker::{Census, Moment, Pressure};
use crate::{
    application::{
        Loader, RECORD_HEAD_BYTES, Record, RuleState, RuleView, Scheduler, Settings, StoredSize,
        encode_record,
        ports::{
            Attempt, Clock, Event, Finished, LogStore, MemoryGauge, Persistence, Ports, Runner, Space,
            StoreEvent, Telemetry, Trace,
        },
    },
    domain::{Id, Rule, Timestamp},
    infrastructure::{
        logfile::{
            Location, OpenError,
            engine::{Compaction, Engine, Slice},
            format::Frame,
            recovery::recover,
        },
        mailbox::{Wake, mailbox},
    },
};

pub struct Process {
    pub scheduler: Scheduler,
    pub engine: Arc<Engine>,
    pub outside: Outside,
    /// The stored rules and pauses that it started with, not all of which a client can see.
    pub loaded_rules: Vec<Record>,
    wake: Wake,
    is_woken: Arc<AtomicBool>,
}

/// The other side of the scheduler's ports.
#[derive(Clone)]
pub struct Outside(Arc<Mutex<Surroundings>>);

#[derive(Default)]
pub struct Surroundings {
    pub now: Moment,
    /// The scheduler's monotonic clock starts with its process.
    booted: Duration,
    pub run_events: Vec<RunEvent>,
    /// Jobs that clients set, and that the last turn applied.
    pub applied_jobs: usize,
    /// The last turn heard that a batch has failed.
    pub heard_failure: bool,
    /// As it is, and as the scheduler last read it.
    pub pressure: Pressure,
    pub pressure_read: Pressure,
    pub finished: VecDeque<Finished>,
    batch: Option<Frame>,
    wants_inspection: bool,
    /// The scheduler has not heard yet that its last batch is stored.
    is_unconfirmed: bool,
    compaction: Option<Compaction>,
    slice: Option<Slice>,
}

pub enum RunEvent {
    Started(Attempt),
    Collected(Finished),
    Stopped(Id),
}

struct Store {
    engine: Arc<Engine>,
    events: Receiver<StoreEvent>,
    outside: Outside,
}

impl Process {
    pub fn start(
        location: &Location,
        fsync: bool,
        settings: Settings,
        now: Moment,
    ) -> Result<Self, OpenError> {
        let (log, schedule) = recover(
            location,
            fsync,
            Loader::new(&settings),
            &mut fastrand::Rng::with_seed(settings.seed),
            now.wall,
        )?;
        let is_about_rules = |record: &Record| matches!(record, Record::PutRule(_) | Record::Pause { .. });
        let loaded_rules = schedule.records_after(None).filter(is_about_rules).collect();
        let is_woken = Arc::new(AtomicBool::new(true));
        let flag = Arc::clone(&is_woken);
        let wake = Wake::new(move || flag.store(true, Relaxed));
        let (post, events) = mailbox(wake.clone());
        let engine = Arc::new(Engine::new(log, post));
        let outside = Outside(Arc::new(Mutex::new(Surroundings {
            now,
            booted: now.monotonic,
            ..Surroundings::default()
        })));
        let ports = Ports {
            clock: Box::new(outside.clone()),
            persistence: Box::new(Store { engine: Arc::clone(&engine), events, outside: outside.clone() }),
            runner: Box::new(outside.clone()),
            telemetry: Box::new(outside.clone()),
            memory: Some(Box::new(outside.clone())),
        };
        Ok(Self {
            scheduler: Scheduler::new(schedule, ports, settings),
            engine,
            outside,
            loaded_rules,
            wake,
            is_woken,
        })
    }

    /// How long the reactor would sleep on. A turn that the scheduler forgets to ask for never comes.
    pub fn sleep(&self) -> Option<Duration> {
        let deadline = self.scheduler.deadline();
        if deadline.at_once || self.is_woken.load(Relaxed) {
            return Some(Duration::ZERO);
        }
        let monotonic = deadline.monotonic.map(|at| at.saturating_sub(self.scheduler.monotonic()));
        let time = monotonic.into_iter().chain(deadline.wall.map(|at| at.since(self.scheduler.now()))).min();
        let is_gathering = self.scheduler.has_unsubmitted_records();
        assert!(
            !is_gathering || time.is_some_and(|time| time <= Settings::default().outcome_spacing),
            "a batch waits for {time:?}"
        );
        time
    }

    pub fn now(&self) -> Moment {
        self.outside.lock().now
    }

    pub fn pass(&self, time: Duration) {
        let now = &mut self.outside.lock().now;
        (now.wall, now.monotonic) = (now.wall.plus(time), now.monotonic + time);
    }

    /// It has no batch, took the last one, and gives outcomes no cause to wait.
    pub fn storage_rests(&self, was_full: bool) -> bool {
        // More than any workload weighs.
        let has_room = self.engine.space().available_bytes > 20_000
            && !(was_full && self.scheduler.reads().stats().compaction == "running");
        let (memory, deadline) = (self.scheduler.reads().stats().memory, self.scheduler.deadline());
        !self.outside.lock().is_unconfirmed
            && has_room
            && memory.used_bytes <= memory.budget_bytes
            && !(self.scheduler.has_batches() || deadline.at_once)
    }

    pub fn turn(&mut self) -> bool {
        self.is_woken.store(false, Relaxed);
        self.wake.rearm();
        self.scheduler.turn()
    }

    pub fn finish(&self, finished: Finished) {
        self.outside.lock().finished.push_back(finished);
        self.wake.wake();
    }

    /// The writer's thread. `None` if it had no work, and otherwise whether it stored a batch, if it tried to.
    pub fn store(&self) -> Option<Option<bool>> {
        let batch = self.outside.lock().batch.take();
        if let Some(batch) = batch {
            return Some(self.engine.store(batch).map(|result| result.is_ok()));
        }
        std::mem::take(&mut self.outside.lock().wants_inspection)
            .then(|| self.engine.inspect())
            .map(|()| None)
    }

    /// One step of the compactor's thread. Returns whether it had work.
    pub fn compact(&self) -> bool {
        let outside = &mut *self.outside.lock();
        let can_go = |stage: &mut _| outside.slice.is_some() || !matches!(stage, Compaction::Slicing(_));
        let Some(stage) = outside.compaction.take_if(can_go) else { return false };
        outside.compaction = self.engine.compact(stage, || outside.slice.take());
        true
    }

    /// Whether the writer's next step is an inspection.
    pub fn is_about_to_inspect(&self) -> bool {
        let outside = self.outside.lock();
        outside.batch.is_none() && outside.wants_inspection
    }

    pub fn is_compacting(&self) -> bool {
        self.outside.lock().compaction.is_some()
    }

    /// What a client would see.
    pub fn census(&mut self) -> Census {
        let mut census = Census::default();
        let (mut jobs, mut rules) = Default::default();
        while !self
            .scheduler
            .reads()
            .list_jobs(&mut jobs, |job| census.jobs.insert(job.to_job().id, job.to_job()).is_none())
        {}
        let stored = |view: &RuleView| RuleView { state: RuleState::default(), ..view.clone() };
        while !self
            .scheduler
            .reads()
            .list_rules(&mut rules, |view| census.rules.insert(view.rule.id.clone(), stored(view)).is_none())
        {
        }
        census
    }
}

impl Outside {
    pub fn lock(&self) -> MutexGuard<'_, Surroundings> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Clock for Outside {
    fn now(&self) -> Timestamp {
        self.lock().now.wall
    }

    fn monotonic(&self) -> Duration {
        let outside = self.lock();
        outside.now.monotonic - outside.booted
    }
}

impl Runner for Outside {
    fn start(&mut self, attempt: Attempt) {
        self.lock().run_events.push(RunEvent::Started(attempt));
    }

    fn stop(&mut self, job: &Id, rule: &Rule) -> bool {
        self.lock().run_events.push(RunEvent::Stopped(job.clone()));
        !rule.target.is_broker()
    }

    fn poll(&mut self) -> Option<Finished> {
        let mut outside = self.lock();
        outside
            .finished
            .pop_front()
            .inspect(|finished| outside.run_events.push(RunEvent::Collected(finished.clone())))
    }
}

impl MemoryGauge for Outside {
    fn read(&mut self) -> Option<(u64, u64)> {
        let mut outside = self.lock();
        outside.pressure_read = outside.pressure;
        let percent = match outside.pressure {
            Pressure::None => 70,
            Pressure::High => 78,
            Pressure::Exhausted => 84,
        };
        Some((percent << 20, 100 << 20))
    }
}

impl Telemetry for Outside {
    fn record(&mut self, event: Event<'_>) {
        if let Event::JobsScheduled(jobs) = event {
            self.lock().applied_jobs += jobs as usize;
        }
    }

    fn new_trace(&mut self) -> Option<Trace> {
        None
    }
}

impl Persistence for Store {
    fn name(&self) -> &'static str {
        "logfile"
    }

    fn submit(&mut self, records: &[Record]) {
        for record in records {
            let mut bytes = vec![0; RECORD_HEAD_BYTES];
            encode_record(record, &mut bytes);
            assert!(bytes.len() <= record.stored_bytes(), "larger than its count: {record:?}");
        }
        assert!(self.outside.lock().batch.replace(Frame::of(records)).is_none(), "two batches at once");
        self.outside.lock().is_unconfirmed = true;
    }

    fn poll(&mut self) -> Option<StoreEvent> {
        let event = self.events.try_recv().ok();
        self.outside.lock().heard_failure |= matches!(event, Some(StoreEvent::Stored(Err(_))));
        self.outside.lock().is_unconfirmed &= !matches!(event, Some(StoreEvent::Stored(Ok(()))));
        event
    }

    fn as_log(&mut self) -> Option<&mut dyn LogStore> {
        Some(self)
    }
}

impl LogStore for Store {
    fn space(&self) -> Space {
        self.engine.space()
    }

    fn keep_free(&mut self, bytes: u64, copy_bytes: u64) {
        self.engine.keep_free(bytes, copy_bytes);
    }

    fn inspect(&mut self) {
        self.outside.lock().wants_inspection = true;
    }

    fn compact(&mut self) {
        assert!(
            self.outside.lock().compaction.replace(Compaction::Asked).is_none(),
            "two compactions at once"
        );
    }

    fn slice(&mut self, records: &[Record], last: bool) {
        self.outside.lock().slice = Some((Frame::of(records), last));
    }
}
