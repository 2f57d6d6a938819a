//! The way of a run's start and outcome into a batch, and back from storage.

use super::{Runs, is_start_stored, outcomes, stage::Stage};
use crate::{
    application::{
        ports::{Event, Ports},
        scheduler::{
            capacity::Ceilings,
            storage::{LogfileKeeper, WriteQueue},
        },
        state::{Handle, Progress, Record, Schedule, Size},
    },
    domain::{Id, Job, Report, Status},
};

/// Follow-ups in one turn that are made in vain, since they have to wait for the disk.
const MOST_HELD: usize = 4;

/// What writing starts and outcomes may change, beside the runs.
pub struct Writing<'a> {
    pub queue: &'a mut WriteQueue,
    pub schedule: &'a mut Schedule,
    pub ceilings: &'a mut Ceilings,
    pub logfile: &'a mut LogfileKeeper,
    pub ports: &'a mut Ports,
}

impl Runs {
    pub fn has_unwritten(&self) -> bool {
        self.table.unbatched() > 0
    }

    /// Whether the outcome of the job's run is in a batch.
    pub fn is_storing(&self, id: &str) -> bool {
        self.table.get(id).is_some_and(|open| matches!(open.stage, Stage::Storing))
    }

    /// Moves starts and outcomes into the open batch, while it has room and until they have passed `bytes`.
    /// With `None` all must wait.
    pub fn write(&mut self, bytes: Option<i64>, mut to: Writing<'_>) {
        self.most_waiting_bytes = bytes.map_or(0, |bytes| to.queue.waiting_bytes().saturating_add(bytes));
        self.has_late_ending = false;
        let mut held = 0;
        for _ in 0..self.table.unbatched() {
            let has_room = to.queue.has_room_for_run()
                && to.queue.waiting_bytes() < self.most_waiting_bytes
                && held < MOST_HELD;
            let Some(id) = has_room.then(|| self.table.next_unbatched()).flatten() else { break };
            let before = to.queue.own_writes();
            held += usize::from(!self.write_one(id, &mut to));
            to.queue.outcomes().queued += to.queue.own_writes() - before;
        }
        self.write_marks(&mut to);
    }

    /// Writes the outcome of an attempt that a worker has just ended, so that its reply can follow in the same batch.
    pub fn write_now(&mut self, id: &Id, mut to: Writing<'_>) {
        if to.queue.waiting_bytes() < self.most_waiting_bytes
            && let Some(id) = self.table.last_unbatched(id)
        {
            let before = to.queue.own_writes();
            self.write_one(id, &mut to);
            to.queue.outcomes().reported += to.queue.own_writes() - before;
        }
    }

