//! How many attempts go at once and how often: never more than the rules allow, and never fewer.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::{
    application::{
        Settings,
        ports::{Attempt, Moment, Outcome},
    },
    domain::{Id, Job, Rule, Status},
    simulation::{
        model::{
            Model,
            lines::{is_suspect, keeps_order, share_a_key},
        },
        workload::TENANT,
    },
};

/// A start may make up for a timer that was this late for the one before.
const TIMER_DELAY: Duration = Duration::from_millis(2);

/// A rate that spaces starts at least this far apart holds across a restart.
const SLOW_SPACING: Duration = Duration::from_secs(1);
/// After a shortage, a rule may try more attempts this often.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(200);
const KEPT_FOR_WORKER: Duration = Duration::from_secs(5);
/// The longest wait between two attempts at a receiver that is down.
const TRICKLE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Pace {
    /// Ids that may still have a run open, since storage has been busy from when they had one.
    unsettled: BTreeSet<Id>,
    /// By the monotonic clock: each rule's last start that its rate held apart.
    last_starts: BTreeMap<Id, Duration>,
    /// The last time that a job of each rule may have been let through.
    last_admissions: BTreeMap<Id, Duration>,
    /// The schedule was loaded then, perhaps with a start of any rule.
    loaded_at: Duration,
    /// When each job that waits for its start to be stored was first seen to.
    starting: BTreeMap<Id, Duration>,
    /// No start of these rules that storage remembers is earlier than this.
    stored_starts: BTreeMap<Id, Duration>,
    last_shortages: BTreeMap<Id, Duration>,
    /// The rules whose window may have grown, and those whose window may have been cut, with when that last was.
    delivering: BTreeSet<Id>,
    overloaded: BTreeMap<Id, Duration>,
    /// The rules that have had an attempt end. Those with `true` have certainly earned two at once.
    earning: BTreeMap<Id, bool>,
    /// The starts that a `key_rate` held apart, each with its rule's pattern, and the last time that one may have been let through.
    key_starts: Vec<(Id, Id, Duration)>,
    last_key_admission: Option<Duration>,
    /// When a worker was last seen to wait.
    pub last_claim: Option<Duration>,
    /// The rules that may have one run open at a time, to keep their order.
    turned_away: BTreeSet<Id>,
}

/// The fewest and the most places that a rule may have, and the most that all may.
struct Places {
    own: (usize, usize),
    total: usize,
}

impl Pace {
    /// For an attempt that the model has as running already.
    pub fn started(&mut self, attempt: &Attempt, model: &Model) {
        let (id, rule, now, settings) = (&attempt.job, &*attempt.rule, model.now, &model.settings);
        // While this start was being stored, its rule may have been another, with other limits.
        let has_same_limits = |other: &Rule| !self.starting.contains_key(id) || other == rule;
        let most = rule.options.concurrency.map_or(usize::MAX, |most| most.get() as usize);
        let own = running(model, |other| other.id == rule.id && has_same_limits(other));
        assert!(own <= most, "above the concurrency of {}", rule.id);
        let most = rule.options.key_concurrency.map_or(usize::MAX, |most| most.get() as usize);
        let is_rival = |other: &&Attempt| {
            has_same_limits(&other.rule)
                && other.rule.has_keys()
                && other.rule.pattern == rule.pattern
                && share_a_key(rule, id, &other.job)
        };
        let rivals = model.running().map(|run| &run.attempt).filter(is_rival).count();
        assert!(rivals <= most, "more at once than the key of {id} may have");
        assert!(
            tenant_attempts(rule, model).is_none_or(|(attempts, most)| attempts <= most),
            "more at once than the quota of {id} allows"
        );
        let admitted_at = self.starting.remove(id);
        if let Some(spacing) = rule.options.key_spacing {
            self.key_starts.retain(|(.., at)| now.monotonic - *at + TIMER_DELAY < spacing);
            let is_its =
                |(pattern, other, _): &(Id, Id, _)| *pattern == rule.pattern && share_a_key(rule, id, other);
            if admitted_at.is_none() {
                assert!(!self.key_starts.iter().any(is_its), "started sooner than the rate of its key: {id}");
                self.key_starts.push((rule.pattern.clone(), id.clone(), now.monotonic));
            }
            self.last_key_admission = Some(now.monotonic);
        }
        if let Some(size) = pool_of(rule, settings) {
            let busy = running(model, |other| share_a_pool(rule, other));
            assert!(busy <= size, "more at once than workers or webhooks allows");
            let own = running(model, |other| other.id == rule.id && share_a_pool(rule, other));
            if own > 1 && !rule.options.at_most_once && admitted_at.is_none() {
                let (left, is_in_kept_room) = (size - (busy - own), busy > size - size / 4);
                let is_within_share = match rule.options.concurrency {
                    Some(most) => !is_in_kept_room || most.get() as usize <= left,
                    None => !is_in_kept_room && own <= left / 2,
                };
                assert!(
                    is_within_share || self.earning.contains_key(&rule.id),
                    "more than its share of the workers or webhooks: {}",
                    rule.id
                );
                let has_delivered = self.delivering.contains(&rule.id);
                let most = first_window(rule, settings)
                    .map_or(own, |first| if has_delivered { 32 * settings.first_window } else { first });
                assert!(own <= most, "more at once than the window of {}", rule.id);
            }
        }
        if let Some(at) = admitted_at.filter(|_| rule.options.spacing >= Some(SLOW_SPACING)) {
            self.stored_starts.insert(rule.id.clone(), at);
        }
        self.last_admissions.insert(rule.id.clone(), now.monotonic);
        // A fast rate spaces admissions, and claims that were admitted apart may be stored together.
        if let Some(spacing) = rule.options.spacing.filter(|it| admitted_at.is_none() || *it >= SLOW_SPACING)
            && let Some(last) = self.last_starts.insert(rule.id.clone(), now.monotonic)
        {
            assert!(
                now.monotonic - last + TIMER_DELAY >= spacing,
                "started sooner than the rate of {}",
                rule.id
            );
        }
    }

