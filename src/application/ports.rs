//! What the scheduler needs of the world. No call here may block: an adapter takes the work,
//! wakes the loop when it is done, and hands the result over in `poll`.

use std::{fmt::Debug, sync::Arc, time::Duration};

use super::{census::Counts, command::Memory, record::Record, schedule::Schedule, views::RuleState};
use crate::domain::{AttemptRecord, Id, Job, Payload, Rule, RunId, Timestamp, duration};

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
    /// An empty batch stores nothing, and tells whether writing works.
    fn submit(&mut self, records: &[Record]);
    fn poll(&mut self) -> Option<StoreEvent>;
    /// About the most that it can now store in time in one batch.
    fn batch_bytes(&self) -> usize {
        usize::MAX
    }
    /// Whether others can leave writes in it. If not, it is asked none of the next three.
    fn has_inbox(&self) -> bool {
        false
    }
    /// Answered by one `Found`, unless the schedule is replaced first.
    fn find_calls(&mut self, _ids: Vec<Id>) {}
    /// The next batch takes these calls out of the inbox, with the earlier ones for the same ids.
    fn take_calls(&mut self, _receipts: &[Receipt]) {}
    /// Answers `Calls`, once each has been submitted or left to wait.
    fn end_calls(&mut self, _waiting_rows: u64) {}

    /// As last measured. `None` for a store that is no log, which is asked none of what follows.
    fn space(&self) -> Option<Space> {
        None
    }
    /// From now on it keeps so much of the disk free for itself, where it can. A compaction would take `copy_bytes`.
    fn keep_free(&mut self, _bytes: u64, _copy_bytes: u64) {}
    /// Looks at its file and its disk again, and writes nothing. Answered by `Inspected`.
    fn inspect(&mut self) {}
    /// Starts a compaction, which asks for the live state with `SliceWanted` and ends in `Compacted`.
    fn compact(&mut self) {}
    /// Answers one `SliceWanted`. Batches stored after the first `SliceWanted` are replayed over
    /// the slices, so the state may change between them.
    fn slice(&mut self, _records: &[Record], _last: bool) {}
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub log_bytes: u64,
    /// What the log and a copy of it can still get of the disk.
    pub available_bytes: u64,
    pub disk_bytes: u64,
}

pub enum StoreEvent {
    Stored(Result<(), StoreError>),
    /// Instead of `Stored`: the log is gone, and takes no batch until a compaction has written it again.
    Lost,
    Inspected {
        is_lost: bool,
    },
    SliceWanted,
    Compacted(Result<(), String>),
    /// Only from a store that several nodes share. Its first one is ready when the scheduler starts.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "no other store is shared"))]
    Role(Role),
    /// The next part of a store's inbox. It is void once the schedule has been replaced.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "no other store has an inbox"))]
    Calls(Vec<Call>),
    /// Answers `find_calls`.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "no other store has an inbox"))]
    Found(Result<FoundCalls, String>),
    /// So many rows were left when all of the inbox had been gone through.
    #[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "no other store has an inbox"))]
    CallsWaiting(u64),
}

/// A write that somebody has left in the store's inbox.
pub struct Call {
    pub receipt: Receipt,
    /// `None` for a removal.
    pub job: Option<Job>,
    /// An earlier call for its id is a removal, so it may replace a job that repeats.
    pub follows_removal: bool,
    /// Its own, and those of the earlier calls for its id.
    pub rows: u64,
}

pub struct FoundCalls {
    /// The last one for each id that was asked for, if it has any.
    pub calls: Vec<Call>,
    /// The ids of all calls in the inbox, unless there are many.
    pub all_ids: Option<Vec<Id>>,
}

/// Names a call, and with it the earlier ones for its id.
#[derive(Clone)]
pub struct Receipt {
    pub id: Id,
    pub serial: i64,
}

#[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "no other store is shared"))]
pub enum Role {
    /// With a `schedule` if memory no longer agrees with the store. A batch under way is then neither
    /// stored nor answered.
    Leader { lease: Arc<dyn Lease>, schedule: Option<Box<Schedule>> },
    /// It has the lease, and memory is out of date. That schedule can go, as if an empty one had replaced it.
    Loading,
    /// The node at this address leads.
    Standby(String),
    /// The store cannot be reached, for this cause.
    Cut(String),
}

/// The right to act for a group. It may lapse at any moment, and may come back.
pub trait Lease: Debug + Send + Sync {
    fn is_running(&self) -> bool;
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
}

