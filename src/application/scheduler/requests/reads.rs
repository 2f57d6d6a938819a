//! The replies that only look at the schedule and the runs.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use crate::{
    application::{
        api::{BatchReport, JobReport, KeyCounts, Listing, Reply, RuleView, Stats},
        scheduler::{flows::stopping_members, parts::Parts},
        state::{Counts, Key, Memory, QuotaUse, RuleState, Schedule},
    },
    domain::{Id, Job, JobView, Need, NeedKind, Rule, Scope, Status},
};

/// Rules that have metrics of their own, so that a rule for each customer does not swamp a metrics server.
const MEASURED_RULES: usize = 1000;
const SHOWN_KEYS: usize = 10;
const SHOWN_DEPENDENTS: usize = 20;

pub struct Reads<'a> {
    pub(super) parts: &'a Parts,
}

pub fn brief(schedule: &Schedule, id: &str) -> Reply {
    schedule.find(id).map_or(Reply::NotFound, |job| Reply::Brief(schedule.status(job), schedule.time(job)))
}

impl<'a> Reads<'a> {
    pub(in crate::application) fn new(parts: &'a Parts) -> Self {
        Self { parts }
    }

    /// Shows a job. If it was removed while its attempt runs, that attempt is shown in its place.
    pub fn job(&self, id: &Id, namespace: &Id) -> Reply {
        let Parts { schedule, runs, dispatcher, storage, ports, .. } = self.parts;
        let (handle, may_start) = (schedule.find(id), storage.leadership.may_start());
        let stand_in = || {
            let begun = runs.attempt(id)?;
            let job = Job::with_options(id.clone(), begun.execution, begun.payload.clone(), None);
            Some(Job { status: Status::Triggered, ..job })
        };
        let Some(mut job) = handle.map(|job| schedule.job(job).into_job()).or_else(stand_in) else {
            return Reply::NotFound;
        };
        let scope = Scope { namespace: namespace.clone(), ..Scope::default() };
        for attempt in job.detail.iter_mut().flat_map(|detail| &mut detail.history) {
            let rule = schedule.rules().get(&attempt.rule);
            if !scope.reaches(&attempt.rule) || rule.is_some_and(|rule| !scope.reaches_rule(rule)) {
                attempt.rule = Id::default();
            }
        }
        let needs = job.view().needs().filter(|(kind, id)| *kind == NeedKind::Job && scope.reaches(id));
        let status = |id| schedule.needed_job(id).map(|need| schedule.status(need));
        Reply::Job(Arc::new(JobReport {
            needs_status: needs.map(|(_, id)| (Id::unchecked(id), status(id))).collect(),
            needed_by: self.needed_by((NeedKind::Job, id), namespace),
            job,
            rule: self.rule_for(id, namespace),
            waiting: handle
                .and_then(|job| dispatcher.why_waiting(job, schedule, runs, may_start, ports.now())),
            running: runs.running(id, &*ports.runner),
        }))
    }

    /// A batch that has no members is shown for as long as a job needs it.
    pub fn batch(&self, name: Id, namespace: &str) -> Reply {
        let Parts { schedule, runs, .. } = self.parts;
        let needed_by = self.needed_by((NeedKind::Batch, &name), namespace);
        let counts = match schedule.batch(&name) {
            None if needed_by.is_empty() => return Reply::NotFound,
            None => [0; 4],
            Some(batch) => {
                let is_member = |job: &_| schedule.batch_of(*job) == Some(&name);
                let triggered = runs.triggered(schedule).filter(is_member).count() as u64;
                [batch.unfinished - triggered, triggered, batch.executed, batch.failed.len() as u64]
            }
        };
        let stopping = stopping_members(&name, schedule, runs) as u64;
        Reply::Batch(Box::new(BatchReport { name, counts, stopping, needed_by }))
    }

