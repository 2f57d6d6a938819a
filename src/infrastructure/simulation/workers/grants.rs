//! What each worker has been granted and told, held against what is stored.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::super::{Tally, checker::Census, workload::FOLLOW_UP};
use crate::{
    application::{ClaimAction, ClaimRequest, ClaimStatus, Claimed, Command, JobAction, Update},
    domain::{Claim, Id, Job, Rule, Status, Token},
};

/// What workers may ask for.
pub const LEASES_MS: std::ops::Range<u64> = 50..900;
const LAPSES: u32 = 3;
/// Of every rule that has one.
const TIMEOUT: Duration = Duration::from_millis(700);
const EXPIRED: &str = "lease expired";

pub struct Grants {
    rules: Vec<Rule>,
    /// The disk has been short, so finished jobs and history may have gone.
    pub may_drop: bool,
    /// Every claim that has been seen in storage.
    all: BTreeMap<Token, Grant>,
    /// Jobs that were acknowledged, and those that a cancel or a removal was asked for.
    set: BTreeSet<Id>,
    pub changing: BTreeSet<Id>,
    done: BTreeSet<Id>,
    cancelled: BTreeSet<Id>,
    /// The errors of failures that were answered as lost.
    refused_errors: BTreeSet<String>,
}

struct Grant {
    job: Id,
    claim: Claim,
    attempt: u32,
    /// By the monotonic clock: its lease and its timeout certainly last until then, unless it is reported.
    lease_end: Duration,
    timeout_end: Duration,
    /// The shortest that its lease may be.
    lease: Duration,
    is_received: bool,
    has_restarted: bool,
    /// The reports that were made, and whether one was acknowledged.
    reports: Vec<ClaimAction>,
    is_acknowledged: bool,
    /// Its reply had not come when its lease or timeout could have ended.
    is_slow: bool,
    /// Its attempt has been seen in its job's history.
    is_recorded: bool,
    /// When an extension was asked for alone, if it was then sure to be current.
    was_sure_at: Option<Duration>,
}

impl Grants {
    pub fn new(rules: Vec<Rule>, may_drop: bool) -> Self {
        let (all, set, changing, done, cancelled, refused_errors) = Default::default();
        Self { rules, may_drop, all, set, changing, done, cancelled, refused_errors }
    }

    pub fn rule(&self, job: &str) -> Option<&Rule> {
        self.rules.iter().find(|rule| job.starts_with(&*rule.pattern))
    }

    /// The jobs of claims that may be under way though their jobs do not show it.
    pub fn strays(&self) -> impl Iterator<Item = &Id> {
        self.all
            .values()
            .filter(|grant| self.changing.contains(&grant.job) && !grant.is_acknowledged)
            .map(|grant| &grant.job)
    }

    /// After each turn.
    pub fn observe(&mut self, census: &Census, now: Duration, tally: &mut Tally) {
        for job in census.jobs.values() {
            self.note_claim(job, now);
            for attempt in job.detail.iter().flat_map(|detail| &detail.history) {
                let error = attempt.error.as_deref().unwrap_or_default();
                assert!(!self.refused_errors.contains(error), "a lost token has changed {}", job.id);
                let is_its =
                    |grant: &&mut Grant| grant.job == job.id && grant.claim.started_at == attempt.started_at;
                let grant = self
                    .all
                    .values_mut()
                    .find(is_its)
                    .unwrap_or_else(|| panic!("an attempt without a claim: {}", job.id));
                if std::mem::replace(&mut grant.is_recorded, true) {
                    continue;
                }
                let (is_right, name) = match error {
                    "" => (grant.reports.contains(&ClaimAction::Done), "stored as done"),
                    "cancelled" => (self.changing.contains(&job.id), "stored as cancelled"),
                    EXPIRED => (grant.has_restarted || grant.lease_end <= now, EXPIRED),
                    "timed out after 700ms" => (grant.has_restarted || grant.timeout_end <= now, "timed out"),
                    _ => (grant.reports.contains(&ClaimAction::Fail), "stored as failed"),
                };
                assert!(
                    is_right && attempt.number == grant.attempt,
                    "an attempt has ended without a cause: {attempt:?} of {}",
                    job.id
                );
                tally.count(name);
            }
        }
        for id in &self.done {
            let status = census.jobs.get(id).map(|job| job.status);
            assert!(
                status == Some(Status::Executed)
                    || status.is_none() && self.may_drop
                    || self.changing.contains(id),
                "done, and then {status:?}: {id}"
            );
        }
        for grant in self.sure(now) {
            let stored = census.jobs.get(&grant.job).and_then(|job| job.view().claim());
            assert_eq!(stored, Some(&grant.claim), "a worker has lost {} within its lease", grant.job);
        }
    }

    /// While storage rests, and the scheduler is about to `sleep`.
    pub fn expect_leases_watched(&self, sleep: Option<Duration>, now: Duration) {
        for grant in self.sure(now) {
            // An extension may have asked for longer than its claim.
            let longest = grant.claim.lease.max(Duration::from_millis(LEASES_MS.end));
            assert!(
                sleep.is_some_and(|time| time <= longest),
                "asleep past the lease of {}: {sleep:?}",
                grant.job
            );
        }
    }

