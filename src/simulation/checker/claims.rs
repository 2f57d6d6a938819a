//! Pull workers: who gets which job, how long a lease lasts, and what a worker's reports do.

use std::time::Duration;

use super::{Checker, Request};
use crate::{
    application::{
        Admission, ClaimAction, ClaimRequest, ClaimStatus, Claimed, ClientId, Command, Scheduler, Update,
        ports::{Attempt, FailureKind, Outcome},
    },
    domain::{Id, Job, JobOptions, Timestamp, Token},
    simulation::{
        model::{Lease, Run, lines::is_suspect, occurrences::next_after},
        tally::{count, count_if},
    },
};

/// A scheduler that was held up gives workers this long to extend their leases.
const GRACE: Duration = Duration::from_millis(100);

impl Checker {
    /// The client has closed its sending side.
    pub fn stopped_waiting(&mut self, client: ClientId) {
        for request in self.unanswered.iter_mut().filter(|request| request.client == client) {
            request.has_stopped_waiting = true;
        }
    }

    /// Each admitted claim is for the worker that has waited longest.
    pub(super) fn follow_claimers(&mut self, scheduler: &Scheduler, admitted: &[Id]) {
        let claims: Vec<_> = scheduler.claims().filter(|claim| !claim.is_under_way).collect();
        for request in &mut self.unanswered {
            let has_got_one =
                claim_of(request).is_some_and(|asked| claims.iter().any(|it| it.worker == asked.worker));
            request.is_in_line &= !has_got_one;
        }
        for claim in claims.iter().filter(|claim| admitted.contains(&claim.attempt.job)) {
            let its = self
                .unanswered
                .iter()
                .position(|it| claim_of(it).is_some_and(|it| it.worker == claim.worker));
            let mut earlier = self.unanswered.iter().take(its.expect("a claim that nobody has asked for"));
            let passed = earlier.find(|request| self.waits_for(request, &claim.attempt.rule.id));
            let is_kept_apart = |attempt: &Attempt| {
                let job = self.model.state.jobs.get(&attempt.job).filter(|job| is_suspect(job));
                job.is_some_and(|job| job.view().failures() + 1 == attempt.number)
            };
            if is_kept_apart(&claim.attempt) {
                let held =
                    scheduler.claims().filter(|it| it.worker == claim.worker && is_kept_apart(&it.attempt));
                assert_eq!(held.count(), 1, "worker {} has jobs that may each kill it", claim.worker);
                count("claimed after two lost leases");
            }
            assert!(
                passed.is_none() || is_kept_apart(&claim.attempt),
                "worker {} passes one that has waited longer",
                claim.worker
            );
            let asked = its.and_then(|its| claim_of(&self.unanswered[its])).unwrap();
            assert!(
                asked.rules().any(|rule| *rule == claim.attempt.rule.id),
                "a claim of a rule that nobody has named"
            );
            count_if(claim.attempt.rule.id != asked.rule, "claimed from a further rule");
        }
    }

    /// Whether anything could take the job: a runner, or a worker that waits.
    pub(super) fn has_runner(&self, job: &Job) -> bool {
        let rule = self.model.rule_for(&job.id).filter(|rule| rule.target.is_worker());
        rule.is_none_or(|rule| self.unanswered.iter().any(|request| self.waits_for(request, &rule.id)))
    }

    /// Opens a run for each claim that has been launched, or taken up after a restart with a full lease.
    pub(super) fn follow_new_claims(&mut self, scheduler: &Scheduler) {
        for attempt in scheduler.claims().filter(|claim| claim.is_under_way).map(|claim| claim.attempt) {
            let id = attempt.job.clone();
            // An inherited claim is taken up when the old schedule's attempt at its job ends, which is followed first.
            let is_in_the_way = |run: &Run| run.lease.is_some() || self.inherited.contains(&id);
            if self.model.running().any(|run| run.attempt.job == id && is_in_the_way(run)) {
                continue;
            }
            let claim = self.model.state.jobs[&id].view().claim().cloned();
            let claim = claim.unwrap_or_else(|| panic!("a claim on {id} is under way, and not stored"));
            let terms = Some(attempt.rule.options.outcome_terms());
            assert_eq!(terms, claim.terms, "{id} does not have the terms that it was claimed with");
            let (now, is_restored) = (self.model.now.monotonic, self.inherited.remove(&id));
            let timeout = attempt.rule.timeout().map(|it| if is_restored { it.min(claim.lease) } else { it });
            let lease = Lease {
                token: claim.token,
                worker: claim.worker,
                length: claim.lease,
                ends_at: now + claim.lease,
                times_out_at: timeout.map_or(Duration::MAX, |timeout| now + timeout),
                is_received: is_restored,
                is_restored,
                is_forced: false,
                report: None,
            };
            if is_restored {
                self.model.runs.insert(id.clone(), Run::new(attempt));
            } else {
                self.unsent_claims
                    .insert(lease.token, claimed(&attempt, &lease, &self.admitted_options[&id]));
                self.start(attempt);
            }
            self.model.runs.get_mut(&id).unwrap().lease = Some(lease);
        }
    }

