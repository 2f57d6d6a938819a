//! How the room on a logfile's disk is shared out, so that a compaction always fits, and removals always do.
//!
//! With W for the stored size of all jobs and rules, and M for a margin:
//!
//! | Room | What happens |
//! |---|---|
//! | 5/4 W + 2 M | The store keeps this much for itself. If even a compaction would leave less, executed and cancelled jobs make way |
//! | 9/8 W + M | Writes that add wait for a compaction, or are refused if that would not help |
//! | W + M/4 | Outcomes wait, and only removals are stored |
//! | W | No compaction fits |
//!
//! With compaction off no copy is ever made, and W counts as nothing.

use crate::{
    application::{api::Refusal, ports::Space, scheduler::warnings::REMOVE_JOBS},
    domain::limits,
};

/// The margin, unless that is more than a sixteenth of the disk. It covers the batches on their way.
const MARGIN_BYTES: u64 = 4 << 20;
/// The most that is kept from other programs for a compaction's copy.
const KEPT_FOR_COPY_BYTES: i64 = 64 << 20;

/// The disk's space at one moment, and what each kind of write may take of it. All figures are bytes.
#[derive(Clone, Copy)]
pub struct DiskBudget {
    pub log_bytes: u64,
    /// The free space, less what the log may still grow by until it is as large as `live`, which is an upper bound.
    free: i64,
    /// What a compaction gains at the least.
    dead: i64,
    live: i64,
    margin: i64,
}

impl DiskBudget {
    /// `live` is the stored size of all jobs and rules, or `None` while compaction is off.
    pub fn new(space: Space, live: Option<i64>) -> Self {
        let dead = live.map_or(0, |live| space.log_bytes as i64 - live);
        Self {
            log_bytes: space.log_bytes,
            free: space.available_bytes.min(1 << 60) as i64 + dead.min(0),
            dead: dead.max(0),
            live: live.unwrap_or(0),
            margin: MARGIN_BYTES.min(space.disk_bytes / 16) as i64,
        }
    }

    pub fn kept_bytes(&self) -> u64 {
        ((self.live / 4 * 5).min(KEPT_FOR_COPY_BYTES) + 2 * self.margin) as u64
    }

    /// The stored size beyond which finished jobs make way. None do if another program has taken so much that a
    /// compaction is out of reach, even without the `optional` bytes.
    pub fn most_stored_bytes(&self, optional: i64) -> i64 {
        if self.live == 0 || self.free < (self.live - optional) / 8 * 7 {
            return i64::MAX;
        }
        // An eighth of the margin, so that what the store keeps is not too little for a rounding.
        let after_compaction =
            (self.free + self.dead + self.live - 2 * self.margin) / 9 * 4 + self.margin / 8;
        after_compaction.min(self.live + self.spare()).max(0)
    }

    /// What clients may still write, if the live data grows by `growth`.
    pub fn for_writes(&self, growth: i64) -> i64 {
        let copy = if self.live > 0 { (self.live + growth) / 8 * 9 } else { 0 };
        self.free - copy - self.margin
    }

    /// More than any job takes when it is set, unless the disk is tiny.
    pub fn large_job(&self) -> i64 {
        self.margin.min((limits::PAYLOAD_BYTES + 4 * limits::ID_BYTES) as i64)
    }

    /// Follow-ups may take a part of the margin, so that alerts are still set once clients are refused.
    pub fn for_follow_ups(&self, growth: i64) -> i64 {
        self.for_writes(growth) + self.margin / 4
    }

    /// What outcomes may still write. If a compaction starts first, their bytes go to the log and twice to the copy.
    pub fn for_outcomes(&self, can_compact: bool) -> i64 {
        // Where another program has left no room for a copy, half of what the store keeps is for outcomes.
        let copy = if can_compact { self.copy() } else { self.copy().min(KEPT_FOR_COPY_BYTES / 2) };
        (self.free - copy - self.margin / 4) / 3
    }

    /// What may be written during a compaction that starts now: to the log, and twice to the copy.
    pub fn during_compaction(&self) -> i64 {
        (self.spare() - self.margin / 4) / 3
    }

    pub fn fits_compaction(&self) -> bool {
        self.spare() >= 0
    }

    /// What a compaction would leave free.
    pub fn spare(&self) -> i64 {
        self.free - self.copy()
    }

    pub fn has_gained_on(&self, spare: i64) -> bool {
        self.spare() - spare > self.margin / 4
    }

    /// Whether a compaction gains enough to be worth its cost, and at least `lacking`.
    pub fn compaction_gains(&self, lacking: i64) -> bool {
        self.dead >= lacking.max(self.live / 32 + self.margin / 8)
    }

    /// Whether to compact now, which is early enough for clients not to have to wait.
    pub fn calls_for_compaction(&self) -> bool {
        self.compaction_gains(2 * self.for_writes(0))
    }

    pub fn refusal(&self) -> Refusal {
        refusal!(
            Unavailable,
            "storage is full: the disk has {} MiB left, which is kept for outcomes, removals and compaction; \
             free some space, or {REMOVE_JOBS}",
            self.free.max(0) >> 20
        )
    }

    /// What a compaction writes, with the heads of its frames.
    pub fn copy(&self) -> i64 {
        if self.live > 0 { self.live + self.live / 64 + 256 } else { 0 }
    }
}
