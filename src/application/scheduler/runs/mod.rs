//! Open runs, each from its admission until its outcome is stored. `stage.rs` has the table of their stages.
//!
//! Since a run stays open that long, an id never runs twice at once, and a job that is `Place::Running`
//! is known not to have been replaced since its run began. Nothing else puts a job in that place.

mod claims;
mod entries;
mod marks;
mod open_claims;
mod outcomes;
mod stage;
mod stops;
mod storing;
mod table;
mod workers;

use std::{collections::BTreeSet, sync::Arc};

pub use self::{
    claims::ClaimStage,
    entries::remember_passed_over,
    open_claims::Ticket,
    outcomes::is_suspect,
    storing::Writing,
    table::{Load, Loads},
};
use self::{
    claims::Mint,
    stage::{Begun, Stage, Stop},
    table::{End, OpenRun, Table},
};
use crate::{
    application::{
        ports::{Attempt, AttemptResult, Event, Finished, Moment, Ports},
        settings::Settings,
        slices::{Allowance, Cost},
        state::{Handle, Key, Place, Progress, Schedule, Unpacked},
    },
    domain::{ByNamespace, Id, Missed, Payload, Quota, Rule, RunError, Status, Timestamp},
};

/// What one place among the open runs stands for: the run itself, and its output or a copy of its payload.
pub const PLACE_BYTES: usize = 8 << 10;

#[derive(Default)]
pub struct Runs {
    table: Table,
    rng: fastrand::Rng,
    mint: Mint,
    /// Jobs that were loaded with a claim, until `restore`.
    unrestored: Vec<Handle>,
    /// Recurring jobs whose attempt has begun, which is in no batch yet.
    unmarked: BTreeSet<Id>,
    /// How many bytes may wait for storage before starts and outcomes have to.
    most_waiting_bytes: i64,
    /// A claim has ended since the last turn.
    has_late_ending: bool,
}

impl Runs {
    pub fn new(settings: &Settings) -> Self {
        let (rng, mint) = (fastrand::Rng::with_seed(settings.seed), Mint::new(settings.token_key));
        let mut runs = Self { rng, mint, ..Self::default() };
        runs.table.claims.workers.most_bytes =
            usize::try_from(settings.max_memory_bytes / 64).unwrap_or(1 << 26);
        runs
    }

    pub fn loads(&self) -> &Loads {
        self.table.loads()
    }

    /// How many attempts would end with this process. A worker's attempt outlives it.
    pub fn own_attempts(&self) -> usize {
        self.loads().total().attempts - self.loads().total().claims
    }

    pub fn has_attempts(&self) -> bool {
        self.own_attempts() > 0
    }

    pub fn is_open(&self, id: &str) -> bool {
        self.table.get(id).is_some()
    }

    /// How many runs have closed since start-up.
    pub fn closed(&self) -> u64 {
        self.table.closed
    }

