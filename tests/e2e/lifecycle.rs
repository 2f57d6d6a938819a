//! Start-up, rest and shutdown, and the command line.

use std::{fs, thread, time::Duration};

use crate::{
    FAR_NS, WHILE_HELD, assert_mentions,
    support::{Daemon, Signal, wait_until, ztick},
};

#[test]
fn start_up_says_what_it_has_found() {
    let mut daemon = Daemon::start();
    let logfile = format!("[INFO] logfile: {}", daemon.path("logfile").canonicalize().unwrap().display());
    daemon.wait_for_log(&format!("{logfile}, which is new and empty"));
    let mut client = daemon.client();
    client.all_ok(["a", "b"].map(|id| format!("SET {id} {FAR_NS}")));
    client.shell_rule("job.", "true");
    daemon.restart();
    daemon.wait_for_log("loaded");
    let expected = [
        "[INFO] config: config.toml",
        "[INFO] log level: info",
        &logfile,
        &format!("[INFO] listening on {}", daemon.address()),
        "[INFO] loaded 2 jobs, 1 rules",
    ];
    assert_eq!(daemon.stderr().lines().collect::<Vec<_>>(), expected);
}

#[test]
fn sigterm_and_sigint_exit_0_despite_an_open_connection() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut daemon = Daemon::start();
        let mut client = daemon.client();
        client.ok(&format!("SET job {FAR_NS}"));
        daemon.signal(signal);
        assert_eq!(daemon.wait().code(), Some(0), "{signal:?}");
        assert_eq!(client.read_to_end(), "");
    }
}

#[test]
fn shutdown_lets_a_short_job_finish_and_stores_its_outcome() {
    let mut daemon = start_holding_a_job();
    daemon.signal(Signal::TERM);
    daemon.wait_for_log("waiting up to 25s");
    fs::remove_file(daemon.path("hold")).unwrap();
    assert_eq!(daemon.wait().code(), Some(0));

    daemon.restart();
    assert_eq!(daemon.client().status("job.1").unwrap(), "executed");
    assert_eq!(daemon.read("pids").lines().count(), 1);
}

#[test]
fn shutdown_stops_a_long_job_and_the_next_start_runs_it_again() {
    let mut daemon = start_holding_a_job();
    let stat_path = format!("/proc/{}/stat", daemon.read("pids").trim());
    assert_eq!(daemon.stop().code(), Some(0));
    wait_until("the job to end", || fs::read_to_string(&stat_path).map_or(true, |stat| stat.contains(") Z")));

    fs::remove_file(daemon.path("hold")).unwrap();
    daemon.restart();
    daemon.client().wait_for_status("job.1", "executed");
    assert_eq!(daemon.read("pids").lines().count(), 2);
}

#[test]
#[allow(clippy::disallowed_methods, reason = "that nothing happens can only be seen over a stretch of time")]
fn an_idle_daemon_makes_no_wake_ups() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.shell_rule("job.", "true");
    client.ok(&format!("SET job.far {FAR_NS}"));
    client.ok("SET job.now now");
    client.wait_for_status("job.now", "executed");
    wait_until("two seconds without a context switch", || {
        let before = context_switches(&daemon);
        assert!(before > 0, "this kernel does not count context switches");
        thread::sleep(Duration::from_secs(2));
        context_switches(&daemon) == before
    });
}

#[test]
fn bad_config_stops_start_up_and_names_the_cause() {
    let cases: [(&str, &[&str]); 6] = [
        ("[log]\nlevel = 'loud'", &["InvalidLogLevel", "level"]),
        ("[database]\nframerate = 0", &["FramerateOutOfRange", "framerate"]),
        ("[databse]\nframerate = 1", &["UnknownSection", "databse"]),
        ("[database]\nframerat = 1", &["UnknownKey", "framerate"]),
        ("[database]\npersistence = 'tape'", &["InvalidValue", "persistence"]),
        ("[shell]\npath = '/no/such/shell'", &["InvalidValue", "path"]),
    ];
    for (config, parts) in cases {
        let stderr = Daemon::setup().config(config).refused_start().stderr;
        assert_mentions(&stderr, &["config.toml"]);
        assert_mentions(&stderr, parts);
        assert!(!stderr.contains("listening on"), "{stderr}");
    }
}

