//! One setting of a job: what is stored of it, and the only things that may become of it next.

use std::time::Duration;

use super::{
    super::workload,
    lines::{has_default_retries, keeps_order, place_in_line},
    ticket::{Ticket, has_status},
};
use crate::{
    application::{
        RuleView,
        ports::{Attempt, Finished},
    },
    domain::{AttemptRecord, Detail, Job, NextAttempt, Rhythm, RunError, RunState, Status, Timestamp},
};

const KEPT_ATTEMPTS: usize = 10;
const CANCELLED: &str = "cancelled";
pub const INTERRUPTED: &str = "interrupted";

#[derive(Clone, Debug)]
pub struct Life {
    /// Never `Triggered`, which is only how a client sees it.
    pub stored: Job,
    /// Tells it from earlier settings of the id.
    pub setting: u64,
    /// The attempt under way, or whose outcome has not been seen yet.
    attempt: Option<Attempt>,
    /// A cancel is stored, and `attempt` can only amend it.
    pub is_cancelled: bool,
    /// The follow-up that its last step calls for, until the checker has looked for it.
    pub owes: Option<Ticket>,
    /// An attempt whose outcome has not been seen yet, and when it ended.
    ended: Option<(Finished, Timestamp)>,
    /// Later occurrences that it may show, having missed those before.
    caught_up: Vec<Timestamp>,
    /// Occurrences that may fail without an attempt, and how their error starts.
    excuses: Vec<(Timestamp, &'static str)>,
    /// Occurrences that may be stored as begun.
    begun: Vec<Timestamp>,
    /// Occurrences that were started at most once.
    once: Vec<Timestamp>,
    /// The earliest time at which it was seen to wait for a rule.
    unmatched_at: Option<Timestamp>,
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
        let (ended, caught_up, excuses, begun, once, may_go) = Default::default();
        Self {
            stored,
            setting,
            attempt: None,
            is_cancelled: false,
            owes: None,
            ended,
            caught_up,
            excuses,
            begun,
            once,
            unmatched_at: None,
            may_go,
        }
    }

    pub fn finished_at(&self) -> Option<Timestamp> {
        self.stored.detail.as_ref()?.state.finished_at.filter(|_| self.stored.view().is_finished())
    }

    /// Whether a ceiling may drop it.
    pub fn is_expendable(&self) -> bool {
        is_expendable(&self.stored)
    }

    /// What `RUN` makes of it.
    pub fn made_due(&self, at: Timestamp) -> Job {
        let detail = Detail { state: RunState::default(), ..detail(&self.stored) };
        Job { detail: Some(Box::new(detail)), ..Job::planned(self.stored.id.clone(), at) }
    }

    /// Where its rhythm goes on after a `RUN`, if occurrences before that were skipped. `shown` is as in `cancelled`.
    pub fn resumes_at(&self, shown: &Job, at: Timestamp) -> Option<Timestamp> {
        let is_occurrence = self.after(Timestamp(shown.time.0 - 1)) == Some(shown.time);
        let has_skipped = self.after(at).is_some_and(|next| next < shown.time);
        (shown.status == Status::Planned && is_occurrence && has_skipped).then_some(shown.time)
    }

    /// What `RETRY` makes of it.
    pub fn retried(&self, at: Timestamp) -> Job {
        self.with(
            self.stored.time,
            Status::Planned,
            RunState { next_attempt: NextAttempt::Pinned(at.max(self.stored.time)), ..RunState::default() },
        )
    }

    /// What `CANCEL` would make of it. `shown` is the job as a client sees it now.
    pub fn cancelled(&self, shown: &Job, at: Timestamp) -> Job {
        let catches_up = shown.status == Status::Planned && detail(shown).state.next_attempt.time().is_none();
        let missed = std::iter::successors(Some(shown.time), |time| {
            self.after(*time).filter(|next| catches_up && *next <= at)
        });
        let mut job = self.after_unattempted(missed.last().unwrap(), CANCELLED.into(), at);
        if let Some(attempt) = self.attempt.as_ref().filter(|_| !self.is_cancelled) {
            let output = self.ended.as_ref().map_or(&[][..], |(finished, _)| &finished.outcome.output);
            remember(&mut job, attempt, Some(CANCELLED.into()), output);
        }
        job
    }

    pub fn cancel(&mut self, job: Job) {
        let has_moved_on = self
            .attempt
            .as_ref()
            .is_some_and(|attempt| job.status == Status::Planned && attempt.execution >= job.time);
        if self.is_cancelled || has_moved_on {
            (self.attempt, self.ended) = (None, None);
        }
        (self.stored, self.is_cancelled, self.excuses) = (job, true, Vec::new());
    }

