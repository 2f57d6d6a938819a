//! When the log is rewritten, and the slices of live state that it is rewritten from.
//!
//! Compaction takes slices of the live schedule while it changes, then replays the batches stored since its start.
//! That is sound because replaying a record twice changes nothing.

use std::time::Duration;

use super::budget::DiskBudget;
use crate::application::{
    api::{Admission, Command, Reply},
    bounds::Bounds,
    ports::{Event, LogStore, Telemetry},
    scheduler::warnings::WarningTimer,
    settings::Settings,
    slices::Allowance,
    state::{Record, Schedule},
};

/// The pause before a compaction that failed is tried again, unless space is freed meanwhile.
const COMPACTION_RETRY_PAUSE: Duration = Duration::from_secs(10);
/// Below this size a logfile is compacted only by the interval or for room, however much of it is dead.
const COMPACTION_FLOOR_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub struct Compaction {
    /// `None` turns it off.
    interval: Option<Duration>,
    bounds: Bounds,
    state: State,
    /// When the last compaction ended, or the scheduler started.
    since: Duration,
    /// Nothing has changed since the last compaction began, so another would gain nothing.
    clean: bool,
    /// A write waits for the space that a compaction would free.
    is_hurried: bool,
    is_stopped: bool,
    begun: u64,
    /// The number of the last compaction that has succeeded. `failure` says why any later one has not.
    succeeded: u64,
    failure: String,
    /// The last record of the last slice.
    cursor: Option<Record>,
    /// While a compaction runs: the bytes that may still be written before it ends.
    allowed_bytes: i64,
    /// Since a compaction failed: the least that the disk has had beyond the space for a copy.
    least_spare: i64,
    warning: WarningTimer,
}

#[derive(Clone, Copy, PartialEq, Default)]
enum State {
    #[default]
    Idle,
    Running,
    Success,
    Failure,
    /// A compaction was due and did not fit, or it failed and space has been freed since. It starts as soon as it fits.
    NoSpace,
}

impl Compaction {
    pub fn new(settings: &Settings, now: Duration) -> Self {
        let Settings { compaction_interval: interval, bounds, .. } = *settings;
        Self { interval, bounds, since: now, least_spare: i64::MAX, ..Self::default() }
    }

    /// Notes a stored batch of so many bytes, or with 0 that something was dropped from memory alone.
    pub fn note_change(&mut self, bytes: i64) {
        self.clean = false;
        self.allowed_bytes -= bytes;
    }

    pub fn is_on(&self) -> bool {
        self.interval.is_some()
    }

    pub fn is_running(&self) -> bool {
        self.state == State::Running
    }

    /// What may still be written until the compaction ends, if one runs.
    pub fn allows(&self) -> Option<i64> {
        self.is_running().then_some(self.allowed_bytes)
    }

    /// Whether a compaction is under way, or could start now and gain something.
    pub fn can_run(&self, budget: &DiskBudget) -> bool {
        let may_start = self.is_on() && !self.is_stopped && !self.clean && self.state != State::Failure;
        self.is_running() || may_start && budget.fits_compaction()
    }

    /// Asks for a compaction at once. Returns whether one will end soon.
    pub fn hurry(&mut self, budget: &DiskBudget) -> bool {
        let can_run = self.can_run(budget);
        self.is_hurried |= can_run && !self.is_running();
        can_run
    }

    /// Compacts for a client, even with compaction off. `number` names the compaction that it waits for, which began after it asked.
    pub fn demand(&mut self, number: Option<u64>, budget: DiskBudget, store: &mut dyn LogStore) -> Admission {
        let refuse = |cause: &str| {
            Admission::Now(Reply::Refused(refusal!(Unavailable, "the logfile stays as it was: {cause}")))
        };
        let number = number.unwrap_or(self.begun + 1);
        match self.is_running() {
            _ if self.succeeded >= number => return Admission::Now(Reply::Done),
            true => {}
            false if self.begun >= number => return refuse(&self.failure),
            false if self.is_stopped => return refuse("ztick is shutting down"),
            false if !budget.fits_compaction() => return refuse("its disk has no room for a copy"),
            false => self.start(budget.during_compaction(), store),
        }
        Admission::Busy(Command::Compact(Some(number)))
    }

