//! Waits for jobs: each ends with its job's run, and otherwise when its time is up.

use std::time::Duration;

use super::Checker;
use crate::{
    application::{ClientId, Code, Record, Reply, WaitId, WaitRequest},
    domain::{Id, Job},
    simulation::tally::count,
};

pub struct Wait {
    client: ClientId,
    job: Id,
    /// By the monotonic clock.
    until: Duration,
}

impl Checker {
    pub(super) fn wait_begun(&mut self, client: ClientId, id: WaitId, request: &WaitRequest) {
        let until = self.model.now.monotonic + request.wait;
        self.waits.insert(id, Wait { client, job: request.id.clone(), until });
    }

    pub(super) fn wait_ended(&mut self, id: WaitId, reply: Option<&Reply>) {
        let Wait { job, until, .. } = self.waits.remove(&id).expect("a wait ends twice");
        match reply {
            None => assert!(until <= self.model.now.monotonic, "the wait for {job} ends early"),
            Some(Reply::Refused(refusal)) => {
                assert!([Code::Standby, Code::Unavailable].contains(&refusal.code))
            }
            Some(reply) => {
                let shown = if let Reply::Job(report) = reply { Some(&report.job) } else { None };
                let gist = |job: &Job| (job.time, job.status, job.view().result().cloned());
                let is_it = |(id, ended): &(Id, Option<Job>)| {
                    *id == job && ended.as_ref().map(gist) == shown.map(gist)
                };
                assert!(self.ended_runs.iter().any(is_it), "the wait for {job} gets {reply:?}");
                count("waited");
            }
        }
    }

    /// For a record that has been applied in this turn. `old` is its job as it was before.
    pub(super) fn note_for_waits(&mut self, record: &Record, old: Option<&Job>) {
        let Some(id) = record.job_id() else { return };
        let job = self.model.state.jobs.get(id);
        let is_past_run =
            matches!(record, Record::Progress(step) if old.is_some_and(|old| old.time < step.time));
        if job.is_none_or(|job| job.view().is_finished()) || is_past_run {
            self.ended_runs.push((id.clone(), job.cloned()));
        }
    }

    pub(super) fn forget_waits(&mut self, client: ClientId) {
        self.waits.retain(|_, wait| wait.client != client);
    }

    /// The scheduler is about to `sleep`.
    pub(super) fn expect_waits_watched(&self, sleep: Option<Duration>) {
        for Wait { job, until, .. } in self.waits.values() {
            let is_open = self.model.state.jobs.get(job).is_some_and(|job| !job.view().is_finished());
            assert!(is_open, "somebody still waits for {job}");
            let left = until.saturating_sub(self.model.now.monotonic);
            assert!(sleep.is_some_and(|sleep| sleep <= left), "asleep past a wait for {job}");
        }
    }
}
