//! The fixtures of the logfile's later kinds and tags, of the history's file, and of versions 2 and 3 of the schema. They never change.

use crate::{
    assert_mentions,
    dump::state,
    support::{Daemon, Setup, wait_until},
};

const STATE: &str = include_str!("../fixtures/logfile-v1-extended/state.jsonl");
/// Of the claim on `pull.a.1`.
const TOKEN: &str = "622e644df424ed5b43831a42b344999a";

fn setup() -> Setup {
    Daemon::setup()
        .config("rules.dir = 'rules'\n[database]\nretain_executed = 'forever'\nretain_failed = 'forever'")
        .file("rules/jobs.toml", include_str!("../fixtures/logfile-v1-extended/jobs.toml"))
}

/// A dump shows neither a claim's token, nor the payload that its run began with.
fn the_claim_goes_on(daemon: &Daemon) {
    let mut client = daemon.client();
    client.ok(&format!("RELEASE {TOKEN}"));
    let rows = client.list("CLAIM pull wait=30s");
    assert_mentions(&rows[0], &["1e6839c92ff3a59d5e8ec7f251a56f3c", r#""payload":"old""#]);
}

#[test]
fn a_logfile_with_claims_job_files_and_pauses_opens_whole() {
    let daemon = setup().file("logfile", include_bytes!("../fixtures/logfile-v1-extended/logfile")).start();
    daemon.client().ok("COMPACT");
    wait_until("a compaction", || daemon.client().stat("compression") == "success");
    assert_eq!(state(&daemon.path("logfile")), STATE);
    the_claim_goes_on(&daemon);
}

/// What release 0.3 has added: options, results, snoozes, flows, the hold and the history.
mod with_flows {
    use super::*;

    const STATE: &str = include_str!("../fixtures/logfile-v1-flows/state.jsonl");
    const HISTORY: &str = include_str!("../fixtures/logfile-v1-flows/history.jsonl");
    const KEEP: &str =
        "history.retain = 'forever'\n[database]\nretain_executed = 'forever'\nretain_failed = 'forever'";
    /// Of the claim on `pull.many.1`, which PostgreSQL has only in the table `claims`.
    const TOKEN: &str = "e1d2920511ea7617ef9e9ac0f5675068";

    /// A dump shows neither the history nor claims' tokens, nor whether a write is still known by its id.
    fn the_rest_is_there(daemon: &Daemon) {
        let mut client = daemon.client();
        client.write("r HISTORY newer=0\n");
        let lines = std::iter::repeat_with(|| client.read_line()[2..].trim_end().to_owned());
        let entries = lines.take_while(|line| !line.starts_with("OK"));
        let entries: Vec<_> = entries.filter(|entry| !entry.contains(r#""event":"gap""#)).collect();
        assert_eq!(entries, HISTORY.lines().collect::<Vec<_>>());
        assert_eq!(client.stat("held"), "1");
        client.ok("SET idle.once 2090-01-01 if=absent write_id=only");
        client.ok(&format!("DONE {TOKEN} result=7"));
        assert_mentions(&client.send("SHOW pull.many.1"), &[r#""status":"executed""#, r#""result":7"#]);
    }

    #[test]
    fn a_logfile_and_its_history_open_whole() {
        let setup = Daemon::setup()
            .config(KEEP)
            .file("logfile", include_bytes!("../fixtures/logfile-v1-flows/logfile"));
        let daemon = setup
            .file("logfile.history", include_bytes!("../fixtures/logfile-v1-flows/logfile.history"))
            .start();
        daemon.client().ok("COMPACT");
        assert_eq!(state(&daemon.path("logfile")), STATE);
        the_rest_is_there(&daemon);
    }

    #[cfg(feature = "postgres")]
    #[test]
    #[ignore = "needs PostgreSQL"]
    fn version_3_of_the_schema_opens_whole() {
        use crate::{
            client::succeeds,
            postgres_setup::{copy, logfile},
            support::{Postgres, temp_dir},
        };

        let (server, folder) = (Postgres::start(), temp_dir());
        server.sql(include_str!("../fixtures/postgres-v3.sql"));
        succeeds(&mut copy(folder.path(), &server.config(), &logfile("copy")));
        assert_eq!(state(&folder.path().join("copy")), STATE);
        the_rest_is_there(&Daemon::setup().config(KEEP).config(&server.config()).start());
    }
}

#[cfg(feature = "postgres")]
mod schema {
    use super::*;
    use crate::{
        client::succeeds,
        postgres_setup::{copy, logfile},
        support::{Postgres, temp_dir},
    };

    const FIXTURE: &str = include_str!("../fixtures/postgres-v2.sql");

    #[test]
    #[ignore = "needs PostgreSQL"]
    fn version_2_opens_whole() {
        let (server, folder) = (Postgres::start(), temp_dir());
        server.sql(FIXTURE);
        succeeds(&mut copy(folder.path(), &server.config(), &logfile("copy")));
        assert_eq!(state(&folder.path().join("copy")), STATE);

        let daemon = setup().config(&server.config()).start();
        wait_until("the inbox to be taken", || server.sql("SELECT count(*) FROM ztick.inbox") == "0");
        the_claim_goes_on(&daemon);
    }

    /// A change to the `.sql` files of a released version would never reach a database that has it.
    #[test]
    #[ignore = "needs PostgreSQL"]
    fn an_upgraded_schema_is_the_same_as_a_new_one() {
        let shape = |server: &Postgres| {
            server.sql(
                "TABLE ztick.schema_version;
                SELECT table_name, column_name, data_type, is_nullable FROM information_schema.columns
                    WHERE table_schema = 'ztick' ORDER BY table_name, ordinal_position;
                SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'ztick'::regnamespace ORDER BY 1",
            )
        };
        let (released, new) = (Postgres::start(), Postgres::start());
        released.sql(FIXTURE);
        released.sql("CREATE ROLE app; GRANT EXECUTE ON FUNCTION ztick.set_job TO app");
        Daemon::with_config(&new.config()).stop();
        Daemon::with_config(&released.config()).stop();
        let grant = "SELECT has_function_privilege('app', 'ztick.set_job'::regproc, 'EXECUTE')";
        assert_eq!(released.sql(grant), "t");
        assert_mentions(&shape(&new), &["run_payload", "options|jsonb", "FUNCTION ztick.set_job"]);
        assert_eq!(shape(&new), shape(&released));

        released.sql(concat!("DROP SCHEMA ztick CASCADE;", include_str!("../fixtures/postgres-v3.sql")));
        Daemon::with_config(&released.config()).stop();
        assert_eq!(shape(&new), shape(&released));
    }
}
