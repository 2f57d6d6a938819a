//! Runs whose attempt a worker makes: their tokens, what the worker says of them, and taking them up after a restart.

use std::{sync::Arc, time::Duration};

use sha2::{Digest, Sha256};

use super::{
    Runs,
    open_claims::{OpenClaim, Ticket},
    outcomes::{INTERRUPTED_FOR_GOOD, LEASE_EXPIRED, UNEXPLAINED, is_suspect},
    stage::{Begun, Stage},
    table::OpenRun,
    workers::Workers,
};
use crate::{
    application::{
        api::{ClaimAction, ClaimRequest, ClaimStatus, Claimed, Update},
        ports::{Attempt, AttemptResult, Failure, FailureKind, Finished, Live, Outcome, Ports, timed_out},
        state::{Handle, Place, Schedule},
    },
    domain::{CANCELLED, Claim, Id, JobOptions, Rule, Target, Timestamp, Token},
};

/// A keyed hash of a count, so that no token tells anything of another.
#[derive(Default)]
pub struct Mint {
    key: u128,
    count: u64,
}

/// How far the run of a token has come.
#[derive(Clone, Copy, PartialEq)]
pub enum ClaimStage {
    UnderWay,
    /// The attempt has ended, by this action if its worker ended it, and its outcome is in no batch yet.
    Ended(Option<ClaimAction>),
    Storing,
}

impl Mint {
    pub fn new(key: u128) -> Self {
        Self { key, count: 0 }
    }

    fn next(&mut self) -> Token {
        self.count += 1;
        let digest = Sha256::new()
            .chain_update(self.key.to_be_bytes())
            .chain_update(self.count.to_be_bytes())
            .finalize();
        Token(u128::from_be_bytes(std::array::from_fn(|index| digest[index])))
    }
}

impl Runs {
    /// Opens a run for a worker. Once the claim is stored or given up, `take_claimed` says so.
    pub fn claim(
        &mut self,
        job: Handle,
        attempt: Attempt,
        (priority, flow): (i8, JobOptions),
        (ticket, request): (Ticket, &ClaimRequest),
        schedule: &mut Schedule,
    ) {
        schedule.take(job, Place::Running);
        let (id, rule, token) = (attempt.job.clone(), attempt.rule.clone(), self.mint.next());
        let mut open_claim =
            OpenClaim::new(id.clone(), rule.id.clone(), request.worker.clone(), request.lease);
        open_claim.ticket = Some(ticket);
        open_claim.priority = priority;
        open_claim.flow = flow;
        open_claim.trace = attempt.trace;
        open_claim.origin = attempt.origin.clone();
        open_claim.due = attempt.due;
        self.table.claims.insert(token, open_claim, attempt.started_at);
        if attempt.number > 1 && is_suspect(schedule.job(job).view()) {
            self.table.claims.note_suspect(token);
        }
        let open = OpenRun::new(job, Some(rule), 1, Stage::Admitted(Box::new(attempt)));
        self.table.open(id, OpenRun { token: Some(token), ..open });
    }

    /// For each claim whose start was being stored: what to hand to its worker, if anything.
    pub fn take_claimed(&mut self) -> Vec<(Ticket, Option<Claimed>)> {
        let settled = self.table.claims.take_settled();
        let claimed = |token| {
            let OpenClaim { job, priority, flow, lease, trace, .. } = self.table.claims.get(token)?;
            let Begun { execution, payload, number, .. } = self.attempt(job)?.clone();
            let rule = self.table.get(job)?.rule.as_ref()?;
            Some(Claimed {
                timeout: rule.timeout(),
                at_most_once: rule.options.at_most_once,
                token,
                job: job.clone(),
                rule: rule.id.clone(),
                priority: *priority,
                execution,
                payload,
                attempt: number,
                lease: *lease,
                trace: *trace,
                flow: flow.clone(),
            })
        };
        settled.into_iter().map(|(ticket, token)| (ticket, claimed(token))).collect()
    }

    /// Whether a claim has changed in a way that only a turn takes further.
    pub fn has_news(&self) -> bool {
        self.table.claims.has_settled() || self.has_late_ending || !self.unrestored.is_empty()
    }

    /// The job of a token, and how far its claim has come. `None` for a token that no worker can have had, or whose run has closed.
    pub fn claim_stage(&self, token: Token) -> Option<(&Id, ClaimStage)> {
        let OpenClaim { job, action, .. } = self.table.claims.get(token)?;
        match self.stage(job) {
            Stage::Running(_) => Some((job, ClaimStage::UnderWay)),
            Stage::Ended(_) => Some((job, ClaimStage::Ended(*action))),
            Stage::Storing => Some((job, ClaimStage::Storing)),
            _ => None,
        }
    }

