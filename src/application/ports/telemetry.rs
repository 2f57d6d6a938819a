//! What the scheduler reports for logs, metrics and traces.

use super::runner::Attempt;
use crate::{
    application::state::{Counts, Memory, RuleState},
    domain::{AttemptRecord, Id, JobView, Timestamp, Trace},
};

pub trait Telemetry: Send {
    fn record(&mut self, event: Event<'_>);
    /// Ids for a new span, or `None` while no traces are exported.
    fn new_trace(&mut self) -> Option<Trace>;
    /// Whether to send it `Event::Rules`.
    fn wants_rules(&self) -> bool {
        false
    }
}

pub enum Event<'a> {
    /// Jobs that a client set, once they are stored.
    JobsScheduled(u64),
    /// A client has set a job for a time that had passed, and it is stored `at` this moment.
    SetInThePast {
        job: JobView<'a>,
        at: Timestamp,
    },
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
