//! One pair of queues for each pattern, so that a backlog behind one rule is in no other's way.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use super::{
    arena::{Arena, Handle, Place},
    heap::Heap,
};
use crate::domain::{Id, Rule, Timestamp};

pub type LaneId = u32;

/// The lane of jobs that no rule matches.
pub const UNMATCHED: LaneId = 0;

pub struct Lanes {
    lanes: Vec<Lane>,
    free: Vec<LaneId>,
    /// Lanes whose pattern is gone, and whose jobs have not all moved elsewhere yet.
    draining: BTreeMap<Id, LaneId>,
    /// When each lane that is not active needs a visit.
    alarms: BTreeSet<(Timestamp, LaneId)>,
    /// Lanes to visit, in turns.
    active: VecDeque<LaneId>,
    due_jobs: usize,
}

#[derive(Default)]
struct Lane {
    pattern: Id,
    /// `None` for `UNMATCHED`, and for a lane whose pattern is gone.
    rule: Option<Arc<Rule>>,
    /// Its jobs still become due, but none starts.
    paused: bool,
    future: Heap,
    due: Heap,
    alarm: Option<Timestamp>,
    active: bool,
    /// Until its next visit, not even a job that has expired can be taken from it.
    is_blocked: bool,
}

impl Default for Lanes {
    fn default() -> Self {
        Self {
            lanes: vec![Lane::default()],
            free: Vec::new(),
            draining: BTreeMap::new(),
            alarms: BTreeSet::new(),
            active: VecDeque::new(),
            due_jobs: 0,
        }
    }
}

impl Lanes {
    /// A pattern that comes back gets its old lane, with the jobs that are still in it.
    pub fn open(&mut self, pattern: &Id) -> LaneId {
        let id = self.draining.remove(pattern).or_else(|| self.free.pop()).unwrap_or_else(|| {
            self.lanes.push(Lane::default());
            (self.lanes.len() - 1) as LaneId
        });
        self.lane_mut(id).pattern = pattern.clone();
        id
    }

    /// For a lane whose pattern is gone. If it has jobs, it drains until `release`.
    pub fn close(&mut self, id: LaneId) {
        match self.earliest(id) {
            Some(_) => drop(self.draining.insert(self.lane(id).pattern.clone(), id)),
            None => self.release(id),
        }
    }

    pub fn draining(&self, pattern: &str) -> Option<LaneId> {
        self.draining.get(pattern).copied()
    }

    /// For a closed lane without jobs.
    pub fn release(&mut self, id: LaneId) {
        let lane = self.lane_mut(id);
        (lane.future, lane.due) = Default::default();
        let pattern = std::mem::take(&mut lane.pattern);
        self.draining.remove(&pattern);
        self.free.push(id);
    }

    pub fn set_rule(&mut self, id: LaneId, rule: Option<Arc<Rule>>, paused: bool) {
        let lane = self.lane_mut(id);
        (lane.rule, lane.paused) = (rule, paused);
        self.activate(id);
    }

    pub fn rule(&self, id: LaneId) -> Option<&Arc<Rule>> {
        self.lane(id).rule.as_ref()
    }

    pub fn due_jobs(&self) -> usize {
        self.due_jobs
    }

    pub fn push(&mut self, arena: &mut Arena, id: LaneId, time: Timestamp, job: Handle) {
        arena.set_lane(job, id);
        arena.set_place(job, Place::Future);
        self.lane_mut(id).future.push(arena, time, job);
        self.settle(id);
    }

    /// Takes a `Future` or `Due` job out of its lane.
    pub fn remove(&mut self, arena: &mut Arena, job: Handle) -> Timestamp {
        let id = arena.lane(job);
        let time = if arena.place(job) == Place::Due {
            self.due_jobs -= 1;
            self.lane_mut(id).due.remove(arena, job)
        } else {
            self.lane_mut(id).future.remove(arena, job)
        };
        self.settle(id);
        time
    }

