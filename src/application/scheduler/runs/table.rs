//! The open runs by their job's id. What they take is counted here alone, from their stages.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use derive_more::{AddAssign, SubAssign};
use foldhash::HashMap;

use super::{
    PLACE_BYTES,
    open_claims::OpenClaims,
    stage::{Stage, Stop},
};
use crate::{
    application::state::{Handle, Key, Progress, Schedule},
    domain::{ByNamespace, Id, JobView, Missed, Payload, Quota, Rule, Target, Timestamp, Token},
};

#[derive(Default)]
pub struct Table {
    runs: HashMap<Id, OpenRun>,
    /// The runs whose start or outcome is in no batch yet, oldest first.
    unbatched: VecDeque<Id>,
    loads: Loads,
    /// The runs whose payload is too large to be covered by their places, with its length.
    large_payloads: HashMap<Id, usize>,
    /// The runs that have a `next_occurrence`, by that time.
    overruns: BTreeSet<(Timestamp, Id)>,
    pub claims: OpenClaims,
    /// The runs that a cancel has reached.
    cancelled: BTreeSet<Id>,
    /// Those among them that have closed, until `Runs::take_stopped`.
    pub stopped: Vec<Id>,
    /// How many runs have closed.
    pub closed: u64,
}

pub struct OpenRun {
    /// Where its job was when it opened. The job may have been replaced or removed since.
    pub job: Handle,
    /// `None` if no rule matched.
    pub rule: Option<Arc<Rule>>,
    pub places: usize,
    pub stage: Stage,
    pub stop: Option<Stop>,
    /// The number and start of a cancelled attempt that has ended, and is still shown until its outcome is stored.
    pub amending: Option<(u32, Timestamp)>,
    /// Set if a worker has claimed the run.
    pub token: Option<Token>,
    /// The run's key, while it counts against its rule's `key_concurrency`.
    pub key: Option<Key>,
    /// Set once the run has ended for good, and so may be followed up.
    pub end: Option<Box<End>>,
    /// When its job would miss an occurrence, if the attempt went on so long.
    pub next_occurrence: Option<Timestamp>,
}

/// What a follow-up tells of its run. The run's job may have been set again, and then no longer has any of it.
pub struct End {
    pub execution: Timestamp,
    pub payload: Option<Payload>,
    pub attempts: u32,
}

/// What the open runs take, in all and by rule.
#[derive(Default)]
pub struct Loads {
    total: Load,
    /// For each of its figures, how many rules have any.
    holders: Load,
    by_rule: HashMap<Id, Load>,
    /// The rules that have given up something that a lane may be waiting for. Some may repeat.
    freed: Vec<Id>,
    /// The namespaces whose quota bounds their attempts.
    by_namespace: ByNamespace<Attempts>,
    /// Those among them that have had an attempt end while they had room for one more at most.
    freed_namespaces: Vec<Id>,
    by_key: HashMap<Key, u32>,
    /// The keys that have had an attempt end, each with its rule's pattern.
    freed_keys: Vec<(Id, Key)>,
}

struct Attempts {
    under_way: usize,
    most: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, AddAssign, SubAssign)]
pub struct Load {
    /// A run takes one, or more if it copies a large payload.
    pub places: usize,
    pub attempts: usize,
    /// Attempts whose start is being stored.
    pub starting: usize,
    /// Attempts at processes and closures.
    pub slots: usize,
    pub webhooks: usize,
    /// Attempts that are in the hands of pull workers.
    pub claims: usize,
}

impl Table {
    pub fn get(&self, id: &str) -> Option<&OpenRun> {
        self.runs.get(id)
    }

    pub fn set_stop(&mut self, id: &Id, stop: Stop) {
        let run = self.runs.get_mut(id).expect("the run is open");
        run.stop = Some(stop);
        self.cancelled.extend(run.is_cancelled().then(|| id.clone()));
    }

    pub fn set_end(&mut self, id: &str, end: End) {
        self.runs.get_mut(id).expect("the run is open").end = Some(Box::new(end));
    }

