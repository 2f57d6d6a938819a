//! Ending attempts early: by a cancel, at a timeout, and at a shutdown.

mod killed;

use std::fs;

use serde_json::{Value, json};

use crate::{
    WHILE_HELD, assert_mentions,
    support::{Client, Daemon, Process, Receiver, Signal, quoted, wait_for, wait_until},
};

/// Shell text that runs while the file `hold` exists, deaf to SIGTERM and in the process group that `timeout` makes.
/// Each run adds a line to the file `runs`: `alone`, or `overlap` if a process of an earlier run is still there.
pub const HOLDS_A_LOCK: &str = "timeout 600 sh -c 'trap \"\" TERM; exec 9>lock; \
    if flock -n 9; then echo alone; else echo overlap; fi >>runs; while [ -e hold ]; do sleep 0.02; done'; true";

/// Waits until a job has written a process's id to the file.
pub fn pid_from(daemon: &Daemon, file: &str) -> u32 {
    wait_for(file, || daemon.read(file).strip_suffix('\n')?.parse().ok())
}

fn show(client: &mut Client, id: &str) -> Value {
    serde_json::from_str(client.send(&format!("SHOW {id}")).strip_prefix("OK ").expect(id)).unwrap()
}

/// Returns once the script has printed something.
fn start(client: &mut Client, id: &str, options: &str, script: &str) -> Value {
    client.ok(&format!("RULE SET {id} {id} {options} shell {}", quoted(script)));
    client.ok(&format!("SET {id} now"));
    wait_for(id, || {
        Some(show(client, id)["running"].take()).filter(|running| running["output_bytes"].as_u64() > Some(0))
    })
}

fn errors(job: &Value) -> Value {
    job["attempts"].as_array().unwrap().iter().map(|attempt| attempt["error"].clone()).collect()
}

#[test]
fn a_cancel_ends_the_whole_session_even_if_it_ignores_sigterm() {
    let daemon = Daemon::setup().config("runner.kill_grace = '100ms'").file("hold", "").start();
    let mut client = daemon.client();
    let deaf = format!("sh -c 'trap \"\" TERM; echo $$; {WHILE_HELD}'");
    for (id, script) in
        [("a", format!("trap '' TERM; {deaf} & wait")), ("b", format!("timeout 600 {deaf}; true"))]
    {
        let running = start(&mut client, id, "retries=5", &script);
        client.ok(&format!("CANCEL {id}"));
        assert_eq!(client.status(id).unwrap(), "failed");
        wait_until("the attempt", || client.stat("executions_inflight") == "0");
        assert!(
            !Process::is_running(running["output"].as_str().unwrap().trim().parse().unwrap()),
            "{script}"
        );
        assert_eq!(errors(&show(&mut client, id)), json!(["cancelled"]));
    }
}

#[test]
fn a_command_under_timeout_gets_sigterm_and_its_grace_at_a_shutdown() {
    let config = "runner.shutdown_grace = '1ms'\nrunner.kill_grace = '1h'";
    let mut daemon = Daemon::setup().config(config).file("hold", "").start();
    let command = format!("trap \": >warned\" TERM; echo begun; {WHILE_HELD}; : >ended");
    start(&mut daemon.client(), "a", "", &format!("timeout 600 sh -c '{command}'; true"));
    daemon.signal(Signal::TERM);
    wait_until("the signal", || daemon.path("warned").exists());
    fs::remove_file(daemon.path("hold")).unwrap();
    assert!(daemon.wait().success() && daemon.path("ended").exists());
}

#[test]
fn a_retry_after_a_timeout_adds_no_copy_of_a_command_under_timeout() {
    let daemon = Daemon::setup().config("runner.kill_grace = '50ms'").file("hold", "").start();
    let mut client = daemon.client();
    client.ok(&format!("RULE SET a a timeout=300ms retries=100 backoff=1ms shell {}", quoted(HOLDS_A_LOCK)));
    client.ok("SET a now");
    wait_until("three attempts", || daemon.read("runs").lines().count() >= 3);
    assert!(!daemon.read("runs").contains("overlap"));
}