    /// Returns false if a follow-up was made in vain.
    fn write_one(&mut self, id: Id, to: &mut Writing<'_>) -> bool {
        let Writing { queue, schedule, ports, .. } = to;
        let open = self.table.get(&id).expect("the run is open");
        let start = if let Stage::Admitted(attempt) = &open.stage { Some(attempt.clone()) } else { None };
        let Some(job) = open.job_in(&id, schedule) else {
            if open.end.is_some() && self.is_replaced(&id, schedule) {
                return self.write_ending(id, None, to);
            }
            self.abandon(&id, schedule, ports);
            return true;
        };
        if (queue.may_change_jobs() || open.is_cancelled())
            && (queue.pending_change(&id).is_some()
                || start.as_ref().is_some_and(|attempt| queue.pending_rule(&attempt.rule.id) == Some(None)))
        {
            // Another write may yet replace the job or remove the rule, or fail and leave them to this run.
            self.table.put_back(id);
        } else if start.as_ref().is_some_and(|attempt| schedule.rules().get(&attempt.rule.id).is_none()) {
            self.withdraw(&id, false, schedule, ports);
        } else if let Some(attempt) = start {
            let started = is_start_stored(&attempt.rule).then(|| {
                let mut progress = Progress::keeping(schedule.job(job).view(), Status::Triggered);
                progress.state.claim = self.claim_of(&attempt);
                progress.state.result = None;
                Record::Progress(progress)
            });
            let rate = attempt
                .rule
                .options
                .has_slow_rate()
                .then(|| Record::RuleStarted { rule: attempt.rule.id.clone(), at: ports.clock.now() });
            self.table.advance(&id, Stage::Announcing(attempt));
            queue.write_start(id, started.into_iter().chain(rate));
        } else if open.is_cancelled() || open.end.is_some() {
            return self.write_ending(id, Some(job), to);
        } else if let Stage::Ended(progress) = self.table.advance(&id, Stage::Storing) {
            queue.write_own(Record::Progress(progress));
        }
        true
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

    /// Closes a run whose outcome is stored only as a part of other records, which the caller applies.
    pub fn ending_stored(&mut self, id: &Id, schedule: &mut Schedule, ports: &mut Ports) {
        self.abandon(id, schedule, ports);
    }

    /// An outcome goes back in line, since its batch has failed.
    pub fn refused(&mut self, progress: Box<Progress>) {
        self.table.advance(&progress.id.clone(), Stage::Ended(progress));
    }

    /// An outcome that amends a cancel, or may have a follow-up. `job` is `None` if it has been set again. Returns false
    /// if the follow-up has to wait.
    fn write_ending(&mut self, id: Id, job: Option<Handle>, to: &mut Writing<'_>) -> bool {
        let open = self.table.get(&id).expect("the run is open");
        let Stage::Ended(progress) = &open.stage else { unreachable!("it awaits a batch") };
        let cancelled = job.filter(|_| open.is_cancelled()).map(|job| to.schedule.job(job));
        let amended = cancelled.zip(progress.attempt.as_ref()).map(|(job, attempt)| {
            outcomes::amended(
                job.view(),
                attempt.clone(),
                progress.state.result.clone(),
                to.schedule.next_serial(job.view()),
            )
        });
        let error = amended.as_ref().map_or(progress.state.error_text(), |job| job.view().error());
        // A run that a crash has cut off has only the rule that matches now.
        let rule = open
            .rule
            .as_ref()
            .or_else(|| to.schedule.rule_for(&id))
            .filter(|_| !open.is_cancelled() || error.is_none());
        let mut follow_up = rule.zip(open.end.as_deref()).and_then(|(rule, end)| {
            let prefix = if error.is_some() { &rule.options.on_failure } else { &rule.options.on_success };
            let report = Report {
                job: &id,
                payload: end.payload.as_ref(),
                rule: &rule.id,
                execution: end.execution,
                attempts: end.attempts,
                error,
                output: progress.attempt.as_ref().map_or("", |attempt| &attempt.output),
                result: progress.state.result.as_ref(),
            };
            Some(report.follow_up(prefix.as_ref()?, to.ports.clock.now()))
        });
        if let Some(job) = &follow_up {
            match to.make_room(job) {
                Ok(true) => job
                    .view()
                    .error()
                    .into_iter()
                    .for_each(|error| log::warn!(job:% = job.id; "job {} is {error}", job.id)),
                Ok(false) => {
                    self.table.put_back(id);
                    return false;
                }
                Err(cause) => {
                    log::error!("the follow-up {} is not set, since {cause}", job.id);
                    to.ports.telemetry.record(Event::FollowUpDropped);
                    follow_up = None;
                }
            }
        }
        let has_own_record = job.is_some() && !open.is_cancelled();
        let mut jobs = amended.into_iter().chain(follow_up).map(Record::PutJob).peekable();
        if !has_own_record && jobs.peek().is_none() {
            self.abandon(&id, to.schedule, to.ports);
            return true;
        }
        let Stage::Ended(progress) = self.table.advance(&id, Stage::Storing) else {
            unreachable!("as above")
        };
        if has_own_record {
            to.queue.write_ending([Record::Progress(progress)].into_iter().chain(jobs), None);
        } else {
            to.queue.write_ending(jobs, Some(progress));
        }
        true
    }
}

impl Writing<'_> {
    /// False if the follow-up has to wait.
    fn make_room(&mut self, follow_up: &Job) -> Result<bool, &'static str> {
        let size = self.schedule.growth(follow_up.view(), Size::default());
        if !self.logfile.admits_follow_up(size.stored_bytes, self.queue).ok_or("the disk is full")? {
            return Ok(false);
        }
        self.ceilings.take_follow_up(follow_up, size, self.schedule, self.queue).map(|()| true)
    }
}
