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

pub use bounds::Bounds;
pub use bulk::{Action, Bulk};
pub use census::{Census, Counts};
pub use claims::{Ask, Claimed, Deed, MOST_AT_ONCE, Standing, Update, Updates};
pub use command::{
    Admission, Arrival, Caller, ClientId, Code, Command, Memory, Refusal, Reply, Stats, UNKNOWN_COMMAND,
};
pub use conditions::{Change, Condition};
pub use files::{Declared, Files};
pub use filter::Filter;
pub use listing::Listing;
pub use ranking::{Order, Ranking};
pub use record::{Progress, Record};
pub use schedule::{Loader, Schedule};
pub use scheduler::{Deadline, Ports, Scheduler, Settings, WORKERS};
use size::Size;
pub use slices::{Allowance, Cost};
pub use views::{JobReport, RuleState, RuleView, Running, Waiting};
