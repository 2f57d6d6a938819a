//! The daemon short of what the system gives it: file size, a reader for its log, descriptors.

use std::{
    fs::{self, File},
    io,
};

use rustix::process::Resource;

use crate::{
    FAR_NS, assert_mentions,
    support::{Daemon, Process, temp_dir, wait_until},
};

#[test]
fn a_file_size_limit_that_hits_the_log_too_is_outlived() {
    let folder = temp_dir();
    let log = folder.path().join("stderr");
    let mut daemon = Daemon::setup().file("hold", "").start_logging_to(File::create(&log).unwrap());
    let mut client = daemon.client();
    client.ok(&format!("RULE SET r stored direct sh -c \"{}\"", crate::WHILE_HELD));
    client.ok("SET stored now");
    client.wait_for_status("stored", "triggered");

    daemon.limit_file_size(Some(1));
    assert_mentions(&client.send(&format!("SET refused {FAR_NS}")), &["ERROR unavailable"]);
    fs::remove_file(daemon.path("hold")).unwrap();
    wait_until("the run to end", || client.stat("executions_inflight") == "0");
    assert_eq!(client.status("stored").unwrap(), "triggered", "its outcome cannot be stored yet");

    daemon.limit_file_size(None);
    client.wait_for_status("stored", "executed");
    client.ok(&format!("SET later {FAR_NS}"));
    wait_until("the log to go on", || fs::read_to_string(&log).unwrap().contains("takes writes again"));
    daemon.restart();
    let mut client = daemon.client();
    let statuses = ["stored", "refused", "later"].map(|id| client.status(id));
    assert_eq!(statuses, [Some("executed".into()), None, Some("planned".into())]);
}

#[test]
fn a_stalled_standard_error_holds_up_neither_jobs_nor_the_shutdown() {
    let (_never_read, stderr) = io::pipe().unwrap();
    let mut daemon = Daemon::setup().config("log.level = 'debug'").start_logging_to(stderr);
    let mut client = daemon.client();
    // Each is logged, which makes several times what the pipe and the daemon's queue hold.
    client.all_ok((0..5000).map(|n| format!("SET far.{n:0900} {FAR_NS}")));
    client.ok("RULE SET r job direct true");
    client.ok("SET job now");
    client.wait_for_status("job", "executed");
    assert!(daemon.stop().success());
}

#[test]
fn without_descriptors_it_sleeps_serves_whom_it_has_and_recovers() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.ok("RULE SET r job direct true");
    let open = fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap().count() as u64;
    daemon.limit(Resource::Nofile, Some(open));

    let mut waiting: Vec<_> = (0..20).map(|_| daemon.client()).collect();
    daemon.wait_for_log("cannot accept connections");
    let sleeps = daemon.process().sleeps();
    wait_until("the loop to sleep between its tries", || daemon.process().sleeps() >= sleeps + 3);
    assert!(daemon.process().sleeps() < sleeps + 1000, "it wakes without pause");
    client.ok("SET job now");
    daemon.wait_for_log("Too many open files (os error 24)");
    daemon.wait_for_log("jobs of the rule r wait");

    // Room for a few of the waiting clients does not end the shortage, so it brings no second warning.
    let connections = client.stat("connections");
    daemon.limit(Resource::Nofile, Some(open + 10));
    wait_until("another client", || client.stat("connections") != connections);

    daemon.limit(Resource::Nofile, Some(open + 100));
    client.wait_for_status("job", "executed");
    for client in &mut waiting {
        assert_eq!(client.status("job").unwrap(), "executed");
    }
    assert_eq!(daemon.stderr().matches("cannot accept").count(), 1);
}

#[test]
fn an_idle_daemon_does_not_wake_even_for_a_background_programs_output() {
    let daemon = Daemon::setup().config("http.listen = '127.0.0.1:0'").file("hold", "").start();
    let mut client = daemon.client();
    client.shell_rule("noisy", "while [ -e hold ]; do echo more; sleep 0.02; done &");
    client.ok("SET noisy now");
    client.wait_for_status("noisy", "executed");
    client.ok(&format!("SET far {FAR_NS}"));
    let (mut switches, mut quiet_looks) = (0, 0);
    wait_until("a second without a wake-up", || {
        let before = std::mem::replace(&mut switches, daemon.process().context_switches());
        quiet_looks = if before == switches { quiet_looks + 1 } else { 0 };
        quiet_looks == 200
    });
}

#[test]
fn more_background_programs_than_descriptors_hold_up_neither_jobs_nor_the_watcher() {
    let mut daemon = Daemon::setup().config("runner.workers = 2").under(&["prlimit", "--nofile=48"]).start();
    let mut client = daemon.client();
    // They cost no time while they wait, and end when this test does.
    let gate = File::create(daemon.path("gate")).unwrap();
    gate.lock().unwrap();
    client.shell_rule("background.", "flock -s gate true &");
    client.all_ok((0..60).map(|n| format!("SET background.{n} now")));
    wait_until("all to have run", || client.stat("jobs_executed") == "60");
    client.shell_rule("job", "timeout 600 sh -c 'echo $$ >pid; exec flock -s gate true'; true");
    client.ok("SET job now");
    let job = crate::stopping::pid_from(&daemon, "pid");
    daemon.kill();
    wait_until("the job to end", || !Process::is_running(job));
}
