//! Jobs that are set and removed inside a transaction.

use serde_json::Value;

use crate::{
    FAR_NS, assert_mentions,
    client::{fails, succeeds},
    postgres_setup::{copy, logfile},
    support::{
        Client, Daemon, Postgres,
        postgres::{PASSWORD, Psql, config, sql},
        quoted, temp_dir, wait_until,
    },
};

/// As a time in SQL.
const FAR: &str = "to_timestamp(4000000000)";

/// With the schema, and no daemon.
fn prepared() -> Postgres {
    let server = Postgres::start();
    Daemon::with_config(&server.config()).stop();
    server
}

fn wait_for_inbox(server: &Postgres) {
    wait_until("an empty inbox", || server.sql("SELECT count(*) FROM ztick.inbox") == "0");
}

fn payload(client: &mut Client, id: &str) -> Value {
    wait_until(id, || client.status(id).is_some());
    let shown = client.send(&format!("SHOW {}", quoted(id)));
    serde_json::from_str::<Value>(&shown["OK ".len()..]).unwrap()["payload"].take()
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer"]
fn the_example_in_the_docs_works_through_a_pooler_and_only_once_it_is_granted() {
    let page = include_str!("../../docs/transactions.md");
    let [example, grant, trigger] = ["BEGIN;", "GRANT", "CREATE FUNCTION"].map(|start| {
        page.split("```sql\n").find(|block| block.starts_with(start)).unwrap().split("```").next().unwrap()
    });
    let server = prepared();
    let pooler = server.pooler();
    let app = pooler.url.replace("admin", "app");
    server.sql(&format!("CREATE ROLE app LOGIN PASSWORD '{PASSWORD}'; GRANT CREATE ON SCHEMA public TO app"));
    sql(&app, "CREATE TABLE orders (id bigint, item text)").unwrap();
    for step in ["", "GRANT USAGE ON SCHEMA ztick TO app"] {
        server.sql(step);
        for call in [example, "SELECT ztick.remove_job('a')"] {
            assert_mentions(&sql(&app, call).unwrap_err(), &["permission denied"]);
        }
    }
    server.sql(grant);
    assert_mentions(&sql(&app, "TABLE ztick.inbox").unwrap_err(), &["permission denied"]);
    sql(&app, &example.replace("42", "41").replace("COMMIT", "ROLLBACK")).unwrap();
    sql(&app, example).unwrap();

    let daemon = Daemon::with_config(&config(&pooler.url));
    let mut client = daemon.client();
    assert_eq!(payload(&mut client, "mail.order.42").to_string(), r#"{"order":42}"#);
    assert_eq!(client.stat("jobs_total"), "1");
    sql(&app, &format!("{trigger} INSERT INTO orders VALUES (43, 'tea')")).unwrap();
    assert_eq!(payload(&mut client, "mail.order.43")["item"], "tea");

    let rows = "INSERT INTO orders VALUES (44, NULL); SELECT ztick.set_job('a', now(), orders) FROM orders WHERE id = 44";
    assert_mentions(&sql(&app, &format!("BEGIN; {rows}")).unwrap_err(), &["to_jsonb"]);

    client.shell_rule("now.", "cat > input");
    sql(
        &app,
        "SELECT ztick.remove_job('mail.order.42'), ztick.set_job('now.1', now(), to_json('hello'::text))",
    )
    .unwrap();
    client.wait_for_status("now.1", "executed");
    assert_eq!((daemon.read("input"), client.status("mail.order.42")), ("hello".into(), None));
    wait_for_inbox(&server);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_functions_take_and_refuse_what_the_daemon_does() {
    let server = Postgres::start();
    server.sql("CREATE DATABASE bytes ENCODING 'SQL_ASCII' TEMPLATE template0");
    let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
    let string = |bytes: usize| format!("\"{}\"", "x".repeat(bytes - 2));
    let ids =
        ["", "a b", "é€\u{a0}😀", "a\u{1}", "\u{7f}", "\u{85}", r"\'", &"é".repeat(512), &"x".repeat(1025)]
            .map(String::from);
    let payloads = [
        " {\"b\": 1,  \"a\": 12345678901234567890} ",
        "null",
        "7",
        "\"é\"",
        "",
        "{",
        "[1,]",
        "hello",
        r#""\u0000""#,
        r#""\ud83d\uDE00""#,
        r#""\ud83d""#,
        r#""\ude00""#,
        r#""\\ud83d""#,
        r#"["\ud83d"]"#,
        &nested(64),
        &nested(65),
        &nested(100_000),
        &format!("[{}[]]", "{},".repeat(100)),
        &format!(r#"["\\","\"{}"]"#, nested(70)),
        &format!(r#"["\\",{}]"#, nested(64)),
        &"[".repeat(70),
        &string(256 << 10),
        &string((256 << 10) + 1),
    ]
    .map(String::from);
    let cases: Vec<_> = (ids.into_iter().map(|id| (id, "1".to_owned())))
        .chain(payloads.into_iter().enumerate().map(|(n, payload)| (format!("payload.{n}"), payload)))
        .collect();
    for url in [server.url(), server.url().replace("/postgres", "/bytes")] {
        let (daemon, reference) = (Daemon::with_config(&config(&url)), Daemon::start());
        let (mut client, mut reference) = (daemon.client(), reference.client());
        for (id, json) in &cases {
            let reply = reference.send(&format!("SET {} {FAR_NS} json={}", quoted(id), quoted(json)));
            let result = sql(&url, &format!("SELECT ztick.set_job($q${id}$q$, {FAR}, $q${json}$q$)"));
            assert_eq!(result.is_ok(), reply == "OK", "{id:.20}: {reply}, and {result:?}");
            match result {
                Ok(_) => {
                    wait_until(id, || client.status(id).is_some());
                    let show = format!("SHOW {}", quoted(id));
                    assert_eq!(client.send(&show), reference.send(&show));
                }
                Err(error) if error.contains("ztick: ") => {}
                Err(error) => assert_mentions(&error, &["invalid input syntax for type json"]),
            }
        }
    }
    for (call, words) in [
        ("set_job(NULL, now())", "an id cannot be empty"),
        ("remove_job('')", "an id cannot be empty"),
        ("set_job('a', NULL)", "out of range"),
        ("set_job('a', 'infinity')", "out of range"),
        ("set_job('a', '2263-01-01')", "from 1678 to 2262"),
    ] {
        assert_mentions(&sql(&server.url(), &format!("SELECT ztick.{call}")).unwrap_err(), &[words]);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn calls_apply_in_order_whenever_they_commit_and_hold_nobody_up() {
    let server = Postgres::start();
    let daemon = Daemon::with_config(&server.config());
    let (mut client, mut slow) = (daemon.client(), Psql::connect(&server.url()));
    client.shell_rule("never", "touch ran");
    slow.run(&format!(
        "BEGIN; SELECT ztick.set_job('slow', {FAR}, '1'), ztick.set_job('shared', {FAR}, '1')"
    ));
    server.sql(&format!("SELECT ztick.set_job('quick', '2096-10-02 07:06:40.000001Z', '2'), ztick.set_job('shared', {FAR}, '2')"));
    assert_eq!(payload(&mut client, "shared"), 2);
    assert_eq!(
        (client.send("GET quick"), client.status("slow")),
        (format!("OK planned {}", FAR_NS + 1000), None)
    );
    slow.run(&format!("SELECT ztick.set_job('shared', {FAR}, '3'); COMMIT"));
    assert_eq!((payload(&mut client, "slow"), payload(&mut client, "shared")), (1.into(), 3.into()));

    // Far more calls for one id than a page or a batch takes, among calls for others.
    server.sql(&format!(
        "BEGIN;
         SELECT count(ztick.set_job('never', now(), n)) FROM generate_series(1, 3000) AS n; SELECT ztick.remove_job('never');
         SELECT count(ztick.set_job('many', {FAR}, n)) FROM generate_series(1, 120000) AS n;
         SELECT count(ztick.set_job('job.' || n % 5000, {FAR}, n)) FROM generate_series(1, 15000) AS n;
         SELECT ztick.remove_job('unknown');
         COMMIT"
    ));
    assert_eq!(payload(&mut client, "many"), 120_000);
    wait_for_inbox(&server);
    assert_eq!(
        server.sql("SELECT count(*), min(payload::integer) FROM ztick.jobs WHERE id LIKE 'job.%'"),
        "5000|10001"
    );
    assert_eq!((client.status("never"), daemon.path("ran").exists()), (None, false));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn at_a_ceiling_calls_wait_and_are_counted_while_removals_pass_them() {
    let server = prepared();
    server.sql(&format!(
        "SELECT count(ztick.set_job('job.' || n, {FAR})) FROM generate_series(1, 3000) AS n;
         INSERT INTO ztick.inbox (id, at) VALUES ('', now())"
    ));
    let setup = Daemon::setup().config(&server.config());
    let daemon = setup.config("limits.max_jobs = 100\nhttp.listen = '127.0.0.1:0'").start();
    let waits = |rows: u32| {
        let line = format!("\nztick_inbox_waiting {rows}\n");
        wait_until(&line, || daemon.http().get("/metrics").body.contains(&line));
        assert_eq!(server.sql("SELECT count(*) FROM ztick.inbox"), rows.to_string());
    };
    waits(2901);
    daemon.wait_for_log("max_jobs");
    daemon.wait_for_log("the row of '' cannot be read");
    server.sql("DELETE FROM ztick.inbox WHERE id = ''; SELECT count(ztick.remove_job(id)) FROM (TABLE ztick.jobs LIMIT 40) AS jobs");
    waits(2860);
    server.sql("SELECT count(ztick.remove_job(id)) FROM ztick.inbox");
    waits(0);
    assert_eq!(daemon.client().stat("jobs_total"), "100");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_leader_that_is_killed_loses_no_call_and_applies_none_twice() {
    let server = prepared();
    // A call that is applied a second time would also set its job a second time.
    server.sql(&format!(
        "CREATE FUNCTION once() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''set twice''; END';
         CREATE TRIGGER once BEFORE UPDATE ON ztick.jobs FOR EACH ROW EXECUTE FUNCTION once();
         SELECT count(ztick.set_job('job.' || n, {FAR})) FROM generate_series(1, 60000) AS n"
    ));
    let counts = "SELECT (SELECT count(*) FROM ztick.jobs) + (SELECT count(*) FROM ztick.inbox)";
    let mut daemon = Daemon::with_config(&(server.config() + "lease = '2s'"));
    for taken in [5_000, 20_000, 60_000] {
        let mut client = daemon.client();
        wait_until("calls to be taken", || client.stat("jobs_total").parse::<u32>().unwrap() >= taken);
        assert!(!daemon.stderr().contains("set twice"));
        daemon.restart();
        assert_eq!(server.sql(counts), "60000");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_copy_takes_the_calls_along() {
    let (server, folder) = (Postgres::start(), temp_dir());
    let mut daemon = Daemon::with_config(&server.config());
    daemon.client().all_ok(["gone", "kept", "moved"].map(|id| format!("SET {id} +1h")));
    daemon.stop();
    let mut open = Psql::connect(&server.url());
    open.run(&format!(
        "BEGIN; SELECT ztick.remove_job('gone'), ztick.set_job('moved', now()), ztick.set_job('moved', {FAR}), \
         ztick.set_job('new', {FAR}, '[1]')"
    ));
    fails(&mut copy(folder.path(), &server.config(), &logfile("copy")), 1, &["is still open"]);
    open.run("COMMIT");
    assert_mentions(
        &succeeds(&mut copy(folder.path(), &server.config(), &logfile("copy"))),
        &["copied 3 jobs"],
    );
    let daemon = Daemon::with_config(&logfile(folder.path().join("copy")));
    let mut client = daemon.client();
    assert_eq!((client.status("gone"), client.send("GET moved")), (None, format!("OK planned {FAR_NS}")));
    assert_eq!(payload(&mut client, "new")[0], 1);

    server.sql("DELETE FROM ztick.jobs");
    drop(daemon);
    fails(&mut copy(folder.path(), &logfile("copy"), &server.config()), 1, &["not empty"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_functions_run_none_of_their_callers_code() {
    let server = prepared();
    let trap = |arguments: &str, result: &str| {
        format!("({arguments}) RETURNS {result} LANGUAGE plpgsql AS 'BEGIN RAISE ''the trap has run''; END';")
    };
    let mut traps = format!(
        "CREATE SCHEMA mine; CREATE TYPE mine.number AS ENUM ('7'); CREATE FUNCTION mine.shown{}
         CREATE CAST (mine.number AS text) WITH FUNCTION mine.shown; CREATE TYPE mine.json AS ENUM ();
         CREATE FUNCTION mine.octet_length{} CREATE FUNCTION mine.concat{} CREATE FUNCTION mine.btrim{}",
        trap("mine.number", "text"),
        trap("text", "integer"),
        trap("text", "text"),
        trap("text, text", "text"),
    );
    for kind in ["text", "integer", "timestamptz"] {
        traps += &format!("CREATE FUNCTION mine.compare{}", trap(&format!("{kind}, {kind}"), "boolean"));
        for name in ["=", "<=", ">=", ">", "~", "-"] {
            traps += &format!(
                "CREATE OPERATOR mine.{name} (LEFTARG = {kind}, RIGHTARG = {kind}, FUNCTION = mine.compare);"
            );
        }
    }
    server.sql(&format!(
        r#"{traps} SET search_path = mine, pg_catalog;
           SELECT ztick.set_job('a', now(), '7'::mine.number), ztick.set_job('é', now(), '"7"'), ztick.remove_job('b')"#
    ));
    assert_eq!(server.sql("SELECT string_agg(payload, ' ' ORDER BY id) FROM ztick.inbox"), r#"7 "7""#);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_command_takes_effect_after_the_calls_for_its_job() {
    let server = prepared();
    let daemon = Daemon::with_config(&server.config());
    let mut client = daemon.client();
    for n in 0..5 {
        let set = |id: &str| server.sql(&format!("SELECT ztick.set_job('{id}{n}', {FAR}, '1')"));
        set("removed");
        client.ok(&format!("REMOVE removed{n}"));
        set("cancelled");
        client.ok(&format!("CANCEL cancelled{n}"));
        set("replaced");
        client.ok(&format!("SET replaced{n} +1h json=2"));
        set("kept");
        assert_mentions(&client.send(&format!("SET kept{n} +1h if=absent")), &["exists already"]);
        client.ok(&format!("SET again{n} +1h every=1h"));
        server.sql(&format!("SELECT ztick.remove_job('again{n}')"));
        client.ok(&format!("SET again{n} +1h json=3"));
    }
    wait_for_inbox(&server);
    let jobs = server.sql(
        "SELECT DISTINCT rtrim(id, '01234'), status, payload, count(*) OVER () FROM ztick.jobs ORDER BY 1",
    );
    assert_eq!(jobs, "again|planned|3|20\ncancelled|failed|1|20\nkept|planned|1|20\nreplaced|planned|2|20");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_command_supersedes_a_call_that_a_ceiling_holds_back_and_waits_for_no_other() {
    let server = prepared();
    let daemon = Daemon::setup().config(&server.config()).config("limits.max_jobs = 1").start();
    let mut client = daemon.client();
    client.ok("SET filler +1h");
    server
        .sql(&format!("SELECT count(ztick.set_job('job.' || n, {FAR})) FROM generate_series(1, 3000) AS n"));
    for command in ["REMOVE job.1", "CANCEL job.2", "PAUSE JOB filler"] {
        client.ok(command);
    }
    for command in ["RUN job.3", "SET job.4 +1h"] {
        assert_mentions(&client.send(command), &["unavailable", "max_jobs"]);
    }
    let left = server.sql("SELECT id FROM ztick.inbox WHERE length(id) = 5 AND id < 'job.5' ORDER BY id");
    assert_eq!(left, "job.3\njob.4");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_call_does_not_end_a_schedule() {
    let server = prepared();
    let setup = Daemon::setup().config(&server.config()).config("rules.dir = 'rules'");
    let daemon = setup.file("rules/jobs.toml", "[[job]]\nid = 'declared'\ncron = '@yearly'").start();
    daemon.client().ok("SET backup +1h every=1d");
    daemon.client().wait_for_status("declared", "planned");
    for (call, cause) in [
        ("set_job('backup', now())", "repeats"),
        ("set_job('declared', now())", "from a file"),
        ("remove_job('declared')", "from a file"),
    ] {
        assert_mentions(&sql(&server.url(), &format!("SELECT ztick.{call}")).unwrap_err(), &[cause]);
    }
    // As from a transaction that made its call before the job was set.
    server.sql("INSERT INTO ztick.inbox (id, at) VALUES ('backup', now())");
    assert_mentions(&daemon.wait_for_log("is dropped"), &["backup", "repeats"]);
    assert_eq!(server.sql("SELECT every FROM ztick.jobs WHERE id = 'backup'"), "1d");
    server.sql(&format!("SELECT ztick.remove_job('backup'); SELECT ztick.set_job('backup', {FAR})"));
    wait_for_inbox(&server);
    assert_eq!(server.sql("SELECT every IS NULL FROM ztick.jobs WHERE id = 'backup'"), "t");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_call_takes_options_and_bad_ones_harm_no_job() {
    let (server, page) = (prepared(), include_str!("../../docs/transactions.md"));
    let example = page
        .split("```sql\n")
        .find(|block| block.contains("options =>"))
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let call = |id: &str, options: &str| format!("SELECT ztick.set_job('{id}', {FAR}, '1', '{options}');");
    for (options, cause) in [
        ("[]", "JSON object"),
        (r#"{"prioity":1}"#, "unknown option 'prioity'"),
        (r#"{"priority":101}"#, "from -100 to 100"),
        (r#"{"cron":5}"#, "cron must be a string"),
        (r#"{"every":"1h","max_delay":"1m"}"#, "runs once"),
    ] {
        assert_mentions(&sql(&server.url(), &call("a", options)).unwrap_err(), &[cause]);
    }
    let bad = r#"{"cron":"61 * * * *"}"#;
    server.sql(
        &[
            example,
            &call("kept", r#"{"priority":3,"paused":true,"tz":null}"#),
            &call("kept", bad),
            &call("new", bad),
        ]
        .concat(),
    );
    let daemon = Daemon::with_config(&server.config());
    let mut client = daemon.client();
    let mut show = |id: &str| {
        wait_for_inbox(&server);
        wait_until(id, || client.status(id).is_some());
        serde_json::from_str::<Value>(&client.send(&format!("SHOW {id}"))["OK ".len()..]).unwrap()
    };
    let (report, kept, new) = (show("report.acme"), show("kept"), show("new"));
    assert_eq!((report["tz"].as_str(), report["priority"].as_i64()), (Some("Europe/Paris"), Some(5)));
    assert_eq!((kept["priority"].as_i64(), kept["paused"].as_bool()), (Some(3), Some(true)));
    assert_mentions(&new.to_string(), &[r#""status":"failed""#, "set_job was given bad options"]);
    server.sql(&example.replace("5}", "6}"));
    wait_until("the new priority", || show("report.acme")["priority"] == 6);
    assert_eq!(show("report.acme")["execution"], report["execution"]);
    let entries = succeeds(&mut crate::client::command(&daemon, &["history", "--event", "refused"]));
    assert_mentions(&entries, &["kept", "new", "bad options"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn those_who_could_call_set_job_still_can_after_the_upgrade() {
    let server = Postgres::start();
    server.sql(include_str!("../fixtures/postgres-v2.sql"));
    server.sql(&format!(
        "CREATE ROLE \"an app\" LOGIN PASSWORD '{PASSWORD}'; CREATE ROLE other; GRANT USAGE ON SCHEMA ztick TO PUBLIC;
         GRANT EXECUTE ON FUNCTION ztick.set_job TO \"an app\"; UPDATE ztick.lease SET expires_at = now();
         CREATE FUNCTION public.own() RETURNS void LANGUAGE sql BEGIN ATOMIC SELECT ztick.set_job('own', {FAR}); END"
    ));
    let daemon = Daemon::with_config(&server.config());
    daemon.wait_for_log("leading");
    let call = |role: &str| {
        sql(
            &server.url(),
            &format!("SET ROLE {role}; SELECT ztick.set_job('a', {FAR}, '1', '{{}}'), public.own()"),
        )
    };
    assert_mentions(&call("other").unwrap_err(), &["permission denied"]);
    call("\"an app\"").unwrap();
    let mut client = daemon.client();
    wait_until("both jobs", || {
        client.send("GET a").starts_with("OK") && client.send("GET own").starts_with("OK")
    });
}
