//! Priorities, and waiting for jobs.

use std::{
    thread,
    time::{Duration, Instant},
};

use serde_json::Value;

use crate::{
    Measure,
    running::burst_with,
    sink::Sink,
    support::{Client, Daemon, Redis, wait_until},
};

pub(crate) const MEASURES: &[Measure] = &[
    Measure {
        name: "results-urgent",
        figures: &["Lateness of a job of high priority behind a million due ones, worst of 20, ms"],
        sides: &[("ztick", || urgent(1_000_000)), ("ztick, none due", || urgent(0))],
    },
    Measure {
        name: "results-priorities",
        figures: &["Jobs a second into Redis, with ten priorities"],
        sides: &[
            ("ztick", || redis(|n| format!("priority={}", n % 10 + 1))),
            ("ztick, with none", || redis(|_| String::new())),
        ],
    },
    Measure {
        name: "results-waits",
        figures: &[
            "50,000 waits on 5 connections: from `DONE` to the waiter's reply, median, ms",
            "Wake-ups in 3 idle seconds",
        ],
        sides: &[("ztick", || waits(true)), ("ztick, to the worker's own `OK`", || waits(false))],
    },
];

const WAITS: usize = 50_000;

/// The backlog is being worked off meanwhile, by a rule that takes one job at a time.
fn urgent(backlog: usize) -> Vec<f64> {
    let (daemon, sink) = (Daemon::start(), Sink::start(None));
    let mut client = daemon.client();
    client.all_ok([
        format!("RULE SET r job. concurrency=1 http POST http://{}/", sink.address()),
        "PAUSE r".into(),
    ]);
    client.all_ok((0..backlog).map(|n| format!("SET job.{n:020} 2020-01-01")));
    client.ok("RESUME r");
    let lateness_ms = |n| {
        client.ok(&format!("SET job.urgent.{n} +50ms priority=1"));
        let job: Value =
            serde_json::from_str(&client.send(&format!("WAIT job.urgent.{n}"))["OK ".len()..]).unwrap();
        let started: jiff::Timestamp = job["attempts"][0]["started_at"].as_str().unwrap().parse().unwrap();
        (started.as_nanosecond() as i64 - job["execution"].as_i64().unwrap()) as f64 / 1e6
    };
    let worst = (0..20).map(lateness_ms).fold(0.0, f64::max);
    assert!(client.stat("executions_pending").parse::<usize>().unwrap() >= backlog * 9 / 10);
    vec![worst]
}

fn redis(options: fn(usize) -> String) -> Vec<f64> {
    let redis = Redis::start(&[]);
    burst_with(&Daemon::start(), &format!("redis redis://{} RPUSH due", redis.address()), 100_000, options)
}

fn waits(is_for_waiter: bool) -> Vec<f64> {
    let daemon = Daemon::start();
    let (mut worker, mut waiters) = (daemon.client(), Vec::from_iter((0..5).map(|_| daemon.client())));
    worker.ok("RULE SET w job. worker");
    worker.all_ok((0..WAITS).map(|n| format!("SET job.{n} now")));
    for (first, waiter) in waiters.iter_mut().enumerate() {
        waiter.write((first..WAITS).step_by(5).map(|n| format!("{n} WAIT job.{n}\n")).collect::<String>());
        assert_eq!(waiter.send("GET none"), "ERROR");
    }
    let wake_ups = |time| {
        let before = daemon.process().context_switches();
        thread::sleep(time);
        daemon.process().context_switches() - before
    };
    wait_until("rest", || wake_ups(Duration::from_millis(300)) == 0);
    let idle = wake_ups(Duration::from_secs(3));
    let mut times_ms = Vec::from_iter((0..201).map(|_| finish_one(&mut worker, &mut waiters, is_for_waiter)));
    times_ms.sort_by(f64::total_cmp);
    vec![times_ms[100], idle as f64]
}

fn finish_one(worker: &mut Client, waiters: &mut [Client], is_for_waiter: bool) -> f64 {
    let row: Value = serde_json::from_str(&worker.list("CLAIM w")[0]).unwrap();
    let waiter = &mut waiters[row["job_id"].as_str().unwrap()["job.".len()..].parse::<usize>().unwrap() % 5];
    let start = Instant::now();
    worker.write(format!("r DONE {} result=1\n", row["token"].as_str().unwrap()));
    let [first, second] = if is_for_waiter { [waiter, worker] } else { [worker, waiter] };
    let (reply, time) = (first.read_line(), start.elapsed());
    assert!((reply + &second.read_line()).contains(r#""result":1"#));
    time.as_secs_f64() * 1000.0
}
