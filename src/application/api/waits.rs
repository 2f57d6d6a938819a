//! Waiting for the end of a job's run.

use std::time::Duration;

use super::claims::{LONGEST_WAIT, wait};
use crate::domain::{Id, Invalid};

/// It is answered at once, or by `Reply::WaitBegun` and later by `Reply::WaitEnded`.
#[derive(Clone, Debug, PartialEq)]
pub struct WaitRequest {
    pub id: Id,
    pub wait: Duration,
}

impl WaitRequest {
    /// `time` is the client's text for the option `wait`.
    pub fn new(id: Id, time: Option<&str>) -> Result<Self, Invalid> {
        Ok(Self { id, wait: time.map_or(Ok(LONGEST_WAIT), wait)? })
    }
}

/// Names one wait. Later ones are higher.
pub type WaitId = u64;
