//! What happens when storage answers a batch.

use std::time::Duration;

use super::{
    Scheduler,
    journal::{Answer, Batch, Step},
};
use crate::application::{
    Record, Reply,
    ports::{Event, StoreError},
    schedule::WARMED_IDS,
};

/// Before the scheduler's own writes are tried again after a failure.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

impl Scheduler {
    pub(super) fn complete_batch(&mut self, result: Result<(), StoreError>) {
        if let Err(error) = result {
            return self.fail_batches(&error);
        }
        let batch = self.journal.take_under_way().expect("storage answers each batch once");
        (self.storage_failure, self.retry_writes_at) = (None, None);
        // Storage works on the next batch while this one is applied.
        self.flush();
        self.apply(batch);
        self.compaction.note_write();
        if let Some(batch) = self.journal.take_open_without_records() {
            self.apply(batch);
        }
    }

    pub(super) fn fail_batches(&mut self, error: &StoreError) {
        self.storage_failure = Some(error.to_string());
        self.retry_writes_at = Some(self.monotonic() + RETRY_PAUSE);
        if let Some(batch) = self.journal.take_under_way() {
            self.reject(batch, error);
        }
        // The open batch was admitted on the strength of the one that failed.
        let dependent = self.journal.take_open();
        self.reject(dependent, &StoreError::Refused(error.to_string()));
    }

    fn apply(&mut self, mut batch: Batch) {
        let (mut scheduled, mut warm_until) = (0, usize::MAX);
        let (mut records, mut starts) = (batch.records.drain(..), Vec::new());
        for step in batch.steps.drain(..) {
            match step {
                Step::Write { client, records: count, answer } => {
                    for _ in 0..count {
                        if records.len() <= warm_until {
                            self.schedule.warm(records.as_slice());
                            warm_until = records.len().saturating_sub(WARMED_IDS);
                        }
                        let record = records.next().expect("the step has its records");
                        match &record {
                            Record::PutJob(_) => scheduled += 1,
                            Record::RemoveJob(_) => self.report(Event::JobRemoved),
                            Record::RemoveRule(id) => self.slots.forget_rate(id),
                            _ => {}
                        }
                        self.schedule.apply(record);
                    }
                    let reply = match answer {
                        Answer::Fixed(reply) => reply,
                        Answer::Job(id) => self.show_job(&id),
                        Answer::Rule(rule) => Reply::Rule(self.schedule.rules().view(&rule)),
                    };
                    self.replies.push_back((client, reply));
                }
                Step::Read { client, id } => self.replies.push_back((client, self.brief(&id))),
                Step::Own => match records.next().expect("the step has its record") {
                    Record::Progress(progress) => starts.extend(self.progress_stored(*progress)),
                    removal => self.schedule.apply(removal),
                },
            }
        }
        drop(records);
        self.journal.recycle(batch);
        starts.iter().for_each(|id| self.launch(id));
        self.report(Event::JobsScheduled(scheduled));
    }

    fn reject(&mut self, mut batch: Batch, error: &StoreError) {
        let mut records = batch.records.drain(..);
        for step in batch.steps.drain(..) {
            match step {
                Step::Write { client, records: count, .. } => {
                    records.by_ref().take(count as usize).for_each(drop);
                    self.replies.push_back((client, Reply::Refused(error.into())));
                }
                Step::Read { client, id } => self.replies.push_back((client, self.brief(&id))),
                Step::Own => match records.next() {
                    Some(Record::Progress(progress)) => self.runs.unstored.push_back(progress),
                    Some(Record::RemoveJob(id)) => self.keep(&id),
                    _ => unreachable!("the scheduler writes nothing else"),
                },
            }
        }
        drop(records);
        self.journal.recycle(batch);
    }
}
