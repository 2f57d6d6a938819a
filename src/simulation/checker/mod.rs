//! The promises, held against the model. The checker follows one machine's scheduler, and panics at a breach.
//!
//! It sees each record as the scheduler writes it, and asks for its cause. What clients see, what is replied, and what
//! a store gives back must then follow from the records that were stored.

mod calls;
mod claims;
mod flows;
mod order;
mod own_writes;
mod pace;
mod refusals;
mod requests;
mod runs;
mod storage;
mod waits;
mod writes;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

pub use self::requests::Request;
use self::{order::TurnedAway, pace::Pace, storage::Batches};
use super::{
    model::{Inbox, Model, lines::place_in_line, occurrences, selections},
    ports::Sighting,
    tally::count,
    workload::TENANT,
};
use crate::{
    application::{Bulk, Claimed, Command, Files, RuleView, Scheduler, WaitId},
    domain::{Id, Job, JobOptions, Scope, Status, Timestamp, Token},
};

#[derive(Default)]
pub struct Checker {
    pub model: Model,
    pub inbox: Inbox,
    batches: Batches,
    pace: Pace,
    turned_away: TurnedAway,
    /// The requests that are answered later, oldest first.
    unanswered: VecDeque<Request>,
    /// By client: the bulk commands that have been handed back after a slice.
    bulks: BTreeMap<u64, (Bulk, Scope)>,
    /// The latest that the wall clock has read. A job that is recent no longer may stay so when the clock goes back.
    latest_wall: Timestamp,
    /// The calls that the waiting batches take out of the inbox.
    taken_calls: BTreeSet<(Id, i64)>,
    /// For each job that has changed in memory alone: what the store may have instead.
    stored_versions: BTreeMap<Id, Vec<Job>>,
    /// Jobs that were loaded as `Triggered`, and whose run has not been taken up.
    inherited: BTreeSet<Id>,
    /// When each job was first seen to wait for a rule.
    unmatched_since: BTreeMap<Id, Timestamp>,
    /// What the worker of each stored claim is about to be told.
    unsent_claims: BTreeMap<Token, Claimed>,
    /// A job may be given others while its claim is being stored.
    admitted_options: BTreeMap<Id, JobOptions>,
    /// When each snoozed claim's job is to be due again.
    snoozes: BTreeMap<Token, Timestamp>,
    waits: BTreeMap<WaitId, waits::Wait>,
    /// The jobs whose run has ended in this turn, as they then were. `None` for one that was removed.
    ended_runs: Vec<(Id, Option<Job>)>,
    /// The rules as clients saw them after the last turn.
    shown_rules: BTreeMap<Id, RuleView>,
    /// Whether the node led in its last turn.
    leads: bool,
    /// A schedule has been loaded, and the files have not been read since.
    awaits_files: bool,
    pub is_draining: bool,
}

impl Checker {
    pub fn reloaded(&mut self, files: Files) {
        self.model.files = files;
        self.awaits_files = false;
    }

    /// For a process that has ended. What it may have stored stays known.
    pub fn crashed(&mut self) {
        self.model.runs.clear();
        self.model.files = Files::default();
        self.unanswered.clear();
        self.bulks.clear();
        self.unsent_claims.clear();
        self.waits.clear();
        self.batches.failures = 0;
        self.pace.crashed();
        self.is_draining = false;
    }

    pub fn clock_stepped(&mut self) {
        self.pace.clock_stepped();
    }

    /// After a turn, and before its replies.
    pub fn turned(&mut self, scheduler: &Scheduler, sightings: Vec<Sighting>) {
        self.ended_runs.clear();
        self.latest_wall = self.latest_wall.max(self.model.now.wall);
        let sightings = self.follow_store(scheduler, sightings);
        if self.unanswered.iter().any(|request| matches!(request.command, Command::Claim(_))) {
            self.pace.last_claim = Some(self.model.now.monotonic);
        }
        let leads = scheduler.reads().stats().leads;
        if leads && !self.leads {
            self.renew_leases();
        }
        self.leads = leads;
        let mut admitted = self.observe(scheduler);
        admitted.sort_by_key(|id| {
            sightings.iter().position(|it| matches!(it, Sighting::Started(it) if it.job == *id))
        });
        self.follow_runs(scheduler, sightings);
        self.follow_admissions(scheduler, &admitted);
        self.follow_writes(scheduler, None);
    }

