//! What a closure is told.

use std::time::SystemTime;

use serde::de::DeserializeOwned;

use super::{Error, Scheduler};
use crate::{application::ports::Attempt, domain::Payload};

/// The job that a closure is called for.
#[derive(derive_more::Debug)]
#[debug("Job({})", attempt.job)]
#[non_exhaustive]
pub struct Job<'a> {
    pub(super) attempt: &'a Attempt,
    pub(super) scheduler: &'a Scheduler,
}

impl Job<'_> {
    /// The id that it was scheduled under.
    pub fn id(&self) -> &str {
        &self.attempt.job
    }

    /// The time that it was scheduled for, which may be well before now.
    pub fn scheduled_for(&self) -> SystemTime {
        self.attempt.execution.into()
    }

    /// The payload, read back from JSON. A job without one reads as `()` or `None`.
    pub fn payload<T: DeserializeOwned>(&self) -> Result<T, Error> {
        read_payload(self.attempt.payload.as_ref())
    }

    /// The number of this attempt within its run, from 1.
    pub fn attempt(&self) -> u32 {
        self.attempt.number
    }

    /// 32 hex digits that are the same for every attempt of this run, also after a crash.
    pub fn run_id(&self) -> String {
        self.attempt.id().to_string()
    }

    /// The scheduler that runs it, for setting or removing jobs, this one included.
    pub fn scheduler(&self) -> &Scheduler {
        self.scheduler
    }
}

pub(super) fn read_payload<T: DeserializeOwned>(payload: Option<&Payload>) -> Result<T, Error> {
    serde_json::from_str(payload.map_or("null", Payload::json))
        .map_err(|error| Error::invalid(format!("the payload: {error}")))
}
