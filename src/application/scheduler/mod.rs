//! The state machine that owns the schedule. It only wires its parts together: each owns its state, and is
//! handed whatever else it may change.

mod access;
mod actions;
mod batch;
mod budget;
mod bulk;
mod call_order;
mod ceilings;
mod claimers;
mod commit;
mod compaction;
mod declarations;
mod disk;
mod dispatch;
mod events;
mod gate;
mod inbox;
mod leadership;
mod lost_log;
mod memory_pressure;
mod memory_release;
mod postponed;
#[cfg(test)]
mod probes;
mod queue;
mod reads;
mod requests;
mod retention;
mod revisions;
mod runs;
mod sets;
mod settings;
mod shutdown;
mod tallies;
mod unmatched;
mod warnings;
mod workers;
mod writes;

use std::{collections::VecDeque, sync::Arc, time::Duration};

pub use self::settings::{Deadline, Ports, Settings};
use self::{
    ceilings::Ceilings,
    claimers::Claimers,
    compaction::Compaction,
    declarations::Declarations,
    disk::Disk,
    dispatch::{Dispatch, Frames},
    gate::Gate,
    inbox::Inbox,
    leadership::Leadership,
    lost_log::LostLog,
    memory_pressure::MemoryPressure,
    memory_release::MemoryRelease,
    postponed::Postponed,
    queue::WriteQueue,
    retention::Retention,
    runs::{Runs, Writing},
    settings::Moment,
    shutdown::Shutdown,
    tallies::Tallies,
    unmatched::UnmatchedWarning,
    writes::Writes,
};
use super::{
    census::Counts,
    command::{ClientId, Code, Memory, Refusal, Reply, Stats},
    files::Files,
    ports::Event,
    schedule::Schedule,
    slices::Allowance,
};
use crate::domain::{Id, Rule, Timestamp, forget_zone_rules};

/// The most for `[runner] workers`. Each is a thread, and takes one of the places for open runs.
pub const MOST_SLOTS: usize = gate::OPEN_RUNS;

/// Whoever drives it repeats these steps, on one thread:
///
/// 1. `turn`, which takes in what the adapters have finished and starts what is due.
/// 2. `next_reply` until there is none.
/// 3. `request` for whatever clients have sent.
/// 4. `flush`, so that the writes of this turn share one batch.
/// 5. Sleep until `deadline`, a client or an adapter.
pub struct Scheduler {
    ports: Ports,
    settings: Settings,
    schedule: Schedule,
    queue: WriteQueue,
    inbox: Inbox,
    declarations: Declarations,
    runs: Runs,
    gate: Gate,
    claimers: Claimers,
    frames: Frames,
    postponed: Postponed,
    ceilings: Ceilings,
    pressure: MemoryPressure,
    memory_release: MemoryRelease,
    disk: Disk,
    retention: Retention,
    compaction: Compaction,
    lost_log: LostLog,
    leadership: Leadership,
    tallies: Tallies,
    unmatched_warning: UnmatchedWarning,
    shutdown: Shutdown,
    replies: VecDeque<(ClientId, Reply)>,
    started: Duration,
    /// The last turn stopped short of emptying the store's or the runner's mailbox.
    has_events: bool,
    /// Only a part of the last stored batch is applied yet.
    is_applying: bool,
    /// A request that goes in slices waits for the turn that brings its next slice.
    has_bulk: bool,
}

impl Scheduler {
    /// `schedule` is what the store held.
    pub fn new(schedule: Schedule, ports: Ports, settings: Settings) -> Self {
        let started = ports.clock.monotonic();
        let mut scheduler = Self {
            schedule: Schedule::default(),
            queue: WriteQueue::new(settings.bounds, settings.outcome_spacing),
            inbox: Inbox::default(),
            declarations: Declarations::default(),
            runs: Runs::new(&settings),
            claimers: Claimers::default(),
            gate: Gate::new(&settings),
            frames: Frames::new(settings.framerate),
            postponed: Postponed::default(),
            ceilings: Ceilings::new(&settings),
            pressure: MemoryPressure::default(),
            memory_release: MemoryRelease::default(),
            disk: Disk::default(),
            lost_log: LostLog::default(),
            retention: Retention::new(&settings),
            compaction: Compaction::new(&settings, started),
            leadership: Leadership::default(),
            replies: VecDeque::new(),
            has_events: false,
            is_applying: false,
            has_bulk: false,
            tallies: Tallies::default(),
            unmatched_warning: UnmatchedWarning::default(),
            shutdown: Shutdown::default(),
            started,
            ports,
            settings,
        };
        scheduler.resume(schedule);
        scheduler.take_store_events();
        // So that the store takes its room at once.
        scheduler.disk.ask_for_inspection();
        scheduler
    }

