//! What a member of a group asks of the primary, as SQL.

use std::{
    cell::{Cell, RefCell},
    pin::pin,
    thread,
    time::{Duration, SystemTime},
};

use futures_lite::{future::poll_once, stream::StreamExt};
use tokio::sync::oneshot;
use tokio_postgres::{Row, types::Type};

use super::{
    Database, block_on,
    changes::Changes,
    claims,
    connection::{Connection, Parameter},
    database::server_name,
    failure::{Failure, judge},
    group::{self, Batch, ClaimEntry, ClaimLog, Fence, Page},
    inbox,
    lineage::{Identity, Lineage},
    rows,
    schema::{self, IfMissing},
    servers::{Primary, Watch, find_primary},
};
use crate::{
    application::{
        Loader, Schedule,
        ports::{Addresses, FoundCalls},
    },
    domain::{Id, excerpt},
};

const FENCE: &str = "epoch, holder, last_batch";

pub struct Link {
    database: Database,
    lineage: Lineage,
}

/// Dropping it cuts the connection.
pub struct Session {
    database: Database,
    lineage: Lineage,
    primary: Primary,
    watch: Watch,
    /// Where the lease's row was last seen in its table.
    place: RefCell<Option<String>>,
    /// Of the server that last answered.
    started_at: Cell<SystemTime>,
}

impl Link {
    pub fn new(database: Database) -> Self {
        Self { database, lineage: Lineage::default() }
    }

    pub async fn open(&self, if_missing: IfMissing) -> Result<Session, Failure> {
        let (database, lineage) = (self.database.clone(), self.lineage.clone());
        let primary = find_primary(&database, &lineage).await?;
        schema::prepare(&primary.connection, &database, if_missing).await?;
        let watch = Watch::start(database.clone(), lineage.clone(), &primary);
        let started_at = Cell::new(primary.identity.started_at);
        Ok(Session { database, lineage, primary, watch, place: RefCell::default(), started_at })
    }
}

impl group::Link for Link {
    type Session = Session;

    fn name(&self) -> String {
        self.database.name()
    }

    async fn connect(&self) -> Result<Session, Failure> {
        self.open(IfMissing::Create).await
    }
}

impl Session {
    pub fn connection(&self) -> &Connection {
        &self.primary.connection
    }

    /// For the rest of the transaction. `None` if a daemon holds it.
    pub async fn lock_lease(&self) -> Result<Option<Fence>, Failure> {
        let lock = format!("SELECT {FENCE} FROM lease WHERE expires_at <= clock_timestamp() FOR UPDATE");
        Ok(self.connection().query(&lock, &[]).await?.first().map(read_fence))
    }

    async fn take(
        &self,
        holder: i64,
        addresses: &Addresses,
        lease: Duration,
    ) -> Result<Option<Fence>, Failure> {
        self.identify().await?;
        if !schema::upgrade(self.connection(), &self.database, holder, lease).await? {
            return Ok(None);
        }
        let (take, seconds) =
            (format!("SELECT {FENCE} FROM take_lease($1, $2, $3, $4)"), lease.as_secs_f64());
        let parameters: [Parameter<'_>; 4] = [
            (&holder, Type::INT8),
            (&addresses.line, Type::TEXT),
            (&addresses.http, Type::TEXT),
            (&seconds, Type::FLOAT8),
        ];
        match self.connection().query_one(&take, &parameters).await {
            Err(Failure::Refused(cause)) if cause.contains("another node has been quicker") => Ok(None),
            taken => Ok(Some(read_fence(&taken?))),
        }
    }

    /// A pooler may change servers without closing our connection.
    async fn identify(&self) -> Result<(), Failure> {
        let identity = Identity::of(self.connection()).await?;
        self.lineage.choose(&[(&server_name(&self.primary.config), identity)])?;
        self.started_at.set(identity.started_at);
        Ok(())
    }

