//! How many webhooks are in flight.

use std::fs;

use crate::{
    WHILE_HELD,
    support::{Client, Daemon, Node, wait_until},
};

fn burst(daemon: &Daemon, node: &Node, options: &str, way: &str, jobs: u64) -> Client {
    let mut client = daemon.client();
    let rule = format!("RULE SET r job. {options} http POST http://127.0.0.1:{}/{way}", node.port);
    client.all_ok([rule, "PAUSE r".into()].into_iter().chain((0..jobs).map(|n| format!("SET job.{n} now"))));
    client.ok("RESUME r");
    client
}

/// Expects a receiver that never answers to get so many requests, and no more.
fn held(daemon: &Daemon, options: &str, expected: u64) -> Node {
    let node = Node::start(None);
    let mut client = burst(daemon, &node, options, "wait/600000", expected + 50);
    wait_until("the requests", || node.figure("most") >= expected);
    assert_eq!(
        [client.stat("jobs_triggered"), client.stat("executions_pending")],
        [expected.to_string(), "50".into()]
    );
    node
}

#[test]
#[ignore = "needs Node"]
fn thousands_are_in_flight_on_one_thread_and_take_no_worker() {
    let daemon = Daemon::setup().file("hold", "").start();
    let _node = held(&daemon, "concurrency=3000", 3000);
    assert!(fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap().count() < 10);
    let mut client = daemon.client();
    client.ok(&format!("RULE SET all process. concurrency=64 shell \"{WHILE_HELD}\""));
    client.all_ok((0..64).map(|n| format!("SET process.{n} now")));
    wait_until("every worker", || client.stat("jobs_triggered") == "3064");
}

#[test]
#[ignore = "needs Node"]
fn the_config_bounds_them() {
    for (config, options, expected) in [
        ("", "", 32),
        ("runner.webhooks = 100", "concurrency=100", 100),
        ("runner.workers = 7", "concurrency=50", 50),
        ("runner.workers = 7\nrunner.webhooks = 100", "concurrency=500", 75),
    ] {
        let daemon = Daemon::with_config(config);
        let _node = held(&daemon, options, expected);
        let mut client = daemon.client();
        client.all_ok(["RULE SET process process direct true", "SET process now"].map(String::from));
        client.wait_for_status("process", "executed");
    }
}

#[test]
#[ignore = "needs Node"]
fn a_low_limit_on_descriptors_is_shared_with_clients() {
    let (daemon, node) = (Daemon::setup().under(&["prlimit", "--nofile=1024"]).start(), Node::start(None));
    daemon.wait_for_log("allows 160 webhooks at once, not 8192");
    let mut client = burst(&daemon, &node, "concurrency=2000", "wait/100", 2000);
    let mut others: Vec<_> = (0..470).map(|_| daemon.client()).collect();
    others.iter_mut().for_each(|other| other.ok("SET other +1h"));
    wait_until("every job", || client.stat("jobs_executed") == "2000");
    assert!(node.figure("most") <= 160 && !daemon.stderr().contains("cannot spare"), "{}", daemon.stderr());
}

#[test]
#[ignore = "needs Node"]
fn a_rule_sends_more_to_a_receiver_that_takes_more_and_few_to_one_that_queues() {
    for (way, jobs, most) in [("wait/500", 4000, 300..=1024), ("slots/4/10", 2500, 32..=110)] {
        let (daemon, node) = (Daemon::start(), Node::start(None));
        let mut client = burst(&daemon, &node, "", way, jobs);
        wait_until("every job", || client.stat("jobs_executed") == jobs.to_string());
        assert!(most.contains(&node.figure("most")), "{way}: {}", node.figure("most"));
    }
}

#[test]
#[ignore = "needs Node"]
fn a_rule_that_is_given_another_receiver_starts_afresh() {
    let (daemon, wide) = (Daemon::start(), Node::start(None));
    // On a busy machine one burst may not widen the window this far, so bursts are sent until it has.
    wait_until("a wide window", || {
        let mut client = burst(&daemon, &wide, "", "wait/500", 1000);
        wait_until("every job", || client.stat("jobs_executed") == "1000");
        wide.figure("most") > 100
    });
    held(&daemon, "", 32);
}