    fn sure(&self, now: Duration) -> impl Iterator<Item = &Grant> {
        self.all.values().filter(move |grant| grant.is_sure(now) && !self.changing.contains(&grant.job))
    }

    /// While a request for jobs has no answer, since storage is slow with its other claims.
    pub fn note_unanswered(&mut self, worker: &Id, now: Duration) {
        let unreceived =
            self.all.values_mut().filter(|grant| !grant.is_received && grant.claim.worker == *worker);
        unreceived.for_each(|grant| grant.is_slow |= grant.lease_end.min(grant.timeout_end) <= now);
    }

    /// Every claim that is stored has a full lease again. An outcome that was not stored is lost.
    pub fn restarted(&mut self, census: &Census, now: Duration) {
        for job in census.jobs.values() {
            self.note_claim(job, now);
        }
        for grant in self.all.values_mut() {
            let is_stored =
                census.jobs.get(&grant.job).and_then(|job| job.view().claim()) == Some(&grant.claim);
            assert!(
                !(is_stored && grant.is_acknowledged) || self.changing.contains(&grant.job),
                "a report of {} is undone",
                grant.job
            );
            grant.was_sure_at = None;
            if is_stored {
                grant.has_restarted = true;
                grant.lease = grant.claim.lease;
                grant.lease_end = now + grant.lease;
                grant.timeout_end = if grant.timeout_end == Duration::MAX {
                    Duration::MAX
                } else {
                    now + grant.lease.min(TIMEOUT)
                };
                grant.reports.clear();
            } else {
                let was_sure =
                    grant.is_received && grant.reports.is_empty() && !grant.is_recorded && !self.may_drop;
                let is_there = |job: &Job| {
                    job.detail
                        .iter()
                        .flat_map(|detail| &detail.history)
                        .any(|attempt| attempt.started_at == grant.claim.started_at)
                };
                assert!(
                    !was_sure
                        || self.changing.contains(&grant.job)
                        || census.jobs.get(&grant.job).is_some_and(is_there),
                    "a restart has lost the claim on {}",
                    grant.job
                );
                grant.lease_end = Duration::ZERO;
            }
        }
    }

    /// Before the scheduler first gets the command.
    pub fn offered(&mut self, command: &Command, now: Duration) {
        match command {
            Command::Job(JobAction::Cancel, id) | Command::Job(JobAction::Remove, id) => {
                _ = self.changing.insert(id.clone())
            }
            Command::UpdateClaims(updates) => {
                for update in &updates.all {
                    let Some(grant) = update.token.and_then(|token| self.all.get_mut(&token)) else {
                        continue;
                    };
                    grant.was_sure_at = grant
                        .is_sure(now)
                        .then_some(now)
                        .filter(|_| updates.all.len() == 1 && update.action == ClaimAction::Extend);
                    if update.action == ClaimAction::Extend {
                        grant.lease = grant.lease.min(update.lease.unwrap_or(Duration::MAX));
                        grant.lease_end = grant.lease_end.min(now + grant.lease);
                    } else {
                        grant.reports.push(update.action);
                    }
                }
            }
            _ => {}
        }
    }

    pub fn changed(&mut self, command: &Command, is_success: bool) {
        match command {
            Command::SetJob(job) if is_success => _ = self.set.insert(job.id.clone()),
            Command::Job(JobAction::Cancel, id) if is_success => _ = self.cancelled.insert(id.clone()),
            _ => {}
        }
    }

    pub fn claimed(&mut self, job: &Claimed, request: &ClaimRequest, now: Duration) {
        let (id, rule) = (&job.job, self.rule(&job.job).expect("it has a rule").clone());
        // A claim that a cancel follows in the same turn is never seen.
        if !self.all.contains_key(&job.token) && self.changing.contains(id) {
            return;
        }
        let grant = self
            .all
            .get_mut(&job.token)
            .unwrap_or_else(|| panic!("a claim on {id} is answered before it is stored"));
        assert_eq!(
            (&grant.job, grant.attempt, &grant.claim.worker, job.lease, &rule.id),
            (id, job.attempt, &request.worker, request.lease, &request.rule)
        );
        assert!(!std::mem::replace(&mut grant.is_received, true), "a token is handed out twice");
        let sure = || {
            self.all.values().filter(|grant| {
                grant.is_sure(now) && grant.claim.rule == rule.id && !self.changing.contains(&grant.job)
            })
        };
        let most = |limit: Option<std::num::NonZeroU32>| limit.map_or(usize::MAX, |most| most.get() as usize);
        assert!(
            sure().count() <= most(rule.options.concurrency),
            "more claims than the concurrency of {}",
            rule.id
        );
        assert!(
            sure().filter(|grant| grant.job[..4] == id[..4]).count() <= most(rule.options.key_concurrency),
            "too many claims for the key of {id}"
        );
        let made = self
            .all
            .values()
            .filter(|grant| grant.job == *id && grant.is_received && !grant.may_be_released());
        assert!(made.count() == 1 || !rule.options.at_most_once, "at most once, yet handed out again: {id}");
    }

