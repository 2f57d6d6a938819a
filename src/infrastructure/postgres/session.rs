//! One connection, and each thing that is asked of it. Nothing here waits for ever.

use std::{pin::pin, time::Duration};

use smol::stream::StreamExt;
use tokio::{sync::OnceCell, task::JoinHandle};
use tokio_postgres::{Client, Statement, config::SslMode, types::ToSql};

use super::{
    Database,
    changes::Changes,
    database::DATABASE_TIMEOUT,
    failure::{Failure, judge, may_be_for_tls},
    lease::LEASE,
    rows,
};
use crate::{
    application::{Loader, Schedule},
    domain::{excerpt, limits},
};

/// For a lock, which only a stuck writer or an operator holds for long.
const DATABASE_LOCK_TIMEOUT: Duration = Duration::from_secs(1);
const VERSION: i32 = 2;
const UPGRADE: &str = include_str!("upgrade-2.sql");

/// Dropping it cuts the connection.
pub struct Session {
    client: Client,
    /// Prepared at its first use, when the schema has been upgraded.
    store: OnceCell<Statement>,
    _connection: Connection,
}

struct Connection(JoinHandle<()>);

/// What lets a node write.
#[derive(Clone, Copy)]
pub struct Fence {
    epoch: i64,
    holder: i64,
}

/// What to do if there is no schema.
#[derive(PartialEq)]
pub enum IfMissing {
    Create,
    Fail,
}

pub enum Claim {
    Won {
        fence: Fence,
        last_batch: i64,
    },
    /// With the leader's address.
    Taken(String),
}

impl Session {
    pub async fn open(database: &Database, if_missing: IfMissing) -> Result<Self, Failure> {
        let (client, connection) = connect(database).await?;
        // A plan made while the tables were small must not scan them once they are large.
        let settings = format!(
            "SET search_path = \"{}\"; SET lock_timeout = {}; SET enable_seqscan = off; SET enable_hashjoin = off; \
             SET enable_mergejoin = off; SET jit = off; SET default_transaction_isolation = 'read committed'; \
             SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') IN ('off', 'local')",
            database.schema,
            DATABASE_LOCK_TIMEOUT.as_millis(),
        );
        patiently(client.batch_execute(&settings)).await?;
        prepare_schema(&client, &database.schema, if_missing).await?;
        Ok(Self { client, store: OnceCell::new(), _connection: connection })
    }

    /// Takes the lease if it has run out or is `holder`'s already. Either way that makes a new epoch, so a
    /// statement of ours that is still on its way is fenced out too.
    pub async fn claim(&self, holder: i64, address: &str) -> Result<Claim, Failure> {
        const IS_FREE: &str = "(holder = $1 OR expires_at <= clock_timestamp())";
        loop {
            let look = format!("SELECT {IS_FREE}, address FROM lease");
            let lease = patiently(self.client.query_one(&look, &[&holder])).await?;
            if !lease.get::<_, bool>(0) {
                return Ok(Claim::Taken(lease.get(1)));
            }
            check_version(&self.client).await?;
            let take = format!(
                "UPDATE lease SET epoch = epoch + 1, holder = $1, address = $2, \
                 expires_at = clock_timestamp() + make_interval(secs => $3) WHERE {IS_FREE} RETURNING epoch, last_batch"
            );
            match patiently(self.client.query_opt(&take, &[&holder, &address, &LEASE.as_secs_f64()])).await {
                Ok(Some(won)) => {
                    return Ok(Claim::Won {
                        fence: Fence { epoch: won.get(0), holder },
                        last_batch: won.get(1),
                    });
                }
                Ok(None) => {}
                Err(Failure::Refused(cause)) => {
                    return self.end_stuck_writers().await.and(Err(Failure::Refused(cause)));
                }
                Err(failure) => return Err(failure),
            }
        }
    }

