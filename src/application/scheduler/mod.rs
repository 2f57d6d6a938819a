//! The state machine that owns the schedule.

mod access;
mod ceilings;
mod commit;
mod compaction;
mod dispatch;
mod journal;
mod leadership;
mod outcomes;
mod requests;
mod retention;
mod runs;
mod slots;
mod writes;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use self::{
    ceilings::Ceilings, compaction::Compaction, journal::Journal, leadership::Leadership, runs::Runs,
    slots::Slots,
};
use super::{
    Bounds, ClientId, Code, Listing, Refusal, Reply, RuleView, Schedule,
    ports::{Clock, Event, Persistence, Runner, StoreEvent, Telemetry},
};
use crate::domain::{JobView, Rule, Timestamp};

/// The most for `[runner] workers`. Each is a thread, and no more runs than this are ever open.
pub const WORKERS: usize = runs::OPEN_RUNS;
/// Jobs that one turn may start, promote, move or expire, each.
pub const JOBS_PER_TURN: usize = 512;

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
    ceilings: Ceilings,
    leadership: Leadership,
    file_rules: Vec<Arc<Rule>>,
    /// Old jobs are due to be dropped, and storage has no room for that yet.
    retention_waits: bool,
    rng: fastrand::Rng,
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
    /// Before the store, so that at a drop processes are stopped before another node can take over.
    pub runner: Box<dyn Runner>,
    pub persistence: Box<dyn Persistence>,
    pub telemetry: Box<dyn Telemetry>,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub workers: usize,
    /// The most timer ticks per second.
    pub framerate: u16,
    /// `None` turns all compaction off.
    pub compaction_interval: Option<Duration>,
    pub bounds: Bounds,
    /// `None` keeps them for ever.
    pub retain_executed: Option<Duration>,
    pub retain_failed: Option<Duration>,
    pub max_jobs: u64,
    pub max_payload_bytes: u64,
    /// For the random part of a retry's wait.
    pub seed: u64,
}

/// When the next turn is needed, if nothing else happens first.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Deadline {
    pub at_once: bool,
    /// A batch is under way, so the sleep will probably be short.
    pub awaits_storage: bool,
    pub wall: Option<Timestamp>,
    pub monotonic: Option<Duration>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            workers: 64,
            framerate: 512,
            compaction_interval: Some(Duration::from_secs(3600)),
            bounds: Bounds::default(),
            retain_executed: Some(Duration::from_secs(7 * 86_400)),
            retain_failed: Some(Duration::from_secs(30 * 86_400)),
            max_jobs: 50_000_000,
            max_payload_bytes: 2048 << 20,
            seed: 0,
        }
    }
}

impl Scheduler {
    /// `schedule` is what the store held.
    pub fn new(schedule: Schedule, ports: Ports, settings: Settings) -> Self {
        let started = ports.clock.monotonic();
        let mut scheduler = Self {
            ceilings: Ceilings::default(),
            leadership: Leadership::default(),
            file_rules: Vec::new(),
            retention_waits: false,
            rng: fastrand::Rng::with_seed(settings.seed),
            journal: Journal::new(settings.bounds),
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
        };
        scheduler.resume();
        scheduler.take_store_events();
        scheduler
    }

    /// Replaces the rules that are not stored. They hide stored ones of the same id.
    pub fn set_file_rules(&mut self, rules: Vec<Rule>) {
        self.file_rules = rules.into_iter().map(Arc::new).collect();
        self.schedule.set_file_rules(&self.file_rules);
    }

    /// Returns whether a batch completed, after which `Busy` requests are worth offering again.
    pub fn turn(&mut self) -> bool {
        let completed = self.take_store_events();
        self.retry_writes_at.take_if(|at| *at <= self.ports.clock.monotonic());
        self.collect_outcomes();
        self.schedule.continue_moves(self.settings.bounds.count(JOBS_PER_TURN));
        let (leads, may_start) = (self.leads(), self.may_start());
        if may_start {
            self.dispatch();
        }
        if leads {
            self.store_progress();
        }
        if may_start {
            self.drop_old_jobs();
            self.trim_output();
            self.consider_compaction();
        }
        let (jobs, rules, pending) = self.levels();
        self.report(Event::Levels { jobs, rules, pending });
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
        listing.next_jobs(&self.schedule, self.settings.bounds, row)
    }