    /// The jobs of the same rule that have a higher priority than this one, or the same and were due before it. They could have been admitted instead.
    pub fn passed_over<'a>(
        &'a self,
        job: &'a Job,
        rule: &'a Rule,
        model: &'a Model,
    ) -> impl Iterator<Item = &'a Job> {
        // A recurring job may have caught up since it was due.
        let is_in_order = |job: &Job| job.view().recurrence().is_none();
        self.due(model).filter(move |other| {
            let is_earlier = is_in_order(job)
                && is_in_order(other)
                && job.view().failures() == 0
                && other.view().due() < job.view().due();
            (other.view().priority(), is_earlier) > (job.view().priority(), false)
                && model.are_in_line(rule, &job.id, &other.id)
        })
    }

    pub fn ended(&mut self, Attempt { rule, started, .. }: &Attempt, outcome: &Outcome, now: Moment) {
        let is_prompt = now.monotonic - *started < Duration::from_millis(300) && !rule.target.is_worker();
        *self.earning.entry(rule.id.clone()).or_insert(true) &= is_prompt;
        if outcome.is_withdrawn() {
            self.forget_rate(&rule.id);
            self.last_shortages.insert(rule.id.clone(), now.monotonic);
        }
        let is_overload = outcome.is_turned_away()
            || outcome.as_failure().is_some_and(|failure| failure.kind.shows_overload());
        self.delivering.extend(outcome.is_success().then(|| rule.id.clone()));
        self.overloaded.extend(is_overload.then(|| (rule.id.clone(), now.monotonic)));
        self.turned_away.extend((outcome.is_turned_away() && keeps_order(rule)).then(|| rule.id.clone()));
    }

    pub fn forget_rate(&mut self, rule: &str) {
        self.earning.get_mut(rule).into_iter().for_each(|is_certain| *is_certain = false);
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

    pub fn crashed(&mut self) {
        *self = Self { stored_starts: std::mem::take(&mut self.stored_starts), ..Self::default() };
    }

    pub fn loaded(&mut self, model: &Model) {
        // In a group, another node may have stored anything since.
        let is_alone = model.disk.available_bytes.is_some();
        self.stored_starts.retain(|_, at| is_alone && !at.is_zero());
        self.last_starts = self.stored_starts.clone();
        self.loaded_at = model.now.monotonic;
        self.starting.clear();
    }

    /// After each turn.
    pub fn observe(&mut self, model: &Model, is_at_rest: bool) {
        if is_at_rest {
            self.unsettled.clear();
        }
        let triggered = model.shown.keys().filter(|id| model.is_triggered(id));
        self.unsettled.extend(triggered.chain(model.running().map(|run| &run.attempt.job)).cloned());
        self.starting.retain(|id, _| model.is_starting(id));
        for id in model.shown.keys().filter(|id| model.is_starting(id)) {
            self.last_admissions
                .extend(model.rule_for(id).map(|rule| (rule.id.clone(), model.now.monotonic)));
            if model.rule_for(id).is_some_and(|rule| rule.options.key_spacing.is_some()) {
                self.last_key_admission = Some(model.now.monotonic);
            }
            self.starting.entry(id.clone()).or_insert(model.now.monotonic);
        }
    }

    /// The jobs that are due, and that no limit holds back.
    pub fn overdue<'a>(&'a self, model: &'a Model) -> impl Iterator<Item = &'a Job> {
        self.due(model).filter(move |job| {
            let Some(rule) = model.rule_for(&job.id).filter(|it| !model.state.paused.contains(&it.id)) else {
                return false;
            };
            let rivals = self.unsettled.iter().filter(|id| share_a_key(rule, &job.id, id)).count();
            let is_key_free = rule.options.key_concurrency.is_none_or(|most| rivals < most.get() as usize)
                && (rivals == 0 || !rule.has_keys() || !self.overloaded.contains_key(&rule.id));
            let is_ahead = |other: &Job| {
                other.view().failures() > 0
                    && other.view().due() > model.now.wall
                    && model.are_in_line(rule, &job.id, &other.id)
            };
            let waits_in_line = keeps_order(rule) && model.shown.values().any(is_ahead)
                || self.turned_away.contains(&rule.id) && !self.unsettled.is_empty();
            !model.state.is_held() && is_key_free && !waits_in_line && self.has_room(rule, model)
        })
    }

    fn due<'a>(&'a self, model: &'a Model) -> impl Iterator<Item = &'a Job> {
        model.shown.values().filter(|job| {
            let is_free = !job.view().is_paused() && !job.view().waits_for_needs();
            job.status == Status::Planned
                && job.view().due() <= model.now.wall
                && is_free
                && !self.unsettled.contains(&job.id)
                && !(is_suspect(job) && model.rule_for(&job.id).is_some_and(|rule| rule.target.is_worker()))
        })
    }

    fn has_room(&self, rule: &Rule, model: &Model) -> bool {
        let (now, settings) = (model.now, &model.settings);
        // Any of these may hold a place for a start or an outcome that is being stored.
        let unseen = self.unsettled.len() - model.running().count();
        let most = rule.options.concurrency.map(|most| most.get() as usize);
        let own = running(model, |other| other.id == rule.id);
        let own_slots = running(model, |other| other.id == rule.id && share_a_pool(rule, other));
        let slots = Places {
            own: (own_slots, own_slots + unseen),
            total: running(model, |other| share_a_pool(rule, other)) + unseen,
        };
        let last_start =
            self.last_admissions.get(&rule.id).map_or(self.loaded_at, |at| self.loaded_at.max(*at));
        let places = Places { own: (own, own + unseen), total: self.unsettled.len() };
        let pauses = self
            .last_shortages
            .get(&rule.id)
            .map(|at| (now.monotonic - *at).div_duration_f64(SHORTAGE_PAUSE));
        let has_earned_it = own + unseen < 2 && self.earning.get(&rule.id) == Some(&true);
        // A place of a quota may be kept for a worker that has asked in vain.
        let kept = usize::from(self.last_claim.is_some_and(|at| now.monotonic <= at + KEPT_FOR_WORKER));
        let overloaded_at = self.overloaded.get(&rule.id);
        most.is_none_or(|most| own + unseen < most)
            && tenant_attempts(rule, model).is_none_or(|(attempts, most)| attempts + unseen + kept < most)
            && places.admit(settings.bounds.scaled(1 << 15, 2), most, has_earned_it)
            && pool_of(rule, settings).is_none_or(|size| slots.admit(size, most, has_earned_it))
            && first_window(rule, settings).is_none_or(|first| match overloaded_at {
                Some(at) => own + unseen == 0 && *at + TRICKLE <= now.monotonic,
                None => own + unseen < first,
            })
            && rule
                .options
                .key_spacing
                .zip(self.last_key_admission)
                .is_none_or(|(spacing, at)| at + spacing <= now.monotonic)
            && rule.options.spacing.is_none_or(|spacing| last_start + spacing <= now.monotonic)
            && (unseen == 0 || rule.options.spacing < Some(SLOW_SPACING))
            && pauses.is_none_or(|pauses| ((own + unseen + 1) as f64) < pauses.floor().exp2())
    }
}

