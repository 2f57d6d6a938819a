//! Making attempts.

use std::{sync::Arc, time::Duration};

use super::shared_store::Lease;
use crate::domain::{Id, Payload, Rule, RunId, Timestamp, Trace, duration};

pub trait Runner: Send {
    /// Answered by one `Finished`. The scheduler alone bounds how many are under way.
    fn start(&mut self, attempt: Attempt);
    fn poll(&mut self) -> Option<Finished>;
    /// Ends the attempt early, if it can. Returns false if it cannot. The attempt is answered either way.
    fn stop(&mut self, _job: &Id, _rule: &Rule) -> bool {
        false
    }
    fn watch(&self, _job: &str) -> Live {
        Live::default()
    }
}

/// What can be seen of an attempt under way.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Live {
    pub pid: Option<u32>,
    /// The name of the worker that has claimed it.
    pub worker: Option<Id>,
    /// The end of what it has printed, and how much that is in all.
    pub output: Vec<u8>,
    pub output_bytes: u64,
    /// What its worker has last said of its progress.
    pub progress: Option<Payload>,
}

/// One attempt at one job.
#[derive(Clone, Debug)]
pub struct Attempt {
    pub job: Id,
    /// The time that the job was scheduled for.
    pub execution: Timestamp,
    pub payload: Option<Payload>,
    pub rule: Arc<Rule>,
    /// Counts the attempts of one run, from 1.
    pub number: u32,
    /// When its time, its jitter and its needs let it start. `None` if it is late on purpose: after a failure or a
    /// snooze, or for a client that has asked for the run again.
    pub due: Option<Timestamp>,
    pub started_at: Timestamp,
    /// By the monotonic clock.
    pub started: Duration,
    /// The attempt's span while traces are exported, and otherwise the job's `traceparent`.
    pub trace: Option<Trace>,
    /// While traces are exported: the span that set the job. It is the parent if it has the same trace id, and otherwise a link.
    pub origin: Option<Box<Trace>>,
    pub lease: Option<Arc<dyn Lease>>,
}

#[derive(Clone, Debug)]
pub struct Finished {
    pub attempt: Attempt,
    pub outcome: Outcome,
}

/// How an attempt has ended, with the end of what it has printed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    pub result: AttemptResult,
    /// What a worker has returned from an attempt that has succeeded.
    pub value: Option<Payload>,
    pub output: Vec<u8>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum AttemptResult {
    #[default]
    Succeeded,
    Failed(Failure),
    /// The attempt was never made, and does not count. If the system lacked something for it, `shortage` says what.
    Withdrawn {
        shortage: Option<String>,
    },
    /// A worker has handed the attempt back for so long. It does not count either.
    Snoozed(Duration),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Failure {
    pub kind: FailureKind,
    pub error: String,
    /// The HTTP or exit status.
    pub status: Option<u16>,
    /// How long the target has asked us to wait.
    pub retry_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum FailureKind {
    #[default]
    Ordinary,
    /// The process was signalled, and so may have left its work half done whatever its exit status.
    Stopped,
    /// Its worker has asked for no retry.
    Final,
    /// Its worker's lease has run out.
    LeaseExpired,
    /// The target has not taken the message: no connection was made.
    Unreachable,
    /// The target has not taken the message, for having too much to do: it answered 429, 502 or 503, or connecting timed out.
    Busy,
    /// A webhook was sent, and got no answer in time, or 504 from a gateway that got none.
    Unanswered,
}

impl Attempt {
    /// A runner asks this last of all, since the process may have been frozen while the run waited.
    pub fn may_begin(&self) -> bool {
        self.lease.as_ref().is_none_or(|lease| lease.is_running())
    }

    pub fn id(&self) -> RunId {
        RunId::derive(&self.job, self.execution, self.payload.as_ref().map(Payload::json))
    }
}

impl Outcome {
    pub fn withdrawn() -> Self {
        AttemptResult::Withdrawn { shortage: None }.into()
    }

    /// The job waits, and uses up no attempt.
    pub fn shortage(cause: impl ToString) -> Self {
        AttemptResult::Withdrawn { shortage: Some(cause.to_string()) }.into()
    }

    /// A failure of the kind `Ordinary`.
    pub fn failure(error: impl Into<String>) -> Self {
        Self::failure_of_kind(FailureKind::Ordinary, error)
    }

    pub fn failure_of_kind(kind: FailureKind, error: impl Into<String>) -> Self {
        Failure { kind, error: error.into(), ..Failure::default() }.into()
    }

    pub fn as_failure(&self) -> Option<&Failure> {
        if let AttemptResult::Failed(failure) = &self.result { Some(failure) } else { None }
    }

    /// `None` unless it has failed.
    pub fn error(&self) -> Option<&str> {
        self.as_failure().map(|failure| &*failure.error)
    }

    pub fn is_success(&self) -> bool {
        self.result == AttemptResult::Succeeded
    }

    pub fn is_withdrawn(&self) -> bool {
        matches!(self.result, AttemptResult::Withdrawn { .. } | AttemptResult::Snoozed(_))
    }

    pub fn is_turned_away(&self) -> bool {
        self.as_failure().is_some_and(|failure| failure.kind.is_turned_away())
    }
}

impl From<AttemptResult> for Outcome {
    fn from(result: AttemptResult) -> Self {
        Self { result, ..Self::default() }
    }
}

impl From<Failure> for Outcome {
    fn from(failure: Failure) -> Self {
        AttemptResult::Failed(failure).into()
    }
}

impl FailureKind {
    /// The kind of failure for a webhook that was answered with this status.
    pub fn of_http_status(status: u16) -> Self {
        match status {
            429 | 502 | 503 => Self::Busy,
            504 => Self::Unanswered,
            _ => Self::Ordinary,
        }
    }

    /// Whether the target has certainly not taken the message, so that a retry cannot repeat its effect.
    pub fn is_turned_away(self) -> bool {
        matches!(self, Self::Unreachable | Self::Busy)
    }

    /// Whether fewer attempts at once would probably fare better.
    pub fn shows_overload(self) -> bool {
        matches!(self, Self::Busy | Self::Unanswered)
    }
}

pub fn timed_out(timeout: Duration) -> String {
    format!("timed out after {}", duration::format(timeout))
}
