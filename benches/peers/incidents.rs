//! Finding, retrying and removing among a million jobs, and what that costs another client and a job that falls due.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crate::{
    Measure,
    peer::Peer,
    sink::Sink,
    stalls::worst_stall_ms,
    storing::MILLION,
    support::{Client, Daemon},
};

pub(crate) const MEASURES: &[Measure] = &[Measure {
    name: "incidents",
    figures: &[
        "A million planned jobs: ms for `order=next`",
        "The same, a thousand failed: ms for `failing=true`",
        "A million failed jobs: ms for `failing=true order=recent`",
        "`BULK CANCEL` of all, jobs a second",
        "`BULK RETRY` of all, jobs a second",
        "`BULK REMOVE` of all, jobs a second",
        "Meanwhile: worst stall of another client, ms",
        "Meanwhile: worst lateness of a webhook, ms",
    ],
    sides: &[("ztick", || incident(MILLION)), ("ztick, a tenth", || incident(MILLION / 10))],
}];

fn incident(jobs: u64) -> Vec<f64> {
    let (daemon, sink, is_done) = (Daemon::start(), Sink::start(None), AtomicBool::new(false));
    daemon.fill(jobs);
    let (mut client, mut other, mut figures) = (daemon.client(), daemon.client(), Vec::new());
    client.all_ok(["RULE SET held job. direct true".into(), "PAUSE held".into()]);
    client.ok(&format!("RULE SET tick tick. http POST http://{}/", sink.address()));
    // For the jobs to join their rule.
    thread::sleep(Duration::from_secs(2));
    let stall_ms = thread::scope(|scope| {
        scope.spawn(|| {
            let mut ticker = daemon.client();
            for n in (0..).take_while(|_| !is_done.load(Relaxed)) {
                ticker.ok(&format!("SET tick.{n} +200ms"));
                thread::sleep(Duration::from_millis(5));
            }
        });
        worst_stall_ms(
            daemon.pid(),
            || drop(other.send("GET none")),
            || {
                figures = steps(&mut client, jobs);
                is_done.store(true, Relaxed);
            },
        )
    });
    let worst_ns = sink.lateness_ns().into_iter().max().unwrap();
    [figures, vec![stall_ms, worst_ns as f64 / 1e6]].concat()
}

fn steps(client: &mut Client, jobs: u64) -> Vec<f64> {
    let listing_ms = |client: &mut Client, filters: &str, rows| {
        let start = Instant::now();
        assert_eq!(client.list(&format!("QUERY job. format=json {filters}")).len(), rows);
        start.elapsed().as_secs_f64() * 1000.0
    };
    let per_second = |client: &mut Client, command: &str, count: u64| {
        let start = Instant::now();
        assert_eq!(client.send(&format!("BULK {command}")), format!("OK {count}"));
        count as f64 / start.elapsed().as_secs_f64()
    };
    let next = listing_ms(client, "order=next", 100);
    per_second(client, "CANCEL job. limit=1000", 1000);
    let failing = listing_ms(client, "failing=true", 1000);
    let cancel = per_second(client, "CANCEL job.", jobs - 1000);
    let recent = listing_ms(client, "failing=true order=recent", 100);
    let retry = per_second(client, "RETRY job. cancelled=true", jobs);
    vec![next, failing, recent, cancel, retry, per_second(client, "REMOVE job.", jobs)]
}