    /// Marks up to `most` jobs as due, or as not due after the clock went back. Returns how many.
    pub fn promote(&mut self, arena: &mut Arena, id: LaneId, now: Timestamp, most: usize) -> usize {
        let lane = &mut self.lanes[id as usize];
        self.due_jobs -= lane.due.len();
        let mut moved = 0;
        while moved < most {
            let (from, to, place, (time, job)) = match (lane.future.first(), lane.due.first()) {
                (Some(first), _) if first.0 <= now => (&mut lane.future, &mut lane.due, Place::Due, first),
                (_, Some(first)) if first.0 > now => (&mut lane.due, &mut lane.future, Place::Future, first),
                _ => break,
            };
            from.remove(arena, job);
            to.push(arena, time, job);
            arena.set_place(job, place);
            moved += 1;
        }
        self.due_jobs += lane.due.len();
        moved
    }

    /// Whether it is due or not.
    pub fn earliest(&self, id: LaneId) -> Option<(Timestamp, Handle)> {
        self.lane(id).due.first().into_iter().chain(self.lane(id).future.first()).min()
    }

    /// The job that may start next, and since when.
    pub fn first_due(&self, id: LaneId) -> Option<(Timestamp, Handle)> {
        let lane = self.lane(id);
        let open = !lane.paused && (lane.rule.is_some() || id == UNMATCHED);
        lane.due.first().filter(|_| open)
    }

    pub fn next_alarm(&self) -> Option<Timestamp> {
        self.alarms.first().map(|(time, _)| *time)
    }

    /// Activates up to `most` lanes whose time has come. Returns whether there were any.
    pub fn ring(&mut self, now: Timestamp, most: usize) -> bool {
        let mut rung = 0;
        while let Some(&(_, id)) = self.alarms.first().filter(|(time, _)| *time <= now && rung < most) {
            self.activate(id);
            rung += 1;
        }
        rung > 0
    }

    pub fn activate(&mut self, id: LaneId) {
        if self.mark_active(id) {
            self.active.push_back(id);
        }
    }

    /// Puts the lane ahead of the others, unless it is in line already.
    pub fn activate_first(&mut self, id: LaneId) {
        if self.mark_active(id) {
            self.active.push_front(id);
        }
    }

    pub fn any_active(&self) -> bool {
        !self.active.is_empty()
    }

    /// Begins a visit, which `end_visit` must follow.
    pub fn next_visit(&mut self) -> Option<LaneId> {
        self.active.pop_front()
    }

    /// During a visit. Whatever blocks it will have it visited again.
    pub fn block(&mut self, id: LaneId) {
        self.lane_mut(id).is_blocked = true;
    }

    pub fn end_visit(&mut self, id: LaneId, again: bool) {
        if again {
            self.active.push_back(id);
        } else {
            self.lane_mut(id).active = false;
            self.settle(id);
        }
    }

    fn mark_active(&mut self, id: LaneId) -> bool {
        self.lane_mut(id).is_blocked = false;
        self.set_alarm(id, None);
        !std::mem::replace(&mut self.lane_mut(id).active, true)
    }

    /// Sets the alarm of a lane at rest.
    fn settle(&mut self, id: LaneId) {
        if self.lane(id).active {
            return;
        }
        let max_late =
            self.rule(id).and_then(|rule| rule.options.max_late).filter(|_| !self.lane(id).is_blocked);
        let expiry =
            max_late.and_then(|late| Some(self.first_due(id)?.0.plus(late + Duration::from_nanos(1))));
        let alarm = self.lane(id).future.first().map(|(time, _)| time).into_iter().chain(expiry).min();
        self.set_alarm(id, alarm);
    }

    fn set_alarm(&mut self, id: LaneId, alarm: Option<Timestamp>) {
        let old = std::mem::replace(&mut self.lane_mut(id).alarm, alarm);
        if old != alarm {
            if let Some(old) = old {
                self.alarms.remove(&(old, id));
            }
            self.alarms.extend(alarm.map(|time| (time, id)));
        }
    }

    fn lane(&self, id: LaneId) -> &Lane {
        &self.lanes[id as usize]
    }

    fn lane_mut(&mut self, id: LaneId) -> &mut Lane {
        &mut self.lanes[id as usize]
    }
}
