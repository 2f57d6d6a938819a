//! One pair of queues for each pattern, so that a backlog behind one rule is in no other's way.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use super::{
    arena::{Arena, Handle, Place},
    keys::{Key, Keys},
    ranked::{Rank, Ranked},
};
use crate::domain::{Id, Rule, Timestamp};

pub type LaneId = u32;

/// The lane of jobs that no rule matches. Its due jobs are queued under the time at which they began to wait for one.
pub const UNMATCHED: LaneId = 0;

/// So many due jobs of a lane are sorted by key, however little memory there is.
const FEWEST_KEYED: usize = 16;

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
    keys_bytes: usize,
    resting_jobs: usize,
    turns: u64,
    /// Jobs still become due, but none starts or expires.
    is_held: bool,
    /// What sorting due jobs by key may take.
    pub most_keys_bytes: usize,
    /// As `Settings::rule_wait`.
    pub rule_wait: Duration,
}

#[derive(Default)]
struct Lane {
    pattern: Id,
    /// `None` for `UNMATCHED`, and for a lane whose pattern is gone.
    rule: Option<Arc<Rule>>,
    /// The lane's rule is paused: its jobs still become due, but none starts.
    paused: bool,
    future: Ranked,
    due: Ranked,
    /// In place of `due`, while its rule has keys. When that changes, both may have jobs.
    keys: Option<Box<Keys>>,
    /// The retries that the whole lane or one key waits for, under a rule that keeps order. Some may be gone.
    awaited_retries: BTreeSet<(Timestamp, Option<Key>)>,
    /// Its jobs that are paused or wait for a retry, by their own time. The queues do not tell how late those are.
    resting: BTreeSet<(Timestamp, Handle)>,
    parked: usize,
    /// When it last had its turn at a worker that claims from several rules, by `Lanes::turns`.
    last_turn: u64,
    has_had_recurring_job: bool,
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
            keys_bytes: 0,
            resting_jobs: 0,
            turns: 0,
            is_held: false,
            most_keys_bytes: usize::MAX,
            rule_wait: Duration::MAX,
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

    /// Closes a lane whose pattern is gone. If it has jobs, it drains until `release`.
    pub fn close(&mut self, id: LaneId) {
        match self.any_job(id) {
            Some(_) => drop(self.draining.insert(self.lane(id).pattern.clone(), id)),
            None => self.release(id),
        }
    }

    pub fn draining(&self, pattern: &str) -> Option<LaneId> {
        self.draining.get(pattern).copied()
    }

    /// Frees a closed lane that has no jobs left.
    pub fn release(&mut self, id: LaneId) {
        let lane = self.lane_mut(id);
        (lane.future, lane.due, lane.awaited_retries) = Default::default();
        lane.has_had_recurring_job = false;
        let pattern = std::mem::take(&mut lane.pattern);
        self.draining.remove(&pattern);
        self.free.push(id);
    }

    pub fn set_rule(&mut self, id: LaneId, rule: Option<Arc<Rule>>, paused: bool) {
        let lane = self.lane_mut(id);
        lane.rule = rule;
        lane.paused = paused;
        lane.keys.iter_mut().for_each(|keys| keys.wake_all());
        self.activate(id);
    }

    pub fn hold(&mut self, is_held: bool) {
        self.is_held = is_held;
        (0..self.lanes.len()).for_each(|id| self.activate(id as LaneId));
    }

    pub fn is_held(&self) -> bool {
        self.is_held
    }

    pub fn rule(&self, id: LaneId) -> Option<&Arc<Rule>> {
        self.lane(id).rule.as_ref()
    }

    pub fn due_jobs(&self) -> usize {
        self.due_jobs
    }

    pub fn push(&mut self, arena: &mut Arena, id: LaneId, rank: Rank, job: Handle) {
        arena.set_lane(job, id);
        arena.set_place(job, Place::Future);
        self.lane_mut(id).future.push(arena, rank, job);
        self.settle(id);
    }

