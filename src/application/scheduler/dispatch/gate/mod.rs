//! Which rule may open a run now, and which lanes wait for that to change.

mod pool;
mod rates;
mod squeezes;
mod window;

use std::{collections::BTreeSet, time::Duration};

use foldhash::{HashMap, HashSet};

use self::{
    pool::{Pool, Taken},
    rates::Rates,
    squeezes::Squeezes,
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

/// However small the memory budget is.
const FEWEST_OPEN_RUNS: usize = 256;
/// Messages in flight for a broker rule that sets no `concurrency`.
const BROKER_IN_FLIGHT: usize = 2048;

/// The target and timeout that a window was learnt with. It is of no use for others.
struct Aim(Target, Option<Duration>);

pub struct Gate {
    slots: Pool,
    /// `None` if they take workers.
    webhooks: Option<Pool>,
    places: Pool,
    /// By rule, for webhooks without `concurrency`.
    windows: HashMap<Id, (Aim, Window)>,
    first_window: Option<usize>,
    rates: Rates,
    squeezes: Squeezes,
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
            webhooks: settings.webhooks.map(|size| Pool::new(size, settings.spare_webhooks)),
            windows: HashMap::default(),
            first_window: settings.first_window,
            places: Pool::new(places, places / 8),
            rates: Rates::default(),
            squeezes: Squeezes::default(),
            turned_away: HashSet::default(),
            awaiting_own: HashMap::default(),
            timers: BTreeSet::new(),
            shortage_warning: WarningTimer::default(),
            exhaustion_warning: WarningTimer::default(),
        }
    }

    /// Whether the rule, or with `None` the jobs that match none, may have one more run open. If not, the lane is
    /// noted as waiting.
    pub fn admits_run(&mut self, lane: LaneId, rule: Option<&Rule>, own: Load, loads: &Loads) -> bool {
        let taken = Taken { own: own.places, total: loads.total().places };
        let is_exact = rule.is_some_and(|rule| rule.options.concurrency.is_some());
        self.places.admits(lane, taken, is_exact) || self.await_own(lane, rule, taken.own)
    }

    /// Whether the rule may start one more attempt. If not, its lane is noted as waiting.
    pub fn admits_attempt(
        &mut self,
        lane: LaneId,
        rule: &Rule,
        own: Load,
        loads: &Loads,
        now: Duration,
    ) -> bool {
        let options = &rule.options;
        let limit = self.window(rule).map(|window| window.limit(own.attempts, now));
        // The next start is spaced from this one, whose time is not known yet.
        let is_starting = own.starting > 0 && options.has_slow_rate();
        if own.attempts >= most_attempts(rule, limit) || is_starting || self.awaits_turned_away_run(rule, own)
        {
            return self.await_own(lane, Some(rule), own.places);
        }
        let next_start = self.rates.next_start(rule).filter(|at| *at > now);
        if let Some(at) = next_start.or_else(|| self.squeezes.next_try(&rule.id, own.attempts, now)) {
            self.timers.insert((at, lane));
            return self.await_own(lane, Some(rule), own.places);
        }
        let is_admitted = !has_pool(rule) || self.admits_to_pool(lane, rule, own, loads, now);
        if is_admitted
            && limit.is_some()
            && let Some((_, window)) = self.windows.get_mut(&rule.id)
        {
            window.note_in_flight(own.attempts + 1, now);
        }
        is_admitted
    }

    /// What keeps the rule's due jobs from starting, if anything does.
    pub fn obstacle(&self, rule: &Rule, loads: &Loads, now: Duration) -> Option<Waiting> {
        let (own, total, is_exact) =
            (loads.of(Some(rule)), loads.total(), rule.options.concurrency.is_some());
        let window = self
            .windows
            .get(&rule.id)
            .filter(|(aim, _)| aim.is_that_of(rule))
            .map(|(_, window)| window.size());
        let has_slot = match &self.webhooks {
            _ if !has_pool(rule) => true,
            Some(pool) if rule.target.is_webhook() => {
                pool.has_room(Taken { own: own.webhooks, total: total.webhooks }, is_exact)
            }
            _ => {
                self.slots.has_room(Taken { own: self.slots_in(own), total: self.slots_in(total) }, is_exact)
            }
        };
        let has_place = self.places.has_room(Taken { own: own.places, total: total.places }, is_exact);
        if own.attempts >= most_attempts(rule, window) {
            Some(Waiting::Concurrency)
        } else if self.awaits_turned_away_run(rule, own) {
            Some(Waiting::Order)
        } else if self.rates.next_start(rule) > Some(now) {
            Some(Waiting::Rate)
        } else if !has_slot || !has_place || self.squeezes.has(&rule.id) {
            Some(Waiting::Slots)
        } else {
            None
        }
    }

    /// Once for each attempt: when it is admitted, or with a slow rate when it is made.
    pub fn note_start(&mut self, attempt: &Attempt) {
        self.rates.note_start(attempt);
    }

    /// `loads` no longer count the attempt.
    pub fn note_end(&mut self, Finished { attempt, outcome }: &Finished, loads: &Loads, now: Duration) {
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
        } else if !self.turned_away.is_empty() && loads.of(Some(&attempt.rule)).places <= 1 {
            self.turned_away.remove(&attempt.rule.id);
        }
    }

    /// The runner has handed the attempt back unmade.
    fn note_withdrawal(&mut self, attempt: &Attempt, shortage: Option<&str>, loads: &Loads, now: Duration) {
        self.rates.take_back(attempt);
        let Some(cause) = shortage else { return };
        self.squeezes.note(&attempt.rule.id, loads.of(Some(&attempt.rule)).attempts, now);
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
        self.slots.can_serve(self.slots_in(total))
            || self.webhooks.as_ref().is_some_and(|pool| pool.can_serve(total.webhooks))
            || self.places.can_serve(total.places)
    }

    pub fn next_start(&self, rule: &Rule) -> Option<Duration> {
        self.rates.next_start(rule)
    }

    pub fn next_timer(&self) -> Option<Duration> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// For a schedule that has just been loaded, and has lanes of its own.
    pub fn resume(&mut self, schedule: &Schedule, now: Moment) {
        self.pools(&Loads::default()).for_each(|(pool, _)| pool.forget_lanes());
        (self.awaiting_own, self.timers) = Default::default();
        for (rule, at) in schedule.rules().last_starts_from(std::ops::Bound::Unbounded) {
            self.rates.note_stored_start(rule, *at, now);
        }
    }

    pub fn forget_rule(&mut self, rule: &str) {
        self.rates.forget(rule);
        self.squeezes.forget(rule);
        self.windows.remove(rule);
        self.turned_away.remove(rule);
    }

    fn awaits_turned_away_run(&self, rule: &Rule, own: Load) -> bool {
        own.places > 0 && self.turned_away.contains(&rule.id)
    }

    fn window(&mut self, rule: &Rule) -> Option<&mut Window> {
        let first =
            self.first_window.filter(|_| rule.target.is_webhook() && rule.options.concurrency.is_none())?;
        if !self.windows.get(&rule.id).is_some_and(|(aim, _)| aim.is_that_of(rule)) {
            let (aim, window) =
                (Aim(rule.target.clone(), rule.timeout()), Window::new(first, rule.timeout()?));
            self.windows.insert(rule.id.clone(), (aim, window));
        }
        self.windows.get_mut(&rule.id).map(|(_, window)| window)
    }

    /// Each with how much of it is taken.
    fn pools(&mut self, loads: &Loads) -> impl Iterator<Item = (&mut Pool, usize)> {
        let (total, slots) = (loads.total(), self.slots_in(loads.total()));
        let webhooks = self.webhooks.as_mut().map(|pool| (pool, total.webhooks));
        [(&mut self.slots, slots)].into_iter().chain(webhooks).chain([(&mut self.places, total.places)])
    }

    fn slots_in(&self, load: Load) -> usize {
        load.slots + if self.webhooks.is_none() { load.webhooks } else { 0 }
    }

    fn admits_to_pool(&mut self, lane: LaneId, rule: &Rule, own: Load, loads: &Loads, now: Duration) -> bool {
        let slots = Taken { own: self.slots_in(own), total: self.slots_in(loads.total()) };
        let (pool, taken, what) = match &mut self.webhooks {
            Some(pool) if rule.target.is_webhook() => {
                (pool, Taken { own: own.webhooks, total: loads.total().webhooks }, "webhooks; see webhooks")
            }
            _ => (&mut self.slots, slots, "workers; see workers and spare_workers"),
        };
        if pool.admits(lane, taken, rule.options.concurrency.is_some()) {
            return true;
        }
        if taken.own == 0 && self.exhaustion_warning.is_due(now) {
            log::warn!(
                "jobs of the rule {} wait, since other rules have all {} {what} under [runner]",
                rule.id,
                taken.total
            );
        }
        self.await_own(lane, Some(rule), own.places)
    }

    /// Returns false, since the lane is not admitted.
    fn await_own(&mut self, lane: LaneId, rule: Option<&Rule>, places: usize) -> bool {
        if places > 0 {
            self.awaiting_own.insert(rule.map(|rule| rule.id.clone()).unwrap_or_default(), lane);
        }
        false
    }
}

fn has_pool(rule: &Rule) -> bool {
    !rule.target.is_broker() && !rule.target.is_worker()
}

fn most_attempts(rule: &Rule, window: Option<usize>) -> usize {
    let usual = window.unwrap_or(if rule.target.is_broker() { BROKER_IN_FLIGHT } else { usize::MAX });
    rule.options.concurrency.map_or(usual, |most| most.get() as usize)
}
