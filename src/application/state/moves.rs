//! Moving jobs to another lane, in slices, after a pattern appeared or vanished.
//!
//! A job that waits in a lane which is no longer its own is misplaced. It is always in the lane of some prefix of
//! its id, so a lane knows where its misplaced jobs can be, and waits only while one of them may be due before its own jobs.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
};

use super::{
    Schedule,
    arena::{Handle, Place},
    lanes::{LaneId, UNMATCHED},
};
use crate::{
    application::slices::{Allowance, Cost},
    domain::{Id, Timestamp},
};

#[derive(Default)]
pub struct Moves {
    /// A pattern has one move at most: its latest change replaces the one before.
    by_pattern: BTreeMap<Id, Move>,
    /// The pattern whose move had the last slice.
    last: Option<Id>,
    /// Lanes that wait for misplaced jobs.
    waiting: BTreeSet<LaneId>,
}

enum Move {
    /// The pattern has appeared. The ids under it are walked through, and `after` was the last one.
    Gather {
        after: Option<Id>,
        /// Some jobs were waiting for a rule when it appeared. Their queue does not tell since when they are due.
        may_find_waiting: bool,
    },
    /// The pattern has vanished. Its lane gives up its jobs, the earliest first.
    Drain(LaneId),
}

impl Schedule {
    pub fn is_moving(&self) -> bool {
        !self.moves.by_pattern.is_empty()
    }

    /// Moves take turns, so a small one does not wait for a large one.
    pub fn continue_moves(&mut self, mut allowance: Allowance) {
        while !allowance.is_spent()
            && let Some((pattern, mut current)) = self.moves.take_next()
        {
            allowance.spend(Cost::LOOK);
            let has_ended = match &mut current {
                Move::Gather { after, .. } => self.gather(&pattern, after, &mut allowance),
                Move::Drain(lane) => self.drain(*lane, &mut allowance),
            };
            if !has_ended {
                self.moves.by_pattern.insert(pattern, current);
            }
        }
        std::mem::take(&mut self.moves.waiting).into_iter().for_each(|lane| self.lanes.activate(lane));
    }

    /// Moves the job if it is misplaced. Returns whether it did.
    pub fn correct_lane(&mut self, job: Handle) -> bool {
        let is_misplaced = (self.arena.place(job).is_in_lane() || self.arena.place(job) == Place::Paused)
            && self.arena.lane(job) != self.rules.lane_for(self.arena.key(job));
        if is_misplaced {
            self.requeue(job);
        }
        is_misplaced
    }

    /// No job that is on its way to this lane is due before the time returned.
    pub fn earliest_misplaced(&self, lane: LaneId, allowance: &mut Allowance) -> Option<Timestamp> {
        let moves = &self.moves.by_pattern;
        let pattern = self.lanes.rule(lane).filter(|_| self.is_moving()).map(|rule| &*rule.pattern)?;
        if matches!(moves.get(pattern), Some(Move::Gather { may_find_waiting: true, .. }))
            && self.unmatched() > 0
        {
            return Some(Timestamp(i64::MIN));
        }
        let draining = |step: &Move| if let Move::Drain(lane) = step { Some(*lane) } else { None };
        let below = moves.range::<str, _>((Bound::Excluded(pattern), Bound::Unbounded));
        let below = below
            .take_while(|(other, _)| other.starts_with(pattern))
            .map(|(other, step)| draining(step).filter(|_| self.rules.lane_for(other.as_bytes()) == lane));
        let above = moves.contains_key(pattern).then(|| {
            let prefixes = (0..pattern.len()).filter_map(|length| pattern.get(..length));
            let lanes =
                prefixes.map(|prefix| self.rules.lane_of(prefix).or_else(|| draining(moves.get(prefix)?)));
            lanes.chain([Some(UNMATCHED)])
        });
        let sources = below.chain(above.into_iter().flatten()).inspect(|_| allowance.spend(Cost::LOOK));
        let earliest = |source| {
            if source == UNMATCHED { self.lanes.first_future(source) } else { self.lanes.earliest(source) }
        };
        sources.filter_map(|source| Some(earliest(source?)?.0)).min()
    }

    /// Has the lane visited again after the next slice of moves.
    pub fn await_misplaced(&mut self, lane: LaneId) {
        self.moves.waiting.insert(lane);
    }

    /// Whether the lane may have more to start, with no further cause.
    pub fn is_busy(&self, lane: LaneId) -> bool {
        self.lanes.is_active(lane) || self.moves.waiting.contains(&lane)
    }

    /// Begins to move the jobs under a pattern that has just appeared or vanished.
    pub(super) fn begin_move(&mut self, pattern: Id) {
        let new = match self.lanes.draining(&pattern) {
            Some(lane) => Some(Move::Drain(lane)),
            None if !self.is_open || self.rules.lane_of(&pattern).is_none() => None,
            None => {
                let gather = Move::Gather { after: None, may_find_waiting: self.unmatched() > 0 };
                self.jobs_under(&pattern, None).next().map(|_| gather)
            }
        };
        match new {
            Some(new) => drop(self.moves.by_pattern.insert(pattern, new)),
            None => drop(self.moves.by_pattern.remove(&pattern)),
        }
    }

    fn gather(&mut self, pattern: &str, after: &mut Option<Id>, allowance: &mut Allowance) -> bool {
        let mut jobs = Vec::new();
        let candidates = self.jobs_under(pattern, after.as_deref());
        let has_ended = allowance.walk(after, candidates, |job, allowance| {
            allowance.spend(Cost::STEP);
            jobs.push(job);
        });
        jobs.into_iter().for_each(|job| _ = self.correct_lane(job));
        has_ended
    }

    fn drain(&mut self, lane: LaneId, allowance: &mut Allowance) -> bool {
        while let Some(job) = self.lanes.any_job(lane) {
            self.requeue(job);
            allowance.spend(Cost::STEP);
            if allowance.is_spent() {
                return false;
            }
        }
        self.lanes.release(lane);
        true
    }

    fn jobs_under<'a>(
        &'a self,
        pattern: &'a str,
        after: Option<&str>,
    ) -> impl Iterator<Item = (&'a str, Handle)> + use<'a> {
        let jobs = self.handles_from(after.map_or(Bound::Included(pattern), Bound::Excluded));
        jobs.take_while(move |(id, _)| id.starts_with(pattern))
    }
}

impl Moves {
    fn take_next(&mut self) -> Option<(Id, Move)> {
        let after = self.last.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let mut patterns = self.by_pattern.range::<str, _>((after, Bound::Unbounded)).chain(&self.by_pattern);
        let pattern = self.last.insert(patterns.next()?.0.clone());
        self.by_pattern.remove_entry(pattern)
    }
}
