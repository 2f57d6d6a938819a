//! A run, and what its end should make of its job.

use std::time::Duration;

use super::{
    detail,
    lines::has_default_retries,
    occurrences::{self, next_after},
};
use crate::{
    application::{
        ClaimAction, Progress, Record,
        ports::{Attempt, FailureKind, Outcome},
    },
    domain::{
        AttemptRecord, CANCELLED, Id, Job, NextAttempt, Rule, RunError, RunId, RunState, Status, Timestamp,
        Token, duration,
    },
};

pub const INTERRUPTED: &str = "interrupted";
const LAPSES: u32 = 3;
const TURNED_AWAY_RETRIES: u32 = 12;

#[derive(Clone, Debug)]
pub struct Run {
    /// Its number is 0 for a run that has failed without an attempt.
    pub attempt: Attempt,
    pub tie: Tie,
    /// Set if a worker has claimed it.
    pub lease: Option<Lease>,
    /// The runner has been told to stop it.
    pub is_stopped: bool,
    pub end: Option<(Outcome, Timestamp)>,
    /// Its job has been revised since the end.
    pub is_revised: bool,
}

/// What a run has to do with the job that has its id.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tie {
    Own,
    /// The job has been set again, or removed.
    Replaced,
    /// The attempt is from before the schedule was loaded anew.
    Orphaned,
    /// A cancel of this time is stored, and the attempt can only amend it.
    Cancelled(Timestamp),
    /// It is cancelled, and has no job.
    Dropped,
}

/// A worker's hold on a run. Its times are by the monotonic clock.
#[derive(Clone, Debug)]
pub struct Lease {
    pub token: Token,
    pub worker: Id,
    pub length: Duration,
    pub ends_at: Duration,
    /// The soonest that the rule's timeout may end the attempt.
    pub times_out_at: Duration,
    /// Its worker has the token, or may have it from before a restart.
    pub is_received: bool,
    pub is_restored: bool,
    /// A client has asked to end it with the cancel of its run.
    pub is_forced: bool,
    /// How the worker has ended it.
    pub report: Option<ClaimAction>,
}

impl Run {
    pub fn new(attempt: Attempt) -> Self {
        Self { attempt, tie: Tie::Own, lease: None, is_stopped: false, end: None, is_revised: false }
    }

    pub fn is_cancelled(&self) -> bool {
        matches!(self.tie, Tie::Cancelled(_) | Tie::Dropped)
    }

    /// Whether its attempt has ended, and the job is still as its cancel left it.
    pub fn amends(&self, job: &Job) -> bool {
        let cancelled_at = job.detail.as_ref().and_then(|detail| detail.state.cancelled_at());
        self.end.is_some() && self.attempt.number > 0 && cancelled_at.map(Tie::Cancelled) == Some(self.tie)
    }

    /// The attempt as a history keeps it, with this error.
    pub fn record(&self, error: Option<&str>) -> Option<AttemptRecord> {
        let output = self.end.as_ref().map_or(&[][..], |(outcome, _)| &outcome.output);
        (self.attempt.number > 0).then(|| AttemptRecord {
            serial: 0,
            number: self.attempt.number,
            rule: self.attempt.rule.id.clone(),
            started_at: self.attempt.started_at,
            duration_ns: 0,
            error: error.map(Into::into),
            output: String::from_utf8_lossy(output).into(),
        })
    }

    /// The step that its end makes its own job take. The wait for a retry is random, so it is taken from `found`
    /// if that is within its bounds.
    pub fn outcome(&self, job: &Job, found: &Progress) -> Progress {
        let (Attempt { number, execution, .. }, (outcome, at)) = (&self.attempt, self.end.as_ref().unwrap());
        let error = outcome.error().map(RunError::from_text);
        let mut step = *Progress::keeping(job.view(), Status::Planned);
        if *number == 0 {
            return ended(job, error, *at);
        } else if outcome.error() == Some(INTERRUPTED) && self.goes_on() {
            step.state.error = error;
            step.state.finished_at = None;
            if job.view().recurrence().is_some() && job.view().may_catch_up() {
                step.state.next_attempt = NextAttempt::Pinned(job.view().due());
            }
        } else if outcome.error() == Some(INTERRUPTED) {
            let told = found.state.error.clone().filter(|error| error.text().starts_with(INTERRUPTED));
            step = ended(job, told.or(error), *at);
        } else if let Some(at) = self.retry_at(job, found.state.next_attempt) {
            let (next_attempt, run_payload) =
                (NextAttempt::from_parts(Some(at), *number), step.state.run_payload);
            step.time = *execution;
            step.state = RunState { next_attempt, error, run_payload, ..RunState::after(job.view()) };
        } else {
            step = ended(job, error, *at);
            step.state.finished_at.take_if(|_| step.status == Status::Planned);
        }
        step.state.result.clone_from(&outcome.value);
        Progress { attempt: self.record(outcome.error()), ..step }
    }