    /// Returns what to count it as.
    pub fn told(
        &mut self,
        update: &Update,
        is_alone: bool,
        status: ClaimStatus,
        census: &Census,
    ) -> &'static str {
        if status == ClaimStatus::Lost && update.action == ClaimAction::Fail {
            self.refused_errors.extend([update.failure.error.clone()]);
        }
        let Some(grant) = update.token.and_then(|token| self.all.get_mut(&token)) else {
            assert!(
                status == ClaimStatus::Lost || !self.changing.is_empty(),
                "a token that nobody was given is taken"
            );
            return "lost";
        };
        let (id, is_changing, sure_at) =
            (&grant.job, self.changing.contains(&grant.job), grant.was_sure_at.take_if(|_| is_alone));
        match (status, update.action) {
            (ClaimStatus::Lost, _) => return "lost",
            (ClaimStatus::Cancelled, action) => {
                assert!(
                    is_changing && action == ClaimAction::Extend,
                    "told of a cancel that nobody asked for: {id}"
                );
                return "cancelled";
            }
            (ClaimStatus::Ok, ClaimAction::Extend) => {
                assert!(
                    !self.cancelled.contains(id) || sure_at.is_none() || !census.jobs.contains_key(id),
                    "not told of the cancel of {id}"
                );
                if let Some(at) = sure_at.filter(|_| !is_changing) {
                    grant.lease = update.lease.unwrap_or(grant.lease);
                    grant.lease_end = at + grant.lease;
                }
            }
            (ClaimStatus::Ok, action) => {
                let is_stored = census.jobs.get(id).and_then(|job| job.view().claim()) != Some(&grant.claim);
                assert!(is_stored, "a report on {id} is answered before it is stored");
                grant.is_acknowledged = true;
                self.done.extend((action == ClaimAction::Done).then(|| id.clone()));
            }
        }
        if grant.has_restarted { "reported after a restart" } else { update.action.name() }
    }

    /// Once faults have stopped, and after a last crash.
    pub fn expect_all_done(&self, census: &Census, tally: &mut Tally) {
        for id in self.set.iter().filter(|id| !self.changing.contains(*id)) {
            let (Some(job), Some(Rule { options, .. })) = (census.jobs.get(id), self.rule(id)) else {
                assert!(self.may_drop, "acknowledged, and gone: {id}");
                continue;
            };
            assert!(job.view().is_finished(), "never finished: {job:?}");
            let Some(last) = job.detail.as_ref().and_then(|detail| detail.history.last()) else { continue };
            let lapses = if options.at_most_once { 0 } else { LAPSES };
            match last.error.as_deref() {
                None => assert!(last.number <= options.retries + lapses + 1, "too many attempts: {job:?}"),
                Some(EXPIRED) => {
                    assert_eq!(last.number, options.retries + lapses + 1, "the last attempt of {job:?}");
                    tally.count("failed by lapses");
                }
                Some(_) => assert!(last.number > options.retries, "failed with retries left: {job:?}"),
            }
            let is_followed = census.jobs.keys().any(|other| other.starts_with(&format!("{FOLLOW_UP}{id}.")));
            assert!(
                self.may_drop || is_followed == (options.on_success.is_some() && last.error.is_none()),
                "whether {id} is followed up"
            );
        }
        for grant in
            self.all.values().filter(|grant| grant.is_recorded && !self.changing.contains(&grant.job))
        {
            assert!(
                grant.is_received || grant.has_restarted || grant.is_slow,
                "a claim that nobody received has cost {} an attempt",
                grant.job
            );
        }
    }

    fn note_claim(&mut self, job: &Job, now: Duration) {
        let Some(claim) = job.view().claim() else { return };
        if let Some(known) = self.all.get(&claim.token) {
            return assert_eq!((&known.job, &known.claim), (&job.id, claim), "a token is used twice");
        }
        assert!(
            !self.cancelled.contains(&job.id) && !self.done.contains(&job.id),
            "claimed after its end: {}",
            job.id
        );
        let has_timeout = self.rule(&job.id).is_some_and(|rule| rule.options.timeout.is_some());
        let grant = Grant {
            job: job.id.clone(),
            claim: claim.clone(),
            attempt: job.view().failures() + 1,
            lease_end: now + claim.lease,
            timeout_end: if has_timeout { now + TIMEOUT } else { Duration::MAX },
            lease: claim.lease,
            is_received: false,
            has_restarted: false,
            reports: Vec::new(),
            is_acknowledged: false,
            is_slow: false,
            is_recorded: false,
            was_sure_at: None,
        };
        self.all.insert(claim.token, grant);
    }
}

impl Grant {
    /// Whether its worker may count on having the job.
    fn is_sure(&self, now: Duration) -> bool {
        self.is_received && self.reports.is_empty() && now < self.lease_end.min(self.timeout_end)
    }

    fn may_be_released(&self) -> bool {
        self.reports.contains(&ClaimAction::Release)
    }
}
