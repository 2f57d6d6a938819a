//! Handing each command to the code that serves it.

use super::{
    access::authorize,
    reads::{Reads, brief},
    waiting::begin_wait,
    workers,
    writes::Writes,
};
use crate::{
    application::{
        api::{Admission, Caller, Census, Command, JobAction, Refusal, Reply, RulePatch, Stats},
        scheduler::{parts::Parts, storage::Answer},
        state::Counts,
    },
    domain::Scope,
};

/// Serves a command that has passed `authorize`.
pub fn serve(parts: &mut Parts, caller: Caller<'_>, command: Command) -> Admission {
    let (client, namespace, allowance) = (caller.client, &caller.scope.namespace, parts.allowance());
    let has_claim = || parts.dispatcher.claimers.has(client);
    let now = |reply| Ok(Admission::Now(reply));
    let result = match command {
        // A read behind the client's own writes is answered with their batch. A waiting claim may end without any batch.
        Command::GetJob(id) if caller.behind && !has_claim() && parts.storage.queue.has_room_for_read() => {
            parts.storage.queue.read(client, id);
            Ok(Admission::Later)
        }
        Command::Wait(request)
            if caller.behind && !has_claim() && parts.storage.queue.has_room_for_read() =>
        {
            Ok(writes(parts, caller).write(None, Answer::Wait(Box::new(request), namespace.clone())))
        }
        // Large replies wait for the connection to catch up, so that few of them are ever held.
        _ if caller.behind && !command.is_write() => Ok(Admission::Busy(command)),
        // These go by what is stored, which must include the connection's earlier writes.
        Command::Bulk(_) | Command::Compact(_) if caller.behind => Ok(Admission::Busy(command)),
        Command::History(_) => unreachable!("`Requests` serves it"),
        Command::GetJob(id) => now(brief(&parts.schedule, &id)),
        Command::ShowJob(id) => now(Reads::new(parts).job(&id, namespace)),
        Command::ShowBatch(name) => now(Reads::new(parts).batch(name, namespace)),
        Command::Wait(request) => now(begin_wait(parts, client, request, namespace)),
        Command::GetRule(id) => now(Reads::new(parts).rule(&id, caller.scope.read_only)),
        Command::ListJobs(listing) => now(Reply::Jobs(listing)),
        Command::ListRules(listing) => now(Reply::Rules(listing)),
        Command::Stats(_) if namespace.is_empty() => now(Reply::Stats(Box::new(Reads::new(parts).stats()))),
        Command::Stats(census) => Ok(count_namespace(parts, caller.scope, census.unwrap_or_default())),
        Command::Claim(request) => Ok(workers::claim(parts, caller, request)),
        Command::UpdateClaims(updates) => Ok(workers::update_claims(parts, caller, updates)),
        Command::Compact(number) => {
            Ok(parts.storage.logfile.demand_compaction(number, &mut *parts.ports.persistence))
        }
        Command::Bulk(bulk) => {
            if !bulk.is_dry_run {
                parts.flows.begin_bulk(client, &bulk);
            }
            let (admission, has_more) = writes(parts, caller).bulk(bulk, allowance);
            parts.has_next_slice |= has_more;
            if matches!(admission, Admission::Now(_)) {
                parts.flows.end_bulk(client);
            }
            Ok(admission)
        }
        // All that follow join the open batch.
        _ if !parts.storage.has_room_for_client() => Ok(Admission::Busy(command)),
        Command::SetJob(job) => writes(parts, caller).set_job(job),
        Command::SetJobs { jobs, condition } => writes(parts, caller).set_jobs(jobs, condition),
        Command::Job(action, id) => writes(parts, caller).act(action, &id).map(|admission| match admission {
            None => Admission::Busy(Command::Job(action, id)),
            Some(Admission::Now(Reply::Done)) if action == JobAction::Cancel => {
                Admission::Now(Reads::new(parts).job(&id, namespace))
            }
            Some(admission) => admission,
        }),
        Command::Cancel(id, cancel) => {
            writes(parts, caller).cancel(&id, cancel).map(|admission| match admission {
                None => Admission::Busy(Command::Cancel(id, cancel)),
                Some(Admission::Now(Reply::Done)) => {
                    if cancel.is_forced {
                        parts.end_cancelled_claim(&id);
                    }
                    // A job that was removed is shown only for as long as its attempt runs.
                    Admission::Now(
                        Some(Reads::new(parts).job(&id, namespace))
                            .filter(Reply::is_success)
                            .unwrap_or(Reply::Done),
                    )
                }
                Some(admission) => admission,
            })
        }
        Command::PatchRule(patch) => patch_rule(parts, caller, patch),
        Command::SetRule(new) => writes(parts, caller).set_rule(new),
        Command::RemoveRule(id) => writes(parts, caller).remove_rule(id),
        Command::Hold(is_held) => Ok(writes(parts, caller).hold(is_held)),
        Command::PauseRule(id) => Ok(writes(parts, caller).pause_rule(id, true)),
        Command::ResumeRule(id) => Ok(writes(parts, caller).pause_rule(id, false)),
    };
    result.unwrap_or_else(Admission::from)
}

fn patch_rule(parts: &mut Parts, caller: Caller<'_>, patch: Box<RulePatch>) -> Result<Admission, Refusal> {
    if parts.storage.queue.pending_rule(&patch.id).is_some() {
        return Ok(Admission::Busy(Command::PatchRule(patch)));
    }
    let Some(rule) = parts.schedule.rules().get(&patch.id) else {
        return Ok(Admission::Now(Reply::NotFound));
    };
    let mut set = Command::SetRule(Box::new(patch.applied_to(rule)?));
    authorize(caller.scope, &mut set, &parts.schedule, &mut parts.storage.queue)?;
    Ok(match serve(parts, caller, set) {
        // The rule may be another by then.
        Admission::Busy(_) => Admission::Busy(Command::PatchRule(patch)),
        admission => admission,
    })
}

fn writes<'a>(parts: &'a mut Parts, caller: Caller<'a>) -> Writes<'a> {
    Writes::new(parts, caller)
}

/// Counts one slice of the namespace. A standby has nothing to count.
fn count_namespace(parts: &mut Parts, scope: &Scope, mut census: Box<Census>) -> Admission {
    if !parts.storage.leadership.leads() {
        *census = Census::default();
    } else if !census.advance(scope, &parts.schedule, parts.allowance()) {
        parts.has_next_slice = true;
        return Admission::Busy(Command::Stats(Some(census)));
    }
    let in_flight = parts.runs.attempts().filter(|(id, ..)| scope.reaches(id)).count() as u64;
    let counts = Counts { in_flight, is_held: Reads::new(parts).counts().is_held, ..census.counts };
    let quota = Reads::new(parts).quota_of(&scope.namespace);
    Admission::Now(Reply::Stats(Box::new(Stats { counts, quota, ..Reads::new(parts).stats() })))
}