    /// Renews the lease of a claim that is `UnderWay`. A cancelled run's lease is left to run out, in case its worker hangs.
    pub fn extend(&mut self, token: Token, update: &Update, now: Duration) -> ClaimStatus {
        let open_claim = self.table.claims.get_mut(token);
        if let Some(output) = update.output.as_deref().map(str::as_bytes) {
            let Live { output: shown, output_bytes: total, .. } = &mut open_claim.live;
            let added = output.strip_prefix(&shown[..]).unwrap_or(output).len() as u64;
            *total = update.output_bytes.unwrap_or(*total + added).max(output.len() as u64);
            *shown = output.into();
        }
        if update.value.is_some() {
            open_claim.live.progress.clone_from(&update.value);
        }
        open_claim.lease = update.lease.unwrap_or(open_claim.lease);
        let job = open_claim.job.clone();
        if self.table.get(&job).is_some_and(OpenRun::is_cancelled) {
            return ClaimStatus::Cancelled;
        }
        self.table.claims.renew(token, now);
        ClaimStatus::Ok
    }

    /// What any other update makes of an attempt that is `ClaimStage::UnderWay`. It must go to `end_attempt`.
    pub fn ending(&mut self, token: Token, update: &Update) -> Finished {
        (self.table.claims.get_mut(token).action, self.has_late_ending) = (Some(update.action), true);
        let outcome = match update.action {
            ClaimAction::Done => Outcome { value: update.value.clone(), ..Outcome::default() },
            ClaimAction::Fail if update.failure.error.trim().is_empty() => {
                Failure { error: UNEXPLAINED.into(), ..update.failure.clone() }.into()
            }
            ClaimAction::Fail => update.failure.clone().into(),
            ClaimAction::Extend | ClaimAction::Release => {
                update.delay.map_or_else(Outcome::withdrawn, |delay| AttemptResult::Snoozed(delay).into())
            }
        };
        self.finished(token, outcome, update.output.as_deref())
    }

    /// Whether a worker still has the job's attempt, though its run is cancelled.
    pub fn has_cancelled_claim(&self, job: &str) -> bool {
        self.table
            .get(job)
            .is_some_and(|open| open.is_cancelled() && open.token.and(open.stage.begun()).is_some())
    }

    /// The end of such a claim. It must go to `end_attempt`.
    pub fn forced_ending(&mut self, job: &str) -> Option<Finished> {
        let token = self.table.get(job)?.token.filter(|_| self.has_cancelled_claim(job))?;
        self.has_late_ending = true;
        Some(self.finished(token, Outcome::failure(CANCELLED), None))
    }

    /// Whoever has forced a claim to end no longer sees it running.
    pub fn note_forced_end(&mut self, job: &str) {
        self.table.hide_ended_attempt(job);
    }

    pub fn workers(&self) -> &Workers {
        &self.table.claims.workers
    }

    /// Whether the worker of this name has a job for which `is_suspect` is true.
    pub fn holds_suspect(&self, worker: &Id) -> bool {
        self.table.claims.holds_suspect(worker)
    }

    pub fn note_request(&mut self, request: &ClaimRequest, now: Timestamp) {
        self.table.claims.workers.note_request(request, now);
    }

    pub fn note_report(&mut self, token: Token, now: Timestamp) {
        self.table.claims.note_report(token, now);
    }

    /// Stops the leases while this node does not lead, and starts them afresh once it does.
    pub fn follow_leadership(&mut self, leads: bool, now: Duration) {
        self.table.claims.follow_leadership(leads, now);
    }

    /// When the next lease or timeout ends, by the monotonic clock.
    pub fn next_lapse(&self) -> Option<Duration> {
        self.table.claims.next_end()
    }

    /// An attempt whose lease or timeout has run out. It must go to `end_attempt`.
    pub fn lapsed(&mut self, now: Duration) -> Option<Finished> {
        let (token, has_timed_out) = self.table.claims.next_ended(now)?;
        let job = &self.table.claims.get(token)?.job;
        let timeout = self.table.get(job)?.rule.as_ref()?.timeout().filter(|_| has_timed_out);
        let outcome = match timeout {
            Some(timeout) => Outcome::failure(timed_out(timeout)),
            None => Outcome::failure_of_kind(FailureKind::LeaseExpired, LEASE_EXPIRED),
        };
        Some(self.finished(token, outcome, None))
    }

