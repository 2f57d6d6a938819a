//! Open runs, each from its admission until its outcome is stored. `stage.rs` has the table of their stages.
//!
//! Since a run stays open that long, an id never runs twice at once, and a job that is `Place::Running`
//! is known not to have been replaced since its run began. Nothing else puts a job in that place.

mod outcomes;
mod stage;
mod table;

use std::sync::Arc;

pub use self::table::Loads;
use self::{
    stage::Stage,
    table::{OpenRun, Table},
};
use super::{Moment, Ports, journal::Journal};
use crate::{
    application::{
        Progress, Record, Schedule,
        ports::{Event, Finished, Run},
        schedule::{Handle, Place},
    },
    domain::{Detail, Id, Rule, Status},
};

const INTERRUPTED: &str = "interrupted: ztick stopped during its run, and the delivery is at most once";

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

    /// An at-most-once run is stored before it begins, so that no crash can lead to a second one.
    pub fn start(&mut self, job: Handle, run: Run, schedule: &mut Schedule, ports: &mut Ports) {
        schedule.take(job, Place::Running);
        let (id, rule) = (run.job.clone(), Some(run.rule.clone()));
        if run.rule.options.at_most_once {
            self.table.open(id, OpenRun { job, rule, stage: Stage::Admitted(Box::new(run)) });
        } else {
            self.table.open(id, OpenRun { job, rule, stage: Stage::Running });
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
        self.table.open(progress.id.clone(), OpenRun { job, rule, stage: Stage::Ended(progress) });
    }

    /// Takes what a runner reports.
    pub fn end_attempt(
        &mut self,
        finished: &Finished,
        now: Moment,
        schedule: &mut Schedule,
        ports: &mut Ports,
    ) {
        let (run, id) = (&finished.run, &finished.run.job);
        let job = self.job_of(id, schedule).map(|job| schedule.view(job));
        let progress = if finished.outcome.is_withdrawn {
            job.map(|job| Progress::keeping(job, Status::Planned))
        } else {
            let attempt = outcomes::attempt(
                finished,
                job.and_then(|job| job.detail).map_or(0, Detail::next_serial),
                now,
            );
            ports.telemetry.record(Event::AttemptEnded { run, attempt: &attempt });
            job.map(|job| outcomes::after_attempt(job, finished, attempt, self.rng.f64(), now.wall))
        };
        match progress {
            Some(progress) => drop(self.table.advance(id, Stage::Ended(progress))),
            None => self.abandon(id, schedule, ports),
        }
    }

    /// Moves starts and outcomes into the open batch, while it has room.
    pub fn write(&mut self, journal: &mut Journal, schedule: &mut Schedule, ports: &mut Ports) {
        for _ in 0..self.table.unbatched() {
            let Some(id) = journal.has_room_for_own().then(|| self.table.next_unbatched()).flatten() else {
                break;
            };
            let Some(job) = self.job_of(&id, schedule) else {
                self.abandon(&id, schedule, ports);
                continue;
            };
            if journal.has_requests() && journal.job_fate(&id).is_some() {
                // A client's write may yet replace the job, or fail and leave it to this run.
                self.table.put_back(id);
            } else if let Stage::Admitted(run) = self.stage(&id) {
                self.table.advance(&id, Stage::Announcing(run.clone()));
                journal.write_own(Record::Progress(Progress::keeping(schedule.view(job), Status::Triggered)));
            } else if let Stage::Ended(progress) = self.table.advance(&id, Stage::Storing) {
                journal.write_own(Record::Progress(progress));
            }
        }
    }

    /// Applies a start or an outcome. Returns the job's id if it was a start, which `launch` must follow.
    pub fn stored(&mut self, progress: Progress, schedule: &mut Schedule) -> Option<Id> {
        let start = (progress.status == Status::Triggered).then(|| progress.id.clone());
        let job = if start.is_some() {
            self.job_of(&progress.id, schedule)
        } else {
            Some(self.table.close(&progress.id).job)
        };
        let job = job.filter(|job| schedule.is_running(*job, &progress.id));
        schedule.advance_job(job.expect("no write to the job came before this one"), progress);
        start
    }

    /// A start or an outcome goes back in line, since its batch has failed.
    pub fn refused(&mut self, progress: Box<Progress>) {
        let id = progress.id.clone();
        let next = match self.stage(&id) {
            Stage::Announcing(run) => Stage::Admitted(run.clone()),
            _ => Stage::Ended(progress),
        };
        self.table.advance(&id, next);
    }

    /// Makes a stored start, or takes it back if the job should no longer start.
    pub fn launch(&mut self, id: &Id, may_start: bool, schedule: &mut Schedule, ports: &mut Ports) {
        let Some(job) = self.job_of(id, schedule) else { return self.abandon(id, schedule, ports) };
        let (job, now) = (schedule.view(job), ports.now());
        let Stage::Announcing(run) = self.stage(id) else { unreachable!("its start was in the batch") };
        let rule_stands = schedule.rule_for(id).is_some_and(|rule| Arc::ptr_eq(rule, &run.rule));
        let in_time = job.due() <= now.wall && !run.rule.options.is_too_late(job.due(), now.wall);
        if !(may_start && rule_stands && !schedule.rules().is_paused(&run.rule.id) && in_time) {
            self.table.advance(id, Stage::Ended(Progress::keeping(job, Status::Planned)));
        } else if let Stage::Announcing(run) = self.table.advance(id, Stage::Running) {
            ports.runner.start(Run { started_at: now.wall, started: now.monotonic, ..*run });
        }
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
            if !self.is_open(schedule.view(job).id) {
                self.give_up(job, None, INTERRUPTED, schedule, ports);
            }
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
