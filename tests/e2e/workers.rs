//! Pull workers over real connections, and `ztick work`.

use std::{fs, thread};

use serde_json::{Value, json};

use crate::{
    WHILE_HELD, assert_mentions,
    client::{command, fails, succeeds},
    stopping::{HOLDS_A_LOCK, pid_from},
    support::{Client, Daemon, Process, Signal, reserved_port, wait_until},
};

fn start(config: &str, options: &str) -> (Daemon, Client) {
    let listen = format!("controller.listen = '127.0.0.1:{}'\nhttp.listen = '127.0.0.1:0'", reserved_port());
    let daemon = Daemon::setup().config(&listen).config(config).file("hold", "").start();
    let mut client = daemon.client();
    client.ok(&format!("RULE SET w w. {options} worker"));
    (daemon, client)
}

fn show(client: &mut Client, id: &str) -> Value {
    serde_json::from_str(&client.send(&format!("SHOW {id}"))[3..]).unwrap()
}

fn claim(client: &mut Client, options: &str) -> Value {
    serde_json::from_str(&client.list(&format!("CLAIM w wait=60s {options}"))[0]).unwrap()
}

fn wait_for_claimers(client: &mut Client, count: usize) {
    wait_until("the claimers", || {
        client.list("LISTRULES format=json")[0].contains(&format!(r#""claimers":{count}"#))
    });
}

fn work(daemon: &Daemon, options: &[&str], script: &str) -> Process {
    let mut command = command(daemon, &[&["work", "w"], options, &["--", "sh", "-c", script]].concat());
    command.current_dir(daemon.dir());
    Process::keeping_output(command)
}

#[test]
fn the_longest_waiting_claimer_goes_first_and_later_requests_are_not_held_up() {
    let (daemon, mut client) = start("", "");
    let [mut first, mut second] = [1, 2].map(|count| {
        let mut claimer = daemon.client();
        claimer.write("c CLAIM w wait=60s\n");
        wait_for_claimers(&mut client, count);
        claimer
    });
    second.write("s SET w.1 now\n");
    assert_mentions(&first.read_line(), &[r#""job_id":"w.1""#]);
    client.ok("SET w.2 +20ms");
    assert_mentions(&second.read_line(), &[r#""job_id":"w.2""#]);
    assert_eq!([second.read_line(), second.read_line()], ["c OK", "s OK"]);
    assert_eq!(client.list("CLAIM w wait=20ms"), [""; 0]);
}

#[test]
fn a_client_that_has_gone_costs_no_attempt_and_one_that_only_stops_sending_gets_its_job() {
    let (mut daemon, mut client) = start("", "delivery=at_most_once");
    let (mut line, mut http) = (daemon.client(), daemon.http());
    line.write("c CLAIM w wait=60s\nd SHOW w.1\n");
    http.write(
        "POST /rules/w/claim HTTP/1.1\r\nHost: localhost\r\nContent-Length: 14\r\n\r\n{\"wait\":\"60s\"}",
    );
    wait_for_claimers(&mut client, 2);
    drop((line, http));
    wait_for_claimers(&mut client, 0);

    client.ok("SET w.1 now");
    // It has asked and gone before the daemon looks. A first reply shows that it was accepted while it was there.
    let mut gone = daemon.client();
    gone.list("STAT");
    daemon.pause();
    gone.write("c CLAIM w lease=1h worker=gone\n");
    drop(gone);
    daemon.signal(Signal::CONT);
    wait_until("it to be given back", || {
        fs::read(daemon.path("logfile")).unwrap().windows(4).any(|name| name == b"gone")
    });
    client.wait_for_status("w.1", "planned");

    let mut half = daemon.client();
    half.write("c CLAIM w\n");
    half.half_close();
    let reply = half.read_to_end();
    drop(half);
    assert_mentions(&reply, &[r#""attempt":1"#]);
    assert_eq!(client.list("CLAIM w wait=200ms"), [""; 0]);
    client.ok(&format!("DONE {}", reply.split('"').nth(3).unwrap()));
}

#[test]
fn claims_work_over_http_and_keep_to_tokens() {
    let auth = "[token.all]\nsecret='all'\nnamespace='*'\n[token.other]\nsecret='other'\nnamespace='o.'\n\
        [token.reader]\nsecret='reader'\nnamespace='*'\nread_only=true";
    let config = "controller.auth_file = 'auth'\nhttp.listen = '127.0.0.1:0'";
    let daemon = Daemon::setup().config(config).file("auth", auth).start();
    let [mut all, mut other, mut reader] =
        ["all", "other", "reader"].map(|token| daemon.http().with_token(token));
    all.put("/rules/w", r#"{"pattern":"w.","runner":{"type":"worker"},"retries":1,"key_concurrency":9}"#)
        .ok();
    all.post(
        "/jobs",
        &Value::from_iter((0..5).map(|n| json!({"id": format!("w.{n}"), "execution": "now"}))).to_string(),
    )
    .ok();
    other.post("/rules/w/claim", "").refused(403, "namespace");
    reader.post("/rules/w/claim", "").refused(403, "read-only");
    all.post("/rules/w/claim?max=2", "").refused(400, "in the body");
    all.post("/rules/w/claim", r#"{"wait":5}"#).refused(400, "wait must be a string");
    let rows = all.post("/rules/w/claim", r#"{"max":5,"wait":"1m"}"#).ok();
    let update = |n: usize, action| json!({"token": rows[n]["token"], "action": action});
    assert_eq!(other.post("/claims", &json!([update(0, "done")]).to_string()).ok(), json!(["lost"]));
    all.post("/claims", &json!([update(0, "done"), update(1, "dine")]).to_string()).refused(400, "index 1");
    all.post("/jobs/w.3/cancel", "").ok();
    let failure = json!({"token": rows[1]["token"], "action": "fail", "error": "a\nb", "retry": false});
    let updates = json!([
        update(0, "done"),
        failure,
        update(2, "release"),
        update(3, "extend"),
        update(4, "extend"),
        update(0, "fail")
    ]);
    assert_eq!(
        all.post("/claims", &updates.to_string()).ok(),
        json!(["ok", "ok", "ok", "cancelled", "ok", "lost"])
    );
    let statuses = (0..5).map(|n| reader.get(&format!("/jobs/w.{n}")).ok()["status"].clone());
    assert_eq!(Value::from_iter(statuses), json!(["executed", "failed", "planned", "failed", "triggered"]));

    let token = rows[4]["token"].as_str().unwrap();
    let dump = succeeds(crate::support::ztick().arg("dump").arg(daemon.path("logfile")));
    assert_mentions(&dump, &[r#"worker="unnamed""#]);
    for shown in [dump, daemon.stderr(), all.get("/jobs/w.4").ok().to_string()] {
        assert!(!shown.contains(token));
    }
}

fn keeps_claims(config: &str) {
    let (mut daemon, mut client) = start(&format!("runner.shutdown_grace = '1h'\n{config}"), "");
    client.all_ok(["SET w.1 now payload=x", "SET w.2 now"].map(String::from));
    let [kept, dead] = ["lease=1h worker=é", "lease=2s"].map(|options| claim(&mut client, options));
    let mut waiting = daemon.client();
    waiting.write("c CLAIM w wait=60s\n");
    wait_for_claimers(&mut client, 1);
    client.ok("COMPACT");
    assert!(daemon.stop().success());
    assert_eq!(waiting.read_line(), "c ERROR unavailable shutting down");
    daemon.restart();
    client = daemon.client();
    assert_eq!(show(&mut client, "w.1")["running"]["worker"], "é");
    client.ok(&format!("DONE {}", kept["token"]));
    let again = claim(&mut client, "");
    assert_eq!((&again["run_id"], &again["attempt"]), (&dead["run_id"], &json!(2)));
    daemon.restart();
    wait_until("it to lead", || daemon.client().send("GET w.1").starts_with("OK executed"));
}

#[test]
fn the_logfile_keeps_claims_and_a_shutdown_waits_for_none() {
    keeps_claims("");
}

#[cfg(feature = "postgres")]
#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_keeps_claims() {
    let server = crate::support::Postgres::start();
    keeps_claims(&server.config());
}

#[test]
fn a_waiting_claimer_costs_no_wake_ups() {
    let (daemon, mut client) = start("", "");
    let mut claimer = daemon.client();
    claimer.write("c CLAIM w wait=60s\n");
    wait_for_claimers(&mut client, 1);
    wait_until("half a second without a wake-up", || {
        let before = daemon.process().context_switches();
        #[allow(clippy::disallowed_methods, reason = "nothing is to happen")]
        thread::sleep(std::time::Duration::from_millis(500));
        daemon.process().context_switches() == before
    });
}

#[test]
fn work_gives_a_program_what_the_direct_runner_does() {
    let (daemon, mut client) = start("", "retries=1 backoff=1ms no_retry=3");
    let script = "env | grep ZTICK_ | grep -v RULE_ID | sort; cat; exit ${ZTICK_JOB_ID#w.}";
    let payloads = [r#"json="\"a\\nb\"""#, "json=null", r#"json={"n":1e40}"#];
    let attempts = |client: &mut Client| {
        let ids = ["w.0", "w.3", "w.4"];
        client.all_ok(ids.iter().zip(payloads).map(|(id, payload)| format!("SET {id} 2020-01-01 {payload}")));
        wait_until("their end", || client.stat("jobs_failed") == "2" && client.stat("jobs_executed") == "1");
        let brief = |attempt: &Value| [attempt["error"].clone(), attempt["output"].clone()];
        ids.map(|id| show(client, id)["attempts"].as_array().unwrap().iter().map(brief).collect::<Vec<_>>())
    };
    let _worker = work(&daemon, &["--concurrency", "2"], script);
    let worked = attempts(&mut client);
    client.ok(&format!(
        "RULE SET w w. retries=1 backoff=1ms no_retry=3 direct sh -c {}",
        crate::support::quoted(script)
    ));
    assert_eq!((worked.each_ref().map(Vec::len), &worked), ([1, 1, 2], &attempts(&mut client)));
    fails(&mut command(&daemon, &["work", "w", "--", "true"]), 1, &["runner is direct"]);
    fails(&mut command(&daemon, &["work", "none", "--", "true"]), 1, &["there is no rule"]);
    fails(&mut command(&daemon, &["work", "w", "--", "./typo"]), 1, &["does not exist"]);
}

#[test]
fn work_sends_output_outlasts_a_restart_and_stops_what_is_cancelled() {
    let (mut daemon, mut client) = start("", "");
    let mut worker = work(
        &daemon,
        &["--concurrency", "3", "--name", "box"],
        &format!("trap 'echo bye; exit 0' TERM; echo hi; {WHILE_HELD}"),
    );
    client.all_ok(["SET w.1 now", "SET w.2 now"].map(String::from));
    wait_until("output", || {
        ["w.1", "w.2"].iter().all(|id| show(&mut client, id)["running"]["output"] == "hi\n")
    });
    assert_mentions(&succeeds(&mut command(&daemon, &["job", "get", "w.1"])), &["worker box"]);
    daemon.restart();
    client = daemon.client();
    client.ok("CANCEL w.1");
    wait_until("its end", || {
        show(&mut client, "w.1")["attempts"][0]["output"].as_str().unwrap().ends_with("bye\n")
    });
    let cancelled = show(&mut client, "w.1");
    assert_eq!([&cancelled["status"], &cancelled["attempts"][0]["error"]], ["failed", "cancelled"]);
    worker.signal(Signal::TERM);
    worker.wait_for_line("finishing the jobs").unwrap();
    wait_for_claimers(&mut client, 0);
    fs::remove_file(daemon.path("hold")).unwrap();
    assert!(worker.wait().success());
    assert_eq!(
        show(&mut client, "w.2")["attempts"]
            .as_array()
            .unwrap()
            .iter()
            .map(|attempt| &attempt["success"])
            .collect::<Vec<_>>(),
        [true]
    );
}

#[test]
fn work_stops_a_program_at_its_timeout_and_at_a_second_signal() {
    let (daemon, mut client) = start("", "timeout=300ms");
    let mut worker = work(
        &daemon,
        &[],
        &format!("trap 'echo $ZTICK_JOB_ID >>stopped; exit 0' TERM; echo hi; {WHILE_HELD}"),
    );
    client.ok("SET w.1 now");
    wait_until("it to be stopped", || daemon.read("stopped") == "w.1\n");
    wait_until("the outcome to be stored", || show(&mut client, "w.1")["status"] == "failed");
    assert_eq!(show(&mut client, "w.1")["error"], "timed out after 300ms");
    client.all_ok(["RULE SET w w. worker", "SET w.2 now"].map(String::from));
    wait_until("output", || show(&mut client, "w.2")["running"]["output"] == "hi\n");
    assert_mentions(&worker.output(), &["has failed: timed out after 300ms"]);
    assert!(!worker.output().contains("may not be recorded"), "{}", worker.output());
    worker.signal(Signal::INT);
    worker.wait_for_line("finishing the jobs").unwrap();
    worker.signal(Signal::INT);
    assert!(worker.wait().success());
    assert_eq!((&claim(&mut client, "")["attempt"], &*daemon.read("stopped")), (&json!(2), "w.1\nw.2\n"));
}

#[test]
fn work_reports_a_timeout_that_the_daemon_has_not_seen_whatever_the_exit_status() {
    let (mut daemon, mut client) = start("", "timeout=2s");
    let script = format!("trap 'exit 0' TERM; echo $$ >pid; {WHILE_HELD}");
    let worker = work(&daemon, &[], &script);
    client.ok("SET w.1 now");
    let program = pid_from(&daemon, "pid");
    // A restarted daemon counts the timeout anew, and so takes the report.
    daemon.kill();
    wait_until("the program to be stopped", || !Process::is_running(program));
    daemon.restart();
    client = daemon.client();
    client.wait_for_status("w.1", "failed");
    assert_eq!(show(&mut client, "w.1")["error"], "timed out after 2s");
    assert_mentions(&worker.output(), &["has failed: timed out after 2s"]);
}

#[test]
fn work_stops_a_whole_session_at_a_cancel_and_when_it_is_killed() {
    let (daemon, mut client) = start("", "");
    let options = ["--lease", "3s", "--kill-grace", "100ms"];
    let mut worker = work(&daemon, &options, HOLDS_A_LOCK);
    let expect_runs = |runs| {
        wait_until("the run", || daemon.read("runs").lines().count() >= runs);
        assert!(!daemon.read("runs").contains("overlap"));
    };
    client.ok("SET w.1 now");
    expect_runs(1);
    client.all_ok(["CANCEL w.1", "SET w.2 now"].map(String::from));
    expect_runs(2);
    worker.kill();
    let _next = work(&daemon, &options, HOLDS_A_LOCK);
    expect_runs(3);
}

#[test]
fn work_keeps_its_token_to_itself_and_lets_a_background_program_write() {
    let auth = "[token.all]\nsecret = 'hush'\nnamespace = '*'";
    let daemon =
        Daemon::setup().config("controller.auth_file = 'auth'").file("auth", auth).file("hold", "").start();
    let with_token = |args: &[&str]| {
        let mut command = command(&daemon, args);
        command.env("ZTICK_TOKEN", "hush");
        command
    };
    succeeds(&mut with_token(&["rule", "set", "w", "w.", "worker"]));
    succeeds(&mut with_token(&["job", "set", "w.1", "now"]));
    let script = format!("({WHILE_HELD}; head -c 1000000 /dev/zero && : >written) & env >env; echo $$ >pid");
    let mut worker = Process::keeping_output(with_token(&["work", "w", "--", "sh", "-c", &script]));
    pid_from(&daemon, "pid");
    assert!(daemon.read("env").contains("ZTICK_JOB_ID=w.1") && !daemon.read("env").contains("hush"));
    worker.signal(Signal::TERM);
    assert!(worker.wait().success());
    fs::remove_file(daemon.path("hold")).unwrap();
    wait_until("the background program", || daemon.path("written").exists());
}
