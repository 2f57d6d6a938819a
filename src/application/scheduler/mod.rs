//! The state machine that owns the schedule.
//!
//! From the bottom up, its folders are `storage`, `capacity`, `runs`, `dispatch`, `flows` and `requests`. None imports from one
//! that comes later. The files beside them tie them together: `turn.rs` has the steps of a turn.

mod capacity;
mod changes;
mod commit;
mod deadline;
mod dispatch;
mod events;
mod flows;
mod parts;
#[cfg(test)]
mod probes;
mod requests;
mod runs;
mod shutdown;
mod storage;
mod turn;
mod waits;
mod warnings;

use std::{collections::VecDeque, sync::Arc, time::Duration};

pub use self::deadline::Deadline;
use self::{
    parts::Parts,
    requests::{Reads, Requests, forget_worker},
    shutdown::Shutdown,
    storage::{NOBODY, Storage},
};
use super::{
    api::{Admission, Arrival, Caller, ClientId, Command, Refusal, Reply},
    ports::{Event, Ports},
    settings::Settings,
    state::{Files, Schedule, Size},
};
use crate::domain::{ByNamespace, Quota, Rule, Scope, Timestamp, Token, forget_zone_rules};

/// Whoever drives it repeats these steps, on one thread:
///
/// 1. `turn`, which takes in what the adapters have finished and starts what is due.
/// 2. `next_reply` until there is none.
/// 3. `request` for whatever clients have sent.
/// 4. `flush`, so that the writes of this turn share one batch.
/// 5. Sleep until `deadline`, a client or an adapter.
pub struct Scheduler {
    parts: Parts,
    requests: Requests,
    shutdown: Shutdown,
    replies: VecDeque<(ClientId, Reply)>,
    /// The last turn stopped before it had taken all of the store's events.
    has_store_events: bool,
    /// The last turn stopped before it had taken all of the runner's outcomes.
    has_outcomes: bool,
    /// The last stored batch is too large for one turn, and only a part of it is applied yet.
    is_applying: bool,
}

impl Scheduler {
    /// `schedule` is what the store held.
    pub fn new(schedule: Schedule, ports: Ports, settings: Settings) -> Self {
        let mut scheduler = Self {
            parts: Parts::new(ports, settings),
            requests: Requests::default(),
            shutdown: Shutdown::default(),
            replies: VecDeque::new(),
            has_store_events: false,
            has_outcomes: false,
            is_applying: false,
        };
        scheduler.resume(schedule);
        scheduler.take_store_events();
        // So that the store sets its disk space aside at once.
        scheduler.parts.storage.logfile.ask_for_inspection();
        scheduler
    }

    pub fn request(&mut self, caller: Caller<'_>, command: Command) -> Admission {
        self.requests.take(&mut self.parts, caller, command)
    }

    /// Marks the requests that have been received by now.
    pub fn arrival(&self) -> Arrival {
        self.requests.inbox.arrival()
    }