    /// What the end of a cancelled attempt makes of the job. The cancel may have stored the attempt as it was then.
    pub fn amendment(&self, job: &Job) -> Option<Job> {
        let (mut job, is_success) = (job.clone(), self.end.as_ref()?.0.is_success());
        detail(&mut job).history.retain(|record| record.started_at != self.attempt.started_at);
        let status = if is_success && job.status == Status::Failed { Status::Executed } else { job.status };
        let mut step = Progress::keeping(job.view(), status);
        step.state.error.take_if(|_| is_success);
        step.state.result =
            self.end.as_ref()?.0.value.clone().or(step.state.result.take().filter(|_| !is_success));
        step.attempt = self.record((!is_success).then_some(CANCELLED));
        super::applied(Some(job), &Record::Progress(step))
    }

    /// The id of the follow-up that the rule gives this run, if it has ended for good.
    pub fn follow_up(&self, rule: &Rule) -> Option<Id> {
        let Attempt { job, execution, payload, .. } = &self.attempt;
        let is_success = self.end.as_ref()?.0.is_success();
        let prefix = if is_success { &rule.options.on_success } else { &rule.options.on_failure }.as_ref()?;
        let run = RunId::derive(job, *execution, payload.as_ref().map(|payload| payload.json()));
        let head = &job[..job.len().min(1024 - prefix.len() - 33)];
        Some(Id::unchecked(&format!("{prefix}{head}.{run}")))
    }

    /// Whether its rule allows another attempt in the same run.
    pub fn goes_on(&self) -> bool {
        let Attempt { rule, number, .. } = &self.attempt;
        let Some(failure) = self.end.as_ref().and_then(|(outcome, _)| outcome.as_failure()) else {
            return false;
        };
        let options = &rule.options;
        let retries = match failure.kind {
            _ if *number == 0 => return false,
            _ if failure.error == INTERRUPTED => return !options.at_most_once,
            FailureKind::Final => return false,
            FailureKind::LeaseExpired if !options.at_most_once => options.retries + LAPSES,
            kind if kind.is_turned_away() && has_default_retries(rule) => TURNED_AWAY_RETRIES,
            _ => options.retries,
        };
        *number <= retries && failure.status.is_none_or(|status| !options.no_retry.contains(&status))
    }

    fn retry_at(&self, job: &Job, found: NextAttempt) -> Option<Timestamp> {
        let (Attempt { rule, number, execution, .. }, (outcome, at)) = (&self.attempt, self.end.as_ref()?);
        let failure = outcome.as_failure().filter(|_| self.goes_on())?;
        let given = rule.options.given().iter().find(|(name, _)| *name == "backoff");
        let first = given.map_or(Duration::from_secs(1), |(_, text)| duration::parse(text).unwrap());
        let full = (first * 2_u32.pow(number - 1)).min(Duration::from_secs(3600));
        let wanted = match failure.retry_after {
            _ if failure.kind == FailureKind::LeaseExpired => {
                let spent = rule.options.max_late.map_or(Duration::MAX, |late| late / 2);
                [at.minus(at.since(job.view().due()).min(spent)); 2]
            }
            Some(asked) if rule.target.is_worker() => [at.plus(asked); 2],
            asked => [full / 2, full].map(|wait| at.plus(wait.max(asked.unwrap_or_default()))),
        };
        let next = next_after(job, (*at).max(*execution)).unwrap_or(Timestamp(i64::MAX));
        let [soonest, latest] = wanted.map(|time| time.min(next).max(job.view().due().min(*execution)));
        // A retry that nobody has asked for is left out if it would come after `max_late`.
        let late = rule.options.max_late.filter(|_| has_default_retries(rule));
        let limit = late.map_or(latest, |late| {
            let due = occurrences::due(job, *execution);
            latest.min(job.view().needs_met_at().map_or(due, |at| at.max(due)).plus(late))
        });
        match found {
            NextAttempt::Retry { at, .. } if (soonest..=limit).contains(&at) => Some(at),
            _ => (limit == latest).then_some(soonest),
        }
    }
}

/// The step by which a job's run is over `at` that time. The job goes on to its next occurrence, or has finished.
pub fn ended(job: &Job, error: Option<RunError>, at: Timestamp) -> Progress {
    let (time, status) = match occurrences::after_run(job, at) {
        Some(next) => (next, Status::Planned),
        None => (job.time, if error.is_some() { Status::Failed } else { Status::Executed }),
    };
    let state = RunState { finished_at: Some(at), error, ..RunState::after(job.view()) };
    Progress { id: job.id.clone(), time, status, state, attempt: None }
}