    /// After the requests of a turn, and its flush.
    pub fn flushed(&mut self, scheduler: &Scheduler, sightings: Vec<Sighting>) {
        let sightings = self.follow_store(scheduler, sightings);
        self.follow_runs(scheduler, sightings);
        self.expect_claims_to_have_workers();
        let is_at_rest = self.is_at_rest(scheduler);
        if is_at_rest {
            self.expect_runs_stored();
        }
        self.pace.observe(&self.model, is_at_rest);
    }

    /// The scheduler is about to sleep for so long. It must not while it has something to do.
    pub fn sleeps(&self, time: Option<Duration>, scheduler: &Scheduler) {
        let stats = scheduler.reads().stats();
        if !self.may_start() || !stats.leads {
            return;
        }
        let Model { settings, shown, disk, .. } = &self.model;
        let tenants = shown.keys().filter(|id| id.starts_with(TENANT)).count() as u64;
        let counted =
            scheduler.reads().quota_of(&Id::unchecked(TENANT)).into_iter().find(|it| it.name == "jobs");
        let is_counting = time.is_some_and(|time| time.is_zero());
        assert!(is_counting || counted.is_none_or(|it| it.used == tenants), "the namespace is miscounted");
        self.expect_lateness_measured(time, scheduler);
        self.expect_waits_watched(time);
        self.expect_needs_watched(time, scheduler);
        self.expect_claims_watched(time, self.is_at_rest(scheduler));
        if time.is_none_or(|time| time > Duration::from_secs(1) / u32::from(settings.framerate)) {
            // Where space is short, a first attempt may wait for other jobs' errors to go.
            let is_full = stats.memory.used_bytes > stats.memory.budget_bytes
                || disk.was_short
                || settings.max_payload_bytes < 1 << 20
                    && shown.values().any(|job| job.view().result().is_some());
            let is_postponing = is_full && shown.values().any(selections::takes_room);
            let overdue = self.pace.overdue(&self.model).find(|job| {
                let may_wait = is_postponing && job.view().failures() == 0 || self.is_held(job);
                !may_wait && self.has_runner(job)
            });
            let shown = overdue.map(|job| scheduler.reads().job(&job.id, &Id::default()));
            assert_eq!(shown, None, "a job may start, and the scheduler sleeps for {time:?}");
        }
    }

    /// Some seconds after the last fault and the last reload.
    pub fn expect_jobs_as_declared(&self) {
        // A running job that has left the files is cancelled after its run.
        let unmet =
            self.unmet_declarations().find(|id| !self.model.is_triggered(id) && !self.batches.changes(id));
        assert!(unmet.is_none() || self.model.has_low_ceiling(), "not as in the files: {unmet:?}");
    }

    /// Once faults have stopped and the scheduler is asleep for good.
    pub fn expect_all_finished(&self, scheduler: &Scheduler) {
        let Model { shown, settings, .. } = &self.model;
        let is_over_budget = scheduler.reads().memory().used_bytes > settings.max_memory_bytes;
        let may_go = |job: &Job| selections::is_expendable(job) && !self.is_kept(job);
        assert!(!is_over_budget || !shown.values().any(may_go), "over the memory budget");
        let tenants: Vec<_> = shown.values().filter(|job| job.id.starts_with(TENANT)).collect();
        let is_past_quota = self.model.quota.jobs.is_some_and(|most| tenants.len() as u64 > most);
        assert!(!is_past_quota || !tenants.into_iter().any(may_go), "past the quota");
        assert!(self.unanswered.is_empty(), "never answered: {:?}", self.unanswered);
        for job in shown.values() {
            assert!(job.view().is_finished(), "never finished: {job:?}");
            assert!(self.kept_until(job).is_none() || self.is_kept(job), "never dropped: {job:?}");
        }
    }

    /// A rule's gauge must know of its paused jobs, also after its pattern has come or gone.
    fn expect_lateness_measured(&self, sleep: Option<Duration>, scheduler: &Scheduler) {
        if sleep.is_some_and(|time| time.is_zero()) || !self.is_at_rest(scheduler) {
            return;
        }
        for (rule, state) in scheduler.reads().measured_rules(&Default::default()) {
            let is_its = |job: &&Job| self.model.rule_for(&job.id).is_some_and(|it| it.id == rule);
            let mut unfinished =
                self.model.shown.values().filter(is_its).filter(|job| !job.view().is_finished());
            let has_run = unfinished.clone().next().is_some() || state.running > 0;
            let has_paused_job =
                unfinished.any(|job| job.status == Status::Planned && job.view().is_paused());
            assert!(
                if state.earliest_run.is_some() { has_run } else { !has_paused_job },
                "{rule} has {state:?}"
            );
        }
    }

