//! Workers' newest claims, which are stored many to a row.
//!
//! Updating a job's row is most of what a job costs the database, and most claims end within milliseconds. So a batch
//! with many claims adds them to this log as one entry. Only a claim that lasts is then moved to its job's row.

use std::{collections::VecDeque, ops::Range, time::Duration};

use foldhash::HashMap;

use crate::{
    application::{Progress, Record, StoredSize},
    domain::Id,
};

/// A batch with fewer claims writes them to their jobs' rows.
pub const LEAST_CLAIMS: usize = 8;
/// After this time a claim is moved to its job's row, where users look for it.
pub const MOVED_AFTER: Duration = Duration::from_millis(500);

/// A `Progress` for each claim that has begun, and a `RemoveJob` for each earlier claim that has left the log.
#[derive(Clone)]
pub struct ClaimEntry {
    pub serial: i64,
    pub records: Vec<Record>,
}

/// What a batch does to the stored log.
#[derive(Default)]
pub struct ClaimLogChange {
    pub added: Option<ClaimEntry>,
    /// The serials of the entries to delete.
    pub dropped: Range<i64>,
}

/// The leader's copy of the stored log.
#[derive(Default)]
pub struct ClaimLog {
    /// By job: the claim, and the serial of its entry.
    claims: HashMap<Id, (i64, Box<Progress>)>,
    /// The oldest first.
    entries: VecDeque<Entry>,
    next_serial: i64,
}

/// Which claims one batch may move to their jobs' rows.
pub struct Moving {
    /// The claims that were added up to this time.
    pub added_by: Duration,
    pub most_claims: usize,
    pub most_bytes: usize,
}

struct Entry {
    serial: i64,
    added_at: Duration,
    /// The jobs that it has claims for. Some of those may have left the log.
    jobs: Vec<Id>,
}

impl ClaimLog {
    /// `entries` are all that are stored, the oldest first.
    pub fn of(entries: Vec<ClaimEntry>) -> Self {
        let mut log = Self::default();
        entries.into_iter().for_each(|entry| log.add(entry, Duration::ZERO));
        log
    }

    /// The steps that bring the jobs' rows up to date.
    pub fn into_records(self) -> impl Iterator<Item = Record> {
        self.claims.into_values().map(|(_, claim)| Record::Progress(claim))
    }

    /// When a batch is needed to move claims, even if the scheduler sends none.
    pub fn next_move(&self) -> Option<Duration> {
        self.entries.front().map(|entry| entry.added_at + MOVED_AFTER)
    }

    /// Takes the new claims out of a batch's `records` if there are `least_claims`, and puts in those that are `moving`.
    /// If the batch is then not stored, this copy is out of date.
    pub fn divide(
        &mut self,
        records: &mut Vec<Record>,
        least_claims: usize,
        moving: Moving,
        now: Duration,
    ) -> ClaimLogChange {
        let logs_claims = records.iter().filter(|record| is_claim(record)).count() >= least_claims;
        if !logs_claims && self.entries.is_empty() {
            return ClaimLogChange::default();
        }
        let mut begun = HashMap::<Id, Record>::default();
        // The jobs whose claims leave the log.
        let mut left = Vec::new();
        for record in std::mem::take(records) {
            // Any record of a job replaces all that a claim has said of it.
            if let Some(id) = record.job_id() {
                begun.remove(id);
                left.extend(self.claims.remove_entry(id).map(|(id, _)| id));
            }
            match record.job_id() {
                Some(id) if logs_claims && is_claim(&record) => drop(begun.insert(id.clone(), record)),
                _ => records.push(record),
            }
        }
        let first = self.first_serial();
        for claim in self.take_lasting(moving) {
            left.extend(claim.job_id().cloned());
            records.push(claim);
        }
        let dropped = first..self.first_serial();
        if self.entries.is_empty() {
            // Their entries are dropped, so nothing needs to say that they have left.
            left.clear();
        }
        let news: Vec<_> = left.into_iter().map(Record::RemoveJob).chain(begun.into_values()).collect();
        let added = (!news.is_empty()).then_some(ClaimEntry { serial: self.next_serial, records: news });
        added.clone().into_iter().for_each(|entry| self.add(entry, now));
        ClaimLogChange { added, dropped }
    }

    fn first_serial(&self) -> i64 {
        self.entries.front().map_or(self.next_serial, |entry| entry.serial)
    }

    fn add(&mut self, ClaimEntry { serial, records }: ClaimEntry, now: Duration) {
        let mut jobs = Vec::new();
        for record in records {
            if let Record::Progress(claim) = record {
                jobs.push(claim.id.clone());
                self.claims.insert(claim.id.clone(), (serial, claim));
            } else if let Some(id) = record.job_id() {
                self.claims.remove(id);
            }
        }
        self.entries.push_back(Entry { serial, added_at: now, jobs });
        self.next_serial = serial + 1;
    }

    /// Also drops the oldest entries for as long as they have no claim left.
    fn take_lasting(&mut self, Moving { added_by, most_claims, most_bytes }: Moving) -> Vec<Record> {
        let (mut lasting, mut bytes) = (Vec::new(), 0);
        while let Some(entry) = self.entries.front_mut() {
            let Some(id) = entry.jobs.last() else {
                self.entries.pop_front();
                continue;
            };
            if self.claims.get(id).is_some_and(|(serial, _)| *serial == entry.serial) {
                if entry.added_at > added_by || lasting.len() == most_claims || bytes > most_bytes {
                    break;
                }
                let (_, claim) = self.claims.remove(id).expect("it was just found");
                let claim = Record::Progress(claim);
                bytes += claim.stored_bytes();
                lasting.push(claim);
            }
            entry.jobs.pop();
        }
        lasting
    }
}

fn is_claim(record: &Record) -> bool {
    matches!(record, Record::Progress(step) if step.state.claim.is_some() && step.attempt.is_none())
}
