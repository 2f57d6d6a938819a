//! Which rule may open a run now, and which lanes wait for that to change.

mod earnings;
mod key_rates;
mod pool;
mod quota_lines;
mod rates;
mod shortages;
mod window;
mod windows;

use std::{collections::BTreeSet, time::Duration};

use foldhash::{HashMap, HashSet};

use self::{
    earnings::Earnings,
    key_rates::KeyRates,
    pool::{Plea, Pool, Taken},
    quota_lines::QuotaLines,
    rates::Rates,
    shortages::Shortages,
    windows::Windows,
};
use crate::{
    application::{
        api::Waiting,
        ports::{Attempt, AttemptResult, Finished, Moment},
        scheduler::{
            runs::{Load, Loads, PLACE_BYTES},
            warnings::WarningTimer,
        },
        settings::{MOST_OPEN_RUNS, Settings},
        state::{Key, LaneId, Limit, LimitCause, Schedule},
    },
    domain::{Id, Rule, limits},
};

/// So many runs may be open, however small the memory budget is.
const FEWEST_OPEN_RUNS: usize = 256;

/// Why a rule may not start another attempt now. Times are by the monotonic clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Obstacle {
    /// The rule has as many attempts as its `concurrency`, its window or its kind of runner allows.
    Concurrency,
    /// The rule keeps order, its last attempt was turned away, and a run of it is still open.
    Order,
    /// The rule's last start is still being stored, and the next is spaced from that one.
    StartUnstored,
    Rate {
        until: Duration,
    },
    /// The system lacked something for an attempt of the rule.
    Shortage {
        until: Duration,
    },
    /// There is no memory for the last starts of more of the rule's keys.
    KeysFull {
        until: Duration,
    },
    /// The rule's receiver is down, and gets a trickle of attempts.
    Trickle {
        until: Duration,
    },
    /// The namespace of the rule's pattern has as many attempts as its quota allows.
    Quota,
    /// The rule has its share of something that all rules share.
    Share(Shared),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shared {
    Slots,
    Webhooks,
    OpenRuns,
}

#[derive(Default)]
pub struct Gate {
    /// By `Shared`, each with the timer of its warning.
    pools: [(Pool, WarningTimer); 3],
    earnings: Earnings,
    windows: Windows,
    pub key_rates: KeyRates,
    pub quota_lines: QuotaLines,
    rates: Rates,
    shortages: Shortages,
    /// Rules that keep order and whose last attempt was turned away. Each has one run open at a time, so that a job is
    /// back in line before a later one can start.
    turned_away: HashSet<Id>,
    /// By rule: lanes that may go on once that rule gives something up.
    awaiting_own: HashMap<Id, LaneId>,
    /// Lanes that wait for a time of the monotonic clock.
    timers: BTreeSet<(Duration, LaneId)>,
    shortage_warning: WarningTimer,
}

impl Obstacle {
    pub fn as_shown(self) -> Waiting {
        match self {
            Self::Concurrency | Self::Trickle { .. } => Waiting::Concurrency,
            Self::KeysFull { .. } => Waiting::Memory,
            Self::Order => Waiting::Order,
            Self::Quota => Waiting::Quota,
            Self::StartUnstored | Self::Rate { .. } => Waiting::Rate,
            Self::Shortage { .. } | Self::Share(Shared::Slots) => Waiting::Slots,
            Self::Share(Shared::Webhooks) => Waiting::Webhooks,
            Self::Share(Shared::OpenRuns) => Waiting::OpenRuns,
        }
    }
}

impl Shared {
    const ALL: [Self; 3] = [Self::Slots, Self::Webhooks, Self::OpenRuns];

    fn of(self, load: Load) -> usize {
        [load.slots, load.webhooks, load.places][self as usize]
    }

    fn taken(self, own: Load, loads: &Loads) -> Taken {
        Taken { own: self.of(own), total: self.of(loads.total()), rules: self.of(loads.holders()) }
    }
}

