//! Clients' writes: each is checked against what is stored and what is about to be, then joins the open batch.

use std::sync::Arc;

use foldhash::HashSet;

use super::{
    Scheduler,
    journal::{Answer, Size},
};
use crate::{
    application::{Admission, ClientId, Code, Command, Progress, Record, Refusal, Reply},
    domain::{Id, Job, Rule, RunState, Status, Timestamp, excerpt},
};

impl Scheduler {
    pub(super) fn set_job(&mut self, client: ClientId, job: Job) -> Result<Admission, Refusal> {
        if !self.make_room(std::slice::from_ref(&job))? {
            return Ok(Admission::Busy(Command::SetJob(job)));
        }
        Ok(self.write(client, Some(Record::PutJob(job)), Answer::Fixed(Reply::Done)))
    }

    pub(super) fn set_jobs(
        &mut self,
        client: ClientId,
        jobs: Vec<Job>,
        create_only: bool,
    ) -> Result<Admission, Refusal> {
        let mut seen = HashSet::default();
        if let Some(twice) = jobs.iter().find(|job| !seen.insert(&job.id)) {
            return Err(Refusal::new(
                Code::InvalidArgs,
                format!("the id {} is given twice", excerpt(&twice.id)),
            ));
        }
        if let Some(taken) = jobs.iter().find(|job| create_only && self.coming_size(&job.id).jobs > 0) {
            let refusal =
                Refusal::new(Code::Exists, format!("the job {} exists already", excerpt(&taken.id)));
            return Ok(self.refuse_for_job(client, &taken.id, Reply::Refused(refusal)));
        }
        if jobs.is_empty() {
            return Ok(Admission::Now(Reply::Done));
        }
        if !self.make_room(&jobs)? {
            return Ok(Admission::Busy(Command::SetJobs { jobs, create_only }));
        }
        Ok(self.write(client, jobs.into_iter().map(Record::PutJob), Answer::Fixed(Reply::Done)))
    }

    pub(super) fn remove_job(&mut self, client: ClientId, id: Id) -> Admission {
        let size = self.coming_size(&id);
        if size.jobs == 0 {
            return self.refuse_for_job(client, &id, Reply::NotFound);
        }
        self.journal.grow(Size::default() - size);
        self.write(client, Some(Record::RemoveJob(id)), Answer::Fixed(Reply::Done))
    }

    pub(super) fn run_job(&mut self, client: ClientId, id: Id) -> Result<Admission, Refusal> {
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
        let now = self.now();
        let time = Timestamp(now.0 - i64::from(now == job.time));
        let progress = Progress {
            id: id.clone(),
            time,
            status: Status::Planned,
            state: RunState::default(),
            attempt: None,
        };
        Ok(self.write(client, Some(Record::Progress(Box::new(progress))), Answer::Job(id)))
    }

    pub(super) fn set_rule(&mut self, client: ClientId, rule: Rule) -> Result<Admission, Refusal> {
        rule.check()?;
        self.refuse_file_rule(&rule.id)?;
        let rule = Arc::new(rule);
        Ok(self.write(client, Some(Record::PutRule(rule.clone())), Answer::Rule(rule)))
    }

    pub(super) fn remove_rule(&mut self, client: ClientId, id: Id) -> Result<Admission, Refusal> {
        self.refuse_file_rule(&id)?;
        Ok(self.write_to_rule(client, &id.clone(), Record::RemoveRule(id), |_| Answer::Fixed(Reply::Done)))
    }

    pub(super) fn pause_rule(&mut self, client: ClientId, id: Id, paused: bool) -> Admission {
        self.write_to_rule(client, &id.clone(), Record::Pause { rule: id, paused }, Answer::Rule)
    }

    fn write_to_rule(
        &mut self,
        client: ClientId,
        id: &str,
        record: Record,
        answer: fn(Arc<Rule>) -> Answer,
    ) -> Admission {
        let rules = self.schedule.rules();
        let coming = self.journal.rule_fate(id).filter(|_| !rules.is_from_file(id));
        match (coming, rules.get(id).cloned()) {
            (Some(None), _) => self.write(client, None, Answer::Fixed(Reply::NotFound)),
            (None, None) => Admission::Now(Reply::NotFound),
            (Some(Some(rule)), _) | (None, Some(rule)) => self.write(client, Some(record), answer(rule)),
        }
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
    fn refuse_for_job(&mut self, client: ClientId, id: &str, reply: Reply) -> Admission {
        match self.journal.job_fate(id) {
            Some(_) => self.write(client, None, Answer::Fixed(reply)),
            None => Admission::Now(reply),
        }
    }

    fn write(
        &mut self,
        client: ClientId,
        records: impl IntoIterator<Item = Record>,
        answer: Answer,
    ) -> Admission {
        self.journal.write(client, records, answer);
        Admission::Later
    }
}
