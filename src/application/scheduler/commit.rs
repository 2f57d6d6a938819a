//! What happens when storage answers a batch.

use std::{collections::VecDeque, time::Duration};

use super::{
    changes,
    parts::Parts,
    requests::{Reads, Watched, begin_wait, brief, cut_short},
    storage::{Answer, Batch, Step},
    warnings::HELD,
};
use crate::{
    application::{
        api::{ClientId, Reply, RuleView},
        ports::{Event, StoreError},
        state::{Place, Record, WARMED_IDS},
    },
    domain::{Author, Id},
};

/// A job that is set for `now` is stored within this time. One whose time is older than that was set for the past.
const ORDINARY_DELAY: Duration = Duration::from_secs(1);

/// The answer to one batch, with all that it may change.
pub struct Commit<'a> {
    pub parts: &'a mut Parts,
    pub replies: &'a mut VecDeque<(ClientId, Reply)>,
    pub may_start: bool,
}

impl Commit<'_> {
    /// Returns whether it has applied only a part, and must be called again before anything else of the store's.
    pub fn complete(&mut self) -> bool {
        if let Some(mut part) = self.parts.storage.queue.take_stored_part() {
            let before = self.parts.schedule.size();
            let starts = self.apply_steps(&mut part);
            self.parts.storage.queue.note_part(self.parts.schedule.size() - before, starts);
            return true;
        }
        let batch = self.parts.storage.queue.take_stored();
        // Storage works on the next batch while this one is applied.
        self.parts.submit_batch();
        self.apply(batch);
        if let Some(batch) = self.parts.storage.queue.take_open_without_records() {
            self.apply(batch);
        }
        false
    }

    pub fn fail(&mut self, error: &StoreError) {
        let (under_way, open) =
            self.parts.storage.queue.take_failed(error, self.parts.ports.clock.monotonic());
        under_way.into_iter().for_each(|batch| self.reject(batch, error));
        // The open batch was admitted on the strength of the one that failed.
        self.reject(open, &StoreError::Refused(error.to_string()));
    }

    fn apply(&mut self, mut batch: Batch) {
        let starts = self.apply_steps(&mut batch);
        self.parts.storage.queue.recycle(batch);
        // Only now, since a later write of the batch may have taken a job away or paused its rule.
        starts.iter().for_each(|job| self.launch(job));
    }

    /// Returns the jobs whose start was among them.
    fn apply_steps(&mut self, batch: &mut Batch) -> Vec<Id> {
        let (mut scheduled, mut warm_until) = (0, usize::MAX);
        let (mut records, mut starts) = (batch.records.drain(..), Vec::new());
        let at = self.parts.ports.clock.now();
        let past = at.minus(ORDINARY_DELAY);
        for step in batch.steps.drain(..) {
            match step {
                Step::Write { client, author, records: count, answer } => {
                    let is_action = matches!(answer, Answer::Job(..) | Answer::ForcedCancel(..));
                    for _ in 0..count {
                        if records.len() <= warm_until {
                            self.parts.schedule.warm(records.as_slice());
                            warm_until = records.len().saturating_sub(WARMED_IDS);
                        }
                        let record = records.next().expect("the step has its records");
                        scheduled += u64::from(matches!(record, Record::PutJob(_)) && !is_action);
                        if let Record::PutJob(job) = &record
                            && job.time < past
                            && !is_action
                        {
                            self.parts.ports.telemetry.record(Event::SetInThePast { job: job.view(), at });
                        }
                        self.apply_clients(record, &author, is_action);
                    }
                    let reply = match answer {
                        Answer::NotYet => continue,
                        Answer::Fixed(reply) => reply,
                        Answer::Count(count) => {
                            self.parts.flows.end_bulk(client);
                            Reply::Count(count)
                        }
                        Answer::ClaimStatuses(statuses) => Reply::ClaimStatuses(statuses),
                        Answer::Job(id, namespace) => Reads::new(self.parts).job(&id, &namespace),
                        Answer::ForcedCancel(id, namespace) => {
                            self.parts.end_cancelled_claim(&id);
                            Reads::new(self.parts).job(&id, &namespace)
                        }
                        Answer::Wait(request, namespace) => {
                            begin_wait(self.parts, client, *request, &namespace)
                        }
                        Answer::Rule(rule) => Reply::Rule(Box::new(
                            Reads::new(self.parts).with_state(RuleView::of(&rule, &self.parts.schedule)),
                        )),
                    };
                    self.replies.push_back((client, reply));
                }
                Step::Read { client, id } => {
                    self.replies.push_back((client, brief(&self.parts.schedule, &id)))
                }
                Step::Mark => match records.next() {
                    Some(Record::Progress(mark)) => self.parts.runs.marked(*mark, &mut self.parts.schedule),
                    _ => unreachable!("the step has its mark"),
                },
                Step::NeedsMet => self.parts.schedule.apply(records.next().expect("the step has its record")),
                Step::Own => self.apply_own(records.next().expect("the step has its record")),
                Step::Ending { unstored, records: count } => {
                    let Parts { runs, schedule, ports, .. } = self.parts;
                    unstored.iter().for_each(|outcome| runs.ending_stored(&outcome.id, schedule, ports));
                    records.by_ref().take(count as usize).for_each(|record| self.apply_own(record));
                }
                Step::Start { job, records: count } => {
                    records.by_ref().take(count as usize).for_each(|record| self.apply_own(record));
                    starts.push(job);
                }
            }
        }
        self.parts.ports.telemetry.record(Event::JobsScheduled(scheduled));
        self.parts.runs.count_detached(&mut self.parts.schedule);
        starts
    }

    /// Returns the job of a refused record to its queue, if it was taken from there for that record.
    fn put_back(&mut self, record: &Record) {
        let job = record.job_id().and_then(|id| self.parts.schedule.find(id));
        if let Some(job) = job.filter(|job| self.parts.schedule.place(*job) == Place::Leaving) {
            self.parts.schedule.requeue(job);
        }
    }

    fn apply_clients(&mut self, record: Record, author: &Author, is_action: bool) {
        let watched = Watched::before(&record, self.parts);
        let Parts { schedule, storage, runs, dispatcher, ports, .. } = self.parts;
        let revised = if let Record::ReviseJob(job) = &record { Some(job.id.clone()) } else { None };
        match &record {
            Record::RemoveJob(_) => ports.telemetry.record(Event::JobRemoved),
            Record::RemoveRule(id) => dispatcher.forget_rule(id),
            Record::Pause { rule, paused } if rule.is_empty() => {
                storage.leadership.awaits_hold = false;
                if *paused {
                    log::warn!("{HELD}");
                } else if schedule.lanes.is_held() {
                    log::info!("the hold has ended, and due jobs start again");
                }
            }
            Record::Progress(step) => runs.cancel(step, schedule, &mut *ports.runner),
            _ => {}
        }
        changes::apply(record, author, is_action, schedule, ports);
        revised.into_iter().for_each(|id| runs.revised(&id, schedule, ports.clock.now()));
        watched.into_iter().for_each(|job| job.end_waits(self.parts));
    }

    fn apply_own(&mut self, record: Record) {
        let watched = Watched::before(&record, self.parts);
        match record {
            Record::Progress(progress) => self.parts.runs.stored(*progress, &mut self.parts.schedule),
            other => self.parts.schedule.apply(other),
        }
        watched.into_iter().for_each(|job| job.end_waits(self.parts));
    }

    fn launch(&mut self, job: &Id) {
        let Parts { schedule, runs, dispatcher, ports, .. } = self.parts;
        // While the start was being stored, its rule may have been hidden by one with a faster rate.
        let slow_rule = schedule.rule_for(job).filter(|rule| rule.options.has_slow_rate());
        let is_early =
            slow_rule.and_then(|rule| dispatcher.gate.next_start(rule)) > Some(ports.clock.monotonic());
        let Some(attempt) = runs.launch(job, self.may_start && !is_early, schedule, ports) else { return };
        if attempt.rule.options.has_slow_rate() {
            dispatcher.gate.note_start(&attempt);
        }
        if !attempt.rule.target.is_worker() {
            ports.runner.start(attempt);
        }
    }

    fn reject(&mut self, mut batch: Batch, error: &StoreError) {
        let mut records = batch.records.drain(..);
        for step in batch.steps.drain(..) {
            match step {
                Step::Write { client, records: count, answer, .. } => {
                    records.by_ref().take(count as usize).for_each(|record| self.put_back(&record));
                    let refusal = match answer {
                        Answer::Count(_) => {
                            self.parts.flows.end_bulk(client);
                            cut_short(&error.to_string())
                        }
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
                    self.parts.runs.refused(unstored.or(outcome).expect("it has an outcome"));
                }
                Step::Read { client, id } => {
                    self.replies.push_back((client, brief(&self.parts.schedule, &id)))
                }
                Step::Mark => {
                    let mark = records.next().expect("the step has its mark");
                    self.parts.runs.mark_refused(mark.job_id().expect("it is a job's"));
                }
                Step::NeedsMet => self.put_back(&records.next().expect("the step has its record")),
                Step::Own => match records.next() {
                    Some(Record::Progress(progress)) => self.parts.runs.refused(progress),
                    record => self.put_back(&record.expect("the step has its record")),
                },
                Step::Start { job, records: count } => {
                    records.by_ref().take(count as usize).for_each(drop);
                    if self.parts.runs.start_refused(&job, &mut self.parts.schedule, &mut self.parts.ports) {
                        self.launch(&job);
                    }
                }
            }
        }
        drop(records);
        self.parts.storage.queue.recycle(batch);
    }
}