impl Gate {
    pub fn new(settings: &Settings) -> Self {
        let affordable =
            usize::try_from(settings.max_memory_bytes / 8 / PLACE_BYTES as u64).unwrap_or(usize::MAX);
        let places = MOST_OPEN_RUNS.min(affordable.max(settings.slots).max(FEWEST_OPEN_RUNS));
        let places = settings.bounds.scaled(places, 2);
        let pools = [
            // Many long processes at once would overwhelm the machine long before they filled the pool.
            Pool::new(settings.slots, (settings.slots / 16).max(2 * limits::USUAL_PROCESSES)),
            Pool::new(settings.webhooks, settings.webhooks),
            Pool::new(places, places),
        ];
        let pools = pools.map(|pool| (pool, WarningTimer::default()));
        Self {
            pools,
            key_rates: KeyRates::new(settings.max_memory_bytes / 16),
            windows: Windows::new(settings.first_window),
            ..Self::default()
        }
    }

    /// What keeps the rule from starting an attempt now, if anything does. Dispatching goes by it, and so does what a
    /// waiting job shows. `is_large` says whether the job's payload takes further places.
    pub fn obstacle(&self, rule: &Rule, is_large: bool, loads: &Loads, now: Duration) -> Option<Obstacle> {
        let own = loads.of(Some(rule));
        let next_try = || self.windows.of(rule, own.attempts, now)?.next_try();
        if own.attempts >= self.most_attempts(rule, own, now) {
            Some(Obstacle::Concurrency)
        } else if own.places > 0 && self.turned_away.contains(&rule.id) {
            Some(Obstacle::Order)
        } else if own.starting > 0 && rule.options.has_slow_rate() {
            Some(Obstacle::StartUnstored)
        } else if let Some(until) = self.rates.next_start(rule).filter(|at| *at > now) {
            Some(Obstacle::Rate { until })
        } else if let Some(until) = self.key_rates.full_until(rule, now) {
            Some(Obstacle::KeysFull { until })
        } else if let Some(until) = self.shortages.next_try(&rule.id, own.attempts, now) {
            Some(Obstacle::Shortage { until })
        } else if let Some(until) = (own.attempts == 0).then(next_try).flatten().filter(|at| *at > now) {
            Some(Obstacle::Trickle { until })
        } else if self.quota_lines.holds_back(rule, loads, now) {
            Some(Obstacle::Quota)
        } else {
            let needed = [rule.target.takes_thread(), rule.target.is_webhook(), true];
            let mut needed = Shared::ALL.into_iter().filter(|shared| needed[*shared as usize]);
            needed
                .find(|shared| !self.has_room(*shared, Some(rule), is_large, own, loads))
                .map(Obstacle::Share)
        }
    }

    /// The part of `obstacle` that also holds for a run without an attempt. `rule` is `None` for jobs that match none.
    pub fn lacks_place(&self, rule: Option<&Rule>, loads: &Loads) -> bool {
        !self.has_room(Shared::OpenRuns, rule, false, loads.of(rule), loads)
    }

    /// Whether it is worth finding out `is_large` for `obstacle`.
    pub fn heeds_payloads(&self, loads: &Loads) -> bool {
        self.pools[Shared::OpenRuns as usize].0.is_nearly_full(loads.total().places)
    }

    /// Notes that the lane waits, so that it is woken once the obstacle may have gone.
    pub fn wait(
        &mut self,
        lane: LaneId,
        rule: Option<&Rule>,
        obstacle: Obstacle,
        is_large: bool,
        loads: &Loads,
        now: Duration,
    ) {
        let (own, id) = (loads.of(rule), rule.map(|rule| rule.id.clone()).unwrap_or_default());
        match obstacle {
            Obstacle::Concurrency | Obstacle::Order | Obstacle::StartUnstored => {}
            Obstacle::Rate { until }
            | Obstacle::Shortage { until }
            | Obstacle::Trickle { until }
            | Obstacle::KeysFull { until } => {
                self.timers.insert((until, lane));
            }
            Obstacle::Quota => {
                let until = rule.and_then(|rule| self.quota_lines.wait(lane, rule, loads, now));
                self.timers.extend(until.map(|until| (until, lane)));
                // Its own attempts' ends must not let it pass the others in line.
                return;
            }
            Obstacle::Share(shared) => {
                let (plea, taken) = (self.plea(shared, rule, is_large, own), shared.taken(own, loads));
                let (pool, warning) = &mut self.pools[shared as usize];
                pool.wait(lane, taken, plea);
                // A rule that has a pool to itself merely waits for its own attempts, or for the disk.
                if taken.total > taken.own && rule.is_some() && warning.is_due(now) {
                    let what = [
                        "slots (workers under [runner])",
                        "webhooks in flight (webhooks under [runner])",
                        "places for open runs, which follow max_memory_mib",
                    ][shared as usize];
                    let (Taken { own, total, .. }, size) = (taken, pool.size());
                    log::warn!(
                        "jobs of the rule {id} wait, since it has {own} and all rules have {total} of the {size} {what}"
                    );
                }
            }
        }
        if own.places > 0 {
            self.awaiting_own.insert(id, lane);
        }
    }

