//! What one daemon should have in memory, in plain maps. `commands.rs` says what each command should make of that,
//! and `outcomes.rs` what each run should.

mod commands;
mod flows;
pub mod lines;
pub mod occurrences;
pub mod outcomes;
pub mod selections;
mod state;

use std::{cell::RefCell, collections::BTreeMap, rc::Rc, sync::Arc};

pub use self::{
    commands::Verdict,
    outcomes::{Lease, Run, Tie},
    state::{State, Trims, applied, detail},
};
use super::ports::Pressure;
use crate::{
    application::{Files, RuleView, Settings, ports::Moment},
    domain::{Id, Job, Quota, Rule, Status},
};

/// The calls in a database's inbox, by id and serial. `None` for a removal.
pub type Inbox = Rc<RefCell<BTreeMap<(Id, i64), Option<Job>>>>;

#[derive(Default)]
pub struct Model {
    pub settings: Settings,
    /// That of `workload::TENANT`.
    pub quota: Quota,
    pub has_flows: bool,
    pub now: Moment,
    pub disk: DiskState,
    /// As the scheduler last read it.
    pub pressure: Pressure,
    /// What was loaded, with the records that were applied since. Unlike `shown`, it keeps all history.
    pub state: State,
    /// The jobs as clients saw them after the last turn.
    pub shown: BTreeMap<Id, Job>,
    pub files: Files,
    /// The attempts under way, and the runs whose outcome may still be stored.
    pub runs: BTreeMap<Id, Run>,
}

#[derive(Clone, Copy, Default)]
pub struct DiskState {
    /// It is small, or another program has once filled it.
    pub was_short: bool,
    /// The store can have cause to think that it has little space now.
    pub may_seem_short: bool,
    /// The store's copy takes space that will be free again.
    pub is_compacting: bool,
    /// `None` for a store that is no log.
    pub available_bytes: Option<u64>,
}

impl Model {
    /// The rules in force.
    pub fn rules(&self) -> BTreeMap<Id, RuleView> {
        let rules = self.state.rules.values().chain(&self.files.rules);
        let view = |rule: &Arc<Rule>| RuleView {
            keys: None,
            workers: Vec::new(),
            rule: rule.clone(),
            paused: self.state.paused.contains(&rule.id),
            state: Default::default(),
        };
        rules.map(|rule| (rule.id.clone(), view(rule))).collect()
    }

    pub fn file_rule(&self, id: &str) -> Option<&Arc<Rule>> {
        self.files.rules.iter().find(|rule| *rule.id == *id)
    }

    pub fn rule(&self, id: &str) -> Option<&Arc<Rule>> {
        self.file_rule(id).or(self.state.rules.get(id))
    }

    pub fn rule_for(&self, job: &str) -> Option<&Arc<Rule>> {
        let stored = self.state.rules.values().filter(|rule| self.file_rule(&rule.id).is_none());
        let matching = stored.chain(&self.files.rules).filter(|rule| job.starts_with(&*rule.pattern));
        matching.min_by_key(|rule| (usize::MAX - rule.pattern.len(), &rule.id))
    }

    /// Whether both jobs wait in the same line. `one` is a job of the rule.
    pub fn are_in_line(&self, rule: &Rule, one: &str, other: &str) -> bool {
        (!rule.has_keys() || lines::share_a_key(rule, one, other))
            && self.rule_for(other).is_some_and(|its| its.id == rule.id)
    }

    pub fn is_triggered(&self, id: &str) -> bool {
        self.shown.get(id).is_some_and(|job| job.status == Status::Triggered)
    }

    /// Whether the job's run is open, and has neither an attempt nor an outcome: its start is being stored or undone.
    pub fn is_starting(&self, id: &str) -> bool {
        self.is_triggered(id) && self.own_run(id).is_none()
    }

    pub fn running(&self) -> impl Iterator<Item = &Run> {
        self.runs.values().filter(|run| run.end.is_none())
    }

    /// The run that the job with this id is at.
    pub fn own_run(&self, id: &str) -> Option<&Run> {
        self.runs.get(id).filter(|run| run.tie == Tie::Own)
    }

    /// Whether finished jobs and history may have to make way for memory or for the disk.
    pub fn is_short_of_space(&self) -> bool {
        self.settings.max_memory_bytes < 1 << 20 || self.disk.was_short
    }

    pub fn has_low_ceiling(&self) -> bool {
        self.is_short_of_space() || self.settings.max_jobs < 1000 || self.settings.max_payload_bytes < 1 << 20
    }

    pub fn trims(&self) -> Trims {
        let history = self.is_short_of_space();
        Trims { output: history || self.settings.max_payload_bytes < 1 << 20, history }
    }
}
