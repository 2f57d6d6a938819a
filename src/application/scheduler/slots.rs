//! Who may start an attempt now, and which lanes wait for that to change.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use foldhash::{HashMap, HashSet};

use crate::{
    application::schedule::LaneId,
    domain::{Id, Rule},
};

/// Messages in flight for a broker rule that sets no `concurrency`.
const BROKER_IN_FLIGHT: usize = 2048;
const TIMER_SLACK: Duration = Duration::from_millis(2);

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
    /// By the monotonic clock: when each rule with a `rate` last started an attempt.
    last_starts: HashMap<Id, Duration>,
    /// Lanes that wait for their rule's rate, and until when.
    throttled: BTreeSet<(Duration, LaneId)>,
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
            last_starts: HashMap::default(),
            throttled: BTreeSet::new(),
        }
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// Whether the rule may start one more attempt. If not, its lane is noted as waiting.
    pub fn admits(&mut self, lane: LaneId, rule: &Rule, now: Duration) -> bool {
        let own = self.by_rule.get(&rule.id).copied().unwrap_or(0);
        let share = if let Some(concurrency) = rule.options.concurrency {
            concurrency.get() as usize
        } else if rule.target.takes_worker() {
            // Half of what the others leave, so that stuck targets never hold every worker.
            (self.workers.saturating_sub(self.busy_workers.saturating_sub(own)) / 2).max(1)
        } else {
            BROKER_IN_FLIGHT
        };
        if own >= share {
            self.cap(lane);
            return false;
        }
        if let Some(at) = self.next_start(rule).filter(|at| *at > now) {
            self.throttled.insert((at, lane));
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

    pub fn occupy(&mut self, rule: &Rule, now: Duration) {
        if rule.options.spacing.is_some() {
            // Counting from when the start was allowed keeps a timer's delay from lowering the rate.
            let on_time = self.next_start(rule).filter(|at| now.saturating_sub(*at) <= TIMER_SLACK);
            self.last_starts.insert(rule.id.clone(), on_time.unwrap_or(now));
        }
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

    /// The capped and throttled lanes that are worth another visit.
    pub fn take_woken(&mut self, now: Duration) -> BTreeSet<LaneId> {
        let mut lanes =
            if std::mem::take(&mut self.freed) { std::mem::take(&mut self.capped) } else { BTreeSet::new() };
        while self.next_unthrottle().is_some_and(|at| at <= now) {
            lanes.extend(self.throttled.pop_first().map(|(_, lane)| lane));
        }
        lanes
    }

    pub fn next_unthrottle(&self) -> Option<Duration> {
        self.throttled.first().map(|(at, _)| *at)
    }

    pub fn forget_lanes(&mut self) {
        (self.starved, self.is_starved, self.capped, self.throttled) = Default::default();
    }

    pub fn forget_rate(&mut self, rule: &str) {
        self.last_starts.remove(rule);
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

    fn next_start(&self, rule: &Rule) -> Option<Duration> {
        rule.options.spacing.and_then(|spacing| Some(*self.last_starts.get(&rule.id)? + spacing))
    }
}