    pub fn cancelled(&self) -> &BTreeSet<Id> {
        &self.cancelled
    }

    /// Stops showing a cancelled attempt that has ended, though its outcome is not stored yet.
    pub fn hide_ended_attempt(&mut self, id: &str) {
        if let Some(run) = self.runs.get_mut(id) {
            run.amending = None;
        }
    }

    /// The outcome of a run that has ended, if that is in no batch yet.
    pub fn outcome_mut(&mut self, id: &str) -> Option<&mut Progress> {
        if let Stage::Ended(outcome) = &mut self.runs.get_mut(id)?.stage { Some(outcome) } else { None }
    }

    /// In no order.
    pub fn iter(&self) -> impl Iterator<Item = (&Id, &OpenRun)> {
        self.runs.iter()
    }

    pub fn forget_jobs(&mut self, is_gone: impl Fn(Handle) -> bool) {
        self.runs.values_mut().filter(|open| is_gone(open.job)).for_each(|open| open.job = Handle::NOWHERE);
    }

    pub fn ids(&self) -> Vec<Id> {
        let mut ids: Vec<_> = self.runs.keys().cloned().collect();
        // The map's order differs between processes, and a simulation must replay.
        ids.sort_unstable();
        ids
    }

    pub fn loads(&self) -> &Loads {
        &self.loads
    }

    /// The large payloads whose jobs have been removed or replaced, and so no longer count them.
    pub fn detached(&self, schedule: &Schedule) -> Vec<(&Id, usize)> {
        let detached =
            self.large_payloads.iter().filter(|(id, _)| self.runs[*id].job_in(id, schedule).is_none());
        detached.map(|(id, bytes)| (id, *bytes)).collect()
    }

    /// For a recurring job whose attempt begins. One that makes up for every occurrence misses none.
    pub fn watch_for_overrun(&mut self, job: JobView<'_>, now: Timestamp) {
        let recurrence = job.recurrence().filter(|recurrence| recurrence.missed != Missed::All);
        let next = recurrence.and_then(|it| Some(it.due(job.id, it.next_after(now.max(job.time)).ok()??)));
        self.runs.get_mut(job.id).expect("the run is open").next_occurrence = next;
        self.overruns.extend(next.map(|time| (time, job.own_id())));
    }

    pub fn next_overrun(&self) -> Option<Timestamp> {
        self.overruns.first().map(|(time, _)| *time)
    }

    pub fn take_overrun(&mut self, now: Timestamp) -> Option<(Timestamp, Id)> {
        self.next_overrun().filter(|time| *time <= now).and_then(|_| self.overruns.pop_first())
    }

    pub fn take_freed(&mut self) -> Vec<Id> {
        std::mem::take(&mut self.loads.freed)
    }

    pub fn take_freed_namespaces(&mut self) -> Vec<Id> {
        std::mem::take(&mut self.loads.freed_namespaces)
    }

    pub fn set_quotas(&mut self, quotas: &ByNamespace<Quota>) {
        let Loads { by_namespace, freed_namespaces, .. } = &mut self.loads;
        freed_namespaces.extend(by_namespace.keys().cloned());
        let attempts = |most: u64| Attempts { under_way: 0, most: most.try_into().unwrap_or(usize::MAX) };
        *by_namespace = quotas
            .iter()
            .filter_map(|(namespace, quota)| Some((namespace.clone(), attempts(quota.running?))))
            .collect();
        for rule in
            self.runs.values().filter(|run| run.stage.is_attempt()).filter_map(|run| run.rule.as_ref())
        {
            by_namespace.of_mut(&rule.pattern).into_iter().for_each(|(_, attempts)| attempts.under_way += 1);
        }
    }

    pub fn take_freed_keys(&mut self) -> Vec<(Id, Key)> {
        std::mem::take(&mut self.loads.freed_keys)
    }

    /// Frees the key of an attempt that was made. One that is handed back or turned away keeps it until its job waits again, so that no
    /// later job of the key passes it.
    pub fn free_key(&mut self, id: &str) {
        self.loads.free_key(self.runs.get_mut(id).expect("the run is open"));
    }