    /// For a job that is paused or waits for a retry.
    pub fn note_resting(&mut self, arena: &mut Arena, id: LaneId, job: Handle) {
        arena.set_lane(job, id);
        self.resting_jobs += usize::from(self.lane_mut(id).resting.insert((arena.time(job), job)));
    }

    /// For any job that is in a lane or paused.
    pub fn forget_resting(&mut self, arena: &Arena, job: Handle) {
        if self.resting_jobs > 0 {
            self.resting_jobs -=
                usize::from(self.lane_mut(arena.lane(job)).resting.remove(&(arena.time(job), job)));
        }
    }

    pub fn resting_jobs(&self) -> usize {
        self.resting_jobs
    }

    pub fn first_resting(&self, id: LaneId) -> Option<Handle> {
        self.lane(id).resting.first().map(|(_, job)| *job)
    }

    /// The earliest of its queues, or else one that is paused.
    pub fn any_job(&self, id: LaneId) -> Option<Handle> {
        self.earliest(id).map(|(_, job)| job).or_else(|| self.first_resting(id))
    }

    pub fn note_recurring_job(&mut self, id: LaneId) {
        self.lane_mut(id).has_had_recurring_job = true;
    }

    pub fn has_had_recurring_job(&self, id: LaneId) -> bool {
        self.lane(id).has_had_recurring_job
    }

    pub fn keys_bytes(&self) -> usize {
        self.keys_bytes
    }

    /// When a job that is in a lane may start.
    pub fn time_of(&self, arena: &Arena, job: Handle) -> Timestamp {
        let lane = self.lane(arena.lane(job));
        let heap = match (arena.place(job), &lane.keys) {
            (Place::Keyed, Some(keys)) => &keys.heap,
            (Place::Due, _) => &lane.due,
            _ => &lane.future,
        };
        heap.time_of(arena, job)
    }

    /// Jobs that are due and wait.
    pub fn pending(&self, id: LaneId) -> usize {
        let Lane { due, keys, parked, .. } = self.lane(id);
        due.len() + keys.as_ref().map_or(0, |keys| keys.heap.len()) + parked
    }

    /// For a job that is parked, or no longer. It counts for the lane that it was taken from.
    pub fn note_parked(&mut self, id: LaneId, is_parked: bool) {
        let parked = &mut self.lane_mut(id).parked;
        *parked = if is_parked { *parked + 1 } else { *parked - 1 };
    }

    /// Takes a job out of its lane.
    pub fn remove(&mut self, arena: &mut Arena, job: Handle) {
        let id = arena.lane(job);
        self.take_out(arena, id, job);
        let lane = self.lane_mut(id);
        if lane.awaited_retries.is_empty() {
            return self.settle(id);
        }
        // The jobs behind it may have been waiting for its retry.
        if let Some(keys) = &mut lane.keys {
            keys.wake(Key::of(&lane.pattern, arena.id(job)));
        }
        self.activate(id);
    }

    /// During a visit, for the job that is first in its line: its key, or else its lane, waits for its retry. Returns
    /// whether other keys may go on.
    pub fn await_retry(&mut self, id: LaneId, job: &str, until: Timestamp) -> bool {
        let lane = self.lane_mut(id);
        let key = lane.key_of(job);
        lane.awaited_retries.insert((until, key));
        key.zip(lane.keys.as_mut()).map(|(key, keys)| keys.rest(key)).is_some()
    }

    /// The first due job of the line that the job of this id is in.
    pub fn first_in_line(&self, id: LaneId, job: &str) -> Option<Handle> {
        let lane = self.lane(id);
        match lane.key_of(job).zip(lane.keys.as_ref()) {
            Some((key, keys)) => keys.first_of(key).map(|(.., first)| first),
            None => self.next_due(id).map(|(_, first)| first),
        }
    }