    fn may_start(&self) -> bool {
        self.leads && !self.awaits_files && !self.is_draining
    }

    /// The jobs that are not as the files have them.
    fn unmet_declarations(&self) -> impl Iterator<Item = &Id> {
        let Model { state, files, .. } = &self.model;
        let ids = state.jobs.keys().chain(files.jobs.keys());
        ids.filter(|id| self.model.declaration(id, state.jobs.get(*id)).is_some())
    }

    /// Whether the job may wait for a write to it, or for the files to be gone through.
    fn is_held(&self, job: &Job) -> bool {
        let is_in_pass = || {
            let is_waiting = self.batches.records().next().is_some() || self.model.disk.may_seem_short;
            is_waiting || self.unmet_declarations().next().is_some()
        };
        let is_declared = job.view().is_from_file() || self.model.files.jobs.contains_key(&job.id);
        self.batches.changes(&job.id) || is_declared && is_in_pass()
    }

    /// Whether storage has no batch, took the last one, and gives outcomes no cause to wait.
    pub fn is_at_rest(&self, scheduler: &Scheduler) -> bool {
        let (stats, disk) = (scheduler.reads().stats(), self.model.disk);
        // More than any workload takes.
        let has_space = disk.available_bytes.is_none_or(|bytes| bytes > 20_000)
            && !(disk.was_short && stats.compaction == "running");
        self.leads
            && has_space
            && !self.batches.is_failing
            && stats.memory.used_bytes <= stats.memory.budget_bytes
            && !(scheduler.has_batches() || scheduler.deadline().at_once)
    }

    /// Clients must see what was applied, and no more than that a run is open or that a late job has caught up. Returns
    /// the jobs whose run has opened in this turn.
    fn observe(&mut self, scheduler: &Scheduler) -> Vec<Id> {
        let (shown, rules) = list_all(scheduler);
        assert_eq!(rules, self.model.rules(), "the rules are not the acknowledged ones");
        if std::mem::replace(&mut self.shown_rules, rules) != self.shown_rules {
            self.turned_away = TurnedAway::default();
        }
        assert!(
            shown.keys().eq(self.model.state.jobs.keys()),
            "{shown:?} is not {:?}",
            self.model.state.jobs
        );
        let (trims, now) = (self.model.trims(), self.model.now.wall);
        for (id, found) in &shown {
            let rule = self.model.rule_for(id).cloned();
            let job = self.model.state.jobs.get_mut(id).unwrap();
            if job.time != found.time && job.status == Status::Planned {
                self.stored_versions.entry(id.clone()).or_default().push(job.clone());
                // A revision does not move a run that was admitted while the revision was being stored.
                let admitted = self
                    .model
                    .shown
                    .get(id)
                    .filter(|it| it.status == Status::Triggered && it.time == found.time);
                let max_late = rule.as_ref().and_then(|it| it.options.max_late);
                job.time = admitted.map_or_else(|| occurrences::caught_up(job, now, max_late), |it| it.time);
                count("caught up");
            }
            let is_open = job.status == Status::Planned && found.status == Status::Triggered;
            let open = is_open.then(|| Job { status: Status::Triggered, ..job.clone() });
            let expected = open.as_ref().unwrap_or(job);
            assert!(trims.allow(Some(expected), Some(found)), "clients see {found:?}, and not {expected:?}");
            if rule.is_none() && place_in_line(job) <= now {
                let since = self.unmatched_since.entry(id.clone()).or_insert(now);
                *since = now.min(*since);
            }
        }
        let is_new = |job: &&Job| job.status == Status::Triggered && !self.model.is_triggered(&job.id);
        let admitted = shown.values().filter(is_new).map(|job| job.id.clone()).collect();
        self.model.shown = shown;
        admitted
    }
}

fn list_all(scheduler: &Scheduler) -> (BTreeMap<Id, Job>, BTreeMap<Id, RuleView>) {
    let (mut jobs, mut listing) = (BTreeMap::new(), Default::default());
    while !scheduler.reads().list_jobs(&mut listing, |job| jobs.insert(job.own_id(), job.to_job()).is_none())
    {
    }
    let (mut rules, mut listing) = (BTreeMap::new(), Default::default());
    let mut add = |view: &RuleView| {
        rules
            .insert(
                view.rule.id.clone(),
                RuleView { state: Default::default(), workers: Vec::new(), ..view.clone() },
            )
            .is_none()
    };
    while !scheduler.reads().list_rules(&mut listing, &mut add) {}
    (jobs, rules)
}
