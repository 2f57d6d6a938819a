//! The state machine that owns the schedule.

mod access;
mod commit;
mod compaction;
mod dispatch;
mod journal;
mod outcomes;
mod requests;
mod slots;

use std::{collections::VecDeque, time::Duration};

use self::{compaction::Compaction, journal::Journal, outcomes::Runs, slots::Slots};
use super::{
    ClientId, Listing, Reply, RuleView, Schedule,
    ports::{Clock, Event, Persistence, Runner, StoreEvent, Telemetry},
};
use crate::domain::{JobView, Timestamp};

/// Whoever drives it repeats these steps, on one thread:
///
/// 1. `turn`, which takes in what the adapters have finished and starts what is due.
/// 2. `next_reply` until there is none.
/// 3. `request` for whatever clients have sent.
/// 4. `flush`, so that the writes of this turn share one batch.
/// 5. Sleep until `deadline`, a client or an adapter.
pub struct Scheduler {
    schedule: Schedule,
    ports: Ports,
    settings: Settings,
    journal: Journal,
    runs: Runs,
    slots: Slots,
    compaction: Compaction,
    replies: VecDeque<(ClientId, Reply)>,
    started: Duration,
    /// By the monotonic clock: when the timer may next tick.
    next_frame: Duration,
    /// While storage fails: when the scheduler's own writes may be tried again.
    retry_writes_at: Option<Duration>,
    /// The last turn stopped short of emptying the store's mailbox.
    may_have_events: bool,
    /// Why the last batch failed, if it did.
    storage_failure: Option<String>,
    draining: bool,
}

pub struct Ports {
    pub clock: Box<dyn Clock>,
    pub persistence: Box<dyn Persistence>,
    pub runner: Box<dyn Runner>,
    pub telemetry: Box<dyn Telemetry>,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub workers: usize,
    /// The most timer ticks per second.
    pub framerate: u16,
    /// `None` turns all compaction off.
    pub compaction_interval: Option<Duration>,
}

/// When the next turn is needed, if nothing else happens first.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Deadline {
    pub at_once: bool,
    pub wall: Option<Timestamp>,
    pub monotonic: Option<Duration>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { workers: 64, framerate: 512, compaction_interval: Some(Duration::from_secs(3600)) }
    }
}

impl Scheduler {
    /// `schedule` is what the store held.
    pub fn new(mut schedule: Schedule, ports: Ports, settings: Settings) -> Self {
        schedule.open();
        let started = ports.clock.monotonic();
        Self {
            journal: Journal::default(),
            runs: Runs::default(),
            slots: Slots::new(settings.workers),
            compaction: Compaction::new(started),
            replies: VecDeque::new(),
            started,
            next_frame: started,
            retry_writes_at: None,
            may_have_events: false,
            storage_failure: None,
            draining: false,
            schedule,
            ports,
            settings,
        }
    }

    /// Returns whether a batch completed, after which `Busy` requests are worth offering again.
    pub fn turn(&mut self) -> bool {
        let mut completed = false;
        // One batch a turn: the next may complete while this one is applied.
        while !completed && let Some(event) = self.ports.persistence.poll() {
            match event {
                StoreEvent::Stored(result) => {
                    self.complete_batch(result);
                    completed = true;
                }
                StoreEvent::SliceWanted => self.send_slice(),
                StoreEvent::Compacted(result) => self.end_compaction(result),
            }
        }
        self.may_have_events = completed;
        self.retry_writes_at.take_if(|at| *at <= self.ports.clock.monotonic());
        self.collect_outcomes();
        self.schedule.continue_moves();
        if !self.draining {
            self.dispatch();
            self.consider_compaction();
        }
        self.store_outcomes();
        let (jobs, rules) = (self.schedule.counts(), self.schedule.rules().len() as u64);
        self.report(Event::Levels { jobs, rules, pending: self.schedule.pending() });
        completed
    }

    /// Passes an event to telemetry.
    pub fn report(&mut self, event: Event<'_>) {
        self.ports.telemetry.record(event);
    }

    pub fn next_reply(&mut self) -> Option<(ClientId, Reply)> {
        self.replies.pop_front()
    }

    /// Gives `row` the listing's next slice, while it returns true. Returns whether the listing has ended.
    pub fn list_jobs(&self, listing: &mut Listing, row: impl FnMut(JobView<'_>) -> bool) -> bool {
        listing.next_jobs(&self.schedule, row)
    }

    pub fn list_rules(&self, listing: &mut Listing, row: impl FnMut(&RuleView) -> bool) -> bool {
        listing.next_rules(&self.schedule, row)
    }

    /// Hands the open batch to storage, unless one is under way.
    pub fn flush(&mut self) {
        if let Some(records) = self.journal.seal() {
            self.ports.persistence.submit(records);
        }
    }

    pub fn deadline(&self) -> Deadline {
        let mut deadline = Deadline {
            at_once: self.schedule.is_moving() || self.runs.more_finished || self.may_have_events,
            wall: None,
            monotonic: self.retry_writes_at,
        };
        if self.draining {
            return deadline;
        }
        deadline.at_once |= self.schedule.lanes.any_active() || self.slots.has_news();
        deadline.or_monotonic(self.next_compaction());
        if let Some(alarm) = self.schedule.lanes.next_alarm() {
            let frame_left = self.next_frame.saturating_sub(self.monotonic());
            if !frame_left.is_zero() && alarm < self.now().plus(frame_left) {
                deadline.or_monotonic(Some(self.next_frame));
            } else {
                deadline.wall = Some(alarm);
            }
        }
        deadline
    }

    /// Why writes would be refused, if they would. While storage fails, asking also probes it, since
    /// a load balancer sends no writes that could show its recovery.
    pub fn check_ready(&mut self) -> Result<(), String> {
        if self.draining {
            return Err("shutting down".into());
        }
        let Some(cause) = &self.storage_failure else { return Ok(()) };
        if self.retry_writes_at.is_none() && self.journal.seal_empty() {
            self.ports.persistence.submit(&[]);
        }
        Err(format!("storage is failing ({cause})"))
    }

    /// Starts nothing more. Requests and outcomes are still stored.
    pub fn drain(&mut self) {
        self.draining = true;
    }

    /// Nothing runs, and nothing waits to be stored.
    pub fn is_settled(&self) -> bool {
        self.runs.is_empty() && self.journal.is_empty()
    }

    pub fn now(&self) -> Timestamp {
        self.ports.clock.now()
    }

    pub fn monotonic(&self) -> Duration {
        self.ports.clock.monotonic()
    }
}

impl Deadline {
    /// Brings the monotonic deadline forward to `other`, if that is earlier.
    pub fn or_monotonic(&mut self, other: Option<Duration>) {
        self.monotonic = self.monotonic.into_iter().chain(other).min();
    }
}
