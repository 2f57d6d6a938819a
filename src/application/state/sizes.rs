//! How much the schedule holds, and what of that can be done without. The totals are kept as jobs come and go,
//! never scanned for.

use std::collections::BTreeSet;

use super::{
    Files, Schedule,
    arena::Handle,
    codec::StoredSize,
    packing::{Shared, TAG_BYTES},
    size::{Size, TREE_ENTRY_BYTES},
};
use crate::domain::{Detail, Id, JobView, RunError, Status, Timestamp, limits};

/// What is kept of a retrying job's last error when its history is dropped.
const BRIEF_ERROR_BYTES: usize = 100;

#[derive(Default)]
pub struct Sizes {
    jobs: Size,
    /// The memory of the payloads that only open runs still hold, since their jobs were removed or replaced.
    detached_bytes: usize,
    declared_bytes: usize,
    output: Size,
    /// The size of the executed and the cancelled jobs, without their output.
    pub removable: Size,
    /// What runs have left on jobs that cannot make way: the errors of failed and retrying jobs, and the results of recurring and kept ones.
    errors: Size,
    result_bytes: i64,
    /// The stored size of the attempts of the jobs in `histories`, without their output.
    history_bytes: i64,
    /// The jobs that have output, by their last attempt.
    outputs: BTreeSet<(Timestamp, Handle)>,
    /// The unfinished and failed jobs that have a history. Other jobs make way whole.
    histories: BTreeSet<Handle>,
    /// Storage may still have attempts that memory has dropped. Their serials are all below this.
    dropped_serials: u64,
}

impl Schedule {
    pub fn job_count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn size(&self) -> Size {
        let Sizes { detached_bytes, declared_bytes, .. } = self.sizes;
        let lanes_bytes = self.lanes.keys_bytes() + self.lanes.resting_jobs() * TREE_ENTRY_BYTES;
        let shared_bytes = self.arena.used_bytes() + self.flows.batches.memory_bytes();
        let other_bytes = shared_bytes + lanes_bytes + detached_bytes + declared_bytes;
        self.sizes.jobs + self.rules.size() + Size { memory: other_bytes as i64, ..Size::default() }
    }

    pub fn has_detached_bytes(&self) -> bool {
        self.sizes.detached_bytes > 0
    }

    /// `payloads` are the lengths of those that only open runs still hold, each with its job's id.
    pub fn set_detached(&mut self, payloads: &[(&Id, usize)]) {
        self.sizes.detached_bytes = payloads.iter().map(|(_, bytes)| bytes).sum();
        self.account_for_detached(payloads);
    }

    /// Replaces the jobs that files declare.
    pub fn declare(&mut self, files: &Files) {
        self.declared = files.jobs.clone();
        self.sizes.declared_bytes = files.jobs_bytes;
    }

    pub fn declared_bytes(&self) -> usize {
        self.sizes.declared_bytes
    }

    pub fn size_of_job(&self, job: Handle) -> Size {
        self.size_of(job, self.detail(job).as_deref())
    }

    /// What setting the job would add, in the place of one of the size `old`, which is zero for none.
    pub fn growth(&self, job: JobView<'_>, old: Size) -> Size {
        let batch_bytes = job.batch().map_or(0, |name| self.flows.batches.growth_bytes(name));
        let shared_bytes = self.arena.growth_bytes(job, old.is_zero()) + batch_bytes;
        Size::of(job) - old + Size { memory: shared_bytes as i64, ..Size::default() }
    }

    /// No less than `growth`, and quicker to tell for a recurring job.
    pub fn most_growth(&self, job: JobView<'_>) -> Size {
        let Some(recurrence) = job.recurrence().filter(|_| job.batch().is_none()) else {
            return self.growth(job, Size::default());
        };
        let plain = JobView { detail: None, ..job };
        let shared_bytes = self.arena.growth_bytes(plain, true) + Shared::bytes_of(&recurrence.rhythm);
        Size::of(job) + Size { memory: shared_bytes as i64, ..Size::default() }
    }

    /// What may make way for a write.
    pub fn expendable(&self) -> Size {
        self.sizes.output + self.sizes.removable
    }

    /// The stored bytes that can be dropped without removing a job. A restart brings them back, until a compaction.
    pub fn optional_stored_bytes(&self) -> i64 {
        self.sizes.output.stored_bytes + self.sizes.history_bytes
    }

    pub fn errors_size(&self) -> Size {
        self.sizes.errors
    }

    pub fn result_bytes(&self) -> i64 {
        self.sizes.result_bytes
    }

    pub fn is_full(&self) -> bool {
        self.arena.chunks.is_full()
    }

    /// The serial for the job's next attempt, which is above all that storage may have of it.
    pub fn next_serial(&self, job: JobView<'_>) -> u64 {
        job.detail
            .filter(|detail| !detail.history.is_empty())
            .map_or(self.sizes.dropped_serials, Detail::next_serial)
    }

    /// The job whose output is the oldest, and when that attempt began.
    pub fn oldest_output(&self) -> Option<(Timestamp, Handle)> {
        self.sizes.outputs.first().copied()
    }

    /// Storage follows at its next rewrite of the job. Returns what was freed.
    pub fn drop_output(&mut self, job: Handle) -> Size {
        self.slim(job, |detail| detail.history.iter_mut().for_each(|attempt| attempt.output = Box::default()))
    }

    /// Like `drop_output`, for the history of some unfinished or failed job, if any has one.
    pub fn drop_a_history(&mut self) -> Option<Size> {
        self.sizes.histories.first().copied().map(|job| self.drop_history(job))
    }