    pub fn open(&mut self, id: Id, mut run: OpenRun) {
        // A claim that was loaded goes by its rule as that is now, which may no longer match the job.
        let has_keys = |rule: &&Arc<Rule>| rule.has_keys() && id.starts_with(&*rule.pattern);
        let by_key = run.rule.as_ref().filter(has_keys).filter(|_| run.stage.is_attempt());
        run.key = by_key.map(|rule| Key::of(&rule.pattern, &id));
        run.key.into_iter().for_each(|key| *self.loads.by_key.entry(key).or_default() += 1);
        let payload_bytes = run.stage.payload().map_or(0, |payload| payload.json().len());
        self.large_payloads.extend((payload_bytes >= PLACE_BYTES).then(|| (id.clone(), payload_bytes)));
        assert!(run.stage.may_follow(None), "a run cannot open as {:?}", run.stage);
        self.loads.change(&run, Load::default(), run.load());
        self.unbatched.extend(run.stage.awaits_batch().then(|| id.clone()));
        assert!(self.runs.insert(id, run).is_none(), "an id has one open run at most");
    }

    /// Returns the stage that it leaves.
    pub fn advance(&mut self, id: &Id, next: Stage) -> Stage {
        let run = self.runs.get_mut(id).expect("the run is open");
        assert!(next.may_follow(Some(&run.stage)), "{next:?} cannot follow {:?}", run.stage);
        let before = run.load();
        let left = std::mem::replace(&mut run.stage, next);
        if let Some(begun) = left.begun().filter(|_| run.is_cancelled()) {
            run.amending = Some((begun.number, begun.started_at));
        }
        let after = run.load();
        if after != before {
            self.loads.change(run, before, after);
        }
        if let Some(token) = run.token.filter(|_| after.starting == 0) {
            self.claims.settle(token, after.claims > 0);
        }
        self.unbatched.extend(run.stage.awaits_batch().then(|| id.clone()));
        left
    }

    pub fn close(&mut self, id: &str) -> OpenRun {
        let mut run = self.runs.remove(id).expect("the run is open");
        run.next_occurrence.into_iter().for_each(|time| _ = self.overruns.remove(&(time, Id::unchecked(id))));
        self.closed += 1;
        self.stopped.extend(self.cancelled.take(id));
        if !self.large_payloads.is_empty() {
            self.large_payloads.remove(id);
        }
        self.loads.free_key(&mut run);
        run.token.into_iter().for_each(|token| self.claims.remove(token));
        self.loads.change(&run, run.load(), Load::default());
        run
    }

    pub fn unbatched(&self) -> usize {
        self.unbatched.len()
    }

    /// The caller advances the run, closes it or puts it back.
    pub fn next_unbatched(&mut self) -> Option<Id> {
        self.unbatched.pop_front()
    }

    /// As `next_unbatched`, if this run is the last that has lined up.
    pub fn last_unbatched(&mut self, id: &Id) -> Option<Id> {
        (self.unbatched.back() == Some(id)).then(|| self.unbatched.pop_back()).flatten()
    }

    pub fn put_back(&mut self, id: Id) {
        self.unbatched.push_back(id);
    }
}

impl OpenRun {
    pub fn new(job: Handle, rule: Option<Arc<Rule>>, places: usize, stage: Stage) -> Self {
        Self {
            job,
            rule,
            places,
            stage,
            stop: None,
            amending: None,
            token: None,
            key: None,
            end: None,
            next_occurrence: None,
        }
    }

    /// `None` if the job was replaced, removed or loaded anew since its run began, or changed since its cancel.
    pub fn job_in(&self, id: &str, schedule: &Schedule) -> Option<Handle> {
        match (&self.stage, self.stop) {
            (Stage::Orphaned(_), _) | (_, Some(Stop::Dropped)) => None,
            (_, Some(Stop::Cancelled(at))) => schedule.find(id).filter(|job| {
                schedule.detail(*job).is_some_and(|detail| detail.state.cancelled_at() == Some(at))
            }),
            _ => schedule.is_running(self.job, id).then_some(self.job),
        }
    }