    /// A leader that was cut off in the middle of a batch may keep the lease's row locked for hours. So does a
    /// commit that waits for a replica which is gone. One that is merely slow gets all the time that its node gives it.
    async fn end_stuck_writers(&self) -> Result<(), Failure> {
        let statement = "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid) \
            WHERE relation = 'lease'::regclass AND mode = 'RowExclusiveLock' AND datname = current_database() \
            AND xact_start < clock_timestamp() - make_interval(secs => CASE wait_event WHEN 'ClientRead' THEN $1 ELSE $2 END)";
        let (idle, busy) =
            (1.5 * self.database.lock_patience().as_secs_f64(), self.database.patience().as_secs_f64());
        self.connection().query(statement, &[(&idle, Type::FLOAT8), (&busy, Type::FLOAT8)]).await.map(drop)
    }

    async fn call_store(
        &self,
        fence: Fence,
        number: i64,
        lease: Duration,
        changes: Changes,
    ) -> Result<Option<Duration>, Failure> {
        self.watch.check()?;
        let (place, seconds) = (self.place.take(), lease.as_secs_f64());
        let lease: [Parameter<'_>; 6] = [
            (&place, Type::TEXT),
            (&fence.epoch, Type::INT8),
            (&fence.holder, Type::INT8),
            (&fence.last_batch, Type::INT8),
            (&number, Type::INT8),
            (&seconds, Type::FLOAT8),
        ];
        let mut parameters = Vec::new();
        let store = call("store_batch", &[&lease[..], &changes.arguments()].concat(), &mut parameters);
        let advance =
            changes.advanced_jobs.arguments().map(|given| call("advance_jobs", &given, &mut parameters));
        let log = changes.claims.arguments().map(|given| call("log_claims", &given, &mut parameters));
        let further: String = advance.into_iter().chain(log).map(|call| call + ", ").collect();
        let statement = format!(
            "SELECT {further}place, pg_postmaster_start_time() AS started_at, \
             date_part('epoch', clock_timestamp() - statement_timestamp()) AS seconds FROM {store} AS place WHERE place IS NOT NULL"
        );
        let Some(stored) = self.connection().query(&statement, &parameters).await?.pop() else {
            return Ok(None);
        };
        if self.started_at.get() != stored.get::<_, SystemTime>("started_at") {
            self.identify().await.map_err(|failure| Failure::Broken(failure.to_string()))?;
        }
        self.place.replace(stored.get("place"));
        Ok(Some(Duration::try_from_secs_f64(stored.get("seconds")).unwrap_or_default()))
    }
}

impl group::Session for Session {
    fn is_closed(&self) -> bool {
        self.connection().is_closed()
    }

    async fn look(&self, holder: i64) -> Result<Option<Addresses>, Failure> {
        self.watch.check()?;
        // A standby also reads a schema that has not been upgraded yet, and so lacks that column.
        let look = "SELECT address, to_jsonb(lease) ->> 'http_url' FROM lease \
            WHERE holder <> $1 AND expires_at > clock_timestamp()";
        let rows = self.connection().query(look, &[(&holder, Type::INT8)]).await?;
        Ok(rows.first().map(|row| Addresses { line: row.get(0), http: row.get(1) }))
    }

    async fn claim(
        &self,
        holder: i64,
        addresses: &Addresses,
        lease: Duration,
    ) -> Result<Option<Fence>, Failure> {
        match self.take(holder, addresses, lease).await {
            Err(refusal @ Failure::Refused(_)) => self.end_stuck_writers().await.and(Err(refusal)),
            taken => taken,
        }
    }

