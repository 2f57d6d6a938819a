//! What each command should do, if it came after all the writes before it had been stored.

use std::sync::Arc;

use super::{
    Model, State, detail,
    occurrences::{self, is_over_at, next_after},
    outcomes::ended,
    selections::awaits_run_after_cancel,
};
use crate::{
    application::{Code, Command, Condition, JobAction, Progress, Record, WaitRequest},
    domain::{
        CANCELLED, Id, Job, Missed, NeedKind, NextAttempt, Recurrence, RunError, RunState, Status, Timestamp,
    },
    simulation::tally::{count, count_if},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    /// With records that have its effect. A `ReviseJob` leaves the job its run, and a `Progress` is a cancel.
    Allowed(Vec<Record>),
    /// This very request was stored before.
    Resent,
    NotFound,
    Refused(Code),
}

impl Model {
    pub fn verdict(&self, command: &Command, state: &State) -> Verdict {
        let has_rule = |id: &Id| self.file_rule(id).is_some() || state.rules.contains_key(id);
        let record = match command {
            Command::SetJob(job) => return self.set(&[job], Condition::Usual, state),
            Command::SetJobs { jobs, condition } => {
                return self.set(&jobs.iter().map(|new| &new.job).collect::<Vec<_>>(), *condition, state);
            }
            Command::Job(JobAction::Remove, id) if self.files.jobs.contains_key(id) => {
                return Verdict::Refused(Code::Conflict);
            }
            Command::Cancel(id, _) => {
                return self.verdict(&Command::Job(JobAction::Cancel, id.clone()), state);
            }
            Command::Job(_, id) | Command::GetJob(id) | Command::Wait(WaitRequest { id, .. })
                if !state.jobs.contains_key(id) =>
            {
                return Verdict::NotFound;
            }
            Command::Job(JobAction::Retry, id)
                if state.jobs[id].view().has_unmet_needs()
                    && !self.state.broken(&state.jobs[id]).is_empty() =>
            {
                return Verdict::Refused(Code::Conflict);
            }
            Command::Job(action, id) => match self.act(*action, state.jobs[id].clone()) {
                Some(record)
                    if *action == JobAction::Run && self.has_flows && state.with([&record]).has_circle() =>
                {
                    return Verdict::Refused(Code::Conflict);
                }
                Some(record) => record,
                None => return Verdict::Refused(Code::Conflict),
            },
            Command::SetRule(new) if new.if_absent && has_rule(&new.rule.id) => {
                return Verdict::Refused(Code::Exists);
            }
            Command::SetRule(new) if self.file_rule(&new.rule.id).is_some() => {
                return Verdict::Refused(Code::Conflict);
            }
            Command::RemoveRule(id) if self.file_rule(id).is_some() => {
                return Verdict::Refused(Code::Conflict);
            }
            Command::SetRule(new) => {
                let pause = new.paused.map(|paused| Record::Pause { rule: new.rule.id.clone(), paused });
                let put = Record::PutRule(Arc::new(new.rule.clone()));
                return Verdict::Allowed([put].into_iter().chain(pause).collect());
            }
            Command::RemoveRule(id) | Command::PauseRule(id) | Command::ResumeRule(id) if !has_rule(id) => {
                return Verdict::NotFound;
            }
            Command::RemoveRule(id) => Record::RemoveRule(id.clone()),
            Command::Hold(is_held) => Record::hold(*is_held),
            Command::PauseRule(id) => Record::Pause { rule: id.clone(), paused: true },
            Command::ResumeRule(id) => Record::Pause { rule: id.clone(), paused: false },
            Command::Claim(request) => {
                let mut rules = request.rules().map(|id| self.rule(id));
                return match rules.find(|rule| rule.is_none_or(|rule| !rule.target.is_worker())) {
                    None => Verdict::Allowed(Vec::new()),
                    Some(None) if request.also.is_empty() => Verdict::NotFound,
                    Some(None) => Verdict::Refused(Code::NotFound),
                    Some(Some(_)) => Verdict::Refused(Code::Conflict),
                };
            }
            _ => return Verdict::Allowed(Vec::new()),
        };
        Verdict::Allowed(vec![record])
    }

    /// The record that makes the job agree with the files. `None` if it does already.
    pub fn declaration(&self, id: &str, old: Option<&Job>) -> Option<Record> {
        if let Some(declared) = self.files.jobs.get(id) {
            return self.declared_again(old, &declared.starting(self.now.wall).job);
        }
        let old = old.filter(|old| old.view().is_from_file() && !old.view().is_finished())?;
        let mut job = Job { status: Status::Failed, ..old.clone() };
        detail(&mut job).state.error = Some(RunError::LeftFiles);
        detail(&mut job).state.finished_at = Some(self.now.wall);
        Some(Record::PutJob(job))
    }

