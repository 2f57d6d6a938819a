//! The shell and direct runners.

use std::{fs, os::unix::fs::PermissionsExt};

use rustix::process::{Pid, kill_process};

use crate::{
    WHILE_HELD, assert_mentions,
    support::{Daemon, Process, Signal, now_ns, quoted, wait_for, wait_until},
};

#[test]
fn a_shell_job_runs_once_and_not_early() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.shell_rule("job.", "date +%s%N >> runs");
    let due_ns = now_ns() + 500_000_000;
    client.ok(&format!("SET job.1 {due_ns}"));
    // Watching the file leaves the timer as the only thing that can wake the daemon.
    wait_until("the run", || !daemon.read("runs").is_empty());
    client.wait_for_status("job.1", "executed");
    let ran_ns: i64 = daemon.read("runs").trim().parse().expect("exactly one run");
    assert!(ran_ns >= due_ns, "{} ns early", due_ns - ran_ns);
}

#[test]
fn the_configured_shell_is_used() {
    let daemon = Daemon::with_config("[shell]\npath = '/usr/bin/touch'\nargs = ['first']");
    let mut client = daemon.client();
    client.shell_rule("job.", "the command");
    client.ok("SET job.1 now");
    client.wait_for_status("job.1", "executed");
    assert!(daemon.path("first").exists() && daemon.path("the command").exists());
}

#[test]
fn direct_arguments_are_literal() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.ok(r#"RULE SET rule job. direct /usr/bin/touch "two words" $HOME a;b"#);
    client.ok("SET job.1 now");
    client.wait_for_status("job.1", "executed");
    for name in ["two words", "$HOME", "a;b"] {
        assert!(daemon.path(name).exists(), "{name}");
    }
}

#[test]
fn job_data_arrives_in_the_environment_and_settings_do_not() {
    let daemon = Daemon::setup().env("GREETING", "hello").env("ZTICK_RUNNER_WORKERS", "4").start();
    let mut client = daemon.client();
    client.shell_rule("job.", "env > env");
    let id = "job.é $(touch pasted)";
    client.ok(&format!("SET {} 1600000000000000000", quoted(id)));
    client.wait_for_status(id, "executed");

    let env = daemon.read("env");
    let var = |name: &str| env.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
    assert_eq!(var("ZTICK_JOB_ID"), Some(id));
    assert_eq!(var("ZTICK_EXECUTION"), Some("1600000000000000000"));
    assert_eq!(var("ZTICK_RULE_ID"), Some("job.rule"));
    assert_eq!(var("ZTICK_ATTEMPT"), Some("1"));
    let run_id = var("ZTICK_RUN_ID").unwrap();
    assert!(run_id.len() == 32 && run_id.bytes().all(|byte| byte.is_ascii_hexdigit()), "{run_id}");
    assert_eq!(var("GREETING"), Some("hello"));
    assert_eq!(var("ZTICK_RUNNER_WORKERS"), None);
    assert!(!daemon.path("pasted").exists());
}

#[test]
fn a_child_has_its_own_session_default_signals_and_no_inherited_descriptors() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.shell_rule("job.", "echo $$ > pid; exec sleep 60");
    client.ok("SET job.1 now");
    let child = Sleeper::from_pid_file(&daemon);
    wait_until("the child to be asleep", || child.read("stat").contains("(sleep) S"));

    // The loader may hold a descriptor of its own for a moment.
    let descriptors = || fs::read_dir(format!("/proc/{}/fd", child.0)).unwrap().count();
    wait_until("only the three standard descriptors", || descriptors() == 3);
    let (stat, pid) = (child.read("stat"), child.0.to_string());
    let group_session_terminal: Vec<_> = stat.split(' ').skip(4).take(3).collect();
    assert_eq!(group_session_terminal, [&pid, &pid, "0"]);
    let status = child.read("status");
    let mask = |name: &str| {
        let hex = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        u64::from_str_radix(hex.trim(), 16).unwrap()
    };
    assert_eq!(mask("SigBlk:"), 0);
    for signal in [Signal::PIPE, Signal::TERM, Signal::XFSZ] {
        assert_eq!(mask("SigIgn:") >> (signal.as_raw() - 1) & 1, 0, "{signal:?} is ignored");
    }
}

#[test]
fn a_grandchild_that_holds_the_pipe_does_not_hold_the_slot() {
    let daemon = Daemon::with_config("[runner]\nworkers = 1");
    let mut client = daemon.client();
    client.shell_rule("job.", "sleep 60 & echo $! > pid; exit 0");
    client.shell_rule("next.", "true");
    client.ok("SET job.1 now");
    let grandchild = Sleeper::from_pid_file(&daemon);
    client.wait_for_status("job.1", "executed");
    client.ok("SET next.1 now");
    client.wait_for_status("next.1", "executed");
    wait_until("the grandchild to be asleep", || grandchild.read("stat").contains("(sleep) S"));
}

