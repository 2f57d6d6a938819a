//! The time.

use std::time::Duration;

use crate::domain::Timestamp;

pub trait Clock: Send {
    /// The wall clock, which may step either way.
    fn now(&self) -> Timestamp;
    /// Time since some fixed moment. It never steps.
    fn monotonic(&self) -> Duration;
}

/// One reading of both clocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    pub wall: Timestamp,
    pub monotonic: Duration,
}
