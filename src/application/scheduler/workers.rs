//! The part of the wiring that takes workers' requests to the claimers and the runs.

use super::{
    Scheduler,
    batch::Answer,
    runs::{ClaimStage, Writing},
    settings::Moment,
};
use crate::{
    application::{
        claims::{ClaimAction, ClaimRequest, ClaimStatus, Update, Updates},
        command::{Admission, Caller, ClientId, Code, Command, Refusal, Reply},
        ports::StoreError,
        slices::{Allowance, Cost},
    },
    domain::Token,
};

impl Scheduler {
    /// For a client that sends no more: its claim gets what is due now, and does not wait.
    pub fn end_wait(&mut self, client: ClientId) {
        self.claimers.end_wait(client);
    }

    /// For a client that has gone. The jobs of `unsent` never reached it, and are due again.
    pub fn part_with(&mut self, client: ClientId, unsent: impl IntoIterator<Item = Token>) {
        let jobs = self.claimers.forget(client);
        jobs.into_iter().map(|job| job.token).chain(unsent).for_each(|token| self.give_back(token));
    }

    pub(super) fn claim(&mut self, caller: Caller<'_>, request: Box<ClaimRequest>) -> Admission {
        if caller.behind || self.claimers.has(caller.client) {
            return Admission::Busy(Command::Claim(request));
        }
        match self.schedule.rules().get(&request.rule).map(|rule| &rule.target) {
            None => Admission::Now(Reply::NotFound),
            Some(target) if !target.is_worker() => {
                let message = format!(
                    "the rule's runner is {}, and only the jobs of a worker rule can be claimed",
                    target.kind()
                );
                Refusal::new(Code::Conflict, message).into()
            }
            Some(_) => {
                let (namespace, now) = (caller.scope.namespace.clone(), self.monotonic());
                self.claimers.join(caller.client, *request, namespace, now, &mut self.schedule);
                Admission::Later
            }
        }
    }

    pub(super) fn update_claims(&mut self, caller: Caller<'_>, mut updates: Box<Updates>) -> Admission {
        let (now, failed_batches) = (self.ports.now(), self.queue.failed_batches());
        if *updates.failed_batches.get_or_insert(failed_batches) != failed_batches
            && (updates.needs_storing || updates.is_next_taken)
        {
            updates.doubt = Some(self.queue.failure().unwrap_or("it has refused a write").into());
        }
        let mut allowance = Allowance::of_slice(self.settings.bounds);
        while updates.statuses.len() < updates.all.len() {
            self.has_bulk |= allowance.is_spent();
            let status =
                (!allowance.is_spent()).then(|| self.take_update(caller, &mut updates, now, &mut allowance));
            let Some(status) = status.flatten() else {
                return Admission::Busy(Command::UpdateClaims(updates));
            };
            updates.statuses.push(status);
            updates.is_next_taken = false;
        }
        match *updates {
            Updates { doubt: Some(cause), .. } => Refusal::from(&StoreError::Unknown(cause)).into(),
            Updates { statuses, needs_storing: true, .. } if !self.queue.is_empty() => {
                self.queue.write(caller.client, None, Answer::ClaimStatuses(statuses));
                Admission::Later
            }
            Updates { statuses, .. } => Admission::Now(Reply::ClaimStatuses(statuses)),
        }
    }

    /// Before each turn's dispatching. Hands stored claims to their claimers, and turns away those that can get none.
    pub(super) fn serve_claimers(&mut self) {
        for (ticket, job) in self.runs.take_claimed() {
            if let Some(job) = self.claimers.settle(ticket, job) {
                self.give_back(job.token);
            }
        }
        if !self.claimers.is_empty()
            && let Err(refusal) = self.check_takes_claims()
        {
            self.claimers.refuse_all(&refusal);
        }
    }

    pub(super) fn check_takes_claims(&self) -> Result<(), Refusal> {
        if self.leadership.may_start() { self.check_runs_are_stored() } else { self.leadership.check_ready() }
    }

    /// The next one. `None` if it has to wait for a batch.
    fn take_update(
        &mut self,
        caller: Caller<'_>,
        updates: &mut Updates,
        now: Moment,
        allowance: &mut Allowance,
    ) -> Option<ClaimStatus> {
        allowance.spend(Cost::STEP);
        let update = &updates.all[updates.statuses.len()];
        let stage = update.token.and_then(|token| Some((token, self.runs.claim_stage(token)?)));
        let Some((token, (job, mut stage))) = stage.filter(|(_, (job, _))| caller.scope.reaches(job)) else {
            return Some(if updates.is_next_taken { ClaimStatus::Ok } else { ClaimStatus::Lost });
        };
        let job = job.clone();
        if update.action == ClaimAction::Extend {
            // It must see its connection's cancel.
            let is_early =
                caller.behind && stage == ClaimStage::UnderWay && self.queue.pending_change(&job).is_some();
            let status = || {
                if stage == ClaimStage::UnderWay {
                    self.runs.extend(token, update, now.monotonic)
                } else {
                    ClaimStatus::Lost
                }
            };
            return (!is_early).then(status);
        }
        if !self.queue.has_room_for_update() {
            return None;
        }
        if stage == ClaimStage::UnderWay {
            let finished = self.runs.ending(token, update);
            self.take_outcome(finished, now, allowance);
            let Self { runs, queue, schedule, ceilings, disk, compaction, ports, .. } = self;
            runs.write_now(&job, Writing { queue, schedule, ceilings, disk, compaction, ports });
            let Some((_, after)) = runs.claim_stage(token) else { return Some(ClaimStatus::Ok) };
            (stage, updates.is_next_taken) = (after, true);
        }
        match stage {
            // Also for a worker that repeats itself, having been told that the outcome is unknown.
            ClaimStage::Ended(action) if action == Some(update.action) => {
                updates.is_next_taken = true;
                self.check_runs_are_stored().err()?;
                updates.doubt = Some(self.queue.failure().unwrap_or("the disk is full").into());
                Some(ClaimStatus::Ok)
            }
            ClaimStage::Storing => {
                updates.needs_storing = true;
                Some(if updates.is_next_taken { ClaimStatus::Ok } else { ClaimStatus::Lost })
            }
            _ => Some(ClaimStatus::Lost),
        }
    }

    fn check_runs_are_stored(&self) -> Result<(), Refusal> {
        self.queue.check_is_not_paused().and_then(|()| self.disk.check_takes_outcomes())
    }

    fn give_back(&mut self, token: Token) {
        if self.runs.claim_stage(token).is_some_and(|(_, stage)| stage == ClaimStage::UnderWay) {
            let finished = self.runs.ending(token, &Update::new(Some(token), ClaimAction::Release));
            self.take_outcome(finished, self.ports.now(), &mut Allowance::default());
        }
    }
}