    /// Replaces the rules that are not stored. They hide stored ones of the same id.
    pub fn set_file_rules(&mut self, rules: &[Arc<Rule>]) {
        self.schedule.set_file_rules(rules);
    }

    /// As `set_file_rules`. The jobs are then set as by `Condition::Changed`, and those that have left the files are cancelled.
    pub fn set_files(&mut self, Files { rules, jobs }: Files) {
        self.set_file_rules(&rules);
        self.schedule.declared = jobs;
        self.declarations.begin();
        self.leadership.awaits_files = false;
    }

    /// Whether it has taken over from another node, and starts nothing until `set_files` or `go_on_without_files`.
    pub fn awaits_files(&self) -> bool {
        self.leadership.awaits_files
    }

    /// For files that cannot be read. The rules stay as they were, and the jobs as they are stored.
    pub fn go_on_without_files(&mut self) {
        self.leadership.awaits_files = false;
    }

    /// Reads the zones' rules again, and moves the jobs whose local times now mean another instant.
    pub fn follow_zone_rules(&mut self) {
        forget_zone_rules();
        self.schedule.begin_retiming();
    }

    /// Returns whether `Busy` requests are worth offering again.
    pub fn turn(&mut self) -> bool {
        self.disk.begin_turn();
        let mut may_retry =
            self.take_store_events() | self.ceilings.begin_turn() | std::mem::take(&mut self.has_bulk);
        let now = self.ports.now();
        self.has_events |= self.take_outcomes(now);
        self.queue.end_pause(now.monotonic);
        self.schedule.continue_moves(Allowance::of_slice(self.settings.bounds));
        self.schedule.continue_retiming(Allowance::of_slice(self.settings.bounds));
        self.give_back_memory();
        let is_shedding = self.leadership.leads() && self.shed(now);
        self.serve_claimers();
        let Self {
            ports,
            schedule,
            queue,
            runs,
            gate,
            claimers,
            postponed,
            tallies,
            compaction,
            leadership,
            ..
        } = self;
        let bounds = self.settings.bounds;
        if leadership.may_start() {
            postponed.release(
                self.ceilings.is_full_of_errors(schedule, queue),
                Allowance::of_slice(bounds),
                schedule,
            );
            Dispatch {
                schedule,
                runs,
                gate,
                claimers,
                declarations: &self.declarations,
                postponed,
                tallies,
                ports,
                lease: leadership.lease(),
                bounds,
                now,
            }
            .run(&mut self.frames);
            claimers.answer(now.monotonic, schedule);
            self.unmatched_warning.give(schedule, now.monotonic);
            if postponed.warn(now.monotonic) {
                // Somebody may have freed space.
                self.disk.ask_for_inspection();
            }
        }
        let bytes = self.disk.for_outcomes(runs.has_unwritten(), queue, compaction, now.monotonic);
        let may_write = leadership.leads() && queue.retry_at().is_none() && !is_shedding;
        let (ceilings, disk) = (&mut self.ceilings, &self.disk);
        runs.write(
            may_write.then_some(bytes),
            Writing { queue, schedule, ceilings, disk, compaction, ports },
        );
        if leadership.may_start() {
            let may_remove = compaction.admits_removal(queue);
            self.retention.drop_old_jobs(now.wall, may_remove, Allowance::of_slice(bounds), schedule, queue);
            may_retry |=
                compaction.consider(now.monotonic, self.disk.budget(), schedule, &mut *ports.persistence);
            let nobody = Id::default();
            let (inbox, _, writes) = self.own_writes(&nobody);
            inbox.offer(writes, Allowance::of_slice(bounds), now.monotonic);
            let (_, declarations, writes) = self.own_writes(&nobody);
            declarations.advance(writes, Allowance::of_slice(bounds), now.monotonic);
        }
        let counts = self.counts();
        let waiting_calls = if self.leadership.leads() { self.inbox.waiting_rows } else { 0 };
        self.report(Event::Levels { counts, memory: self.memory(), waiting_calls });
        if self.ports.telemetry.wants_rules()
            && self.tallies.is_report_due([counts.rules, counts.pending], now.monotonic)
        {
            self.report_rules();
        }
        may_retry
    }

