//! A follow-up appears only for a run that has ended for good, once, and together with that run's outcome.

use serde_json::Value;

use super::{
    super::workload::FOLLOW_UP,
    Census,
    model::Model,
    ticket::{Ticket, has_status},
};
use crate::domain::{Id, Job, Status};

const CHAIN: usize = 32;

/// Adds those that the census has and the model does not know, and returns their ids.
pub fn take_new(model: &mut Model, census: &Census) -> Result<Vec<Id>, String> {
    let is_new = |job: &&Job| model.jobs.get(&job.id).is_none_or(|life| life.stored.time != job.time);
    let new: Vec<_> =
        census.jobs.values().filter(|job| job.id.starts_with(FOLLOW_UP)).filter(is_new).collect();
    for job in &new {
        let payload = job.view().payload().cloned();
        let told: Value = serde_json::from_str(payload.as_ref().map_or("", |payload| payload.json()))
            .map_err(|error| format!("{error}: {job:?}"))?;
        let (followed, is_success) =
            (Id::unchecked(told["job_id"].as_str().unwrap_or_default()), told["error"].is_null());
        let has_status = told["error"].as_str().is_some_and(has_status);
        if !model.tickets.remove(&Ticket { job: followed, follow_up: job.id.clone(), is_success, has_status })
        {
            return Err(format!("a follow-up without a cause, or for the second time: {job:?}"));
        }
        let is_too_deep = job.id.starts_with(&FOLLOW_UP.repeat(CHAIN + 1));
        if is_too_deep != (job.status == Status::Failed) {
            return Err(format!("a chain ends at the wrong length: {job:?}"));
        }
        model.set(if is_too_deep {
            Job::clone(job)
        } else {
            Job::with_options(job.id.clone(), job.time, payload, None)
        });
    }
    Ok(new.into_iter().map(|job| job.id.clone()).collect())
}
