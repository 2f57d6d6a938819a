//! The right of one run to one follow-up.

use crate::domain::{Id, JobView, Rule, RunId, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    pub job: Id,
    pub follow_up: Id,
    pub is_success: bool,
    /// Unlike a run that has expired or was cut off.
    pub has_status: bool,
}

impl Ticket {
    /// `None` if the rule follows up no such run.
    pub fn new(job: JobView<'_>, execution: Timestamp, rule: &Rule, is_success: bool) -> Option<Self> {
        let prefix = if is_success { &rule.options.on_success } else { &rule.options.on_failure }.as_ref()?;
        let run = RunId::derive(job.id, execution, job.payload().map(|payload| payload.json()));
        let head = &job.id[..job.id.len().min(1024 - prefix.len() - 33)];
        let follow_up = Id::unchecked(&format!("{prefix}{head}.{run}"));
        Some(Self { job: job.own_id(), follow_up, is_success, has_status: false })
    }
}

pub fn has_status(error: &str) -> bool {
    error.starts_with("exit status")
}
