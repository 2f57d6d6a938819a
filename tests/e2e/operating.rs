//! What a monitoring system, a log reader and a service manager get.

use std::{fs, os::unix::net::UnixDatagram, process::Command};

use serde_json::Value;

use crate::{
    assert_mentions,
    client::{fails, succeeds},
    support::{Daemon, PATIENCE, Signal, temp_dir, wait_until, ztick},
};

#[test]
fn metrics_are_there_without_otlp() {
    let daemon = Daemon::with_http();
    let mut client = daemon.client();
    client.shell_rule("a.", "[ $ZTICK_JOB_ID = a.good ]");
    client.all_ok(
        ["SET a.good now", "SET a.bad now", "SET far +1h", "SET gone +1h", "REMOVE gone"].map(String::from),
    );
    client.wait_for_status("a.good", "executed");
    client.wait_for_status("a.bad", "failed");
    let metrics = daemon.http().get("/metrics").body;
    let lines = [
        "# TYPE ztick_jobs_scheduled_total counter\nztick_jobs_scheduled_total 4\n",
        "ztick_jobs_executed_total{ztick_success=\"false\"} 1\n",
        "ztick_jobs_removed_total 1\n",
        "ztick_jobs_stored{ztick_status=\"planned\"} 1\n",
        "ztick_rules_active 1\n",
        "ztick_execution_lateness_ms_bucket{le=\"+Inf\"} 2\n",
        "ztick_execution_duration_ms_count 2\n",
    ];
    assert_mentions(&metrics, &lines);
}

