//! Writes that are stored together, and what is to be done once they are.

use std::sync::Arc;

use foldhash::HashMap;

use super::links::Links;
use crate::{
    application::{
        api::{ClaimStatus, ClientId, Reply, WaitRequest},
        ports::Receipt,
        state::{Progress, Record, Size, StoredSize},
    },
    domain::{Author, Id, Rule},
};

/// The client of the inbox's calls, and of each job in a bulk command. Its replies are not read.
pub const NOBODY: ClientId = ClientId(u64::MAX);

#[derive(Default)]
pub struct Batch {
    pub records: Vec<Record>,
    /// What to do once the batch is stored, in order. Each step accounts for the next few records.
    pub steps: Vec<Step>,
    /// The calls that leave the store's inbox with it.
    pub calls: Vec<Receipt>,
    pub clients: Share,
    pub own: Share,
    pub outcomes: Outcomes,
    /// A job waits for the batch before it can start.
    pub has_starts: bool,
    /// The first part of the batch has been applied and split off, but `jobs` still lists that part's changes.
    pub is_split: bool,
    /// The batch has jobs that the scheduler sets itself, such as follow-ups.
    pub has_own_jobs: bool,
    pub has_recurring_jobs: bool,
    pub has_jobs_with_needs: bool,
    /// What `records[..indexed]` do to each job. Built only when asked, so plain writes skip it.
    pub jobs: HashMap<Id, PendingChange>,
    /// What each rule that those records touch will be. `None` if it is removed.
    pub rules: HashMap<Id, Option<Arc<Rule>>>,
    /// What those of them that have needs must wait for.
    pub links: Links,
    indexed: usize,
    /// What the batch adds to the schedule.
    pub growth: Size,
    /// `growth` is only an upper bound.
    pub has_guesses: bool,
    /// What it adds to each namespace that has a quota.
    pub charges: HashMap<Id, Size>,
    /// The part of `growth` that is follow-ups.
    pub follow_ups: Size,
    /// The finished jobs that the scheduler removes in it.
    pub discarded: Size,
}

pub enum Step {
    /// A client's write. Without records, an answer that holds only if the earlier writes do.
    Write { client: ClientId, author: Arc<Author>, records: u32, answer: Answer },
    /// A read that must see the writes before it and none after.
    Read { client: ClientId, id: Id },
    /// One record of the scheduler's own.
    Own,
    /// The record that a job's needs have let it go.
    NeedsMet,
    /// The record that a recurring job's attempt has begun.
    Mark,
    /// A run's outcome, and perhaps its follow-up. An outcome is `unstored`, and so no record of its own, if it amends a
    /// cancelled job or if its job has been set again.
    Ending { unstored: Option<Box<Progress>>, records: u32 },
    /// What is stored before this job's attempt is made.
    Start { job: Id, records: u32 },
}

pub enum Answer {
    /// The rest of the write is still to be applied.
    NotYet,
    Fixed(Reply),
    /// How many jobs a bulk command has taken.
    Count(u64),
    /// The answers to a worker's updates. Their outcomes are stored later if this batch fails.
    ClaimStatuses(Vec<ClaimStatus>),
    /// The job as the write leaves it, for a client with that namespace.
    Job(Id, Id),
    /// As `Job`, once a worker's claim of the cancelled run has been ended.
    ForcedCancel(Id, Id),
    /// The wait begins, for a client with that namespace.
    Wait(Box<WaitRequest>, Id),
    /// The rule, and whether the write leaves it paused. A reload may have taken it out of force by then.
    Rule(Arc<Rule>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PendingChange {
    Put(Size),
    Revised(Size),
    Advanced,
    Removed,
}

#[derive(Default)]
pub struct Share {
    pub steps: usize,
    pub bytes: usize,
}

/// How many of the scheduler's own steps are runs' starts and outcomes. Each kind has its own share, so that neither
/// starves the other.
#[derive(Default)]
pub struct Outcomes {
    /// Those that workers have just reported.
    pub reported: usize,
    /// Those that have waited in line.
    pub queued: usize,
}

impl Batch {
    /// An empty batch with this one's allocations. The records and steps must have been taken out.
    pub fn recycled(self) -> Self {
        let Self { records, steps, mut jobs, .. } = self;
        jobs.clear();
        Self { records, steps, jobs, ..Self::default() }
    }

    pub fn needs_storing(&self) -> bool {
        !self.records.is_empty() || !self.calls.is_empty()
    }

    pub fn is_awaited(&self) -> bool {
        self.clients.steps > 0 || self.has_starts || !self.calls.is_empty()
    }

    pub fn bytes(&self) -> i64 {
        // With the head of its frame.
        (self.clients.bytes + self.own.bytes + if self.records.is_empty() { 0 } else { 12 }) as i64
    }

    /// Splits off about `most` records with their steps. The batch must have more than that.
    pub fn split_off_first(&mut self, most: usize) -> Self {
        self.index();
        let (mut steps, mut records) = (0, 0);
        let mut part_of_write = None;
        while records < most {
            if let Step::Write { client, author, records: count, .. } = &mut self.steps[steps]
                && records + *count as usize > most
            {
                let first = (most - records) as u32;
                *count -= first;
                part_of_write = Some(Step::Write {
                    client: *client,
                    author: author.clone(),
                    records: first,
                    answer: Answer::NotYet,
                });
                records = most;
                break;
            }
            records += self.steps[steps].records();
            steps += 1;
        }
        self.indexed -= records;
        self.is_split = true;
        let steps = self.steps.drain(..steps).chain(part_of_write).collect();
        Self { records: self.records.drain(..records).collect(), steps, ..Self::default() }
    }

    pub fn index(&mut self) -> &Self {
        for record in &self.records[self.indexed..] {
            match record {
                Record::PutJob(job) => {
                    self.jobs.insert(job.id.clone(), PendingChange::Put(Size::of(job.view())));
                    self.links.add(job.view());
                }
                Record::ReviseJob(job) => {
                    _ = self.jobs.insert(job.id.clone(), PendingChange::Revised(Size::of(job.view())))
                }
                Record::Progress(progress) => {
                    _ = self.jobs.insert(progress.id.clone(), PendingChange::Advanced)
                }
                Record::RemoveJob(id) => _ = self.jobs.insert(id.clone(), PendingChange::Removed),
                Record::PutRule(rule) => _ = self.rules.insert(rule.id.clone(), Some(rule.clone())),
                Record::RemoveRule(id) => _ = self.rules.insert(id.clone(), None),
                Record::Pause { .. } | Record::RuleStarted { .. } => {}
            }
        }
        self.indexed = self.records.len();
        self
    }
}

impl Step {
    /// How many of the batch's records it accounts for.
    pub fn records(&self) -> usize {
        match self {
            Self::Write { records, .. } | Self::Ending { records, .. } | Self::Start { records, .. } => {
                *records as usize
            }
            Self::Read { .. } => 0,
            Self::Own | Self::NeedsMet | Self::Mark => 1,
        }
    }
}

impl Share {
    pub fn add(&mut self, records: &[Record]) {
        self.steps += records.len().max(1);
        self.bytes += records.iter().map(Record::stored_bytes).sum::<usize>();
    }
}
