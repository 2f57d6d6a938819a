//! Workers' requests: their claims, and what they report of them.

use crate::{
    application::{
        api::{
            Admission, Caller, ClaimAction, ClaimRequest, ClaimStatus, ClientId, Command, Refusal, Reply,
            Update, Updates,
        },
        ports::{Moment, StoreError},
        scheduler::{parts::Parts, runs::ClaimStage, storage::Answer},
        slices::{Allowance, Cost},
    },
    domain::{Token, excerpt, limits},
};

/// Serves `Scheduler::part_with`.
pub fn forget_worker(parts: &mut Parts, client: ClientId, unsent: impl IntoIterator<Item = Token>) {
    let jobs = parts.dispatcher.claimers.forget(client);
    jobs.into_iter().map(|job| job.token).chain(unsent).for_each(|token| give_back(parts, token));
}

pub fn claim(parts: &mut Parts, caller: Caller<'_>, request: Box<ClaimRequest>) -> Admission {
    if caller.behind || parts.dispatcher.claimers.has(caller.client) {
        return Admission::Busy(Command::Claim(request));
    }
    for rule in request.rules() {
        let refusal = match parts.schedule.rules().get(rule).map(|rule| &rule.target) {
            Some(target) if target.is_worker() => continue,
            Some(target) => refusal!(
                Conflict,
                "the rule {} has no jobs to claim, since its runner is {} and not worker",
                excerpt(rule),
                target.kind()
            ),
            None if request.also.is_empty() => return Admission::Now(Reply::NotFound),
            None => refusal!(NotFound, "there is no rule {}", excerpt(rule)),
        };
        return refusal.into();
    }
    let (claimers, now) = (&mut parts.dispatcher.claimers, parts.ports.now());
    if !request.also.is_empty() && claimers.rules_bytes as u64 > parts.settings.max_memory_bytes / 16 {
        return refusal!(Unavailable, "the workers that wait have named too many rules for max_memory_mib")
            .into();
    }
    parts.runs.note_request(&request, now.wall);
    claimers.join(
        caller.client,
        *request,
        caller.scope.namespace.clone(),
        now.monotonic,
        &mut parts.schedule,
    );
    Admission::Later
}

pub fn update_claims(parts: &mut Parts, caller: Caller<'_>, mut updates: Box<Updates>) -> Admission {
    let (now, failed_batches) = (parts.ports.now(), parts.storage.queue.failed_batches());
    if *updates.failed_batches.get_or_insert(failed_batches) != failed_batches
        && (updates.needs_storing || updates.is_next_taken)
    {
        updates.doubt = Some(parts.storage.queue.failure().unwrap_or("it has refused a write").into());
    }
    let mut allowance = parts.allowance();
    while updates.statuses.len() < updates.all.len() {
        parts.has_next_slice |= allowance.is_spent();
        let status =
            (!allowance.is_spent()).then(|| take_update(parts, caller, &mut updates, now, &mut allowance));
        let Some(status) = status.flatten() else {
            return Admission::Busy(Command::UpdateClaims(updates));
        };
        updates.statuses.push(status);
        updates.is_next_taken = false;
    }
    match *updates {
        Updates { doubt: Some(cause), .. } => Refusal::from(&StoreError::Unknown(cause)).into(),
        Updates { statuses, needs_storing: true, .. } if !parts.storage.queue.is_empty() => {
            parts.storage.queue.write(caller.client, caller.author, None, Answer::ClaimStatuses(statuses));
            Admission::Later
        }
        Updates { statuses, .. } => Admission::Now(Reply::ClaimStatuses(statuses)),
    }
}

/// Before each turn's dispatching. Hands stored claims to their claimers, and turns away those that can get none.
pub fn serve_claimers(parts: &mut Parts) {
    for (ticket, job) in parts.runs.take_claimed() {
        if let Some(job) = parts.dispatcher.claimers.settle(ticket, job) {
            give_back(parts, job.token);
        }
    }
    if !parts.dispatcher.claimers.is_empty()
        && let Err(refusal) = parts.storage.check_takes_claims()
    {
        parts.dispatcher.claimers.refuse_all(&refusal);
    }
}

/// Takes the next update. Returns `None` if it has to wait for a batch.
fn take_update(
    parts: &mut Parts,
    caller: Caller<'_>,
    updates: &mut Updates,
    now: Moment,
    allowance: &mut Allowance,
) -> Option<ClaimStatus> {
    allowance.spend(Cost::STEP);
    let update = &updates.all[updates.statuses.len()];
    let stage = update.token.and_then(|token| Some((token, parts.runs.claim_stage(token)?)));
    let Some((token, (job, mut stage))) = stage.filter(|(_, (job, _))| caller.scope.reaches(job)) else {
        return Some(if updates.is_next_taken { ClaimStatus::Ok } else { ClaimStatus::Lost });
    };
    let job = job.clone();
    parts.runs.note_report(token, now.wall);
    if update.action == ClaimAction::Extend {
        // It must see its connection's cancel.
        let is_early = caller.behind
            && stage == ClaimStage::UnderWay
            && parts.storage.queue.pending_change(&job).is_some();
        let status = || {
            if stage == ClaimStage::UnderWay {
                parts.runs.extend(token, update, now.monotonic)
            } else {
                ClaimStatus::Lost
            }
        };
        return (!is_early).then(status);
    }
    if !parts.storage.queue.has_room_for_update() {
        return None;
    }
    if stage == ClaimStage::UnderWay {
        // While outcomes cannot be stored, large results stay with their workers, which report them again.
        if update.value.as_ref().is_some_and(|result| result.json().len() > limits::OUTPUT_BYTES)
            && parts.storage.check_takes_outcomes().is_err()
        {
            updates.doubt = Some(parts.storage.queue.failure().unwrap_or("the disk is full").into());
            return Some(ClaimStatus::Ok);
        }
        allowance.spend(Cost::bytes(update.value.as_ref().map_or(0, |result| result.json().len())));
        let finished = parts.runs.ending(token, update);
        parts.end_attempt(finished, now, allowance);
        let (runs, writing) = parts.writing();
        runs.write_now(&job, writing);
        let Some((_, after)) = runs.claim_stage(token) else { return Some(ClaimStatus::Ok) };
        stage = after;
        updates.is_next_taken = true;
    }
    match stage {
        // Also for a worker that repeats itself, having been told that the outcome is unknown.
        ClaimStage::Ended(action) if action == Some(update.action) => {
            updates.is_next_taken = true;
            parts.storage.check_takes_outcomes().err()?;
            updates.doubt = Some(parts.storage.queue.failure().unwrap_or("the disk is full").into());
            Some(ClaimStatus::Ok)
        }
        ClaimStage::Storing => {
            updates.needs_storing = true;
            Some(if updates.is_next_taken { ClaimStatus::Ok } else { ClaimStatus::Lost })
        }
        _ => Some(ClaimStatus::Lost),
    }
}

fn give_back(parts: &mut Parts, token: Token) {
    if parts.runs.claim_stage(token).is_some_and(|(_, stage)| stage == ClaimStage::UnderWay) {
        let finished = parts.runs.ending(token, &Update::new(Some(token), ClaimAction::Release));
        let now = parts.ports.now();
        parts.end_attempt(finished, now, &mut Allowance::default());
    }
}
