//! A history of five million attempts: its size, searching it and pruning it.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crate::{
    Measure,
    sink::Sink,
    stalls::worst_stall_ms,
    support::{Client, Daemon, Redis},
};

pub(crate) const MEASURES: &[Measure] = &[Measure {
    name: "history-size",
    figures: &[
        "Five million entries: bytes of disk for each",
        "Peak MB while writing them, beyond a daemon without a history",
        "ms for one id's history",
        "ms for the latest failures under a prefix",
        "ms to find no failure under a prefix",
        "Meanwhile: worst stall of another client, ms",
        "Entries pruned a second",
        "Meanwhile: worst lateness of a webhook, ms",
    ],
    sides: &[("ztick", || measure(5_000_000)), ("ztick, a tenth", || measure(500_000))],
}];

const CHUNK: u64 = 20_000;

fn measure(entries: u64) -> Vec<f64> {
    let mut daemon = start("30d");
    let peak_mb = fill(&daemon, entries, true) - fill(&start("0s"), 10 * CHUNK, false);
    daemon.stop();
    let bytes = fs::metadata(daemon.path("logfile.history")).unwrap().len() as f64 / entries as f64;
    daemon.restart();
    let (mut client, mut other, mut searches) = (daemon.client(), daemon.client(), Vec::new());
    let stall_ms = worst_stall_ms(
        daemon.pid(),
        || drop(other.send("GET none")),
        || {
            let all = [
                (format!("id={}", id(7)), 1),
                ("bad.7 failed=true".into(), 100),
                ("job. failed=true".into(), 0),
            ];
            searches.extend(all.map(|(filters, rows)| search_ms(&mut client, &filters, rows)));
        },
    );
    daemon.stop();
    fs::write(daemon.path("retain"), "1s").unwrap();
    daemon.restart();
    [&[bytes, peak_mb][..], &searches, &[stall_ms], &prune(&daemon, entries)].concat()
}

fn start(retain: &str) -> Daemon {
    let launcher = ["sh", "-c", r#"ZTICK_HISTORY_RETAIN=$(cat retain) exec "$@""#, "-"];
    let setup = Daemon::setup().config("database.retain_executed = '0s'\ndatabase.retain_failed = '0s'");
    setup.under(&launcher).file("retain", retain).start()
}

/// Ids have 24 bytes and come in no order. One job in a hundred fails.
fn id(n: u64) -> String {
    format!(
        "{}.{:020}",
        if n.is_multiple_of(100) { "bad" } else { "job" },
        n.wrapping_mul(0x9e37_79b9_7f4a_7c15)
    )
    .replace(".0", ".7")
}

/// Returns the daemon's peak memory in MB.
fn fill(daemon: &Daemon, entries: u64, has_history: bool) -> f64 {
    let (redis, mut client) = (Redis::start(&[]), daemon.client());
    client.ok(&format!("RULE SET good job. redis redis://{} SET text", redis.address()));
    redis.cli(&["SET", "text", "not a list"]);
    client.ok(&format!("RULE SET bad bad. redis redis://{} RPUSH text", redis.address()));
    for start in (0..entries).step_by(CHUNK as usize) {
        client.all_ok((start..start + CHUNK).map(|n| format!("SET {} now", id(n))));
        while client.stat("jobs_total") != "0" {
            thread::sleep(Duration::from_millis(5));
        }
        if has_history {
            // It is answered once the entries are stored.
            search_ms(&mut client, "event=gap since=1s", 0);
        }
    }
    assert!(!has_history || rows_of(&mut client, "event=gap") == 0);
    daemon.process().peak_rss_bytes() as f64 / 1e6
}

fn search_ms(client: &mut Client, filters: &str, rows: usize) -> f64 {
    let start = Instant::now();
    assert_eq!(rows_of(client, filters), rows, "{filters}");
    start.elapsed().as_secs_f64() * 1000.0
}

pub(crate) fn rows_of(client: &mut Client, filters: &str) -> usize {
    client.write(format!("r HISTORY {filters}\n"));
    std::iter::repeat_with(|| client.read_line()).take_while(|line| line.starts_with("r {")).count()
}

/// For a daemon that has just started with all its entries expired.
fn prune(daemon: &Daemon, entries: u64) -> [f64; 2] {
    let (sink, is_done, start) = (Sink::start(None), AtomicBool::new(false), Instant::now());
    let mut client = daemon.client();
    client.ok(&format!("RULE SET tick tick. http POST http://{}/", sink.address()));
    let seconds = thread::scope(|scope| {
        scope.spawn(|| {
            let mut ticker = daemon.client();
            for n in (0..).take_while(|_| !is_done.load(Relaxed)) {
                ticker.ok(&format!("SET tick.{n} +200ms"));
                thread::sleep(Duration::from_millis(5));
            }
        });
        while rows_of(&mut client, &format!("id={} limit=1", id(entries - 1))) > 0 {
            thread::sleep(Duration::from_millis(200));
        }
        is_done.store(true, Relaxed);
        start.elapsed().as_secs_f64()
    });
    [entries as f64 / seconds, sink.lateness_ns().into_iter().max().unwrap() as f64 / 1e6]
}
