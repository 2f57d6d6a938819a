//! Jobs by priority, and within each priority by time.

use std::cmp::Reverse;

use super::{
    arena::{Arena, Handle},
    heap::Heap,
};
use crate::domain::Timestamp;

/// Of two due jobs, the one with the lower rank starts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(4))]
pub struct Rank {
    priority: Reverse<i8>,
    pub time: Timestamp,
}

/// A heap for each priority. Jobs without one cost what they would in a single heap.
#[derive(Default)]
pub struct Ranked {
    usual: Heap,
    /// None of these is empty.
    others: Vec<(i8, Heap)>,
}

impl Rank {
    pub const FIRST: Self = Self::new(i8::MAX, Timestamp(i64::MIN));

    pub const fn new(priority: i8, time: Timestamp) -> Self {
        Self { priority: Reverse(priority), time }
    }

    pub fn priority(self) -> i8 {
        self.priority.0
    }
}

impl Ranked {
    pub fn len(&self) -> usize {
        self.heaps().map(|(_, heap)| heap.len()).sum()
    }

    /// The first job of each priority.
    #[inline]
    pub fn heads(&self) -> impl Iterator<Item = (Rank, Handle)> {
        self.heaps()
            .filter_map(|(priority, heap)| heap.first().map(|(time, job)| (Rank::new(priority, time), job)))
    }

    /// Whatever its priority.
    #[inline]
    pub fn earliest(&self) -> Option<(Timestamp, Handle)> {
        let others = self.others.iter().filter_map(|(_, heap)| heap.first());
        others.fold(self.usual.first(), |earliest, first| Some(earliest.map_or(first, |it| it.min(first))))
    }

    /// Those without a priority. The earliest comes first, and the others in no order.
    pub fn usual_handles(&self) -> impl ExactSizeIterator<Item = Handle> {
        self.usual.handles()
    }

    /// The time that the job is queued under.
    pub fn time_of(&self, arena: &Arena, job: Handle) -> Timestamp {
        self.level_of(arena, job).map_or(&self.usual, |level| &self.others[level].1).time_of(arena, job)
    }

    pub fn push(&mut self, arena: &mut Arena, rank: Rank, job: Handle) {
        if rank.priority() == 0 {
            return self.usual.push(arena, rank.time, job);
        }
        let level =
            self.others.iter().position(|(priority, _)| *priority == rank.priority()).unwrap_or_else(|| {
                self.others.push((rank.priority(), Heap::default()));
                self.others.len() - 1
            });
        self.others[level].1.push(arena, rank.time, job);
    }

    /// Returns the rank that the job was queued under.
    pub fn remove(&mut self, arena: &mut Arena, job: Handle) -> Rank {
        let Some(level) = self.level_of(arena, job) else {
            return Rank::new(0, self.usual.remove(arena, job));
        };
        let (priority, heap) = &mut self.others[level];
        let rank = Rank::new(*priority, heap.remove(arena, job));
        if heap.len() == 0 {
            self.others.swap_remove(level);
        }
        rank
    }

    /// The job's place among `others`. Asking each heap is quicker than unpacking the job.
    #[inline]
    fn level_of(&self, arena: &Arena, job: Handle) -> Option<usize> {
        self.others.iter().position(|(_, heap)| heap.contains(arena, job))
    }

    #[inline]
    fn heaps(&self) -> impl Iterator<Item = (i8, &Heap)> {
        std::iter::once((0, &self.usual)).chain(self.others.iter().map(|(priority, heap)| (*priority, heap)))
    }
}
