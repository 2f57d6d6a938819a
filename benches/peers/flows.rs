//! Large batches and flows. Many small flows through a worker are in `workers.rs`.

use std::time::Instant;

use crate::{
    Measure,
    jobs::Job,
    stalls::worst_stall_ms,
    storing::MILLION,
    support::{Client, Daemon, Redis, wait_until},
};

pub(crate) const MEASURES: &[Measure] = &[
    Measure {
        name: "flows-batch",
        figures: &[
            "A batch of a million, set and then run into Redis: jobs a second",
            "Set a second",
            "Run a second",
            "Bytes for each job that waits, by the daemon's count",
        ],
        sides: &[("ztick", || million("batch=all")), ("ztick, plain jobs", || million(""))],
    },
    Measure {
        name: "flows-stalls",
        figures: &["Worst stall while a chain of 100,000 fails at its head, ms"],
        sides: &[("ztick", || stall(|n| n - 1)), ("ztick, with 100,000 jobs that need one", || stall(|_| 0))],
    },
];

const DEPENDENTS: usize = 100_000;

fn million(option: &str) -> Vec<f64> {
    let (daemon, redis) = (Daemon::start(), Redis::start(&[]));
    let mut client = daemon.client();
    client.all_ok([format!("RULE SET r job. redis redis://{} RPUSH due", redis.address()), "PAUSE r".into()]);
    let id = |n| String::from_utf8(Job::nth(n).id.into()).unwrap();
    let lines: Vec<_> = (0..MILLION).map(|n| format!("SET {} now payload={n} {option}", id(n))).collect();
    let start = Instant::now();
    client.all_ok(lines);
    let (setting, bytes) = (start.elapsed(), client.stat("memory_used_bytes").parse::<f64>().unwrap());
    let last = if option.is_empty() { "" } else { "needs_batch=all" };
    client.all_ok([format!("SET job.last now {last}"), "RESUME r".into()]);
    expect(&mut client, "jobs_executed", MILLION as usize + 1);
    let (all, jobs) = (start.elapsed(), MILLION as f64);
    let rates = [all, setting, all - setting].map(|time| jobs / time.as_secs_f64());
    [&rates[..], &[bytes / jobs]].concat()
}

/// `need` gives the number of the job that each one needs.
fn stall(need: fn(usize) -> usize) -> Vec<f64> {
    let daemon = Daemon::start();
    let (mut client, mut other) = (daemon.client(), daemon.client());
    client.all_ok(["RULE SET r job. worker", "SET job.0 now"].map(String::from));
    client.all_ok((1..=DEPENDENTS).map(|n| format!("SET job.{n} now needs=job.{}", need(n))));
    let fail = || {
        let start = Instant::now();
        client.ok("CANCEL job.0");
        expect(&mut client, "jobs_failed", DEPENDENTS + 1);
        eprintln!("  all have failed after {:.1?}", start.elapsed());
    };
    vec![worst_stall_ms(daemon.pid(), || drop(other.send("GET none")), fail)]
}

fn expect(client: &mut Client, figure: &str, count: usize) {
    wait_until(figure, || client.stat(figure) == count.to_string());
}