    /// Returns whether a retry that the lane or one of its keys has waited for has come.
    pub fn end_a_wait(&mut self, id: LaneId, now: Timestamp) -> bool {
        let lane = self.lane_mut(id);
        if lane.awaited_retries.first().is_none_or(|(time, _)| *time > now) {
            return false;
        }
        let key = lane.awaited_retries.pop_first().and_then(|(_, key)| key);
        if let Some((key, keys)) = key.zip(lane.keys.as_mut()) {
            keys.wake(key);
        }
        true
    }

    /// The next job to mark as due, or as not due after the clock went back, and where it goes.
    pub fn next_promotion(&self, id: LaneId, now: Timestamp) -> Option<(Handle, Place)> {
        let lane = self.lane(id);
        let has_keys = lane.rule.as_ref().is_some_and(|rule| rule.has_keys());
        // Keys are given out by time, so that no key's priorities keep the others from theirs.
        let unkeyed =
            has_keys.then(|| lane.future.earliest().into_iter().chain(lane.due.earliest()).min()).flatten();
        if let Some((_, job)) = unkeyed.filter(|(time, _)| *time <= now && self.has_room_for_key(lane, *time))
        {
            return Some((job, Place::Keyed));
        }
        if let Some((_, job)) = lane.future.heads().filter(|(rank, _)| { rank.time } <= now).min() {
            return Some((job, Place::Due));
        }
        // A job without its key would get no alarm, and no turn while an earlier one waits for a key.
        let first = lane.due.earliest().filter(|_| has_keys).or_else(|| lane.earliest_due());
        first.filter(|(time, _)| *time > now).map(|(_, job)| (job, Place::Future))
    }

    /// Carries out what `next_promotion` has returned.
    pub fn promote(&mut self, arena: &mut Arena, id: LaneId, job: Handle, place: Place) {
        let rank = self.take_out(arena, id, job);
        match place {
            Place::Keyed => self.change_keys(id, |keys, pattern| {
                keys.push(arena, Key::of(pattern, arena.id(job)), rank, job)
            }),
            Place::Due => self.lane_mut(id).due.push(arena, rank, job),
            _ => self.lane_mut(id).future.push(arena, rank, job),
        }
        self.due_jobs += usize::from(place != Place::Future);
        arena.set_place(job, place);
    }

    /// Whether a job that is due and goes before this rank has yet to be promoted, and promoting can go on.
    pub fn is_outranked(&self, id: LaneId, rank: Rank, now: Timestamp) -> bool {
        let lane = self.lane(id);
        let has_keys = lane.rule.as_ref().is_some_and(|rule| rule.has_keys());
        let mut unpromoted = lane.future.heads().chain(lane.due.heads().filter(|_| has_keys));
        unpromoted.any(|(other, _)| other < rank && { other.time } <= now)
            && self.next_promotion(id, now).is_some()
    }

    /// For a job in `UNMATCHED` that has become due.
    pub fn wait_for_rule(&mut self, arena: &mut Arena, job: Handle, now: Timestamp) {
        self.take_out(arena, UNMATCHED, job);
        self.lane_mut(UNMATCHED).due.push(arena, Rank::new(0, now), job);
        self.due_jobs += 1;
        arena.set_place(job, Place::Due);
    }

    /// The one that has waited longest comes first, and the others in no order.
    pub fn waiting_for_rule(&self) -> impl ExactSizeIterator<Item = Handle> {
        self.lane(UNMATCHED).due.usual_handles()
    }

    /// The earliest job that is not marked as due.
    pub fn first_future(&self, id: LaneId) -> Option<(Timestamp, Handle)> {
        self.lane(id).future.earliest()
    }

    /// Whether it is due or not.
    pub fn earliest(&self, id: LaneId) -> Option<(Timestamp, Handle)> {
        self.lane(id).earliest_due().into_iter().chain(self.lane(id).future.earliest()).min()
    }