    /// The jobs that clients see as `Triggered`, in no order.
    pub fn triggered<'a>(&'a self, schedule: &'a Schedule) -> impl Iterator<Item = Handle> {
        let own = self.table.iter().filter(|(id, open)| schedule.is_running(open.job, id));
        own.map(|(_, open)| open.job)
    }

    /// Whether the job's run has a start or an outcome that is not stored yet.
    pub fn has_unstored(&self, id: &str) -> bool {
        self.table.get(id).is_some_and(|open| open.stage.begun().is_none())
    }

    /// Fits an outcome to a job that has just been revised. The attempt may have ended while the revision was being stored.
    pub fn revised(&mut self, id: &str, schedule: &Schedule, now: Timestamp) {
        if let Some(job) = self.job_of(id, schedule).filter(|job| schedule.place(*job) == Place::Running)
            && let Some(outcome) = self.table.outcome_mut(id)
        {
            outcomes::revise(outcome, schedule.job(job).view(), now);
        }
    }

    /// Drops the handles that `Schedule::release_unused_memory` has made invalid.
    pub fn forget_removed_jobs(&mut self, schedule: &Schedule) {
        self.table.forget_jobs(|job| !schedule.is_in_arena(job));
    }

    /// Charges the schedule with the payloads that only runs still hold.
    pub fn count_detached(&self, schedule: &mut Schedule) {
        schedule.set_detached(&self.table.detached(schedule));
    }

    pub fn take_freed(&mut self) -> Vec<Id> {
        self.table.take_freed()
    }

    /// When a recurring job's attempt would next run into its job's following occurrence.
    pub fn next_overrun(&self) -> Option<Timestamp> {
        self.table.next_overrun()
    }

    /// Warns once of each attempt that has.
    pub fn warn_of_overruns(&mut self, now: Timestamp, mut allowance: Allowance, schedule: &Schedule) {
        while !allowance.is_spent()
            && let Some((occurrence, id)) = self.table.take_overrun(now)
        {
            allowance.spend(Cost::THREAD);
            if self.attempt(&id).is_some() && self.job_of(&id, schedule).is_some() {
                log::warn!(job:% = id; "job {id} is still running, so it misses its occurrence at {occurrence}");
            }
        }
    }

    pub fn take_freed_namespaces(&mut self) -> Vec<Id> {
        self.table.take_freed_namespaces()
    }

    pub fn set_quotas(&mut self, quotas: &ByNamespace<Quota>) {
        self.table.set_quotas(quotas);
    }

    /// The keys that have had an attempt end, each with its rule's pattern.
    pub fn take_freed_keys(&mut self) -> Vec<(Id, Key)> {
        self.table.take_freed_keys()
    }

    /// A start is stored before it is made if no crash may lead to a second run of the job, or to an early start
    /// of the rule's next one.
    pub fn start(&mut self, job: Handle, attempt: Attempt, schedule: &mut Schedule, ports: &mut Ports) {
        schedule.take(job, Place::Running);
        let (id, rule) = (attempt.job.clone(), Some(attempt.rule.clone()));
        let places = places_for(&attempt.rule, attempt.payload.as_ref());
        if attempt.rule.options.at_most_once || attempt.rule.options.has_slow_rate() {
            self.table.open(id, OpenRun::new(job, rule, places, Stage::Admitted(Box::new(attempt))));
        } else {
            self.table.open(id, OpenRun::new(job, rule, places, Stage::Running(Begun::of(&attempt))));
            self.note_begun(job, schedule, attempt.started_at);
            ports.runner.start(attempt);
        }
    }

    /// Fails a job's run without an attempt.
    pub fn give_up(
        &mut self,
        job: Handle,
        rule: Option<Arc<Rule>>,
        reason: &str,
        schedule: &mut Schedule,
        ports: &mut Ports,
    ) {
        let unpacked = schedule.job(job);
        let view = unpacked.view();
        ports.telemetry.record(Event::NotRun { job: view.id, reason });
        entries::remember_missed_run(view, rule.as_deref(), reason, ports);
        let progress = outcomes::after_run(view, Some(RunError::Failed(reason.into())), ports.clock.now());
        let id = progress.id.clone();
        let end = Some(Box::new(End {
            execution: view.time,
            payload: view.run_payload().cloned(),
            attempts: view.failures(),
        }));
        schedule.take(job, Place::Running);
        self.table.open(id, OpenRun { end, ..OpenRun::new(job, rule, 1, Stage::Ended(progress)) });
    }

    /// Takes what a runner reports. An attempt that was stopped gets the error that says why.
    pub fn end_attempt(
        &mut self,
        finished: &mut Finished,
        now: Moment,
        allowance: &mut Allowance,
        schedule: &mut Schedule,
        ports: &mut Ports,
    ) {
        let open = self.table.get(&finished.attempt.job).expect("the run is open");
        let (stop, token, job) = (open.stop, open.token, open.job_in(&finished.attempt.job, schedule));
        if let AttemptResult::Failed(failure) = &mut finished.outcome.result {
            outcomes::explain(failure, stop);
        }
        let (attempt, id) = (&finished.attempt, &finished.attempt.job);
        allowance.spend(Cost::STEP + Cost::bytes(finished.outcome.output.len()));
        if finished.outcome.is_withdrawn() {
            self.withdraw(id, is_start_stored(&attempt.rule), schedule, ports);
            if let (AttemptResult::Snoozed(delay), Some(job)) = (&finished.outcome.result, job)
                && let Some(outcome) = self.table.outcome_mut(id).filter(|it| it.status == Status::Planned)
            {
                outcome.state.next_attempt = outcomes::snoozed(schedule.job(job).view(), *delay, now.wall);
            }
            return;
        }
        if attempt.rule.has_keys() && !finished.outcome.is_turned_away() {
            self.table.free_key(id);
        }
        let job = job.map(|job| schedule.job(job));
        let job = job.as_ref().map(Unpacked::view);
        allowance.spend(Cost::of_recurrence(job.and_then(|job| job.detail)));
        let record = outcomes::record(finished, job.map_or(0, |job| schedule.next_serial(job)), now);
        ports.telemetry.record(Event::AttemptEnded { attempt, record: &record });
        let claim = token.and_then(|token| self.table.claims.get(token));
        entries::remember_attempt(attempt, &record, claim.map(|claim| &claim.worker), job, ports);
        let (mut progress, is_for_good) = match (job, stop) {
            (None, _) if attempt.rule.options.has_follow_ups() && self.is_replaced(id, schedule) => {
                (outcomes::after_replacement(attempt, record), true)
            }
            (None, _) => return self.abandon(id, schedule, ports),
            (Some(job), Some(Stop::Interrupted)) if record.error.is_some() => (
                outcomes::after_interruption(job, &attempt.rule, record, now.wall),
                attempt.rule.options.at_most_once,
            ),
            // Only its attempt counts.
            (Some(job), Some(Stop::Cancelled(_))) => {
                (Box::new(Progress { attempt: Some(record), ..*Progress::keeping(job, job.status) }), true)
            }
            (Some(job), _) => {
                let progress = outcomes::after_attempt(job, finished, record, self.rng.f64(), now.wall);
                let skips = job.recurrence().filter(|recurrence| recurrence.missed == Missed::Skip);
                if let Some(Ok(Some(next))) = skips.map(|recurrence| recurrence.next_after(job.time)) {
                    remember_passed_over(job, (next, progress.time), Some(&attempt.rule), allowance, ports);
                }
                let is_for_good = progress.state.next_attempt.failures() == 0;
                (progress, is_for_good)
            }
        };
        progress.state.result.clone_from(&finished.outcome.value);
        if is_for_good && attempt.rule.options.has_follow_ups() {
            let Attempt { execution, number: attempts, .. } = *attempt;
            self.table.set_end(id, End { execution, payload: attempt.payload.clone(), attempts });
        }
        self.table.advance(id, Stage::Ended(progress));
    }

    /// Takes a start whose batch has failed. Returns whether `launch` must follow all the same: a rate is not worth stopping jobs for.
    pub fn start_refused(&mut self, id: &Id, schedule: &mut Schedule, ports: &mut Ports) -> bool {
        let Stage::Announcing(attempt) = self.stage(id) else { unreachable!("its start was in the batch") };
        if attempt.rule.target.is_worker() {
            self.withdraw(id, false, schedule, ports);
            return false;
        }
        let must_be_stored = attempt.rule.options.at_most_once;
        if must_be_stored {
            self.table.advance(id, Stage::Admitted(attempt.clone()));
        }
        !must_be_stored
    }

    /// For a start that storage has answered. Returns the attempt, which the caller must hand to the runner unless it is
    /// claimed, or withdraws it if the job should no longer start.
    pub fn launch(
        &mut self,
        id: &Id,
        may_start: bool,
        schedule: &mut Schedule,
        ports: &mut Ports,
    ) -> Option<Attempt> {
        let Some(job) = self.job_of(id, schedule) else {
            self.abandon(id, schedule, ports);
            return None;
        };
        let unpacked = schedule.job(job);
        let (handle, job, now) = (job, unpacked.view(), ports.now());
        let Stage::Announcing(attempt) = self.stage(id) else { unreachable!("its start was in the batch") };
        let rule_stands = schedule.rule_for(id).is_some_and(|rule| Arc::ptr_eq(rule, &attempt.rule));
        let in_time = job.due() <= now.wall && !attempt.rule.options.is_too_late(job.due(), now.wall);
        let is_stopped =
            schedule.rules().is_paused(&attempt.rule.id) || schedule.lanes.is_held() || job.is_paused();
        if is_stopped || !(may_start && rule_stands && in_time) {
            self.withdraw(id, is_start_stored(&attempt.rule), schedule, ports);
            return None;
        }
        let token = self.table.get(id).and_then(|open| open.token);
        // A claim's is stored.
        let started_at = if token.is_some() { attempt.started_at } else { now.wall };
        let attempt = Attempt { started_at, started: now.monotonic, ..Attempt::clone(attempt) };
        if let Some(token) = token {
            self.table.claims.get_mut(token).times_out =
                attempt.rule.timeout().map(|timeout| now.monotonic.saturating_add(timeout));
            self.table.claims.renew(token, now.monotonic);
        }
        self.table.advance(id, Stage::Running(Begun::of(&attempt)));
        self.note_begun(handle, schedule, now.wall);
        Some(attempt)
    }

    /// For a schedule that has just been loaded, while no batch is under way. Attempts from before it go on as
    /// orphans, and the runs that it shows to be cut off fail.
    pub fn resume(&mut self, schedule: &mut Schedule, ports: &mut Ports) {
        while self.table.next_unbatched().is_some() {}
        for id in self.table.ids() {
            match self.stage(&id) {
                _ if self.table.get(&id).is_some_and(|open| open.token.is_some()) => {
                    drop(self.table.close(&id))
                }
                Stage::Running(begun) => drop(self.table.advance(&id, Stage::Orphaned(begun.clone()))),
                Stage::Orphaned(_) => {}
                _ => drop(self.table.close(&id)),
            }
        }
        let cut_off;
        (self.unrestored, cut_off) = schedule
            .take_interrupted()
            .into_iter()
            .partition(|job| schedule.job(*job).view().claim().is_some());
        for job in cut_off {
            if !self.is_open(schedule.id(job)) {
                self.take_up(job, schedule, ports);
            }
        }
    }

    /// The attempt is not made, and its job waits again.
    fn withdraw(&mut self, id: &Id, is_stored: bool, schedule: &mut Schedule, ports: &mut Ports) {
        match self.job_of(id, schedule).filter(|job| schedule.place(*job) == Place::Running) {
            Some(job) if is_stored => {
                self.table
                    .advance(id, Stage::Ended(Progress::keeping(schedule.job(job).view(), Status::Planned)));
            }
            Some(job) => {
                self.table.close(id);
                schedule.requeue(job);
            }
            None => self.abandon(id, schedule, ports),
        }
    }

    fn stage(&self, id: &str) -> &Stage {
        &self.table.get(id).expect("the run is open").stage
    }

    fn job_of(&self, id: &str, schedule: &Schedule) -> Option<Handle> {
        self.table.get(id)?.job_in(id, schedule)
    }

    /// Whether the run's job has been set again, and was neither removed nor cancelled.
    fn is_replaced(&self, id: &str, schedule: &Schedule) -> bool {
        let open = self.table.get(id).expect("the run is open");
        !open.is_cancelled() && !matches!(open.stage, Stage::Orphaned(_)) && schedule.find(id).is_some()
    }

    /// Closes a run whose job is no longer there, and lets the job that now has its id go on.
    fn abandon(&mut self, id: &str, schedule: &mut Schedule, ports: &mut Ports) {
        self.table.close(id);
        match schedule.find(id).map(|job| (job, schedule.place(job))) {
            Some((job, Place::Parked)) => schedule.requeue(job),
            Some((job, Place::Running)) => self.take_up(job, schedule, ports),
            _ => {}
        }
    }
}

/// Whether its jobs are `Triggered` in storage during their attempts.
fn is_start_stored(rule: &Rule) -> bool {
    rule.options.at_most_once || rule.target.is_worker()
}

/// The places that a run takes. A webhook or a message has its own copy of the payload.
pub fn places_for(rule: &Rule, payload: Option<&Payload>) -> usize {
    1 + payload
        .filter(|_| rule.target.url().is_some())
        .map_or(0, |payload| payload.json().len() / PLACE_BYTES)
}
