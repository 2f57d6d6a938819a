//! Who may start an attempt now, and which lanes wait for that to change.

use std::collections::{BTreeSet, VecDeque};

use foldhash::{HashMap, HashSet};

use crate::{
    application::schedule::LaneId,
    domain::{Id, Rule, limits},
};

pub struct Slots {
    workers: usize,
    busy_workers: usize,
    in_flight: usize,
    by_rule: HashMap<Id, usize>,
    /// Lanes that found every worker busy, longest waiting first.
    starved: VecDeque<LaneId>,
    is_starved: HashSet<LaneId>,
    /// Lanes that have all they may have until some attempt ends.
    capped: BTreeSet<LaneId>,
    freed: bool,
}

impl Slots {
    pub fn new(workers: usize) -> Self {
        Self {
            workers,
            busy_workers: 0,
            in_flight: 0,
            by_rule: HashMap::default(),
            starved: VecDeque::new(),
            is_starved: HashSet::default(),
            capped: BTreeSet::new(),
            freed: false,
        }
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// Whether the rule may start one more attempt. If not, its lane is noted as waiting.
    pub fn admits(&mut self, lane: LaneId, rule: &Rule) -> bool {
        let own = self.by_rule.get(&rule.id).copied().unwrap_or(0);
        let share = if rule.target.takes_worker() {
            // Half of what the others leave, so that stuck targets never hold every worker.
            (self.workers.saturating_sub(self.busy_workers.saturating_sub(own)) / 2).max(1)
        } else {
            limits::BROKER_IN_FLIGHT
        };
        if own >= share {
            self.cap(lane);
            return false;
        }
        if rule.target.takes_worker() && self.busy_workers >= self.workers {
            if self.is_starved.insert(lane) {
                self.starved.push_back(lane);
            }
            return false;
        }
        true
    }

    pub fn cap(&mut self, lane: LaneId) {
        self.capped.insert(lane);
    }

    pub fn occupy(&mut self, rule: &Rule) {
        *self.by_rule.entry(rule.id.clone()).or_default() += 1;
        self.in_flight += 1;
        self.busy_workers += usize::from(rule.target.takes_worker());
    }

    pub fn release(&mut self, rule: &Rule) {
        let own = self.by_rule.get_mut(&rule.id).expect("the rule has an attempt in flight");
        *own -= 1;
        if *own == 0 {
            self.by_rule.remove(&rule.id);
        }
        self.in_flight -= 1;
        self.busy_workers -= usize::from(rule.target.takes_worker());
        self.note_room();
    }

    /// Something that capped lanes wait for has ended.
    pub fn note_room(&mut self) {
        self.freed = true;
    }

    /// The capped lanes, if they are worth another visit.
    pub fn take_capped(&mut self) -> BTreeSet<LaneId> {
        if std::mem::take(&mut self.freed) { std::mem::take(&mut self.capped) } else { BTreeSet::new() }
    }

    pub fn has_news(&self) -> bool {
        self.freed && !self.capped.is_empty() || self.busy_workers < self.workers && !self.starved.is_empty()
    }

    /// The lane that has waited longest, if a worker is free.
    pub fn next_starved(&mut self) -> Option<LaneId> {
        let lane = (self.busy_workers < self.workers).then(|| self.starved.pop_front())??;
        self.is_starved.remove(&lane);
        Some(lane)
    }
}
