//! When the log is rewritten, and the slices of live state that it is rewritten from.

use std::time::Duration;

use super::Scheduler;
use crate::application::{Record, listing::SCAN_PER_TURN, ports::Event};

/// Before a compaction that failed is tried again.
const COMPACTION_RETRY_PAUSE: Duration = Duration::from_secs(10);
/// Below this size a logfile is compacted only by the interval, however much of it is dead.
const COMPACTION_FLOOR_BYTES: u64 = 16 << 20;

pub struct Compaction {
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
    pub fn new(now: Duration) -> Self {
        Self { state: State::Idle, since: now, clean: false, cursor: None }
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
}

impl Scheduler {
    /// By the monotonic clock.
    pub(super) fn next_compaction(&self) -> Option<Duration> {
        let Compaction { state, since, clean, .. } = self.compaction;
        let interval = self.settings.compaction_interval.filter(|_| !clean && state != State::Running)?;
        let log_bytes = self.ports.persistence.log_bytes()?;
        let floor_bytes = self.settings.bounds.scaled(COMPACTION_FLOOR_BYTES as usize, 1024) as u64;
        let mostly_dead = log_bytes > floor_bytes.max(2 * self.schedule.weight_bytes());
        let wait = match state {
            State::Failure if mostly_dead => interval.min(COMPACTION_RETRY_PAUSE),
            _ if mostly_dead => Duration::ZERO,
            _ => interval,
        };
        since.checked_add(wait)
    }

    pub(super) fn consider_compaction(&mut self) {
        if self.next_compaction().is_some_and(|at| at <= self.monotonic()) {
            self.compaction =
                Compaction { state: State::Running, clean: true, cursor: None, ..self.compaction };
            self.ports.persistence.compact();
        }
    }

    pub(super) fn send_slice(&mut self) {
        let mut records = self.schedule.records_after(self.compaction.cursor.as_ref());
        let mut slice = Record::take_slice(&mut records, self.settings.bounds.count(SCAN_PER_TURN));
        self.ports.persistence.slice(&slice, records.next().is_none());
        self.compaction.cursor = slice.pop();
    }

    pub(super) fn end_compaction(&mut self, result: Result<(), String>) {
        self.compaction.since = self.monotonic();
        self.compaction.cursor = None;
        self.compaction.clean &= result.is_ok();
        self.compaction.state = if result.is_ok() { State::Success } else { State::Failure };
        match result {
            Ok(()) => self.report(Event::Compacted),
            Err(cause) => log::warn!("compaction failed, and the logfile stays as it was: {cause}"),
        }
    }
}
