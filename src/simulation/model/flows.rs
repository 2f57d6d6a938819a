//! What jobs' needs mean for each other, found by looking through all jobs each time.

use super::{Model, State};
use crate::domain::{Job, Need, NeedKind, Status};

impl State {
    /// The jobs that a need stands for. One that repeats counts as missing.
    pub fn named<'a>(&'a self, (kind, name): Need<'a>) -> impl Iterator<Item = &'a Job> {
        self.jobs.values().filter(move |job| match kind {
            NeedKind::Job => *job.id == *name && job.view().recurrence().is_none(),
            NeedKind::Batch => job.view().batch() == Some(name),
        })
    }

    pub fn needed_by<'a>(&'a self, job: &'a Job) -> impl Iterator<Item = &'a Job> {
        job.view().needs().flat_map(|need| self.named(need))
    }

    /// The ids of the needed jobs that are missing.
    pub fn missing<'a>(&'a self, job: &'a Job) -> impl Iterator<Item = &'a str> {
        let needs = job.view().needs().filter(|(kind, _)| *kind == NeedKind::Job);
        needs.filter(|need| self.named(*need).next().is_none()).map(|(_, id)| id)
    }

    /// The ids of the jobs that keep this one from running, since they have failed or are missing.
    pub fn broken<'a>(&'a self, job: &'a Job) -> Vec<&'a str> {
        let failed = self.needed_by(job).filter(|need| need.status == Status::Failed).map(|need| &*need.id);
        let heeds_failures = job.view().options().all(|(name, _)| name != "run_if");
        failed.chain(self.missing(job)).filter(|_| heeds_failures).collect()
    }

    /// The jobs that have this need, and may yet run.
    pub fn wanting<'a>(&'a self, need: Need<'a>) -> impl Iterator<Item = &'a Job> {
        self.jobs
            .values()
            .filter(|job| job.status != Status::Executed)
            .filter(move |job| job.view().needs().any(|its| its == need))
    }

    pub fn has_circle(&self) -> bool {
        let mut left: Vec<_> = self
            .jobs
            .values()
            .filter(|job| job.view().has_needs() && job.status != Status::Executed)
            .collect();
        while let Some(free) =
            left.iter().position(|job| !self.needed_by(job).any(|need| left.contains(&need)))
        {
            left.swap_remove(free);
        }
        !left.is_empty()
    }

    /// Whether another job or its batch keeps a finished job from being dropped.
    pub fn keeps(&self, job: &Job) -> bool {
        let is_wanted = |need| self.wanting(need).next().is_some();
        let keeps_batch = job.view().batch().map(|name| (NeedKind::Batch, name)).is_some_and(|batch| {
            is_wanted(batch) || self.named(batch).any(|member| !member.view().is_finished())
        });
        keeps_batch || job.view().recurrence().is_none() && is_wanted((NeedKind::Job, &job.id))
    }
}

impl Model {
    /// Whether the job's time has come, and all that it needs has finished.
    pub fn may_be_judged(&self, job: &Job) -> bool {
        let has_ended = |need: &Job| {
            let run = self.runs.get(&need.id).filter(|run| run.is_cancelled());
            need.view().is_finished() && run.is_none_or(|run| run.end.is_some() && !run.amends(need))
        };
        job.view().waits_for_needs()
            && !job.view().is_paused()
            && job.time <= self.now.wall
            && !self.state.is_held()
            && self.state.needed_by(job).all(has_ended)
    }
}
