//! Loads that a daemon under a memory cap has accepted. It must outlive each, and start again under the same cap.

use std::{fs, net::TcpListener};

use crate::{
    FAR_NS, assert_mentions,
    memory::{capped, fill, number},
    support::{Client, Daemon, Receiver, Signal, reserved_port, wait_until},
};

/// Waits for as long as the figure goes on falling.
fn wait_to_drain(client: &mut Client, key: &str) {
    while let left @ 1.. = number(client, key) {
        wait_until(key, || number(client, key) <= left.saturating_sub(2000));
    }
}

fn expect_a_restart(mut daemon: Daemon) -> Daemon {
    assert!(daemon.client().send("STAT").starts_with("uptime"), "{}", daemon.stderr());
    daemon.restart();
    assert!(number(&mut daemon.client(), "memory_budget_bytes") > 0);
    daemon
}

fn quiet(cap_mib: u64) -> Daemon {
    capped("data", cap_mib).config("log.level = 'info'\nrules.dir = 'rules'").file("rules/a.toml", "").start()
}

#[test]
fn due_jobs_with_distinct_keys() {
    let daemon = quiet(48);
    let mut client = daemon.client();
    client.all_ok(["RULE SET r k. key_concurrency=1 worker", "PAUSE r"].map(String::from));
    fill(&mut client, |n| format!("SET k.{n} +1d"));
    let jobs = number(&mut client, "jobs_total");
    for start in (0..jobs).step_by(10_000) {
        client.all_ok((start..jobs.min(start + 10_000)).map(|n| format!("SET k.{n} 2020-01-01")));
    }
    client.ok("RESUME r");
    let daemon = expect_a_restart(daemon);
    let mut client = daemon.client();
    wait_until("all are due", || number(&mut client, "executions_pending") == jobs);
    assert_eq!(client.list("CLAIM r max=100").len(), 100);
}

#[test]
fn recurring_jobs_that_all_fail() {
    let daemon = quiet(32);
    let mut client = daemon.client();
    let url = format!("redis://127.0.0.1:{}", reserved_port());
    client.all_ok([format!("RULE SET r job. retries=0 redis {url} SET k"), "PAUSE r".into()]);
    fill(&mut client, |n| format!("SET job.{n} now every=1h"));
    client.ok("RESUME r");
    wait_to_drain(&mut client, "executions_pending");
    assert!(number(&mut client, "memory_used_bytes") < 20 << 20);
    expect_a_restart(daemon);
}

#[test]
fn as_many_webhook_rules_as_fit_all_failing_at_once() {
    let (daemon, receiver) = (quiet(64), Receiver::plain());
    let mut client = daemon.client();
    let rule = |n| {
        format!("RULE SET r{n} r{n}. retries=3 backoff=1h http POST http://{}/status/500", receiver.address())
    };
    fill(&mut client, |n| if n % 2 == 0 { rule(n / 2) } else { format!("SET r{}.1 {FAR_NS}", n / 2) });
    let jobs = client.list("QUERY");
    client.all_ok(jobs.iter().map(|row| format!("SET {} 2020-01-01", row.split(' ').next().unwrap())));
    wait_until("the first attempts", || receiver.requests().len() >= 1000);
    expect_a_restart(expect_a_restart(daemon));
}

#[test]
fn a_large_rule_file_is_taken_if_it_fits_and_refused_if_not() {
    let mut daemon = quiet(64);
    let file = |jobs: usize| {
        (0..jobs).map(|n| format!("[[job]]\nid = 'j.{n}'\ncron = '@yearly'\n")).collect::<String>()
    };
    for (jobs, said) in [(100_000, "max_memory_mib"), (35_000, "[INFO] reloaded\n")] {
        fs::write(daemon.path("rules/a.toml"), file(jobs)).unwrap();
        daemon.signal(Signal::HUP);
        wait_until(said, || daemon.stderr().contains(said));
    }
    let mut client = daemon.client();
    wait_until("the jobs", || number(&mut client, "jobs_total") == 35_000);
    let text =
        format!("[[job]]\nid = 'text'\nevery = '1h'\npayload = '''\n{}'''\n{}", file(2000), file(2000));
    fs::write(daemon.path("rules/a.toml"), format!("{text}colour = 1\n")).unwrap();
    daemon.signal(Signal::HUP);
    assert_mentions(&daemon.wait_for_log("colour"), &["a.toml:12006"]);
    fs::write(daemon.path("rules/a.toml"), file(35_000)).unwrap();
    expect_a_restart(daemon);
}

#[test]
fn listings_in_an_order_that_nobody_reads() {
    let daemon = quiet(128);
    daemon.client().all_ok((0..8000).map(|n| format!("SET {n:0900} {FAR_NS}")));
    let mut rude: Vec<_> = (0..500).map(|_| daemon.client()).collect();
    rude.iter_mut().for_each(|client| client.write("r QUERY \"\" order=next limit=1000\n".repeat(20)));
    rude.iter_mut().for_each(|client| drop(client.read_line()));
    daemon.client().ok("SET polite +1h");
    drop(rude);
    wait_until("room for a listing", || !daemon.client().send("QUERY \"\" order=next").starts_with("ERROR"));
    expect_a_restart(daemon);
}

