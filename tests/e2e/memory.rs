//! The memory budget against a real limit, under which the kernel would end the daemon.

use rustix::process::Resource;

use crate::{
    FAR_NS, assert_mentions,
    support::{Client, Daemon, Setup, wait_until},
};

pub fn capped(limit: &str, mib: u64) -> Setup {
    Daemon::setup()
        .config("log.level = 'info'")
        .under(&["prlimit".into(), format!("--{limit}={}", mib << 20)])
}

pub fn number(client: &mut Client, key: &str) -> u64 {
    client.stat(key).parse().unwrap()
}

/// Sends `command` with rising numbers until one is refused for memory.
pub fn fill(client: &mut Client, command: impl Fn(usize) -> String) {
    for start in (0..).step_by(500) {
        if let Some(refusal) =
            client.pipeline((start..start + 500).map(&command)).iter().find(|reply| *reply != "OK")
        {
            return assert_mentions(refusal, &["ERROR unavailable", "max_memory_mib"]);
        }
    }
}

#[test]
#[ignore = "needs Redis"]
fn jobs_that_outgrow_the_budget_by_running_all_run_and_the_daemon_starts_again() {
    const JOBS: u64 = 350_000;
    let redis = crate::support::Redis::start(&[]);
    let mut daemon = capped("data", 48).start();
    let mut client = daemon.client();
    assert_eq!(number(&mut client, "memory_budget_bytes"), 24 << 20);
    client.all_ok([
        format!("RULE SET all job. redis redis://{} RPUSH list", redis.address()),
        "PAUSE all".into(),
    ]);
    client.all_ok((0..JOBS).map(|n| format!("SET job.{n} now")));
    client.ok("RESUME all");
    for left in (0..10).rev().map(|tenths| tenths * JOBS / 10) {
        wait_until("more to run", || {
            number(&mut client, "jobs_planned") + number(&mut client, "jobs_triggered") <= left
        });
    }
    assert_eq!(redis.cli(&["LLEN", "list"]).trim(), JOBS.to_string());
    daemon.wait_for_log("at max_memory_mib");
    daemon.restart();
    let mut client = daemon.client();
    let kept = number(&mut client, "jobs_executed");
    assert!((JOBS / 2..JOBS).contains(&kept), "{kept}");
    client.ok(&format!("SET job.new {FAR_NS}"));
}

#[test]
fn whatever_is_accepted_under_a_limit_starts_under_it() {
    let commands: [fn(usize) -> String; 4] = [
        |n| format!("SET {n:0200} {FAR_NS}"),
        |n| format!("SET job.{n} {FAR_NS} payload={n:0100} every=1h"),
        |n| format!("SET job.{n} {FAR_NS} payload={n:020000}"),
        |n| format!("RULE SET rule.{n} job.{n} retries=1 header=\"A: b\" http POST http://127.0.0.1/{n}"),
    ];
    for (command, (limit, mib)) in
        commands.into_iter().zip([("data", 48), ("data", 48), ("as", 160), ("data", 48)])
    {
        let mut daemon = capped(limit, mib).start();
        let mut client = daemon.client();
        let empty_bytes = daemon.rss_bytes();
        fill(&mut client, command);
        let held = |client: &mut Client| ["jobs_total", "rules_total"].map(|key| number(client, key));
        let (before, budget) = (held(&mut client), number(&mut client, "memory_budget_bytes"));
        let resident = (daemon.rss_bytes() - empty_bytes) as f64 / budget as f64;
        assert!((0.6..1.4).contains(&resident), "{resident} of the budget for {:.60}", command(0));
        daemon.restart();
        assert_eq!(held(&mut daemon.client()), before);
    }
}

#[test]
fn the_budget_and_its_use_are_shown() {
    let daemon = Daemon::with_config("limits.max_memory_mib = 3\nhttp.listen = '127.0.0.1:0'");
    let mut client = daemon.client();
    client.ok(&format!("SET job {FAR_NS} payload={}", "x".repeat(100_000)));
    let used = number(&mut client, "memory_used_bytes");
    assert!((100_000..101_000).contains(&used), "{used}");
    let expected =
        [format!("ztick_memory_used_bytes {used}\n"), "ztick_memory_budget_bytes 3145728\n".into()];
    assert_mentions(&daemon.http().get("/metrics").body, &[&expected[0], &expected[1]]);
}

#[test]
fn gaps_that_larger_jobs_cannot_use_do_not_end_the_daemon() {
    let mut daemon = capped("data", 100).start();
    let mut client = daemon.client();
    for bytes in [500, 4000, 30_000] {
        let payload = "x".repeat(bytes);
        fill(&mut client, |n| format!("SET {bytes}.{n} {FAR_NS} payload={payload}"));
        let jobs = client.list(&format!("QUERY {bytes}.")).len();
        client.pipeline((0..jobs).filter(|n| n % 5 > 0).map(|n| format!("REMOVE {bytes}.{n}")));
    }
    let jobs = number(&mut client, "jobs_total");
    daemon.restart();
    assert_eq!(number(&mut daemon.client(), "jobs_total"), jobs);
}

#[test]
fn a_budget_that_drops_near_the_limit_is_named_in_the_log() {
    let (daemon, payload) = (Daemon::start(), "x".repeat(200_000));
    let mut client = daemon.client();
    client.all_ok((0..200).map(|n| format!("SET job.{n} {FAR_NS} payload={payload}")));
    daemon.limit(Resource::Data, Some(daemon.process().data_bytes() / 4 * 5));
    wait_until("the budget to drop", || number(&mut client, "memory_budget_bytes") < 41_000_000);
    assert_mentions(
        &daemon.wait_for_log("budget drops"),
        &["[WARN]", "38 MiB in use", "give it more memory"],
    );
}

#[test]
fn the_memory_of_removed_jobs_goes_back_to_the_system() {
    const JOBS: usize = 100_000;
    let daemon = Daemon::start();
    let (mut client, empty_bytes) = (daemon.client(), daemon.rss_bytes());
    client
        .all_ok((0..JOBS).map(|n| format!("SET job.{n:0100} {FAR_NS} payload={}", "x".repeat(n % 1000 + 1))));
    let held_bytes = daemon.rss_bytes() - empty_bytes;
    assert!(held_bytes > 60_000_000, "{held_bytes}");
    client.all_ok((0..JOBS).map(|n| format!("REMOVE job.{:0100}", n * 7919 % JOBS)));
    wait_until("memory to go back", || daemon.rss_bytes() < empty_bytes + held_bytes / 4);
}