#[test]
fn a_signalled_process_that_exits_with_0_has_not_succeeded() {
    let mut daemon = Daemon::start();
    let mut client = daemon.client();
    let script = "trap 'echo done; exit 0' TERM; echo begun; sleep 600 & wait";
    start(&mut client, "a", "on_success=next.", script);
    client.ok("CANCEL a");
    client.ok(&format!("RULE SET b b on_success=next. timeout=300ms shell {}", quoted(script)));
    client.ok("SET b now");
    client.wait_for_status("b", "failed");
    wait_until("the last output", || show(&mut client, "a")["attempts"][0]["output"] == "begun\ndone\n");
    daemon.restart();
    let mut client = daemon.client();
    for (id, error) in [("a", "cancelled"), ("b", "timed out after 300ms")] {
        let job = show(&mut client, id);
        assert_eq!((&job["status"], errors(&job)), (&json!("failed"), json!([error])));
    }
    assert_eq!(client.list("QUERY next."), [""; 0]);
}

#[test]
fn a_cancel_closes_a_webhooks_connection_and_holds_back_a_brokers_message() {
    let (daemon, receiver) = (Daemon::start(), Receiver::plain());
    // It takes connections, and never answers the password.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let mut client = daemon.client();
    client.ok(&format!(
        "RULE SET w w. concurrency=300 timeout=1h http POST http://{}/hang",
        receiver.address()
    ));
    client.ok(&format!(
        "RULE SET b b. timeout=1h redis redis://:secret@{} RPUSH list",
        silent.local_addr().unwrap()
    ));
    client.all_ok((0..300).flat_map(|n| [format!("SET w.{n} now"), format!("SET b.{n} now")]));
    wait_until("the attempts", || {
        receiver.requests().len() == 300 && client.stat("executions_inflight") == "600"
    });
    assert_eq!(client.send("BULK CANCEL \"\""), "OK 600");
    wait_until("their end", || receiver.closed() == 300 && client.stat("executions_inflight") == "0");
    assert_eq!(
        (client.stat("jobs_failed"), errors(&show(&mut client, "b.7"))),
        ("600".into(), json!(["cancelled"]))
    );
}

#[test]
fn a_shutdown_goes_on_answering_and_a_second_signal_interrupts_what_is_left() {
    let config = "runner.shutdown_grace = '1h'\nrunner.kill_grace = '100ms'\nhttp.listen = '127.0.0.1:0'";
    let mut daemon = Daemon::setup().config(config).file("hold", "").start();
    let mut client = daemon.client();
    start(&mut client, "short", "", &format!("echo begun; {WHILE_HELD}"));
    start(&mut client, "polite", "", "trap 'exit 0' TERM; echo begun; sleep 600 & wait");
    start(
        &mut client,
        "stubborn",
        "delivery=at_most_once on_failure=alert.",
        "trap '' TERM; echo begun; sleep 600",
    );
    daemon.signal(Signal::TERM);
    daemon.wait_for_log("waiting up to 1h");

    daemon.http().get("/ready").refused(503, "shutting down");
    let mut late = daemon.client();
    late.all_ok(["SET short.new now", "PAUSE polite"].map(String::from));
    fs::remove_file(daemon.path("hold")).unwrap();
    late.wait_for_status("short", "executed");
    assert_eq!(show(&mut late, "short.new")["waiting"], "workers");
    daemon.signal(Signal::INT);
    assert!(daemon.wait().success());
    assert_mentions(
        &daemon.stderr(),
        &["job polite failed (rule polite, attempt 1): interrupted", "job stubborn failed"],
    );

    daemon.restart();
    let mut client = daemon.client();
    for (id, status) in [("polite", "planned"), ("stubborn", "failed")] {
        let job = show(&mut client, id);
        assert_eq!(
            (&job["status"], errors(&job), &job["attempts"][0]["output"]),
            (&json!(status), json!(["interrupted"]), &json!("begun\n"))
        );
    }
    assert_eq!(client.list("QUERY alert.stubborn.").len(), 1);
}
