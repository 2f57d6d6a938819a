//! The daemon is killed outright, and its watcher stops the jobs' processes.

use std::{fs, process::Command};

use rustix::process::{Pid, kill_process, kill_process_group};

use super::{HOLDS_A_LOCK, pid_from};
use crate::{
    WHILE_HELD,
    support::{Daemon, Process, Signal, temp_dir, wait_until},
};

fn pid(number: u32) -> Pid {
    Pid::from_raw(number.cast_signed()).unwrap()
}

/// Starts a job whose command runs under `timeout`, and returns the id of that command's process.
fn start_job(daemon: &Daemon, id: &str) -> u32 {
    let mut client = daemon.client();
    client.shell_rule(id, &format!("timeout 600 sh -c 'echo $$ >{id}; {WHILE_HELD}'; true"));
    client.ok(&format!("SET {id} now"));
    pid_from(daemon, id)
}

#[test]
fn a_process_that_ignores_sigterm_is_gone_before_a_daemon_that_restarts_at_once_repeats_it() {
    let mut daemon = Daemon::setup().file("hold", "").start();
    let mut client = daemon.client();
    client.shell_rule("job", HOLDS_A_LOCK);
    client.ok("SET job now");
    for runs in 1..=3 {
        wait_until("the run", || daemon.read("runs").lines().count() == runs);
        assert_eq!(daemon.read("runs"), "alone\n".repeat(runs));
        daemon.restart();
    }
    assert!(!daemon.stderr().contains("cannot tell whether"), "{}", daemon.stderr());
}

#[test]
fn a_process_can_clean_up_and_a_finished_jobs_background_program_is_spared() {
    let mut daemon = Daemon::setup().file("hold", "").start();
    let mut client = daemon.client();
    client.shell_rule("done", &format!("({WHILE_HELD}) & echo $! >spared"));
    client.ok("SET done now");
    client.wait_for_status("done", "executed");
    client.shell_rule("job", &format!("trap 'echo bye && : >clean; exit' TERM; echo $$ >pid; {WHILE_HELD}"));
    client.ok("SET job now");
    let job = pid_from(&daemon, "pid");
    let watcher = daemon.process().watcher();

    daemon.kill();
    wait_until("the job to end", || !Process::is_running(job));
    assert!(daemon.path("clean").exists() && Process::is_running(pid_from(&daemon, "spared")));
    fs::remove_file(daemon.path("hold")).unwrap();
    wait_until("the watcher to end", || !Process::is_running(watcher));
}

#[test]
fn the_watcher_outlasts_a_kill_by_group_or_by_name() {
    let mut daemon = Daemon::setup().file("hold", "").under(&["setsid"]).start();
    let job = start_job(&daemon, "job");
    let watcher = daemon.process().watcher();
    // These only list what `pkill ztick` and `pkill -f ztick` would hit.
    for pattern in [&["ztick"][..], &["-f", "ztick"]] {
        let found = Command::new("pgrep").args(pattern).output().unwrap().stdout;
        let is_hit = |pid: u32| str::from_utf8(&found).unwrap().lines().any(|line| line == pid.to_string());
        assert!(is_hit(daemon.pid()) && !is_hit(watcher), "{pattern:?}");
    }
    kill_process_group(pid(daemon.pid()), Signal::KILL).unwrap();
    daemon.wait();
    wait_until("the job and the watcher to end", || {
        !Process::is_running(job) && !Process::is_running(watcher)
    });
}

#[test]
fn a_killed_watcher_is_replaced_and_told_of_running_jobs_even_after_an_upgrade() {
    let mut daemon = Daemon::setup().file("hold", "").open_to_all().start();
    let first = start_job(&daemon, "first");
    let binary = fs::read_link(format!("/proc/{}/exe", daemon.pid())).unwrap();
    assert!(binary.starts_with(fs::canonicalize(daemon.dir()).unwrap()), "it is the test's own copy");
    fs::remove_file(&binary).unwrap();
    fs::write(&binary, "another version").unwrap();
    let watcher = daemon.process().watcher();
    kill_process(pid(watcher), Signal::KILL).unwrap();
    wait_until("the watcher to end", || !Process::is_running(watcher));

    let second = start_job(&daemon, "second");
    daemon.wait_for_log("job-watcher is started again");
    assert!(Process::is_running(first));
    daemon.kill();
    wait_until("both jobs to end", || !Process::is_running(first) && !Process::is_running(second));
}

#[test]
fn a_process_that_is_only_just_starting_is_stopped_too() {
    let folder = temp_dir();
    let hold = folder.path().join("hold");
    fs::write(&hold, "").unwrap();
    for _ in 0..10 {
        let mut daemon = Daemon::start();
        let mut client = daemon.client();
        let script = format!("echo $$ >pid; kill -KILL $PPID; cd {}; {WHILE_HELD}", folder.path().display());
        client.shell_rule("job", &script);
        client.write("1 SET job now\n");
        daemon.wait();
        let job = pid_from(&daemon, "pid");
        wait_until("the job to end", || !Process::is_running(job));
    }
}

#[test]
fn as_process_1_it_stops_a_session_and_exits_although_a_background_program_runs() {
    let container = ["unshare", "--user", "--map-current-user", "--pid", "--mount-proc", "--kill-child"];
    let mut daemon = Daemon::setup().file("hold", "").under(&container).start();
    let mut client = daemon.client();
    client.shell_rule("done", &format!("({WHILE_HELD}) &"));
    client.shell_rule("job", HOLDS_A_LOCK);
    client.all_ok(["SET done now", "SET job now"].map(String::from));
    client.wait_for_status("done", "executed");
    wait_until("the run", || daemon.read("runs") == "alone\n");
    client.ok("CANCEL job");
    wait_until("its end", || client.stat("executions_inflight") == "0");
    assert!(fs::File::open(daemon.path("lock")).unwrap().try_lock().is_ok());

    let init = daemon.process().children(None)[0];
    kill_process(pid(init), Signal::TERM).unwrap();
    assert!(daemon.wait().success());
}
