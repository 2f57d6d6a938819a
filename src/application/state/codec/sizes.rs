//! How large a record will be, without encoding it anywhere.

use super::{
    primitives::Count,
    writing::{encode_record, write_detail, write_job, write_progress, write_rule},
};
use crate::{
    application::{
        slices::{Allowance, Cost},
        state::record::Record,
    },
    domain::{AttemptRecord, Detail, JobView, Rule, RunState, Status, Timestamp},
};

/// What a logfile puts before each record: its length and its checksum.
pub const RECORD_HEAD_BYTES: usize = 8;

/// The most bytes that something takes in a logfile, which the encoder itself counts. Budgets and batches go by it.
pub trait StoredSize {
    fn stored_bytes(&self) -> usize;
}

/// As `StoredSize`, for a job without a detail.
#[inline]
pub fn plain_job_bytes(id_bytes: usize) -> usize {
    JobView { id: "", time: Timestamp(0), status: Status::Planned, detail: None }.stored_bytes() + id_bytes
}

impl Record {
    /// The next records, as many as the allowance pays for. Empty at their end.
    pub fn take_slice(records: &mut impl Iterator<Item = Self>, mut allowance: Allowance) -> Vec<Self> {
        let mut slice = Vec::new();
        while !allowance.is_spent()
            && let Some(record) = records.next()
        {
            allowance.spend(Cost::LOOK + Cost::bytes(record.stored_bytes()));
            slice.push(record);
        }
        slice
    }
}

impl StoredSize for Record {
    fn stored_bytes(&self) -> usize {
        RECORD_HEAD_BYTES + count(|out| encode_record(self, out))
    }
}

impl StoredSize for JobView<'_> {
    #[inline]
    fn stored_bytes(&self) -> usize {
        RECORD_HEAD_BYTES + count(|out| write_job(out, *self))
    }
}

impl StoredSize for Rule {
    fn stored_bytes(&self) -> usize {
        RECORD_HEAD_BYTES + count(|out| write_rule(out, self))
    }
}

impl StoredSize for Detail {
    fn stored_bytes(&self) -> usize {
        count(|out| write_detail(out, self))
    }
}

impl StoredSize for RunState {
    fn stored_bytes(&self) -> usize {
        count(|out| write_progress(out, self, &[]))
    }
}

impl StoredSize for [AttemptRecord] {
    fn stored_bytes(&self) -> usize {
        count(|out| write_progress(out, &RunState::default(), self))
    }
}

#[inline]
fn count(write: impl FnOnce(&mut Count)) -> usize {
    let mut count = Count(0);
    write(&mut count);
    count.0
}