    /// While loading, when no job can be removed, since a later record may be about it.
    pub(super) fn slim_to(&mut self, memory_bytes: i64) {
        while self.size().memory > memory_bytes
            && let Some((_, job)) = self.oldest_output()
        {
            self.drop_output(job);
        }
        if self.size().memory > memory_bytes {
            for job in self.arena.details.owners_with_history().map(Handle).collect::<Vec<_>>() {
                if self.size().memory > memory_bytes {
                    self.drop_history(job);
                }
            }
        }
    }

    /// For a job whose cell is filled in, and whose detail is not in the arena.
    pub(super) fn add_sizes(&mut self, job: Handle, detail: Option<&Detail>) -> Size {
        let size = self.size_of(job, detail);
        self.sizes.jobs += size;
        self.account_for(job, detail, size);
        let Some(detail) = detail else { return size };
        self.sizes.output += Size::of_output(detail);
        self.sizes.result_bytes += detail.state.result_bytes() as i64;
        self.sizes.errors += error_size(self.arena.status(job), detail);
        self.sizes.outputs.extend(last_output(detail).map(|time| (time, job)));
        if self.has_live_history(job, detail) {
            self.sizes.histories.insert(job);
            self.sizes.history_bytes += history_bytes(detail);
        }
        size
    }

    pub(super) fn subtract_sizes(&mut self, job: Handle, detail: Option<&Detail>) -> Size {
        let size = self.size_of(job, detail);
        self.sizes.jobs -= size;
        self.account_for(job, detail, Size::default() - size);
        let Some(detail) = detail else { return size };
        self.sizes.output -= Size::of_output(detail);
        self.sizes.result_bytes -= detail.state.result_bytes() as i64;
        self.sizes.errors -= error_size(self.arena.status(job), detail);
        if let Some(time) = last_output(detail) {
            self.sizes.outputs.remove(&(time, job));
        }
        if self.has_live_history(job, detail) {
            self.sizes.histories.remove(&job);
            self.sizes.history_bytes -= history_bytes(detail);
        }
        size
    }

    /// For a finished job that becomes `Place::Kept`, or ceases to be.
    pub(super) fn count_kept(&mut self, job: Handle, detail: Option<&Detail>, is_kept: bool) {
        let signed = |size| if is_kept { size } else { Size::default() - size };
        let status = self.arena.status(job);
        if let Some(detail) =
            detail.filter(|detail| status == Status::Executed && detail.state.result.is_some())
        {
            self.sizes.errors += signed(error_size(Status::Planned, detail));
        }
        if status == Status::Executed || detail.is_some_and(|detail| detail.state.is_cancelled()) {
            self.account_for_kept(job, signed(self.size_of(job, detail)));
        }
    }

    /// What `Sizes::removable` counts of a job.
    pub(super) fn size_without_output(&self, job: Handle, detail: Option<&Detail>) -> Size {
        self.size_of(job, detail) - detail.map(Size::of_output).unwrap_or_default()
    }

    pub fn drop_history(&mut self, job: Handle) -> Size {
        let next_serial = self.detail(job).map_or(0, |detail| detail.next_serial());
        self.sizes.dropped_serials = self.sizes.dropped_serials.max(next_serial);
        let keeps_error = self.arena.status(job) == Status::Failed;
        self.slim(job, |detail| {
            detail.history = Default::default();
            // Nothing holds back a recurring job's next run for its last error, so that error must take next to nothing.
            let is_retrying = detail.state.next_attempt.failures() > 0;
            if let Some(RunError::Failed(error)) = detail.state.error.as_mut().filter(|_| !keeps_error) {
                *error = if is_retrying { limits::head(error, BRIEF_ERROR_BYTES) } else { "failed" }.into();
            }
        })
    }

    fn slim(&mut self, job: Handle, change: impl FnOnce(&mut Detail)) -> Size {
        let mut detail = self.arena.take_detail(job).expect("a job with a history has a detail");
        let before = self.subtract_sizes(job, Some(&detail));
        change(&mut detail);
        let after = self.add_sizes(job, Some(&detail));
        self.arena.put_detail(job, detail);
        before - after
    }

    fn size_of(&self, job: Handle, detail: Option<&Detail>) -> Size {
        Size::of_plain_job(self.arena.key(job).len()) + detail.map(Size::of_detail).unwrap_or_default()
    }

    pub(super) fn has_live_history(&self, job: Handle, detail: &Detail) -> bool {
        let status = self.arena.status(job);
        (matches!(status, Status::Planned | Status::Triggered) || has_failed(status, detail))
            && !detail.history.is_empty()
    }
}

fn history_bytes(detail: &Detail) -> i64 {
    (detail.history.stored_bytes() - detail.output_bytes()) as i64
}

/// Whether the job has failed for good, and not by a cancel.
fn has_failed(status: Status, detail: &Detail) -> bool {
    status == Status::Failed && !detail.state.is_cancelled()
}

fn error_size(status: Status, detail: &Detail) -> Size {
    let data = if status == Status::Executed { 0 } else { detail.state.result_bytes() as i64 };
    if data == 0 && detail.state.next_attempt.failures() == 0 && !has_failed(status, detail) {
        return Size::default();
    }
    let stored_bytes = detail.state.stored_bytes() as i64;
    Size { memory: stored_bytes + TAG_BYTES as i64, stored_bytes, data, jobs: 0 }
}

fn last_output(detail: &Detail) -> Option<Timestamp> {
    detail.history.iter().rfind(|attempt| !attempt.output.is_empty()).map(|attempt| attempt.started_at)
}
