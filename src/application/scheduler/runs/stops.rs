//! Looking at the attempts under way, and ending them early: for a cancel, or at the end of a shutdown's grace.

use std::{collections::BTreeSet, sync::Arc};

use foldhash::HashMap;

use super::{
    Runs,
    outcomes::{self, INTERRUPTED},
    stage::{Begun, Stage, Stop},
};
use crate::{
    application::{
        api::Running,
        ports::{Finished, Live, Moment, Outcome, Runner},
        state::{Handle, Progress, Schedule},
    },
    domain::{AttemptRecord, CANCELLED, Id, JobView, Missed, Rule, RunError, Status, Timestamp},
};

impl Runs {
    /// The attempts under way, in no order.
    pub fn attempts(&self) -> impl Iterator<Item = (&Id, &Arc<Rule>, &Begun)> {
        self.table.iter().filter_map(|(id, open)| Some((id, open.rule.as_ref()?, open.stage.begun()?)))
    }

    /// By rule: when the earliest of its attempts' runs was due.
    pub fn earliest_by_rule(&self, schedule: &Schedule) -> HashMap<&Id, Timestamp> {
        let mut earliest = HashMap::default();
        for (id, rule, _) in self.attempts() {
            // A job that has replaced the attempt's own waits for it.
            let Some(job) = schedule.find(id).filter(|job| !schedule.is_finished(*job)) else { continue };
            let due = schedule.job(job).view().run_due();
            earliest.entry(&rule.id).and_modify(|time| *time = due.min(*time)).or_insert(due);
        }
        earliest
    }

    pub fn attempt(&self, id: &str) -> Option<&Begun> {
        self.table.get(id)?.stage.begun()
    }

    pub fn running(&self, id: &str, runner: &dyn Runner) -> Option<Running> {
        let Some(begun @ &Begun { number: attempt, started_at, .. }) = self.attempt(id) else {
            let (attempt, started_at) = self.table.get(id)?.amending?;
            return Some(Running { run_id: None, attempt, started_at, live: Live::default() });
        };
        Some(Running { run_id: Some(begun.run_id(id)), attempt, started_at, live: self.live(id, runner) })
    }

