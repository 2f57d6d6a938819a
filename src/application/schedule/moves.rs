//! Moving jobs to another lane, in slices, after a pattern appeared or vanished.

use std::ops::Bound;

use super::{Handle, LaneId, Place, Schedule};
use crate::domain::Id;

pub struct Move {
    pattern: Id,
    after: Option<Id>,
    /// The lane that receives the jobs, and starts none meanwhile.
    held: LaneId,
}

impl Schedule {
    pub fn is_moving(&self) -> bool {
        !self.moves.is_empty()
    }

    /// Moves one slice. Moves take turns, so a small one does not wait for a large one.
    pub fn continue_moves(&mut self, most: usize) {
        let Some(mut current) = self.moves.pop_front() else { return };
        let jobs = self.jobs_to_move(&current, most);
        for job in &jobs {
            self.correct_lane(*job);
        }
        if let Some(last) = jobs.get(most - 1) {
            current.after = Some(Id::unchecked(self.arena.id(*last)));
            self.moves.push_back(current);
        } else {
            self.lanes.unhold(current.held);
        }
    }

    /// Moves the job if it waits in a lane that is no longer its own. Returns whether it did.
    pub fn correct_lane(&mut self, job: Handle) -> bool {
        let astray = matches!(self.arena.place(job), Place::Future | Place::Due)
            && self.arena.lane(job) != self.rules.lane_for(self.arena.key(job));
        if astray {
            self.requeue(job);
        }
        astray
    }

    pub(super) fn begin_move(&mut self, pattern: Id) {
        let new = Move { held: self.rules.lane_for(pattern.as_bytes()), pattern, after: None };
        if self.is_open && !self.jobs_to_move(&new, 1).is_empty() {
            self.lanes.hold(new.held);
            self.moves.push_back(new);
        }
    }

    fn jobs_to_move(&self, current: &Move, most: usize) -> Vec<Handle> {
        let start = current.after.as_deref().map_or(Bound::Included(&*current.pattern), Bound::Excluded);
        let jobs = self.index.from(&self.arena, start);
        jobs.take_while(|job| self.arena.key(*job).starts_with(current.pattern.as_bytes()))
            .take(most)
            .collect()
    }
}