    /// The rule had no obstacle, and is about to start an attempt at the job. `loads` do not count that one yet.
    pub fn note_admission(&mut self, rule: &Rule, job: &str, loads: &Loads, now: Duration) {
        let own = loads.of(Some(rule));
        self.quota_lines.note_start(rule, loads);
        self.earnings.note_start(&rule.id, own.attempts + 1);
        self.windows.note_start(rule, own.attempts, now);
        self.key_rates.note_start(rule, job, now);
    }

    /// How many attempts the rule may have at once, as things are now. `None` if only its workers bound that.
    pub fn limit(&self, rule: &Rule, loads: &Loads, now: Duration) -> Option<Limit> {
        let own = loads.of(Some(rule));
        let most = self.most_attempts(rule, own, now);
        let (attempts, cause) =
            match (self.obstacle(rule, false, loads, now), self.windows.of(rule, own.attempts, now)) {
                (Some(Obstacle::Share(Shared::Slots) | Obstacle::Shortage { .. }), _) => {
                    (own.attempts, LimitCause::Slots)
                }
                (Some(Obstacle::Share(Shared::Webhooks)), _) => (own.attempts, LimitCause::Webhooks),
                (Some(Obstacle::Share(Shared::OpenRuns)), _) => (own.attempts, LimitCause::OpenRuns),
                (Some(Obstacle::Quota), _) => (own.attempts, LimitCause::Quota),
                _ if rule.options.concurrency.is_some() => (most, LimitCause::Concurrency),
                (_, Some(window)) if window.next_try().is_some() => (most, LimitCause::Down),
                (_, Some(window)) if window.is_cut() => (most, LimitCause::Overload),
                (_, Some(_)) => (most, LimitCause::Receiver),
                _ if rule.target.is_worker() => return None,
                _ => (most, LimitCause::Usual),
            };
        Some(Limit { attempts: attempts as u64, cause })
    }

    /// Counts a start towards the rule's rate: when the attempt is admitted, or with a slow rate when it is made.
    pub fn note_start(&mut self, attempt: &Attempt) {
        self.rates.note_start(attempt);
    }

    /// Learns from an attempt that has ended, and that `loads` no longer count. `is_alone` if its rule had no other open run.
    pub fn note_end(&mut self, finished: &Finished, is_alone: bool, loads: &Loads, now: Duration) {
        let Finished { attempt, outcome } = finished;
        let attempts = loads.of(Some(&attempt.rule)).attempts;
        self.earnings.note_end(finished, attempts, now);
        self.windows.note_end(finished, attempts, now);
        if let AttemptResult::Withdrawn { shortage } = &outcome.result {
            self.note_withdrawal(attempt, shortage.as_deref(), loads, now);
        } else if outcome.is_turned_away()
            && attempt.rule.delivers_in_one_line()
            && attempt.rule.keeps_order()
        {
            self.turned_away.insert(attempt.rule.id.clone());
        } else if is_alone && !self.turned_away.is_empty() {
            self.turned_away.remove(&attempt.rule.id);
        }
    }

    /// The runner has handed the attempt back unmade.
    fn note_withdrawal(&mut self, attempt: &Attempt, shortage: Option<&str>, loads: &Loads, now: Duration) {
        self.rates.take_back(attempt);
        let Some(cause) = shortage else { return };
        self.shortages.note(&attempt.rule.id, loads.of(Some(&attempt.rule)).attempts, now);
        if self.shortage_warning.is_due(now) {
            log::warn!(
                "jobs of the rule {} wait, since the system cannot spare what they need: {cause}",
                attempt.rule.id
            );
        }
    }

    /// The lanes that are worth another visit, given the rules that have `freed` something.
    pub fn take_woken(&mut self, freed: &[Id], loads: &Loads, now: Duration) -> BTreeSet<LaneId> {
        let mut lanes: BTreeSet<_> = freed.iter().filter_map(|rule| self.awaiting_own.remove(rule)).collect();
        if !freed.is_empty() {
            self.each_pool()
                .for_each(|(shared, pool)| lanes.extend(pool.woken_by(shared.of(loads.holders()))));
        }
        while self.timers.first().is_some_and(|(at, _)| *at <= now) {
            lanes.extend(self.timers.pop_first().map(|(_, lane)| lane));
        }
        lanes
    }

