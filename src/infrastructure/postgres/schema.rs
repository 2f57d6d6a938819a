//! Creating the schema, and bringing an older one up to date.

use std::time::Duration;

use super::{Database, connection::Connection, failure::Failure};
use crate::domain::{JOB_OPTIONS, OptionKind, limits};

pub const VERSION: i32 = 3;
/// Of PostgreSQL.
const VERSION_13: i32 = 130_000;

/// What to do if there is no schema.
#[derive(PartialEq)]
pub enum IfMissing {
    Create,
    Fail,
}

pub async fn prepare(
    connection: &Connection,
    database: &Database,
    if_missing: IfMissing,
) -> Result<(), Failure> {
    let schema = &database.schema;
    if if_missing == IfMissing::Fail {
        let unread = |cause| format!("the schema {schema} cannot be read: {cause}");
        return version(connection).await.map(drop).map_err(|failure| failure.reword_setup(unread));
    }
    // Creating is tried only where it is needed, since it takes a privilege.
    let (tables, upgrade) = (include_str!("schema.sql"), upgrade_statements(connection, database, 1).await?);
    let create = format!(
        "DO $create$ BEGIN
             PERFORM pg_advisory_xact_lock(hashtext('ztick {schema}'));
             IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = '{schema}') THEN CREATE SCHEMA \"{schema}\"; END IF;
             IF NOT EXISTS (SELECT FROM pg_tables WHERE schemaname = '{schema}' AND tablename = 'schema_version') THEN
                 {tables} {upgrade}
             END IF;
         END $create$"
    );
    connection.query(&create, &[]).await?;
    version(connection).await.map(drop)
}

/// Returns whether the schema is now up to date. It does nothing while the lease runs. Otherwise the same transaction gives the lease to `holder`, so that no daemon
/// of an older release can lead on the new schema, not even the one that led last.
pub async fn upgrade(
    connection: &Connection,
    database: &Database,
    holder: i64,
    lease: Duration,
) -> Result<bool, Failure> {
    let from = version(connection).await?;
    if from == VERSION {
        return Ok(true);
    }
    let (statements, seconds) = (upgrade_statements(connection, database, from).await?, lease.as_secs_f64());
    let upgrade = format!(
        "DO $upgrade$ BEGIN
             LOCK TABLE lease;
             IF EXISTS (SELECT FROM lease, schema_version WHERE expires_at <= clock_timestamp() AND version = {from}) THEN
                 {statements}
                 UPDATE lease SET epoch = epoch + 1, holder = {holder},
                     expires_at = clock_timestamp() + make_interval(secs => {seconds});
             END IF;
         END $upgrade$"
    );
    let refused = |cause| {
        format!(
            "cannot upgrade the schema to version {VERSION}: {cause}; the role must own the tables, and have \
             CREATE on the schema"
        )
    };
    connection.query(&upgrade, &[]).await.map_err(|failure| failure.reword_setup(refused))?;
    Ok(version(connection).await? == VERSION)
}

pub async fn version(connection: &Connection) -> Result<i32, Failure> {
    match connection.query_one("SELECT max(version) FROM schema_version", &[]).await?.try_get(0) {
        Ok(version @ 1..=VERSION) => Ok(version),
        Ok(version) if version > VERSION => Err(Failure::Setup(format!(
            "the schema has version {version}, which is newer than this ztick's {VERSION}; upgrade ztick"
        ))),
        _ => Err(Failure::Setup(
            "the schema is not one of ztick; choose another with schema under [database]".into(),
        )),
    }
}

async fn upgrade_statements(
    connection: &Connection,
    database: &Database,
    from: i32,
) -> Result<String, Failure> {
    // This one type takes json, jsonb and text alike, so that there is only one function to grant. A function that is there keeps its type.
    let payload_type = if connection.version >= VERSION_13 { "anycompatible" } else { "text" };
    let payload_type = if from == 1 {
        payload_type.to_owned()
    } else {
        let kept = "SELECT proargtypes[2]::regtype::text FROM pg_proc WHERE oid = 'set_job'::regproc";
        connection.query_one(kept, &[]).await?.get(0)
    };
    let steps = [
        (2, include_str!("upgrade-2.sql")),
        (2, include_str!("inbox.sql")),
        (3, include_str!("upgrade-3.sql")),
        (VERSION, include_str!("calls.sql")),
        (VERSION, include_str!("store.sql")),
    ];
    let statements: String =
        steps.into_iter().filter(|(version, _)| *version > from).map(|(_, sql)| sql).collect();
    Ok(statements
        .replace("@schema@", &database.schema)
        .replace("@payload_type@", &payload_type)
        // The microseconds whose nanoseconds fit in 64 bits.
        .replace("@first_time@", "1677-09-21 00:12:43.145225+00")
        .replace("@last_time@", "2262-04-11 23:47:16.854775+00")
        .replace("@option_kinds@", &option_kinds())
        .replace("@id_bytes@", &limits::ID_BYTES.to_string())
        .replace("@payload_bytes@", &limits::PAYLOAD_BYTES.to_string())
        .replace("@payload_depth@", &limits::PAYLOAD_DEPTH.to_string()))
}

/// A JSON object with the options of `set_job`, each with the JSON types that it takes, or with `refused`.
fn option_kinds() -> String {
    let kinds = JOB_OPTIONS.iter().map(|option| match option.info.kind {
        _ if option.is_of_flow() => (option.info.name, "refused"),
        OptionKind::Number => (option.info.name, "number"),
        OptionKind::Time => (option.info.name, "string number"),
        _ => (option.info.name, "string"),
    });
    serde_json::Value::from_iter(kinds.chain([("paused", "boolean")])).to_string()
}
