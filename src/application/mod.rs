//! The scheduler. No sockets, files, threads or wire formats.
//!
//! From the bottom up: `state` has the jobs and rules, `ports` what the scheduler needs of the world, `api` what clients
//! can ask, and `scheduler` ties them together. None imports from one that comes later.

/// A `Refusal` with one of the `Code`s, and a message as `format!` takes it.
macro_rules! refusal {
    ($code:ident, $($message:tt)*) => {
        $crate::application::Refusal { code: $crate::application::Code::$code, message: format!($($message)*) }
    };
}

mod api;
mod bounds;
pub mod ports;
mod scheduler;
mod settings;
mod slices;
mod state;

#[cfg(feature = "postgres")]
pub use self::state::Progress;
pub use self::{
    api::{
        Admission, Arrival, BatchReport, Bulk, BulkAction, Caller, Cancel, ClaimAction, ClaimRequest,
        ClaimStatus, Claimed, ClientId, Code, Command, Condition, HistoryRequest, JobAction, JobReport,
        KeyCounts, LATE, Listing, MOST_AT_ONCE, Refusal, Reply, RulePatch, RuleView, Running, Stats, Survey,
        Timeline, UNKNOWN_COMMAND, Update, Updates, WaitId, WaitRequest, Waiting, WorkerView,
    },
    scheduler::{Deadline, Scheduler},
    settings::{MOST_SLOTS, Settings},
    slices::Allowance,
    state::{
        Counts, Declared, DecodeError, Files, Loader, QuotaUse, RECORD_HEAD_BYTES, Record, RuleState,
        Schedule, Size, StoredSize, decode_record, encode_record,
    },
};
#[cfg(test)]
pub use self::{
    api::{Filter, Order, Ranking},
    bounds::Bounds,
};
