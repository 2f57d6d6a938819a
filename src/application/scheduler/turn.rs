//! The steps of a turn, and for each the time at which it next has something to do.
//!
//! Both come from one table, so no step can be added without its timer, whose lack would be a hang.

use std::sync::Arc;

use super::{
    Scheduler,
    deadline::Deadline,
    dispatch::Dispatch,
    flows::Judging,
    parts::Parts,
    requests::serve_claimers,
    storage::{Answer, NOBODY, Storage},
};
use crate::application::{
    api::Reply,
    ports::{Event, Moment},
    slices::{Allowance, Cost},
    state::{Record, Schedule},
};
use crate::domain::Author;

#[derive(Clone, Copy)]
enum TurnStep {
    TakeStoreEvents,
    TakeHistoryNews,
    ContinueRequests,
    TakeOutcomes,
    EndLeases,
    WarnOfOverruns,
    AdvanceShutdown,
    RetryFailedWrites,
    MoveJobs,
    CountNamespaces,
    ReleaseMemory,
    ReleaseKeptJobs,
    MakeWay,
    ServeClaimers,
    EndWaits,
    StartJobs,
    JudgeNeeds,
    WriteRuns,
    DropOldJobs,
    Compact,
    ApplyCalls,
    ApplyFiles,
    Report,
}

/// In order. The steps with `true` are left out while this node may start no job: on a standby, and during a shutdown.
const STEPS: [(TurnStep, bool); 23] = [
    (TurnStep::TakeStoreEvents, false),
    (TurnStep::TakeHistoryNews, false),
    (TurnStep::ContinueRequests, false),
    (TurnStep::TakeOutcomes, false),
    (TurnStep::EndLeases, false),
    (TurnStep::WarnOfOverruns, false),
    (TurnStep::AdvanceShutdown, false),
    (TurnStep::RetryFailedWrites, false),
    (TurnStep::MoveJobs, false),
    (TurnStep::CountNamespaces, false),
    (TurnStep::ReleaseMemory, false),
    (TurnStep::ReleaseKeptJobs, false),
    (TurnStep::MakeWay, false),
    (TurnStep::ServeClaimers, false),
    (TurnStep::EndWaits, false),
    (TurnStep::StartJobs, true),
    (TurnStep::JudgeNeeds, true),
    (TurnStep::WriteRuns, false),
    (TurnStep::DropOldJobs, true),
    (TurnStep::Compact, true),
    (TurnStep::ApplyCalls, true),
    (TurnStep::ApplyFiles, true),
    (TurnStep::Report, false),
];

/// What the steps of one turn tell each other.
#[derive(Default)]
struct Turn {
    now: Moment,
    /// `Busy` requests are worth offering again.
    may_retry: bool,
    /// Jobs are still making way, so outcomes wait.
    is_making_way: bool,
}

impl Scheduler {
    /// Takes in what the adapters have finished, and starts what is due. Returns whether `Busy` requests are worth
    /// offering again.
    pub fn turn(&mut self) -> bool {
        let mut turn = Turn::default();
        for (step, needs_right_to_start) in STEPS {
            if !needs_right_to_start || self.parts.storage.leadership.may_start() {
                self.take_step(step, &mut turn);
            }
        }
        turn.may_retry
    }

    /// When the next turn is needed, unless a client or an adapter brings one first.
    pub fn deadline(&self) -> Deadline {
        let may_start = self.parts.storage.leadership.may_start();
        let steps = STEPS.into_iter().filter(|(_, needs_right_to_start)| may_start || !needs_right_to_start);
        steps.map(|(step, _)| self.timer_of(step)).fold(Deadline::default(), Deadline::or)
    }

