//! What the operator's files declare.

use std::{collections::BTreeMap, sync::Arc};

use crate::domain::{GivenTime, Id, NewJob, Rule, Timestamp};

#[derive(Clone, Default)]
pub struct Files {
    pub rules: Vec<Arc<Rule>>,
    pub jobs: Arc<BTreeMap<Id, Declared>>,
}

/// A recurring job.
#[derive(Clone, Debug)]
pub struct Declared(NewJob);

impl Files {
    /// A later rule replaces an earlier one of the same id.
    pub fn new(rules: impl IntoIterator<Item = Rule>, jobs: impl IntoIterator<Item = Declared>) -> Self {
        let rules: BTreeMap<_, _> = rules.into_iter().map(|rule| (rule.id.clone(), Arc::new(rule))).collect();
        let jobs = jobs.into_iter().map(|declared| (declared.0.job.id.clone(), declared)).collect();
        Self { rules: rules.into_values().collect(), jobs: Arc::new(jobs) }
    }
}

impl Declared {
    /// `None` for a job that does not repeat.
    pub fn new(mut new: NewJob) -> Option<Self> {
        new.job.detail.as_mut()?.recurrence.as_mut()?.is_from_file = true;
        Some(Self(new))
    }

    /// The job as it was when its file was read.
    pub fn as_read(&self) -> &NewJob {
        &self.0
    }

    /// The job as it is to be set now. Without a fixed time it counts from then, which may be long after it was read.
    pub fn starting(&self, now: Timestamp) -> NewJob {
        let mut new = self.0.clone();
        if let GivenTime::After(delay) = new.time
            && let Some(recurrence) = new.job.detail.as_mut().and_then(|detail| detail.recurrence.as_mut())
        {
            recurrence.start = recurrence.rhythm.first_from(now.plus(delay)).unwrap_or(recurrence.start);
            new.job.time = recurrence.start;
        }
        new
    }
}
