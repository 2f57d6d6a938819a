//! What workers' claims and outcomes write to PostgreSQL.

use serde_json::Value;

use crate::support::{Client, Daemon, Postgres, Redis, wait_until};

const JOBS: usize = 200;

/// A daemon whose rule `w` has due jobs.
fn with_jobs(server: &Postgres) -> (Daemon, Client) {
    let daemon = Daemon::with_config(&format!("{}lease = '2s'", server.config()));
    let mut client = daemon.client();
    client.ok("RULE SET w w. worker");
    client.all_ok((0..JOBS).map(|n| format!("SET w.{n} now payload={}", "x".repeat(100))));
    (daemon, client)
}

fn claim_all(client: &mut Client) -> Vec<Value> {
    let mut jobs = Vec::new();
    while jobs.len() < JOBS {
        let rows = client.list(&format!("CLAIM w max={JOBS} lease=1h wait=30s"));
        jobs.extend(rows.iter().map(|row| serde_json::from_str::<Value>(row).unwrap()));
    }
    jobs
}

fn done(job: &Value) -> String {
    format!("DONE {}", job["token"].as_str().unwrap())
}

#[test]
#[ignore = "needs PostgreSQL"]
fn claims_that_last_reach_their_jobs_rows_and_leave_the_log_empty() {
    let server = Postgres::start();
    let (_daemon, mut client) = with_jobs(&server);
    let jobs = claim_all(&mut client);
    let count =
        |what: &str| server.sql(&format!("SELECT count(*) FROM ztick.{what}")).parse::<usize>().unwrap();
    wait_until("the claims to move", || {
        count("jobs WHERE status = 'triggered' AND claim IS NOT NULL") == JOBS
    });
    wait_until("an empty log", || count("claims") == 0);
    client.all_ok(jobs.iter().map(done));
    assert_eq!(count("jobs WHERE status = 'executed' AND claim IS NULL"), JOBS);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_clean_stop_leaves_every_claim_in_its_jobs_row() {
    let server = Postgres::start();
    let (mut daemon, mut client) = with_jobs(&server);
    claim_all(&mut client);
    daemon.stop();
    assert_eq!(
        server.sql("SELECT DISTINCT status FROM ztick.jobs; SELECT count(*) FROM ztick.claims"),
        "triggered\n0"
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn jobs_that_keep_failing_leave_room_for_dropping_others() {
    let (server, redis) = (Postgres::start(), Redis::start(&[]));
    let daemon = Daemon::with_config(&format!("limits.max_jobs = 4001\n{}", server.config()));
    let (mut client, url) = (daemon.client(), format!("redis://{}", redis.address()));
    redis.cli(&["SET", "text", "x"]);
    client.ok(&format!("RULE SET bad bad. retries=1000 backoff=1ms max_backoff=1ms redis {url} RPUSH text"));
    client.ok(&format!("RULE SET good good. redis {url} RPUSH list"));
    client.all_ok((0..4000).map(|n| format!("SET bad.{n} now")));
    // Each takes the place of the one before.
    for n in 0..3 {
        client.ok(&format!("SET good.{n} now"));
        client.wait_for_status(&format!("good.{n}"), "executed");
    }
    assert_eq!((client.status("good.1"), client.stat("jobs_failed")), (None, "0".into()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_crash_neither_loses_nor_revives_a_claim_that_is_only_in_the_log() {
    let server = Postgres::start();
    let (mut daemon, mut client) = with_jobs(&server);
    // However slow this machine is, no claim is moved.
    server.sql(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'not yet'; END $$;
        CREATE TRIGGER refuse BEFORE UPDATE ON ztick.jobs FOR EACH ROW WHEN (NEW.claim IS NOT NULL) EXECUTE FUNCTION refuse()",
    );
    let jobs = claim_all(&mut client);
    daemon.wait_for_log("not yet");
    daemon.kill();
    assert_eq!(
        server.sql("DROP TRIGGER refuse ON ztick.jobs; SELECT DISTINCT status FROM ztick.jobs"),
        "planned"
    );

    let restart = |daemon: &mut Daemon| {
        daemon.restart();
        daemon.wait_for_log("leading");
        let mut client = daemon.client();
        wait_until("it to lead", || client.stat("role") == "leader");
        client
    };
    let mut client = restart(&mut daemon);
    assert_eq!(client.stat("jobs_triggered"), JOBS.to_string());
    let (first, second) = jobs.split_at(JOBS / 2);
    client.all_ok(first.iter().map(done));
    daemon.kill();

    let mut client = restart(&mut daemon);
    assert_eq!(
        ["jobs_executed", "jobs_triggered"].map(|key| client.stat(key)),
        [JOBS / 2; 2].map(|n| n.to_string())
    );
    client.all_ok(second.iter().map(done));
    assert_eq!(
        server.sql("SELECT DISTINCT status, jsonb_array_length(attempts) FROM ztick.jobs"),
        "executed|1"
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_outcome_fits_in_the_page_of_its_job() {
    let server = Postgres::start();
    let (_daemon, mut client) = with_jobs(&server);
    let pages = || server.sql("SELECT id, (ctid::text::point)[0] FROM ztick.jobs ORDER BY id");
    let before = pages();
    for _ in 0..JOBS {
        let job = serde_json::from_str(&client.list("CLAIM w wait=30s")[0]).unwrap();
        client.ok(&done(&job));
    }
    assert_eq!(pages(), before);
}
