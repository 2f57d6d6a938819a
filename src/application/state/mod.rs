//! All jobs and rules in memory. What is stored changes only through `apply`.
//!
//! | Structure | Purpose | Bytes per job |
//! |---|---|---|
//! | Arena | The one copy of the id, time and status, behind a 4-byte handle | 20 and the id |
//! | Index | Id order: a tree of three levels, whose leaves hold handles | About 9 |
//! | Lanes | Time order: two heaps for each pattern and priority, of future and of due jobs | 12 |
//! | Keys | Under `key_concurrency` or `key_rate`: a lane's due jobs by key, and the keys in line | 44 while it is due |
//! | Accounts | For each namespace with a quota: what it holds, and its executed jobs by age | 26 once it has finished |
//! | Flows | For each need, the jobs that have it. For each batch, its counts and its members in id order | 225 for a need, 5 for a member |
//! | Details | Options and history, for the jobs that have any | A few bytes and their text |
//!
//! A job joins its rule's lane when it is set, so a backlog behind one rule is never looked at on behalf of another.
//! When a pattern appears or vanishes, the jobs under it move in slices, and a lane waits only while a job that is on
//! its way there may be due before its own.
//!
//! Details over 8 KiB stay unpacked. A cell of the arena moves only at start-up, and a chunk of cells is freed with
//! its last job.

mod accounts;
mod arena;
mod codec;
mod figures;
mod files;
mod flows;
mod heap;
mod index;
mod keys;
mod lanes;
mod loader;
mod lookups;
mod moves;
mod packing;
mod queues;
mod ranked;
mod record;
mod retiming;
mod rulebook;
mod size;
mod sizes;
#[cfg(test)]
mod tests;
mod unpacked;

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    sync::Arc,
};

use foldhash::HashMap;

pub use self::{
    accounts::Account,
    arena::{Handle, Place},
    codec::{DecodeError, RECORD_HEAD_BYTES, StoredSize, decode_record, encode_record},
    figures::{Counts, Limit, LimitCause, Memory, QuotaUse, RuleState},
    files::{Declared, Files},
    flows::Interest,
    index::WARMED_IDS,
    keys::Key,
    lanes::{LaneId, UNMATCHED},
    loader::Loader,
    lookups::Lookup,
    queues::Finish,
    ranked::Rank,
    record::{Progress, Record},
    size::Size,
    unpacked::Unpacked,
};
use self::{
    accounts::Accounts, arena::Arena, flows::Flows, heap::Heap, index::Index, lanes::Lanes, moves::Moves,
    retiming::Retiming, rulebook::Rulebook, sizes::Sizes,
};
use crate::domain::{Detail, Id, Job, Rule, Status, Timestamp};

/// A new schedule is being loaded: it takes records but queues no job until `open`.
#[derive(Default)]
pub struct Schedule {
    arena: Arena,
    index: Index,
    rules: Rulebook,
    pub(super) lanes: Lanes,
    /// For each `Finish`, the jobs by when they finished.
    finished: [Heap; 3],
    flows: Flows,
    moves: Moves,
    retiming: Option<Retiming>,
    /// The jobs that the files declare, and those that are stored as coming from a file.
    pub(super) declared: Arc<BTreeMap<Id, Declared>>,
    from_files: BTreeSet<Handle>,
    is_open: bool,
    interrupted: Vec<Handle>,
    /// By rule, from the attempts that were loaded, until the scheduler takes them.
    pub(super) last_successes: HashMap<Id, Timestamp>,
    counts: [u64; 4],
    parked: u64,
    recurring: u64,
    prioritised: u64,
    sizes: Sizes,
    accounts: Accounts,
}