    /// On a thread and a connection of its own, so that the lease is kept however long it takes.
    async fn load(&self, loader: Loader) -> Result<(Fence, Schedule), Failure> {
        let (database, config, (sender, loaded)) =
            (self.database.clone(), self.primary.config.clone(), oneshot::channel());
        let work = async move {
            let connection = Connection::open(&database, &config).await?;
            connection.begin("REPEATABLE READ").await?;
            let fence = read_fence(&connection.query_one(&format!("SELECT {FENCE} FROM lease"), &[]).await?);
            let loader = read_tables(&connection, loader).await?;
            connection.commit().await?;
            let mut schedule = loader.finish();
            schedule.open();
            Ok((fence, schedule))
        };
        thread::Builder::new()
            .name("load".into())
            .spawn(move || drop(sender.send(block_on(work))))
            .map_err(|error| Failure::Broken(format!("cannot start a thread to load with: {error}")))?;
        loaded.await.expect("the thread sends before it ends")
    }

    async fn renew(&self, fence: Fence, lease: Duration) -> Result<bool, Failure> {
        self.call_store(fence, fence.last_batch, lease, Changes::default()).await.map(|held| held.is_some())
    }

    async fn store(
        &self,
        fence: Fence,
        number: i64,
        lease: Duration,
        batch: Batch,
    ) -> Result<Option<Duration>, Failure> {
        self.call_store(fence, number, lease, Changes::of(batch)).await
    }

    async fn read_claims(&self) -> Result<Vec<ClaimEntry>, Failure> {
        self.watch.check()?;
        claims::read(self.connection()).await
    }

    async fn read_calls(&self, below: Option<&str>, most_bytes: usize) -> Result<Page, Failure> {
        self.watch.check()?;
        inbox::read_page(self.connection(), below, most_bytes, self.database.patience() / 2).await
    }

    async fn find_calls(&self, ids: &[Id]) -> Result<FoundCalls, Failure> {
        self.watch.check()?;
        inbox::find(self.connection(), ids, self.database.patience() / 2).await
    }

    async fn release(&self, fence: Fence) -> Result<(), Failure> {
        let release = "UPDATE lease SET expires_at = clock_timestamp() WHERE epoch = $1 AND holder = $2";
        self.connection()
            .query(release, &[(&fence.epoch, Type::INT8), (&fence.holder, Type::INT8)])
            .await
            .map(drop)
    }
}

/// All jobs and rules, in a transaction that has begun.
pub async fn read_tables(connection: &Connection, mut loader: Loader) -> Result<Loader, Failure> {
    let version = schema::version(connection).await?;
    for (query, read) in rows::tables(version) {
        read_rows(connection, &query, read, &mut loader).await?;
    }
    if version >= 3 {
        ClaimLog::of(claims::read(connection).await?).into_records().for_each(|claim| loader.add(claim));
    }
    Ok(loader)
}

pub async fn read_rows(
    connection: &Connection,
    query: &str,
    read: rows::Read,
    loader: &mut Loader,
) -> Result<(), Failure> {
    let mut rows = pin!(connection.stream(query).await?);
    // Most rows have arrived already, and need no timer.
    while let Some(row) = match poll_once(rows.try_next()).await {
        Some(row) => row.map_err(|error| judge(&error))?,
        None => connection.patiently(rows.try_next()).await?,
    } {
        loader.add(read(&row).map_err(|why| {
            let id = excerpt(row.try_get(0).unwrap_or_default());
            Failure::Setup(format!("the row of {id} cannot be read: {why}; correct or delete it"))
        })?);
    }
    Ok(())
}

/// The text of a function's call. Its arguments are added to the statement's `parameters`.
fn call<'a>(function: &str, arguments: &[Parameter<'a>], parameters: &mut Vec<Parameter<'a>>) -> String {
    let first = parameters.len() + 1;
    parameters.extend_from_slice(arguments);
    let numbers: Vec<_> = (first..=parameters.len()).map(|number| format!("${number}")).collect();
    format!("{function}({})", numbers.join(", "))
}

fn read_fence(row: &Row) -> Fence {
    Fence { epoch: row.get(0), holder: row.get(1), last_batch: row.get(2) }
}