    pub fn next_reply(&mut self) -> Option<(ClientId, Reply)> {
        std::iter::from_fn(|| self.next_reply_to_anybody()).find(|(client, _)| *client != batch::NOBODY)
    }

    /// As `next_reply`, with one for each job of a bulk command.
    pub fn next_reply_to_anybody(&mut self) -> Option<(ClientId, Reply)> {
        self.claimers.next_answer().or_else(|| {
            std::iter::from_fn(|| self.replies.pop_front())
                .find_map(|(client, reply)| self.claimers.keep_in_order(client, reply))
        })
    }

    /// Hands the open batch to storage, unless one is under way.
    pub fn flush(&mut self) {
        self.queue.flush(
            self.runs.has_attempts(),
            self.ports.clock.monotonic(),
            &mut *self.ports.persistence,
        );
        self.inbox.flush(&mut *self.ports.persistence);
        self.disk.flush(&mut *self.ports.persistence, &*self.ports.clock);
    }

    pub fn deadline(&self) -> Deadline {
        let mut deadline = Deadline {
            at_once: self.schedule.is_moving()
                || self.has_events
                || self.ceilings.has_more()
                || self.has_bulk,
            awaits_storage: !self.queue.is_empty() && (self.queue.is_awaited() || !self.runs.has_attempts()),
            wall: None,
            monotonic: self.queue.retry_at(),
        };
        deadline.at_once |= self.can_release_memory() || self.schedule.is_retiming();
        deadline.or_monotonic(self.ports.memory.as_ref().and(self.memory_release.deadline()));
        deadline.or_monotonic(self.queue.next_flush());
        deadline.or_monotonic(self.disk.next_look());
        deadline.or_monotonic(self.shutdown.deadline(&self.runs));
        deadline.or_monotonic(self.tallies.next_report());
        deadline.or_monotonic(self.claimers.deadline());
        deadline.or_monotonic(self.runs.next_lapse());
        deadline.at_once |=
            self.runs.has_news() || !self.claimers.is_empty() && self.check_takes_claims().is_err();
        if !self.leadership.may_start() {
            return deadline;
        }
        deadline.at_once |= self.postponed.has_more() || self.inbox.has_more();
        deadline.at_once |= self.schedule.lanes.any_active()
            || self.runs.loads().has_freed()
            || self.gate.can_serve(self.runs.loads());
        deadline.or_monotonic(self.compaction.next_start(
            self.disk.budget(),
            &self.schedule,
            &*self.ports.persistence,
        ));
        deadline.or_monotonic(self.gate.next_timer());
        deadline.or_monotonic(self.declarations.deadline());
        deadline.or_monotonic(self.postponed.next_warning());
        deadline.or_monotonic(self.unmatched_warning.deadline(&self.schedule));
        deadline.or_wall(self.retention.next_drop(&self.schedule));
        if let Some(alarm) = self.schedule.lanes.next_alarm() {
            self.frames.wake_for(alarm, self.ports.now(), &mut deadline);
        }
        deadline
    }

    pub fn stats(&self) -> Stats {
        Stats {
            uptime: self.monotonic().saturating_sub(self.started),
            counts: self.counts(),
            leads: self.leadership.leads(),
            leader: self.leadership.leader().map(str::to_owned),
            persistence: self.ports.persistence.name(),
            compaction: self.compaction.state_name(),
            framerate: self.settings.framerate,
            memory: self.memory(),
        }
    }