impl Places {
    /// Whether the rule must get one more, as `gate/pool.rs` has it.
    fn admit(&self, size: usize, concurrency: Option<usize>, has_earned_it: bool) -> bool {
        let Self { own: (fewest, most), total } = *self;
        let has_common_room = total < size - size / 4;
        match concurrency {
            _ if most == 0 || has_earned_it => total < size,
            Some(wanted) => has_common_room || total == fewest && wanted <= size,
            None => has_common_room && most < (size + fewest - total) / 2,
        }
    }
}

/// How many attempts of such rules are under way.
fn running(model: &Model, counts: impl Fn(&Rule) -> bool) -> usize {
    model.running().filter(|run| counts(&run.attempt.rule)).count()
}

/// The attempts under way in the rule's namespace and the most that it may have, if it has such a quota.
fn tenant_attempts(rule: &Rule, model: &Model) -> Option<(usize, usize)> {
    let most = model.quota.running.filter(|_| rule.pattern.starts_with(TENANT))?;
    Some((running(model, |other| other.pattern.starts_with(TENANT)), most as usize))
}

/// The size of the rule's pool. Brokers and workers have none.
fn pool_of(rule: &Rule, settings: &Settings) -> Option<usize> {
    let webhooks = rule.target.is_webhook().then_some(settings.webhooks);
    webhooks.or(rule.target.is_process().then_some(settings.slots))
}

fn share_a_pool(rule: &Rule, other: &Rule) -> bool {
    rule.target.kind() == other.target.kind()
}

fn first_window(rule: &Rule, settings: &Settings) -> Option<usize> {
    Some(if rule.has_keys() { 16 } else { 1 } * settings.first_window)
        .filter(|_| rule.target.is_webhook() && rule.options.concurrency.is_none())
}
