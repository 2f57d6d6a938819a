//! Jobs and rules as JSON, the same for every interface that speaks it.

mod bulk;
mod claim;
mod fields;
mod history;
mod job;
mod options;
mod patch;
mod payload;
mod rule;

pub use bulk::read_bulk;
pub use claim::{ClaimedJson, read_cancel, read_claim_request, read_updates, set_update_option};
pub use history::{EntryJson, PageJson};
pub use job::{BatchJson, JobJson, JobsReader, read_job, read_job_with_id};
pub use options::{job_members, members, rule_members};
pub use patch::read_rule_patch;
pub use payload::{PayloadJson, read_payload, text_payload};
pub use rule::{RuleJson, RunnerJson, read_rule};
use serde::Serialize;

pub fn write(out: &mut Vec<u8>, value: &impl Serialize) {
    serde_json::to_writer(out, value).expect("our shapes serialize, and a vector takes every write");
}

pub fn to_text(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("our shapes serialize")
}

/// Serializes as the text that it displays.
struct Text<T>(T);

impl<T: std::fmt::Display> Serialize for Text<T> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}