    /// Also renews the lease. False if another node has taken that.
    pub async fn store(&self, fence: Fence, batch: i64, changes: &Changes) -> Result<bool, Failure> {
        let (seconds, kept) = (LEASE.as_secs_f64(), limits::HISTORY_ATTEMPTS as i32);
        let parameters: [&(dyn ToSql + Sync); 15] = [
            &fence.epoch,
            &fence.holder,
            &seconds,
            &batch,
            &changes.put_jobs,
            &changes.advanced_jobs,
            &changes.removed_jobs,
            &changes.put_rules,
            &changes.removed_rules,
            &changes.paused,
            &changes.resumed,
            &kept,
            &changes.started.0,
            &changes.started.1,
            &changes.unstarted,
        ];
        let store =
            self.store.get_or_try_init(|| patiently(self.client.prepare(include_str!("store.sql")))).await?;
        Ok(patiently(self.client.execute(store, &parameters)).await? == 1)
    }

    /// Brings the schema up to date, in one transaction. The fence shows that no older release still leads.
    pub async fn upgrade(&self, Fence { epoch, holder }: Fence) -> Result<(), Failure> {
        if check_version(&self.client).await? == VERSION {
            return Ok(());
        }
        let upgrade = format!(
            "DO $$ BEGIN
                 PERFORM FROM lease WHERE epoch = {epoch} AND holder = {holder} FOR UPDATE;
                 IF FOUND THEN {UPGRADE} END IF;
             END $$"
        );
        self.run(&upgrade).await.map_err(|failure| match failure {
            Failure::Setup(cause) => Failure::Setup(format!(
                "cannot upgrade the schema to version {VERSION}: {cause}; grant CREATE on the schema"
            )),
            other => other,
        })
    }

    /// Lets the lease end `seconds` from now. False if another node has taken it.
    pub async fn extend(&self, fence: Fence, seconds: f64) -> Result<bool, Failure> {
        let statement = "UPDATE lease SET expires_at = clock_timestamp() + make_interval(secs => $3) \
            WHERE epoch = $1 AND holder = $2";
        Ok(patiently(self.client.execute(statement, &[&fence.epoch, &fence.holder, &seconds])).await? == 1)
    }

    /// All jobs and rules. Nobody else may be writing.
    pub async fn load(&self, mut loader: Loader) -> Result<Schedule, Failure> {
        let version = check_version(&self.client).await?;
        for (_, query, read) in rows::TABLES.into_iter().filter(|(since, ..)| *since <= version) {
            let mut rows = pin!(patiently(self.client.query_raw(query, [0; 0])).await?);
            while let Some(row) = patiently(rows.try_next()).await? {
                loader.add(read(&row).map_err(|why| {
                    let id = excerpt(row.try_get(0).unwrap_or_default());
                    Failure::Setup(format!("the row of {id} cannot be read: {why}; correct or delete it"))
                })?);
            }
        }
        Ok(loader.finish())
    }

    /// Begins a transaction in which no daemon can take the lease. `None` if one holds it.
    pub async fn begin_alone(&self) -> Result<Option<Fence>, Failure> {
        self.run("BEGIN").await?;
        let lock = "SELECT epoch, holder FROM lease WHERE expires_at <= clock_timestamp() FOR UPDATE";
        let lease = patiently(self.client.query_opt(lock, &[])).await?;
        Ok(lease.map(|lease| Fence { epoch: lease.get(0), holder: lease.get(1) }))
    }

    pub fn is_closed(&self) -> bool {
        self.client.is_closed()
    }

    pub async fn is_empty(&self) -> Result<bool, Failure> {
        let query = "SELECT NOT EXISTS (SELECT FROM jobs UNION ALL SELECT FROM rules UNION ALL SELECT FROM paused_rules)";
        Ok(patiently(self.client.query_one(query, &[])).await?.get(0))
    }

    pub async fn run(&self, statement: &str) -> Result<(), Failure> {
        patiently(self.client.batch_execute(statement)).await
    }