    pub fn has_attempt(&self) -> bool {
        self.attempt.is_some()
    }

    /// Once nothing more can come of a cancelled attempt.
    pub fn expect_amended(&self) {
        let success = self.ended.as_ref().filter(|(finished, _)| finished.outcome.is_success());
        assert!(success.is_none() || self.may_go, "a success after a cancel is lost: {}", self.stored.id);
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
        rule_wait: Duration,
        trims: Trims,
    ) -> Option<&'static str> {
        let mut step = "";
        // Without its history, a recurring job's outcome shows only in its time.
        let has_moved_on = !self.is_cancelled
            && self.ended.as_ref().is_some_and(|(finished, _)| found.time > finished.attempt.execution);
        if has_moved_on || !self.may_show(&self.stored, found, now, trims) {
            let attempt =
                self.ended.iter().filter_map(|(finished, at)| self.after_attempt(finished, *at, found));
            let excused =
                self.excuses.iter().filter_map(|(time, excuse)| self.after_giving_up(*time, excuse, found));
            let mut fitting: Vec<_> = attempt
                .chain(excused)
                .chain(self.marked(found))
                .chain(self.unmarked(found))
                .filter(|(_, next)| self.may_show(next, found, now, trims))
                .collect();
            let next;
            (step, next) = (!fitting.is_empty()).then(|| fitting.remove(0))?;
            // Any of the others may be what was stored, which shows only after a restart with the clock set back.
            self.caught_up.extend(fitting.iter().map(|(_, other)| other.time));
            if step == "marked" {
                self.stored = next;
                self.begun.clear();
                return self.follow(found, rule, now, rule_wait, trims).map(|_| step);
            }
            self.begun.clear();
            self.excuses.retain(|(time, _)| *time >= next.time && next.time > self.stored.time);
            self.owes = self
                .ended
                .as_ref()
                .filter(|_| ["outcome", "amended"].contains(&step))
                .and_then(|(finished, _)| self.ticket(finished));
            (self.stored, self.ended, self.attempt) = (next, None, None);
        }
        self.caught_up.extend(Some(found.time).filter(|time| *time != self.stored.time));
        if rule.is_none() && place_in_line(found) <= now {
            self.unmatched_at = Some(self.unmatched_at.map_or(now, |at| at.min(now)));
        }
        if found.status == Status::Triggered {
            let since = |rule| if keeps_order(rule) { place_in_line(found) } else { found.view().due() };
            let excuse = match rule.map(|view| &*view.rule) {
                None => self.unmatched_at.filter(|at| at.plus(rule_wait) < now).map(|_| "no rule matches"),
                Some(rule) if rule.options.max_late.is_some_and(|late| now > since(rule).plus(late)) => {
                    Some("expired")
                }
                Some(rule) => rule.options.at_most_once.then_some("interrupted"),
            };
            let excuse = excuse.map(|excuse| (found.time, excuse));
            self.excuses.extend(excuse.filter(|excuse| !self.excuses.contains(excuse)));
            // Where several fit, the earliest rules out the least.
            self.excuses.sort_unstable();
        }
        Some(step)
    }

    /// `shown` is the job as a client sees it now.
    pub fn started(&mut self, attempt: &Attempt, shown: &Job, now: Timestamp) {
        let (id, job, options) = (&attempt.job, shown.view(), &attempt.rule.options);
        assert!(self.finished_at().is_none(), "run again after its outcome was stored: {id}");
        if std::mem::take(&mut self.is_cancelled) {
            self.expect_amended();
            self.ended = None;
        }
        self.attempt = Some(attempt.clone());
        self.begun.extend(job.recurrence().map(|_| attempt.execution));
        assert!(self.ended.is_none(), "run again before its outcome was stored: {id}");
        assert!(!self.once.contains(&attempt.execution), "at most once, yet repeated: {id}");
        assert!(job.due() <= now, "started early: {id} is for {}, and it is {now}", job.due());
        assert!(options.max_late.is_none_or(|late| now <= job.due().plus(late)), "started too late: {id}");
        assert_eq!(
            (job.status, job.time, job.payload(), job.failures() + 1),
            (Status::Triggered, attempt.execution, attempt.payload.as_ref(), attempt.number),
            "started as another job or attempt than clients see: {id}"
        );
        let missed = self
            .after(attempt.execution)
            .filter(|next| *next <= now && detail(shown).state.next_attempt.time().is_none());
        // The next may have come while the start was being stored.
        assert!(
            missed.is_none() || options.at_most_once || options.has_slow_rate(),
            "started for an occurrence that is not the latest: {id}"
        );
        self.once.extend(options.at_most_once.then_some(attempt.execution));
    }

    /// Returns the follow-up that the outcome may bring.
    pub fn ended(&mut self, finished: &Finished, now: Timestamp) -> Option<Ticket> {
        if finished.outcome.is_withdrawn() {
            self.once.retain(|time| *time != finished.attempt.execution);
            self.attempt = None;
        }
        self.attempt.as_ref()?;
        self.ended = Some((finished.clone(), now));
        self.ticket(finished)
    }

    /// An outcome that is not stored by now is lost.
    pub fn restarted(&mut self) {
        (self.ended, self.attempt) = (None, None);
    }

    fn ticket(&self, finished: &Finished) -> Option<Ticket> {
        let (Finished { attempt, .. }, is_success) = (finished, finished.outcome.is_success());
        let is_limited = has_default_retries(&attempt.rule) && attempt.rule.options.max_late.is_some();
        let is_for_good = is_success || !self.is_cancelled && (!goes_on(finished) || is_limited);
        Ticket::new(self.stored.view(), attempt.execution, &attempt.rule, is_success)
            .filter(|_| is_for_good)
            .map(|ticket| Ticket { has_status: finished.outcome.error().is_some_and(has_status), ..ticket })
    }

    /// A recurring job whose attempt has begun keeps to that occurrence.
    fn marked(&self, found: &Job) -> Option<(&'static str, Job)> {
        let state = detail(&self.stored).state;
        (self.begun.contains(&found.time) && state.next_attempt.time().is_none()).then(|| {
            (
                "marked",
                self.with(
                    found.time,
                    Status::Planned,
                    RunState { next_attempt: NextAttempt::Pinned(found.time), ..state },
                ),
            )
        })
    }

    /// The start of an attempt that is made at most once replaces the mark of one that was handed back.
    fn unmarked(&self, found: &Job) -> Option<(&'static str, Job)> {
        let state = detail(&self.stored).state;
        let is_mark = state.next_attempt == NextAttempt::Pinned(found.time);
        (is_mark && found.status == Status::Triggered && self.excuses.contains(&(found.time, INTERRUPTED)))
            .then(|| {
                (
                    "marked",
                    self.with(
                        found.time,
                        Status::Planned,
                        RunState { next_attempt: NextAttempt::OnSchedule, ..state },
                    ),
                )
            })
    }

    fn after_attempt(&self, finished: &Finished, at: Timestamp, found: &Job) -> Option<(&'static str, Job)> {
        let Finished { attempt, outcome } = finished;
        let mut error: Option<Box<str>> = outcome.error().map(Into::into);
        let is_cut_off = error.as_deref() == Some(INTERRUPTED);
        let (step, mut next) = if self.is_cancelled {
            error = error.map(|_| CANCELLED.into());
            let status = if error.is_none() && self.stored.status == Status::Failed {
                Status::Executed
            } else {
                self.stored.status
            };
            let mut next = self.with(
                self.stored.time,
                status,
                RunState { error: error.as_deref().map(RunError::from_text), ..detail(&self.stored).state },
            );
            next.detail.as_mut()?.history.retain(|record| record.started_at != attempt.started_at);
            ("amended", next)
        } else if is_cut_off && goes_on(finished) {
            let mut state = RunState {
                error: error.as_deref().map(RunError::from_text),
                finished_at: None,
                ..detail(&self.stored).state
            };
            if self.stored.view().recurrence().is_some() && self.stored.view().may_catch_up() {
                state.next_attempt = NextAttempt::Pinned(attempt.execution);
            }
            ("cut off", self.with(attempt.execution, Status::Planned, state))
        } else if goes_on(finished)
            && (found.view().failures() == attempt.number || !self.may_be_too_late(finished, at))
        {
            let [soonest, latest] = self.retry_span(finished, at);
            let by_default = attempt.rule.options.max_late.filter(|_| has_default_retries(&attempt.rule));
            let latest = by_default.map_or(latest, |late| latest.min(attempt.execution.plus(late)));
            let retry_at =
                Some(detail(found).state.next_attempt.time().filter(|at| (soonest..=latest).contains(at))?);
            let state = RunState {
                next_attempt: NextAttempt::from_parts(retry_at, attempt.number),
                error: error.as_deref().map(RunError::from_text),
                ..RunState::default()
            };
            ("retry", self.with(attempt.execution, Status::Planned, state))
        } else if is_cut_off {
            let error = found.view().error().filter(|error| error.starts_with(INTERRUPTED))?.into();
            ("outcome", self.after_unattempted(attempt.execution, error, at))
        } else {
            ("outcome", self.after_run(attempt.execution, error.clone(), at))
        };
        remember(&mut next, attempt, error, &outcome.output);
        Some((step, next))
    }

    /// The earliest and the latest time for the retry of an attempt that ended `at`.
    fn retry_span(&self, Finished { attempt, outcome }: &Finished, at: Timestamp) -> [Timestamp; 2] {
        let first =
            if attempt.rule.options.is_given("backoff") { workload::BACKOFF } else { Duration::from_secs(1) };
        let full = first * 2_u32.pow(attempt.number - 1);
        let earliest = detail(&self.stored)
            .state
            .next_attempt
            .time()
            .map_or(attempt.execution, |due| due.min(attempt.execution));
        let next = self.after(at.max(attempt.execution)).unwrap_or(Timestamp(i64::MAX));
        [full / 2, full].map(|wait| {
            at.plus(
                wait.max(outcome.as_failure().and_then(|failure| failure.retry_after).unwrap_or_default()),
            )
            .min(next)
            .max(earliest)
        })
    }

    /// Whether a default retry may be left out, since it would come after `max_late`.
    fn may_be_too_late(&self, finished: &Finished, at: Timestamp) -> bool {
        let Attempt { rule, execution, .. } = &finished.attempt;
        let late = rule.options.max_late.filter(|_| has_default_retries(rule));
        late.is_some_and(|late| self.retry_span(finished, at)[1] > execution.plus(late))
    }

    fn after_giving_up(
        &self,
        time: Timestamp,
        excuse: &'static str,
        found: &Job,
    ) -> Option<(&'static str, Job)> {
        let finished_at = detail(found).state.finished_at;
        let error = found.view().error().filter(|error| error.starts_with(excuse))?.into();
        let step = if excuse.is_empty() { "failed in conversion" } else { excuse };
        Some((step, self.after_unattempted(time, error, finished_at.unwrap_or_default())))
    }

    /// Where no attempt has ended the run, even a job that goes on keeps the time of that.
    fn after_unattempted(&self, time: Timestamp, error: Box<str>, at: Timestamp) -> Job {
        let mut job = self.after_run(time, Some(error), at);
        job.detail.as_mut().unwrap().state.finished_at = Some(at);
        job
    }

    fn after_run(&self, time: Timestamp, error: Option<Box<str>>, at: Timestamp) -> Job {
        let status = if error.is_some() { Status::Failed } else { Status::Executed };
        let state = RunState { error: error.as_deref().map(RunError::from_text), ..RunState::default() };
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
                && ours.state.next_attempt.time().is_none()
                && (found.time <= now || self.caught_up.contains(&found.time))
                && later.any(|time| time == found.time)
        };
        let is_same = |(ours, theirs): (&AttemptRecord, &AttemptRecord)| {
            let is_amended_unseen = ours.output.is_empty() && ours.error.as_deref() == Some(CANCELLED);
            (ours.number, &ours.rule, ours.started_at, &ours.error)
                == (theirs.number, &theirs.rule, theirs.started_at, &theirs.error)
                && (ours.output == theirs.output
                    || trims.output && (theirs.output.is_empty() || is_amended_unseen))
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
            Rhythm::Every(interval) => interval.period,
            Rhythm::Cron(cron) => workload::cron_period(&cron.expression),
        };
        let all = (0..).map(|count| recurrence.start.plus(period * count));
        all.take_while(|next| Some(*next) <= recurrence.until).find(|next| *next > time)
    }
}