    fn set(&self, jobs: &[&Job], condition: Condition, state: &State) -> Verdict {
        let write_id_of = |id| state.jobs.get(id).and_then(|old: &Job| old.view().write_id());
        if jobs.iter().any(|new| write_id_of(&new.id).is_some_and(|id| Some(id) == new.view().write_id())) {
            return Verdict::Resent;
        }
        let mut records = Vec::new();
        for new in jobs {
            let (old, repeats) = (state.jobs.get(&new.id), new.view().recurrence().is_some());
            let unfinished = old.filter(|old| !old.view().is_finished());
            records.extend(match condition {
                Condition::Absent if old.is_some() => return Verdict::Refused(Code::Exists),
                Condition::Finished if unfinished.is_some() => return Verdict::Refused(Code::Exists),
                Condition::Planned if old.is_some_and(|old| self.has_started(old)) => {
                    return Verdict::Refused(Code::Exists);
                }
                _ if self.files.jobs.contains_key(&new.id) => return Verdict::Refused(Code::Conflict),
                Condition::Usual | Condition::Changed | Condition::Planned if repeats => {
                    self.declared_again(old, new)
                }
                Condition::Usual | Condition::Planned
                    if !repeats && unfinished.is_some_and(|old| old.view().recurrence().is_some()) =>
                {
                    return Verdict::Refused(Code::Conflict);
                }
                _ => Some(Record::PutJob(self.debounced(old, Job::clone(new)))),
            });
        }
        if self.breaks_a_flow(&records, state) {
            Verdict::Refused(Code::Conflict)
        } else {
            Verdict::Allowed(records)
        }
    }

    fn breaks_a_flow(&self, records: &[Record], state: &State) -> bool {
        // An array that is only partly applied may show a circle, which a write of nothing has not made.
        if !self.has_flows || records.is_empty() {
            return false;
        }
        let after = state.with(records);
        let mut set =
            records.iter().filter(|record| matches!(record, Record::PutJob(_))).filter_map(Record::job);
        let is_needed = |job: &Job| {
            let need = (NeedKind::Job, &*job.id);
            [state, &self.state]
                .iter()
                .all(|it| it.named(need).next().is_some() && it.wanting(need).next().is_some())
        };
        after.has_circle()
            || set.any(|job| {
                after.missing(job).next().is_some() || job.view().recurrence().is_some() && is_needed(job)
            })
    }

    fn has_started(&self, job: &Job) -> bool {
        let is_cut_off = job.view().recurrence().is_none() && job.view().error().is_some();
        let is_only_retried =
            job.view().recurrence().is_none() && job.view().next_attempt() == NextAttempt::Pinned(job.time);
        job.status != Status::Planned
            || self.is_triggered(&job.id)
            || !job.view().may_catch_up() && !is_only_retried
            || is_cut_off
    }

    fn debounced(&self, old: Option<&Job>, mut new: Job) -> Job {
        let kept = old.filter(|old| !self.has_started(old)).and_then(|old| old.view().deadline());
        if let Some((kept, own)) = kept.zip(new.view().deadline()) {
            count_if(kept < new.time, "debounced");
            new.time = new.time.min(kept);
            detail(&mut new).options.set_deadline(kept.min(own));
        }
        new
    }

    /// `None` for a conflict.
    pub fn act(&self, action: JobAction, mut job: Job) -> Option<Record> {
        let (view, now) = (job.view(), self.now.wall);
        match action {
            JobAction::Remove => return Some(Record::RemoveJob(job.id)),
            JobAction::Cancel if view.is_finished() => return None,
            JobAction::Cancel => return self.cancel(job),
            JobAction::Pause if view.is_finished() && !view.is_paused() => return None,
            JobAction::Pause | JobAction::Resume => {
                detail(&mut job).is_paused = action == JobAction::Pause;
                return Some(Record::ReviseJob(job));
            }
            JobAction::Run | JobAction::Retry if view.has_left_files() => return None,
            JobAction::Retry if job.status != Status::Failed => return None,
            JobAction::Retry if view.has_unmet_needs() => detail(&mut job).state = RunState::default(),
            JobAction::Retry => {
                detail(&mut job).state =
                    RunState { needs_met_at: view.needs_met_at(), ..pinned(now.max(job.time)) }
            }
            JobAction::Run if self.is_triggered(&job.id) => return None,
            JobAction::Run => {
                let time = Timestamp(now.0 - i64::from(now == job.time));
                let is_held =
                    view.recurrence().is_some_and(|it| it.jitter_ms > 0 || it.missed == Missed::Skip);
                // Occurrences that were cancelled ahead of their time stay so.
                let is_occurrence = next_after(&job, Timestamp(job.time.0 - 1)) == Some(job.time);
                let has_skipped = next_after(&job, time).is_some_and(|next| next < job.time);
                if job.status == Status::Planned && is_occurrence && has_skipped {
                    detail(&mut job).recurrence.as_mut()?.start = job.time;
                }
                detail(&mut job).state = if is_held { pinned(time) } else { RunState::default() };
                detail(&mut job).state.needs_met_at = job.view().has_needs().then_some(time);
                job.time = time;
            }
        }
        Some(Record::PutJob(Job { status: Status::Planned, ..job }))
    }

