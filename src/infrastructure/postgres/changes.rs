//! The net effect of a batch, since one statement may touch a row only once.

use std::sync::Arc;

use foldhash::HashMap;

use super::rows::{JobRow, RuleRow, escape};
use crate::{
    application::{Progress, Record},
    domain::{Id, Job, Rule, Timestamp},
};

/// The lists that `store.sql` takes: rows as JSON arrays, and ids.
#[derive(Default)]
pub struct Changes {
    pub put_jobs: String,
    pub advanced_jobs: String,
    pub removed_jobs: Vec<String>,
    pub put_rules: String,
    pub removed_rules: Vec<String>,
    pub paused: Vec<String>,
    pub resumed: Vec<String>,
    /// Rules, and when each of them last started a job.
    pub started: (Vec<String>, Vec<i64>),
    pub unstarted: Vec<String>,
}

enum JobChange {
    Put(Job),
    /// Of its detail only the state counts, and attempts to be added.
    Advance(Job),
    Remove,
}

impl Changes {
    pub fn of(records: Vec<Record>) -> Self {
        let mut jobs = HashMap::<Id, JobChange>::default();
        let mut rules = HashMap::<Id, Option<Arc<Rule>>>::default();
        let mut pauses = HashMap::<Id, bool>::default();
        let mut starts = HashMap::<Id, Option<Timestamp>>::default();
        for record in records {
            match record {
                Record::PutJob(job) => _ = jobs.insert(job.id.clone(), JobChange::Put(job)),
                Record::RemoveJob(id) => _ = jobs.insert(id, JobChange::Remove),
                Record::Progress(progress) => {
                    let unknown = || JobChange::Advance(Job::planned(progress.id.clone(), progress.time));
                    jobs.entry(progress.id.clone()).or_insert_with(unknown).advance(*progress);
                }
                Record::PutRule(rule) => _ = rules.insert(rule.id.clone(), Some(rule)),
                Record::RemoveRule(id) => {
                    rules.insert(id.clone(), None);
                    starts.insert(id.clone(), None);
                    pauses.insert(id, false);
                }
                Record::RuleStarted { rule, at } => _ = starts.insert(rule, Some(at)),
                Record::Pause { rule, paused } => _ = pauses.insert(rule, paused),
            }
        }

        let (mut changes, mut put, mut advanced) = (Self::default(), Vec::new(), Vec::new());
        for (id, change) in &jobs {
            match change {
                JobChange::Put(job) => put.push(JobRow::of(job)),
                JobChange::Advance(job) => advanced.push(JobRow::of(job)),
                JobChange::Remove => changes.removed_jobs.push(escape(id).into()),
            }
        }
        (changes.put_jobs, changes.advanced_jobs) = (json(&put), json(&advanced));
        changes.put_rules = json(&rules.values().flatten().map(|rule| RuleRow::of(rule)).collect::<Vec<_>>());
        changes
            .removed_rules
            .extend(rules.iter().filter(|(_, rule)| rule.is_none()).map(|(id, _)| escape(id).into()));
        for (id, paused) in pauses {
            if paused { &mut changes.paused } else { &mut changes.resumed }.push(escape(&id).into());
        }
        for (id, at) in starts {
            match at {
                Some(at) => changes.started.extend([(escape(&id).into_owned(), at.0)]),
                None => changes.unstarted.push(escape(&id).into()),
            }
        }
        changes
    }
}

impl JobChange {
    fn advance(&mut self, progress: Progress) {
        let (Self::Put(job) | Self::Advance(job)) = self else { return };
        (job.time, job.status) = (progress.time, progress.status);
        let detail = job.detail.get_or_insert_default();
        detail.state = progress.state;
        progress.attempt.into_iter().for_each(|attempt| detail.remember(attempt));
    }
}

fn json(rows: &impl serde::Serialize) -> String {
    serde_json::to_string(rows).expect("rows serialize")
}
