//! What is measured. A measure gets a fresh server and knows nothing of which peer it is.

use std::time::Duration;

use crate::{load::Load, peer::Server};

pub const MEASURES: &[Measure] = &[
    Measure {
        name: "set-1-client",
        title: "Durable SETs per second, 1 client",
        run: |server| sets_per_second(server, 1, 1),
    },
    Measure {
        name: "set-50-clients",
        title: "Durable SETs per second, 50 clients",
        run: |server| sets_per_second(server, 50, 1),
    },
    Measure {
        name: "set-pipelined",
        title: "Durable SETs per second, 4 clients pipelining 256",
        run: |server| sets_per_second(server, 4, 256),
    },
    Measure { name: "memory", title: "Resident bytes per job, a million jobs", run: bytes_per_job },
];

const ROUND: Duration = Duration::from_secs(2);
/// Also ends a round early, so that a faster peer is not measured on a far larger table.
const MAX_JOBS: u64 = 1_000_000;

pub struct Measure {
    /// What the command line picks it by.
    pub name: &'static str,
    pub title: &'static str,
    pub run: fn(&dyn Server) -> f64,
}

fn sets_per_second(server: &dyn Server, clients: usize, depth: u64) -> f64 {
    let done = Load { clients, depth, max_jobs: MAX_JOBS, max_time: ROUND }.run(server);
    done.jobs as f64 / done.elapsed.as_secs_f64()
}

/// The growth over the empty server.
fn bytes_per_job(server: &dyn Server) -> f64 {
    let empty_bytes = server.rss_bytes();
    let done = Load { clients: 4, depth: 256, max_jobs: MAX_JOBS, max_time: Duration::MAX }.run(server);
    server.rss_bytes().saturating_sub(empty_bytes) as f64 / done.jobs as f64
}
