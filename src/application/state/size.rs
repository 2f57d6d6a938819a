//! What jobs and rules take of each thing that has a ceiling.

use derive_more::{Add, AddAssign, Sub, SubAssign, Sum};

use super::{
    codec::{StoredSize, plain_job_bytes},
    packing::{self, MOST_SHELVED_BYTES, TAG_BYTES, shelved_bytes},
};
use crate::domain::{AttemptRecord, Detail, JobOptions, JobView, Rule};

/// A job's entries in the index and in a heap, with the room that those keep for growing.
const ENTRIES_BYTES: usize = 26;
/// An entry in a tree that is kept for some jobs only, whose nodes are little more than half full.
pub const TREE_ENTRY_BYTES: usize = 26;
/// A job's entry among the members of its batch.
const MEMBER_BYTES: usize = 5;
/// A job's entry among those that have a need, beside that need's id. It is less where many jobs have the need.
const NEED_BYTES: usize = 224;
/// A rule, its lane, its entries in the maps and what is learnt from its attempts, beside its text.
const RULE_BYTES: usize = 2560;
/// So much of a rule's text does not count as payload, since any rule needs some.
const FREE_RULE_TEXT_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Add, AddAssign, Sub, SubAssign, Sum)]
pub struct Size {
    pub jobs: i64,
    /// Bytes of payloads, output and large rules.
    pub data: i64,
    /// Bytes of memory, by an estimate. Not a job's cell in the arena, which outlasts the job, nor what jobs share.
    pub memory: i64,
    /// The most bytes that it takes in a compacted logfile.
    pub stored_bytes: i64,
}

impl Size {
    #[inline]
    pub fn of_plain_job(id_bytes: usize) -> Self {
        Self {
            jobs: 1,
            data: 0,
            memory: ENTRIES_BYTES as i64,
            stored_bytes: plain_job_bytes(id_bytes) as i64,
        }
    }

    #[inline]
    pub fn of(job: JobView<'_>) -> Self {
        Self::of_plain_job(job.id.len()) + job.detail.map(Self::of_detail).unwrap_or_default()
    }

    pub fn of_detail(detail: &Detail) -> Self {
        let output = Self::of_output(detail);
        Self {
            jobs: 0,
            data: output.data + detail.payload_bytes() as i64,
            memory: output.memory + (memory_bytes(detail) + flow_bytes(&detail.options)) as i64,
            stored_bytes: detail.stored_bytes() as i64,
        }
    }

    /// The part of a job's size that dropping its output frees.
    pub fn of_output(detail: &Detail) -> Self {
        let data = detail.output_bytes() as i64;
        // A sixteenth goes to rounding.
        Self {
            jobs: 0,
            data,
            memory: if data > 0 { TREE_ENTRY_BYTES as i64 + data + data / 16 } else { 0 },
            stored_bytes: data,
        }
    }

    pub fn of_rule(rule: &Rule) -> Self {
        let stored_bytes = rule.stored_bytes();
        // Options are kept both as they were given and as they are used, and names in several maps.
        let options: usize = rule.options.given().iter().map(|(_, value)| 160 + value.len()).sum();
        let further_bytes =
            RULE_BYTES + 3 * (rule.id.len() + rule.pattern.len()) + options + rule.target.arguments_size().0;
        Self {
            jobs: 0,
            data: stored_bytes.saturating_sub(FREE_RULE_TEXT_BYTES) as i64,
            memory: (stored_bytes + further_bytes) as i64,
            stored_bytes: stored_bytes as i64,
        }
    }

    /// Each figure of `self` with that of `other`.
    pub fn combine(self, other: Self, with: impl Fn(i64, i64) -> i64) -> Self {
        Self {
            jobs: with(self.jobs, other.jobs),
            data: with(self.data, other.data),
            memory: with(self.memory, other.memory),
            stored_bytes: with(self.stored_bytes, other.stored_bytes),
        }
    }

    /// By how much each figure passes that of `most`.
    pub fn beyond(self, most: Self) -> Self {
        self.combine(most, |have, most| have.saturating_sub(most).max(0))
    }

    pub fn is_zero(self) -> bool {
        self == Self::default()
    }
}

fn flow_bytes(options: &JobOptions) -> usize {
    if options.is_empty() {
        return 0;
    }
    let needs_bytes: usize = options.needs().map(|(_, id)| NEED_BYTES + id.len()).sum();
    needs_bytes + options.batch().map_or(0, |_| MEMBER_BYTES)
}

/// The memory that a detail takes, without its output.
fn memory_bytes(detail: &Detail) -> usize {
    match TAG_BYTES + packing::bytes_without_output(detail) {
        packed @ ..=MOST_SHELVED_BYTES => shelved_bytes(packed),
        // It is not packed then. Its parts have allocations of their own.
        texts => texts + 2 * size_of::<Detail>() + detail.history.len() * size_of::<AttemptRecord>(),
    }
}
