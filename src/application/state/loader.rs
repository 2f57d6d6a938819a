//! Building a schedule from stored records, faster than `Schedule::apply` would.
//!
//! Until the last record, jobs are found through a hash table. The index is then built in one pass from their sorted ids.

use std::hint::black_box;

use super::{
    Schedule,
    codec::StoredSize,
    index::{Directory, Index, sorted_by_id},
    record::Record,
};
use crate::application::{bounds::Bounds, settings::Settings};

/// The stored bytes after which the loader next checks the memory budget, unless that budget is small.
const UNCHECKED_BYTES: usize = 16 << 20;
/// Looked up together, so that their cache misses overlap.
const GATHERED_RECORDS: usize = 32;

/// Builds a schedule from records. It keeps to the memory budget as far as dropping output and history allows, since a store may hold more of
/// those than memory did.
pub struct Loader {
    bounds: Bounds,
    memory_bytes: i64,
    schedule: Schedule,
    directory: Directory,
    /// Each with the hash of its job's id.
    waiting: Vec<(u32, Record)>,
    unchecked_bytes: usize,
    most_unchecked_bytes: usize,
}

impl Loader {
    pub fn new(settings: &Settings) -> Self {
        let share_bytes = usize::try_from(settings.max_memory_bytes / 16).unwrap_or(usize::MAX);
        Self {
            bounds: settings.bounds,
            memory_bytes: settings.max_memory_bytes.try_into().unwrap_or(i64::MAX),
            schedule: Schedule::default(),
            directory: Directory::default(),
            waiting: Vec::new(),
            unchecked_bytes: 0,
            most_unchecked_bytes: settings.bounds.scaled(UNCHECKED_BYTES, 256).min(share_bytes),
        }
    }

    pub fn add(&mut self, record: Record) {
        let Some(id) = record.job_id() else { return self.schedule.apply(record) };
        self.note_successes(&record);
        self.unchecked_bytes += record.stored_bytes();
        self.waiting.push((self.directory.hash(id), record));
        if self.unchecked_bytes >= self.most_unchecked_bytes {
            self.keep_to_budget();
        } else if self.waiting.len() == GATHERED_RECORDS {
            self.apply_waiting();
        }
    }

    pub fn finish(mut self) -> Schedule {
        self.apply_waiting();
        // Its memory is freed before the jobs move and are sorted.
        self.directory = Directory::default();
        self.close_gaps();
        self.keep_to_budget();
        let Self { mut schedule, bounds, .. } = self;
        let jobs = sorted_by_id(&schedule.arena, schedule.job_count() as usize);
        schedule.index = Index::of(&schedule.arena, &jobs, bounds);
        schedule
    }

    fn note_successes(&mut self, record: &Record) {
        let attempts = match record {
            Record::PutJob(job) => job.detail.as_ref().map_or(&[][..], |detail| &detail.history),
            Record::Progress(progress) => progress.attempt.as_slice(),
            _ => return,
        };
        for attempt in attempts.iter().filter(|attempt| attempt.error.is_none()) {
            match self.schedule.last_successes.get_mut(&attempt.rule) {
                Some(last) => *last = attempt.ended_at().max(*last),
                None => drop(self.schedule.last_successes.insert(attempt.rule.clone(), attempt.ended_at())),
            }
        }
    }

    fn keep_to_budget(&mut self) {
        self.apply_waiting();
        self.unchecked_bytes = 0;
        self.release_unused_memory();
        self.schedule.slim_to(self.memory_bytes);
    }

    /// A log's removals leave the same gaps as they did the first time. Only now, with no index yet, can jobs move.
    fn close_gaps(&mut self) {
        self.release_unused_memory();
        if !self.schedule.arena.chunks.has_many_gaps() {
            return;
        }
        self.schedule.arena.chunks.begin_chunk();
        for old in self.schedule.arena.handles().collect::<Vec<_>>() {
            let schedule = &mut self.schedule;
            let detail = schedule.withdraw(old);
            let new = schedule.arena.relocate(old);
            schedule.enter(new, schedule.arena.time(new), schedule.arena.status(new), detail);
            self.release_unused_memory();
        }
    }

    fn release_unused_memory(&mut self) {
        while self.schedule.has_unused_memory() {
            self.schedule.release_unused_memory();
        }
    }

    fn apply_waiting(&mut self) {
        let Self { schedule, directory, waiting, .. } = self;
        black_box(waiting.iter().fold(0, |all, (hash, _)| all ^ directory.touch(*hash)));
        for (hash, record) in waiting.drain(..) {
            match record {
                Record::PutJob(job) | Record::ReviseJob(job) => {
                    let old = directory.get(&schedule.arena, hash, &job.id);
                    let handle = old.inspect(|old| drop(schedule.withdraw(*old))).unwrap_or_else(|| {
                        let new = schedule.arena.allocate(&job.id);
                        directory.insert(hash, new);
                        new
                    });
                    schedule.enter(handle, job.time, job.status, job.detail);
                }
                Record::Progress(progress) => {
                    if let Some(job) = directory.get(&schedule.arena, hash, &progress.id) {
                        schedule.advance_job(job, *progress);
                    }
                }
                Record::RemoveJob(id) => {
                    if let Some(job) = directory.remove(&schedule.arena, hash, &id) {
                        schedule.remove_job(job);
                    }
                }
                _ => unreachable!("only records of jobs wait"),
            }
        }
    }
}

/// A loader with no budget, for reading all that is stored.
impl Default for Loader {
    fn default() -> Self {
        Self::new(&Settings::default())
    }
}
