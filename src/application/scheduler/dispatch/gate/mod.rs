//! Which rule may open a run now, and which lanes wait for that to change.

mod pool;
mod rates;
mod shortages;
mod window;

use std::{collections::BTreeSet, time::Duration};

use foldhash::{HashMap, HashSet};

use self::{
    pool::{Pool, Taken},
    rates::Rates,
    shortages::Shortages,
    window::{Verdict, Window},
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
        state::{LaneId, Schedule},
    },
    domain::{Id, Rule, Target},
};

/// So many runs may be open, however small the memory budget is.
const FEWEST_OPEN_RUNS: usize = 256;
/// Messages in flight for a broker rule that sets no `concurrency`.
const BROKER_IN_FLIGHT: usize = 2048;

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
    /// The rule has its share of the slots, or of the webhooks in flight.
    NoSlot,
    /// The rule has its share of the open runs.
    TooManyRuns,
}

/// The target and timeout that a window was learnt with. It is of no use for others.
struct Aim(Target, Option<Duration>);

#[derive(Default)]
pub struct Gate {
    slots: Pool,
    webhooks: Pool,
    places: Pool,
    /// The window of each webhook rule that has no `concurrency`.
    windows: HashMap<Id, (Aim, Window)>,
    first_window: usize,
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
    exhaustion_warning: WarningTimer,
}

impl Obstacle {
    pub fn as_shown(self) -> Waiting {
        match self {
            Self::Concurrency => Waiting::Concurrency,
            Self::Order => Waiting::Order,
            Self::StartUnstored | Self::Rate { .. } => Waiting::Rate,
            Self::Shortage { .. } | Self::NoSlot | Self::TooManyRuns => Waiting::Slots,
        }
    }
}

impl Aim {
    fn is_that_of(&self, rule: &Rule) -> bool {
        self.0 == rule.target && self.1 == rule.timeout()
    }
}

impl Gate {
    pub fn new(settings: &Settings) -> Self {
        let affordable =
            usize::try_from(settings.max_memory_bytes / 8 / PLACE_BYTES as u64).unwrap_or(usize::MAX);
        let for_slots = 2 * settings.slots + settings.spare_slots;
        let places =
            settings.bounds.scaled(MOST_OPEN_RUNS.min(affordable.max(for_slots).max(FEWEST_OPEN_RUNS)), 2);
        Self {
            slots: Pool::new(settings.slots, settings.spare_slots),
            webhooks: Pool::new(settings.webhooks, settings.spare_webhooks),
            first_window: settings.first_window,
            places: Pool::new(places, places / 8),
            ..Self::default()
        }
    }

    /// What keeps the rule from starting an attempt now, if anything does. Dispatching goes by it, and so does what a
    /// waiting job shows. `own` is the rule's load, and `total` that of all rules.
    pub fn obstacle(&self, rule: &Rule, own: Load, total: Load, now: Duration) -> Option<Obstacle> {
        let is_exact = rule.options.concurrency.is_some();
        if own.attempts >= self.most_attempts(rule, own, now) {
            Some(Obstacle::Concurrency)
        } else if own.places > 0 && self.turned_away.contains(&rule.id) {
            Some(Obstacle::Order)
        } else if own.starting > 0 && rule.options.has_slow_rate() {
            Some(Obstacle::StartUnstored)
        } else if let Some(until) = self.rates.next_start(rule).filter(|at| *at > now) {
            Some(Obstacle::Rate { until })
        } else if let Some(until) = self.shortages.next_try(&rule.id, own.attempts, now) {
            Some(Obstacle::Shortage { until })
        } else if rule.target.is_webhook() && !self.webhooks.has_room(Taken::webhooks(own, total), is_exact)
            || rule.target.takes_thread() && !self.slots.has_room(Taken::slots(own, total), is_exact)
        {
            Some(Obstacle::NoSlot)
        } else {
            self.lacks_place(Some(rule), own, total).then_some(Obstacle::TooManyRuns)
        }
    }

    /// The part of `obstacle` that also holds for a run without an attempt. `rule` is `None` for jobs that match none.
    pub fn lacks_place(&self, rule: Option<&Rule>, own: Load, total: Load) -> bool {
        !self
            .places
            .has_room(Taken::places(own, total), rule.is_some_and(|rule| rule.options.concurrency.is_some()))
    }

    /// Notes that the lane waits, so that it is woken once the obstacle may have gone.
    pub fn wait(
        &mut self,
        lane: LaneId,
        rule: Option<&Rule>,
        obstacle: Obstacle,
        loads: &Loads,
        now: Duration,
    ) {
        let (own, total) = (loads.of(rule), loads.total());
        let (id, is_exact) =
            rule.map(|rule| (rule.id.clone(), rule.options.concurrency.is_some())).unwrap_or_default();
        match obstacle {
            Obstacle::Concurrency | Obstacle::Order | Obstacle::StartUnstored => {}
            Obstacle::Rate { until } | Obstacle::Shortage { until } => _ = self.timers.insert((until, lane)),
            Obstacle::TooManyRuns => self.places.wait(lane, own.places, is_exact),
            Obstacle::NoSlot => {
                let (pool, taken, what) = if rule.is_some_and(|rule| rule.target.is_webhook()) {
                    (&mut self.webhooks, Taken::webhooks(own, total), "webhooks; see webhooks")
                } else {
                    (&mut self.slots, Taken::slots(own, total), "slots; see workers and spare_workers")
                };
                pool.wait(lane, taken.own, is_exact);
                if taken.own == 0 && self.exhaustion_warning.is_due(now) {
                    log::warn!(
                        "jobs of the rule {id} wait, since other rules have all {} {what} under [runner]",
                        taken.total
                    );
                }
            }
        }
        if own.places > 0 {
            self.awaiting_own.insert(id, lane);
        }
    }

