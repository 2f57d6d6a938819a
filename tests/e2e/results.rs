//! Results, waits and partial changes, over HTTP, on the command line and through a restart.

use serde_json::{Value, json};

use crate::{
    FAR_NS, assert_mentions,
    client::{command, fails, succeeds},
    support::{Client, Collector, Daemon, Process, wait_for, wait_until},
};

fn token(client: &mut Client) -> String {
    let row: Value = serde_json::from_str(&client.list("CLAIM w wait=60s lease=1h")[0]).unwrap();
    row["token"].as_str().unwrap().into()
}

fn show(client: &mut Client, id: &str) -> Value {
    serde_json::from_str(&client.send(&format!("SHOW {id}"))["OK ".len()..]).unwrap()
}

#[test]
fn a_result_reaches_those_who_wait_over_http_and_on_the_command_line() {
    let daemon = Daemon::with_http();
    let (mut http, mut waiter) = (daemon.http(), daemon.http());
    ["w", "v"].into_iter().for_each(|id| {
        drop(http.put(&format!("/rules/{id}"), &json!({"pattern": id, "runner": "worker"}).to_string()).ok())
    });
    assert_eq!(http.put("/jobs/v1", r#"{"time":"+1h","max_delay":"1ms","priority":3}"#).ok()["priority"], 3);
    assert_eq!(http.get("/jobs/v1?wait=10ms").ok()["status"], "planned");
    http.get("/jobs/none?wait=1m").refused(404, "nothing");
    http.get("/jobs/v1?wait=2m").refused(400, "wait");
    waiter.write("GET /jobs/v1?wait=60s HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let mut shell = Process::keeping_stdout(command(&daemon, &["job", "wait", "v1", "--result"]));
    http.post("/rules/w/claim", r#"{"also":["u"]}"#).refused(404, "'u'");
    let token = http.post("/rules/w/claim", r#"{"also":["v"],"worker":"box"}"#).ok()[0]["token"].take();
    let update =
        |action: &str, name: &str| json!([{"token": token, "action": action, name: {"done": 1}}]).to_string();
    http.post("/claims", &update("extend", "progress")).ok();
    assert_eq!(http.get("/jobs/v1").ok()["running"]["progress"], json!({"done": 1}));
    assert_eq!(http.get("/rules/v").ok()["workers"][0]["running"], 1);
    http.post("/claims", &update("done", "result")).ok();

    let job = waiter.read().ok();
    assert_eq!((&job["result"], shell.wait().code()), (&json!({"done": 1}), Some(0)));
    assert_eq!(shell.wait_for_line("done").map(|_| shell.output()), Some("{\"done\":1}\n".into()));
    assert_eq!(http.get("/jobs?results=true").ok()[0]["result"], job["result"]);
    assert_mentions(&succeeds(&mut command(&daemon, &["job", "get", "v1"])), &["result", "priority"]);
    assert_eq!(http.put("/jobs/v1", &job.to_string()).ok().get("result"), None);
}

#[test]
fn waits_cost_no_wake_ups_and_end_when_the_daemon_stops() {
    let mut daemon = Daemon::start();
    let (mut client, mut waiter) = (daemon.client(), daemon.client());
    client.ok(&format!("SET a {FAR_NS}"));
    waiter.write("w WAIT a\n".repeat(5000));
    assert_eq!(waiter.send("GET none"), "ERROR");
    wait_until("half a second without a wake-up", || {
        let before = daemon.process().context_switches();
        #[allow(clippy::disallowed_methods, reason = "nothing is to happen")]
        std::thread::sleep(std::time::Duration::from_millis(500));
        daemon.process().context_switches() == before
    });
    daemon.signal(crate::support::Signal::TERM);
    assert_eq!(waiter.read_to_end(), "w ERROR unavailable shutting down\n".repeat(5000));
    assert!(daemon.wait().success());
}

#[test]
fn waits_are_bounded_and_those_of_a_client_that_has_gone_make_room() {
    let daemon = Daemon::with_config("limits.max_memory_mib = 1");
    let (mut client, mut waiter) = (daemon.client(), daemon.client());
    client.ok(&format!("SET a {FAR_NS}"));
    waiter.write("w WAIT a\n".repeat(1000));
    assert_mentions(&waiter.read_line(), &["ERROR unavailable", "waits are open"]);
    // It leaves replies unread, so the daemon hears of its going.
    drop(waiter);
    wait_until("room for a wait", || client.send("WAIT a wait=1ms").starts_with("OK"));
}

#[test]
fn an_operator_changes_one_option_and_frees_a_dead_workers_claim() {
    let daemon = Daemon::setup()
        .config("http.listen = '127.0.0.1:0'\ncontroller.auth_file = 'auth.toml'")
        .file("auth.toml", "[token.all]\nsecret = 'all-secret'\nnamespace = '*'\n[token.w]\nsecret = 'w-secret'\nnamespace = 'w.'")
        .start();
    let ztick = |line: &str| {
        let mut command = command(&daemon, &Vec::from_iter(line.split(' ')));
        command.env("ZTICK_TOKEN", "all-secret");
        command
    };
    let (mut all, mut narrow) =
        (daemon.http().with_token("all-secret"), daemon.http().with_token("w-secret"));
    succeeds(&mut ztick(
        "rule set w.s w.s. --env KEY=hidden --env OLD=1 --rate 9/s --if absent shell printenv",
    ));
    fails(&mut ztick("rule set w.s w.s. --if absent worker"), 1, &["exists already"]);
    succeeds(&mut ztick("rule update w.s --retries 2 --unset rate --unset env.OLD"));
    fails(&mut ztick("rule update w.s shell true"), 1, &["must give env anew"]);
    narrow.request("PATCH", "/rules/w.s", &[], r#"{"retries":3}"#).refused(403, "shell runner");
    let rule = all.request("PATCH", "/rules/w.s", &[], r#"{"timeout":"1m"}"#).ok();
    assert_eq!(
        ["retries", "rate", "env"].map(|name| rule[name].clone()),
        [json!(2), Value::Null, json!({"KEY": "***"})]
    );
    succeeds(&mut ztick("job set w.s.1 now"));
    assert_mentions(
        all.get("/jobs/w.s.1?wait=60s").ok()["attempts"][0]["output"].as_str().unwrap(),
        &["KEY=hidden"],
    );

    succeeds(&mut ztick("rule set w.w w.w. worker"));
    narrow.request("PATCH", "/rules/w.w", &[], r#"{"pattern":"other."}"#).refused(403, "the pattern");
    for id in ["w.w.1", "w.w.2"] {
        let run_id = all.put(&format!("/jobs/{id}"), r#"{"time":"now"}"#).ok()["run_id"].take();
        assert_eq!(all.post("/rules/w.w/claim", r#"{"lease":"1d"}"#).ok()[0]["run_id"], run_id);
    }
    all.post(&format!("/jobs/w.w.1/cancel?run_id={:032}", 0), "").refused(409, "current run");
    all.post("/jobs/w.w.1/cancel?force=true", r#"{"force":false}"#).refused(400, "not in both");
    assert_eq!(all.post("/jobs/w.w.1/cancel?force=true", "").ok()["error"], "cancelled");
    succeeds(&mut ztick("job cancel w.w.2 --force"));
    assert_eq!(all.get("/rules/w.w").ok()["running"], 0);
}

#[test]
fn an_attempts_span_joins_the_jobs_trace_or_links_to_it() {
    let collector = Collector::start();
    let endpoint = format!("enabled = true\nendpoint = 'http://{}'", collector.address());
    let daemon = Daemon::with_config(&format!("[telemetry]\n{endpoint}\nflush_interval_ms = 20"));
    let (mut client, trace) = (daemon.client(), format!("00-{}-{}-01", "07".repeat(16), "08".repeat(8)));
    client.ok(r#"RULE SET all "" shell "echo $TRACEPARENT""#);
    client.all_ok(["soon now", "later +2m"].map(|job| format!("SET {job} traceparent={trace}")));
    client.ok("RUN later");
    let mut spans = wait_for("both spans", || {
        Some(Vec::from_iter(collector.spans().into_iter().filter(|span| span.name == "ztick.execution")))
            .filter(|spans| spans.len() == 2)
    });
    spans.sort_by_key(|span| span.links.len());
    assert_eq!((&spans[0].trace_id[..], &spans[0].parent_span_id[..]), (&[7; 16][..], &[8; 8][..]));
    assert_eq!((&spans[1].links[0].span_id[..], spans[1].parent_span_id.len()), (&[8; 8][..], 0));
    assert_ne!(spans[1].trace_id, [7; 16]);
    let span: String = spans[0].span_id.iter().map(|byte| format!("{byte:02x}")).collect();
    client.send("WAIT soon");
    assert_eq!(
        show(&mut client, "soon")["attempts"][0]["output"],
        format!("00-{}-{span}-01\n", "07".repeat(16))
    );
}

fn keeps_results_snoozes_and_deadlines(config: &str) -> Daemon {
    let mut daemon = Daemon::with_config(config);
    let mut client = daemon.client();
    client.ok("RULE SET w w. worker");
    for (id, report) in
        [("w.done", r#"DONE $ result={"b":1.0,"a":"\u0000"}"#), ("w.later", "RELEASE $ delay=1d")]
    {
        client.ok(&format!("SET {id} now priority=-7"));
        let token = token(&mut client);
        client.ok(&report.replace('$', &token));
    }
    client.ok("SET w.edited +1d max_delay=1h");
    let all =
        |client: &mut Client| ["done", "later", "edited"].map(|id| client.send(&format!("SHOW w.{id}")));
    let before = all(&mut client);
    assert_mentions(&before.concat(), &[r#""result":{"b":1.0,"a":"\u0000"}"#, "snoozed", r#""priority":-7"#]);
    daemon.stop();
    daemon.restart();
    let mut client = daemon.client();
    client.ok("SET w.edited +1d max_delay=1h");
    assert_eq!(all(&mut client), before);
    daemon
}

#[test]
fn the_logfile_keeps_results_snoozes_and_deadlines() {
    let daemon = keeps_results_snoozes_and_deadlines("");
    let dump = succeeds(crate::support::ztick().arg("dump").arg(daemon.path("logfile")));
    assert_mentions(&dump, &[r#"result={"b":1.0"#, "snoozed=true", "priority=-7"]);
}

#[cfg(feature = "postgres")]
#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_keeps_results_snoozes_and_deadlines() {
    keeps_results_snoozes_and_deadlines(&crate::support::Postgres::start().config());
}
