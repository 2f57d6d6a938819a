//! When a wait for a job begins, and which records end it.

use std::collections::BTreeMap;

use super::reads::Reads;
use crate::{
    application::{
        api::{ClientId, Reply, WaitRequest},
        scheduler::parts::Parts,
        state::Record,
    },
    domain::Id,
};

/// A job that somebody waits for, and to which a record is about to be applied.
pub struct Watched {
    id: Id,
    /// The record takes a recurring job past a run. A finished or removed job speaks for itself.
    ends_occurrence: bool,
}

pub fn begin_wait(parts: &mut Parts, client: ClientId, request: WaitRequest, namespace: &Id) -> Reply {
    match parts.schedule.find(&request.id) {
        None => Reply::NotFound,
        Some(job) if parts.schedule.is_finished(job) || request.wait.is_zero() => {
            Reads::new(parts).job(&request.id, namespace)
        }
        Some(_) => {
            let (now, budget_bytes) = (parts.ports.clock.monotonic(), parts.settings.max_memory_bytes);
            let begun = parts.storage.leadership.check_ready();
            let begun =
                begun.and_then(|()| parts.waits.begin(client, request, namespace.clone(), now, budget_bytes));
            begun.map_or_else(Reply::Refused, Reply::WaitBegun)
        }
    }
}

impl Watched {
    pub fn before(record: &Record, parts: &Parts) -> Option<Self> {
        let id = record.job_id().filter(|id| parts.waits.has_any_for(id))?;
        let ends_occurrence = matches!(record, Record::Progress(step)
            if (step.attempt.is_some() || step.state.finished_at.is_some())
                && parts.schedule.find(id).is_some_and(|job| parts.schedule.time(job) < step.time));
        Some(Self { id: id.clone(), ends_occurrence })
    }

    /// Once the record is applied.
    pub fn end_waits(self, parts: &mut Parts) {
        match parts.schedule.find(&self.id) {
            None => parts.waits.end_for(&self.id, |_| Reply::NotFound),
            Some(job) if self.ends_occurrence || parts.schedule.is_finished(job) => {
                let report = |namespace: Id| (namespace.clone(), Reads::new(parts).job(&self.id, &namespace));
                let reports: BTreeMap<_, _> =
                    parts.waits.namespaces_of(&self.id).into_iter().map(report).collect();
                parts.waits.end_for(&self.id, |namespace| match &reports[namespace] {
                    Reply::Job(report) => Reply::Job(report.clone()),
                    _ => Reply::NotFound,
                });
            }
            Some(_) => {}
        }
    }
}
