//! When the log is rewritten, and the slices of live state that it is rewritten from.

use std::time::Duration;

use super::{Ports, Settings};
use crate::application::{
    Allowance, Bounds, Record, Schedule,
    ports::{Event, Persistence},
};

/// Before a compaction that failed is tried again.
const COMPACTION_RETRY_PAUSE: Duration = Duration::from_secs(10);
/// Below this size a logfile is compacted only by the interval, however much of it is dead.
const COMPACTION_FLOOR_BYTES: u64 = 16 << 20;

pub struct Compaction {
    /// `None` turns it off.
    interval: Option<Duration>,
    bounds: Bounds,
    state: State,
    /// When the last one ended, or the scheduler started.
    since: Duration,
    /// Nothing was written since the last one began, so another would gain nothing.
    clean: bool,
    /// The last record of the last slice.
    cursor: Option<Record>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Idle,
    Running,
    Success,
    Failure,
}

impl Compaction {
    pub fn new(settings: &Settings, now: Duration) -> Self {
        let Settings { compaction_interval: interval, bounds, .. } = *settings;
        Self { interval, bounds, state: State::Idle, since: now, clean: false, cursor: None }
    }

    pub fn note_write(&mut self) {
        self.clean = false;
    }

    pub fn state_name(&self) -> &'static str {
        match self.state {
            State::Idle => "idle",
            State::Running => "running",
            State::Success => "success",
            State::Failure => "failure",
        }
    }

    /// By the monotonic clock.
    pub fn next_start(&self, schedule: &Schedule, store: &dyn Persistence) -> Option<Duration> {
        let interval = self.interval.filter(|_| !self.clean && self.state != State::Running)?;
        let floor_bytes = self.bounds.scaled(COMPACTION_FLOOR_BYTES as usize, 1024) as u64;
        let mostly_dead = store.log_bytes()? > floor_bytes.max(2 * schedule.weight_bytes());
        let wait = match self.state {
            State::Failure if mostly_dead => interval.min(COMPACTION_RETRY_PAUSE),
            _ if mostly_dead => Duration::ZERO,
            _ => interval,
        };
        self.since.checked_add(wait)
    }

    pub fn consider(&mut self, now: Duration, schedule: &Schedule, store: &mut dyn Persistence) {
        if self.next_start(schedule, store).is_some_and(|at| at <= now) {
            (self.state, self.clean, self.cursor) = (State::Running, true, None);
            store.compact();
        }
    }

    pub fn send_slice(&mut self, schedule: &Schedule, store: &mut dyn Persistence) {
        let mut records = schedule.records_after(self.cursor.as_ref());
        let mut slice = Record::take_slice(&mut records, Allowance::of_slice(self.bounds));
        store.slice(&slice, records.next().is_none());
        self.cursor = slice.pop();
    }

    pub fn end(&mut self, result: Result<(), String>, ports: &mut Ports) {
        self.since = ports.clock.monotonic();
        self.cursor = None;
        self.clean &= result.is_ok();
        self.state = if result.is_ok() { State::Success } else { State::Failure };
        match result {
            Ok(()) => ports.telemetry.record(Event::Compacted),
            Err(cause) => log::warn!("compaction failed, and the logfile stays as it was: {cause}"),
        }
    }
}
