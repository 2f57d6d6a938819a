//! The state machine that owns the schedule. It only wires its parts together: each owns its state, and is
//! handed whatever else it may change.

mod access;
mod batch;
mod ceilings;
mod commit;
mod compaction;
mod disk;
mod dispatch;
mod gate;
mod inbox;
mod journal;
mod leadership;
mod loss;
mod mail;
mod postponed;
mod reads;
mod retention;
mod room;
mod runs;
mod settings;
mod strain;
mod warnings;
mod writes;

use std::{collections::VecDeque, sync::Arc, time::Duration};

pub use self::settings::{Deadline, Moment, Ports, Settings};
use self::{
    ceilings::Ceilings,
    compaction::Compaction,
    disk::Disk,
    dispatch::{Dispatch, Frames},
    gate::Gate,
    inbox::Inbox,
    journal::Journal,
    leadership::Leadership,
    loss::Loss,
    postponed::Postponed,
    retention::Retention,
    runs::Runs,
    strain::Strain,
    writes::Writes,
};
use super::{
    Admission, Allowance, Caller, ClientId, Code, Command, Listing, Memory, Refusal, Reply, RuleView,
    Schedule, Stats, ports::Event,
};
use crate::domain::{JobView, Rule, Timestamp};

/// The most for `[runner] workers`. Each is a thread, and takes one of the places for open runs.
pub const WORKERS: usize = gate::OPEN_RUNS;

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
    journal: Journal,
    inbox: Inbox,
    runs: Runs,
    gate: Gate,
    frames: Frames,
    postponed: Postponed,
    ceilings: Ceilings,
    strain: Strain,
    disk: Disk,
    retention: Retention,
    compaction: Compaction,
    loss: Loss,
    leadership: Leadership,
    replies: VecDeque<(ClientId, Reply)>,
    started: Duration,
    /// The last turn stopped short of emptying the store's or the runner's mailbox.
    has_mail: bool,
    /// Only a part of the last stored batch is applied yet.
    is_applying: bool,
}

