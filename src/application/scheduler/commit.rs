//! What happens when storage answers a batch.

use std::collections::VecDeque;

use super::{
    batch::{Answer, Batch, Step},
    bulk,
    claimers::Claimers,
    gate::Gate,
    queue::WriteQueue,
    reads::{self, Reads},
    runs::Runs,
    settings::Ports,
    tallies::Tallies,
};
use crate::{
    application::{
        command::{ClientId, Reply},
        ports::{Event, StoreError},
        record::Record,
        schedule::{Place, Schedule, WARMED_IDS},
    },
    domain::Id,
};

/// The answer to one batch, with all that it may change.
pub struct Commit<'a> {
    pub queue: &'a mut WriteQueue,
    pub schedule: &'a mut Schedule,
    pub runs: &'a mut Runs,
    pub gate: &'a mut Gate,
    pub claimers: &'a Claimers,
    pub tallies: &'a mut Tallies,
    pub ports: &'a mut Ports,
    pub replies: &'a mut VecDeque<(ClientId, Reply)>,
    pub may_start: bool,
}

impl Commit<'_> {
    /// Returns whether it has applied only a part, and must be called again before anything else of the store's.
    pub fn complete(&mut self) -> bool {
        if let Some(mut part) = self.queue.take_stored_part() {
            let before = self.schedule.size();
            let starts = self.apply_steps(&mut part);
            self.queue.note_part(self.schedule.size() - before, starts);
            return true;
        }
        let batch = self.queue.take_stored();
        // Storage works on the next batch while this one is applied.
        self.queue.flush(
            self.runs.has_attempts(),
            self.ports.clock.monotonic(),
            &mut *self.ports.persistence,
        );
        self.apply(batch);
        if let Some(batch) = self.queue.take_open_without_records() {
            self.apply(batch);
        }
        false
    }

    pub fn fail(&mut self, error: &StoreError) {
        let (under_way, open) = self.queue.take_failed(error, self.ports.clock.monotonic());
        under_way.into_iter().for_each(|batch| self.reject(batch, error));
        // The open batch was admitted on the strength of the one that failed.
        self.reject(open, &StoreError::Refused(error.to_string()));
    }

    fn apply(&mut self, mut batch: Batch) {
        let starts = self.apply_steps(&mut batch);
        self.queue.recycle(batch);
        // Only now, since a later write of the batch may have taken a job away or paused its rule.
        starts.iter().for_each(|job| self.launch(job));
    }

    /// Returns the jobs whose start was among them.
    fn apply_steps(&mut self, batch: &mut Batch) -> Vec<Id> {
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
                            Record::PutJob(_) if !matches!(answer, Answer::Job(..)) => scheduled += 1,
                            Record::RemoveJob(_) => self.ports.telemetry.record(Event::JobRemoved),
                            Record::RemoveRule(id) => {
                                self.gate.forget_rule(id);
                                self.tallies.forget(id);
                            }
                            Record::Progress(step) => {
                                self.runs.cancel(step, self.schedule, &mut *self.ports.runner)
                            }
                            _ => {}
                        }
                        let revised =
                            if let Record::ReviseJob(job) = &record { Some(job.id.clone()) } else { None };
                        self.schedule.apply(record);
                        revised
                            .into_iter()
                            .for_each(|id| self.runs.revised(&id, self.schedule, self.ports.clock.now()));
                    }
                    let reply = match answer {
                        Answer::NotYet => continue,
                        Answer::Fixed(reply) => reply,
                        Answer::Count(count) => Reply::Count(count),
                        Answer::ClaimStatuses(statuses) => Reply::ClaimStatuses(statuses),
                        Answer::Job(id, namespace) => self.reads().job(&id, &namespace),
                        Answer::Rule(rule) => {
                            Reply::Rule(self.reads().with_state(self.schedule.rules().view(&rule)))
                        }
                    };
                    self.replies.push_back((client, reply));
                }
                Step::Read { client, id } => {
                    self.replies.push_back((client, reads::brief(self.schedule, &id)))
                }
                Step::Mark => match records.next() {
                    Some(Record::Progress(mark)) => self.runs.marked(*mark, self.schedule),
                    _ => unreachable!("the step has its mark"),
                },
                Step::Own => self.apply_own(records.next().expect("the step has its record")),
                Step::Ending { unstored, records: count } => {
                    if let Some(outcome) = unstored {
                        self.runs.ending_stored(&outcome.id, self.schedule, self.ports);
                    }
                    records.by_ref().take(count as usize).for_each(|record| self.apply_own(record));
                }
                Step::Start { job, records: count } => {
                    records.by_ref().take(count as usize).for_each(|record| self.apply_own(record));
                    starts.push(job);
                }
            }
        }
        self.ports.telemetry.record(Event::JobsScheduled(scheduled));
        starts
    }

    fn reads(&self) -> Reads<'_> {
        let Self { schedule, runs, gate, claimers, tallies, ports, may_start, .. } = self;
        Reads { schedule, runs, gate, claimers, tallies, ports, may_start: *may_start }
    }

    /// For a record that is refused: its job may have been taken from its queue meanwhile.
    fn put_back(&mut self, record: &Record) {
        let job = record.job_id().and_then(|id| self.schedule.find(id));
        if let Some(job) = job.filter(|job| self.schedule.place(*job) == Place::Leaving) {
            self.schedule.requeue(job);
        }
    }

    fn apply_own(&mut self, record: Record) {
        match record {
            Record::Progress(progress) => self.runs.stored(*progress, self.schedule),
            other => self.schedule.apply(other),
        }
    }

    fn launch(&mut self, job: &Id) {
        // While the start was being stored, its rule may have been hidden by one with a faster rate.
        let slow_rule = self.schedule.rule_for(job).filter(|rule| rule.options.has_slow_rate());
        let is_early =
            slow_rule.and_then(|rule| self.gate.next_start(rule)) > Some(self.ports.clock.monotonic());
        let Some(attempt) = self.runs.launch(job, self.may_start && !is_early, self.schedule, self.ports)
        else {
            return;
        };
        if attempt.rule.options.has_slow_rate() {
            self.gate.note_start(&attempt);
        }
        if !attempt.rule.target.is_worker() {
            self.ports.runner.start(attempt);
        }
    }

    fn reject(&mut self, mut batch: Batch, error: &StoreError) {
        let mut records = batch.records.drain(..);
        for step in batch.steps.drain(..) {
            match step {
                Step::Write { client, records: count, answer } => {
                    records.by_ref().take(count as usize).for_each(|record| self.put_back(&record));
                    let refusal = match answer {
                        Answer::Count(_) => bulk::cut_short(&error.to_string()),
                        Answer::ClaimStatuses(_) => (&StoreError::Unknown(error.to_string())).into(),
                        _ => error.into(),
                    };
                    self.replies.push_back((client, Reply::Refused(refusal)));
                }
                Step::Ending { unstored, records: count } => {
                    let outcome = records.next().and_then(|record| {
                        if let Record::Progress(progress) = record { Some(progress) } else { None }
                    });
                    records.by_ref().take(count as usize - 1).for_each(drop);
                    self.runs.refused(unstored.or(outcome).expect("it has an outcome"));
                }
                Step::Read { client, id } => {
                    self.replies.push_back((client, reads::brief(self.schedule, &id)))
                }
                Step::Mark => {
                    records.next().iter().filter_map(Record::job_id).for_each(|id| self.runs.mark_refused(id))
                }
                Step::Own => match records.next() {
                    Some(Record::Progress(progress)) => self.runs.refused(progress),
                    record => self.put_back(&record.expect("the step has its record")),
                },
                Step::Start { job, records: count } => {
                    records.by_ref().take(count as usize).for_each(drop);
                    if self.runs.start_refused(&job, self.schedule, self.ports) {
                        self.launch(&job);
                    }
                }
            }
        }
        drop(records);
        self.queue.recycle(batch);
    }
}
