//! Moving jobs to another lane, in slices, after a pattern appeared or vanished.

use std::ops::Bound;

use super::{Handle, LaneId, Place, Schedule};
use crate::{
    application::{Allowance, Cost},
    domain::Id,
};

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
    pub fn continue_moves(&mut self, mut allowance: Allowance) {
        let Some(mut current) = self.moves.pop_front() else { return };
        let mut jobs = Vec::new();
        let candidates = self.jobs_to_move(&current.pattern, current.after.as_deref());
        let has_ended = allowance.walk(&mut current.after, candidates, |job, allowance| {
            allowance.spend(Cost::STEP);
            jobs.push(job);
        });
        jobs.into_iter().for_each(|job| _ = self.correct_lane(job));
        if has_ended {
            self.lanes.unhold(current.held);
        } else {
            self.moves.push_back(current);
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
        if self.is_open && self.jobs_to_move(&new.pattern, None).next().is_some() {
            self.lanes.hold(new.held);
            self.moves.push_back(new);
        }
    }

    fn jobs_to_move<'a>(
        &'a self,
        pattern: &'a str,
        after: Option<&str>,
    ) -> impl Iterator<Item = (&'a str, Handle)> + use<'a> {
        let jobs = self.index.from(&self.arena, after.map_or(Bound::Included(pattern), Bound::Excluded));
        jobs.map(|job| (self.arena.id(job), job)).take_while(move |(id, _)| id.starts_with(pattern))
    }
}
