//! Connecting to PostgreSQL, its schema, and `ztick copy`.

use std::{fs, net::TcpListener, path::Path, process::Command};

use crate::{
    FAR_NS, assert_mentions,
    client::{fails, succeeds},
    dump::state,
    support::{
        Certificates, Daemon, Postgres, Setup,
        postgres::{PASSWORD, config, sql},
        temp_dir, ztick,
    },
};

#[track_caller]
fn refused(config: &str, causes: &[&str]) {
    let stderr = Daemon::setup().config(config).refused_start().stderr;
    assert_mentions(&stderr, causes);
    assert!(!stderr.contains(PASSWORD) && !stderr.contains("hunter"), "{stderr}");
}

#[test]
fn a_bad_url_is_refused_without_being_shown() {
    for (url, cause) in [
        ("", "write postgres://"),
        ("127.0.0.1 password=hunter", "write postgres://"),
        ("host=127.0.0.1 password=hunter sslmode=verify-ca", "needs sslrootcert"),
        ("host=127.0.0.1 password=hunter gssencmode=require", "disable or prefer"),
        ("host=a,b port=1,2,3 password=hunter", "as many"),
        ("mysql://u:hunter@127.0.0.1/d", "write postgres://"),
        ("postgres://u:p@hunter@127.0.0.1/d", "%40"),
        ("postgres://127.0.0.1/d?user=a@b&password=hunter", "%40"),
        ("postgres://u:hunter/d", "port"),
        ("postgres://u:123?a=hunter@127.0.0.1/d", "%3F"),
        ("postgres://u:hunter@/d", "host"),
        ("postgres://u:hunter@127.0.0.1/d?sslmode=yes", "verify-full"),
        ("postgres://u:hunter@127.0.0.1/d?colour=red", "colour"),
        ("postgres://u:hunter@127.0.0.1/d?sslmode=verify-ca&sslrootcert=none.pem", "none.pem"),
    ] {
        refused(&config(url), &["InvalidValue", "database.url", cause]);
    }
    refused(&(config("postgres://127.0.0.1") + "schema = 'a\"; DROP'"), &["database.schema"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_wrong_password_database_privilege_or_schema_stops_the_start() {
    let server = Postgres::start();
    let url = server.url();
    refused(&config(&url.replace(PASSWORD, "hunter")), &["password authentication failed"]);
    refused(&config(&url.replace(&format!(":{PASSWORD}"), "")), &["password"]);
    refused(&config(&format!("{url}x")), &["database \"postgresx\" does not exist"]);
    refused(&config(&format!("{url}?sslmode=require")), &["does not support TLS"]);

    server.sql(
        "CREATE ROLE guest LOGIN PASSWORD 'hunter'; CREATE SCHEMA taken; CREATE TABLE taken.jobs (a int)",
    );
    refused(&(server.config() + "schema = 'taken'"), &["\"jobs\" already exists"]);
    let guest = config(&url.replace(&format!("admin:{PASSWORD}"), "guest:hunter"));
    refused(&guest, &["permission denied"]);
    server.sql("CREATE SCHEMA ztick AUTHORIZATION guest");
    Daemon::with_config(&guest).client().ok("SET a +1h");

    server.sql("UPDATE ztick.schema_version SET version = 4");
    refused(&server.config(), &["version 4", "upgrade ztick"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn schemas_are_separate_groups_with_readable_rows() {
    let server = Postgres::start();
    let daemons =
        ["one", "two"].map(|schema| Daemon::with_config(&format!("{}schema = '{schema}'", server.config())));
    daemons[0].client().ok(r#"SET a 2090-01-01 json={"b":1,"a":2} every=1h"#);
    assert_eq!(daemons[1].client().status("a"), None);
    let row = server.sql("SET timezone = UTC; SELECT id, status, execution_at, payload, every FROM one.jobs");
    assert_eq!(row, r#"a|planned|2090-01-01 00:00:00+00|{"b":1,"a":2}|1h"#);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn tls_follows_sslmode() {
    let (certificates, strangers) = (Certificates::new(), Certificates::new());
    let server = Postgres::with_tls(&certificates);
    let (right, wrong) = (certificates.authority(), strangers.authority());
    let with =
        |host: &str, query: String| config(&format!("{}?{query}", server.url().replace("127.0.0.1", host)));
    for (host, query) in [
        ("127.0.0.1", String::new()),
        ("127.0.0.2", "sslmode=require".into()),
        ("127.0.0.2", format!("sslmode=verify-ca&sslrootcert={right}")),
        ("localhost", format!("sslmode=verify-full&sslrootcert={right}")),
    ] {
        let mut daemon = Daemon::with_config(&with(host, query));
        daemon.client().ok(&format!("SET a {FAR_NS}"));
        daemon.stop();
    }
    for (host, query, cause) in [
        ("127.0.0.1", "sslmode=disable".into(), "no encryption"),
        ("127.0.0.1", "sslmode=verify-full".into(), "certificate"),
        ("127.0.0.1", "sslrootcert=system&sslmode=require".into(), "certificate"),
        ("127.0.0.2", format!("sslmode=verify-ca&sslrootcert={wrong}"), "certificate"),
        ("127.0.0.2", format!("sslmode=verify-full&sslrootcert={right}"), "not valid for name"),
    ] {
        refused(&with(host, query), &[cause]);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_silent_first_host_is_passed_over() {
    let (server, silent) = (Postgres::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    let url = server.url().replace('@', &format!("@{},", silent.local_addr().unwrap()));
    Daemon::with_config(&config(&url)).client().ok("SET a +1h");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_node_that_cannot_load_says_why_and_lets_the_lease_go() {
    let server = Postgres::start();
    Daemon::with_config(&server.config()).stop();
    server.sql("INSERT INTO ztick.jobs (id, status, execution_ns) VALUES ('edited', 'sleeping', 0)");
    refused(&server.config(), &["the row of 'edited'", "'sleeping'"]);
    assert_eq!(server.sql("SELECT expires_at <= clock_timestamp() FROM ztick.lease"), "t");
}

pub(crate) fn copy(folder: &Path, from: &str, to: &str) -> Command {
    for (name, config) in [("from.toml", from), ("to.toml", to)] {
        fs::write(folder.join(name), config).unwrap();
    }
    let mut command = ztick();
    command.args(["copy", "--from", "from.toml", "--to", "to.toml"]).current_dir(folder);
    command
}

pub(crate) fn logfile(path: impl AsRef<Path>) -> String {
    format!("database.logfile_path = '{}'", path.as_ref().display())
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_copy_there_and_back_keeps_everything_and_needs_stopped_and_empty_stores() {
    let (server, folder) = (Postgres::start(), temp_dir());
    let mut source =
        Daemon::setup().file("logfile", include_bytes!("../fixtures/logfile-v1/logfile")).start();
    let mut client = source.client();
    client.shell_rule("binary", r"printf 'a\0b\0010\377'");
    client.ok("SET binary now");
    client.wait_for_status("binary", "executed");
    client.all_ok((0..5000).map(|n| format!("SET job.{n} {}", FAR_NS + n)));
    let (first, there, dir) = (logfile(source.path("logfile")), server.config(), folder.path());
    fails(&mut copy(dir, &first, &there), 1, &["locked"]);
    fails(&mut copy(dir, &logfile("missing"), &there), 1, &["there is no logfile"]);
    fails(&mut copy(dir, &there, &logfile("nothing")), 1, &["the schema ztick cannot be read"]);
    source.stop();

    assert_mentions(&succeeds(&mut copy(dir, &first, &there)), &["copied 50", "4 rules"]);
    fails(&mut copy(dir, &first, &there), 1, &["not empty"]);
    fails(&mut copy(dir, &there, &first), 1, &["not empty"]);
    succeeds(&mut copy(dir, &there, &logfile("back")));
    assert_eq!(state(&dir.join("back")), state(&source.path("logfile")));

    let daemon = Daemon::with_config(&there);
    assert_eq!(daemon.client().status("job.4999").unwrap(), "planned");
    fails(&mut copy(dir, &there, &logfile("again")), 1, &["stop all of them"]);
}

/// The fixture has every table and column in use. It never changes; a new version gets its own.
#[test]
#[ignore = "needs PostgreSQL"]
fn a_schema_of_version_1_opens_whole() {
    let (server, folder) = (Postgres::start(), temp_dir());
    server.sql(include_str!("../fixtures/postgres-v1.sql"));
    succeeds(&mut copy(folder.path(), &server.config(), &logfile("copy")));
    assert_eq!(state(&folder.path().join("copy")), include_str!("../fixtures/logfile-v1/state.jsonl"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_schema_of_version_1_is_upgraded_only_once_its_leader_has_gone() {
    upgrade_beside_an_old_leader("1", include_str!("../fixtures/postgres-v1.sql"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_schema_of_version_2_is_upgraded_only_once_its_leader_has_gone() {
    let fixture = include_str!("../fixtures/postgres-v2.sql");
    upgrade_beside_an_old_leader(
        "2",
        &format!("{fixture}; DELETE FROM ztick.inbox; DELETE FROM ztick.jobs WHERE from_file"),
    );
}

fn upgrade_beside_an_old_leader(old_version: &str, fixture: &str) {
    let server = Postgres::start();
    let version = || server.sql("SELECT version FROM ztick.schema_version").trim().to_owned();
    let rows = || {
        let all = ["jobs", "rules", "paused_rules"]
            .map(|table| server.sql(&format!("TABLE ztick.{table} ORDER BY id")));
        // New columns come last, and are empty.
        all.map(|text| text.lines().map(|row| row.trim_end_matches('|').to_owned()).collect::<Vec<_>>())
    };
    server.sql(fixture);
    // So that the rows change only if the upgrade changes them.
    server.sql("DELETE FROM ztick.jobs WHERE status = 'triggered' OR status = 'planned' AND execution_at < now() + '1 day'");
    server.sql("UPDATE ztick.lease SET holder = 7, address = 'old:1', expires_at = now() + '1 hour'");
    let (before, keep) = (rows(), "[database]\nretain_executed = 'forever'\nretain_failed = 'forever'");
    let daemon = Daemon::setup().config(&server.config()).config(keep).start();
    let mut client = daemon.client();
    assert_eq!((client.stat("leader"), version()), ("old:1".into(), old_version.into()));

    server.sql("UPDATE ztick.lease SET expires_at = now()");
    daemon.wait_for_log("leading");
    assert_eq!((version(), rows()), ("3".into(), before));
    crate::support::wait_until("it to lead", || client.stat("role") == "leader");
    assert_eq!(client.stat("jobs_total"), server.sql("SELECT count(*) FROM ztick.jobs").trim());
    client.ok(&format!("SET new {FAR_NS}"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn what_psql_takes_is_taken() {
    let server = Postgres::start();
    let (port, login) = (server.port, format!("postgres://admin:{PASSWORD}@"));
    for url in [
        format!("{login}127.0.0.1/postgres?port={port}&gssencmode=disable&target_session_attrs=primary"),
        format!("{login}/postgres?host=127.0.0.1,localhost&port={},{port}", crate::support::reserved_port()),
        format!("{login}no.such.host.invalid:{port}/postgres?hostaddr=127.0.0.1"),
        format!(
            "host={} port={port} user=admin dbname=postgres sslmode=require",
            server.socket_folder().display()
        ),
        format!("hostaddr=127.0.0.1 port={port} user=admin dbname = postgres"),
    ] {
        let password = if url.contains(PASSWORD) { "another" } else { PASSWORD };
        let mut daemon = Daemon::setup().config(&config(&url)).env("PGPASSWORD", password).start();
        daemon.client().ok("SET a +1h");
        daemon.stop();
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_default_sslmode_takes_an_old_certificate_and_a_server_that_wants_no_tls() {
    let (certificates, folder) = (Certificates::new(), temp_dir());
    let script = "openssl req -new -newkey rsa:2048 -nodes -keyout key -subj /CN=localhost | \
        openssl x509 -req -CA \"$0\" -CAkey \"${0%pem}key\" -out certificate";
    let made =
        Command::new("sh").args(["-ec", script, &certificates.authority()]).current_dir(&folder).output();
    assert!(made.unwrap().status.success());
    let mut server = Postgres::with_tls(&certificates);
    server.put("data/server.crt", fs::read(folder.path().join("certificate")).unwrap());
    server.put("data/server.key", fs::read(folder.path().join("key")).unwrap());
    for kind in ["hostssl", "hostnossl"] {
        server.put("data/pg_hba.conf", format!("{kind} all all 127.0.0.0/8 scram-sha-256"));
        server.restart();
        let mut daemon = Daemon::with_config(&server.config());
        daemon.client().ok("SET a +1h");
        daemon.stop();
    }
    let checking = format!("{}?sslmode=verify-full&sslrootcert={}", server.url(), certificates.authority());
    refused(&config(&checking), &["certificate", "subjectAltName"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_row_made_by_hand_repeats_or_is_named_as_bad() {
    let server = Postgres::start();
    Daemon::with_config(&server.config()).stop();
    server.sql(&format!(
        "INSERT INTO ztick.jobs (id, status, execution_ns, every) VALUES ('mine', 'planned', {FAR_NS}, '1d')"
    ));
    let mut daemon = Daemon::with_config(&server.config());
    assert_mentions(&daemon.client().send("SHOW mine"), &[r#""every":"1d""#, "2096-10-03T"]);
    daemon.stop();
    server.sql("UPDATE ztick.jobs SET cron = '@daily'");
    refused(&server.config(), &["the row of 'mine'", "both every and cron"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_servers_own_certificate_as_sslrootcert_must_be_in_date_and_for_verify_full_name_the_host() {
    let with = |server: &Postgres, certificates: &Certificates, host: &str, mode: &str| {
        let url = server.url().replace("127.0.0.1", host);
        config(&format!("{url}?sslmode={mode}&sslrootcert={}", certificates.authority()))
    };
    let current = Certificates::self_signed(2);
    let server = Postgres::with_tls(&current);
    for (host, mode) in [("localhost", "verify-full"), ("127.0.0.1", "verify-ca")] {
        let mut daemon = Daemon::with_config(&with(&server, &current, host, mode));
        daemon.client().ok("SET a +1h");
        daemon.stop();
    }
    refused(&with(&server, &current, "127.0.0.1", "verify-full"), &["not valid for name", "subjectAltName"]);

    let expired = Certificates::self_signed(0);
    let server = Postgres::with_tls(&expired);
    for mode in ["verify-ca", "verify-full"] {
        refused(&with(&server, &expired, "localhost", mode), &["expired at", "renew it"]);
    }
}

fn with_variables(url: &str, variables: &[(&str, &str)]) -> Setup {
    variables.iter().fold(Daemon::setup().config(&config(url)), |setup, (name, value)| setup.env(name, value))
}

#[test]
#[ignore = "needs PostgreSQL"]
fn pgsslmode_and_pgsslrootcert_count_unless_the_url_has_its_own() {
    let (certificates, strangers) = (Certificates::new(), Certificates::new());
    let (right, wrong) = (certificates.authority(), strangers.authority());
    let (secure, plain) = (Postgres::with_tls(&certificates), Postgres::start());
    let full = ("PGSSLMODE", "verify-full");
    let (trusting, wary) = ([full, ("PGSSLROOTCERT", &right)], [full, ("PGSSLROOTCERT", &wrong)]);
    for (url, variables) in [
        (secure.url(), &trusting[..]),
        (format!("{}?sslrootcert={right}", secure.url()), &wary),
        (format!("{}?sslmode=disable", plain.url()), &wary),
        (format!("{}?sslmode=disable", plain.url()), &[("PGSSLMODE", "yes")]),
        (format!("{}?host={}", plain.url(), plain.socket_folder().display()), &trusting),
        (plain.url(), &[("PGSSLMODE", ""), ("PGSSLROOTCERT", "")]),
    ] {
        let mut daemon = with_variables(&url, variables).start();
        daemon.client().ok("SET a +1h");
        daemon.stop();
    }
    for (url, variables, cause) in [
        (plain.url(), &trusting[..], "does not support TLS"),
        (secure.url(), &wary, "certificate"),
        (secure.url(), &[("PGSSLROOTCERT", "system")], "certificate"),
        (format!("{}?sslmode=require", secure.url()), &[("PGSSLROOTCERT", &wrong)], "certificate"),
        (secure.url().replace("127.0.0.1", "127.0.0.2"), &trusting, "not valid for name"),
    ] {
        assert_mentions(&with_variables(&url, variables).refused_start().stderr, &[cause]);
    }
}

#[test]
fn a_bad_pgsslmode_or_pgsslrootcert_is_named() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("postgres://{}/d", listener.local_addr().unwrap());
    for (query, variable, causes) in [
        ("", ("PGSSLMODE", "yes"), ["PGSSLMODE", "verify-full"]),
        ("", ("PGSSLMODE", "verify-ca"), ["PGSSLMODE", "needs sslrootcert"]),
        ("?sslmode=verify-full", ("PGSSLROOTCERT", "none.pem"), ["PGSSLROOTCERT", "none.pem"]),
        ("?sslmode=disable", ("PGSSLROOTCERT", "system"), ["PGSSLROOTCERT", "only with sslmode=verify-full"]),
    ] {
        let stderr = with_variables(&format!("{url}{query}"), &[variable]).refused_start().stderr;
        assert_mentions(&stderr, &["InvalidValue", causes[0], causes[1]]);
    }
}

#[test]
fn a_url_without_persistence_postgres_is_refused() {
    let url = "postgres://u:hunter@127.0.0.1/d";
    for persistence in ["", "persistence = 'logfile'", "persistence = 'memory'"] {
        let config = format!("[database]\n{persistence}\n");
        refused(
            &format!("{config}url = '{url}'"),
            &["InvalidValue: database.url", "persistence = \"postgres\""],
        );
        let stderr = Daemon::setup().config(&config).env("ZTICK_DATABASE_URL", url).refused_start().stderr;
        assert_mentions(&stderr, &["ZTICK_DATABASE_URL: InvalidValue", "persistence = \"postgres\""]);
    }
    let misspelt = format!("[database]\npersistence = 'postgre'\nurl = '{url}'");
    let stderr = Daemon::setup().config(&misspelt).refused_start().stderr;
    assert!(stderr.contains("database.persistence") && !stderr.contains("database.url"), "{stderr}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_copy_takes_the_url_in_the_environment_for_the_config_that_is_on_postgres() {
    let (server, folder) = (Postgres::start(), temp_dir());
    let mut source = Daemon::start();
    source.client().ok("SET a +1h");
    source.stop();
    let (first, there, dir) =
        (logfile(source.path("logfile")), "database.persistence = 'postgres'", folder.path());
    let copy_with_url = |from: &str, to: &str| {
        let mut command = copy(dir, from, to);
        command.env("ZTICK_DATABASE_URL", server.url());
        command
    };
    fails(&mut copy_with_url(&first, ""), 1, &["ZTICK_DATABASE_URL", "persistence = \"postgres\""]);
    let own_url = format!("{first}\ndatabase.url = '{}'", server.url());
    fails(&mut copy(dir, &own_url, &server.config()), 1, &["from.toml:2", "persistence = \"postgres\""]);

    assert_mentions(&succeeds(&mut copy_with_url(&first, there)), &["copied 1 jobs"]);
    succeeds(&mut copy_with_url(there, &logfile("back")));
    assert_eq!(state(&dir.join("back")), state(&source.path("logfile")));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_manuals_set_up_works_for_an_administrator_who_is_no_superuser() {
    let blocks: Vec<_> = include_str!("../../docs/postgres.md").split("```sql\n").skip(1).collect();
    let [own_database, own_schema] = [0, 1].map(|n| blocks[n].split("```").next().unwrap());
    let shared_database = format!("{}{own_schema}", own_database.split("CREATE DATABASE").next().unwrap());
    for (statements, database) in [(own_database, "ztick"), (&shared_database, "shop")] {
        let server = Postgres::start();
        server.sql(
            "CREATE ROLE boss LOGIN CREATEROLE CREATEDB PASSWORD 'secret'; CREATE DATABASE shop OWNER boss",
        );
        let url = |user, database| format!("postgres://{user}:secret@127.0.0.1:{}/{database}", server.port);
        sql(&url("boss", "shop"), statements).unwrap();
        let daemon = Daemon::with_config(&config(&url("ztick", database)));
        sql(&url("boss", database), "SELECT ztick.set_job('a', '2090-01-01')").unwrap();
        daemon.client().wait_for_status("a", "planned");
    }
}

#[test]
#[ignore = "needs PostgreSQL 18, which scripts/test-newer-servers brings"]
fn direct_tls_connects_on_postgres_18() {
    let server = Postgres::with_tls(&Certificates::new());
    let url = format!("{}?sslnegotiation=direct", server.url());
    refused(&config(&url), &["needs sslmode=require"]);
    Daemon::with_config(&config(&format!("{url}&sslmode=require"))).client().ok("SET a +1h");
}
