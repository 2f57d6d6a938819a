//! The way of each record from its batch into memory, and what a store must give back.

use std::{collections::VecDeque, time::Duration};

use super::Checker;
use crate::{
    application::{Record, Scheduler, ports::StoreError},
    domain::{Id, Job, Status},
    simulation::{
        model::{State, Tie, applied},
        ports::Sighting,
        tally::{count_if, trace},
    },
};

#[derive(Default)]
pub struct Batches {
    /// The records that are not applied yet, oldest first.
    waiting: VecDeque<(Record, Effect)>,
    /// So many of those are durable, and so many have been given to the store.
    stored: usize,
    pub submitted: usize,
    has_batch_under_way: bool,
    /// How many writes of the open batch the checker has seen.
    pub seen_writes: usize,
    /// The batches that may have been stored although they failed, since the last one that succeeded.
    in_doubt: Vec<Vec<Record>>,
    pub is_failing: bool,
    pub is_applied_in_part: bool,
    /// How many batches have failed in this process, and when the last did, by the monotonic clock.
    pub failures: u64,
    pub failed_at: Option<Duration>,
}

/// What a record means for the runs, once it is applied.
#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    None,
    Replace,
    Revise,
    Cancel,
    Mark,
    /// It stores the end of its job's run.
    End,
    /// It is the follow-up of this job's run, which is over with it.
    FollowUp(Id),
}

impl Batches {
    pub fn add(&mut self, record: Record, effect: Effect) {
        trace(format_args!("write {record:?}"));
        self.waiting.push_back((record, effect));
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.waiting.iter().map(|(record, _)| record)
    }

    /// Whether a waiting record changes the job by more than a mark.
    pub fn changes(&self, id: &Id) -> bool {
        self.waiting.iter().any(|(record, effect)| record.job_id() == Some(id) && *effect != Effect::Mark)
    }

    /// Whether a waiting record sets the job again or removes it.
    pub fn replaces(&self, id: &Id) -> bool {
        self.records()
            .any(|it| it.job_id() == Some(id) && matches!(it, Record::PutJob(_) | Record::RemoveJob(_)))
    }

    pub fn has(&self, effect: &Effect) -> bool {
        self.waiting.iter().any(|(_, other)| other == effect)
    }
}

impl Checker {
    /// A store must hold all that it has confirmed. Beyond that it may hold one whole batch that it has not refused.
    pub fn expect_stored(&self, found: &State) {
        let Batches { stored, submitted, in_doubt, .. } = &self.batches;
        let waiting: Vec<_> = self.batches.records().cloned().collect();
        let mut possible = [&waiting[..*stored], &waiting[..*submitted]]
            .into_iter()
            .chain(in_doubt.iter().map(|it| &it[..]));
        let expected = &self.model.state;
        assert!(
            possible.any(|records| self.explains(records, found)),
            "the store has {found:?}, and not {expected:?}"
        );
    }

    fn explains(&self, records: &[Record], found: &State) -> bool {
        let state = self.model.state.with(records);
        let trims = self.model.trims();
        let is_version = |job: &Job| {
            let about_it = || records.iter().filter(|record| record.job_id() == Some(&job.id));
            let mut versions = self.stored_versions.get(&job.id).into_iter().flatten();
            versions.any(|old| trims.allow(about_it().fold(Some(old.clone()), applied).as_ref(), Some(job)))
        };
        state.has_rules_of(found)
            && state.jobs.keys().eq(found.jobs.keys())
            && found
                .jobs
                .values()
                .all(|job| trims.allow(state.jobs.get(&job.id), Some(job)) || is_version(job))
    }

    /// The state once the waiting records are applied.
    pub(super) fn coming(&self) -> State {
        self.model.state.with(self.batches.records())
    }