    /// The rule had no obstacle, and is about to start an attempt. `own` does not count that one yet.
    pub fn note_admission(&mut self, rule: &Rule, own: Load, now: Duration) {
        let Some(timeout) = rule.timeout().filter(|_| has_window(rule)) else { return };
        if self.window(rule, own, now).is_none() {
            let aim = Aim(rule.target.clone(), rule.timeout());
            self.windows.insert(rule.id.clone(), (aim, Window::new(self.first_window, timeout)));
        }
        if let Some((_, window)) = self.windows.get_mut(&rule.id) {
            window.note_in_flight(own.attempts + 1, now);
        }
    }

    /// Counts a start towards the rule's rate: when the attempt is admitted, or with a slow rate when it is made.
    pub fn note_start(&mut self, attempt: &Attempt) {
        self.rates.note_start(attempt);
    }

    /// Learns from an attempt that has ended, and that `loads` no longer count. `is_alone` if its rule had no other open run.
    pub fn note_end(&mut self, finished: &Finished, is_alone: bool, loads: &Loads, now: Duration) {
        let Finished { attempt, outcome } = finished;
        if let Some((aim, window)) = self.windows.get_mut(&attempt.rule.id) {
            let in_flight = loads.of(Some(&attempt.rule)).attempts;
            let verdict = match &outcome.result {
                _ if !aim.is_that_of(&attempt.rule) => None,
                AttemptResult::Withdrawn { .. } => None,
                AttemptResult::Succeeded => Some(Verdict::Delivered),
                AttemptResult::Failed(failure) if failure.kind.shows_overload() => Some(Verdict::Overloaded),
                AttemptResult::Failed(_) => Some(Verdict::Failed),
            };
            match verdict {
                Some(verdict) => window.note_end(verdict, attempt.started, in_flight, now),
                None => window.note_in_flight(in_flight, now),
            }
        }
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
            self.pools(loads).for_each(|(pool, total)| lanes.append(&mut pool.take_sharing(total)));
        }
        while self.next_timer().is_some_and(|at| at <= now) {
            lanes.extend(self.timers.pop_first().map(|(_, lane)| lane));
        }
        lanes
    }

    /// The lane that has waited longest at a full pool, if there is a place for it now.
    pub fn next_served(&mut self, loads: &Loads) -> Option<LaneId> {
        self.pools(loads).find_map(|(pool, total)| pool.next_served(total))
    }

    pub fn can_serve(&self, loads: &Loads) -> bool {
        let total = loads.total();
        self.slots.can_serve(total.slots)
            || self.webhooks.can_serve(total.webhooks)
            || self.places.can_serve(total.places)
    }

    pub fn next_start(&self, rule: &Rule) -> Option<Duration> {
        self.rates.next_start(rule)
    }

    pub fn next_timer(&self) -> Option<Duration> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// Forgets the waiting lanes, since a schedule with lanes of its own has been loaded.
    pub fn resume(&mut self, schedule: &Schedule, now: Moment) {
        self.pools(&Loads::default()).for_each(|(pool, _)| pool.forget_lanes());
        (self.awaiting_own, self.timers) = Default::default();
        for (rule, at) in schedule.rules().last_starts_from(std::ops::Bound::Unbounded) {
            self.rates.note_stored_start(rule, *at, now);
        }
    }

    pub fn forget_rule(&mut self, rule: &str) {
        self.rates.forget(rule);
        self.shortages.forget(rule);
        self.windows.remove(rule);
        self.turned_away.remove(rule);
    }

    fn most_attempts(&self, rule: &Rule, own: Load, now: Duration) -> usize {
        match rule.options.concurrency {
            Some(most) => most.get() as usize,
            None if has_window(rule) => self.window(rule, own, now).map_or(self.first_window, Window::limit),
            None if rule.target.is_broker() => BROKER_IN_FLIGHT,
            None => usize::MAX,
        }
    }

    /// `None` if nothing that was learnt of the rule's receiver still holds.
    fn window(&self, rule: &Rule, own: Load, now: Duration) -> Option<&Window> {
        let (aim, window) = self.windows.get(&rule.id)?;
        (aim.is_that_of(rule) && !window.is_outdated(own.attempts, now)).then_some(window)
    }

    /// Each pool, with how much of it is taken.
    fn pools(&mut self, loads: &Loads) -> impl Iterator<Item = (&mut Pool, usize)> {
        let Load { slots, webhooks, places, .. } = loads.total();
        [(&mut self.slots, slots), (&mut self.webhooks, webhooks), (&mut self.places, places)].into_iter()
    }
}

fn has_window(rule: &Rule) -> bool {
    rule.target.is_webhook() && rule.options.concurrency.is_none()
}
