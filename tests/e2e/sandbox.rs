//! `ztick sandbox`, and its clock.

use std::{fs, process::Command};

use crate::{
    assert_mentions,
    support::{Client, Daemon, Process, temp_dir, wait_until, ztick},
};

const START_NS: u64 = 1_893_456_000_000_000_000;
const HOUR_NS: u64 = 3_600_000_000_000;

fn start() -> (Process, Client) {
    let mut command = ztick();
    command.args(["sandbox", "--at", "2030-01-01"]).env("ZTICK_CONTROLLER_TOKEN", "for another daemon");
    let sandbox = Process::keeping_stdout(command);
    sandbox.wait_for_line("127.0.0.1:").unwrap();
    let client = Client::connect(sandbox.output().trim().parse().unwrap());
    (sandbox, client)
}

#[test]
fn an_advance_runs_each_job_at_its_time_and_waits_for_it() {
    let ((_sandbox, mut client), folder) = (start(), temp_dir());
    let runs = folder.path().join("runs");
    let script =
        format!("sleep 0.05; echo $ZTICK_JOB_ID $ZTICK_ATTEMPT >>{}; [ $ZTICK_JOB_ID = a ]", runs.display());
    client.ok(&format!(r#"RULE SET all "" retries=1 backoff=1h timeout=1m shell "{script}""#));
    client.all_ok(["SET a +1d every=1d", "SET b +36h"].map(String::from));
    assert_eq!(client.send("ADVANCE now"), format!("OK {START_NS}"));
    assert_eq!(client.send("ADVANCE +3d"), format!("OK {}", START_NS + 72 * HOUR_NS));
    assert_eq!(fs::read_to_string(runs).unwrap(), "a 1\nb 1\nb 2\na 1\na 1\n");
    assert_mentions(&client.send("SHOW b"), &[r#""started_at":"2030-01-02T12:00:00Z""#]);
    assert_mentions(&client.send("ADVANCE 2030-01-01"), &["invalid_args", "does not go back"]);
}

#[test]
fn a_step_ends_where_a_job_falls_due_and_a_wait_ends_in_real_time() {
    let (_sandbox, mut client) = start();
    client.all_ok(["RULE SET w w. worker", "SET w.1 +1h", "SET w.2 +2h"].map(String::from));
    assert_eq!(client.list("CLAIM w wait=20ms"), [""; 0]);
    while client.list("CLAIM w").is_empty() {
        client.send("ADVANCE +9h step=true");
    }
    assert_eq!(client.send("ADVANCE now"), format!("OK {}", START_NS + HOUR_NS));
    assert_mentions(&client.send("WAIT w.2 wait=20ms"), &["planned"]);
}

#[test]
fn it_ends_with_its_parent() {
    let mut shell = Command::new("sh");
    shell.args(["-c", r#""$0" sandbox & wait"#, env!("CARGO_BIN_EXE_ztick")]);
    let mut parent = Process::keeping_stdout(shell);
    parent.wait_for_line("127.0.0.1:").unwrap();
    let sandbox = parent.children(None)[0];
    parent.kill();
    wait_until("it to end", || !Process::is_running(sandbox));
}

#[test]
fn no_other_daemon_moves_its_clock() {
    assert_mentions(&Daemon::start().client().send("ADVANCE +1h"), &["invalid_command", "ztick sandbox"]);
}