    /// Whether an attempt that no cancel has reached is under way for another run than the one that `job` is at.
    pub fn has_detached_attempt(&self, id: &str, job: Option<JobView<'_>>) -> bool {
        let Some(open) = self.table.get(id).filter(|open| !open.is_cancelled()) else { return false };
        let is_its = |begun: &Begun, job: JobView<'_>| {
            // A job that was loaded anew has not caught up with the occurrences that it has missed.
            let is_behind = matches!(open.stage, Stage::Orphaned(_))
                && job.recurrence().is_some()
                && job.time < begun.execution;
            !job.is_finished()
                && job.run_payload() == begun.payload.as_ref()
                && (job.time == begun.execution || is_behind)
        };
        open.stage.begun().is_some_and(|begun| !job.is_some_and(|job| is_its(begun, job)))
    }

    /// The jobs whose run was cancelled, and is still open.
    pub fn cancelled(&self) -> &BTreeSet<Id> {
        self.table.cancelled()
    }

    /// The jobs whose cancelled run has closed since the last call.
    pub fn take_stopped(&mut self) -> Vec<Id> {
        std::mem::take(&mut self.table.stopped)
    }

    pub fn has_stopped(&self) -> bool {
        !self.table.stopped.is_empty()
    }

    /// Stops an attempt that has no job any more.
    pub fn stop_detached_attempt(&mut self, id: &Id, runner: &mut dyn Runner) {
        self.stop(id, Stop::Dropped, runner);
    }

    /// What a cancel makes of an unfinished job. Its history gets the attempt under way, as that is now.
    pub fn cancelling(
        &self,
        job: Handle,
        now: Moment,
        schedule: &Schedule,
        runner: &dyn Runner,
    ) -> Box<Progress> {
        let unpacked = schedule.job(job);
        let mut view = unpacked.view();
        if let Some(recurrence) =
            view.recurrence().filter(|_| view.may_catch_up() && view.status == Status::Planned)
        {
            // With `Missed::All` each occurrence is a run of its own.
            view.time = if recurrence.missed == Missed::All {
                view.time
            } else {
                recurrence.latest_due(view.id, view.time, now.wall)
            };
        }
        let mut progress = outcomes::after_run(view, Some(RunError::Cancelled), now.wall);
        let open = self
            .table
            .get(view.id)
            .filter(|open| !open.is_cancelled() && open.job_in(view.id, schedule).is_some());
        progress.attempt = open.and_then(|open| match &open.stage {
            Stage::Running(begun) => Some(AttemptRecord {
                serial: schedule.next_serial(view),
                number: begun.number,
                rule: open.rule.as_ref()?.id.clone(),
                started_at: begun.started_at,
                duration_ns: now.monotonic.saturating_sub(begun.started).as_nanos() as u64,
                error: Some(CANCELLED.into()),
                output: outcomes::tail(&self.live(view.id, runner).output),
            }),
            Stage::Ended(ended) => {
                Some(AttemptRecord { error: Some(CANCELLED.into()), ..ended.attempt.clone()? })
            }
            _ => None,
        });
        progress
    }

    /// Stops the attempt that a stored cancel is about. It must come just before that record is applied.
    pub fn cancel(&mut self, cancel: &Progress, schedule: &Schedule, runner: &mut dyn Runner) {
        let (id, Some(at)) = (&cancel.id, cancel.state.cancelled_at()) else { return };
        let Some(open) = self.table.get(id).filter(|open| !open.is_cancelled()) else { return };
        let job = open.job_in(id, schedule);
        // An attempt was handed back meanwhile, and the job has gone on to the occurrence that the cancel leaves it.
        if job.is_some_and(|job| cancel.status == Status::Planned && schedule.time(job) >= cancel.time) {
            return;
        }
        match open.stage {
            Stage::Running(_) | Stage::Ended(_) if job.is_some() => {
                _ = self.stop(id, Stop::Cancelled(at), runner)
            }
            Stage::Running(_) | Stage::Orphaned(_) => self.stop_detached_attempt(id, runner),
            _ => {}
        }
    }

    /// Stops every attempt but the claims. Returns whether any will end sooner for it.
    pub fn interrupt(&mut self, runner: &mut dyn Runner) -> bool {
        let mut will_any_end = false;
        for id in self.table.ids() {
            if let Some(open) = self.table.get(&id).filter(|open| open.is_with_runner()) {
                will_any_end |= self.stop(&id, open.stop.unwrap_or(Stop::Interrupted), runner);
            }
        }
        will_any_end
    }

    /// Reports for the attempts that the runner still has, with whose real ones the caller must have finished.
    pub fn cut_off(&self, runner: &dyn Runner) -> Vec<Finished> {
        let mut attempts: Vec<_> = self.attempts().filter(|(_, rule, _)| !rule.target.is_worker()).collect();
        attempts.sort_unstable_by_key(|(id, ..)| *id);
        let report = |(id, rule, begun): (&Id, &Arc<Rule>, &Begun)| Finished {
            attempt: begun.attempt(id, rule),
            outcome: Outcome { output: runner.watch(id).output, ..Outcome::failure(INTERRUPTED) },
        };
        attempts.into_iter().map(report).collect()
    }

    fn live(&self, id: &str, runner: &dyn Runner) -> Live {
        let open_claim = self.table.get(id).and_then(|open| self.table.claims.get(open.token?));
        open_claim.map_or_else(
            || runner.watch(id),
            |claim| Live { worker: Some(claim.worker.clone()), ..claim.live.clone() },
        )
    }

    /// Returns whether the attempt will end soon. A worker hears of it when it next extends its lease.
    fn stop(&mut self, id: &Id, stop: Stop, runner: &mut dyn Runner) -> bool {
        self.table.set_stop(id, stop);
        let open = self.table.get(id).filter(|open| open.is_with_runner());
        open.and_then(|open| open.rule.as_ref()).is_some_and(|rule| runner.stop(id, rule))
    }
}
