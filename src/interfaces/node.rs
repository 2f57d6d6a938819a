//! What every protocol reports about this daemon.

use crate::application::Stats;

pub enum Figure {
    Number(u64),
    Text(&'static str),
}

/// The keys of `STAT`. Clients rely on their order, so new ones go last.
pub fn figures(stats: &Stats, connections: usize) -> Vec<(&'static str, Figure)> {
    use Figure::{Number, Text};
    let [planned, triggered, executed, failed] = stats.jobs;
    vec![
        ("uptime_ns", Number(stats.uptime.as_nanos() as u64)),
        ("connections", Number(connections as u64)),
        ("jobs_total", Number(stats.jobs.iter().sum())),
        ("jobs_planned", Number(planned)),
        ("jobs_triggered", Number(triggered)),
        ("jobs_executed", Number(executed)),
        ("jobs_failed", Number(failed)),
        ("rules_total", Number(stats.rules)),
        ("executions_pending", Number(stats.pending)),
        ("executions_inflight", Number(stats.in_flight)),
        ("persistence", Text(stats.persistence)),
        ("compression", Text(stats.compaction)),
        ("auth_enabled", Number(0)),
        ("tls_enabled", Number(0)),
        ("framerate", Number(stats.framerate.into())),
    ]
}
