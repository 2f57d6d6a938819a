//! One PostgreSQL as people run it: behind a pooler, with settings of their own, slow, or far away.

use crate::{
    FAR_NS, assert_mentions,
    support::{
        Client, Daemon, Postgres,
        postgres::{PASSWORD, Psql, config, sql, url},
        proxy::Proxy,
        wait_until,
    },
};

fn sets(prefix: &str, count: u32) -> impl Iterator<Item = String> {
    (0..count).map(move |n| format!("SET {prefix}{n} {FAR_NS}"))
}

fn wait_to_lead(daemon: &Daemon) -> Client {
    let mut client = daemon.client();
    wait_until("it to lead", || client.stat("role") == "leader");
    client
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer"]
fn groups_share_a_pooler_in_transaction_mode_and_leave_nothing_on_its_connections() {
    let server = Postgres::start();
    let pooler = server.pooler();
    // All three of its connections are opened, and then take turns.
    let mut others = [(); 3].map(|()| Psql::connect(&pooler.url));
    for step in ["BEGIN; CREATE TEMP TABLE jobs (a int); CREATE TEMP TABLE lease (a int)", "COMMIT"] {
        others.iter_mut().for_each(|other| other.run(step));
    }
    let start = |schema| Daemon::with_config(&format!("{}schema = '{schema}'", config(&pooler.url)));
    let [mut one, standby, two] = ["one", "one", "two"].map(start);
    let mut clients = [one.client(), two.client()];
    for (first, second) in sets("one.", 50).zip(sets("two.", 50)) {
        clients[0].ok(&first);
        clients[1].ok(&second);
    }
    for schema in ["one", "two"] {
        let rows =
            format!("SELECT count(*), count(*) FILTER (WHERE id LIKE '{schema}.%') FROM {schema}.jobs");
        assert_eq!(server.sql(&rows), "50|50");
    }
    one.stop();
    assert_eq!(wait_to_lead(&standby).stat("jobs_total"), "50");
    let left = "SELECT name FROM pg_settings WHERE source = 'session' AND name <> ALL('{application_name,client_encoding}') \
        UNION SELECT name FROM pg_prepared_statements";
    for _ in 0..12 {
        assert_eq!(sql(&pooler.url, left).unwrap(), "");
    }
    assert!([&one, &standby, &two].iter().all(|node| !node.stderr().contains("[ERROR]")));

    let wrong = Daemon::setup().config(&config(&pooler.url.replace(PASSWORD, "wrong"))).refused_start();
    assert_mentions(&wrong.stderr, &["authentication failed"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn turning_synchronous_commit_off_on_the_server_loses_nothing() {
    let mut server = Postgres::start();
    let daemon = Daemon::with_config(&server.config());
    server.set("wal_writer_delay", "10s");
    server.set("synchronous_commit", "off");
    let mut client = daemon.client();
    sets("job.", 20).for_each(|set| client.ok(&set));
    server.restart();
    assert_eq!(server.sql("SELECT count(*) FROM ztick.jobs"), "20");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_publication_of_all_tables_stops_neither_writes_nor_the_upgrade() {
    let server = Postgres::start();
    server.sql(include_str!("../fixtures/postgres-v1.sql"));
    server.sql("CREATE PUBLICATION everything FOR ALL TABLES");
    for schema in ["ztick", "new"] {
        let daemon = Daemon::with_config(&format!("{}schema = '{schema}'", server.config()));
        let mut client = daemon.client();
        server.sql(&format!("ALTER TABLE {schema}.jobs REPLICA IDENTITY FULL"));
        client.all_ok(["RULE SET mine mine. rate=1/h direct true", "SET mine.1 now"].map(String::from));
        client.wait_for_status("mine.1", "executed");
        client.all_ok(
            ["SET mine.2 +1h", "SET mine.2 +2h", "SET mine.3 +1h every=1d", "CANCEL mine.3"]
                .map(String::from),
        );
        let differs = "abs(extract(epoch FROM execution_at) - execution_ns / 1e9) < 0.001 IS NOT TRUE";
        assert_eq!(server.sql(&format!("SELECT id FROM {schema}.jobs WHERE {differs}")), "");
        client.all_ok(["PAUSE mine", "RESUME mine", "REMOVE mine.1", "REMOVERULE mine"].map(String::from));
    }
}

/// Each commit that changes the lease takes this long from now on.
fn slow_commits(server: &Postgres, seconds: f64) {
    server.sql(&format!(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep({seconds}); RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER slow AFTER UPDATE ON ztick.lease INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION slow()"
    ));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn commits_that_take_three_seconds_leave_the_leader_in_place_and_at_work() {
    let server = Postgres::start();
    let (leader, standby) = (Daemon::with_config(&server.config()), Daemon::with_config(&server.config()));
    let mut client = leader.client();
    client.ok("RULE SET due due direct true");
    slow_commits(&server, 3.0);
    // The lease lapses once, between the first two slow commits.
    for set in sets("first.", 2) {
        wait_until("a write", || client.send(&set) == "OK");
    }
    sets("then.", 2).for_each(|set| client.ok(&set));
    client.ok("SET due now");
    client.wait_for_status("due", "executed");
    assert!(!standby.stderr().contains("leading"), "{}", standby.stderr());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_longer_lease_allows_longer_commits() {
    let server = Postgres::start();
    let daemon = Daemon::with_config(&(server.config() + "lease = '1m'"));
    assert_eq!(server.sql("SELECT expires_at > now() + '30 s' FROM ztick.lease"), "t");
    slow_commits(&server, 6.0);
    daemon.client().ok("SET a +1h");
    for bad in ["5", "'10ms'", "'1h'"] {
        let refusal = Daemon::setup().config(&format!("{}lease = {bad}", server.config())).refused_start();
        assert_mentions(&refusal.stderr, &["database.lease", "from \"1s\" to \"10m\""]);
    }
}

/// Runs so many jobs with 4 KiB of output, once `prepare` is done and the link has become slow. Returns the log.
fn store_outcomes(
    jobs: u32,
    bytes_per_second: usize,
    lease: &str,
    prepare: impl FnOnce(&mut Client),
) -> String {
    let server = Postgres::start();
    let proxy = Proxy::to(server.port);
    let daemon = Daemon::with_config(&format!("{}lease = '{lease}'", config(&url(proxy.port()))));
    let mut client = daemon.client();
    prepare(&mut client);
    client.all_ok(["RULE SET due due. direct printf %04096d 1", "PAUSE due"].map(String::from));
    client.all_ok((0..jobs).map(|n| format!("SET due.{n} now")));
    proxy.slow_down(bytes_per_second);
    client.ok("RESUME due");
    for thirds in 1..=3 {
        let stored =
            format!("SELECT 3 * count(*) >= {} FROM ztick.jobs WHERE status = 'executed'", thirds * jobs);
        wait_until("outcomes", || server.sql(&stored) == "t");
    }
    daemon.stderr()
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_link_that_becomes_slow_still_carries_every_outcome() {
    // While the link is fast, batches grow.
    let large = sets("large.", 3000).map(|set| format!("{set} payload={}", "x".repeat(8000)));
    store_outcomes(1500, 400_000, "5s", |client| client.all_ok(large));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_batch_that_times_out_is_followed_by_smaller_ones() {
    assert_mentions(&store_outcomes(90, 40_000, "2s", |_| {}), &["no answer within 1.6 s"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_timeouts_and_defaults_of_the_role_do_not_apply() {
    let server = Postgres::start();
    Daemon::with_config(&server.config()).stop();
    server.sql(&format!(
        "INSERT INTO ztick.jobs (id, status, execution_ns) SELECT 'job.' || n, 'planned', {FAR_NS} \
         FROM generate_series(1, 100000) AS n;
         ALTER ROLE admin SET statement_timeout = '50ms'; ALTER ROLE admin SET idle_in_transaction_session_timeout = '50ms';
         ALTER ROLE admin SET default_transaction_isolation = serializable"
    ));
    let daemon = Daemon::with_config(&format!("{}\n[http]\nlisten = '127.0.0.1:0'", server.config()));
    assert_eq!(wait_to_lead(&daemon).stat("jobs_total"), "100000");
    let jobs: Vec<_> = (0..20_000).map(|n| format!(r#"{{"id":"new.{n}","execution":{FAR_NS}}}"#)).collect();
    assert_eq!(daemon.http().post("/jobs", &format!("[{}]", jobs.join(","))).status, 200);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn under_an_old_snapshot_a_batch_reads_no_more_of_the_lease_than_before() {
    const BATCHES: u32 = 3000;
    let server = Postgres::start();
    let mut daemon = Daemon::with_config(&server.config());
    let mut old = Psql::connect(&server.url());
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    let mut client = daemon.client();
    sets("job.", BATCHES).for_each(|set| client.ok(&set));
    // A server process reports its counts when it ends, at the latest.
    daemon.stop();
    let figure = |query: &str| server.sql(query).parse::<u32>().unwrap();
    wait_until("the counts", || {
        figure("SELECT n_tup_upd FROM pg_stat_user_tables WHERE relname = 'lease'") > BATCHES
    });
    let pages = figure("SELECT pg_relation_size('ztick.lease') / 8192");
    let reads =
        figure("SELECT heap_blks_hit + heap_blks_read FROM pg_statio_user_tables WHERE relname = 'lease'");
    assert!(pages > 25 && reads < 8 * BATCHES, "{reads} reads of {pages} pages");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn tables_that_were_empty_when_last_analysed_are_not_walked_for_each_batch() {
    const JOBS: u32 = 10_000;
    let server = Postgres::start();
    Daemon::with_config(&server.config()).stop();
    let calls = |prefix: &str, time: &str| {
        server.sql(&format!(
            "SELECT count(ztick.set_job('{prefix}' || n, {time})) FROM generate_series(1, {JOBS}) AS n"
        ))
    };
    server.set("autovacuum", "off");
    calls("old.", "now()");
    server.sql("DELETE FROM ztick.inbox; INSERT INTO ztick.jobs (id, status, execution_ns) VALUES ('a', 'failed', 0); VACUUM ANALYZE");
    let mut daemon = Daemon::with_config(&server.config());
    let mut client = daemon.client();
    client.ok("RULE SET late first. max_late=1s worker");
    calls("first.", "now() - interval '1 hour'");
    wait_until("all to expire", || client.list("QUERY first. status=failed").len() == JOBS as usize);
    daemon.stop();
    let figure = |query: &str| server.sql(query).parse::<u32>().unwrap();
    wait_until("the counts", || {
        figure("SELECT n_tup_upd FROM pg_stat_user_tables WHERE relname = 'jobs'") >= JOBS
    });
    let read = figure(
        "SELECT sum(idx_tup_fetch + seq_tup_read) FROM pg_stat_user_tables WHERE relname IN ('jobs', 'inbox')",
    );
    assert!(read < 6 * JOBS, "{read} rows were read");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_page_of_the_inbox_that_times_out_is_followed_by_smaller_ones() {
    let server = Postgres::start();
    let proxy = Proxy::to(server.port);
    let daemon = Daemon::with_config(&(config(&url(proxy.port())) + "lease = '2s'"));
    proxy.slow_down(100_000);
    server.sql("SELECT ztick.set_job('job.' || n, '2096-01-01', to_json(repeat('x', 4000))) FROM generate_series(1, 70) AS n");
    wait_until("the calls", || server.sql("SELECT count(*) FROM ztick.jobs") == "70");
    assert_mentions(&daemon.stderr(), &["no answer within 1.6 s"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_error_keeps_its_detail_and_hint_unless_that_quotes_a_row() {
    let server = Postgres::start();
    let daemon = Daemon::with_config(&server.config());
    server.sql(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS
             $$ BEGIN RAISE 'no' USING DETAIL = 'it is late', HINT = 'go home'; END $$;
         CREATE TRIGGER refuse BEFORE INSERT ON ztick.jobs FOR EACH ROW EXECUTE FUNCTION refuse();
         ALTER TABLE ztick.rules ADD CHECK (id <> 'r')",
    );
    crate::assert_mentions(&daemon.client().send("SET a now"), &["no; DETAIL: it is late; HINT: go home"]);
    let mut reply = String::new();
    wait_until("the next write", || {
        reply = daemon.client().send("RULE SET r r http GET http://host/hunter2");
        reply.contains("check constraint")
    });
    assert!(!reply.contains("hunter2") && !daemon.stderr().contains("hunter2"), "{reply}");
}
