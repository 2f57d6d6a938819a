//! How many attempts go at once and how often: never more than the rules allow, and never fewer.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{
    Census, Moment,
    lines::{keeps_order, share_a_key},
    model::Model,
};
use crate::{
    application::{
        Settings,
        ports::{Attempt, Finished},
    },
    domain::{Id, Job, Rule, Status},
};

/// A start may make up for a timer that was this late for the one before.
const TIMER_DELAY: Duration = Duration::from_millis(2);

/// A rate that spaces starts at least this far apart holds across a restart.
const SLOW_SPACING: Duration = Duration::from_secs(1);
/// After a shortage, a rule may try more attempts this often.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Pace {
    /// With the setting of its job.
    running: BTreeMap<Id, (Attempt, u64)>,
    /// Ids that may still have a run open, since storage has been busy from when they had one.
    unsettled: BTreeSet<Id>,
    /// By the monotonic clock: each rule's last start that its rate held apart.
    last_starts: BTreeMap<Id, Duration>,
    /// The last time that a job of each rule may have been let through.
    last_admissions: BTreeMap<Id, Duration>,
    /// When each job that waits for its start to be stored was first seen to.
    starting: BTreeMap<Id, Duration>,
    /// No start of these rules that storage remembers is earlier than this.
    stored_starts: BTreeMap<Id, Duration>,
    last_shortages: BTreeMap<Id, Duration>,
    /// The rules whose window may have grown, and those whose window may have been cut.
    delivering: BTreeSet<Id>,
    overloaded: BTreeSet<Id>,
    /// The rules that may have one run open at a time, to keep their order.
    turned_away: BTreeSet<Id>,
}

/// The fewest and the most places that a rule may have, and the most that all may.
struct Places {
    own: (usize, usize),
    total: usize,
}

impl Pace {
    pub fn started(&mut self, attempt: &Attempt, setting: u64, now: Moment, settings: &Settings) {
        let (id, rule) = (&attempt.job, &*attempt.rule);
        assert!(
            self.running.insert(id.clone(), (attempt.clone(), setting)).is_none(),
            "running twice at once: {id}"
        );
        let most = rule.options.concurrency.map_or(usize::MAX, |most| most.get() as usize);
        assert!(
            self.count(|other| other.id == rule.id) <= most,
            "more at once than the concurrency of {}",
            rule.id
        );
        let most = rule.options.key_concurrency.map_or(usize::MAX, |most| most.get() as usize);
        let is_rival = |other: &&Attempt| {
            other.rule.options.key_concurrency.is_some()
                && other.rule.pattern == rule.pattern
                && share_a_key(rule, id, &other.job)
        };
        assert!(
            self.attempts().filter(is_rival).count() <= most,
            "more at once than the key of {id} may have"
        );
        let admitted_at = self.starting.remove(id);
        if let Some((size, spare)) = pool_of(rule, settings) {
            let busy = self.count(|other| share_a_pool(rule, other));
            assert!(busy <= size + spare, "more at once than workers or webhooks allows");
            let own = self.count(|other| other.id == rule.id && share_a_pool(rule, other));
            if own > 1 && !rule.options.at_most_once && admitted_at.is_none() {
                let left = size.saturating_sub(busy - own);
                let share = if rule.options.concurrency.is_some() { left } else { left / 2 };
                assert!(own <= share, "more than its share of the workers or webhooks: {}", rule.id);
                let has_delivered = self.delivering.contains(&rule.id);
                let most = first_window(rule, settings)
                    .map_or(own, |first| if has_delivered { 32 * first } else { first });
                assert!(own <= most, "more at once than the window of {}", rule.id);
            }
        }
        if let Some(at) = admitted_at.filter(|_| rule.options.spacing >= Some(SLOW_SPACING)) {
            self.stored_starts.insert(rule.id.clone(), at);
        }
        self.last_admissions.insert(rule.id.clone(), now.monotonic);
        if let Some(spacing) = rule.options.spacing
            && let Some(last) = self.last_starts.insert(rule.id.clone(), now.monotonic)
        {
            assert!(
                now.monotonic - last + TIMER_DELAY >= spacing,
                "started sooner than the rate of {}",
                rule.id
            );
        }
    }

