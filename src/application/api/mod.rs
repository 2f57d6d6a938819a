//! What clients can ask and what they are told. Every protocol is a spelling of these types.

mod bulk;
mod cancels;
mod census;
mod claims;
mod command;
mod conditions;
mod filter;
mod history;
mod listing;
mod patches;
mod ranking;
mod survey;
mod views;
mod waits;

pub use self::{
    bulk::{Bulk, BulkAction},
    cancels::Cancel,
    census::Census,
    claims::{ClaimAction, ClaimRequest, ClaimStatus, Claimed, MOST_AT_ONCE, Update, Updates},
    command::{
        Admission, Arrival, Caller, ClientId, Code, Command, JobAction, Refusal, Reply, Stats,
        UNKNOWN_COMMAND,
    },
    conditions::{Change, Condition},
    history::HistoryRequest,
    listing::Listing,
    patches::RulePatch,
    survey::{LATE, Survey, Timeline},
    views::{BatchReport, JobReport, KeyCounts, Outage, RuleOutlook, RuleView, Running, Waiting, WorkerView},
    waits::{WaitId, WaitRequest},
};
#[cfg(test)]
pub use self::{
    filter::Filter,
    ranking::{Order, Ranking},
};
