//! What jobs, rules and times are. No I/O, no wire formats, and never the current time.

#[macro_use]
mod macros;

mod arguments;
mod claim;
mod cron;
pub mod dates;
pub mod duration;
mod follow_up;
mod history;
mod id;
mod interval;
mod invalid;
mod job;
mod job_input;
mod job_options;
pub mod limits;
mod masking;
mod new_job;
mod option;
mod payload;
mod quota;
mod reach;
mod recurrence;
mod rule;
mod rule_options;
mod run_state;
mod scope;
mod target;
pub mod terminal;
mod time;
mod zones;

pub use arguments::Arguments;
pub use claim::{Claim, Token};
pub use cron::{Cron, forget_zone_rules};
pub use follow_up::Report;
pub use history::{Author, Entry, HistoryEvent};
pub use id::Id;
pub use interval::Interval;
pub use invalid::{Invalid, excerpt};
pub use job::{AttemptRecord, Detail, Job, JobView, RunId, Status};
pub use job_input::JobInput;
pub use job_options::{JOB_OPTIONS, JobOption, JobOptions};
pub use masking::{MASK, has_at_after_host, mask_url, mask_webhook_url, parse_unambiguous_url};
pub use new_job::{GivenTime, NewJob, WriteId};
pub use option::{OptionInfo, OptionKind};
pub use payload::Payload;
pub use quota::{ByNamespace, Quota};
pub use reach::Reach;
pub use recurrence::{Missed, Recurrence, Rhythm};
pub use rule::{NewRule, Rule};
pub use rule_options::{Body, RULE_OPTIONS, RuleOption, RuleOptions};
pub use run_state::{CANCELLED, NextAttempt, RunError, RunState};
pub use scope::Scope;
pub use target::Target;
pub use time::Timestamp;