    fn take_step(&mut self, step: TurnStep, turn: &mut Turn) {
        let (now, allowance, bounds) = (turn.now, self.parts.allowance(), self.parts.settings.bounds);
        let Parts { schedule, storage, capacity, runs, flows, ports, has_next_slice, .. } = &mut self.parts;
        let Storage { queue, logfile, leadership } = storage;
        match step {
            TurnStep::TakeStoreEvents => {
                turn.may_retry |= self.take_store_events();
                // Applying a batch may have taken long.
                turn.now = self.parts.ports.now();
            }
            TurnStep::TakeHistoryNews => turn.may_retry |= self.requests.history.take_news(&mut self.parts),
            TurnStep::ContinueRequests => {
                turn.may_retry |=
                    capacity.ceilings.begin_turn() | flows.begin_turn() | std::mem::take(has_next_slice)
            }
            TurnStep::TakeOutcomes => self.take_outcomes(now, allowance),
            TurnStep::EndLeases => self.end_leases(now, allowance),
            TurnStep::WarnOfOverruns => runs.warn_of_overruns(now.wall, allowance, schedule),
            TurnStep::AdvanceShutdown => self.shutdown.advance(&mut self.parts, now),
            TurnStep::RetryFailedWrites => queue.end_pause(now.monotonic),
            TurnStep::MoveJobs => {
                schedule.continue_moves(allowance);
                schedule.continue_retiming(Allowance::of_slice(bounds));
            }
            TurnStep::CountNamespaces => {
                turn.may_retry |= schedule.is_counting();
                schedule.continue_counting(allowance);
            }
            TurnStep::ReleaseMemory => self.release_memory(),
            TurnStep::ReleaseKeptJobs => {
                turn.may_retry |= capacity.retention.release_kept(now.wall, allowance, schedule)
            }
            TurnStep::MakeWay => {
                // A run whose job is gone may close without a batch.
                if schedule.has_detached_bytes() {
                    runs.count_detached(schedule);
                }
                turn.is_making_way =
                    leadership.leads() && capacity.make_way(now.monotonic, schedule, storage, ports);
            }
            TurnStep::ServeClaimers => serve_claimers(&mut self.parts),
            TurnStep::EndWaits => self.end_waits(now, allowance),
            TurnStep::StartJobs if leadership.awaits_hold => {
                if queue.is_empty() && queue.retry_at().is_none() {
                    queue.write(
                        NOBODY,
                        &Arc::new(Author::named("server")),
                        [Record::hold(true)],
                        Answer::Fixed(Reply::Done),
                    );
                }
            }
            TurnStep::StartJobs => self.start_jobs(now),
            TurnStep::JudgeNeeds => self.judge_needs(now, allowance),
            TurnStep::WriteRuns => self.write_runs(turn),
            TurnStep::DropOldJobs => {
                let may_remove = logfile.admits_removal(queue);
                capacity.retention.drop_old_jobs(now.wall, may_remove, allowance, schedule, queue);
            }
            TurnStep::Compact => {
                turn.may_retry |= logfile.compact_if_due(now.monotonic, schedule, &mut *ports.persistence)
            }
            TurnStep::ApplyCalls => self.requests.inbox.offer(&mut self.parts, allowance, now.monotonic),
            TurnStep::ApplyFiles => {
                self.requests.declarations.advance(&mut self.parts, allowance, now.monotonic)
            }
            TurnStep::Report => self.report_levels(now),
        }
    }

    fn timer_of(&self, step: TurnStep) -> Deadline {
        let Parts { schedule, storage, capacity, runs, dispatcher, flows, ports, has_next_slice, .. } =
            &self.parts;
        let Storage { queue, logfile, .. } = storage;
        match step {
            TurnStep::TakeStoreEvents => Deadline {
                awaits_storage: !queue.is_empty() && (queue.is_awaited() || !runs.has_attempts()),
                ..Deadline::at_once(self.has_store_events).or(Deadline::monotonic(queue.next_flush()))
            },
            // The history wakes the loop.
            TurnStep::TakeHistoryNews => Deadline::default(),
            TurnStep::ContinueRequests => Deadline::at_once(*has_next_slice || flows.has_searched_enough()),
            TurnStep::TakeOutcomes => Deadline::at_once(self.has_outcomes),
            TurnStep::EndLeases => Deadline::monotonic(runs.next_lapse()),
            TurnStep::WarnOfOverruns => Deadline::wall(runs.next_overrun()),
            TurnStep::AdvanceShutdown => Deadline::monotonic(self.shutdown.deadline(runs)),
            TurnStep::RetryFailedWrites => Deadline::monotonic(queue.retry_at()),
            TurnStep::MoveJobs => Deadline::at_once(schedule.is_moving() || schedule.is_retiming()),
            TurnStep::CountNamespaces => Deadline::at_once(schedule.is_counting()),
            TurnStep::ReleaseMemory => {
                let to_system = ports.memory.as_ref().and(capacity.memory_release.deadline());
                Deadline::at_once(self.can_release_memory()).or(Deadline::monotonic(to_system))
            }
            TurnStep::ReleaseKeptJobs => Deadline::at_once(schedule.can_release_kept())
                .or(Deadline::wall(capacity.retention.next_release(schedule))),
            TurnStep::MakeWay => Deadline::at_once(capacity.ceilings.has_more()),
            TurnStep::ServeClaimers => {
                let must_refuse = !dispatcher.claimers.is_empty() && storage.check_takes_claims().is_err();
                Deadline::at_once(runs.has_news() || must_refuse)
                    .or(Deadline::monotonic(dispatcher.claimers.deadline()))
            }
            TurnStep::EndWaits => {
                let must_refuse = !self.parts.waits.is_empty() && storage.leadership.check_ready().is_err();
                Deadline::at_once(must_refuse).or(Deadline::monotonic(self.parts.waits.deadline()))
            }
            TurnStep::StartJobs if storage.leadership.awaits_hold => {
                Deadline::at_once(queue.is_empty() && queue.retry_at().is_none())
            }
            TurnStep::StartJobs => {
                // Memory can come free without a batch, and so without a further turn.
                let is_full = || capacity.ceilings.is_full_of_errors(schedule, queue);
                Deadline::at_once(dispatcher.can_release(is_full, runs, schedule)).or(dispatcher.deadline(
                    schedule,
                    runs.loads(),
                    ports,
                ))
            }
            TurnStep::JudgeNeeds => flows.deadline(schedule, storage, runs),
            TurnStep::WriteRuns => Deadline::monotonic(logfile.next_look()),
            TurnStep::DropOldJobs => Deadline::wall(capacity.retention.next_drop(schedule)),
            TurnStep::Compact => Deadline::monotonic(logfile.next_compaction(schedule)),
            TurnStep::ApplyCalls => Deadline::at_once(self.requests.inbox.has_more()),
            TurnStep::ApplyFiles => Deadline::monotonic(self.requests.declarations.deadline()),
            TurnStep::Report => Deadline::monotonic(dispatcher.tallies.next_report()),
        }
    }