    /// Only a claim that has reached no worker may be taken back.
    pub fn follow_withdrawn_claims(&mut self, scheduler: &Scheduler) {
        let is_open =
            |id: &Id| scheduler.claims().any(|claim| claim.is_under_way && claim.attempt.job == *id);
        let withdrawn: Vec<_> = self.leases().filter(|(id, _)| !is_open(id)).collect();
        assert!(withdrawn.iter().all(|(_, lease)| !lease.is_received), "a worker has lost {withdrawn:?}");
        for id in withdrawn.into_iter().map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            self.end(&id, Outcome::withdrawn());
            count("given back");
        }
    }

    /// A claim that has not reached its worker must be about to.
    pub(super) fn expect_claims_to_have_workers(&self) {
        for (id, lease) in self.leases().filter(|(_, lease)| !lease.is_received) {
            let is_awaited = self.unanswered.iter().filter_map(claim_of).any(|it| it.worker == lease.worker);
            assert!(is_awaited, "the claim on {id} is kept for a worker that has gone");
        }
    }

    /// The scheduler is about to `sleep`.
    pub(super) fn expect_claims_watched(&self, sleep: Option<Duration>, is_at_rest: bool) {
        let (sleep, now) = (sleep.unwrap_or(Duration::MAX), self.model.now.monotonic);
        for (id, lease) in self.leases() {
            assert!(sleep <= lease.ends_at.saturating_sub(now).max(GRACE), "asleep past the lease of {id}");
        }
        for request in self.unanswered.iter().filter(|_| is_at_rest) {
            let left = claim_of(request).map(|asked| (request.since + asked.wait).saturating_sub(now));
            assert!(left.is_none_or(|left| sleep <= left), "a claim waits too long: {request:?}");
        }
    }

    /// For a node that leads again. No worker could extend meanwhile.
    pub(super) fn renew_leases(&mut self) {
        for lease in self.model.runs.values_mut().filter_map(|run| run.lease.as_mut()) {
            lease.ends_at = self.model.now.monotonic + lease.length;
        }
    }

    /// The scheduler has ended a claim with this error, and its worker has not.
    pub(super) fn lapse(&mut self, id: &Id, error: Option<&str>) {
        let (run, now) = (&self.model.runs[id], self.model.now.monotonic);
        let lease = run.lease.as_ref().unwrap();
        let error = error.unwrap_or_else(|| panic!("a claim has succeeded without its worker: {id}"));
        let (kind, end, event) = match error {
            "lease expired" => (FailureKind::LeaseExpired, lease.ends_at, "lease expired"),
            _ if run.is_cancelled() && lease.is_forced => (FailureKind::Ordinary, now, "forced"),
            _ if run.is_cancelled() => {
                (FailureKind::Ordinary, lease.ends_at.min(lease.times_out_at), "lapsed")
            }
            _ => (FailureKind::Ordinary, lease.times_out_at, "timed out"),
        };
        // A forced cancel that was stored counts, even if the node hears of that only after its own lease has run out.
        assert!(
            end <= now && (self.leads || event == "forced"),
            "a worker has lost {id} within its lease, as {error}"
        );
        count(event);
        self.end(id, Outcome::failure_of_kind(kind, error));
        let run = &self.model.runs[id];
        count_if(
            kind == FailureKind::LeaseExpired && run.attempt.number > 1 && !run.goes_on(),
            "failed by lapses",
        );
    }

    /// Takes those of a worker's updates that the scheduler has got to.
    pub(super) fn take_updates(&mut self, request: &mut Request, admission: &Admission) {
        let Command::UpdateClaims(updates) = &request.command else { return };
        let taken = match admission {
            Admission::Busy(Command::UpdateClaims(rest)) => {
                rest.statuses.len() + usize::from(rest.is_next_taken)
            }
            _ => updates.all.len(),
        };
        for update in &updates.all[request.statuses.len()..taken] {
            request.statuses.push(self.take_update(update));
        }
    }

    pub(super) fn check_claimed(&mut self, request: &Request, jobs: &[Claimed]) {
        let (asked, now) = (claim_of(request).unwrap(), self.model.now.monotonic);
        let has_waited = request.since + asked.wait <= now || request.has_stopped_waiting;
        assert!(!jobs.is_empty() || has_waited, "a claim has not waited");
        assert!(jobs.len() <= asked.max, "more jobs than were asked for");
        count(match jobs {
            [] => "nothing to claim",
            _ if now > request.since + 2 * GRACE => "claimed after waiting",
            _ => "claimed",
        });
        for job in jobs {
            let stored = self.unsent_claims.remove(&job.token);
            assert_eq!(Some(job), stored.as_ref(), "a claim is answered twice, or before it is stored");
            assert_eq!(job.lease, asked.lease, "{job:?}");
            if let Some(lease) = self.lease_of(job.token) {
                assert_eq!(lease.worker, asked.worker, "a claim goes to another worker");
                lease.is_received = true;
            }
        }
    }

    pub(super) fn check_statuses(&self, request: &Request, statuses: &[ClaimStatus]) {
        let Command::UpdateClaims(updates) = &request.command else { return };
        assert_eq!(statuses.len(), updates.all.len());
        for ((update, expected), status) in updates.all.iter().zip(&request.statuses).zip(statuses) {
            assert!(expected.is_none_or(|expected| expected == *status), "{update:?} is answered {status:?}");
            let is_held = |job: &Job| job.view().claim().map(|claim| claim.token) == update.token;
            let is_report = *status == ClaimStatus::Ok && update.action != ClaimAction::Extend;
            assert!(
                !is_report || !self.model.state.jobs.values().any(is_held),
                "answered, and not stored: {update:?}"
            );
            count(match status {
                ClaimStatus::Ok => update.action.name(),
                ClaimStatus::Lost => "lost",
                ClaimStatus::Cancelled => "told of a cancel",
            });
        }
    }

    /// Returns what the update must be answered. `None` for one that may repeat a report whose outcome is not stored yet.
    fn take_update(&mut self, update: &Update) -> Option<ClaimStatus> {
        let (now, token) = (self.model.now.monotonic, update.token?);
        let is_its = |run: &&Run| run.lease.as_ref().is_some_and(|lease| lease.token == token);
        let Some(run) = self.model.runs.values().find(is_its) else {
            return (update.action != ClaimAction::Release).then_some(ClaimStatus::Lost);
        };
        let (id, has_ended, is_cancelled) = (run.attempt.job.clone(), run.end.is_some(), run.is_cancelled());
        let is_in_group = self.model.disk.available_bytes.is_none();
        let lease = self.lease_of(token)?;
        if has_ended {
            return (lease.report != Some(update.action)).then_some(ClaimStatus::Lost);
        }
        count_if(
            lease.is_restored,
            if is_in_group { "reported after a failover" } else { "reported after a restart" },
        );
        let outcome = match update.action {
            ClaimAction::Extend => {
                lease.length = update.lease.unwrap_or(lease.length);
                if is_cancelled {
                    return Some(ClaimStatus::Cancelled);
                }
                lease.ends_at = now + lease.length;
                return Some(ClaimStatus::Ok);
            }
            ClaimAction::Done => Outcome { value: update.value.clone(), ..Outcome::default() },
            ClaimAction::Fail => update.failure.clone().into(),
            ClaimAction::Release => Outcome::withdrawn(),
        };
        lease.report = Some(update.action);
        self.snoozes.remove(&token);
        if let Some((delay, job)) = update.delay.zip(self.model.state.jobs.get(&id)) {
            let wall = self.model.now.wall;
            let next = next_after(job, wall.max(job.time)).unwrap_or(Timestamp(i64::MAX));
            self.snoozes.insert(token, wall.plus(delay).min(next).max(job.view().due().min(job.time)));
        }
        self.end(&id, outcome);
        Some(ClaimStatus::Ok)
    }

    /// Whether the request is a claim that waits for its first job of this rule.
    fn waits_for(&self, request: &Request, rule: &Id) -> bool {
        let waits = |asked: &ClaimRequest| {
            asked.rules().any(|it| it == rule) && self.model.now.monotonic < request.since + asked.wait
        };
        request.is_in_line && !request.has_stopped_waiting && claim_of(request).is_some_and(waits)
    }

    /// The claims that are under way, each with its job's id.
    fn leases(&self) -> impl Iterator<Item = (&Id, &Lease)> {
        self.model.running().filter_map(|run| Some((&run.attempt.job, run.lease.as_ref()?)))
    }

    fn lease_of(&mut self, token: Token) -> Option<&mut Lease> {
        self.model.runs.values_mut().filter_map(|run| run.lease.as_mut()).find(|lease| lease.token == token)
    }
}

fn claim_of(request: &Request) -> Option<&ClaimRequest> {
    if let Command::Claim(claim) = &request.command { Some(claim) } else { None }
}

fn claimed(attempt: &Attempt, lease: &Lease, options: &JobOptions) -> Claimed {
    Claimed {
        token: lease.token,
        job: attempt.job.clone(),
        rule: attempt.rule.id.clone(),
        priority: options.priority(),
        flow: options.of_flow(),
        execution: attempt.execution,
        payload: attempt.payload.clone(),
        attempt: attempt.number,
        lease: lease.length,
        timeout: attempt.rule.options.timeout,
        at_most_once: attempt.rule.options.at_most_once,
        trace: None,
    }
}