#[test]
fn writes_behind_claims_that_wait() {
    let daemon = quiet(128);
    daemon.client().ok("RULE SET w w. worker");
    let mut workers: Vec<_> = (0..900).map(|_| daemon.client()).collect();
    let requests = format!("r CLAIM w wait=1m\n{}", "r SET a +1h\n".repeat(1000));
    workers.iter_mut().for_each(|worker| worker.write(&requests));
    let mut client = daemon.client();
    client.all_ok((0..900).map(|n| format!("SET w.{n} now")));
    // Each was held back, and none has lost a reply.
    for worker in workers.iter_mut().step_by(100) {
        assert_eq!((0..1002).filter(|_| worker.read_line() == "r OK").count(), 1001);
    }
    expect_a_restart(daemon);
}

#[test]
fn the_payloads_of_removed_jobs_count_while_their_runs_hold_them() {
    let daemon = quiet(128);
    let (mut client, payload) = (daemon.client(), "x".repeat(250_000));
    client.ok("RULE SET w w. worker");
    let mut tokens = Vec::new();
    while client.send(&format!("SET w.{} now payload={payload}", tokens.len())) == "OK" {
        let claim: serde_json::Value = serde_json::from_str(&client.list("CLAIM w lease=10m")[0]).unwrap();
        client.ok(&format!("REMOVE w.{}", tokens.len()));
        tokens.push(claim["token"].as_str().unwrap().to_owned());
    }
    assert!((200..270).contains(&tokens.len()) && number(&mut client, "memory_used_bytes") > 48 << 20);
    client.all_ok(tokens.iter().map(|token| format!("DONE {token}")));
    wait_until("the memory", || number(&mut client, "memory_used_bytes") < 1 << 20);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn memory_that_was_loaded_from_postgres_can_be_used_again() {
    let server = crate::support::Postgres::start();
    let mut daemon = capped("data", 128).config(&server.config()).start();
    let refill = |daemon: &Daemon| {
        let mut client = daemon.client();
        wait_until("the lead", || client.stat("role") == "leader");
        client.send("BULK REMOVE \"\"");
        fill(&mut client, |n| format!("SET job.{n} {FAR_NS} payload={n:02000}"));
        number(&mut client, "jobs_total")
    };
    let first = refill(&daemon);
    daemon.stop();
    daemon.restart();
    let second = refill(&daemon);
    assert!(10 * second >= 9 * first, "{first} jobs fitted at first, and then {second}");
}

/// `MIXTURES=0..100` tries more than the usual seeds.
#[test]
fn random_mixtures_of_large_many_failing_and_unread_things() {
    let seeds = std::env::var("MIXTURES").unwrap_or("0..2".into());
    let (from, to) = seeds.split_once("..").unwrap();
    for seed in from.parse().unwrap()..to.parse().unwrap() {
        println!("seed {seed}");
        mixture(fastrand::Rng::with_seed(seed), if seed % 2 == 0 { 128 } else { 512 });
    }
}

fn mixture(mut rng: fastrand::Rng, cap_mib: u64) {
    let (daemon, silent) = (quiet(cap_mib), TcpListener::bind("127.0.0.1:0").unwrap());
    let (silent, closed) = (silent.local_addr().unwrap(), reserved_port());
    let (mut client, mut rude) = (daemon.client(), Vec::new());
    for round in 0..8 {
        let runner = match rng.u8(..5) {
            0 => format!("http POST http://{silent}/"),
            1 => format!("retries=2 concurrency=64 http POST http://127.0.0.1:{closed}/"),
            2 => format!("retries=1 redis redis://127.0.0.1:{closed} SET k"),
            3 => format!("redis redis://{silent} SET k"),
            _ => "worker".into(),
        };
        let options = ["", "key_concurrency=1", "key_rate=1/h", "on_failure=alert."][rng.usize(..4)];
        let (rules, id_bytes) = ([1, 30, 3000][rng.usize(..3)], [8, 900][rng.usize(..2)]);
        let payload = "x".repeat([1, 3000, 200_000][rng.usize(..3)]);
        let (repeats, bytes) = (["", "every=1h"][rng.usize(..2)], (cap_mib << 20) as usize / rng.usize(3..8));
        println!(
            "{rules} of {options} {runner}, with ids of {id_bytes} and payloads of {} {repeats}",
            payload.len()
        );
        let rule = |n| format!("RULE SET {round}.{n} {round}.{n}. {options} {runner}");
        let job = |n| format!("SET {round}.{}.{n:0id_bytes$} now payload={payload} {repeats}", n % rules);
        let mut commands = (0..rules)
            .map(rule)
            .chain((0..(bytes / (id_bytes + payload.len())).min(60_000)).map(job))
            .peekable();
        while commands.peek().is_some() {
            let replies = client.pipeline(commands.by_ref().take(200));
            assert!(
                replies.iter().all(|it| it == "OK" || it.starts_with("ERROR unavailable")),
                "{replies:?}"
            );
            if replies.last().is_some_and(|reply| reply != "OK") {
                break;
            }
        }
        let unread = [
            "r QUERY format=json\n".into(),
            "r QUERY \"\" order=next limit=1000\n".into(),
            format!("r CLAIM {round}.0 max=100 wait=1m lease=10m\n{}", "r REMOVE none\n".repeat(1000)),
            format!("r SHOW {round}.0.{:0id_bytes$}\n", 0).repeat(10),
        ];
        let request = &unread[rng.usize(..4)];
        rude.extend(
            (0..rng.usize(..100)).map(|_| daemon.client()).map(|mut client| (client.write(request), client)),
        );
        if rng.u8(..3) == 0 {
            client.send(&format!("BULK REMOVE {}.", rng.usize(..=round)));
        }
    }
    let daemon = expect_a_restart(daemon);
    daemon.client().send("BULK REMOVE \"\"");
    assert!(daemon.client().send("STAT").starts_with("uptime"));
}
