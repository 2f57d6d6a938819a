//! Writes that depend on the job that is there, so that they are safe to repeat.

use crate::domain::{
    Detail, Invalid, Job, JobView, NewJob, NextAttempt, Recurrence, Rhythm, RunError, Status, Timestamp,
    excerpt,
};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Condition {
    /// None was given: `Changed` for a recurring job. Any other replaces the job that is there, unless that still repeats.
    #[default]
    Usual,
    Always,
    Absent,
    Changed,
    Finished,
    /// A job that is there must not have started. In all else it is `Usual`.
    Planned,
}

/// What `Condition::Changed` makes of a job.
#[derive(Debug, PartialEq)]
pub enum Change {
    None,
    /// The job is changed in place: its rhythm and its current run go on.
    Revise(Job),
    Replace(Job),
    /// As `Replace`, with the job as it was given.
    AsGiven,
}

impl Condition {
    pub const ALL: [Self; 5] = [Self::Absent, Self::Changed, Self::Finished, Self::Planned, Self::Always];

    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let is_it = |condition: &Self| condition.name().is_some_and(|name| name.eq_ignore_ascii_case(text));
        Self::ALL.into_iter().find(is_it).ok_or_else(|| {
            invalid!(
                "{} is no condition; use if=absent, if=changed, if=finished, if=planned or if=always",
                excerpt(text)
            )
        })
    }

    pub fn name(self) -> Option<&'static str> {
        match self {
            Self::Usual => None,
            Self::Always => Some("always"),
            Self::Absent => Some("absent"),
            Self::Changed => Some("changed"),
            Self::Finished => Some("finished"),
            Self::Planned => Some("planned"),
        }
    }

    /// Whether the job is set by `Change::between`.
    pub fn is_changed_for(self, new: &NewJob) -> bool {
        self == Self::Changed || matches!(self, Self::Usual | Self::Planned) && new.repeats()
    }

    /// Whether what is stored depends on the job that is there.
    pub fn revises(self, new: &NewJob) -> bool {
        self.is_changed_for(new) || self == Self::Planned || new.job.view().deadline().is_some()
    }

    /// For a rule: whether it is set only if there is none.
    pub fn is_absent_for_rule(self) -> Result<bool, Invalid> {
        match self {
            Self::Absent => Ok(true),
            Self::Usual | Self::Always => Ok(false),
            Self::Changed | Self::Finished | Self::Planned => {
                Err(invalid!("a rule takes only if=absent or if=always; nothing was changed"))
            }
        }
    }

    /// Refuses a job whose `until` leaves it no occurrence, unless it may only be declared again. That is so with
    /// `Changed`, and without a condition if `may_be_stored` says that the stored job may have this very `until`.
    pub fn check(
        self,
        new: &NewJob,
        may_be_stored: impl FnOnce(Option<Timestamp>) -> bool,
    ) -> Result<(), Invalid> {
        let Some(recurrence) = new.job.view().recurrence().filter(|_| self != Self::Changed) else {
            return Ok(());
        };
        match recurrence.check_has_occurrence() {
            Err(_) if self == Self::Usual && may_be_stored(recurrence.until) => Ok(()),
            result => result,
        }
    }
}

impl Change {
    /// Under `max_delay`, a job keeps the deadline of the one that it replaces, unless that has started.
    pub fn debounced(self, old: JobView<'_>, new: &NewJob) -> Self {
        let Some((kept, own)) = old.deadline().zip(new.job.view().deadline()) else { return self };
        if self != Self::AsGiven || !old.has_not_started() || own <= kept {
            return self;
        }
        let mut job = Job { time: new.job.time.min(kept), ..new.job.clone() };
        job.detail.get_or_insert_default().options.set_deadline(kept);
        Self::Replace(job)
    }

    /// The job that is stored, if any is.
    pub fn job<'a>(&'a self, new: &'a NewJob) -> Option<&'a Job> {
        match self {
            Self::None => None,
            Self::Revise(job) | Self::Replace(job) => Some(job),
            Self::AsGiven => Some(&new.job),
        }
    }

