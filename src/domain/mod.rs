//! What jobs, rules and times are. No I/O, no wire formats, and never the current time.

mod arguments;
mod claim;
mod cron;
pub mod dates;
pub mod duration;
mod follow_up;
mod id;
mod interval;
mod invalid;
mod job;
pub mod limits;
mod masking;
mod new_job;
mod payload;
mod reach;
mod recurrence;
mod rule;
mod rule_options;
mod scope;
mod target;
pub mod terminal;
mod time;
mod timing;
mod zones;

pub use arguments::Arguments;
pub use claim::{Claim, Token};
pub use cron::{Cron, forget_zone_rules};
pub use follow_up::Report;
pub use id::Id;
pub use interval::Interval;
pub use invalid::{Invalid, excerpt};
pub use job::{
    Attempt, CANCELLED, Detail, Job, JobView, LEFT_FILES, RunId, RunState, Status, means_cancelled,
};
pub use masking::{MASK, has_at_after_host, mask_url, parse_unambiguous_url};
pub use new_job::{GivenTime, NewJob, WriteId};
pub use payload::Payload;
pub use reach::Reach;
pub use recurrence::{Missed, Recurrence, Rhythm};
pub use rule::Rule;
pub use rule_options::{Body, RuleOptions};
pub use scope::Scope;
pub use target::Target;
pub use time::Timestamp;
pub use timing::Timing;
