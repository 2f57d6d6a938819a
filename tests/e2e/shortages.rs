//! A run that the system has no thread, process or descriptor for waits, and uses up no attempt.

use std::process::Command;

use rustix::process::{Resource, geteuid};

use crate::support::{Client, Daemon, Receiver, Redis, wait_until};

/// A command that runs another as a user without other tasks. The kernel holds root to no limit on them.
fn as_lone_user(number: u32) -> Vec<String> {
    let user = 100_000 + std::process::id() % 100_000 * 10 + number;
    let line = if geteuid().is_root() {
        format!("setpriv --reuid={user} --regid={user} --clear-groups")
    } else {
        "unshare --user --map-current-user".into()
    };
    line.split(' ').map(String::from).collect()
}

fn expect_one_attempt_each(client: &mut Client, jobs: usize) {
    wait_until("all jobs to end", || {
        client.stat("jobs_planned") == "0" && client.stat("jobs_triggered") == "0"
    });
    assert_eq!(client.list("QUERY status=failed format=json"), [""; 0]);
    assert_eq!(client.stat("jobs_executed"), jobs.to_string());
}

/// One rule and one job for each way to run. Names are looked up, which takes a thread too.
fn set_every_runner(client: &mut Client, receiver: &Receiver, redis: &Redis) -> usize {
    let (http, redis) = (receiver.address().port(), redis.address().port());
    let targets = [
        "shell true".into(),
        "delivery=at_most_once direct true".into(),
        format!("http POST http://localhost:{http}/"),
        format!("http POST http://127.0.0.1:{http}/"),
        format!("redis redis://localhost:{redis} RPUSH list"),
    ];
    for (rule, target) in targets.iter().enumerate() {
        client.all_ok([format!("RULE SET r{rule} {rule}. {target}"), format!("SET {rule}.job now")]);
    }
    targets.len()
}

/// Each look finds every job waiting, or on its way back from a runner.
fn expect_all_to_wait(daemon: &Daemon, client: &mut Client, jobs: usize) {
    daemon.wait_for_log("wait, since the system cannot spare what they need");
    let sleeps = daemon.process().sleeps();
    wait_until("many more tries", || daemon.process().sleeps() >= sleeps + 20);
    wait_until("all jobs to wait", || client.stat("jobs_planned") == jobs.to_string());
    assert_eq!(daemon.stderr().matches("cannot spare").count(), 1);
}

#[test]
fn two_thousand_jobs_all_run_with_sixteen_tasks() {
    let daemon =
        Daemon::setup().open_to_all().under(&as_lone_user(0)).under(&["prlimit", "--nproc=16"]).start();
    let mut client = daemon.client();
    client.ok("RULE SET plain job. direct true");
    client.shell_rule("job.1", "/bin/true | /bin/true");
    client.all_ok((0..2000).map(|n| format!("SET job.{n} now")));
    expect_one_attempt_each(&mut client, 2000);
}

#[test]
#[ignore = "needs Redis"]
fn every_runner_waits_for_a_thread() {
    let (receiver, redis, user) = (Receiver::plain(), Redis::start(&[]), as_lone_user(1));
    // Its exports look a name up too, which must not end the daemon.
    let telemetry = "[telemetry]\nenabled = true\nendpoint = 'http://localhost:1'\nflush_interval_ms = 100";
    let daemon = Daemon::setup().config(telemetry).open_to_all().under(&user).start();
    let allow = |tasks: u32| {
        let same_user = if geteuid().is_root() { &user[..] } else { &[] };
        let limit = format!("prlimit --pid={} --nproc={tasks}:", daemon.pid());
        assert!(Command::new("env").args(same_user).args(limit.split(' ')).status().unwrap().success());
    };
    allow(1);
    let mut client = daemon.client();
    let jobs = set_every_runner(&mut client, &receiver, &redis);
    expect_all_to_wait(&daemon, &mut client, jobs);
    allow(40);
    expect_one_attempt_each(&mut client, jobs);
    assert_eq!((receiver.requests().len(), redis.cli(&["LLEN", "list"]).trim()), (2, "1"));
}

#[test]
#[ignore = "needs Redis"]
fn every_runner_waits_for_a_descriptor() {
    let (receiver, redis, daemon) = (Receiver::plain(), Redis::start(&[]), Daemon::start());
    let mut client = daemon.client();
    client.stat("jobs_total");
    // Only the standard streams are below this, so a file that the daemon closes meanwhile frees nothing.
    daemon.limit(Resource::Nofile, Some(3));
    let jobs = set_every_runner(&mut client, &receiver, &redis);
    expect_all_to_wait(&daemon, &mut client, jobs);
    daemon.limit(Resource::Nofile, Some(200));
    expect_one_attempt_each(&mut client, jobs);
    assert_eq!((receiver.requests().len(), redis.cli(&["LLEN", "list"]).trim()), (2, "1"));
}

#[test]
fn threads_leave_the_daemon_its_memory() {
    let daemon =
        Daemon::setup().config("runner.workers = 1000").under(&["prlimit", "--data=104857600"]).start();
    let mut client = daemon.client();
    client.ok("RULE SET all \"\" concurrency=1000 direct sleep 0.1");
    client.all_ok((0..400).map(|n| format!("SET job.{n} now")));
    expect_one_attempt_each(&mut client, 400);
    daemon.wait_for_log("allow 29 slots for processes, not 1000");
}

#[test]
fn under_a_limit_on_tasks_a_stuck_rule_still_leaves_room() {
    let setup = Daemon::setup().file("hold", "").open_to_all();
    let daemon = setup.under(&as_lone_user(2)).under(&["prlimit", "--nproc=100"]).start();
    let mut client = daemon.client();
    client.shell_rule("stuck.", crate::WHILE_HELD);
    client.all_ok((0..40).map(|n| format!("SET stuck.{n} now")));
    client.all_ok(["RULE SET other other direct true", "SET other now"].map(String::from));
    client.wait_for_status("other", "executed");
}

#[test]
#[ignore = "needs Redis"]
fn brokers_and_processes_take_turns_at_sixteen_tasks() {
    let redis = Redis::start(&[]);
    let daemon =
        Daemon::setup().open_to_all().under(&as_lone_user(3)).under(&["prlimit", "--nproc=16"]).start();
    let (mut client, port) = (daemon.client(), redis.address().port());
    client
        .all_ok((0..12).map(|n| format!("RULE SET r{n} {n}. redis redis://localhost:{port}/{n} RPUSH list")));
    client.shell_rule("pipe.", "sleep 0.01 | cat");
    client.all_ok(
        (0..120)
            .map(|n| format!("SET {}.{n} now", n % 12))
            .chain((0..40).map(|n| format!("SET pipe.{n} now"))),
    );
    expect_one_attempt_each(&mut client, 160);
}
