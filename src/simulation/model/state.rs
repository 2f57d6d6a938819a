//! Jobs and stored rules, and what records make of them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use crate::{
    application::Record,
    domain::{AttemptRecord, Detail, Id, Job, Rule, RunError, RunState, Status},
};

const KEPT_ATTEMPTS: usize = 10;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct State {
    pub jobs: BTreeMap<Id, Job>,
    pub rules: BTreeMap<Id, Arc<Rule>>,
    pub paused: BTreeSet<Id>,
}

/// What ztick may drop at a ceiling. Of a history, it is always the older part.
#[derive(Clone, Copy)]
pub struct Trims {
    pub output: bool,
    pub history: bool,
}

impl State {
    pub fn of(records: impl IntoIterator<Item = Record>) -> Self {
        let mut state = Self::default();
        records.into_iter().for_each(|record| state.apply(&record));
        state
    }

    pub fn with<'a>(&self, records: impl IntoIterator<Item = &'a Record>) -> Self {
        let mut state = self.clone();
        records.into_iter().for_each(|record| state.apply(record));
        state
    }

    pub fn apply(&mut self, record: &Record) {
        match record {
            Record::PutJob(_) | Record::ReviseJob(_) | Record::Progress(_) | Record::RemoveJob(_) => {
                let old = self.jobs.remove(record.job_id().unwrap());
                self.jobs.extend(applied(old, record).map(|job| (job.id.clone(), job)));
            }
            Record::PutRule(rule) => _ = self.rules.insert(rule.id.clone(), rule.clone()),
            Record::RemoveRule(id) => {
                self.rules.remove(id);
                self.paused.remove(id);
            }
            Record::Pause { rule, paused: true } => _ = self.paused.insert(rule.clone()),
            Record::Pause { rule, paused: false } => _ = self.paused.remove(rule),
            Record::RuleStarted { .. } => {}
        }
    }

    pub fn records(&self) -> impl Iterator<Item = Record> {
        let pauses = self.paused.iter().map(|rule| Record::Pause { rule: rule.clone(), paused: true });
        let jobs = self.jobs.values().cloned().map(Record::PutJob);
        self.rules.values().cloned().map(Record::PutRule).chain(pauses).chain(jobs)
    }

    pub fn is_held(&self) -> bool {
        self.paused.contains("")
    }

    pub fn has_rules_of(&self, other: &Self) -> bool {
        self.rules == other.rules && self.paused == other.paused
    }
}

impl Trims {
    /// Whether `found` is the `expected` job, apart from what either may have had dropped.
    pub fn allow(self, expected: Option<&Job>, found: Option<&Job>) -> bool {
        let (Some(expected), Some(found)) = (expected, found) else { return expected == found };
        let none = Detail::default();
        let [ours, theirs] = [expected, found].map(|job| job.detail.as_deref().unwrap_or(&none));
        let is_same = |(ours, theirs): (&AttemptRecord, &AttemptRecord)| {
            (ours.number, &ours.rule, ours.started_at, &ours.error)
                == (theirs.number, &theirs.rule, theirs.started_at, &theirs.error)
                && (ours.output == theirs.output
                    || self.output && (ours.output.is_empty() || theirs.output.is_empty()))
        };
        // A last error that leads to no retry is cut short with the history. A recurring job may finish after that.
        let is_cut = [ours, theirs].iter().any(|detail| detail.state.error_text() == Some("failed"))
            && self.history
            && (expected.status != Status::Failed || ours.recurrence.is_some())
            && ours.state.next_attempt.failures() == 0;
        let state_of = |detail: &Detail| {
            let error = detail.state.error.clone();
            RunState {
                error: error.map(|it| if is_cut { RunError::Failed("".into()) } else { it }),
                ..detail.state.clone()
            }
        };
        (expected.status, expected.time) == (found.status, found.time)
            && (&ours.payload, &ours.recurrence, &ours.options, ours.is_paused, ours.write_id, state_of(ours))
                == (
                    &theirs.payload,
                    &theirs.recurrence,
                    &theirs.options,
                    theirs.is_paused,
                    theirs.write_id,
                    state_of(theirs),
                )
            && (ours.history.len() == theirs.history.len() || self.history)
            && ours.history.iter().rev().zip(theirs.history.iter().rev()).all(is_same)
    }
}

/// What a record about the job makes of it.
pub fn applied(job: Option<Job>, record: &Record) -> Option<Job> {
    let Record::Progress(progress) = record else { return record.job().cloned() };
    let mut job = Job { time: progress.time, status: progress.status, ..job? };
    let Detail { state, history, .. } = detail(&mut job);
    *state = progress.state.clone();
    history.extend(progress.attempt.clone());
    history.drain(..history.len().saturating_sub(KEPT_ATTEMPTS));
    Some(job)
}

pub fn detail(job: &mut Job) -> &mut Detail {
    job.detail.get_or_insert_default()
}