    /// The job that has been due for longest, and since when. `None` while no job of the lane may start.
    pub fn first_due(&self, id: LaneId) -> Option<(Timestamp, Handle)> {
        let lane = self.lane(id);
        let open = !lane.paused && !self.is_held && (lane.rule.is_some() || id == UNMATCHED);
        lane.earliest_due().filter(|_| open)
    }

    /// The due job that starts next if keys are no concern.
    pub fn next_due(&self, id: LaneId) -> Option<(Rank, Handle)> {
        let lane = self.lane(id);
        lane.due.heads().chain(lane.keys.iter().flat_map(|keys| keys.heap.heads())).min()
    }

    pub fn last_turn(&self, id: LaneId) -> u64 {
        self.lane(id).last_turn
    }

    pub fn note_turn(&mut self, id: LaneId) {
        self.turns += 1;
        self.lane_mut(id).last_turn = self.turns;
    }

    /// `None` unless it has due jobs that go by key.
    pub fn keys(&mut self, id: LaneId) -> Option<&mut Keys> {
        self.lane_mut(id).keys.as_deref_mut()
    }

    /// As `Keys::fullest`.
    pub fn fullest_keys(&self, id: LaneId, most: usize) -> Vec<(Key, u32, Handle)> {
        self.lane(id).keys.as_ref().map(|keys| keys.fullest(most)).unwrap_or_default()
    }

    pub fn is_active(&self, id: LaneId) -> bool {
        self.lane(id).active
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

    fn take_out(&mut self, arena: &mut Arena, id: LaneId, job: Handle) -> Rank {
        let place = arena.place(job);
        self.due_jobs -= usize::from(place != Place::Future);
        match place {
            Place::Keyed => {
                self.change_keys(id, |keys, pattern| keys.remove(arena, Key::of(pattern, arena.id(job)), job))
            }
            Place::Due => self.lane_mut(id).due.remove(arena, job),
            _ => self.lane_mut(id).future.remove(arena, job),
        }
    }

    /// A lane leaves others as much as it has. Its later jobs then get their keys as earlier ones start. A job that is
    /// earlier than some that have their keys may take the rest, so that they do not pass it.
    fn has_room_for_key(&self, lane: &Lane, time: Timestamp) -> bool {
        lane.keys.as_deref().is_none_or(|keys| {
            let left_to_others = if time < keys.latest { 0 } else { keys.memory_bytes() };
            left_to_others + self.keys_bytes < self.most_keys_bytes || keys.heap.len() < FEWEST_KEYED
        })
    }

    /// `change` also gets the lane's pattern.
    fn change_keys<T>(&mut self, id: LaneId, change: impl FnOnce(&mut Keys, &str) -> T) -> T {
        let lane = &mut self.lanes[id as usize];
        let keys = lane.keys.get_or_insert_default();
        self.keys_bytes -= keys.memory_bytes();
        let result = change(keys, &lane.pattern);
        self.keys_bytes += keys.memory_bytes();
        lane.keys.take_if(|keys| keys.heap.len() == 0);
        result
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
        let max_late = match self.rule(id) {
            _ if self.lane(id).is_blocked => None,
            Some(rule) => rule.options.max_late,
            None => Some(self.rule_wait),
        };
        let expiry = max_late
            .and_then(|late| Some(self.first_due(id)?.0.plus(late.saturating_add(Duration::from_nanos(1)))));
        let retry = self.lane(id).awaited_retries.first().map(|(time, _)| *time);
        let alarm = self
            .lane(id)
            .future
            .earliest()
            .map(|(time, _)| time)
            .into_iter()
            .chain(expiry)
            .chain(retry)
            .min();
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

impl Lane {
    /// `None` unless its rule has keys.
    fn key_of(&self, job: &str) -> Option<Key> {
        self.rule.as_ref()?.has_keys().then(|| Key::of(&self.pattern, job))
    }

    fn earliest_due(&self) -> Option<(Timestamp, Handle)> {
        let keyed = self.keys.as_ref().and_then(|keys| keys.heap.earliest());
        self.due.earliest().into_iter().chain(keyed).min()
    }
}