    /// A job of the same rule that was due before this run's, and could have started instead.
    pub fn passed_over<'a>(&self, attempt: &Attempt, census: &'a Census, model: &Model) -> Option<&'a Job> {
        // A start that had to be stored was chosen earlier, and a recurring job may have caught up since it was due.
        let job = &census.jobs[&attempt.job];
        if self.starting.contains_key(&attempt.job) || job.view().recurrence().is_some() || attempt.number > 1
        {
            return None;
        }
        census.jobs.values().find(|other| {
            other.status == Status::Planned
                && other.view().recurrence().is_none()
                && other.view().due() < job.view().due()
                && !self.unsettled.contains(&other.id)
                && model.are_in_line(&attempt.rule, &attempt.job, &other.id)
        })
    }

    /// Returns the setting of the job that the attempt was for.
    pub fn ended(&mut self, Finished { attempt, outcome }: &Finished, now: Moment) -> u64 {
        if outcome.is_withdrawn() {
            self.last_starts.remove(&attempt.rule.id);
            self.last_shortages.insert(attempt.rule.id.clone(), now.monotonic);
        }
        self.delivering.extend(outcome.is_success().then(|| attempt.rule.id.clone()));
        self.overloaded.extend(
            outcome
                .as_failure()
                .filter(|failure| failure.kind.shows_overload())
                .map(|_| attempt.rule.id.clone()),
        );
        self.turned_away.extend(
            (outcome.is_turned_away() && keeps_order(&attempt.rule)).then(|| attempt.rule.id.clone()),
        );
        self.running.remove(&attempt.job).expect("it has started").1
    }

    pub fn attempts(&self) -> impl Iterator<Item = &Attempt> {
        self.running.values().map(|(attempt, _)| attempt)
    }

    /// Whether its start has waited for storage.
    pub fn is_starting(&self, id: &str) -> bool {
        self.starting.contains_key(id)
    }

    /// A job does not start while its cancel is being stored.
    pub fn unsettle(&mut self, id: &Id) {
        self.unsettled.insert(id.clone());
    }

    pub fn forget_rate(&mut self, rule: &str) {
        self.last_starts.remove(rule);
        self.stored_starts.remove(rule);
    }

    /// Storage may not have the starts that wait for it.
    pub fn storage_failed(&mut self) {
        self.starting.values_mut().for_each(|since| *since = Duration::ZERO);
    }

    /// Stored starts are times of the wall clock.
    pub fn clock_stepped(&mut self) {
        self.storage_failed();
        self.stored_starts.clear();
    }

    pub fn restarted(&mut self, now: Moment) {
        let Self { stored_starts, last_admissions, .. } = std::mem::take(self);
        self.last_starts = stored_starts
            .iter()
            .filter(|(_, at)| !at.is_zero())
            .map(|(rule, at)| (rule.clone(), *at))
            .collect();
        self.last_admissions = last_admissions.into_keys().map(|rule| (rule, now.monotonic)).collect();
        self.stored_starts = stored_starts;
    }

    /// After each turn.
    pub fn observe(&mut self, census: &Census, model: &Model, now: Moment, storage_rests: bool) {
        if storage_rests {
            self.unsettled.clear();
        }
        self.unsettled.extend(self.running.keys().cloned());
        let was_starting = std::mem::take(&mut self.starting);
        for (id, job) in census.jobs.iter().filter(|(_, job)| job.status == Status::Triggered) {
            self.unsettled.insert(id.clone());
            let setting = self.running.get(id).map(|(_, setting)| *setting);
            let is_running = setting == Some(model.jobs[id].setting);
            assert!(is_running || !storage_rests, "triggered, and nothing is under way: {job:?}");
            if !is_running {
                self.last_admissions
                    .extend(model.rule_for(id).map(|view| (view.rule.id.clone(), now.monotonic)));
                self.starting.insert(id.clone(), was_starting.get(id).copied().unwrap_or(now.monotonic));
            }
        }
    }

    /// The jobs that are due, and that nothing holds back.
    pub fn overdue<'a>(
        &'a self,
        census: &'a Census,
        model: &'a Model,
        now: Moment,
        settings: &'a Settings,
    ) -> impl Iterator<Item = &'a Job> {
        let due = census
            .jobs
            .values()
            .filter(move |job| job.status == Status::Planned && job.view().due() <= now.wall);
        due.filter(|job| !self.unsettled.contains(&job.id)).filter(move |job| match model.rule_for(&job.id) {
            Some(view) => {
                let rivals = self.unsettled.iter().filter(|id| share_a_key(&view.rule, &job.id, id)).count();
                let is_key_free =
                    view.rule.options.key_concurrency.is_none_or(|most| rivals < most.get() as usize);
                let is_ahead = |other: &Job| {
                    other.view().failures() > 0
                        && other.view().due() > now.wall
                        && model.are_in_line(&view.rule, &job.id, &other.id)
                };
                let waits_in_line = keeps_order(&view.rule) && census.jobs.values().any(is_ahead)
                    || self.turned_away.contains(&view.rule.id) && !self.unsettled.is_empty();
                !view.paused && is_key_free && !waits_in_line && self.has_room(&view.rule, now, settings)
            }
            None => false,
        })
    }

    fn has_room(&self, rule: &Rule, now: Moment, settings: &Settings) -> bool {
        let (unseen, most) = (self.unseen(), rule.options.concurrency.map(|most| most.get() as usize));
        let own = self.count(|other| other.id == rule.id);
        let own_slots = self.count(|other| other.id == rule.id && share_a_pool(rule, other));
        let slots = Places {
            own: (own_slots, own_slots + unseen),
            total: self.count(|other| share_a_pool(rule, other)) + unseen,
        };
        let next_start = rule.options.spacing.zip(self.last_admissions.get(&rule.id));
        let pauses = self
            .last_shortages
            .get(&rule.id)
            .map(|at| (now.monotonic - *at).div_duration_f64(SHORTAGE_PAUSE));
        most.is_none_or(|most| own + unseen < most)
            && self.may_open(own, most.is_some(), settings)
            && pool_of(rule, settings).is_none_or(|(size, spare)| slots.admit(size, spare, most.is_some()))
            && first_window(rule, settings)
                .is_none_or(|first| own + unseen < if self.overloaded.contains(&rule.id) { 1 } else { first })
            && next_start.is_none_or(|(spacing, last)| *last + spacing <= now.monotonic)
            && (unseen == 0 || rule.options.spacing < Some(SLOW_SPACING))
            && pauses.is_none_or(|pauses| ((own + unseen + 1) as f64) < pauses.floor().exp2())
    }

    fn may_open(&self, running: usize, is_exact: bool, settings: &Settings) -> bool {
        let places = Places { own: (running, running + self.unseen()), total: self.unsettled.len() };
        places.admit(settings.bounds.scaled(1 << 15, 2), 0, is_exact)
    }

    /// Any of these may hold a place for a start or an outcome that is being stored.
    fn unseen(&self) -> usize {
        self.unsettled.len() - self.running.len()
    }

    fn count(&self, counts: impl Fn(&Rule) -> bool) -> usize {
        self.running.values().filter(|(attempt, _)| counts(&attempt.rule)).count()
    }
}

impl Places {
    /// Whether the rule must get one more, as docs/runners.md has it.
    fn admit(&self, size: usize, spare: usize, is_exact: bool) -> bool {
        let Self { own: (fewest, most), total } = *self;
        match most {
            0 => total < size + spare,
            _ if is_exact => total < size,
            _ => 8 * total < 7 * size && most < (size + fewest - total) / 2,
        }
    }
}

/// Its ordinary and its spare places. Brokers have no pool.
fn pool_of(rule: &Rule, settings: &Settings) -> Option<(usize, usize)> {
    let webhooks = rule.target.is_webhook().then_some((settings.webhooks, settings.spare_webhooks));
    (!rule.target.is_broker()).then(|| webhooks.unwrap_or((settings.slots, settings.spare_slots)))
}

fn share_a_pool(rule: &Rule, other: &Rule) -> bool {
    !other.target.is_broker() && rule.target.is_webhook() == other.target.is_webhook()
}

fn first_window(rule: &Rule, settings: &Settings) -> Option<usize> {
    Some(settings.first_window).filter(|_| rule.target.is_webhook() && rule.options.concurrency.is_none())
}