/// Whether another attempt follows in the same run.
pub fn goes_on(Finished { attempt, outcome }: &Finished) -> bool {
    let options = &attempt.rule.options;
    match outcome.error() {
        None => false,
        Some(INTERRUPTED) => !options.at_most_once,
        Some(_) => {
            attempt.number
                <= if outcome.is_turned_away() && has_default_retries(&attempt.rule) {
                    12
                } else {
                    options.retries
                }
                && outcome
                    .as_failure()
                    .and_then(|failure| failure.status)
                    .is_none_or(|status| !options.no_retry.contains(&status))
        }
    }
}

pub fn is_expendable(job: &Job) -> bool {
    job.status == Status::Executed || job.status == Status::Failed && job.view().error() == Some(CANCELLED)
}

fn remember(job: &mut Job, attempt: &Attempt, error: Option<Box<str>>, output: &[u8]) {
    let history = &mut job.detail.get_or_insert_default().history;
    history.push(AttemptRecord {
        serial: 0,
        number: attempt.number,
        rule: attempt.rule.id.clone(),
        started_at: attempt.started_at,
        duration_ns: 0,
        error,
        output: String::from_utf8_lossy(output).into(),
    });
    history.drain(..history.len().saturating_sub(KEPT_ATTEMPTS));
}

fn detail(job: &Job) -> Detail {
    job.detail.as_deref().cloned().unwrap_or_default()
}
