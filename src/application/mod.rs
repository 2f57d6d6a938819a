//! The scheduler and its four ports. No sockets, files, threads or wire formats.

mod bounds;
mod bulk;
mod census;
mod claims;
mod command;
mod conditions;
mod files;
mod filter;
mod listing;
mod packing;
pub mod ports;
mod ranking;
mod record;
mod schedule;
mod scheduler;
mod shelves;
mod size;
mod slices;
mod views;

#[cfg(test)]
pub use self::{
    bounds::Bounds,
    command::Memory,
    filter::Filter,
    ranking::{Order, Ranking},
};
pub use self::{
    bulk::{Bulk, BulkAction},
    census::Counts,
    claims::{ClaimAction, ClaimRequest, ClaimStatus, Claimed, MOST_AT_ONCE, Update, Updates},
    command::{
        Admission, Arrival, Caller, ClientId, Code, Command, JobAction, Refusal, Reply, Stats,
        UNKNOWN_COMMAND,
    },
    conditions::Condition,
    files::{Declared, Files},
    listing::Listing,
    record::{Progress, Record},
    schedule::{Loader, Schedule},
    scheduler::{Deadline, MOST_SLOTS, Ports, Scheduler, Settings},
    slices::Allowance,
    views::{JobReport, RuleState, RuleView, Running, Waiting},
};
