//! What every protocol knows of this daemon.

use std::{rc::Rc, sync::Arc};

use serde::{Serialize, Serializer};

use super::{
    anonymous::Anonymous,
    tokens::{Tokens, Usage},
};
use crate::{
    application::{QuotaUse, Scheduler, Stats},
    domain::Scope,
    infrastructure::{
        clock::SandboxClock,
        telemetry::{Activity, Metrics, Prometheus},
    },
};

#[derive(Default)]
pub struct Node {
    pub tokens: Rc<Tokens>,
    /// Counts only while there are no tokens.
    pub anonymous: Anonymous,
    /// On the line protocol.
    pub has_tls: bool,
    pub metrics: Arc<Metrics>,
    pub activity: Arc<Activity>,
    /// Has one more owner for each large array of jobs that is being read, or waits for the scheduler.
    pub large_reads: Rc<()>,
    /// Only in `ztick sandbox`.
    pub sandbox_clock: Option<SandboxClock>,
}

/// Serializes as an object.
pub struct Figures(pub Vec<(String, Figure)>);

#[derive(Serialize, derive_more::Display)]
#[serde(untagged)]
pub enum Figure {
    Number(u64),
    Text(String),
}

impl Node {
    /// To be called whenever the tokens have changed.
    pub fn watch_namespaces(&self) {
        self.activity.watch(self.tokens.namespaces());
    }

    /// In Prometheus's format. `stats` are those of the scope.
    pub fn metrics_text(&self, stats: &Stats, scope: &Scope, scheduler: &Scheduler) -> String {
        let rules = scheduler.reads().measured_rules(scope);
        let mut metrics = if scope.namespace.is_empty() {
            self.metrics.of_daemon(&rules)
        } else {
            self.metrics.of_namespace(stats.counts, &rules)
        };
        metrics.extend(Metrics::of_quotas(&scheduler.reads().quotas(scope)));
        if scope.namespace.is_empty() {
            let usage = |usage: Rc<Usage>| (usage.name.clone(), usage.connections.get(), usage.last_at.get());
            metrics.extend(Metrics::of_tokens(&Vec::from_iter(self.tokens.usages().into_iter().map(usage))));
        }
        Prometheus(metrics).to_string()
    }

    /// The keys of `STAT`. Clients rely on their order, so new ones go last.
    pub fn figures(&self, stats: &Stats, connections: usize) -> Figures {
        use Figure::{Number, Text};
        let [planned, triggered, executed, failed] = stats.counts.jobs;
        let always = [
            ("uptime_ns", Number(stats.uptime.as_nanos() as u64)),
            ("connections", Number(connections as u64)),
            ("jobs_total", Number(stats.counts.jobs.iter().sum())),
            ("jobs_planned", Number(planned)),
            ("jobs_triggered", Number(triggered)),
            ("jobs_executed", Number(executed)),
            ("jobs_failed", Number(failed)),
            ("rules_total", Number(stats.counts.rules)),
            ("executions_pending", Number(stats.counts.pending)),
            ("executions_inflight", Number(stats.counts.in_flight)),
            ("persistence", Text(stats.persistence.into())),
            ("compression", Text(stats.compaction.into())),
            ("auth_enabled", Number(self.tokens.are_required().into())),
            ("tls_enabled", Number(self.has_tls.into())),
            ("framerate", Number(stats.framerate.into())),
            ("role", Text(if stats.leads { "leader" } else { "standby" }.into())),
            ("leader", Text(stats.leader.as_ref().map_or("-", |leader| &leader.line).into())),
            ("memory_used_bytes", Number(stats.memory.used_bytes)),
            ("memory_budget_bytes", Number(stats.memory.budget_bytes)),
            ("jobs_no_rule", Number(stats.counts.unmatched)),
            ("held", Number(stats.counts.is_held.into())),
        ];
        let quota = stats.quota.iter().flat_map(|QuotaUse { name, used, most, .. }| {
            [(format!("quota_{name}"), Number(*used)), (format!("quota_max_{name}"), Number(*most))]
        });
        Figures(always.into_iter().map(|(key, figure)| (key.to_owned(), figure)).chain(quota).collect())
    }
}

impl Serialize for Figures {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, figure)| (key, figure)))
    }
}
