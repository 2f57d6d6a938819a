//! What the scheduler needs of the world. No call here may block: an adapter takes the work,
//! wakes the loop when it is done, and hands the result over in `poll`.

use std::{sync::Arc, time::Duration};

use super::Record;
use crate::domain::{Attempt, Id, Rule, RunId, Timestamp};

pub trait Clock: Send {
    /// The wall clock, which may step either way.
    fn now(&self) -> Timestamp;
    /// Time since some fixed moment. It never steps.
    fn monotonic(&self) -> Duration;
}

/// A stream of batches, each stored whole or not at all.
pub trait Persistence: Send {
    fn name(&self) -> &'static str;
    /// Answered by one `Stored`. The next batch is submitted only after that.
    fn submit(&mut self, records: &[Record]);
    fn poll(&mut self) -> Option<StoreEvent>;

    /// The size of a store that needs compaction; `None` for one that does not.
    fn log_bytes(&self) -> Option<u64> {
        None
    }
    /// Starts a compaction, which asks for the live state with `SliceWanted` and ends in `Compacted`.
    fn compact(&mut self) {}
    /// Answers one `SliceWanted`. Batches stored after the first `SliceWanted` are replayed over
    /// the slices, so the state may change between them.
    fn slice(&mut self, _records: &[Record], _last: bool) {}
}

pub enum StoreEvent {
    Stored(Result<(), StoreError>),
    SliceWanted,
    Compacted(Result<(), String>),
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum StoreError {
    /// The batch left no trace.
    #[error("{0}")]
    Refused(String),
    /// The batch could not be taken back for certain.
    #[error("{0}")]
    Unknown(String),
}

pub trait Runner: Send {
    /// Answered by one `Finished`. The scheduler starts no more than the worker pool can take.
    fn start(&mut self, run: Run);
    fn poll(&mut self) -> Option<Finished>;
}

/// One attempt at one job.
#[derive(Clone, Debug)]
pub struct Run {
    pub job: Id,
    /// The time that the job was scheduled for.
    pub execution: Timestamp,
    pub rule: Arc<Rule>,
    /// From 1.
    pub attempt: u32,
    pub started_at: Timestamp,
    /// By the monotonic clock.
    pub started: Duration,
}

pub struct Finished {
    pub run: Run,
    pub outcome: Outcome,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    /// `None` if the attempt succeeded.
    pub error: Option<String>,
    pub output: Vec<u8>,
}

pub trait Telemetry: Send {
    fn record(&mut self, event: Event<'_>);
}

pub enum Event<'a> {
    AttemptEnded {
        run: &'a Run,
        attempt: &'a Attempt,
    },
    /// A due job failed without an attempt.
    NotRun {
        job: &'a str,
        reason: &'a str,
    },
}

impl Run {
    pub fn id(&self) -> RunId {
        RunId::derive(&self.job, self.execution, None)
    }
}

impl Outcome {
    pub fn failure(error: impl Into<String>) -> Self {
        Self { error: Some(error.into()), ..Self::default() }
    }
}