    /// Takes in what has passed between the scheduler and its store, and returns the other sightings.
    pub(super) fn follow_store(
        &mut self,
        scheduler: &Scheduler,
        mut sightings: Vec<Sighting>,
    ) -> Vec<Sighting> {
        let is_unknown =
            sightings.iter().any(|it| matches!(it, Sighting::Answered(Err(StoreError::Unknown(_)))));
        if self.batches.failures != scheduler.failed_batches() {
            self.fail(is_unknown);
        }
        sightings.retain(|sighting| {
            let batches = &mut self.batches;
            match sighting {
                Sighting::Answered(Ok(())) => {
                    batches.stored = batches.submitted;
                    batches.has_batch_under_way = false;
                    batches.is_failing = false;
                    batches.in_doubt.clear();
                }
                Sighting::Submitted(records) => {
                    // A batch is submitted again once a lost logfile is back.
                    if !std::mem::replace(&mut batches.has_batch_under_way, true) {
                        batches.submitted = batches.waiting.len();
                        batches.seen_writes = 0;
                    }
                    let written = batches.records().take(batches.submitted).skip(batches.stored);
                    assert!(written.eq(records), "a batch is not what was written to it: {records:?}");
                }
                Sighting::Loaded(records) => self.load(State::of(records.clone())),
                _ => return true,
            }
            false
        });
        let unapplied = scheduler.unapplied_records();
        self.batches.is_applied_in_part = unapplied > 0;
        count_if(unapplied > 0, "applied in parts");
        while self.batches.stored > unapplied {
            let (record, effect) = self.batches.waiting.pop_front().unwrap();
            self.batches.stored -= 1;
            self.batches.submitted -= 1;
            self.unanswered.iter_mut().for_each(|request| request.note_applied_record());
            self.apply(&record, effect);
        }
        sightings
    }

    fn fail(&mut self, is_unknown: bool) {
        let Batches { waiting, submitted, mut in_doubt, failures, .. } = std::mem::take(&mut self.batches);
        in_doubt.extend(
            is_unknown.then(|| waiting.into_iter().take(submitted).map(|(record, _)| record).collect()),
        );
        let failed_at = Some(self.model.now.monotonic);
        self.batches =
            Batches { in_doubt, failures: failures + 1, failed_at, is_failing: true, ..Batches::default() };
        let doubtful_records = if is_unknown { submitted } else { 0 };
        self.unanswered.iter_mut().for_each(|request| request.note_failure(doubtful_records));
        self.taken_calls.clear();
        self.pace.storage_failed();
    }

    fn load(&mut self, state: State) {
        let Batches { failures, failed_at, .. } = self.batches;
        self.batches = Batches { failures, failed_at, ..Batches::default() };
        let triggered = state.jobs.values().filter(|job| job.status == Status::Triggered);
        self.inherited = triggered.map(|job| job.id.clone()).collect();
        self.model.runs.retain(|_, run| run.end.is_none() && run.lease.is_none());
        for run in self.model.runs.values_mut() {
            run.tie = if run.is_cancelled() { Tie::Dropped } else { Tie::Orphaned };
        }
        self.turned_away.loaded(&self.model.state, &state);
        self.pace.loaded(&self.model);
        self.model.shown = state.jobs.clone();
        self.model.state = state;
        self.stored_versions.clear();
        self.unmatched_since.clear();
        self.taken_calls.clear();
        self.awaits_files = true;
    }

    fn apply(&mut self, record: &Record, effect: Effect) {
        let Some(id) = record.job_id() else {
            if let Record::RemoveRule(id) = record {
                self.pace.forget_rate(id);
            }
            return self.model.state.apply(record);
        };
        let old = self.model.state.jobs.get(id).cloned();
        if let Record::Progress(mark) = record
            && effect == Effect::Mark
            && self.model.is_triggered(id)
            && old.as_ref().is_some_and(|job| job.time != mark.time)
        {
            // The marked attempt was handed back, and the job is in a later run.
            self.stored_versions.insert(id.clone(), applied(old, record).into_iter().collect());
            return;
        }
        self.model.state.apply(record);
        self.stored_versions.remove(id);
        if effect != Effect::Revise {
            self.inherited.remove(id);
        }
        // If clients then see it `Triggered`, a new run has opened.
        let is_start = self.model.state.jobs.get(id).is_some_and(|job| job.status == Status::Triggered);
        if !is_start && !matches!(effect, Effect::Mark | Effect::Revise) {
            self.model.shown.remove(id);
        }
        self.note_for_waits(record, old.as_ref());
        self.tie_run(id, old.as_ref(), effect);
    }
}
