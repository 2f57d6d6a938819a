//! Flows and batches over HTTP, on the command line, under a token, and in each store.

use std::{fs, process::Command};

use serde_json::json;

use crate::{
    WHILE_HELD, assert_mentions,
    client::{command, fails, succeeds},
    support::{Daemon, ztick},
};

fn cli(daemon: &Daemon, line: &str) -> Command {
    command(daemon, &line.split(' ').collect::<Vec<_>>())
}

#[test]
fn the_guide_to_resuming_a_flow_is_true() {
    let daemon = Daemon::start();
    let guide = include_str!("../../docs/flows.md").split("```sh\n").skip(1);
    let script: String = guide.map(|block| block.split("```").next().unwrap()).collect();
    let folder = std::path::Path::new(env!("CARGO_BIN_EXE_ztick")).parent().unwrap().display();
    let mut shell = Command::new("sh");
    shell.args(["-ec", &format!("PATH={folder}:$PATH\n{script}")]).current_dir(daemon.dir());
    let output = succeeds(shell.env("ZTICK_ADDR", daemon.address().to_string()));
    assert_mentions(&output, &["it needs the job 'etl.load', which has failed", "3 jobs retried"]);
    assert_eq!(daemon.read("done"), "etl.extract\netl.load\netl.index\netl.announce\n");
}