    /// Why writes would be refused, if they would. While storage fails, asking also probes it, since
    /// a load balancer sends no writes that could show its recovery.
    pub fn check_ready(&mut self) -> Result<(), Refusal> {
        self.leadership.check_ready()?;
        let Some(cause) = self.queue.failure() else { return self.disk.check_ready(&self.compaction) };
        let refusal = Refusal::new(Code::Unavailable, format!("storage is failing ({cause})"));
        self.queue.probe(&mut *self.ports.persistence);
        Err(refusal)
    }

    /// Begins the shutdown. It starts nothing more, and requests and outcomes are still stored.
    pub fn drain(&mut self) {
        self.shutdown.begin(&self.settings, &self.runs, self.ports.clock.monotonic());
        self.leadership.drain();
        self.compaction.stop();
        // A logfile that has gone since the last write is written again before the end.
        self.disk.ask_for_inspection();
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
        let load = self.runs.loads().total();
        self.disk.is_settled()
            && !self.lost_log.is_noticed()
            && self.queue.is_empty()
            && load.attempts == load.claims
            && (load.places == load.claims || !self.leadership.leads())
    }

    /// The logfile has gone, and has not been written again.
    pub fn has_lost_its_log(&self) -> bool {
        self.lost_log.is_unmended()
    }

    /// Passes an event to telemetry.
    pub fn report(&mut self, event: Event<'_>) {
        self.ports.telemetry.record(event);
    }

    pub fn now(&self) -> Timestamp {
        self.ports.clock.now()
    }

    pub fn monotonic(&self) -> Duration {
        self.ports.clock.monotonic()
    }

    /// With the two parts that write as a client would.
    fn own_writes<'a>(&'a mut self, namespace: &'a Id) -> (&'a mut Inbox, &'a mut Declarations, Writes<'a>) {
        let Self { inbox, declarations, schedule, queue, ceilings, disk, compaction, runs, ports, .. } = self;
        let client = batch::NOBODY;
        (
            inbox,
            declarations,
            Writes { client, namespace, schedule, queue, ceilings, disk, compaction, ports, runs },
        )
    }

    /// What a standby remembers does not count.
    fn counts(&self) -> Counts {
        let in_flight = self.runs.loads().total().attempts as u64;
        if !self.leadership.leads() {
            return Counts { in_flight, ..Counts::default() };
        }
        Counts {
            jobs: self.schedule.counts(),
            rules: self.schedule.rules().len() as u64,
            pending: self.schedule.pending(),
            unmatched: self.schedule.unmatched(),
            in_flight,
        }
    }

    fn memory(&self) -> Memory {
        Memory { used_bytes: self.schedule.size().memory as u64, budget_bytes: self.ceilings.budget_bytes() }
    }

    /// Postponed jobs may be far too many to go through for the handles of removed ones.
    fn can_release_memory(&self) -> bool {
        self.schedule.has_unused_memory() && self.postponed.is_empty()
    }

    fn give_back_memory(&mut self) {
        if self.can_release_memory() {
            self.schedule.release_unused_memory();
            self.runs.forget_removed_jobs(&self.schedule);
        }
        if let Some(memory) = &mut self.ports.memory {
            self.memory_release.look(self.schedule.size().memory, &*self.ports.clock, &mut **memory);
        }
    }

    /// Returns whether outcomes should wait for it to go on.
    fn shed(&mut self, now: Moment) -> bool {
        let Self { schedule, queue, compaction, .. } = self;
        if let Some(gauge) = &mut self.ports.memory {
            self.pressure.look(schedule.size().memory, now.monotonic, &mut **gauge);
            self.ceilings.follow(&self.pressure);
        }
        if !compaction.admits_removal(queue) {
            return true;
        }
        let (before, most_stored_bytes) = (
            schedule.size(),
            self.disk
                .budget()
                .map_or(i64::MAX, |budget| budget.most_stored_bytes(schedule.optional_stored_bytes())),
        );
        let is_shedding = self.ceilings.shed(most_stored_bytes, now.monotonic, schedule, queue);
        if schedule.size() != before {
            compaction.note_change(0);
            self.disk.look(schedule, compaction, &mut *self.ports.persistence);
        }
        is_shedding
    }
}
