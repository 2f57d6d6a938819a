//! One setting of a job: what is stored of it, and the only things that may become of it next.

use std::time::Duration;

use super::super::workload;
use crate::{
    application::{
        RuleView,
        ports::{Finished, Run},
    },
    domain::{Attempt, Detail, Job, Rhythm, RunState, Status, Timestamp},
};

const KEPT_ATTEMPTS: usize = 10;

#[derive(Clone, Debug)]
pub struct Life {
    /// Never `Triggered`, which is only how a client sees it.
    pub stored: Job,
    /// Tells it from earlier settings of the id.
    pub setting: u64,
    /// An attempt whose outcome has not been seen yet, and when it ended.
    ended: Option<(Finished, Timestamp)>,
    /// Later occurrences that it may show, having missed those before.
    caught_up: Vec<Timestamp>,
    /// Occurrences that may fail without an attempt, and how their error starts.
    excuses: Vec<(Timestamp, &'static str)>,
    /// Occurrences that were started at most once.
    once: Vec<Timestamp>,
    /// It has finished, and retention or a ceiling has had cause to drop it.
    pub may_go: bool,
}

/// What ztick may drop at a ceiling. Of a history, it is always the older part.
#[derive(Clone, Copy)]
pub struct Trims {
    pub output: bool,
    pub history: bool,
}

impl Life {
    pub fn new(stored: Job, setting: u64) -> Self {
        let (ended, caught_up, excuses, once, may_go) = Default::default();
        Self { stored, setting, ended, caught_up, excuses, once, may_go }
    }

    pub fn finished_at(&self) -> Option<Timestamp> {
        self.stored.detail.as_ref()?.state.finished_at
    }

    /// What `RUN` makes of it.
    pub fn made_due(&self, at: Timestamp) -> Job {
        let detail = Detail { state: RunState::default(), ..detail(&self.stored) };
        Job { detail: Some(Box::new(detail)), ..Job::planned(self.stored.id.clone(), at) }
    }

    /// It was due when the Zig ztick's logfile was converted.
    pub fn excuse_as_inherited(&mut self) {
        self.excuses.push((self.stored.time, ""));
    }

    /// Moves on to what a client finds, if that is one step or none from here. Returns the kind of step.
    pub fn follow(
        &mut self,
        found: &Job,
        rule: Option<&RuleView>,
        now: Timestamp,
        trims: Trims,
    ) -> Option<&'static str> {
        let mut step = "";
        // Without its history, a recurring job's outcome shows only in its time.
        let has_moved_on =
            self.ended.as_ref().is_some_and(|(finished, _)| found.time > finished.run.execution);
        if has_moved_on || !self.may_show(&self.stored, found, now, trims) {
            let attempt =
                self.ended.iter().filter_map(|(finished, at)| self.after_attempt(finished, *at, found));
            let excused =
                self.excuses.iter().filter_map(|(time, excuse)| self.after_giving_up(*time, excuse, found));
            let next;
            (step, next) = attempt.chain(excused).find(|(_, next)| self.may_show(next, found, now, trims))?;
            self.excuses.retain(|(time, _)| *time >= next.time && next.time > self.stored.time);
            (self.stored, self.ended) = (next, None);
        }
        self.caught_up.extend(Some(found.time).filter(|time| *time != self.stored.time));
        if found.status == Status::Triggered {
            let excuse = match rule.map(|view| &view.rule.options) {
                None => Some("no rule matches"),
                Some(options) if options.max_late.is_some_and(|late| now > found.view().due().plus(late)) => {
                    Some("expired")
                }
                Some(options) => options.at_most_once.then_some("interrupted"),
            };
            let excuse = excuse.map(|excuse| (found.time, excuse));
            self.excuses.extend(excuse.filter(|excuse| !self.excuses.contains(excuse)));
            // Where several fit, the earliest rules out the least.
            self.excuses.sort_unstable();
        }
        Some(step)
    }

    /// `shown` is the job as a client sees it now.
    pub fn started(&mut self, run: &Run, shown: &Job, now: Timestamp) {
        let (id, job, options) = (&run.job, shown.view(), &run.rule.options);
        assert!(self.finished_at().is_none(), "run again after its outcome was stored: {id}");
        assert!(self.ended.is_none(), "run again before its outcome was stored: {id}");
        assert!(!self.once.contains(&run.execution), "at most once, yet repeated: {id}");
        assert!(job.due() <= now, "started early: {id} is for {}, and it is {now}", job.due());
        assert!(options.max_late.is_none_or(|late| now <= job.due().plus(late)), "started too late: {id}");
        assert_eq!(
            (job.status, job.time, job.payload(), job.failures() + 1),
            (Status::Triggered, run.execution, run.payload.as_ref(), run.attempt),
            "started as another job or attempt than clients see: {id}"
        );
        let missed = self.after(run.execution).filter(|next| *next <= now && run.attempt == 1);
        // The next may have come while the start was being stored.
        assert!(
            missed.is_none() || options.at_most_once || options.has_slow_rate(),
            "started for an occurrence that is not the latest: {id}"
        );
        self.once.extend(options.at_most_once.then_some(run.execution));
    }