#[test]
fn an_array_may_have_its_jobs_in_any_order_and_what_is_shown_can_be_put_back() {
    let daemon = Daemon::with_http();
    let mut http = daemon.http();
    daemon.client().shell_rule("j.", "echo $ZTICK_JOB_ID >>ran");
    let rows = (0..5000).map(|n| json!({"id": format!("row.{n}"), "time": "+1h", "batch": "a/b"}));
    let first = [
        json!({"id": "j.report", "time": "now", "needs_batch": ["a/b"], "needs": ["j.b"], "run_if": "finished"}),
        json!({"id": "j.b", "time": "now", "needs": "j.a"}),
    ];
    let jobs =
        json!(Vec::from_iter(first.into_iter().chain(rows).chain([json!({"id": "j.a", "time": "now"})])));
    assert_eq!(http.post("/jobs", &jobs.to_string()).status, 200);
    assert_eq!(http.get("/jobs/j.b?wait=60s").ok()["needed_by"], json!(["j.report"]));
    let report = http.get("/jobs/j.report").ok();
    assert_eq!((&report["waiting"], &report["needs_status"]), (&json!("needs"), &json!({"j.b": "executed"})));
    assert_eq!(http.put("/jobs/j.report", &report.to_string()).ok(), report);
    assert_eq!(
        http.get("/batches/a%2Fb").ok(),
        json!({"name": "a/b", "planned": 5000, "triggered": 0, "executed": 0, "failed": 0, "needed_by": ["j.report"]})
    );
    assert_eq!(http.get("/jobs?batch=a%2Fb&limit=2").ids(), ["row.0", "row.1"]);
    http.get("/batches/other").refused(404, "nothing");
    let circle = r#"[{"id":"x","time":"now","needs":["y"]},{"id":"y","time":"now","needs":["x"]}]"#;
    http.post("/jobs", circle).refused(409, "circle");
    http.put("/jobs/x?if=absent", r#"{"time":"now","needs":["y"]}"#).refused(409, "does not exist");
    assert_eq!(http.post("/bulk/cancel", r#"{"batch":"a/b"}"#).ok(), json!({"count": 5000}));
    assert_eq!(http.get("/jobs/j.report?wait=60s").ok()["status"], "executed");
    assert_eq!(daemon.read("ran"), "j.a\nj.b\nj.report\n");
}

#[test]
fn the_command_line_waits_for_a_batch_and_imports_no_flow() {
    let daemon = Daemon::setup().file("hold", "").file("rows.csv", "id,time,needs\nx,now,row.1\n").start();
    daemon.client().shell_rule("row.", &format!("{WHILE_HELD}; [ $ZTICK_JOB_ID != row.2 ]"));
    let run = |line| succeeds(&mut cli(&daemon, line));
    fails(&mut cli(&daemon, "batch wait rows"), 1, &["no job is in the batch 'rows'"]);
    run("job set row.1 now --batch rows");
    run("job set row.2 now --batch rows");
    run("job set row.sum now --needs-batch rows --needs row.1 --needs row.2 --run-if finished");
    assert_mentions(
        &run("job get row.sum"),
        &["needs: a job or a batch", "row.1 (triggered)", "row.2 (", "finished"],
    );
    assert_mentions(&run("batch get rows"), &["TRIGGERED", "row.sum"]);
    fails(&mut cli(&daemon, "batch wait rows --timeout 50ms"), 1, &["within 50ms"]);
    fs::remove_file(daemon.path("hold")).unwrap();
    fails(&mut cli(&daemon, "batch wait rows"), 1, &["1 of the 2 jobs in the batch 'rows' failed"]);
    assert_mentions(&run("job remove --batch rows --status failed --yes"), &["1 job removed"]);
    assert_mentions(&run("batch wait rows --json"), &[r#""executed":1,"failed":0"#]);
    fails(&mut cli(&daemon, "job import rows.csv"), 1, &["line 2: needs cannot be imported"]);
}

#[test]
fn a_token_names_and_sees_only_its_own_jobs_and_batches() {
    let auth = "[token.a]\nsecret = 'a'\nnamespace = 'a.'\n[token.all]\nsecret = 'all'\nnamespace = '*'\n";
    let config = "controller.auth_file = 'auth.toml'\nhttp.listen = '127.0.0.1:0'";
    let daemon = Daemon::setup().config(config).file("auth.toml", auth).start();
    let [mut own, mut all] = ["a", "all"].map(|token| daemon.http().with_token(token));
    all.put("/jobs/b.1", r#"{"time":"+1h","batch":"b.rows"}"#).ok();
    all.put("/jobs/a.1", r#"{"time":"+1h","needs":["b.1"]}"#).ok();
    all.put("/jobs/b.2", r#"{"time":"+1h","needs":["a.1"]}"#).ok();
    for option in
        [r#""needs":["b.1"]"#, r#""needs":["b.9"]"#, r#""batch":"b.rows""#, r#""needs_batch":["b.rows"]"#]
    {
        own.put("/jobs/a.2", &format!(r#"{{"time":"now",{option}}}"#)).refused(403, "must start with 'a.'");
    }
    ["/batches/b.rows", "/jobs?batch=b.rows"]
        .iter()
        .for_each(|path| own.get(path).refused(403, "the batch's name"));
    let shown = own.get("/jobs/a.1").ok();
    assert!(shown.get("needs_status").or(shown.get("needed_by")).is_none(), "{shown}");
}

/// Leaves the daemon stopped, and returns what it has shown.
fn store_a_flow(daemon: &mut Daemon) -> Vec<String> {
    let mut client = daemon.client();
    client.all_ok(
        [
            "RULE SET w \"\" worker",
            "SET free now needs_batch=nobody batch=rows",
            "SET a +1h batch=rows",
            "SET b now needs=a needs=free needs_batch=rows run_if=finished",
        ]
        .map(String::from),
    );
    let claim: serde_json::Value = serde_json::from_str(&client.list("CLAIM w wait=60s")[0]).unwrap();
    client.ok(&format!("RELEASE {} delay=1h", claim["token"].as_str().unwrap()));
    // It would now wait for this job, if it were not stored that its needs have been met.
    client.ok("SET late +1h batch=nobody");
    let shown = show_flow(daemon);
    daemon.stop();
    shown
}

fn show_flow(daemon: &Daemon) -> Vec<String> {
    let shown = daemon.client().pipeline(["SHOW free", "SHOW a", "SHOW b", "BATCH rows"].map(String::from));
    assert_mentions(&shown[0], &[r#""waiting":"snoozed""#]);
    shown
}

#[test]
fn the_logfile_keeps_a_flow() {
    let mut daemon = Daemon::start();
    let before = store_a_flow(&mut daemon);
    daemon.restart();
    assert_eq!(show_flow(&daemon), before);
    let dump = succeeds(ztick().arg("dump").arg(daemon.path("logfile")));
    assert_mentions(&dump, &[r#"needs=["a","free"]"#, r#"batch="rows""#, "needs_met_at="]);
}

#[cfg(feature = "postgres")]
#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_keeps_a_flow_and_a_job_may_need_one_that_a_transaction_has_just_set() {
    use crate::support::{Postgres, postgres};

    let server = Postgres::start();
    let mut daemon = Daemon::with_config(&server.config());
    let before = store_a_flow(&mut daemon);
    daemon.restart();
    assert_eq!(show_flow(&daemon), before);
    let mut client = daemon.client();
    for n in 0..20 {
        server.sql(&format!("SELECT ztick.set_job('called.{n}', now())"));
        client.ok(&format!("SET next.{n} now needs=called.{n}"));
    }
    let call = r#"SELECT ztick.set_job('x', now(), options => '{"needs": ["a"]}')"#;
    assert_mentions(&postgres::sql(&server.url(), call).unwrap_err(), &["needs cannot be given here"]);
}