    pub fn is_with_runner(&self) -> bool {
        self.stage.begun().is_some() && self.token.is_none()
    }

    pub fn is_cancelled(&self) -> bool {
        matches!(self.stop, Some(Stop::Cancelled(_) | Stop::Dropped))
    }

    fn load(&self) -> Load {
        let is_attempt = self.stage.is_attempt();
        let target = self.rule.as_ref().filter(|_| is_attempt).map(|rule| &rule.target);
        Load {
            places: self.places,
            attempts: is_attempt.into(),
            starting: matches!(self.stage, Stage::Admitted(_) | Stage::Announcing(_)).into(),
            slots: target.is_some_and(Target::takes_thread).into(),
            webhooks: target.is_some_and(Target::is_webhook).into(),
            claims: (self.token.is_some() && self.stage.begun().is_some()).into(),
        }
    }
}

impl Load {
    fn as_ones(self) -> Self {
        let [places, slots, webhooks] = [self.places, self.slots, self.webhooks].map(|count| count.min(1));
        Self { places, slots, webhooks, ..Self::default() }
    }
}

impl Loads {
    pub fn total(&self) -> Load {
        self.total
    }

    pub fn holders(&self) -> Load {
        self.holders
    }

    /// The load of one rule, or with `None` of the jobs that no rule matched.
    pub fn of(&self, rule: Option<&Rule>) -> Load {
        self.by_rule.get(key(rule)).copied().unwrap_or_default()
    }

    pub fn has_freed(&self) -> bool {
        !self.freed.is_empty() || !self.freed_namespaces.is_empty()
    }

    /// The namespace that the pattern is in and how many more attempts it may have, if its quota bounds them.
    pub fn room_in_namespace(&self, pattern: &str) -> Option<(&Id, usize)> {
        let (namespace, attempts) = self.by_namespace.of(pattern)?;
        Some((namespace, attempts.most.saturating_sub(attempts.under_way)))
    }

    /// Zero for a namespace whose quota does not bound its attempts.
    pub fn of_namespace(&self, namespace: &str) -> usize {
        self.by_namespace.get(namespace).map_or(0, |attempts| attempts.under_way)
    }

    pub fn of_key(&self, key: Key) -> u32 {
        self.by_key.get(&key).copied().unwrap_or(0)
    }

    fn free_key(&mut self, run: &mut OpenRun) {
        let Some((key, rule)) = run.key.take().zip(run.rule.as_ref()) else { return };
        let count = self.by_key.remove(&key).expect("it was counted") - 1;
        self.by_key.extend((count > 0).then_some((key, count)));
        self.freed_keys.push((rule.pattern.clone(), key));
    }

    fn change(&mut self, run: &OpenRun, before: Load, after: Load) {
        let rule = key(run.rule.as_deref());
        if before.places > 0 && self.freed.last().is_none_or(|last| **last != *rule) {
            self.freed.push(Id::unchecked(rule));
        }
        if let Some((namespace, attempts)) =
            run.rule.as_ref().and_then(|it| self.by_namespace.of_mut(&it.pattern))
        {
            let is_freed = attempts.under_way + 1 >= attempts.most && after.attempts < before.attempts;
            self.freed_namespaces.extend(is_freed.then(|| namespace.clone()));
            attempts.under_way = attempts.under_way + after.attempts - before.attempts;
        }
        self.total += after;
        self.total -= before;
        let Some(own) = self.by_rule.get_mut(rule) else {
            self.by_rule.insert(Id::unchecked(rule), after);
            self.holders += after.as_ones();
            return;
        };
        self.holders -= own.as_ones();
        *own += after;
        *own -= before;
        self.holders += own.as_ones();
        if own.places == 0 {
            self.by_rule.remove(rule);
        }
    }
}

/// No rule has an empty id.
fn key(rule: Option<&Rule>) -> &str {
    rule.map_or("", |rule| &rule.id)
}
