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
    pub fn request(&mut self, caller: Caller<'_>, mut command: Command) -> Admission {
        if let Err(refusal) = self.authorize(caller.scope, &mut command) {
            return Admission::Now(Reply::Refused(refusal));
        }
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

    pub(super) fn show_job(&self, id: &str) -> Reply {
        self.schedule
            .find(id)
            .map_or(Reply::NotFound, |job| Reply::Job(Box::new(self.schedule.view(job).to_job())))
    }

    pub(super) fn show_rule(&self, id: &str) -> Reply {
        let rules = self.schedule.rules();
        rules.get(id).map_or(Reply::NotFound, |rule| Reply::Rule(rules.view(rule)))
    }

    fn must_wait(&self, caller: Caller<'_>, command: &Command) -> bool {
        match command {
            Command::GetJob(_) => caller.behind && !self.journal.has_room_for_client(),
            // Large replies wait for the connection to catch up, so that few of them are ever held.
            _ if !command.is_write() => caller.behind,
            _ => !self.journal.has_room_for_client(),
        }
    }

    fn admit(&mut self, caller: Caller<'_>, command: Command) -> Result<Admission, Refusal> {
        Ok(match command {
            Command::SetJob(job) => self.set_job(caller, job)?,
            Command::GetJob(id) if caller.behind => {
                self.journal.read(caller.client, id);
                Admission::Later
            }
            Command::GetJob(id) => Admission::Now(self.brief(&id)),
            Command::ShowJob(id) => Admission::Now(self.show_job(&id)),
            Command::GetRule(id) => Admission::Now(self.show_rule(&id)),
            Command::ListJobs(listing) => Admission::Now(Reply::Jobs(Box::new(listing))),
            Command::RemoveJob(id) => self.remove_job(caller, id),
            Command::SetRule(rule) => self.set_rule(caller, *rule)?,
            Command::ListRules(listing) => Admission::Now(Reply::Rules(Box::new(listing))),
            Command::RemoveRule(id) => self.remove_rule(caller, id),
            Command::Stats => Admission::Now(Reply::Stats(Box::new(self.stats()))),
        })
    }

    fn set_job(&mut self, caller: Caller<'_>, job: Job) -> Result<Admission, Refusal> {
        if self.schedule.is_full() {
            return Err(Refusal::new(
                Code::Unavailable,
                "the ids of all jobs fill 16 GiB, which is the limit",
            ));
        }
        Ok(self.write(caller, Some(Record::PutJob(job)), Reply::Done))
    }

    fn remove_job(&mut self, caller: Caller<'_>, id: Id) -> Admission {
        match self.journal.job_fate(&id) {
            Some(Fate::Removed) => self.write(caller, None, Reply::NotFound),
            None if self.schedule.find(&id).is_none() => Admission::Now(Reply::NotFound),
            _ => self.write(caller, Some(Record::RemoveJob(id)), Reply::Done),
        }
    }

    fn set_rule(&mut self, caller: Caller<'_>, rule: Rule) -> Result<Admission, Refusal> {
        rule.check()?;
        let answer = Answer::Rule(rule.id.clone());
        self.journal.write(caller.client, Some(Record::PutRule(Arc::new(rule))), answer);
        Ok(Admission::Later)
    }

    fn remove_rule(&mut self, caller: Caller<'_>, id: Id) -> Admission {
        match self.journal.rule_fate(&id) {
            Some(None) => self.write(caller, None, Reply::NotFound),
            None if self.schedule.rules().get(&id).is_none() => Admission::Now(Reply::NotFound),
            _ => self.write(caller, Some(Record::RemoveRule(id)), Reply::Done),
        }
    }

    fn write(&mut self, caller: Caller<'_>, record: Option<Record>, reply: Reply) -> Admission {
        self.journal.write(caller.client, record, Answer::Fixed(reply));
        Admission::Later
    }
}