#[test]
fn a_background_program_can_write_after_its_attempt_and_after_the_daemon() {
    let mut daemon = Daemon::setup().file("hold", "").file("hold.1", "").file("hold.2", "").start();
    let mut client = daemon.client();
    // Each round writes more than a pipe holds.
    let round = "while [ -e hold.$n ]; do sleep 0.02; done; head -c 1000000 /dev/zero && echo $n >>written";
    client.shell_rule("job.", &format!("(for n in 1 2; do {round}; done; {WHILE_HELD}) &"));
    client.ok("SET job.1 now");
    client.wait_for_status("job.1", "executed");
    fs::remove_file(daemon.path("hold.1")).unwrap();
    wait_until("the first round", || daemon.read("written") == "1\n");

    let watcher = daemon.process().watcher();
    // As a service manager does that signals all processes of a service.
    kill_process(Pid::from_raw(watcher.cast_signed()).unwrap(), Signal::TERM).unwrap();
    assert!(daemon.stop().success());
    daemon.restart();
    assert!(!daemon.stderr().contains("WARN"), "{}", daemon.stderr());
    fs::remove_file(daemon.path("hold.2")).unwrap();
    wait_until("the second round", || daemon.read("written") == "1\n2\n");
    fs::remove_file(daemon.path("hold")).unwrap();
    wait_until("the watcher to end with the last writer", || !Process::is_running(watcher));
}

#[test]
fn a_bare_name_is_looked_up_on_the_rules_path_from_its_folder() {
    let daemon =
        Daemon::setup().file("work/plain/tool", "").file("work/bin/tool", "#!/bin/sh\n: >ran").start();
    fs::set_permissions(daemon.path("work/bin/tool"), fs::Permissions::from_mode(0o700)).unwrap();
    let mut client = daemon.client();
    for (id, path, status) in [("a", "none:plain:bin", "executed"), ("b", "plain", "failed")] {
        client.ok(&format!("RULE SET {id} {id} cwd=work env=PATH={path} direct tool"));
        client.ok(&format!("SET {id} now"));
        client.wait_for_status(id, status);
    }
    assert!(daemon.path("work/ran").exists());
    daemon.wait_for_log("cannot start 'tool': Permission denied");
}

/// What a job finds in `PGPASSWORD`, under a rule with these options.
fn pgpassword_of_a_job(daemon: &Daemon, options: &str) -> String {
    let mut client = daemon.client();
    client.ok(&format!("RULE SET r job {options} shell {}", quoted("printf %s ${PGPASSWORD-unset} >seen")));
    client.ok("SET job now");
    client.wait_for_status("job", "executed");
    daemon.read("seen")
}

#[test]
fn a_daemon_on_a_logfile_passes_pgpassword_on() {
    let daemon = Daemon::setup().env("PGPASSWORD", "for-pg_dump").start();
    assert_eq!(pgpassword_of_a_job(&daemon, ""), "for-pg_dump");
}

#[cfg(feature = "postgres")]
#[test]
#[ignore = "needs PostgreSQL"]
fn the_password_of_the_daemons_database_is_withheld_from_jobs() {
    use crate::support::postgres::{PASSWORD, Postgres, config};
    let server = Postgres::start();
    let url = server.url().replace(&format!(":{PASSWORD}"), "");
    let daemon = Daemon::setup().config(&config(&url)).env("PGPASSWORD", PASSWORD).start();
    assert_eq!(pgpassword_of_a_job(&daemon, ""), "unset");
    assert_eq!(pgpassword_of_a_job(&daemon, "env=PGPASSWORD=its-own"), "its-own");
    let of_watcher = fs::read_to_string(format!("/proc/{}/environ", daemon.process().watcher())).unwrap();
    assert!(!of_watcher.contains(PASSWORD));
}

#[test]
fn jobs_run_at_once() {
    let daemon = Daemon::setup().file("hold", "").start();
    let mut client = daemon.client();
    client.shell_rule("job.", &format!("echo run >> runs; {WHILE_HELD}"));
    client.all_ok((0..3).map(|n| format!("SET job.{n} now")));
    wait_until("three runs", || daemon.read("runs").lines().count() == 3);
    assert_eq!(client.stat("jobs_triggered"), "3");
    fs::remove_file(daemon.path("hold")).unwrap();
    wait_until("three outcomes", || client.stat("jobs_executed") == "3");
}

#[test]
fn a_flood_of_output_is_drained() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.shell_rule("job.", "head -c 10000000 /dev/zero && head -c 10000000 /dev/zero >&2");
    client.ok("SET job.1 now");
    client.wait_for_status("job.1", "executed");
}

#[test]
fn failures_are_logged_with_job_and_cause() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.shell_rule("exits.", "exit 37");
    client.ok("RULE SET rule missing. direct ./no-such-program");
    for (id, cause) in [("exits.1", "37"), ("missing.1", "no-such-program")] {
        client.ok(&format!("SET {id} now"));
        client.wait_for_status(id, "failed");
        assert_mentions(&daemon.wait_for_log(id), &["[WARN] ", cause]);
    }
}

/// A `sleep` that a job started, killed when the test ends.
struct Sleeper(i32);

impl Sleeper {
    fn from_pid_file(daemon: &Daemon) -> Self {
        Self(wait_for("the pid file", || daemon.read("pid").strip_suffix('\n')?.parse().ok()))
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(format!("/proc/{}/{name}", self.0)).expect("the process is alive")
    }
}

impl Drop for Sleeper {
    fn drop(&mut self) {
        if let Some(pid) = Pid::from_raw(self.0) {
            let _ = kill_process(pid, Signal::KILL);
        }
    }
}
