//! Jobs and rules in two plain maps, with what has been seen of each job's runs.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    application::{Command, RuleView},
    domain::{Id, Job, Rhythm, Status, Timestamp},
};

#[derive(Clone, Default)]
pub struct Model {
    pub jobs: BTreeMap<Id, Entry>,
    pub rules: BTreeMap<Id, RuleView>,
    settings: u64,
}

/// One setting of a job.
#[derive(Clone)]
pub struct Entry {
    pub job: Job,
    /// Tells it from earlier settings of the id.
    pub setting: u64,
    /// The occurrence and the success of each attempt that ended.
    pub outcomes: Vec<(Timestamp, bool)>,
    /// The occurrence whose attempt has ended since the last restart.
    pub just_ran: Option<Timestamp>,
    /// Occurrences that were seen to be over.
    pub stored: Vec<Timestamp>,
    /// Occurrences that were started at most once.
    pub once: Vec<Timestamp>,
    pub finished: Option<Status>,
    /// It has had no rule, or one that can fail it as expired or interrupted.
    pub may_fail_unrun: bool,
}

impl Model {
    /// `at` is when the command was given.
    pub fn apply(&mut self, command: &Command, at: Timestamp) {
        match command {
            Command::SetJob(job) => self.set(job.clone()),
            Command::SetJobs { jobs, .. } => jobs.iter().for_each(|job| self.set(job.clone())),
            Command::RemoveJob(id) => drop(self.jobs.remove(id)),
            Command::RunJob(id) => {
                if let Some(entry) = self.jobs.get(id) {
                    self.set(Job { time: at, ..entry.job.clone() });
                }
            }
            Command::SetRule(rule) => {
                let paused = self.rules.get(&rule.id).is_some_and(|view| view.paused);
                self.rules.insert(rule.id.clone(), RuleView { rule: Arc::new(*rule.clone()), paused });
            }
            Command::RemoveRule(id) => drop(self.rules.remove(id)),
            Command::PauseRule(id) | Command::ResumeRule(id) => {
                if let Some(view) = self.rules.get_mut(id) {
                    view.paused = matches!(command, Command::PauseRule(_));
                }
            }
            _ => {}
        }
    }

    /// Whether the command is a create-only write of a job that exists.
    pub fn refuses(&self, command: &Command, may_be_dropped: impl Fn(&Entry) -> bool) -> bool {
        let Command::SetJobs { jobs, create_only: true } = command else { return false };
        jobs.iter().filter_map(|job| self.jobs.get(&job.id)).any(|entry| !may_be_dropped(entry))
    }

    pub fn rule_for(&self, job: &str) -> Option<&RuleView> {
        // Of equals, the last is taken, which in reverse order is the smallest id.
        let matching = self.rules.values().rev().filter(|view| job.starts_with(&*view.rule.pattern));
        matching.max_by_key(|view| view.rule.pattern.len())
    }

    fn set(&mut self, job: Job) {
        self.settings += 1;
        let (outcomes, just_ran, stored, once, finished, may_fail_unrun) = Default::default();
        let entry =
            Entry { job, setting: self.settings, outcomes, just_ran, stored, once, finished, may_fail_unrun };
        self.jobs.insert(entry.job.id.clone(), entry);
    }
}

impl Entry {
    pub fn is(&self, found: &Job) -> bool {
        let (set, found) = (self.job.view(), found.view());
        self.has(found.time) && set.payload() == found.payload() && set.recurrence() == found.recurrence()
    }

    /// Whether the job was set for this time, or repeats at it.
    pub fn has(&self, time: Timestamp) -> bool {
        time == self.job.time
            || self.job.view().recurrence().is_some_and(|recurrence| {
                let Rhythm::Every(period, _) = recurrence.rhythm else {
                    unreachable!("the workload has no cron")
                };
                (recurrence.start.max(self.job.time)..=recurrence.until.unwrap()).contains(&time)
                    && time.since(recurrence.start).as_nanos().is_multiple_of(period.as_nanos())
            })
    }
}
