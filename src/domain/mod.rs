//! What jobs, rules and times are. No I/O, no wire formats, and never the current time.

pub mod duration;
mod id;
mod invalid;
mod job;
pub mod limits;
mod message;
mod rule;
mod scope;
mod target;
mod time;

pub use id::Id;
pub use invalid::{Invalid, excerpt};
pub use job::{Attempt, Detail, Job, JobView, RunId, RunState, Status};
pub use message::{Body, Message};
pub use rule::Rule;
pub use scope::Scope;
pub use target::{Target, mask_url};
pub use time::Timestamp;
