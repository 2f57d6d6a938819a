//! Clients' commands: each is checked, then answered from memory or added to the open batch.

use std::sync::Arc;

use super::{
    Scheduler,
    journal::{Answer, Fate},
};
use crate::{
    application::{Admission, Caller, Code, Command, Record, Refusal, Reply, Stats},
    domain::{Id, Job, Rule},
};

impl Scheduler {
    pub fn request(&mut self, caller: Caller, command: Command) -> Admission {
        if self.must_wait(caller, &command) {
            return Admission::Busy(command);
        }
        self.admit(caller, command).unwrap_or_else(|refusal| Admission::Now(Reply::Refused(refusal)))
    }

    pub fn stats(&self) -> Stats {
        Stats {
            uptime: self.monotonic().saturating_sub(self.started),
            jobs: self.schedule.counts(),
            rules: self.schedule.rules().len() as u64,
            pending: self.schedule.pending(),
            in_flight: self.slots.in_flight() as u64,
            persistence: self.ports.persistence.name(),
            compaction: self.compaction.state_name(),
            framerate: self.settings.framerate,
        }
    }

    pub(super) fn brief(&self, id: &str) -> Reply {
        let job = self.schedule.find(id).map(|job| self.schedule.view(job));
        job.map_or(Reply::NotFound, |job| Reply::Brief(job.status, job.time))
    }

    fn must_wait(&self, caller: Caller, command: &Command) -> bool {
        match command {
            // Large replies wait for the connection to catch up, so that few of them are ever held.
            Command::ListJobs(_) | Command::ListRules(_) | Command::Stats => caller.behind,
            Command::GetJob(_) if !caller.behind => false,
            _ => !self.journal.has_room_for_client(),
        }
    }

    fn admit(&mut self, caller: Caller, command: Command) -> Result<Admission, Refusal> {
        Ok(match command {
            Command::SetJob(job) => self.set_job(caller, job)?,
            Command::GetJob(id) if caller.behind => {
                self.journal.read(caller.client, id);
                Admission::Later
            }
            Command::GetJob(id) => Admission::Now(self.brief(&id)),
            Command::ListJobs(listing) => Admission::Now(Reply::Jobs(Box::new(listing))),
            Command::RemoveJob(id) => self.remove_job(caller, id),
            Command::SetRule(rule) => self.set_rule(caller, *rule)?,
            Command::ListRules(listing) => Admission::Now(Reply::Rules(Box::new(listing))),
            Command::RemoveRule(id) => self.remove_rule(caller, id),
            Command::Stats => Admission::Now(Reply::Stats(Box::new(self.stats()))),
        })
    }

    fn set_job(&mut self, caller: Caller, job: Job) -> Result<Admission, Refusal> {
        if self.schedule.is_full() {
            return Err(Refusal::new(
                Code::Unavailable,
                "the ids of all jobs fill 16 GiB, which is the limit",
            ));
        }
        Ok(self.write(caller, Some(Record::PutJob(job)), Reply::Done))
    }

    fn remove_job(&mut self, caller: Caller, id: Id) -> Admission {
        match self.journal.job_fate(&id) {
            Some(Fate::Removed) => self.write(caller, None, Reply::NotFound),
            None if self.schedule.find(&id).is_none() => Admission::Now(Reply::NotFound),
            _ => self.write(caller, Some(Record::RemoveJob(id)), Reply::Done),
        }
    }

    fn set_rule(&mut self, caller: Caller, rule: Rule) -> Result<Admission, Refusal> {
        rule.check()?;
        Ok(self.write(caller, Some(Record::PutRule(Arc::new(rule))), Reply::Done))
    }

    fn remove_rule(&mut self, caller: Caller, id: Id) -> Admission {
        match self.journal.rule_fate(&id) {
            Some(false) => self.write(caller, None, Reply::NotFound),
            None if self.schedule.rules().get(&id).is_none() => Admission::Now(Reply::NotFound),
            _ => self.write(caller, Some(Record::RemoveRule(id)), Reply::Done),
        }
    }

    fn write(&mut self, caller: Caller, record: Option<Record>, reply: Reply) -> Admission {
        self.journal.write(caller.client, record, Answer::Fixed(reply));
        Admission::Later
    }
}