    /// No more compactions start, unless the log is lost.
    pub fn stop(&mut self) {
        self.is_stopped = true;
    }

    pub fn state_name(&self) -> &'static str {
        match self.state {
            State::Idle => "idle",
            State::Running => "running",
            State::Success => "success",
            State::Failure | State::NoSpace => "failure",
        }
    }

    /// When the next compaction is due, by the monotonic clock.
    pub fn next_start(&self, budget: DiskBudget, schedule: &Schedule) -> Option<Duration> {
        let interval = self.interval.filter(|_| !self.clean && !self.is_running())?;
        let floor_bytes = self.bounds.scaled(COMPACTION_FLOOR_BYTES as usize, 1024) as u64;
        let mostly_dead = budget.log_bytes > floor_bytes.max(2 * schedule.size().stored_bytes as u64);
        let is_urgent = mostly_dead || self.is_hurried || budget.calls_for_compaction();
        let wait = match self.state {
            State::Failure if is_urgent || budget.for_writes(0) <= 0 => interval.min(COMPACTION_RETRY_PAUSE),
            State::NoSpace => budget.fits_compaction().then_some(Duration::ZERO)?,
            _ if is_urgent => Duration::ZERO,
            _ => interval,
        };
        self.since.checked_add(wait)
    }

    /// Starts a compaction if one is due. Returns true if it does not fit, so that writes stop waiting for it.
    pub fn consider(
        &mut self,
        now: Duration,
        budget: DiskBudget,
        schedule: &Schedule,
        store: &mut dyn LogStore,
    ) -> bool {
        self.least_spare = self.least_spare.min(budget.spare());
        if self.state == State::Failure && self.is_on() && budget.has_gained_on(self.least_spare) {
            self.state = State::NoSpace;
        }
        if self.next_start(budget, schedule).is_none_or(|at| at > now) {
            return false;
        }
        if budget.fits_compaction() {
            self.start(budget.during_compaction(), store);
            return false;
        }
        self.state = State::NoSpace;
        self.is_hurried = false;
        if self.warning.is_due(now) {
            let mib = (schedule.size().stored_bytes >> 20) + 1;
            log::warn!(
                "compaction failed, and the logfile stays as it was: it needs {mib} MiB of free disk space"
            );
        }
        true
    }

    /// Writes a lost log again, even with compaction off. A compaction that is under way serves as well.
    pub fn restore(&mut self, store: &mut dyn LogStore) {
        if !self.is_running() {
            self.start(i64::MAX, store);
        }
    }

    pub fn send_slice(&mut self, schedule: &Schedule, store: &mut dyn LogStore) {
        let mut records = schedule.records_after(self.cursor.as_ref());
        let mut slice = Record::take_slice(&mut records, Allowance::of_slice(self.bounds));
        store.slice(&slice, records.next().is_none());
        self.cursor = slice.pop();
    }

    pub fn end(&mut self, result: &Result<(), String>, now: Duration, telemetry: &mut dyn Telemetry) {
        self.since = now;
        self.cursor = None;
        self.least_spare = i64::MAX;
        match result {
            Ok(()) => {
                self.state = State::Success;
                self.succeeded = self.begun;
                telemetry.record(Event::Compacted);
            }
            Err(cause) => {
                self.state = State::Failure;
                self.clean = false;
                self.failure.clone_from(cause);
                log::warn!("compaction failed, and the logfile stays as it was: {cause}");
            }
        }
    }

    fn start(&mut self, allowed_bytes: i64, store: &mut dyn LogStore) {
        self.state = State::Running;
        self.clean = true;
        self.is_hurried = false;
        self.cursor = None;
        self.allowed_bytes = allowed_bytes;
        self.begun += 1;
        store.compact();
    }
}
