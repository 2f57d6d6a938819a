//! Open runs, each from its admission until its outcome is stored. `stage.rs` has the table of their stages.
//!
//! Since a run stays open that long, an id never runs twice at once, and a job that is `Place::Running`
//! is known not to have been replaced since its run began. Nothing else puts a job in that place.

mod outcomes;
mod stage;
mod table;

use std::sync::Arc;

pub use self::table::{Load, Loads};
use self::{
    stage::Stage,
    table::{OpenRun, Table},
};
use super::{Moment, Ports, journal::Journal};
use crate::{
    application::{
        Allowance, Cost, Progress, Record, Schedule,
        ports::{Event, Finished, Run},
        schedule::{Handle, Place},
    },
    domain::{Id, Rule, Status},
};

const INTERRUPTED: &str = "interrupted: ztick stopped during its run, and the delivery is at most once";

/// What one place among the open runs stands for: the run itself, and its output or a copy of its payload.
pub const PLACE_BYTES: usize = 8 << 10;

pub struct Runs {
    table: Table,
    rng: fastrand::Rng,
}

impl Runs {
    pub fn new(seed: u64) -> Self {
        Self { table: Table::default(), rng: fastrand::Rng::with_seed(seed) }
    }

    pub fn loads(&self) -> &Loads {
        self.table.loads()
    }

    pub fn is_open(&self, id: &str) -> bool {
        self.table.get(id).is_some()
    }

    pub fn take_freed(&mut self) -> Vec<Id> {
        self.table.take_freed()
    }