impl Scheduler {
    /// `schedule` is what the store held.
    pub fn new(schedule: Schedule, ports: Ports, settings: Settings) -> Self {
        let started = ports.clock.monotonic();
        let mut scheduler = Self {
            schedule: Schedule::default(),
            journal: Journal::new(settings.bounds),
            inbox: Inbox::default(),
            runs: Runs::new(settings.seed),
            gate: Gate::new(&settings),
            frames: Frames::new(settings.framerate),
            postponed: Postponed::default(),
            ceilings: Ceilings::new(&settings),
            strain: Strain::default(),
            disk: Disk::default(),
            loss: Loss::default(),
            retention: Retention::new(&settings),
            compaction: Compaction::new(&settings, started),
            leadership: Leadership::default(),
            replies: VecDeque::new(),
            has_mail: false,
            is_applying: false,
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
    pub fn set_file_rules(&mut self, rules: Vec<Rule>) {
        self.schedule.set_file_rules(&rules.into_iter().map(Arc::new).collect::<Vec<_>>());
    }

    /// Returns whether `Busy` requests are worth offering again.
    pub fn turn(&mut self) -> bool {
        self.disk.begin_turn();
        let mut may_retry = self.take_store_events() | self.ceilings.begin_turn();
        let now = self.ports.now();
        self.has_mail |= self.take_outcomes(now);
        self.journal.end_pause(now.monotonic);
        self.schedule.continue_moves(Allowance::of_slice(self.settings.bounds));
        let is_shedding = self.leadership.leads() && self.shed(now);
        let Self { ports, schedule, journal, runs, gate, postponed, compaction, leadership, .. } = self;
        let bounds = self.settings.bounds;
        if leadership.may_start() {
            postponed.release(
                self.ceilings.is_full_of_retries(schedule, journal),
                Allowance::of_slice(bounds),
                schedule,
            );
            Dispatch { schedule, runs, gate, postponed, ports, lease: leadership.lease(), bounds, now }
                .run(&mut self.frames);
        }
        let bytes = self.disk.for_outcomes(runs.has_unwritten(), journal, compaction, now.monotonic);
        if leadership.leads() && journal.retry_at().is_none() && !is_shedding {
            runs.write(bytes, journal, schedule, ports);
        }
        if leadership.may_start() {
            let may_remove = compaction.admits_removal(journal);
            self.retention.drop_old_jobs(
                now.wall,
                may_remove,
                Allowance::of_slice(bounds),
                schedule,
                journal,
            );
            may_retry |=
                compaction.consider(now.monotonic, self.disk.room(), schedule, &mut *ports.persistence);
            let (ceilings, disk, clock) = (&mut self.ceilings, &mut self.disk, &*ports.clock);
            let writes =
                Writes { client: inbox::CLIENT, schedule, journal, ceilings, disk, compaction, clock };
            self.inbox.offer(writes, Allowance::of_slice(bounds), now.monotonic);
        }
        let (jobs, rules, pending) = self.levels();
        let waiting_calls = if self.leadership.leads() { self.inbox.waiting_rows } else { 0 };
        self.report(Event::Levels { jobs, rules, pending, memory: self.memory(), waiting_calls });
        may_retry
    }

    pub fn next_reply(&mut self) -> Option<(ClientId, Reply)> {
        std::iter::from_fn(|| self.replies.pop_front()).find(|(client, _)| *client != inbox::CLIENT)
    }

    pub fn request(&mut self, caller: Caller<'_>, mut command: Command) -> Admission {
        let is_served = if command == Command::Stats { Ok(()) } else { self.leadership.check_leads() };
        let Self { schedule, journal, ceilings, disk, compaction, .. } = self;
        if let Err(refusal) =
            is_served.and_then(|()| access::authorize(caller.scope, &mut command, schedule, journal))
        {
            return Admission::Now(Reply::Refused(refusal));
        }
        Admission::Now(match command {
            Command::GetJob(id) if caller.behind && journal.has_room_for_client() => {
                journal.read(caller.client, id);
                return Admission::Later;
            }
            // Large replies wait for the connection to catch up, so that few of them are ever held.
            _ if caller.behind && !command.is_write() => return Admission::Busy(command),
            Command::GetJob(id) => reads::brief(schedule, &id),
            Command::ShowJob(id) => reads::job(schedule, &id),
            Command::GetRule(id) => reads::rule(schedule, &id, caller.scope.read_only),
            Command::ListJobs(listing) => Reply::Jobs(Box::new(listing)),
            Command::ListRules(listing) => Reply::Rules(Box::new(listing)),
            Command::Stats => Reply::Stats(Box::new(self.stats())),
            write => {
                return Writes {
                    client: caller.client,
                    schedule,
                    journal,
                    ceilings,
                    disk,
                    compaction,
                    clock: &*self.ports.clock,
                }
                .admit(write);
            }
        })
    }

    /// Hands the open batch to storage, unless one is under way.
    pub fn flush(&mut self) {
        self.journal.flush(&mut *self.ports.persistence);
        self.inbox.flush(&self.journal, &mut *self.ports.persistence);
        self.disk.flush(&mut *self.ports.persistence);
    }

    pub fn deadline(&self) -> Deadline {
        let mut deadline = Deadline {
            at_once: self.schedule.is_moving() || self.has_mail || self.ceilings.has_more(),
            awaits_storage: !self.journal.is_empty(),
            wall: None,
            monotonic: self.journal.retry_at(),
        };
        deadline.or_monotonic(self.disk.next_look());
        if !self.leadership.may_start() {
            return deadline;
        }
        deadline.at_once |= self.postponed.has_more() || self.inbox.has_more();
        deadline.at_once |= self.schedule.lanes.any_active()
            || self.runs.loads().has_freed()
            || self.gate.can_serve(self.runs.loads());
        deadline.or_monotonic(self.compaction.next_start(
            self.disk.room(),
            &self.schedule,
            &*self.ports.persistence,
        ));
        deadline.or_monotonic(self.gate.next_timer());
        deadline.or_wall(self.retention.next_drop(&self.schedule));
        if let Some(alarm) = self.schedule.lanes.next_alarm() {
            self.frames.wake_for(alarm, self.ports.now(), &mut deadline);
        }
        deadline
    }

    /// Gives `row` the listing's next slice, while it returns true. Returns whether the listing has ended.
    pub fn list_jobs(&self, listing: &mut Listing, row: impl FnMut(JobView<'_>) -> bool) -> bool {
        listing.next_jobs(&self.schedule, Allowance::of_slice(self.settings.bounds), row)
    }

    pub fn list_rules(&self, listing: &mut Listing, row: impl FnMut(&RuleView) -> bool) -> bool {
        listing.next_rules(&self.schedule, Allowance::of_slice(self.settings.bounds), row)
    }

    pub fn stats(&self) -> Stats {
        let (jobs, rules, pending) = self.levels();
        Stats {
            uptime: self.monotonic().saturating_sub(self.started),
            jobs,
            rules,
            pending,
            leads: self.leadership.leads(),
            leader: self.leadership.leader().map(str::to_owned),
            in_flight: self.runs.loads().total().attempts as u64,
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
        let Some(cause) = self.journal.failure() else { return self.disk.check_ready(&self.compaction) };
        let refusal = Refusal::new(Code::Unavailable, format!("storage is failing ({cause})"));
        self.journal.probe(&mut *self.ports.persistence);
        Err(refusal)
    }

    /// Starts nothing more. Requests and outcomes are still stored.
    pub fn drain(&mut self) {
        self.leadership.drain();
        self.compaction.stop();
        // A logfile that has gone since the last write is written again before the end.
        self.disk.ask_for_inspection();
    }

    /// Nothing runs, and nothing waits to be stored that still could be.
    pub fn is_settled(&self) -> bool {
        let load = self.runs.loads().total();
        self.disk.is_settled()
            && !self.loss.is_noticed()
            && self.journal.is_empty()
            && load.attempts == 0
            && (load.places == 0 || !self.leadership.leads())
    }

    /// The logfile has gone, and has not been written again.
    pub fn has_lost_its_log(&self) -> bool {
        self.loss.is_unmended()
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

    /// Jobs by status, rules, and jobs that are due and wait. What a standby remembers does not count.
    fn levels(&self) -> ([u64; 4], u64, u64) {
        if !self.leadership.leads() {
            return Default::default();
        }
        (self.schedule.counts(), self.schedule.rules().len() as u64, self.schedule.pending())
    }

    fn memory(&self) -> Memory {
        Memory { used_bytes: self.schedule.size().memory as u64, budget_bytes: self.ceilings.budget_bytes() }
    }

    /// Returns whether outcomes should wait for it to go on.
    fn shed(&mut self, now: Moment) -> bool {
        let Self { schedule, journal, compaction, .. } = self;
        if let Some(gauge) = &mut self.ports.memory {
            self.strain.look(schedule.size().memory, now.monotonic, &mut **gauge);
            self.ceilings.follow(&self.strain);
        }
        if !compaction.admits_removal(journal) {
            return true;
        }
        let (before, most_weight) = (
            schedule.size(),
            self.disk.room().map_or(i64::MAX, |room| room.most_weight(schedule.optional_weight())),
        );
        let is_shedding = self.ceilings.shed(most_weight, now.monotonic, schedule, journal);
        if schedule.size() != before {
            compaction.note_change(0);
            self.disk.look(schedule, compaction, &mut *self.ports.persistence);
        }
        is_shedding
    }
}