    fn cancel(&self, mut job: Job) -> Option<Record> {
        let (now, shown) = (self.now.wall, &self.shown[&job.id]);
        let last_cancel = detail(&mut job).state.finished_at.filter(|_| awaits_run_after_cancel(shown, now));
        if last_cancel.is_some_and(|at| now.since(at).as_secs() < 60) {
            return None;
        }
        if shown.status == Status::Planned {
            job.time = occurrences::caught_up(&job, now, None);
        }
        let attempt = self.own_run(&job.id).and_then(|run| run.record(Some(CANCELLED)));
        Some(Record::Progress(Box::new(Progress { attempt, ..ended(&job, Some(RunError::Cancelled), now) })))
    }

    /// For a recurring job that is set unless it is the same. It keeps its history and its pause, and under the same
    /// rhythm also its time and its run.
    fn declared_again(&self, old: Option<&Job>, new: &Job) -> Option<Record> {
        let (now, wanted) = (self.now.wall, new.view().recurrence()?);
        let same_rhythm = old.and_then(|old| old.view().recurrence()).filter(|it| it.rhythm == wanted.rhythm);
        let Some((old, kept)) = old.zip(same_rhythm) else { return self.begun_anew(old, new.clone()) };
        let (mut job, recurrence) = (old.clone(), Recurrence { start: kept.start, ..wanted.clone() });
        if old.view().has_left_files() {
            let last = self.shown[&old.id].detail.as_ref()?.history.last();
            detail(&mut job).state.error =
                last.and_then(|last| last.error.as_deref()).map(RunError::from_text);
            detail(&mut job).state.finished_at = None;
            job.status = Status::Planned;
        }
        if recurrence == *kept && old.view().carries_the_same_as(new.view()) {
            return old.view().has_left_files().then_some(Record::ReviseJob(job));
        }
        let is_in_run = self.is_triggered(&job.id) || !job.view().may_catch_up();
        if is_in_run && job.view().run_payload() != new.view().payload() {
            detail(&mut job).state.run_payload = Some(Box::new(job.view().run_payload().cloned()));
            if job.status == Status::Planned && job.view().may_catch_up() {
                detail(&mut job).state.next_attempt = NextAttempt::Pinned(job.view().due());
            }
        } else {
            detail(&mut job).state.run_payload = None;
        }
        let is_over = is_over_at(&recurrence, job.time);
        detail(&mut job).recurrence = Some(Box::new(recurrence));
        detail(&mut job).payload = new.view().payload().cloned();
        detail(&mut job).options = new.detail.as_ref()?.options.clone();
        detail(&mut job).write_id = new.view().write_id();
        if job.view().is_finished() {
            let last_run = job.time.0 - i64::from(is_over_at(kept, job.time));
            if let Some(next) = next_after(&job, Timestamp(last_run.max(now.0 - 1))) {
                job = Job { time: next, status: Status::Planned, ..job };
                detail(&mut job).state.finished_at = None;
            }
        } else if is_over && !is_in_run {
            job.status = if job.view().error().is_some() { Status::Failed } else { Status::Executed };
            detail(&mut job).state.finished_at = Some(now);
        }
        count("revised");
        Some(Record::ReviseJob(job))
    }

    fn begun_anew(&self, old: Option<&Job>, mut job: Job) -> Option<Record> {
        if is_over_at(job.view().recurrence()?, job.time.max(self.now.wall)) {
            old?;
            job.status = Status::Executed;
            detail(&mut job).state.finished_at = Some(self.now.wall);
        }
        if let Some(old) = old.and_then(|old| old.detail.as_ref()) {
            detail(&mut job).history = old.history.clone();
            detail(&mut job).is_paused = old.is_paused;
            count_if(old.recurrence.is_some(), "new rhythm");
        }
        Some(Record::PutJob(job))
    }
}

fn pinned(time: Timestamp) -> RunState {
    RunState { next_attempt: NextAttempt::Pinned(time), ..RunState::default() }
}
