//! Choosing among the rules of a worker that claims from several.

use std::{cmp::Reverse, collections::BinaryHeap};

use super::visits::{Dispatch, JOBS_PER_VISIT, Look};
use crate::application::{
    scheduler::runs::Ticket,
    slices::{Allowance, Cost},
    state::LaneId,
};

/// The priority of a lane's next job, and when the lane last had its turn. The greatest is taken first.
type Offer = (i8, Reverse<u64>, LaneId);

impl Dispatch<'_> {
    /// Starts the best jobs of the claimer's rules, until it wants no more or they have none that may start.
    pub(super) fn serve_from_several(&mut self, ticket: Ticket, allowance: &mut Allowance) {
        let lanes = self.dispatcher.claimers.lanes_of(ticket, self.schedule);
        let mut offers: BinaryHeap<_> =
            lanes.into_iter().filter_map(|lane| self.offer(lane, allowance)).collect();
        self.is_choosing = true;
        while self.dispatcher.claimers.is_in_line(ticket)
            && let Some((.., lane)) = offers.pop()
        {
            let (misplaced, attempts) =
                (self.schedule.earliest_misplaced(lane, allowance), self.runs.loads().total().attempts);
            if self.take_next(lane, misplaced, allowance) != Look::Taken {
                continue;
            }
            if self.runs.loads().total().attempts > attempts {
                self.schedule.lanes.note_turn(lane);
            }
            // Only after a job has been taken, so that each call gets further.
            if allowance.is_spent() {
                break;
            }
            offers.extend(self.offer(lane, allowance));
        }
        self.is_choosing = false;
    }

    fn offer(&mut self, lane: LaneId, allowance: &mut Allowance) -> Option<Offer> {
        self.schedule.lanes.earliest(lane).filter(|(time, _)| *time <= self.now.wall)?;
        // A visit sets the lane's alarm again.
        self.schedule.lanes.activate(lane);
        let most = if allowance.is_spent() { 1 } else { self.bounds.count(JOBS_PER_VISIT) };
        allowance.spend(Cost::LOOK * (1 + self.schedule.promote(lane, self.now.wall, most)));
        let lanes = &self.schedule.lanes;
        let priority = if lanes.rule(lane)?.has_keys() { 0 } else { lanes.next_due(lane)?.0.priority() };
        Some((priority, Reverse(lanes.last_turn(lane)), lane))
    }
}
