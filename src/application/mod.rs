//! The scheduler and its four ports. No sockets, files, threads or wire formats.

mod bounds;
mod command;
mod listing;
pub mod ports;
mod record;
mod schedule;
mod scheduler;
mod size;
mod slices;

pub use bounds::Bounds;
pub use command::{
    Admission, Caller, ClientId, Code, Command, Memory, Refusal, Reply, RuleView, Stats, UNKNOWN_COMMAND,
};
pub use listing::Listing;
pub use record::{Progress, Record};
pub use schedule::{Loader, Schedule};
pub use scheduler::{Deadline, Ports, Scheduler, Settings, WORKERS};
use size::Size;
pub use slices::{Allowance, Cost};
