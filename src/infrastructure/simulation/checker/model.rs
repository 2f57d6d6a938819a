//! Jobs and rules in plain maps, changed by the writes that were acknowledged.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{life::Life, lines::share_a_key, ticket::Ticket};
use crate::{
    application::{Command, JobAction, Record, RuleView},
    domain::{Id, Job, Rule, Timestamp},
};

#[derive(Clone, Default)]
pub struct Model {
    pub jobs: BTreeMap<Id, Life>,
    pub stored_rules: BTreeMap<Id, Arc<Rule>>,
    pub file_rules: BTreeMap<Id, Arc<Rule>>,
    /// The runs that may be followed up, once each.
    pub tickets: BTreeSet<Ticket>,
    /// The follow-ups among those that no cancel can prevent any more, since their job has been set again.
    pub of_replaced_runs: BTreeSet<Id>,
    paused: BTreeSet<Id>,
    settings: u64,
}

impl Model {
    /// `cancelled` is what a cancel was found to make of its job.
    pub fn cancel(&mut self, cancelled: &Job) {
        self.tickets.retain(|ticket| {
            ticket.job != cancelled.id
                || ticket.is_success
                || self.of_replaced_runs.contains(&ticket.follow_up)
        });
        self.jobs.get_mut(&cancelled.id).into_iter().for_each(|life| life.cancel(cancelled.clone()));
    }

    /// For any but a cancel. `at` is when the command was given.
    pub fn apply(&mut self, command: &Command, at: Timestamp) {
        match command {
            Command::Job(JobAction::Retry, id) => {
                if let Some(life) = self.jobs.get(id) {
                    self.set(life.retried(at));
                }
            }
            Command::SetJob(job) => self.set(job.clone()),
            Command::SetJobs { jobs, .. } => jobs.iter().for_each(|new| self.set(new.job.clone())),
            Command::Job(JobAction::Remove, id) => drop(self.jobs.remove(id)),
            Command::Job(JobAction::Run, id) => {
                if let Some(life) = self.jobs.get(id) {
                    self.set(life.made_due(at));
                }
            }
            Command::SetRule(rule) | Command::CreateRule(rule) => {
                drop(self.stored_rules.insert(rule.id.clone(), Arc::new(*rule.clone())))
            }
            Command::RemoveRule(id) => drop((self.stored_rules.remove(id), self.paused.remove(id))),
            Command::PauseRule(id) => drop(self.paused.insert(id.clone())),
            Command::ResumeRule(id) => drop(self.paused.remove(id)),
            _ => {}
        }
    }

    /// Those in force.
    pub fn rules(&self) -> BTreeMap<Id, RuleView> {
        let rules = self.stored_rules.iter().chain(&self.file_rules);
        rules.map(|(id, rule)| (id.clone(), self.view(rule))).collect()
    }

    pub fn rule_records(&self) -> Vec<Record> {
        let pauses = self.paused.iter().map(|rule| Record::Pause { rule: rule.clone(), paused: true });
        self.stored_rules.values().cloned().map(Record::PutRule).chain(pauses).collect()
    }

    pub fn rule(&self, id: &str) -> Option<&Arc<Rule>> {
        self.file_rules.get(id).or(self.stored_rules.get(id))
    }

    pub fn rule_for(&self, job: &str) -> Option<RuleView> {
        let in_force = self.stored_rules.keys().chain(self.file_rules.keys()).filter_map(|id| self.rule(id));
        let matching = in_force.filter(|rule| job.starts_with(&*rule.pattern));
        matching.min_by_key(|rule| (usize::MAX - rule.pattern.len(), &rule.id)).map(|rule| self.view(rule))
    }

    /// Whether both jobs wait in the same line. `one` is a job of the rule.
    pub fn are_in_line(&self, rule: &Rule, one: &str, other: &str) -> bool {
        (rule.options.key_concurrency.is_none() || share_a_key(rule, one, other))
            && self.rule_for(other).is_some_and(|view| view.rule.id == rule.id)
    }

    fn view(&self, rule: &Arc<Rule>) -> RuleView {
        RuleView { rule: rule.clone(), paused: self.paused.contains(&rule.id), state: Default::default() }
    }

    pub fn set(&mut self, job: Job) {
        self.settings += 1;
        let tickets = self.tickets.iter().filter(|ticket| ticket.job == job.id);
        self.of_replaced_runs.extend(tickets.map(|ticket| ticket.follow_up.clone()));
        self.jobs.insert(job.id.clone(), Life::new(job, self.settings));
    }
}