    fn take_outcomes(&mut self, now: Moment, mut allowance: Allowance) {
        while !allowance.is_spent()
            && let Some(finished) = self.parts.ports.runner.poll()
        {
            if !self.shutdown.is_past_attempts() {
                self.parts.end_attempt(finished, now, &mut allowance);
            }
        }
        self.has_outcomes = allowance.is_spent();
    }

    fn end_leases(&mut self, now: Moment, mut allowance: Allowance) {
        let Parts { runs, schedule, storage, ports, .. } = &mut self.parts;
        runs.restore(schedule, ports);
        runs.follow_leadership(storage.leadership.leads(), now.monotonic);
        while !allowance.is_spent()
            && let Some(finished) = self.parts.runs.lapsed(now.monotonic)
        {
            self.parts.end_attempt(finished, now, &mut allowance);
        }
    }

    fn end_waits(&mut self, now: Moment, mut allowance: Allowance) {
        let Parts { waits, storage, .. } = &mut self.parts;
        if !waits.is_empty()
            && let Err(refusal) = storage.leadership.check_ready()
        {
            waits.refuse_all(&refusal);
        }
        while !allowance.is_spent() && waits.end_an_expired(now.monotonic) {
            allowance.spend(Cost::STEP);
        }
    }

    /// Not while jobs are set aside: they may be far too many to search for the handles of removed ones.
    fn can_release_memory(&self) -> bool {
        let Parts { schedule, dispatcher, .. } = &self.parts;
        schedule.has_unused_memory() && !dispatcher.has_set_aside()
    }

    fn release_memory(&mut self) {
        if self.can_release_memory() {
            self.parts.schedule.release_unused_memory();
            self.parts.runs.forget_removed_jobs(&self.parts.schedule);
        }
        let Parts { schedule, capacity, ports, .. } = &mut self.parts;
        if let Some(gauge) = &mut ports.memory {
            capacity.memory_release.look(schedule.size().memory, &*ports.clock, &mut **gauge);
        }
    }

    fn start_jobs(&mut self, now: Moment) {
        let Parts { schedule, storage, capacity, runs, dispatcher, ports, settings, .. } = &mut self.parts;
        let is_full_of_errors = capacity.ceilings.is_full_of_errors(schedule, &storage.queue);
        let is_held = &|job, schedule: &Schedule| self.requests.declarations.holds(job, schedule, now.wall);
        let (lease, bounds) = (storage.leadership.lease(), settings.bounds);
        Dispatch { schedule, runs, dispatcher, is_held, ports, lease, bounds, now, is_choosing: false }
            .run(is_full_of_errors);
        if dispatcher.postponed.warn(now.monotonic) {
            // Somebody may have freed space on the disk.
            storage.logfile.ask_for_inspection();
        }
    }

    fn judge_needs(&mut self, now: Moment, allowance: Allowance) {
        let waking = self.parts.allowance();
        let Parts { flows, schedule, storage, runs, dispatcher, ports, .. } = &mut self.parts;
        Judging { flows, schedule, storage, runs, dispatcher, ports, now }.run(waking, allowance);
    }

    fn write_runs(&mut self, turn: &Turn) {
        let Parts { storage: Storage { queue, logfile, leadership }, runs, flows, .. } = &mut self.parts;
        let has_waiting = runs.has_unwritten() || flows.waits_for_storage() && leadership.may_start();
        let bytes = logfile.for_outcomes(has_waiting, queue, turn.now.monotonic);
        let may_write = leadership.leads() && queue.retry_at().is_none() && !turn.is_making_way;
        let (runs, writing) = self.parts.writing();
        runs.write(may_write.then_some(bytes), writing);
    }

    fn report_levels(&mut self, now: Moment) {
        let (counts, memory) = (self.reads().counts(), self.reads().memory());
        let Parts { storage, dispatcher, ports, .. } = &mut self.parts;
        let waiting_calls = if storage.leadership.leads() { self.requests.inbox.waiting_rows } else { 0 };
        ports.telemetry.record(Event::Levels { counts, memory, waiting_calls });
        if ports.telemetry.wants_rules()
            && dispatcher.tallies.is_report_due(
                [counts.rules, counts.pending, counts.in_flight, counts.jobs[0]],
                now.monotonic,
            )
        {
            self.report_rules();
        }
    }
}