    /// What needs no request: the slices of a listing, and the figures for metrics and the dashboard.
    pub fn reads(&self) -> Reads<'_> {
        Reads::new(&self.parts)
    }

    pub fn next_reply(&mut self) -> Option<(ClientId, Reply)> {
        let claimers = &mut self.parts.dispatcher.claimers;
        let in_order = claimers.next_answer().or_else(|| {
            std::iter::from_fn(|| self.replies.pop_front())
                .filter(|(client, _)| *client != NOBODY)
                .find_map(|(client, reply)| claimers.keep_in_order(client, reply))
        });
        // These come last, since a wait may have begun in the same batch.
        in_order.or_else(|| self.parts.waits.ended.pop_front())
    }

    /// Hands the open batch to the store, unless one is under way.
    pub fn flush(&mut self) {
        self.parts.submit_batch();
        let Ports { persistence, clock, .. } = &mut self.parts.ports;
        persistence.as_shared().into_iter().for_each(|store| self.requests.inbox.flush(store));
        self.parts.storage.logfile.flush(&mut **persistence, &**clock);
    }

    /// For a client that sends no more: its claim gets what is due now, and does not wait.
    pub fn end_wait(&mut self, client: ClientId) {
        self.parts.dispatcher.claimers.end_wait(client);
    }

    /// For a client that has gone. The jobs of `unsent` never reached it, and are due again.
    pub fn part_with(&mut self, client: ClientId, unsent: impl IntoIterator<Item = Token>) {
        forget_worker(&mut self.parts, client, unsent);
        self.parts.waits.forget(client);
        self.parts.flows.end_bulk(client);
        self.parts.has_next_slice |= self.requests.history.forget(client);
    }

    /// Replaces the rules that are not stored. They hide stored ones of the same id.
    pub fn set_file_rules(&mut self, rules: &[Arc<Rule>]) {
        self.parts.schedule.set_file_rules(rules);
    }

    /// As `set_file_rules`. The jobs are then set as by `Condition::Changed`, and those that have left the files are cancelled.
    pub fn set_files(&mut self, files: Files) {
        // What the files said before the daemon started is not known.
        if self.requests.declarations.has_files && self.parts.storage.leadership.leads() {
            changes::remember_file_rules(&files.rules, &mut self.parts);
        }
        self.set_file_rules(&files.rules);
        self.parts.schedule.declare(&files);
        self.requests.declarations.begin();
        self.parts.storage.leadership.awaits_files = false;
    }

    /// Replaces the quotas. A namespace that is past its new one loses only executed and cancelled jobs.
    pub fn set_quotas(&mut self, quotas: &ByNamespace<Quota>) {
        self.parts.schedule.set_quotas(quotas);
        self.parts.runs.set_quotas(quotas);
        self.parts.has_next_slice = true;
    }

    /// The memory that the files' rules and jobs may take, in place of the present ones.
    pub fn room_for_files(&self) -> usize {
        let Parts { schedule, capacity, .. } = &self.parts;
        let rules: Size = schedule.rules().file_rules().iter().map(|rule| Size::of_rule(rule)).sum();
        let kept = (schedule.size() - schedule.expendable() - rules).memory as u64
            - schedule.declared_bytes() as u64;
        let room =
            usize::try_from(capacity.ceilings.budget_bytes().saturating_sub(kept)).unwrap_or(usize::MAX);
        // Files that have not grown are always taken.
        room.max(schedule.declared_bytes() + rules.memory as usize)
    }

    /// Holds everything before the first job can start. A standby does so when it first leads.
    pub fn start_held(&mut self) {
        self.parts.storage.leadership.awaits_hold = true;
    }

    /// Whether it has taken over from another node, and starts nothing until `set_files` or `go_on_without_files`.
    pub fn awaits_files(&self) -> bool {
        self.parts.storage.leadership.awaits_files
    }

    /// For files that cannot be read. The rules stay as they were, and the jobs as they are stored.
    pub fn go_on_without_files(&mut self) {
        self.parts.storage.leadership.awaits_files = false;
    }

    /// Reads the zones' rules again, and moves the jobs whose local times now mean another instant.
    pub fn follow_zone_rules(&mut self) {
        forget_zone_rules();
        self.parts.schedule.begin_retiming();
    }

    /// Says why writes would be refused, if they would.
    pub fn check_ready(&mut self) -> Result<(), Refusal> {
        self.parts.storage.check_ready(&mut *self.parts.ports.persistence)
    }

    /// Begins the shutdown. Nothing more starts, and requests and outcomes are still stored.
    pub fn drain(&mut self) {
        let Parts { settings, runs, storage, ports, .. } = &mut self.parts;
        self.shutdown.begin(settings, runs, ports.clock.monotonic());
        storage.leadership.drain();
        storage.logfile.drain();
    }

    /// Ends the shutdown's grace.
    pub fn hurry(&mut self) {
        self.shutdown.hurry();
    }

    /// During a shutdown: every attempt has ended, or has been given up.
    pub fn is_past_attempts(&self) -> bool {
        self.shutdown.is_past_attempts()
    }

    /// During a shutdown: it should end now, settled or not.
    pub fn is_out_of_time(&self) -> bool {
        self.shutdown.is_out_of_time(self.monotonic())
    }

    /// Nothing runs here, and nothing waits to be stored that still could be.
    pub fn is_settled(&self) -> bool {
        let Storage { queue, logfile, leadership } = &self.parts.storage;
        let load = self.parts.runs.loads().total();
        logfile.is_settled()
            && queue.is_empty()
            && load.attempts == load.claims
            && (load.places == load.claims || !leadership.leads())
    }

    /// The logfile has gone, and has not been written again.
    pub fn has_lost_its_log(&self) -> bool {
        self.parts.storage.logfile.is_lost()
    }

    /// Passes an event to telemetry.
    pub fn report(&mut self, event: Event<'_>) {
        self.parts.ports.telemetry.record(event);
    }

    /// Passes the rules' figures to telemetry.
    pub fn report_rules(&mut self) {
        let rules = self.reads().measured_rules(&Scope::default());
        self.report(Event::Rules(&rules));
    }

    pub fn now(&self) -> Timestamp {
        self.parts.ports.clock.now()
    }

    pub fn monotonic(&self) -> Duration {
        self.parts.ports.clock.monotonic()
    }
}