    /// The lane that has waited longest at a full pool or quota, if there is a place for it now.
    pub fn next_served(&mut self, loads: &Loads, now: Duration) -> Option<LaneId> {
        let at_pool = self.each_pool().find_map(|(shared, pool)| pool.next_served(shared.of(loads.total())));
        at_pool.or_else(|| self.quota_lines.next_served(loads, now))
    }

    pub fn can_serve(&self, loads: &Loads) -> bool {
        self.quota_lines.can_serve()
            || Shared::ALL
                .iter()
                .zip(&self.pools)
                .any(|(shared, (pool, _))| pool.can_serve(shared.of(loads.total())))
    }

    pub fn next_start(&self, rule: &Rule) -> Option<Duration> {
        self.rates.next_start(rule)
    }

    /// Whether the key must wait for one of its own attempts to end. Unless its `key_concurrency` is sure to fit, it takes
    /// at most half as many as its rule has left, so that keys whose attempts hang always leave room for others.
    pub fn is_key_full(&self, key: Key, rule: &Rule, loads: &Loads, now: Duration) -> bool {
        let attempts = loads.of_key(key) as usize;
        if attempts == 0 {
            return false;
        }
        let own = loads.of(Some(rule));
        let most = self.most_attempts(rule, own, now);
        let left = most.saturating_sub(own.attempts);
        match rule.options.key_concurrency {
            Some(allowed) if attempts >= allowed.get() as usize => true,
            Some(_) if rule.options.concurrency.is_some() || left > most / 4 => false,
            _ => attempts >= left / 2,
        }
    }

    /// `None` if the rule's `key_rate` lets the key start an attempt now.
    pub fn next_start_of_key(&self, key: Key, rule: &Rule, now: Duration) -> Option<Duration> {
        // The rule may have been given a quicker rate since.
        let latest = now.saturating_add(rule.options.key_spacing?);
        self.key_rates.next_start(key, now).filter(|at| *at <= latest)
    }

    pub fn next_timer(&self) -> Option<Duration> {
        self.timers.first().map(|(at, _)| *at).into_iter().chain(self.key_rates.next_timer()).min()
    }

    /// Forgets the waiting lanes, since a schedule with lanes of its own has been loaded.
    pub fn resume(&mut self, schedule: &Schedule, now: Moment) {
        self.each_pool().for_each(|(_, pool)| pool.forget_lanes());
        self.key_rates.forget_lanes();
        self.quota_lines = QuotaLines::default();
        (self.awaiting_own, self.timers) = Default::default();
        for (rule, at) in schedule.rules().last_starts_from(std::ops::Bound::Unbounded) {
            self.rates.note_stored_start(rule, *at, now);
        }
    }

    pub fn forget_rule(&mut self, rule: &str) {
        self.rates.forget(rule);
        self.shortages.forget(rule);
        self.windows.forget(rule);
        self.earnings.forget(rule);
        self.turned_away.remove(rule);
    }

    fn most_attempts(&self, rule: &Rule, own: Load, now: Duration) -> usize {
        self.windows.limit(rule, own.attempts, now).unwrap_or_else(|| rule.most_attempts())
    }

    fn has_room(
        &self,
        shared: Shared,
        rule: Option<&Rule>,
        is_large: bool,
        own: Load,
        loads: &Loads,
    ) -> bool {
        let (pool, taken) = (&self.pools[shared as usize].0, shared.taken(own, loads));
        // Most rules need not have earned anything, which saves looking that up.
        !is_large && pool.has_room(taken, Plea::default())
            || pool.has_room(taken, self.plea(shared, rule, is_large, own))
    }

    fn plea(&self, shared: Shared, rule: Option<&Rule>, is_large: bool, own: Load) -> Plea {
        Plea {
            concurrency: rule.and_then(|rule| rule.options.concurrency).map(|most| most.get() as usize),
            has_earned_it: rule.is_some_and(|rule| own.attempts < self.earnings.of(&rule.id)),
            has_large_payload: is_large && shared == Shared::OpenRuns,
        }
    }

    fn each_pool(&mut self) -> impl Iterator<Item = (Shared, &mut Pool)> {
        Shared::ALL.into_iter().zip(self.pools.iter_mut().map(|(pool, _)| pool))
    }
}
