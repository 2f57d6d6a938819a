//! The changes that are stored. Applying them in order rebuilds the schedule.

use std::sync::Arc;

use crate::domain::{AttemptRecord, Id, Job, JobView, Rule, RunState, Status, Timestamp};

/// Replaying a run of records over a state that already has some of them gives the same result as
/// replaying it once. Compaction relies on that.
#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    /// Replaces all that was known of the job.
    PutJob(Job),
    /// Stored as `PutJob`, but a run that is under way goes on as the job's own.
    ReviseJob(Job),
    Progress(Box<Progress>),
    RemoveJob(Id),
    PutRule(Arc<Rule>),
    /// Also ends the rule's pause, and forgets its last start.
    RemoveRule(Id),
    /// Kept by id, so it outlasts setting the rule again, and may name a rule that is not stored. With the empty id,
    /// which no rule has, it is the hold on everything.
    Pause {
        rule: Id,
        paused: bool,
    },
    /// The last start of a rule with a slow rate. Like a pause, it is kept by id.
    RuleStarted {
        rule: Id,
        at: Timestamp,
    },
}

/// A step in a job's life that leaves its options alone. Ignored if the job is gone.
#[derive(Clone, Debug, PartialEq)]
pub struct Progress {
    pub id: Id,
    pub time: Timestamp,
    pub status: Status,
    pub state: RunState,
    pub attempt: Option<AttemptRecord>,
}

impl Progress {
    /// A step that changes nothing but the status, and ends any claim.
    pub fn keeping(job: JobView<'_>, status: Status) -> Box<Self> {
        let state =
            job.detail.map(|detail| RunState { claim: None, ..detail.state.clone() }).unwrap_or_default();
        Box::new(Self { id: Id::unchecked(job.id), time: job.time, status, state, attempt: None })
    }
}

impl Record {
    pub fn hold(is_held: bool) -> Self {
        Self::Pause { rule: Id::default(), paused: is_held }
    }

    /// `None` unless it stores a whole job.
    #[inline]
    pub fn job(&self) -> Option<&Job> {
        if let Self::PutJob(job) | Self::ReviseJob(job) = self { Some(job) } else { None }
    }

    /// `None` for a record about a rule.
    #[inline]
    pub fn job_id(&self) -> Option<&Id> {
        match self {
            Self::PutJob(Job { id, .. }) | Self::ReviseJob(Job { id, .. }) | Self::RemoveJob(id) => Some(id),
            Self::Progress(progress) => Some(&progress.id),
            Self::PutRule(_) | Self::RemoveRule(_) | Self::Pause { .. } | Self::RuleStarted { .. } => None,
        }
    }
}