/// One attempt at one job.
#[derive(Clone, Debug)]
pub struct Attempt {
    pub job: Id,
    /// The time that the job was scheduled for.
    pub execution: Timestamp,
    pub payload: Option<Payload>,
    pub rule: Arc<Rule>,
    /// From 1.
    pub number: u32,
    /// It is late on purpose: after a failure, for a client that has asked for the run again, or by its jitter.
    pub is_retry: bool,
    pub started_at: Timestamp,
    /// By the monotonic clock.
    pub started: Duration,
    /// The attempt's span, while traces are exported.
    pub trace: Option<Trace>,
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
    /// Its process was signalled, and so may have left its work half done whatever its exit status.
    Stopped,
    /// Its worker has asked for no retry.
    Final,
    /// Its worker's lease has run out.
    LeaseExpired,
    /// The target has not taken the message: no connection was made, or it answered 502.
    Unreachable,
    /// The target has not taken the message, for having too much to do: it answered 429 or 503, or connecting timed out.
    Busy,
    /// A webhook was sent, and got no answer in time.
    Unanswered,
}

/// The process's real memory, which gaps between allocations can make far larger than the budget's estimate.
pub trait MemoryGauge: Send {
    /// The bytes in use and their limit, for the limit that is closest to being reached.
    fn read(&mut self) -> Option<(u64, u64)>;
    /// Hands what has been freed back to the system.
    fn give_back(&mut self) {}
}

pub trait Telemetry: Send {
    fn record(&mut self, event: Event<'_>);
    /// Ids for a new span, or `None` while no traces are exported.
    fn new_trace(&mut self) -> Option<Trace>;
    /// Whether to send it `Event::Rules`.
    fn wants_rules(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trace {
    pub trace_id: u128,
    pub span_id: u64,
}

pub enum Event<'a> {
    /// Jobs that a client set, once they are stored.
    JobsScheduled(u64),
    /// A client's removal, once it is stored.
    JobRemoved,
    Compacted,
    /// After each turn.
    Levels {
        counts: Counts,
        memory: Memory,
        waiting_calls: u64,
    },
    /// Within a second of a change.
    Rules(&'a [(Id, RuleState)]),
    /// At a ceiling.
    FollowUpDropped,
    Connections(usize),
    /// A request whose reply is ready to be sent. Reported for every request, so it must cost little.
    Request {
        command: &'static str,
        id: &'a str,
        received_at: Timestamp,
        success: bool,
    },
    AttemptEnded {
        attempt: &'a Attempt,
        record: &'a AttemptRecord,
    },
    /// A due job failed without an attempt.
    NotRun {
        job: &'a str,
        reason: &'a str,
    },
}

impl Attempt {
    /// A runner asks this last of all, since the process may have been frozen while the run waited.
    pub fn may_begin(&self) -> bool {
        self.lease.as_ref().is_none_or(|lease| lease.is_running())
    }

    pub fn id(&self) -> RunId {
        RunId::derive(&self.job, self.execution, self.payload.as_ref().map(Payload::json))
    }

    /// `None` for a retry, which is late on purpose.
    pub fn lateness(&self) -> Option<Duration> {
        (!self.is_retry).then(|| self.started_at.since(self.execution))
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

    /// An ordinary one.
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
        matches!(self.result, AttemptResult::Withdrawn { .. })
    }

    pub fn is_turned_away(&self) -> bool {
        self.as_failure().is_some_and(|failure| failure.kind.is_turned_away())
    }
}

impl From<AttemptResult> for Outcome {
    fn from(result: AttemptResult) -> Self {
        Self { result, output: Vec::new() }
    }
}

impl From<Failure> for Outcome {
    fn from(failure: Failure) -> Self {
        AttemptResult::Failed(failure).into()
    }
}

impl FailureKind {
    /// For a webhook that was answered with this status.
    pub fn of_http_status(status: u16) -> Self {
        match status {
            429 | 503 => Self::Busy,
            502 => Self::Unreachable,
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

impl Trace {
    pub fn from_parent_header(text: &str) -> Option<Self> {
        let mut parts = text.split('-').skip(1);
        Some(Self {
            trace_id: u128::from_str_radix(parts.next()?, 16).ok()?,
            span_id: u64::from_str_radix(parts.next()?, 16).ok()?,
        })
    }

    /// The value of a W3C `traceparent` header.
    pub fn parent_header(self) -> String {
        format!("00-{:032x}-{:016x}-01", self.trace_id, self.span_id)
    }
}

pub fn timed_out(timeout: Duration) -> String {
    format!("timed out after {}", duration::format(timeout))
}