    /// For the simulation: each admitted claim's attempt and worker, and whether it is under way.
    #[cfg(test)]
    pub fn claims(&self) -> impl Iterator<Item = (Attempt, Id, bool)> {
        self.table.iter().filter_map(|(id, open)| {
            let worker = self.table.claims.get(open.token?)?.worker.clone();
            match &open.stage {
                Stage::Admitted(attempt) | Stage::Announcing(attempt) => {
                    Some((*attempt.clone(), worker, false))
                }
                stage => Some((stage.begun()?.attempt(id, open.rule.as_ref()?), worker, true)),
            }
        })
    }

    /// Takes up the claims that were loaded. It comes after `resume`, since their rules may be from files.
    pub fn restore(&mut self, schedule: &mut Schedule, ports: &mut Ports) {
        for job in std::mem::take(&mut self.unrestored) {
            if schedule.place(job) == Place::Running && !self.is_open(schedule.id(job)) {
                self.take_up(job, schedule, ports);
            }
        }
    }

    /// Opens the run of a job whose start is stored. A claim goes on with a full lease, and any other run fails.
    pub(super) fn take_up(&mut self, job: Handle, schedule: &mut Schedule, ports: &mut Ports) {
        let unpacked = schedule.job(job);
        let (view, now) = (unpacked.view(), ports.now());
        let Some(claim) = view.claim() else {
            return self.give_up(job, None, INTERRUPTED_FOR_GOOD, schedule, ports);
        };
        let (rule, age) = (rule_of(claim, view.id, schedule), now.wall.since(claim.started_at));
        let mut open_claim =
            OpenClaim::new(view.own_id(), claim.rule.clone(), claim.worker.clone(), claim.lease);
        open_claim.due = view.late_from();
        // Its worker may have been waiting to report.
        let left = |timeout: Duration| timeout.saturating_sub(age).max(timeout.min(claim.lease));
        open_claim.times_out = rule.timeout().map(|timeout| now.monotonic.saturating_add(left(timeout)));
        let begun = Begun {
            execution: view.time,
            payload: view.run_payload().cloned(),
            number: view.failures().saturating_add(1),
            started_at: claim.started_at,
            started: now.monotonic.saturating_sub(age),
        };
        self.table.claims.insert(claim.token, open_claim, claim.started_at);
        self.table.claims.renew(claim.token, now.monotonic);
        if is_suspect(view) {
            self.table.claims.note_suspect(claim.token);
        }
        let open = OpenRun::new(job, Some(rule), 1, Stage::Running(begun));
        self.table.open(view.own_id(), OpenRun { token: Some(claim.token), ..open });
    }

    /// What is stored before the worker hears of the run.
    pub(super) fn claim_of(&self, attempt: &Attempt) -> Option<Box<Claim>> {
        let token = self.table.get(&attempt.job)?.token?;
        let OpenClaim { lease, worker, .. } = self.table.claims.get(token)?;
        Some(Box::new(Claim {
            token,
            rule: attempt.rule.id.clone(),
            worker: worker.clone(),
            started_at: attempt.started_at,
            lease: *lease,
            at_most_once: attempt.rule.options.at_most_once,
            terms: Some(attempt.rule.options.outcome_terms()),
        }))
    }

    /// The report of a claim's end. Without an `output` it keeps that of the last extension.
    fn finished(&self, token: Token, outcome: Outcome, output: Option<&str>) -> Finished {
        let OpenClaim { job, trace, origin, due, live, .. } =
            self.table.claims.get(token).expect("its run is open");
        let open = self.table.get(job).expect("the run is open");
        let (begun, rule) = open.stage.begun().zip(open.rule.as_ref()).expect("it is under way");
        let attempt =
            Attempt { trace: *trace, origin: origin.clone(), due: *due, ..begun.attempt(job, rule) };
        Finished {
            attempt,
            outcome: Outcome { output: output.map_or(&live.output[..], str::as_bytes).into(), ..outcome },
        }
    }
}

/// The claim's rule, with the terms that it had when the job was claimed.
fn rule_of(claim: &Claim, job: &str, schedule: &Schedule) -> Arc<Rule> {
    // With the job's id as its pattern, it counts towards the quota of the job's namespace.
    let gone = || Arc::new(Rule::new(claim.rule.clone(), Id::unchecked(job), Target::Worker));
    let mut rule = schedule.rules().get(&claim.rule).cloned().unwrap_or_else(gone);
    if !rule.target.is_worker() {
        Arc::make_mut(&mut rule).target = Target::Worker;
    }
    let changed = claim.terms.as_ref().filter(|terms| **terms != rule.options.outcome_terms());
    if let Some(options) = changed.and_then(|terms| rule.options.with_outcome_terms(terms).ok()) {
        Arc::make_mut(&mut rule).options = options;
    }
    if claim.at_most_once && !rule.options.at_most_once {
        let options = &mut Arc::make_mut(&mut rule).options;
        options.at_most_once = true;
        options.retries = 0;
    }
    rule
}