    /// Those that still wait are the first to be chosen. They are shown in id order.
    pub fn needed_by(&self, need: Need<'_>, namespace: &str) -> Vec<Id> {
        let schedule = &self.parts.schedule;
        let ids = schedule.dependents(need).take(SHOWN_DEPENDENTS).map(|(_, job)| schedule.id(job));
        let mut ids: Vec<_> = ids.filter(|id| id.starts_with(namespace)).map(Id::unchecked).collect();
        ids.sort_unstable();
        ids
    }

    pub fn has_rule_for(&self, job: &str) -> bool {
        self.parts.schedule.rule_for(job).is_some()
    }

    pub fn rule(&self, id: &str, is_for_reader: bool) -> Reply {
        let rules = self.parts.schedule.rules();
        let view = rules.get(id).map(|rule| RuleView {
            keys: rule.has_keys().then(|| self.fullest_keys(rule)),
            ..self.with_state(RuleView::of(rule, &self.parts.schedule))
        });
        view.map_or(Reply::NotFound, |view| {
            Reply::Rule(Box::new(if is_for_reader { view.for_reader() } else { view }))
        })
    }

    pub fn with_state(&self, view: RuleView) -> RuleView {
        let Parts { dispatcher, runs, ports, .. } = self.parts;
        let limit = dispatcher.gate.limit(&view.rule, runs.loads(), ports.clock.monotonic());
        let workers = runs.workers().of_rule(&view.rule.id, ports.clock.now());
        RuleView { state: RuleState { limit, ..self.state(&view.rule) }, workers, ..view }
    }

