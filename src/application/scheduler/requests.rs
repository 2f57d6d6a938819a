//! Clients' commands: when each may go ahead, and the reads.

use super::Scheduler;
use crate::application::{Admission, Caller, Command, Refusal, Reply, Stats};

impl Scheduler {
    pub fn request(&mut self, caller: Caller<'_>, mut command: Command) -> Admission {
        let is_served = if command == Command::Stats { Ok(()) } else { self.check_leads() };
        if let Err(refusal) = is_served.and_then(|()| self.authorize(caller.scope, &mut command)) {
            return Admission::Now(Reply::Refused(refusal));
        }
        if self.must_wait(caller, &command) {
            return Admission::Busy(command);
        }
        self.admit(caller, command).unwrap_or_else(|refusal| Admission::Now(Reply::Refused(refusal)))
    }

    pub fn stats(&self) -> Stats {
        let (jobs, rules, pending) = self.levels();
        Stats {
            uptime: self.monotonic().saturating_sub(self.started),
            jobs,
            rules,
            pending,
            leads: self.leads(),
            leader: self.leadership.leader.clone(),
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
        let client = caller.client;
        Ok(match command {
            Command::SetJob(job) => self.set_job(client, job)?,
            Command::SetJobs { jobs, create_only } => self.set_jobs(client, jobs, create_only)?,
            Command::RunJob(id) => self.run_job(client, id)?,
            Command::RemoveJob(id) => self.remove_job(client, id),
            Command::SetRule(rule) => self.set_rule(client, *rule)?,
            Command::RemoveRule(id) => self.remove_rule(client, id)?,
            Command::PauseRule(id) => self.pause_rule(client, id, true),
            Command::ResumeRule(id) => self.pause_rule(client, id, false),
            Command::GetJob(id) if caller.behind => {
                self.journal.read(client, id);
                Admission::Later
            }
            Command::GetJob(id) => Admission::Now(self.brief(&id)),
            Command::ShowJob(id) => Admission::Now(self.show_job(&id)),
            Command::GetRule(id) => Admission::Now(self.show_rule(&id)),
            Command::ListJobs(listing) => Admission::Now(Reply::Jobs(Box::new(listing))),
            Command::ListRules(listing) => Admission::Now(Reply::Rules(Box::new(listing))),
            Command::Stats => Admission::Now(Reply::Stats(Box::new(self.stats()))),
        })
    }
}
