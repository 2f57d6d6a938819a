//! The records that the scheduler writes of its own accord. Each needs a cause, and must be what that cause calls for.

use serde_json::Value;

use super::{Checker, storage::Effect};
use crate::{
    application::{Progress, Record},
    domain::{Id, Job, NextAttempt, Status, Timestamp},
    simulation::{
        model::{Run, Tie, applied, occurrences, outcomes::INTERRUPTED, selections::is_expendable},
        tally::{count, count_if},
        workload::FOLLOW_UP,
    },
};

const LONGEST_CHAIN: usize = 32;

impl Checker {
    /// Takes records that are written together. `is_crowded` says whether finished jobs may have to make way.
    pub(super) fn take_own_write(&mut self, records: Vec<Record>, is_crowded: bool) {
        let mut follow_up_wanted = None;
        for record in records {
            let effect = match &record {
                Record::RuleStarted { .. } => Effect::None,
                // Unlike an amended job, a follow-up has no history.
                Record::PutJob(job) if job.detail.as_ref().is_some_and(|it| it.history.is_empty()) => {
                    self.check_follow_up(job, follow_up_wanted.take())
                }
                _ => {
                    let id = record.job_id().unwrap_or_else(|| panic!("nobody has asked for {record:?}"));
                    assert!(!self.batches.changes(id), "{record:?} comes after another write to its job");
                    let effect = self.check_step(&self.model.state.jobs[id], &record, is_crowded);
                    follow_up_wanted = Some(id)
                        .filter(|_| effect == Effect::End)
                        .and_then(|id| self.follow_up_for(id, &record));
                    effect
                }
            };
            self.batches.add(record, effect);
        }
        let is_missing = follow_up_wanted.is_some() && !self.model.has_low_ceiling();
        assert!(!is_missing, "an outcome is stored without its follow-up: {follow_up_wanted:?}");
    }

    /// When retention drops a job that has finished.
    pub(super) fn kept_until(&self, job: &Job) -> Option<Timestamp> {
        let settings = &self.model.settings;
        let kept =
            if job.status == Status::Executed { settings.retain_executed } else { settings.retain_failed };
        Some(job.view().last_run_at().filter(|_| job.view().is_finished())?.plus(kept?))
    }

    fn check_step(&self, job: &Job, record: &Record, is_crowded: bool) -> Effect {
        let (id, run) = (&job.id, self.model.runs.get(&job.id));
        let step = |step: Progress| applied(Some(job.clone()), &Record::Progress(Box::new(step)));
        let keeping = |status| *Progress::keeping(job.view(), status);
        let (expected, effect) = match (record, self.model.own_run(id)) {
            (Record::RemoveJob(_), _) => {
                let is_old = self.kept_until(job).is_some_and(|until| until <= self.model.now.wall);
                assert!(is_old || is_crowded && is_expendable(job), "dropped without a cause: {job:?}");
                assert!(!self.is_kept(job), "dropped, although it is wanted: {job:?}");
                count("dropped");
                (None, Effect::Replace)
            }
            (Record::Progress(_), None) if job.view().waits_for_needs() => {
                (step(self.letting_go(job)), Effect::None)
            }
            (Record::PutJob(_), _) if run.is_some_and(|run| run.amends(job)) => {
                count("amended");
                (run.and_then(|run| run.amendment(job)), Effect::End)
            }
            (Record::Progress(found), Some(run @ Run { end: Some((_, at)), .. })) => {
                let mut expected = run.outcome(job, found);
                // The outcome was worked out for the job as it was, and then fitted to its new rhythm.
                if run.is_revised && found.time >= job.time {
                    expected = Progress { attempt: expected.attempt, ..*found.clone() };
                }
                let next = occurrences::next_after(job, job.time);
                count_if(found.time > job.time && Some(found.time) > next && *at > job.time, "skipped");
                (step(expected), Effect::End)
            }
            (Record::Progress(_), Some(_)) if job.view().recurrence().is_some() => {
                let mut mark = keeping(Status::Planned);
                mark.state.next_attempt = NextAttempt::Pinned(job.view().due());
                count("marked");
                (step(mark), Effect::Mark)
            }
            // A start, which must be stored before the attempt is made.
            (Record::Progress(found), None)
                if job.status == Status::Planned && self.model.is_triggered(id) =>
            {
                let mut start = keeping(Status::Triggered);
                start.state.claim = found.state.claim.clone();
                start.state.result = None;
                (step(start), Effect::None)
            }
            // The stored start of an attempt that was not made is undone.
            (Record::Progress(_), None)
                if job.status == Status::Triggered && !self.inherited.contains(id) =>
            {
                let mut undone = keeping(Status::Planned);
                if let Some(&at) = job.view().claim().and_then(|claim| self.snoozes.get(&claim.token)) {
                    undone.state.next_attempt = NextAttempt::Snoozed { at, failures: job.view().failures() };
                    count("snoozed");
                }
                (step(undone), Effect::None)
            }
            _ => panic!("{record:?} has no cause, for {job:?} and {run:?}"),
        };
        let found = applied(Some(job.clone()), record);
        let is_right = self.model.trims().allow(expected.as_ref(), found.as_ref());
        assert!(is_right, "a job becomes {found:?}, and not {expected:?}, after {run:?}");
        effect
    }

    /// The follow-up that must come with this record, which ends the job's run.
    fn follow_up_for(&self, id: &Id, record: &Record) -> Option<Id> {
        let run = &self.model.runs[id];
        let (outcome, _) = run.end.as_ref()?;
        let is_for_good = match record {
            Record::Progress(_) if outcome.error() == Some(INTERRUPTED) => !run.goes_on(),
            Record::Progress(step) => step.state.next_attempt.failures() == 0,
            _ => outcome.is_success(),
        };
        self.follow_up_of(run).filter(|_| is_for_good)
    }

    fn follow_up_of(&self, run: &Run) -> Option<Id> {
        let rule = Some(&run.attempt.rule).filter(|rule| !rule.id.is_empty());
        run.follow_up(rule.or(self.model.rule_for(&run.attempt.job))?)
    }

    /// A follow-up comes with the outcome of its run, or alone if the run's job has been set again.
    fn check_follow_up(&self, job: &Job, wanted: Option<Id>) -> Effect {
        let told: Value = serde_json::from_str(job.view().payload().unwrap().json()).unwrap();
        let followed = Id::unchecked(told["job_id"].as_str().unwrap_or_default());
        let (run, effect) = (self.model.runs.get(&followed), Effect::FollowUp(followed.clone()));
        let replaced = run.filter(|run| run.tie == Tie::Replaced && !self.batches.has(&effect));
        let allowed = wanted.or_else(|| self.follow_up_of(replaced?));
        assert_eq!(Some(&job.id), allowed.as_ref(), "a follow-up without a cause, or for the second time");
        let is_success =
            run.and_then(|run| run.end.as_ref()).is_some_and(|(outcome, _)| outcome.is_success());
        assert_eq!(told["error"].is_null(), is_success, "a follow-up tells of another outcome: {job:?}");
        let is_too_deep = job.id.starts_with(&FOLLOW_UP.repeat(LONGEST_CHAIN + 1));
        let status = if is_too_deep { Status::Failed } else { Status::Planned };
        assert_eq!((job.status, job.time), (status, self.model.now.wall), "{job:?}");
        count("follow-up");
        effect
    }
}
