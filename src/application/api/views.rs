//! Jobs and rules as a client is shown them: with what is going on, beside what is stored.

use std::sync::Arc;

use crate::{
    application::{
        ports::Live,
        state::{RuleState, Schedule},
    },
    domain::{Id, Job, Rule, RunId, Status, Timestamp},
};

#[derive(Clone, Debug, PartialEq)]
pub struct JobReport {
    /// The rule of an attempt is empty if the client may not see that one.
    pub job: Job,
    /// The rule that matches it now, if any. `None` if the client may not see that one.
    pub rule: Option<Option<Id>>,
    pub waiting: Option<Waiting>,
    pub running: Option<Running>,
    /// The status of each job that it needs and that the client may see. `None` for one that is missing.
    pub needs_status: Vec<(Id, Option<Status>)>,
    /// The first jobs that need it.
    pub needed_by: Vec<Id>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct BatchReport {
    pub name: Id,
    /// The members of each status, in the order of `Status::ALL`.
    pub counts: [u64; 4],
    /// The members that were cancelled, and whose attempt has not ended.
    pub stopping: u64,
    /// The first jobs that need it.
    pub needed_by: Vec<Id>,
}

words! {
    /// Why a planned job has not started. It is past its time, or has unfinished needs.
    pub enum Waiting {
        Held = "held",
        Paused = "paused",
        Needs = "needs",
        Retry = "retry",
        Snoozed = "snoozed",
        PreviousRun = "previous_run",
        Concurrency = "concurrency",
        Rate = "rate",
        Key = "key",
        Slots = "workers",
        Webhooks = "webhooks",
        OpenRuns = "open_runs",
        Memory = "memory",
        Quota = "quota",
        WorkersBusy = "workers_busy",
        NoWorker = "no_worker",
        NoRule = "no_rule",
        Order = "order",
    }
}

/// An attempt under way.
#[derive(Clone, Debug, PartialEq)]
pub struct Running {
    /// It is not the job's own if the job was replaced meanwhile. `None` once the attempt is only being stored.
    pub run_id: Option<RunId>,
    pub attempt: u32,
    pub started_at: Timestamp,
    pub live: Live,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RuleView {
    pub rule: Arc<Rule>,
    pub paused: bool,
    pub state: RuleState,
    /// Those with the most due jobs. Only a single rule that has keys shows them.
    pub keys: Option<Vec<KeyCounts>>,
    pub workers: Vec<WorkerView>,
}

/// What the dashboard says of a rule, beside its `RuleView`. A rule that the client may not see has an empty id.
pub struct RuleOutlook {
    /// Since when the job that has waited longest is due.
    pub oldest_due: Option<Timestamp>,
    /// The rule with the same pattern that gets the jobs instead.
    pub hidden_by: Option<Id>,
    /// The rule that would get its jobs if it were removed.
    pub successor: Option<Id>,
}

words! {
    /// What has stopped on a node that is not ready.
    pub enum Outage {
        /// No job starts, as in a shutdown or without the lease.
        Starts = "starts",
        /// Jobs start, but neither their outcomes nor clients' writes can be stored.
        Outcomes = "outcomes",
        /// Jobs run, but the disk has no room for new ones.
        Writes = "writes",
    }
}

/// A worker that holds claims of a rule, or has lately asked for some.
#[derive(Clone, Debug, PartialEq)]
pub struct WorkerView {
    pub name: Id,
    /// The claims of that rule that it holds.
    pub running: u32,
    pub last_seen_at: Timestamp,
}

#[derive(Clone, Debug, PartialEq)]
pub struct KeyCounts {
    pub key: String,
    pub pending: u32,
    pub running: u32,
}

impl RuleView {
    /// The scheduler fills in its `state`.
    pub fn of(rule: &Arc<Rule>, schedule: &Schedule) -> Self {
        Self {
            rule: rule.clone(),
            paused: schedule.rules().is_paused(&rule.id),
            state: RuleState::default(),
            keys: None,
            workers: Vec::new(),
        }
    }

    /// As a read-only token sees it.
    pub fn for_reader(self) -> Self {
        let Some(target) = self.rule.target.without_location() else { return self };
        Self { rule: Arc::new(Rule { target, ..Rule::clone(&self.rule) }), ..self }
    }
}
