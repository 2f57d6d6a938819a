//! Which rule may open a run now, and which lanes wait for that to change.

mod rates;

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use foldhash::HashSet;

use self::rates::Rates;
use super::{Settings, runs::Loads};
use crate::{application::schedule::LaneId, domain::Rule};

/// Runs that have started and whose outcome is not stored yet. Due jobs beyond it stay planned.
pub const OPEN_RUNS: usize = 32 * 1024;
/// Messages in flight for a broker rule that sets no `concurrency`.
const BROKER_IN_FLIGHT: usize = 2048;

#[derive(Default)]
pub struct Gate {
    workers: usize,
    open_runs: usize,
    rates: Rates,
    /// Lanes that found every worker busy, longest waiting first.
    starved: VecDeque<LaneId>,
    is_starved: HashSet<LaneId>,
    /// Lanes that have all they may have until some run gives something up.
    capped: BTreeSet<LaneId>,
    /// `Loads::releases` when those were last woken.
    releases: u64,
    /// Lanes that wait for their rule's rate, and until when.
    throttled: BTreeSet<(Duration, LaneId)>,
}

impl Gate {
    pub fn new(settings: &Settings) -> Self {
        Self { workers: settings.workers, open_runs: settings.bounds.scaled(OPEN_RUNS, 2), ..Self::default() }
    }

    /// Whether one more run may be open. If not, the lane is noted as waiting.
    pub fn admits_run(&mut self, lane: LaneId, loads: &Loads) -> bool {
        let has_room = loads.total().runs < self.open_runs;
        self.capped.extend((!has_room).then_some(lane));
        has_room
    }

    /// Whether the rule may start one more attempt, which it then must. If not, its lane is noted as waiting.
    pub fn admits_attempt(&mut self, lane: LaneId, rule: &Rule, loads: &Loads, now: Duration) -> bool {
        let (own, busy_workers) = (loads.of(Some(rule)).attempts, loads.total().workers);
        let share = if let Some(concurrency) = rule.options.concurrency {
            concurrency.get() as usize
        } else if rule.target.takes_worker() {
            // Half of what the others leave, so that stuck targets never hold every worker.
            (self.workers.saturating_sub(busy_workers.saturating_sub(own)) / 2).max(1)
        } else {
            BROKER_IN_FLIGHT
        };
        if own >= share {
            self.capped.insert(lane);
            return false;
        }
        if let Some(at) = self.rates.next_start(rule).filter(|at| *at > now) {
            self.throttled.insert((at, lane));
            return false;
        }
        if rule.target.takes_worker() && busy_workers >= self.workers {
            if self.is_starved.insert(lane) {
                self.starved.push_back(lane);
            }
            return false;
        }
        self.rates.note_start(rule, now);
        true
    }

    /// The capped and throttled lanes that are worth another visit.
    pub fn take_woken(&mut self, loads: &Loads, now: Duration) -> BTreeSet<LaneId> {
        let is_freed = std::mem::replace(&mut self.releases, loads.releases()) != loads.releases();
        let mut lanes = if is_freed { std::mem::take(&mut self.capped) } else { BTreeSet::new() };
        while self.next_unthrottle().is_some_and(|at| at <= now) {
            lanes.extend(self.throttled.pop_first().map(|(_, lane)| lane));
        }
        lanes
    }

    /// The lane that has waited longest, if a worker is free.
    pub fn next_starved(&mut self, loads: &Loads) -> Option<LaneId> {
        let lane = (loads.total().workers < self.workers).then(|| self.starved.pop_front())??;
        self.is_starved.remove(&lane);
        Some(lane)
    }

    pub fn next_unthrottle(&self) -> Option<Duration> {
        self.throttled.first().map(|(at, _)| *at)
    }

    /// Whether `take_woken` or `next_starved` has a lane to give.
    pub fn has_news(&self, loads: &Loads) -> bool {
        self.releases != loads.releases() && !self.capped.is_empty()
            || loads.total().workers < self.workers && !self.starved.is_empty()
    }

    pub fn forget_lanes(&mut self) {
        (self.starved, self.is_starved, self.capped, self.throttled) = Default::default();
    }

    pub fn forget_rate(&mut self, rule: &str) {
        self.rates.forget(rule);
    }
}
