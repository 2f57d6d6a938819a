//! How far a job's current run has come, and how its last one ended.

use std::num::NonZeroU32;

use super::{Claim, JobView, Payload, Timestamp};

/// The error of a run or an attempt that a client has ended.
pub const CANCELLED: &str = "cancelled";
const LEFT_FILES: &str = "cancelled: the job is in no file any more";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RunState {
    pub next_attempt: NextAttempt,
    /// When the last run ended. A recurring job keeps this only if that run was cancelled or had no attempt; otherwise its history tells.
    pub finished_at: Option<Timestamp>,
    /// Why the last attempt or run did not succeed.
    pub error: Option<RunError>,
    /// While a worker has the attempt.
    pub claim: Option<Box<Claim>>,
    /// The payload that this run began with, if the job has been given another since.
    pub run_payload: Option<Box<Option<Payload>>>,
    /// What a worker has returned from the last run.
    pub result: Option<Payload>,
    /// When the jobs and batches that this one needs let it go. It outlasts retries, and the end of the run.
    pub needs_met_at: Option<Timestamp>,
}

/// When the next attempt of a job's current run is due.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum NextAttempt {
    /// At the job's time. A recurring job that is late may move on to a later occurrence.
    #[default]
    OnSchedule,
    /// The run's first attempt is due at this time, and a recurring job keeps to its occurrence. That is so once a
    /// client has asked for the run, or once it has begun.
    Pinned(Timestamp),
    /// So many attempts of the run have failed.
    Retry { at: Timestamp, failures: NonZeroU32 },
    /// A worker has handed the attempt back until this time.
    Snoozed { at: Timestamp, failures: u32 },
}

#[derive(Clone, Debug, PartialEq)]
pub enum RunError {
    Failed(Box<str>),
    /// A client has ended the run.
    Cancelled,
    /// The job was declared in a file, and no longer is.
    LeftFiles,
}

impl RunState {
    /// A state that has nothing of the job's present one, but that its needs have been met.
    pub fn after(job: JobView<'_>) -> Self {
        Self { needs_met_at: job.needs_met_at(), ..Self::default() }
    }

    pub fn is_cancelled(&self) -> bool {
        self.error.as_ref().is_some_and(RunError::is_cancel)
    }

    /// When a client cancelled the last run, if one did.
    pub fn cancelled_at(&self) -> Option<Timestamp> {
        self.finished_at.filter(|_| self.error == Some(RunError::Cancelled))
    }

    pub fn result_bytes(&self) -> usize {
        self.result.as_ref().map_or(0, |result| result.json().len())
    }

    pub fn error_text(&self) -> Option<&str> {
        self.error.as_ref().map(RunError::text)
    }
}

impl NextAttempt {
    /// From the two values that storage has, which are those of `time` and `failures`.
    pub fn from_parts(time: Option<Timestamp>, failures: u32) -> Self {
        match (time, NonZeroU32::new(failures)) {
            (None, _) => Self::OnSchedule,
            (Some(at), None) => Self::Pinned(at),
            (Some(at), Some(failures)) => Self::Retry { at, failures },
        }
    }

    /// Adds the third value that storage has, which is that of `is_snoozed`.
    pub fn snoozed_if(self, is_snoozed: bool) -> Self {
        self.time().filter(|_| is_snoozed).map_or(self, |at| Self::Snoozed { at, failures: self.failures() })
    }

    pub fn is_snoozed(self) -> bool {
        matches!(self, Self::Snoozed { .. })
    }

    /// `None` if it follows from the job's time.
    pub fn time(self) -> Option<Timestamp> {
        match self {
            Self::OnSchedule => None,
            Self::Pinned(at) | Self::Retry { at, .. } | Self::Snoozed { at, .. } => Some(at),
        }
    }

    pub fn failures(self) -> u32 {
        match self {
            Self::OnSchedule | Self::Pinned(_) => 0,
            Self::Retry { failures, .. } => failures.get(),
            Self::Snoozed { failures, .. } => failures,
        }
    }
}

impl RunError {
    /// The reverse of `text`, for an error that is stored or shown.
    pub fn from_text(text: &str) -> Self {
        match text {
            CANCELLED => Self::Cancelled,
            LEFT_FILES => Self::LeftFiles,
            _ => Self::Failed(text.into()),
        }
    }

    pub fn text(&self) -> &str {
        match self {
            Self::Failed(text) => text,
            Self::Cancelled => CANCELLED,
            Self::LeftFiles => LEFT_FILES,
        }
    }

    pub fn is_cancel(&self) -> bool {
        matches!(self, Self::Cancelled | Self::LeftFiles)
    }
}
