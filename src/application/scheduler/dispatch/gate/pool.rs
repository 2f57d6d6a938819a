//! The one policy for anything that rules share. No set of stuck rules takes all of it:
//!
//! | A rule that has | May take one more while |
//! |---|---|
//! | Nothing | Any place is free, a spare one included |
//! | Something, and a `concurrency` | An ordinary place is free |
//! | Something | It has less than half of what the others leave, and more than an eighth is free |

use std::collections::{BTreeSet, VecDeque};

use foldhash::HashSet;

use crate::application::{scheduler::runs::Load, state::LaneId};

#[derive(Default)]
pub struct Pool {
    size: usize,
    /// Further places, for rules that have none.
    spare: usize,
    /// Lanes that found the pool full, and whose rule had nothing.
    first: Line,
    /// Lanes that found the pool full, and whose rule had some of it.
    further: Line,
    /// Lanes whose rule has its share.
    sharing: BTreeSet<LaneId>,
}

/// How much of a pool is taken.
#[derive(Clone, Copy)]
pub struct Taken {
    pub own: usize,
    pub total: usize,
}

/// Lanes that wait, the longest waiting first.
#[derive(Default)]
struct Line {
    order: VecDeque<LaneId>,
    members: HashSet<LaneId>,
}

impl Taken {
    pub fn slots(own: Load, total: Load) -> Self {
        Self { own: own.slots, total: total.slots }
    }

    pub fn webhooks(own: Load, total: Load) -> Self {
        Self { own: own.webhooks, total: total.webhooks }
    }

    pub fn places(own: Load, total: Load) -> Self {
        Self { own: own.places, total: total.places }
    }
}

impl Pool {
    pub fn new(size: usize, spare: usize) -> Self {
        Self { size, spare, ..Self::default() }
    }

    /// Whether a rule may take one more. `is_exact` says that the rule has a `concurrency`.
    pub fn has_room(&self, Taken { own, total }: Taken, is_exact: bool) -> bool {
        match own {
            0 => !self.is_exhausted(total),
            _ if is_exact => total < self.size,
            _ => self.is_shared(total) && own < (self.size - (total - own)) / 2,
        }
    }

    /// Notes a lane that has found no room, and whose rule has `own` places of this pool.
    pub fn wait(&mut self, lane: LaneId, own: usize, is_exact: bool) {
        match own {
            0 => self.first.join(lane),
            _ if is_exact => self.further.join(lane),
            _ => _ = self.sharing.insert(lane),
        }
    }

    /// Whether even a rule that has nothing must wait.
    fn is_exhausted(&self, total: usize) -> bool {
        total >= self.size + self.spare
    }

    /// Whether `next_served` has a lane to give.
    pub fn can_serve(&self, total: usize) -> bool {
        !self.is_exhausted(total) && !self.first.order.is_empty()
            || total < self.size && !self.further.order.is_empty()
    }

    /// The lane that is next in line, if there is a place for it.
    pub fn next_served(&mut self, total: usize) -> Option<LaneId> {
        self.can_serve(total).then(|| self.first.next().or_else(|| self.further.next()))?
    }

    /// The lanes whose share may have grown, now that something was given up.
    pub fn take_sharing(&mut self, total: usize) -> BTreeSet<LaneId> {
        if self.is_shared(total) { std::mem::take(&mut self.sharing) } else { BTreeSet::new() }
    }

    pub fn forget_lanes(&mut self) {
        *self = Self::new(self.size, self.spare);
    }

    fn is_shared(&self, total: usize) -> bool {
        total < self.size - self.size / 8
    }
}

impl Line {
    fn join(&mut self, lane: LaneId) {
        self.order.extend(self.members.insert(lane).then_some(lane));
    }

    fn next(&mut self) -> Option<LaneId> {
        self.order.pop_front().inspect(|lane| _ = self.members.remove(lane))
    }
}
