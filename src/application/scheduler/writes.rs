//! Clients' writes: each is checked against what is stored and what is about to be, then joins the open batch.

use std::sync::Arc;

use foldhash::HashSet;

use super::{batch::Answer, ceilings::Ceilings, compaction::Compaction, disk::Disk, journal::Journal};
use crate::{
    application::{
        Admission, ClientId, Code, Command, Progress, Record, Refusal, Reply, Schedule, Size, ports::Clock,
    },
    domain::{Id, Job, Rule, RunState, Status, Timestamp, excerpt},
};

/// One client's write, with all that it may change.
pub struct Writes<'a> {
    pub client: ClientId,
    pub schedule: &'a mut Schedule,
    pub journal: &'a mut Journal,
    pub ceilings: &'a mut Ceilings,
    pub disk: &'a mut Disk,
    pub compaction: &'a mut Compaction,
    pub clock: &'a dyn Clock,
}

impl Writes<'_> {
    pub fn admit(&mut self, command: Command) -> Admission {
        if !self.journal.has_room_for_client() || !self.compaction.admits_removal(self.journal) {
            return Admission::Busy(command);
        }
        let admission = match command {
            Command::SetJob(job) => self.set_job(job),
            Command::SetJobs { jobs, create_only } => self.set_jobs(jobs, create_only),
            Command::RunJob(id) => self.run_job(id),
            Command::RemoveJob(id) => Ok(self.remove_job(id)),
            Command::SetRule(rule) => self.set_rule(*rule, Command::SetRule),
            Command::CreateRule(rule) => self.create_rule(*rule),
            Command::RemoveRule(id) => self.remove_rule(id),
            Command::PauseRule(id) => Ok(self.pause_rule(id, true)),
            Command::ResumeRule(id) => Ok(self.pause_rule(id, false)),
            read => unreachable!("{read} is no write"),
        };
        admission.unwrap_or_else(|refusal| Admission::Now(Reply::Refused(refusal)))
    }

    fn set_job(&mut self, job: Job) -> Result<Admission, Refusal> {
        if !self.make_room(std::slice::from_ref(&job))? {
            return Ok(Admission::Busy(Command::SetJob(job)));
        }
        Ok(self.write(Some(Record::PutJob(job)), Answer::Fixed(Reply::Done)))
    }

    fn set_jobs(&mut self, jobs: Vec<Job>, create_only: bool) -> Result<Admission, Refusal> {
        let mut seen = HashSet::default();
        if let Some(twice) = jobs.iter().find(|job| !seen.insert(&job.id)) {
            return Err(Refusal::new(
                Code::InvalidArgs,
                format!("the id {} is given twice", excerpt(&twice.id)),
            ));
        }
        if let Some(taken) =
            jobs.iter().find(|job| create_only && self.journal.coming_size(&job.id, self.schedule).jobs > 0)
        {
            let refusal =
                Refusal::new(Code::Exists, format!("the job {} exists already", excerpt(&taken.id)));
            return Ok(self.refuse_for_job(&taken.id, Reply::Refused(refusal)));
        }
        if jobs.is_empty() {
            return Ok(Admission::Now(Reply::Done));
        }
        if !self.make_room(&jobs)? {
            return Ok(Admission::Busy(Command::SetJobs { jobs, create_only }));
        }
        Ok(self.write(jobs.into_iter().map(Record::PutJob), Answer::Fixed(Reply::Done)))
    }

    fn remove_job(&mut self, id: Id) -> Admission {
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
        let Some(job) = self.schedule.find(&id).map(|job| self.schedule.view(job)) else {
            return Ok(Admission::Now(Reply::NotFound));
        };
        if job.status == Status::Triggered {
            return Err(Refusal::new(Code::Conflict, "the job is running; ask again when it has finished"));
        }
        // The run id comes from the time, so the time must move even if the clock has not.
        let now = self.clock.now();
        let time = Timestamp(now.0 - i64::from(now == job.time));
        let progress = Progress {
            id: id.clone(),
            time,
            status: Status::Planned,
            state: RunState::default(),
            attempt: None,
        };
        let record = Record::Progress(Box::new(progress));
        if !self.disk.admits(record.weight_bytes() as i64, |_| 0, self.journal, self.compaction)? {
            return Ok(Admission::Busy(Command::RunJob(id)));
        }
        Ok(self.write(Some(record), Answer::Job(id)))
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

    fn make_room(&mut self, jobs: &[Job]) -> Result<bool, Refusal> {
        // Far from the ceilings, taking every job for a new one saves looking it up.
        let at_most = jobs.iter().map(|job| Size::of(job.view()) + self.schedule.slot_size(&job.id)).sum();
        self.make_room_for(at_most, |journal, schedule| {
            let growth = |job: &Job| match journal.coming_size(&job.id, schedule) {
                old if old.is_zero() => Size::of(job.view()) + schedule.slot_size(&job.id),
                old => Size::of(job.view()) - old,
            };
            jobs.iter().map(growth).sum()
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
    fn refuse_for_job(&mut self, id: &str, reply: Reply) -> Admission {
        match self.journal.job_fate(id) {
            Some(_) => self.write(None, Answer::Fixed(reply)),
            None => Admission::Now(reply),
        }
    }

    fn write(&mut self, records: impl IntoIterator<Item = Record>, answer: Answer) -> Admission {
        self.journal.write(self.client, records, answer);
        Admission::Later
    }
}