    pub fn ended(&mut self, finished: &Finished, now: Timestamp) {
        if finished.outcome.is_withdrawn {
            self.once.retain(|time| *time != finished.run.execution);
        } else {
            self.ended = Some((finished.clone(), now));
        }
    }

    /// An outcome that is not stored by now is lost.
    pub fn restarted(&mut self) {
        self.ended = None;
    }

    fn after_attempt(&self, finished: &Finished, at: Timestamp, found: &Job) -> Option<(&'static str, Job)> {
        let Finished { run, outcome } = finished;
        let error: Option<Box<str>> = outcome.error.as_deref().map(Into::into);
        let (step, mut next) = if error.is_some() && run.attempt <= run.rule.options.retries {
            let full = workload::BACKOFF * 2_u32.pow(run.attempt - 1);
            let [soonest, latest] = [full / 2, full]
                .map(|wait| at.plus(wait.max(outcome.retry_after.unwrap_or_default())).max(run.execution));
            let retry_at = Some(detail(found).state.retry_at.filter(|at| (soonest..=latest).contains(at))?);
            let state = RunState { failures: run.attempt, retry_at, finished_at: None, error: error.clone() };
            ("retry", self.with(run.execution, Status::Planned, state))
        } else {
            ("outcome", self.after_run(run.execution, error.clone(), at))
        };
        let history = &mut next.detail.as_mut()?.history;
        history.push(Attempt {
            serial: 0,
            number: run.attempt,
            rule: run.rule.id.clone(),
            started_at: run.started_at,
            duration: Duration::ZERO,
            error,
            output: String::from_utf8_lossy(&outcome.output).into(),
        });
        history.drain(..history.len().saturating_sub(KEPT_ATTEMPTS));
        Some((step, next))
    }

    fn after_giving_up(
        &self,
        time: Timestamp,
        excuse: &'static str,
        found: &Job,
    ) -> Option<(&'static str, Job)> {
        let RunState { error, finished_at, .. } = detail(found).state;
        let error = error.filter(|error| error.starts_with(excuse))?;
        let step = if excuse.is_empty() { "failed in conversion" } else { excuse };
        Some((step, self.after_run(time, Some(error), finished_at.unwrap_or_default())))
    }

    fn after_run(&self, time: Timestamp, error: Option<Box<str>>, at: Timestamp) -> Job {
        let status = if error.is_some() { Status::Failed } else { Status::Executed };
        let state = RunState { error, ..RunState::default() };
        match self.after(time) {
            Some(next) => self.with(next, Status::Planned, state),
            None => self.with(time, status, RunState { finished_at: Some(at), ..state }),
        }
    }

    fn with(&self, time: Timestamp, status: Status, state: RunState) -> Job {
        let detail = Some(Box::new(Detail { state, ..detail(&self.stored) }));
        Job { id: self.stored.id.clone(), time, status, detail }
    }

    /// Whether a job that is stored as `job` may look like `found`.
    fn may_show(&self, job: &Job, found: &Job, now: Timestamp, trims: Trims) -> bool {
        let none = Detail::default();
        let [ours, theirs] = [job, found].map(|job| job.detail.as_deref().unwrap_or(&none));
        let waits = job.status == Status::Planned;
        let mut later = std::iter::successors(Some(job.time), |time| self.after(*time));
        let mut catches_up = || {
            waits
                && ours.state.failures == 0
                && (found.time <= now || self.caught_up.contains(&found.time))
                && later.any(|time| time == found.time)
        };
        let is_same = |(ours, theirs): (&Attempt, &Attempt)| {
            (ours.number, &ours.rule, ours.started_at, &ours.error)
                == (theirs.number, &theirs.rule, theirs.started_at, &theirs.error)
                && (ours.output == theirs.output || trims.output && theirs.output.is_empty())
        };
        (found.status == job.status || waits && found.status == Status::Triggered)
            && (found.time == job.time || catches_up())
            && (&ours.payload, &ours.recurrence, &ours.state)
                == (&theirs.payload, &theirs.recurrence, &theirs.state)
            && (ours.history.len() == theirs.history.len()
                || trims.history && ours.history.len() > theirs.history.len())
            && ours.history.iter().rev().zip(theirs.history.iter().rev()).all(is_same)
    }

    /// The first occurrence after `time`, found by counting.
    fn after(&self, time: Timestamp) -> Option<Timestamp> {
        let recurrence = self.stored.view().recurrence()?;
        let period = match &recurrence.rhythm {
            Rhythm::Every(period, _) => *period,
            Rhythm::Cron(cron) => workload::cron_period(&cron.expression),
        };
        let all = (0..).map(|count| recurrence.start.plus(period * count));
        all.take_while(|next| Some(*next) <= recurrence.until).find(|next| *next > time)
    }
}

fn detail(job: &Job) -> Detail {
    job.detail.as_deref().cloned().unwrap_or_default()
}