    pub fn list_rules(&self, listing: &mut Listing, row: impl FnMut(&RuleView) -> bool) -> bool {
        listing.next_rules(&self.schedule, self.settings.bounds, row)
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
            awaits_storage: !self.journal.is_empty(),
            wall: None,
            monotonic: self.retry_writes_at,
        };
        if !self.may_start() {
            return deadline;
        }
        deadline.at_once |= self.schedule.lanes.any_active() || self.slots.has_news();
        deadline.or_monotonic(self.next_compaction());
        deadline.or_monotonic(self.slots.next_unthrottle());
        deadline.wall = self.next_drop();
        if let Some(alarm) = self.schedule.lanes.next_alarm() {
            let frame_left = self.next_frame.saturating_sub(self.monotonic());
            if !frame_left.is_zero() && alarm < self.now().plus(frame_left) {
                deadline.or_monotonic(Some(self.next_frame));
            } else {
                deadline.wall = Some(deadline.wall.map_or(alarm, |other| other.min(alarm)));
            }
        }
        deadline
    }

    /// Why writes would be refused, if they would. While storage fails, asking also probes it, since
    /// a load balancer sends no writes that could show its recovery.
    pub fn check_ready(&mut self) -> Result<(), Refusal> {
        if self.draining {
            return Err(Refusal::new(Code::Unavailable, "shutting down"));
        }
        self.leadership.obstacle.clone().map_or_else(|| self.check_leads(), Err)?;
        let Some(cause) = &self.storage_failure else { return Ok(()) };
        if self.retry_writes_at.is_none() && self.journal.seal_empty() {
            self.ports.persistence.submit(&[]);
        }
        Err(Refusal::new(Code::Unavailable, format!("storage is failing ({cause})")))
    }

    /// Starts nothing more. Requests and outcomes are still stored.
    pub fn drain(&mut self) {
        self.draining = true;
    }

    /// Nothing runs, and nothing waits to be stored that still could be.
    pub fn is_settled(&self) -> bool {
        self.journal.is_empty() && self.slots.in_flight() == 0 && (self.runs.is_empty() || !self.leads())
    }

    pub fn now(&self) -> Timestamp {
        self.ports.clock.now()
    }

    pub fn monotonic(&self) -> Duration {
        self.ports.clock.monotonic()
    }

    fn may_start(&self) -> bool {
        !self.draining && self.leads()
    }

    /// Jobs by status, rules, and jobs that are due and wait. What a standby remembers does not count.
    fn levels(&self) -> ([u64; 4], u64, u64) {
        if !self.leads() {
            return Default::default();
        }
        (self.schedule.counts(), self.schedule.rules().len() as u64, self.schedule.pending())
    }

    /// Returns whether a batch may have completed. One is enough for a turn: the next may complete while
    /// this one is applied.
    fn take_store_events(&mut self) -> bool {
        self.may_have_events = false;
        while !self.may_have_events
            && let Some(event) = self.ports.persistence.poll()
        {
            self.may_have_events = matches!(event, StoreEvent::Stored(_) | StoreEvent::Role(_));
            match event {
                StoreEvent::Stored(result) => self.complete_batch(result),
                StoreEvent::Role(role) => self.take_role(role),
                StoreEvent::SliceWanted => self.send_slice(),
                StoreEvent::Compacted(result) => self.end_compaction(result),
            }
        }
        self.may_have_events
    }
}

impl Deadline {
    /// Brings the monotonic deadline forward to `other`, if that is earlier.
    pub fn or_monotonic(&mut self, other: Option<Duration>) {
        self.monotonic = self.monotonic.into_iter().chain(other).min();
    }
}