impl Schedule {
    pub fn apply(&mut self, record: Record) {
        match record {
            Record::PutJob(job) => drop(self.put_job(job)),
            Record::ReviseJob(job) => {
                match self.find(&job.id).filter(|old| self.place(*old) == Place::Running) {
                    Some(running) => {
                        let time = self.time(running);
                        let old = self.withdraw(running);
                        self.unlink(running, old.as_deref(), false);
                        self.link(running, job.status, job.detail.as_deref());
                        self.enter(running, time, job.status, job.detail);
                        self.take(running, Place::Running);
                    }
                    None => drop(self.put_job(job)),
                }
            }
            Record::Progress(progress) => {
                if let Some(job) = self.find(&progress.id) {
                    self.advance_job(job, *progress);
                }
            }
            Record::RemoveJob(id) => {
                if let Some(job) = self.index.remove(&self.arena, &id) {
                    self.remove_job(job);
                }
            }
            Record::PutRule(rule) => self.put_rule(&rule.id.clone(), Some(rule)),
            Record::RemoveRule(id) => {
                self.put_rule(&id, None);
                self.rules.set_last_start(id.clone(), None);
                self.rules.set_paused(&mut self.lanes, id, false);
            }
            Record::RuleStarted { rule, at } => self.rules.set_last_start(rule, Some(at)),
            Record::Pause { rule, paused } => self.rules.set_paused(&mut self.lanes, rule, paused),
        }
    }

    /// Makes `apply` quicker for the first `WARMED_IDS` of these.
    pub fn warm(&self, records: &[Record]) {
        self.index.warm(records.iter().take(WARMED_IDS).filter_map(Record::job_id).map(|id| &**id));
    }

    pub fn find(&self, id: &str) -> Option<Handle> {
        self.index.get(&self.arena, id)
    }

    pub fn id(&self, job: Handle) -> &str {
        self.arena.id(job)
    }