    /// A leader that was cut off in the middle of a batch keeps the lease's row locked until the server
    /// notices, which can take hours. Those who merely wait for the lock give up before they are this old.
    async fn end_stuck_writers(&self) -> Result<(), Failure> {
        let seconds = 1.5 * DATABASE_LOCK_TIMEOUT.as_secs_f64();
        let statement = "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid) \
            WHERE relation = 'lease'::regclass AND mode = 'RowExclusiveLock' AND datname = current_database() \
            AND xact_start < clock_timestamp() - make_interval(secs => $1)";
        patiently(self.client.execute(statement, &[&seconds])).await.map(drop)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// To the first of the servers that takes writes.
async fn connect(database: &Database) -> Result<(Client, Connection), Failure> {
    let mut failure = None;
    for server in &database.servers {
        let tls = database.tls().map_err(Failure::Setup)?;
        let connecting = async {
            match server.connect(tls.clone()).await {
                // As in libpq, since the server may take this client only without TLS.
                Err(error) if server.get_ssl_mode() == SslMode::Prefer && may_be_for_tls(&error) => server
                    .clone()
                    .ssl_mode(SslMode::Disable)
                    .connect(tls)
                    .await
                    .map_err(|plain| if may_be_for_tls(&plain) { error } else { plain }),
                result => result,
            }
        };
        match patiently(connecting).await {
            // Its error reaches whoever uses the client next.
            Ok((client, connection)) => {
                return Ok((client, Connection(tokio::spawn(async { drop(connection.await) }))));
            }
            Err(_) if matches!(failure, Some(Failure::Setup(_))) => {}
            Err(new) => failure = Some(new),
        }
    }
    Err(failure.expect("a URL has a host"))
}

async fn prepare_schema(client: &Client, schema: &str, if_missing: IfMissing) -> Result<(), Failure> {
    let encoding: String = patiently(client.query_one("SHOW server_encoding", &[])).await?.get(0);
    if !["UTF8", "SQL_ASCII"].contains(&&*encoding) {
        return Err(Failure::Setup(format!(
            "the database's encoding is {encoding}; create one with ENCODING 'UTF8'"
        )));
    }
    if if_missing == IfMissing::Fail {
        return check_version(client).await.map(drop).map_err(|failure| match failure {
            Failure::Setup(cause) => Failure::Setup(format!("the schema {schema} cannot be read: {cause}")),
            other => other,
        });
    }
    // One message, so one transaction. Creating is tried only where it is needed, since it takes a privilege.
    let tables = include_str!("schema.sql");
    let create = format!(
        "SELECT pg_advisory_xact_lock(hashtext('ztick {schema}'));
         DO $$ BEGIN
             IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = '{schema}') THEN CREATE SCHEMA \"{schema}\"; END IF;
             IF NOT EXISTS (SELECT FROM pg_tables WHERE schemaname = '{schema}' AND tablename = 'schema_version') THEN
                 {tables} {UPGRADE}
             END IF;
         END $$"
    );
    patiently(client.batch_execute(&create)).await?;
    check_version(client).await.map(drop)
}

async fn check_version(client: &Client) -> Result<i32, Failure> {
    match patiently(client.query_one("SELECT max(version) FROM schema_version", &[])).await?.try_get(0) {
        Ok(version @ 1..=VERSION) => Ok(version),
        Ok(version) if version > VERSION => Err(Failure::Setup(format!(
            "the schema has version {version}, which is newer than this ztick's {VERSION}; upgrade ztick"
        ))),
        _ => Err(Failure::Setup(
            "the schema is not one of ztick; choose another with schema under [database]".into(),
        )),
    }
}

async fn patiently<T>(work: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T, Failure> {
    let silent = |_| Failure::Broken(format!("no answer within {} s", DATABASE_TIMEOUT.as_secs()));
    tokio::time::timeout(DATABASE_TIMEOUT, work).await.map_err(silent)?.map_err(|error| judge(&error))
}
