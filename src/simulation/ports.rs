//! The other side of one scheduler's ports. It notes what the scheduler does there, for the checker.

use std::{
    collections::{BTreeMap, VecDeque},
    future::poll_fn,
    sync::Arc,
    task::Poll,
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};

use super::tally::trace;
use crate::{
    application::{
        RECORD_HEAD_BYTES, Record, StoredSize, encode_record,
        ports::{
            Attempt, Clock, Event, Finished, LogStore, MemoryGauge, Moment, Persistence, Ports, Role, Runner,
            SharedEvent, SharedStore, StoreError, StoreEvent, Telemetry,
        },
    },
    domain::{Id, Rule, Timestamp, Trace},
    infrastructure::postgres::group::Timer,
};

#[derive(Clone, Debug, Default)]
pub struct Outside(Arc<Mutex<Surroundings>>);

#[derive(Debug, Default)]
pub struct Surroundings {
    /// The machine's clocks, which go on across restarts.
    pub now: Moment,
    /// The scheduler's monotonic clock starts with its process.
    booted: Duration,
    pub is_woken: bool,
    /// Those that the checker has not taken yet.
    pub sightings: Vec<Sighting>,
    /// The attempts that the runner has, each with whether it has begun.
    pub attempts: Vec<(Attempt, bool)>,
    pub finished: VecDeque<Finished>,
    /// As it is, and as the scheduler last read it.
    pub pressure: Pressure,
    pub pressure_read: Pressure,
    /// The number of the last batch that was submitted.
    pub last_batch: u64,
    /// By number: whether a batch was committed, or was reported as refused.
    fates: BTreeMap<u64, bool>,
}

#[derive(Debug)]
pub enum Sighting {
    Submitted(Vec<Record>),
    Answered(Result<(), StoreError>),
    /// The schedule in memory is replaced by one with these records.
    Loaded(Vec<Record>),
    Started(Attempt),
    Collected(Finished),
    Stopped(Id),
    /// An attempt at this job has ended, with this error.
    Ended(Id, Option<Box<str>>),
    /// This job's run has failed without an attempt, for this reason.
    NotRun(Id, String),
}

/// How close the process is to its memory limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub enum Pressure {
    #[default]
    None,
    /// The budget is what is held.
    High,
    /// No write may add.
    Exhausted,
}

struct WatchedStore {
    store: Box<dyn Persistence>,
    outside: Outside,
    has_batch: bool,
}

impl Outside {
    /// For a process that starts `now`.
    pub fn new(now: Moment) -> Self {
        let surroundings = Surroundings { now, booted: now.monotonic, ..Surroundings::default() };
        Self(Arc::new(Mutex::new(surroundings)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Surroundings> {
        self.0.lock()
    }

    pub fn ports(&self, store: Box<dyn Persistence>) -> Ports {
        Ports {
            history: None,
            clock: Box::new(self.clone()),
            persistence: Box::new(WatchedStore { store, outside: self.clone(), has_batch: false }),
            runner: Box::new(self.clone()),
            telemetry: Box::new(self.clone()),
            memory: Some(Box::new(self.clone())),
        }
    }

    pub fn note(&self, sighting: Sighting) {
        trace(format_args!("{sighting:?}"));
        self.lock().sightings.push(sighting);
    }

    pub fn note_fate(&self, batch: u64, is_committed: bool) {
        let known = *self.lock().fates.entry(batch).or_insert(is_committed);
        assert_eq!(known, is_committed, "a batch is reported as refused, and yet committed");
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

impl Timer for Outside {
    fn now(&self) -> Duration {
        self.monotonic()
    }

    /// A member is polled again and again, so nothing needs waking.
    async fn sleep_until(&self, at: Duration) {
        poll_fn(|_| if self.monotonic() >= at { Poll::Ready(()) } else { Poll::Pending }).await;
    }
}

impl Runner for Outside {
    fn start(&mut self, attempt: Attempt) {
        self.lock().attempts.push((attempt.clone(), false));
        self.note(Sighting::Started(attempt));
    }

    fn stop(&mut self, job: &Id, rule: &Rule) -> bool {
        self.note(Sighting::Stopped(job.clone()));
        !rule.target.is_broker()
    }

    fn poll(&mut self) -> Option<Finished> {
        let finished = self.lock().finished.pop_front()?;
        self.note(Sighting::Collected(finished.clone()));
        Some(finished)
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
        match event {
            Event::AttemptEnded { attempt, record } => {
                self.note(Sighting::Ended(attempt.job.clone(), record.error.clone()));
            }
            Event::NotRun { job, reason } => self.note(Sighting::NotRun(Id::unchecked(job), reason.into())),
            _ => {}
        }
    }

    fn new_trace(&mut self) -> Option<Trace> {
        None
    }
}

impl WatchedStore {
    fn end_batch(&mut self, is_refused: bool) {
        let batch = self.outside.lock().last_batch;
        if std::mem::take(&mut self.has_batch) && is_refused {
            self.outside.note_fate(batch, false);
        }
    }
}

impl Persistence for WatchedStore {
    fn name(&self) -> &'static str {
        self.store.name()
    }

    fn submit(&mut self, records: &[Record]) {
        for record in records {
            let mut bytes = vec![0; RECORD_HEAD_BYTES];
            encode_record(record, &mut bytes);
            assert!(bytes.len() <= record.stored_bytes(), "larger than its count: {record:?}");
        }
        self.has_batch = true;
        self.outside.lock().last_batch += 1;
        self.outside.note(Sighting::Submitted(records.to_vec()));
        self.store.submit(records);
    }

    fn poll(&mut self) -> Option<StoreEvent> {
        let event = self.store.poll()?;
        let loaded = match &event {
            StoreEvent::Stored(result) => {
                self.end_batch(matches!(result, Err(StoreError::Refused(_))));
                self.outside.note(Sighting::Answered(result.clone()));
                return Some(event);
            }
            StoreEvent::Shared(SharedEvent::Role(Role::Leader { schedule: Some(schedule), .. })) => {
                schedule.records_after(None).collect()
            }
            StoreEvent::Shared(SharedEvent::Role(Role::Loading)) => Vec::new(),
            _ => return Some(event),
        };
        self.end_batch(true);
        self.outside.note(Sighting::Loaded(loaded));
        Some(event)
    }

    fn batch_outcomes(&self) -> usize {
        self.store.batch_outcomes()
    }

    fn batch_bytes(&self) -> usize {
        self.store.batch_bytes()
    }

    fn as_log(&mut self) -> Option<&mut dyn LogStore> {
        self.store.as_log()
    }

    fn as_shared(&mut self) -> Option<&mut dyn SharedStore> {
        self.store.as_shared()
    }
}