    /// The job as clients see it.
    pub fn job(&self, job: Handle) -> Unpacked<'_> {
        Unpacked { status: self.status(job), ..self.stored(job) }
    }

    /// As `job`, with the status that storage has.
    pub fn stored(&self, job: Handle) -> Unpacked<'_> {
        let Self { arena, .. } = self;
        Unpacked {
            id: arena.id(job),
            time: arena.time(job),
            status: arena.status(job),
            detail: arena.detail(job),
        }
    }

    /// The next one of those that are stored as coming from a file.
    pub fn job_from_file(&self, after: Option<Handle>) -> Option<Handle> {
        self.from_files
            .range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
            .next()
            .copied()
    }

    /// The records that rebuild this schedule, from just after the record `after`.
    pub fn records_after<'a>(&'a self, after: Option<&Record>) -> impl Iterator<Item = Record> + use<'a> {
        let all = Bound::Unbounded;
        let (rules, pauses, starts, jobs) = match after {
            Some(Record::PutJob(job)) => (None, None, None, Bound::Excluded(&*job.id)),
            Some(Record::RuleStarted { rule, .. }) => (None, None, Some(Bound::Excluded(&**rule)), all),
            Some(Record::Pause { rule, .. }) => (None, Some(Bound::Excluded(&**rule)), Some(all), all),
            Some(Record::PutRule(rule)) => (Some(Bound::Excluded(&*rule.id)), Some(all), Some(all), all),
            _ => (Some(all), Some(all), Some(all), all),
        };
        let starts = starts.map(|start| self.rules.last_starts_from(start)).into_iter().flatten();
        let starts = starts.map(|(rule, at)| Record::RuleStarted { rule: rule.clone(), at: *at });
        let pauses = pauses.map(|start| self.rules.paused_from(start)).into_iter().flatten();
        let pauses = pauses.map(|rule| Record::Pause { rule: rule.clone(), paused: true });
        let rules = rules.map(|start| self.rules.stored_from(start)).into_iter().flatten();
        let jobs = self.index.from(&self.arena, jobs);
        let jobs = jobs.map(|job| self.stored(job).into_job());
        rules.cloned().map(Record::PutRule).chain(pauses).chain(starts).chain(jobs.map(Record::PutJob))
    }

    pub fn rules(&self) -> &Rulebook {
        &self.rules
    }

    /// The rule that matches the job's id now.
    pub fn rule_for(&self, id: &str) -> Option<&Arc<Rule>> {
        self.lanes.rule(self.rules.lane_for(id.as_bytes()))
    }

    /// In the order of `Status::ALL`.
    pub fn counts(&self) -> [u64; 4] {
        self.counts
    }

    pub fn has_recurring_jobs(&self) -> bool {
        self.recurring > 0
    }

    pub fn has_priorities(&self) -> bool {
        self.prioritised > 0
    }

    /// Replaces the rules that are not stored.
    pub fn set_file_rules(&mut self, rules: &[Arc<Rule>]) {
        for pattern in self.rules.put_files(&mut self.lanes, rules) {
            self.begin_move(pattern);
        }
        self.count_rules();
    }

    pub fn detail(&self, job: Handle) -> Option<Cow<'_, Detail>> {
        self.arena.detail(job)
    }

    /// Whether `release_unused_memory` has anything to do.
    pub fn has_unused_memory(&self) -> bool {
        self.arena.chunks.has_unused()
    }

    /// Gives up some of the room that removed jobs have left. Whoever may still have the handle of a removed job must
    /// then drop it, unless `is_in_arena` holds.
    pub fn release_unused_memory(&mut self) {
        self.arena.chunks.release_unused();
    }

    pub fn is_in_arena(&self, job: Handle) -> bool {
        self.arena.chunks.has(job)
    }

    /// `apply` for `PutJob`. If it replaces a job, returns the handle and the job as it was.
    pub fn put_job(&mut self, job: Job) -> Option<(Handle, Job)> {
        let Job { id, time, status, detail } = job;
        let (handle, is_new) = self.index.get_or_insert(&mut self.arena, &id);
        let old = (!is_new).then(|| {
            let (time, status) = (self.arena.time(handle), self.arena.status(handle));
            let detail = self.withdraw(handle);
            self.unlink(handle, detail.as_deref(), false);
            (handle, Job { id, time, status, detail })
        });
        if self.is_open {
            self.link(handle, status, detail.as_deref());
        }
        self.enter(handle, time, status, detail);
        old
    }

    /// `apply`, for a caller that has found the job already.
    pub fn advance_job(&mut self, job: Handle, progress: Progress) {
        let mut detail = self.withdraw(job).unwrap_or_default();
        let links = self.links(job, &detail);
        detail.state = progress.state;
        if let Some(attempt) = progress.attempt {
            detail.remember(attempt);
        }
        links.into_iter().for_each(|old| self.advance_links(job, old, progress.status, &detail));
        let detail = Some(detail).filter(|detail| **detail != Detail::default());
        self.enter(job, progress.time, progress.status, detail);
    }

    /// Frees a job that is no longer in the index.
    fn remove_job(&mut self, job: Handle) {
        let detail = self.withdraw(job);
        self.unlink(job, detail.as_deref(), true);
        self.arena.release(job);
    }

    fn put_rule(&mut self, id: &Id, rule: Option<Arc<Rule>>) {
        self.account_for_rule(id, rule.as_deref());
        for pattern in self.rules.put(&mut self.lanes, id, rule) {
            self.begin_move(pattern);
        }
    }

    /// Fills a cell that is new or withdrawn, and counts and queues the job.
    fn enter(&mut self, job: Handle, time: Timestamp, status: Status, detail: Option<Box<Detail>>) {
        self.arena.set_time(job, time);
        self.arena.set_status(job, status);
        self.add_sizes(job, detail.as_deref());
        self.counts[status as usize] += 1;
        let queueing = self.is_open.then(|| self.queueing(job, detail.as_deref())).flatten();
        if let Some(detail) = detail {
            self.recurring += u64::from(detail.recurrence.is_some());
            self.prioritised += u64::from(detail.options.priority() != 0);
            self.from_files.extend(is_from_file(&detail).then_some(job));
            self.arena.put_detail(job, detail);
        }
        if let Some(queueing) = queueing {
            self.enqueue_as(job, queueing);
        }
    }

    /// The reverse of `enter`.
    fn withdraw(&mut self, job: Handle) -> Option<Box<Detail>> {
        let detail = self.arena.take_detail(job);
        self.dequeue_with(job, detail.as_deref());
        self.counts[self.arena.status(job) as usize] -= 1;
        self.subtract_sizes(job, detail.as_deref());
        self.recurring -= u64::from(detail.as_ref().is_some_and(|detail| detail.recurrence.is_some()));
        self.prioritised -= u64::from(detail.as_ref().is_some_and(|detail| detail.options.priority() != 0));
        if detail.as_deref().is_some_and(is_from_file) {
            self.from_files.remove(&job);
        }
        detail
    }
}

fn is_from_file(detail: &Detail) -> bool {
    detail.recurrence.as_ref().is_some_and(|recurrence| recurrence.is_from_file)
}
