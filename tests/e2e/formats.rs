//! The fixtures of the logfile's later kinds and tags, and of version 2 of the schema. They never change.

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
    }
}