#[test]
fn a_port_in_use_stops_start_up() {
    let daemon = Daemon::start();
    let address = daemon.address().to_string();
    let refusal = Daemon::setup().config(&format!("[controller]\nlisten = '{address}'")).refused_start();
    assert_mentions(&refusal.stderr, &[&address, "in use"]);
}

#[test]
fn the_environment_overrides_the_file() {
    let setup = Daemon::setup().config("[database]\nframerate = 100");
    let daemon = setup.env("ZTICK_DATABASE_FRAMERATE", "200").start();
    assert_eq!(daemon.client().stat("framerate"), "200");
}

#[test]
fn the_memory_backend_touches_no_file() {
    let mut daemon = Daemon::with_config("[database]\npersistence = 'memory'");
    let mut client = daemon.client();
    assert_eq!(client.stat("persistence"), "memory");
    client.shell_rule("job.", "true");
    client.ok("SET job.1 now");
    client.wait_for_status("job.1", "executed");
    assert!(daemon.stop().success());
    let names: Vec<_> = fs::read_dir(daemon.dir()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(names, ["config.toml"]);

    daemon.restart();
    assert_eq!(daemon.client().stat("jobs_total"), "0");
}

#[test]
fn every_version_flag_prints_the_version() {
    for flag in ["--version", "-v", "-V"] {
        assert_eq!(stdout_of(flag), concat!("ztick ", env!("CARGO_PKG_VERSION"), "\n"), "{flag}");
    }
}

#[test]
fn help_names_the_options() {
    for flag in ["--help", "-h"] {
        assert_mentions(&stdout_of(flag), &["Usage:", "--config", "--version"]);
    }
}

fn start_holding_a_job() -> Daemon {
    let daemon = Daemon::setup().file("hold", "").start();
    let mut client = daemon.client();
    client.shell_rule("job.", &format!("echo $$ >> pids; {WHILE_HELD}"));
    client.ok("SET job.1 now");
    wait_until("the job to start", || daemon.read("pids").ends_with('\n'));
    daemon
}

/// Of all threads together, voluntary or not.
fn context_switches(daemon: &Daemon) -> u64 {
    let tasks = fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap();
    let text: String =
        tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("status")).ok()).collect();
    let counts = text.lines().filter_map(|line| line.split_once("ctxt_switches:"));
    counts.map(|(_, count)| count.trim().parse::<u64>().unwrap()).sum()
}

fn stdout_of(flag: &str) -> String {
    let output = ztick().arg(flag).output().unwrap();
    assert!(output.status.success(), "{flag}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn it_starts_although_a_process_of_the_last_daemon_holds_the_lock_for_a_moment() {
    let mut daemon = Daemon::start();
    daemon.kill();
    let mut holder = std::process::Command::new("flock");
    holder.arg(daemon.path("logfile")).args(["sh", "-c", "echo held; sleep 0.3"]);
    let holder = crate::support::Process::keeping_output(holder);
    holder.wait_for_line("held").unwrap();
    daemon.restart();
    assert_eq!(daemon.client().stat("jobs_total"), "0");
}

#[test]
fn jobs_get_the_limit_on_open_files_that_the_daemon_was_given() {
    let daemon = Daemon::setup().under(&["prlimit", "--nofile=1024:4096"]).start();
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", daemon.pid())).unwrap();
    assert!(
        !limits.lines().any(|line| line.starts_with("Max open files") && line.contains(" 1024 ")),
        "{limits}"
    );
    let mut client = daemon.client();
    client.shell_rule("a", "echo $(ulimit -Sn) $(ulimit -Hn) >limit");
    client.ok("SET a now");
    client.wait_for_status("a", "executed");
    assert_eq!(daemon.read("limit"), "1024 4096\n");
}
