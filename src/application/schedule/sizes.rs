//! How much the schedule holds. The totals are kept as jobs come and go, never scanned for.

use super::{Handle, Schedule};
use crate::domain::{Detail, Job, Timestamp};

impl Schedule {
    pub fn job_count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Roughly what a compacted log of this schedule takes.
    pub fn weight_bytes(&self) -> u64 {
        (self.weight_bytes + self.rules.weight_bytes()) as u64
    }

    /// Payloads and kept output.
    pub fn data_bytes(&self) -> u64 {
        (self.payload_bytes + self.output_bytes) as u64
    }

    /// The jobs and bytes that may make way at a ceiling: executed jobs, and all output.
    pub fn expendable(&self) -> (usize, usize) {
        (self.finished[0].len(), self.executed_payload_bytes + self.output_bytes)
    }

    pub fn is_full(&self) -> bool {
        self.arena.is_full()
    }

    /// Forgets the output of the job that ran longest ago. Storage follows at its next rewrite of
    /// that job. Returns whether there was any.
    pub fn drop_oldest_output(&mut self) -> bool {
        let Some(&(_, job)) = self.outputs.first() else { return false };
        let mut detail = self.details.remove(&job).expect("a job with output has a detail");
        self.subtract_sizes(job, Some(&detail));
        detail.history.iter_mut().for_each(|attempt| attempt.output = Box::default());
        self.add_sizes(job, Some(&detail));
        self.details.insert(job, detail);
        true
    }

    pub(super) fn add_sizes(&mut self, job: Handle, detail: Option<&Detail>) {
        self.weight_bytes += self.weigh(job, detail);
        if let Some(detail) = detail {
            self.payload_bytes += detail.payload_bytes();
            self.output_bytes += detail.output_bytes();
            self.outputs.extend(last_output(detail).map(|time| (time, job)));
        }
    }

    pub(super) fn subtract_sizes(&mut self, job: Handle, detail: Option<&Detail>) {
        self.weight_bytes -= self.weigh(job, detail);
        if let Some(detail) = detail {
            self.payload_bytes -= detail.payload_bytes();
            self.output_bytes -= detail.output_bytes();
            if let Some(time) = last_output(detail) {
                self.outputs.remove(&(time, job));
            }
        }
    }

    fn weigh(&self, job: Handle, detail: Option<&Detail>) -> usize {
        Job::FIXED_WEIGHT_BYTES + self.arena.key(job).len() + detail.map_or(0, Detail::weight_bytes)
    }
}

fn last_output(detail: &Detail) -> Option<Timestamp> {
    detail.history.iter().rfind(|attempt| !attempt.output.is_empty()).map(|attempt| attempt.started_at)
}
