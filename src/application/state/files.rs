//! What the operator's files declare.

use std::{collections::BTreeMap, sync::Arc};

use crate::domain::{Detail, GivenTime, Id, NewJob, Recurrence, Rule, Timestamp};

#[derive(Clone, Default)]
pub struct Files {
    pub rules: Vec<Arc<Rule>>,
    pub jobs: Arc<BTreeMap<Id, Declared>>,
    /// The memory that `jobs` takes.
    pub jobs_bytes: usize,
}

/// A recurring job.
#[derive(Clone, Debug)]
pub struct Declared(NewJob);

impl Files {
    /// A later rule replaces an earlier one of the same id.
    pub fn new(rules: impl IntoIterator<Item = Rule>, jobs: impl IntoIterator<Item = Declared>) -> Self {
        let rules: BTreeMap<_, _> = rules.into_iter().map(|rule| (rule.id.clone(), Arc::new(rule))).collect();
        let (mut by_id, mut jobs_bytes) = (BTreeMap::new(), 0);
        for declared in jobs {
            jobs_bytes += declared.memory_bytes();
            by_id.insert(declared.0.job.id.clone(), declared);
        }
        Self { rules: rules.into_values().collect(), jobs: Arc::new(by_id), jobs_bytes }
    }
}

impl Declared {
    /// `None` for a job that does not repeat.
    pub fn new(mut new: NewJob) -> Option<Self> {
        new.job.detail.as_mut()?.recurrence.as_mut()?.is_from_file = true;
        Some(Self(new))
    }

    /// With its entry in a tree whose nodes are little more than half full.
    pub fn memory_bytes(&self) -> usize {
        let payload_bytes = self.0.job.view().payload().map_or(0, |payload| payload.json().len());
        2 * size_of::<(Id, Self)>()
            + size_of::<(Detail, Recurrence)>()
            + 2 * self.0.job.id.len()
            + payload_bytes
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