    /// `old` has its stored status.
    pub fn between(old: Option<JobView<'_>>, is_running: bool, new: &NewJob, now: Timestamp) -> Self {
        if let Some(old) = old.filter(|old| old.has_left_files()) {
            let old = as_before_leaving_files(old);
            return match Self::between(Some(old.view()), false, new, now) {
                Self::None => Self::Revise(old),
                change => change,
            };
        }
        // For a job that differs in nothing else. One that has finished has nothing left to hold back.
        let only_the_pause = |old: JobView<'_>| match new.leaves_paused(old) {
            is_paused if is_paused == old.is_paused() || is_paused && old.is_finished() => Self::None,
            is_paused => Self::Revise(old.to_job().paused(is_paused)),
        };
        let Some(wanted) = new.job.view().recurrence() else {
            let is_same = |old: &JobView<'_>| {
                old.recurrence().is_none()
                    && old.time == new.job.time
                    && old.carries_the_same_as(new.job.view())
            };
            return old.filter(is_same).map_or(Self::AsGiven, only_the_pause);
        };
        let kept = old.and_then(JobView::recurrence).filter(|kept| kept.rhythm.is_same(&wanted.rhythm));
        let Some((old, kept)) = old.zip(kept) else { return begun_anew(old, new, wanted, now) };
        let is_in_run = is_running || !old.may_catch_up();
        let coming =
            if is_in_run { kept.next_after(old.time).ok().flatten().unwrap_or(old.time) } else { old.time };
        let fixed_time = new.fixed_time(now);
        let is_moved = fixed_time.is_some_and(|time| match kept.rhythm {
            Rhythm::Every(_) => !kept.is_on_rhythm(time),
            Rhythm::Cron(_) => time > coming && wanted.start > kept.start,
        });
        let has_new_zone =
            matches!(kept.rhythm, Rhythm::Every(_)) && kept.rhythm.zone() != wanted.rhythm.zone();
        let recurrence = if is_moved {
            Recurrence { start: wanted.first_ahead(now), ..wanted.clone() }
        } else if has_new_zone {
            // Its start gives the time of day in the new zone.
            Recurrence {
                start: fixed_time.filter(|time| *time <= coming).unwrap_or(coming),
                ..wanted.clone()
            }
        } else {
            Recurrence { start: kept.start, rhythm: kept.rhythm.clone(), ..wanted.clone() }
        };
        if *kept == recurrence && old.carries_the_same_as(new.job.view()) {
            return only_the_pause(old);
        }
        let time = match () {
            _ if is_in_run || old.is_finished() => old.time,
            _ if is_moved => recurrence.start,
            _ => recurrence.by_present_rules(old.time),
        };
        Self::Revise(revised(JobView { time, ..old }, is_in_run, new, recurrence, now))
    }
}

fn as_before_leaving_files(job: JobView<'_>) -> Job {
    let mut job = Job { status: Status::Planned, ..job.to_job() };
    let detail = job.detail.get_or_insert_default();
    detail.state.error =
        detail.history.last().and_then(|attempt| attempt.error.as_deref()).map(RunError::from_text);
    detail.state.finished_at = None;
    job
}

/// For a recurring job that is new, or has a new interval or expression. It keeps its history and its pause.
fn begun_anew(old: Option<JobView<'_>>, new: &NewJob, wanted: &Recurrence, now: Timestamp) -> Change {
    let has_nothing_to_keep = |old: JobView<'_>| {
        old.detail.is_none_or(|detail| {
            detail.recurrence.is_none() && detail.history.is_empty() && !detail.is_paused
        })
    };
    if old.is_none_or(has_nothing_to_keep) && !wanted.is_over_at(new.job.time.max(now)) {
        return Change::AsGiven;
    }
    let mut job = new.job.clone();
    // The old rhythm has run for the time that is past.
    if old.is_some_and(|old| old.recurrence().is_some()) && new.fixed_time(now).is_some() {
        job.time = wanted.first_ahead(now);
    }
    let is_over = wanted.is_over_at(job.time.max(now));
    if is_over && old.is_none() {
        return Change::None;
    }
    let detail = job.detail.get_or_insert_default();
    if let Some(old) = old {
        detail.history = old.detail.map(|detail| detail.history.clone()).unwrap_or_default();
        detail.is_paused = new.leaves_paused(old);
    }
    if is_over {
        job.status = Status::Executed;
        detail.state.finished_at = Some(now);
    }
    Change::Replace(job)
}

fn revised(old: JobView<'_>, is_in_run: bool, new: &NewJob, recurrence: Recurrence, now: Timestamp) -> Job {
    let payload = new.job.view().payload();
    let mut state = old.detail.map(|detail| detail.state.clone()).unwrap_or_default();
    state.run_payload =
        (is_in_run && old.run_payload() != payload).then(|| Box::new(old.run_payload().cloned()));
    // After a crash, that payload must not go to a later occurrence.
    if state.run_payload.is_some() && old.status == Status::Planned && old.may_catch_up() {
        state.next_attempt = NextAttempt::Pinned(old.due());
    }
    // A later `until` gives a finished job more occurrences, and an earlier one may take its last.
    let has_not_run = old.recurrence().is_some_and(|kept| kept.is_over_at(old.time));
    let more = old
        .is_finished()
        .then(|| recurrence.next_after(Timestamp((old.time.0 - i64::from(has_not_run)).max(now.0 - 1))).ok())
        .flatten()
        .flatten();
    let (time, status) = match more {
        Some(next) => {
            state.finished_at = None;
            (next, Status::Planned)
        }
        None if !old.is_finished() && !is_in_run && recurrence.is_over_at(old.time) => {
            state.finished_at = Some(now);
            (old.time, if state.error.is_some() { Status::Failed } else { Status::Executed })
        }
        None => (old.time, old.status),
    };
    let history = old.detail.map(|detail| detail.history.clone()).unwrap_or_default();
    let detail = Detail {
        payload: payload.cloned(),
        recurrence: Some(Box::new(recurrence)),
        options: new.job.detail.as_ref().map(|detail| detail.options.clone()).unwrap_or_default(),
        is_paused: new.leaves_paused(old),
        write_id: new.job.view().write_id(),
        state,
        history,
    };
    Job { id: old.own_id(), time, status, detail: Some(Box::new(detail)) }
}
