//! How this node is, and what the token may do.

use std::cmp::Reverse;

use serde_json::{Value, json};

use super::milliseconds;
use crate::{
    application::{LATE, QuotaUse},
    interfaces::http::{
        action::Action,
        request::Request,
        response::{Failure, Response},
    },
};

/// The fullest ones.
const SHOWN_QUOTAS: usize = 6;

/// A node that does not lead answers with 503, so that a proxy asks the next.
pub fn node(request: &mut Request<'_>) -> Result<Action, Failure> {
    let (scope, problem) =
        (request.scope.cloned().unwrap_or_default(), request.scheduler.check_ready().err());
    let reads = request.scheduler.reads();
    let (stats, mut quotas) = (reads.stats(), reads.quotas(&scope));
    quotas.sort_by_key(|quota| Reverse(u128::from(quota.used) * 1000 / u128::from(quota.most.max(1))));
    let quota = |QuotaUse { namespace, name, used, most }: &QuotaUse| json!({"namespace": **namespace, "name": name, "used": used, "most": most});
    let state = json!({
        "now": request.scheduler.now().to_string(),
        "uptime_ms": milliseconds(stats.uptime),
        "is_in_group": stats.persistence == "postgres",
        "leads": stats.leads,
        "leader": stats.leader.as_ref().map(|leader| json!({"address": leader.line, "url": leader.http})),
        "problem": problem.map(|problem| json!({"cause": problem.message, "stops": reads.outage().name()})),
        "held": stats.counts.is_held,
        "namespace": *scope.namespace,
        "read_only": scope.read_only,
        "quotas": Value::from_iter(quotas.iter().take(SHOWN_QUOTAS).map(quota)),
        "memory": scope.namespace.is_empty().then(|| json!({"used": stats.memory.used_bytes, "most": stats.memory.budget_bytes})),
        "has_history": reads.has_history(),
        "late_ms": milliseconds(LATE),
        "rule_wait_ms": milliseconds(reads.rule_wait()),
    });
    Ok(Action::Respond(Response { status: if stats.leads { 200 } else { 503 }, ..Response::json(&state) }))
}
