//! Clients' writes: each is checked against what is stored and what is about to be, then joins the open batch.

use std::sync::Arc;

use super::{
    batch::Answer, ceilings::Ceilings, compaction::Compaction, disk::Disk, journal::Journal, runs::Runs,
};
use crate::{
    application::{
        Admission, ClientId, Code, Command, Progress, Record, Refusal, Reply, Schedule, Size, ports::Clock,
    },
    domain::{Id, Job, JobView, Missed, NextAttempt, Rule, RunState, Status, Timestamp, excerpt},
};

/// One client's write, with all that it may change.
pub struct Writes<'a> {
    pub client: ClientId,
    pub namespace: &'a Id,
    pub schedule: &'a mut Schedule,
    pub journal: &'a mut Journal,
    pub ceilings: &'a mut Ceilings,
    pub disk: &'a mut Disk,
    pub compaction: &'a mut Compaction,
    pub clock: &'a dyn Clock,
    pub runs: &'a mut Runs,
}

impl Writes<'_> {
    pub fn has_room(&self) -> bool {
        self.journal.has_room_for_client() && self.compaction.admits_removal(self.journal)
    }

    pub fn admit(&mut self, command: Command) -> Admission {
        if !self.has_room() {
            return Admission::Busy(command);
        }
        let admission = match command {
            Command::SetJob(job) => self.set_job(job),
            Command::SetJobs { jobs, condition } => self.set_jobs(jobs, condition),
            Command::PauseJob(id) => self.pause_job(id, true),
            Command::ResumeJob(id) => self.pause_job(id, false),
            Command::RunJob(id) => self.run_job(id),
            Command::RemoveJob(id) if self.schedule.declared.contains_key(&id) => Err(file_job_refusal(&id)),
            Command::RemoveJob(id) => Ok(self.remove_job(id)),
            Command::SetRule(rule) => self.set_rule(*rule, Command::SetRule),
            Command::CreateRule(rule) => self.create_rule(*rule),
            Command::RemoveRule(id) => self.remove_rule(id),
            Command::PauseRule(id) => Ok(self.pause_rule(id, true)),
            Command::ResumeRule(id) => Ok(self.pause_rule(id, false)),
            read => unreachable!("{read} is no write"),
        };
        admission.unwrap_or_else(Admission::from)
    }

    pub fn remove_job(&mut self, id: Id) -> Admission {
        let size = self.journal.coming_size(&id, self.schedule);
        if size.jobs == 0 {
            return self.refuse_for_job(&id, Reply::NotFound);
        }
        self.journal.grow(Size::default() - size);
        self.write(Some(Record::RemoveJob(id)), Answer::Fixed(Reply::Done))
    }

    fn run_job(&mut self, id: Id) -> Result<Admission, Refusal> {
        if self.journal.job_fate(&id).is_some() {
            return Ok(Admission::Busy(Command::RunJob(id)));
        }
        let Some(job) = self.schedule.find(&id).map(|job| self.schedule.job(job)) else {
            return Ok(Admission::Now(Reply::NotFound));
        };
        let job = job.view();
        if job.status == Status::Triggered {
            return Err(Refusal::new(Code::Conflict, "the job is running; ask again when it has finished"));
        }
        if job.has_left_files() {
            return Err(left_files_refusal(&id));
        }
        // The run id comes from the time, so the time must move even if the clock has not.
        let now = self.clock.now();
        // Nor may it pass for an occurrence that a zone's new rules have moved.
        let looks_moved = job.recurrence().is_some_and(|recurrence| recurrence.by_present_rules(now) != now);
        let time = Timestamp(now.0 - i64::from(now == job.time || looks_moved));
        // The job is wanted now, whatever its jitter or its rule for missed occurrences.
        let is_held_to_it = job
            .recurrence()
            .is_some_and(|recurrence| recurrence.jitter_ms > 0 || recurrence.missed == Missed::Skip);
        let next_attempt = if is_held_to_it { NextAttempt::Pinned(time) } else { NextAttempt::OnSchedule };
        let state = RunState { next_attempt, ..RunState::default() };
        let record = match without_skipped(job, time, &state) {
            Some(job) => Record::PutJob(job),
            None => Record::Progress(Box::new(Progress {
                id: id.clone(),
                time,
                status: Status::Planned,
                state,
                attempt: None,
            })),
        };
        if !self.disk.admits(record.weight_bytes() as i64, |_| 0, self.journal, self.compaction)? {
            return Ok(Admission::Busy(Command::RunJob(id)));
        }
        Ok(self.write(Some(record), Answer::Job(id, self.namespace.clone())))
    }

    fn create_rule(&mut self, rule: Rule) -> Result<Admission, Refusal> {
        if self.journal.rule_fate(&rule.id).is_some() {
            return Ok(Admission::Busy(Command::CreateRule(Box::new(rule))));
        }
        if self.schedule.rules().get(&rule.id).is_some() {
            return Err(Refusal::new(Code::Exists, format!("the rule {} exists already", excerpt(&rule.id))));
        }
        self.set_rule(rule, Command::CreateRule)
    }

    fn set_rule(&mut self, rule: Rule, command: fn(Box<Rule>) -> Command) -> Result<Admission, Refusal> {
        rule.check()?;
        self.refuse_file_rule(&rule.id)?;
        let size = Size::of_rule(&rule);
        let exactly =
            |journal: &mut Journal, schedule: &Schedule| size - journal.coming_rule_size(&rule.id, schedule);
        if !self.make_room_for(size, exactly)? {
            return Ok(Admission::Busy(command(Box::new(rule))));
        }
        let rule = Arc::new(rule);
        Ok(self.write(Some(Record::PutRule(rule.clone())), Answer::Rule(rule)))
    }

    fn remove_rule(&mut self, id: Id) -> Result<Admission, Refusal> {
        self.refuse_file_rule(&id)?;
        let size = self.journal.coming_rule_size(&id, self.schedule);
        self.journal.grow(Size::default() - size);
        Ok(self.write_to_rule(&id.clone(), Record::RemoveRule(id), |_| Answer::Fixed(Reply::Done)))
    }

    fn pause_rule(&mut self, id: Id, paused: bool) -> Admission {
        self.write_to_rule(&id.clone(), Record::Pause { rule: id, paused }, Answer::Rule)
    }

    fn write_to_rule(&mut self, id: &str, record: Record, answer: fn(Arc<Rule>) -> Answer) -> Admission {
        let rules = self.schedule.rules();
        let coming = self.journal.rule_fate(id).filter(|_| !rules.is_from_file(id));
        match (coming, rules.get(id).cloned()) {
            (Some(None), _) => self.write(None, Answer::Fixed(Reply::NotFound)),
            (None, None) => Admission::Now(Reply::NotFound),
            (Some(Some(rule)), _) | (None, Some(rule)) => self.write(Some(record), answer(rule)),
        }
    }

    pub fn make_room<'j>(&mut self, jobs: impl Iterator<Item = &'j Job> + Clone) -> Result<bool, Refusal> {
        // Far from the ceilings, taking every job for a new one saves looking it up.
        let at_most = jobs.clone().map(|job| self.schedule.growth(job.view(), Size::default())).sum();
        self.make_room_for(at_most, |journal, schedule| {
            jobs.clone().map(|job| schedule.growth(job.view(), journal.coming_size(&job.id, schedule))).sum()
        })
    }

    fn make_room_for(
        &mut self,
        at_most: Size,
        exactly: impl Fn(&mut Journal, &Schedule) -> Size,
    ) -> Result<bool, Refusal> {
        let growth = |journal: &mut Journal| exactly(journal, self.schedule).weight;
        Ok(self.disk.admits(at_most.weight, growth, self.journal, self.compaction)?
            && self.ceilings.make_room(at_most, exactly, self.schedule, self.journal, self.clock)?)
    }

    fn refuse_file_rule(&self, id: &str) -> Result<(), Refusal> {
        if self.schedule.rules().is_from_file(id) {
            return Err(Refusal::new(
                Code::Conflict,
                "the rule comes from a file; change it there and send SIGHUP",
            ));
        }
        Ok(())
    }

    /// A refusal that rests on a write that is not durable yet waits for it.
    pub fn refuse_for_job(&mut self, id: &str, reply: Reply) -> Admission {
        match self.journal.job_fate(id) {
            Some(_) => self.write(None, Answer::Fixed(reply)),
            None => Admission::Now(reply),
        }
    }

    pub fn write(&mut self, records: impl IntoIterator<Item = Record>, answer: Answer) -> Admission {
        self.journal.write(self.client, records, answer);
        Admission::Later
    }
}

pub fn file_job_refusal(id: &str) -> Refusal {
    Refusal::new(
        Code::Conflict,
        format!("the job {} comes from a file; change it there and send SIGHUP", excerpt(id)),
    )
}

pub fn left_files_refusal(id: &str) -> Refusal {
    let message = format!(
        "the job {} is in no file any more; put it back and send SIGHUP, or set it anew",
        excerpt(id)
    );
    Refusal::new(Code::Conflict, message)
}

/// What `RUN` makes of a recurring job that has had occurrences after `now` cancelled. Its rhythm then starts anew after them.
fn without_skipped(job: JobView<'_>, now: Timestamp, state: &RunState) -> Option<Job> {
    let recurrence = job.recurrence().filter(|_| job.status == Status::Planned)?;
    recurrence.next_after(now).ok()?.filter(|next| *next < job.time)?;
    // It may instead be the time of an earlier `RUN`, from before the clock went back.
    recurrence.next_after(Timestamp(job.time.0 - 1)).ok()?.filter(|next| *next == job.time)?;
    let mut changed = Job { time: now, ..job.to_job() };
    let detail = changed.detail.as_mut()?;
    (detail.recurrence.as_mut()?.start, detail.state) = (job.time, state.clone());
    Some(changed)
}