    /// A start is stored before it is made if no crash may lead to a second run of the job, or to an early start
    /// of the rule's next one.
    pub fn start(&mut self, job: Handle, run: Run, schedule: &mut Schedule, ports: &mut Ports) {
        schedule.take(job, Place::Running);
        let (id, rule) = (run.job.clone(), Some(run.rule.clone()));
        // Workers are bounded by their own number.
        let copied = run.payload.as_ref().filter(|_| !run.rule.target.takes_thread());
        let places = 1 + copied.map_or(0, |payload| payload.json().len() / PLACE_BYTES);
        if run.rule.options.at_most_once || run.rule.options.has_slow_rate() {
            self.table.open(id, OpenRun { job, rule, places, stage: Stage::Admitted(Box::new(run)) });
        } else {
            self.table.open(id, OpenRun { job, rule, places, stage: Stage::Running });
            ports.runner.start(run);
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
        let view = schedule.view(job);
        ports.telemetry.record(Event::NotRun { job: view.id, reason });
        let progress = outcomes::after_run(view, Some(reason.into()), ports.clock.now());
        schedule.take(job, Place::Running);
        self.table.open(progress.id.clone(), OpenRun { job, rule, places: 1, stage: Stage::Ended(progress) });
    }

    /// Takes what a runner reports.
    pub fn end_attempt(
        &mut self,
        finished: &Finished,
        now: Moment,
        allowance: &mut Allowance,
        schedule: &mut Schedule,
        ports: &mut Ports,
    ) {
        let (run, id) = (&finished.run, &finished.run.job);
        allowance.spend(Cost::STEP + Cost::bytes(finished.outcome.output.len()));
        if finished.outcome.is_withdrawn {
            return self.withdraw(id, run.rule.options.at_most_once, schedule, ports);
        }
        let job = self.job_of(id, schedule).map(|job| schedule.view(job));
        allowance.spend(Cost::of_recurrence(job.and_then(|job| job.detail)));
        let attempt = outcomes::attempt(finished, job.map_or(0, |job| schedule.next_serial(job)), now);
        ports.telemetry.record(Event::AttemptEnded { run, attempt: &attempt });
        match job.map(|job| outcomes::after_attempt(job, finished, attempt, self.rng.f64(), now.wall)) {
            Some(progress) => drop(self.table.advance(id, Stage::Ended(progress))),
            None => self.abandon(id, schedule, ports),
        }
    }

    pub fn has_unwritten(&self) -> bool {
        self.table.unbatched() > 0
    }

    /// Moves starts and outcomes into the open batch, while it has room and until they have passed `bytes`.
    pub fn write(&mut self, bytes: i64, journal: &mut Journal, schedule: &mut Schedule, ports: &mut Ports) {
        let until = journal.waiting_bytes().saturating_add(bytes);
        for _ in 0..self.table.unbatched() {
            let has_room = journal.has_room_for_own() && journal.waiting_bytes() < until;
            let Some(id) = has_room.then(|| self.table.next_unbatched()).flatten() else { break };
            let OpenRun { job, stage, .. } = self.table.get(&id).expect("the run is open");
            let (job, start) =
                (*job, if let Stage::Admitted(run) = stage { Some(run.clone()) } else { None });
            if !schedule.is_running(job, &id) {
                self.abandon(&id, schedule, ports);
                continue;
            }
            if journal.has_requests()
                && (journal.job_fate(&id).is_some()
                    || start.as_ref().is_some_and(|run| journal.rule_fate(&run.rule.id) == Some(None)))
            {
                // A client's write may yet replace the job or remove the rule, or fail and leave them to this run.
                self.table.put_back(id);
            } else if start.as_ref().is_some_and(|run| schedule.rules().get(&run.rule.id).is_none()) {
                self.withdraw(&id, false, schedule, ports);
            } else if let Some(run) = start {
                let Rule { id: rule, options, .. } = &*run.rule;
                let once =
                    options.at_most_once.then(|| Progress::keeping(schedule.view(job), Status::Triggered));
                let rate = options
                    .has_slow_rate()
                    .then(|| Record::RuleStarted { rule: rule.clone(), at: ports.clock.now() });
                self.table.advance(&id, Stage::Announcing(run));
                journal.write_start(id, once.map(Record::Progress).into_iter().chain(rate));
            } else if let Stage::Ended(progress) = self.table.advance(&id, Stage::Storing) {
                journal.write_own(Record::Progress(progress));
            }
        }
    }

    /// Applies a start or an outcome.
    pub fn stored(&mut self, progress: Progress, schedule: &mut Schedule) {
        let job = if progress.status == Status::Triggered {
            self.job_of(&progress.id, schedule)
        } else {
            Some(self.table.close(&progress.id).job)
        };
        let job = job.filter(|job| schedule.is_running(*job, &progress.id));
        schedule.advance_job(job.expect("no write to the job came before this one"), progress);
    }

    /// An outcome goes back in line, since its batch has failed.
    pub fn refused(&mut self, progress: Box<Progress>) {
        self.table.advance(&progress.id.clone(), Stage::Ended(progress));
    }

    /// Returns whether `launch` must follow all the same: a rate is not worth stopping the rule's jobs for.
    pub fn start_refused(&mut self, id: &Id) -> bool {
        let Stage::Announcing(run) = self.stage(id) else { unreachable!("its start was in the batch") };
        let must_be_stored = run.rule.options.at_most_once;
        if must_be_stored {
            self.table.advance(id, Stage::Admitted(run.clone()));
        }
        !must_be_stored
    }

    /// For a start that storage has answered. Returns the attempt, which the caller must hand to the runner, or
    /// withdraws it if the job should no longer start.
    pub fn launch(
        &mut self,
        id: &Id,
        may_start: bool,
        schedule: &mut Schedule,
        ports: &mut Ports,
    ) -> Option<Run> {
        let Some(job) = self.job_of(id, schedule) else {
            self.abandon(id, schedule, ports);
            return None;
        };
        let (job, now) = (schedule.view(job), ports.now());
        let Stage::Announcing(run) = self.stage(id) else { unreachable!("its start was in the batch") };
        let rule_stands = schedule.rule_for(id).is_some_and(|rule| Arc::ptr_eq(rule, &run.rule));
        let in_time = job.due() <= now.wall && !run.rule.options.is_too_late(job.due(), now.wall);
        if !(may_start && rule_stands && !schedule.rules().is_paused(&run.rule.id) && in_time) {
            self.withdraw(id, run.rule.options.at_most_once, schedule, ports);
            return None;
        }
        let Stage::Announcing(run) = self.table.advance(id, Stage::Running) else { unreachable!("as above") };
        Some(Run { started_at: now.wall, started: now.monotonic, ..*run })
    }

    /// For a schedule that has just been loaded, while no batch is under way. Attempts from before it go on as
    /// orphans, and the runs that it shows to be cut off fail.
    pub fn resume(&mut self, schedule: &mut Schedule, ports: &mut Ports) {
        while self.table.next_unbatched().is_some() {}
        for id in self.table.ids() {
            match self.stage(&id) {
                Stage::Running => drop(self.table.advance(&id, Stage::Orphaned)),
                Stage::Orphaned => {}
                _ => drop(self.table.close(&id)),
            }
        }
        for job in schedule.take_interrupted() {
            if !self.is_open(schedule.id(job)) {
                self.give_up(job, None, INTERRUPTED, schedule, ports);
            }
        }
    }

    /// The attempt is not made, and its job waits again.
    fn withdraw(&mut self, id: &Id, is_stored: bool, schedule: &mut Schedule, ports: &mut Ports) {
        match self.job_of(id, schedule) {
            Some(job) if is_stored => {
                self.table.advance(id, Stage::Ended(Progress::keeping(schedule.view(job), Status::Planned)));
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

    /// `None` if the job was replaced, removed or loaded anew since its run began.
    fn job_of(&self, id: &str, schedule: &Schedule) -> Option<Handle> {
        let run = self.table.get(id).filter(|run| !matches!(run.stage, Stage::Orphaned))?;
        schedule.is_running(run.job, id).then_some(run.job)
    }

    /// Closes a run whose job is no longer there, and lets the job that now has its id go on.
    fn abandon(&mut self, id: &str, schedule: &mut Schedule, ports: &mut Ports) {
        self.table.close(id);
        match schedule.find(id).map(|job| (job, schedule.place(job))) {
            Some((job, Place::Parked)) => schedule.requeue(job),
            Some((job, Place::Running)) => self.give_up(job, None, INTERRUPTED, schedule, ports),
            _ => {}
        }
    }
}
