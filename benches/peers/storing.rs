//! Taking jobs in, holding them, and reading them back.

use std::time::{Duration, Instant};

use crate::{
    Measure,
    jobs::Job,
    load::{Done, Load, Wire},
    peer::{Beanstalkd, Peer},
    support::{Daemon, Redis, wait_until},
    wires,
};

pub(crate) const MEASURES: &[Measure] = &[
    Measure {
        name: "set-1-client",
        figures: &["Durable SETs a second, 1 client"],
        sides: &[
            ("ztick", || sets::<Daemon>(1, 1)),
            ("Redis", || sets::<Redis>(1, 1)),
            ("beanstalkd", || sets::<Beanstalkd>(1, 1)),
        ],
    },
    Measure {
        name: "set-50-clients",
        figures: &["Durable SETs a second, 50 clients"],
        sides: &[
            ("ztick", || sets::<Daemon>(50, 1)),
            ("Redis", || sets::<Redis>(50, 1)),
            ("beanstalkd", || sets::<Beanstalkd>(50, 1)),
        ],
    },
    Measure {
        name: "set-pipelined",
        figures: &["Durable SETs a second, 4 clients pipelining 256"],
        sides: &[
            ("ztick", || sets::<Daemon>(4, 256)),
            ("Redis", || sets::<Redis>(4, 256)),
            ("beanstalkd", || sets::<Beanstalkd>(4, 256)),
        ],
    },
    Measure {
        name: "million",
        figures: &["A million jobs: resident bytes each", "A million jobs: ms from restart to first reply"],
        sides: &[("ztick", || holding(MILLION)[1..].into()), ("Redis", redis_holding_a_million)],
    },
    Measure {
        name: "http",
        figures: &["Durable HTTP PUTs a second, 8 connections", "HTTP GETs a second, 8 connections"],
        sides: &[("ztick", http), ("Redis SET, GET", redis_keys)],
    },
];

pub const MILLION: u64 = 1_000_000;
const ROUND: Duration = Duration::from_secs(2);
const READ_JOBS: u64 = 100_000;

/// A million also ends the round, so that a faster peer is not measured on a far larger table.
pub fn round(clients: usize, depth: u64, wire: Wire) -> Done {
    Load { clients, depth, max_time: ROUND, ..Load::filling(MILLION) }.run(wire)
}

pub fn sets_on(server: &impl Peer, clients: usize, depth: u64) -> f64 {
    let done = round(clients, depth, server.wire());
    assert_eq!(server.jobs(), done.requests, "jobs held and jobs acknowledged");
    done.per_second()
}

fn sets<P: Peer>(clients: usize, depth: u64) -> Vec<f64> {
    vec![sets_on(&P::durable(), clients, depth)]
}

/// For each million of so many jobs: milliseconds to set, megabytes held, and milliseconds to restart.
pub fn holding(jobs: u64) -> Vec<f64> {
    let mut daemon = Daemon::durable();
    let empty_bytes = daemon.rss_bytes();
    let set_ms = milliseconds(|| daemon.fill(jobs));
    let megabytes = (daemon.rss_bytes() - empty_bytes) as f64 / 1e6;
    daemon.kill();
    let restart_ms = milliseconds(|| {
        daemon.restart();
        assert_eq!(daemon.jobs(), jobs);
    });
    [set_ms, megabytes, restart_ms].map(|figure| figure * MILLION as f64 / jobs as f64).into()
}

fn redis_holding_a_million() -> Vec<f64> {
    let mut redis = Redis::durable();
    let empty_bytes = redis.process().rss_bytes();
    redis.fill(MILLION);
    wait_until("its own rewrite to end", || redis.cli(&["INFO"]).contains("aof_rewrite_in_progress:0"));
    let megabytes = (redis.process().rss_bytes() - empty_bytes) as f64 / 1e6;
    redis.kill();
    let restart_ms = milliseconds(|| {
        redis.restart();
        assert_eq!(redis.jobs(), MILLION);
    });
    vec![megabytes, restart_ms]
}

pub fn milliseconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1000.0
}

fn http() -> Vec<f64> {
    let daemon = Daemon::with_http();
    writes_and_reads(wires::http_put(daemon.http_address()), wires::http_get(daemon.http_address()))
}

fn redis_keys() -> Vec<f64> {
    let redis = Redis::durable();
    writes_and_reads(wires::redis_set(redis.address()), wires::redis_get(redis.address()))
}

fn writes_and_reads(write: Wire, read: Wire) -> Vec<f64> {
    let writes = round(8, 1, write);
    Load { clients: 50, depth: 1, ..Load::filling(READ_JOBS) }.run(write);
    let job = |n| Job::nth(n % READ_JOBS);
    let reads = Load { clients: 8, depth: 1, requests: 0..u64::MAX / 2, job, max_time: ROUND }.run(read);
    vec![writes.per_second(), reads.per_second()]
}