#[test]
fn json_log_lines_hold_users_text_and_the_reason_for_a_failed_start() {
    let folder = temp_dir();
    let log = folder.path().join("log");
    let daemon =
        Daemon::setup().env("ZTICK_LOG_FORMAT", "json").start_logging_to(fs::File::create(&log).unwrap());
    daemon.client().ok(r#"SET "a \"b\"" now"#);
    wait_until("the warning", || fs::read_to_string(&log).unwrap().contains("no rule matches"));
    let text = fs::read_to_string(&log).unwrap() + &daemon.refused_start().stderr;
    let lines: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    assert!(lines.iter().all(|line| line["time"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok()));
    for (level, words) in [("info", "listening on"), ("warn", "they wait: a \"b\";"), ("error", "locked")] {
        assert!(
            lines
                .iter()
                .any(|line| line["level"] == level && line["message"].as_str().unwrap().contains(words))
        );
    }
}

#[test]
fn the_service_manager_is_told_of_each_state_and_jobs_do_not_get_its_socket() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let next = || {
        let mut state = [0; 64];
        let length = socket.recv(&mut state).unwrap();
        String::from_utf8_lossy(&state[..length]).into_owned()
    };
    // The daemon finds the socket full, and serves meanwhile.
    let fill = || {
        let sender = UnixDatagram::unbound().unwrap();
        sender.set_nonblocking(true).unwrap();
        sender.send_to(b"OTHER=1", &path).is_ok()
    };
    let others = (0..).take_while(|_| fill()).count();
    let mut daemon = Daemon::setup().env("NOTIFY_SOCKET", path.to_str().unwrap()).start();
    let mut client = daemon.client();
    assert_eq!(client.stat("jobs_total"), "0");
    (0..others).for_each(|_| assert_eq!(next(), "OTHER=1"));
    assert_eq!(next(), "READY=1");
    client.shell_rule("a", "[ -z \"$NOTIFY_SOCKET\" ]");
    client.ok("SET a now");
    client.wait_for_status("a", "executed");
    daemon.signal(Signal::HUP);
    assert_eq!([next(), next()], ["RELOADING=1", "READY=1"]);
    daemon.stop();
    assert_eq!(next(), "STOPPING=1");
}

#[test]
fn settings_without_effect_are_warned_of_and_check_reads_the_logfile() {
    let mut daemon =
        Daemon::setup().env("ZTICK_CONTROLLER_AUTHFILE", "a").env("ZTICK_LOG_LEVEL", "info").start();
    assert_mentions(&daemon.stderr(), &["the nearest is ZTICK_CONTROLLER_AUTH_FILE"]);
    assert_eq!(daemon.stderr().matches("[WARN]").count(), 1);

    let mut check = ztick();
    check.args(["-c", "config.toml", "check"]).current_dir(daemon.dir());
    assert_mentions(&succeeds(&mut check), &["OK"]);
    daemon.kill();
    fs::write(daemon.path("logfile"), "somebody's notes").unwrap();
    fails(&mut check, 1, &["not a ztick logfile"]);
}

#[test]
fn the_packaged_config_loads_as_it_is_and_with_its_commented_defaults() {
    let example = include_str!("../../packaging/config.toml");
    let is_default = |line: &&str| {
        !line.starts_with(' ')
            && !["/etc/", "postgres", "token ="].iter().any(|example| line.contains(example))
    };
    let uncommented = example.lines().map(|line| line.strip_prefix('#').filter(is_default).unwrap_or(line));
    for text in [example.to_owned(), uncommented.collect::<Vec<_>>().join("\n")] {
        let any_ports = Daemon::setup()
            .env("ZTICK_CONTROLLER_LISTEN", "127.0.0.1:0")
            .env("ZTICK_HTTP_LISTEN", "127.0.0.1:0");
        let daemon = any_ports.file("config.toml", text).start();
        daemon.wait_for_log("HTTP listening");
        assert_eq!(daemon.client().stat("persistence"), "logfile");
    }
}

#[test]
fn the_getting_started_page_is_true() {
    let ports =
        [crate::support::reserved_port(), crate::support::reserved_port()].map(|port| port.to_string());
    let page = include_str!("../../docs/getting-started.md").replace("5680", &ports[1]);
    follow(&page, temp_dir().path(), &format!("127.0.0.1:{}", ports[0]));
}

/// Runs each `$` line of the page in one shell, and compares what it prints, less times and ports. Returns what it printed.
pub fn follow(page: &str, folder: &std::path::Path, address: &str) -> String {
    let session =
        page.split("```console\n").skip(1).flat_map(|block| block.split("```").next().unwrap().lines());
    let (mut script, mut expected) =
        ("set -e; trap 'kill $(jobs -p) 2>&- || true' EXIT\n".to_owned(), Vec::new());
    for line in session {
        match line.strip_prefix("$ ") {
            // On a busy machine the page's pause may be too short.
            Some(start) if start.contains(" & ") => {
                script += &format!(
                    "{start}\nfor _ in $(seq 900); do ztick stat &>/dev/null && break; sleep 0.05; done\n"
                );
            }
            Some(kill) if kill.starts_with("kill") => script += &format!("{kill}; wait || true\n"),
            Some(command) => script += &format!("{command}\n"),
            None => expected.push(line),
        }
    }
    let binaries = std::path::Path::new(env!("CARGO_BIN_EXE_ztick")).parent().unwrap();
    let mut shell = Command::new("bash");
    shell.args(["-c", &script]).current_dir(folder).env_clear();
    shell.env("PATH", format!("{}:/usr/bin:/bin", binaries.display()));
    let printed = succeeds(shell.env("ZTICK_CONTROLLER_LISTEN", address).env("ZTICK_ADDR", address));

    let steady = |line: &str| {
        let changes =
            |word: &&str| word.contains(|c: char| c.is_ascii_digit()) || ["in", "ago", "now"].contains(word);
        line.split([' ', '(', ')', ','])
            .filter(|word| !word.is_empty() && !changes(word))
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert!(expected.len() > 10);
    assert_eq!(
        printed.lines().map(steady).collect::<Vec<_>>(),
        expected.into_iter().map(steady).collect::<Vec<_>>()
    );
    printed
}

#[test]
fn systemd_finds_no_fault_in_the_units() {
    let folder = tempfile::tempdir().unwrap();
    for (name, unit) in [
        ("ztick.service", include_str!("../../packaging/ztick.service")),
        ("ztick@root.service", include_str!("../../packaging/ztick@.service")),
    ] {
        assert_mentions(
            unit,
            &["Wants=network-online.target", "StartLimitIntervalSec=0", "LimitNOFILE=1024:"],
        );
        let path = folder.path().join(name);
        let unit =
            unit.replace("/usr/bin/ztick", env!("CARGO_BIN_EXE_ztick")).replace("/bin/kill", "/bin/true");
        fs::write(&path, unit).unwrap();
        let output = std::process::Command::new("systemd-analyze")
            .args(["verify", "--man=no"])
            .arg(path)
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && !said.contains("ztick"), "{said}");
    }
}

#[test]
fn lateness_counts_from_when_a_job_could_first_have_run() {
    let daemon = Daemon::with_http();
    let mut client = daemon.client();
    client.all_ok(["RULE SET all \"\" direct true", "SET once 2020-01-01"].map(String::from));
    client.all_ok(
        ["SET yearly 2020-01-01 cron=@yearly missed=all", "SET after 2020-01-01 needs=once"]
            .map(String::from),
    );
    client.wait_for_status("after", "executed");
    wait_until("the missed years", || client.list("QUERY yearly late=0s").is_empty());
    let metrics = daemon.http().get("/metrics").body;
    let figure = |name: &str| -> f64 {
        metrics.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).expect(name)
    };
    assert_eq!(figure("ztick_execution_lateness_ms_count"), figure("ztick_execution_duration_ms_count"));
    assert!(figure("ztick_execution_lateness_ms_sum") < 86_400_000.0, "{metrics}");
}