    /// Gives `row` the listing's next slice, while it returns true. Returns whether the listing has ended.
    pub fn list_jobs(&self, listing: &mut Listing, row: impl FnMut(JobView<'_>) -> bool) -> bool {
        listing.next_jobs(&self.parts.schedule, self.parts.allowance(), row)
    }

    pub fn list_rules(&self, listing: &mut Listing, mut row: impl FnMut(&RuleView) -> bool) -> bool {
        listing.next_rules(&self.parts.schedule, self.parts.allowance(), |view| row(&self.with_state(view)))
    }

    /// The rules that have metrics of their own, and then under the empty id the sum of any others. A standby has none.
    pub fn measured_rules(&self, scope: &Scope) -> Vec<(Id, RuleState)> {
        let Parts { schedule, storage, runs, .. } = self.parts;
        let rules = schedule.rules().from(Bound::Included(&scope.namespace));
        let rules =
            rules.take_while(|rule| storage.leadership.leads() && rule.id.starts_with(&*scope.namespace));
        let running = runs.earliest_by_rule(schedule);
        let states = rules.filter(|rule| scope.reaches_rule(rule)).map(|rule| {
            let earliest_run =
                schedule.earliest_run_of(rule).into_iter().chain(running.get(&rule.id).copied()).min();
            (rule, RuleState { earliest_run, ..self.state(rule) })
        });
        // Those that an alert is likely to watch come first.
        let rank = |rule: &Rule, state: &RuleState| {
            let has_schedule =
                schedule.lane_of(rule).is_some_and(|lane| schedule.lanes.has_had_recurring_job(lane));
            let reasons = [
                state.recent_failures > 0,
                state.is_from_file || has_schedule,
                state.failed > 0,
                state.pending > 0,
            ];
            reasons.iter().position(|holds| *holds).unwrap_or(reasons.len())
        };
        let (mut ranked, mut others) = (BTreeMap::new(), None);
        for (rule, state) in states {
            ranked.insert((rank(rule, &state), &rule.id), state);
            if let Some((_, last)) = (ranked.len() > MEASURED_RULES).then(|| ranked.pop_last()).flatten() {
                let sum: &mut RuleState = others.get_or_insert_default();
                sum.succeeded += last.succeeded;
                sum.failed += last.failed;
                sum.pending += last.pending;
                sum.earliest_run = sum.earliest_run.into_iter().chain(last.earliest_run).min();
            }
        }
        let mut measured: Vec<_> = ranked.into_iter().map(|((_, id), state)| (id.clone(), state)).collect();
        measured.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        measured.extend(others.map(|sum| (Id::default(), sum)));
        measured
    }

    pub fn stats(&self) -> Stats {
        let Parts { storage, ports, settings, started, .. } = self.parts;
        Stats {
            uptime: ports.clock.monotonic().saturating_sub(*started),
            counts: self.counts(),
            leads: storage.leadership.leads(),
            leader: storage.leadership.leader().cloned(),
            persistence: ports.persistence.name(),
            compaction: storage.logfile.compaction_state(),
            framerate: settings.framerate,
            memory: self.memory(),
            quota: self.quota_of(&Id::default()),
        }
    }

    /// The limits of the quota of exactly this namespace. A standby has none.
    pub fn quota_of(&self, namespace: &Id) -> Vec<QuotaUse> {
        let Parts { schedule, runs, storage, .. } = self.parts;
        let Some(account) = schedule.accounts().get(namespace).filter(|_| storage.leadership.leads()) else {
            return Vec::new();
        };
        let limits = [
            ("jobs", account.used().jobs as u64, account.quota.jobs),
            ("memory_bytes", account.used().memory as u64, account.quota.memory_bytes),
            ("running", runs.loads().of_namespace(namespace) as u64, account.quota.running),
        ];
        let shown = |(name, used, most): (_, _, Option<_>)| {
            Some(QuotaUse { namespace: namespace.clone(), name, used, most: most? })
        };
        limits.into_iter().filter_map(shown).collect()
    }

    /// As `quota_of`, for each namespace that the scope reaches.
    pub fn quotas(&self, scope: &Scope) -> Vec<QuotaUse> {
        let namespaces = self.parts.schedule.accounts().keys().filter(|namespace| scope.reaches(namespace));
        namespaces.flat_map(|namespace| self.quota_of(namespace)).collect()
    }

    /// A standby counts only its attempts, since the jobs that it remembers may be out of date.
    pub fn counts(&self) -> Counts {
        let Parts { schedule, storage, runs, .. } = self.parts;
        let in_flight = runs.loads().total().attempts as u64;
        if !storage.leadership.leads() {
            return Counts { in_flight, ..Counts::default() };
        }
        Counts {
            jobs: schedule.counts(),
            rules: schedule.rules().len() as u64,
            pending: schedule.pending(),
            unmatched: schedule.unmatched(),
            in_flight,
            is_held: schedule.lanes.is_held(),
        }
    }

    pub fn memory(&self) -> Memory {
        let Parts { schedule, capacity, .. } = self.parts;
        Memory { used_bytes: schedule.size().memory as u64, budget_bytes: capacity.ceilings.budget_bytes() }
    }

    /// The rule that matches the job, if any. `None` if the namespace may not see that rule.
    pub fn rule_for(&self, job: &str, namespace: &str) -> Option<Option<Id>> {
        let rule = self.parts.schedule.rule_for(job);
        let scope = Scope { namespace: Id::unchecked(namespace), ..Scope::default() };
        rule.is_none_or(|rule| scope.reaches_rule(rule)).then(|| rule.map(|rule| rule.id.clone()))
    }

    fn fullest_keys(&self, rule: &Rule) -> Vec<KeyCounts> {
        let Parts { schedule, runs, .. } = self.parts;
        let keys =
            schedule.lane_of(rule).into_iter().flat_map(|lane| schedule.lanes.fullest_keys(lane, SHOWN_KEYS));
        let counts = |(key, pending, job)| KeyCounts {
            key: Key::text(&rule.pattern, schedule.id(job)).into(),
            pending,
            running: runs.loads().of_key(key),
        };
        keys.map(counts).collect()
    }

    fn state(&self, rule: &Rule) -> RuleState {
        RuleState {
            is_from_file: self.parts.schedule.rules().is_from_file(&rule.id),
            pending: self.parts.schedule.pending_of(rule),
            running: self.parts.runs.loads().of(Some(rule)).attempts as u64,
            claimers: self.parts.dispatcher.claimers.count(&rule.id) as u64,
            ..self.parts.dispatcher.tallies.of(&rule.id, self.parts.ports.clock.monotonic())
        }
    }
}
