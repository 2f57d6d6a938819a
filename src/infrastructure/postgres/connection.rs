//! One connection, and transactions on it. Nothing here waits for ever.
//!
//! No setting and no prepared statement outlives a transaction, since a pooler may give the next one another
//! server connection, and this one to somebody else.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_lite::future::zip;
use tokio::task::JoinHandle;
use tokio_postgres::{
    AsyncMessage, Client, Config, Row, RowStream,
    config::{Host, SslMode},
    types::{ToSql, Type},
};

use super::{
    Database,
    failure::{Failure, judge, may_be_for_tls},
};

/// The first version with `transaction_timeout`.
const VERSION_17: i32 = 170_000;

pub type Parameter<'a> = (&'a (dyn ToSql + Sync), Type);

/// Dropping it cuts the connection.
pub struct Connection {
    /// The server's, as in 150018.
    pub version: i32,
    client: Client,
    patience: Duration,
    /// What each transaction starts with.
    settings: String,
    /// Between `begin` and `commit`.
    is_in_transaction: AtomicBool,
    /// The server has stopped waiting for its synchronous replicas, which it reports only as a warning.
    is_unreplicated: Arc<AtomicBool>,
    _driver: Task,
}

/// Dropping it ends the task.
pub struct Task(pub JoinHandle<()>);

impl Connection {
    /// Fails for a server that takes no writes.
    pub async fn open(database: &Database, server: &Config) -> Result<Self, Failure> {
        let (tls, patience) = (database.tls().map_err(Failure::Setup)?, database.patience());
        let mut server = server.clone();
        // As in libpq. The server offers no TLS on a Unix socket, and PGSSLMODE may be set for other servers' sake.
        if matches!((server.get_hosts(), server.get_hostaddrs()), ([Host::Unix(_)], [])) {
            server.ssl_mode(SslMode::Disable);
        }
        let connecting = async {
            match server.connect(tls.clone()).await {
                // As in libpq, since the server may take this client only without TLS.
                Err(error) if server.get_ssl_mode() == SslMode::Prefer && may_be_for_tls(&error) => server
                    .ssl_mode(SslMode::Disable)
                    .connect(tls)
                    .await
                    .map_err(|plain| if may_be_for_tls(&plain) { error } else { plain }),
                result => result,
            }
        };
        let (client, mut connection) = within(patience, connecting).await?;
        let is_unreplicated = Arc::new(AtomicBool::new(false));
        let heard = Arc::clone(&is_unreplicated);
        let driver = Task(tokio::spawn(async move {
            // An error reaches whoever uses the client next.
            while let Some(Ok(message)) = poll_fn(|cx| connection.poll_message(cx)).await {
                // The message itself may be translated.
                if matches!(message, AsyncMessage::Notice(notice) if notice.routine() == Some("SyncRepWaitForLSN"))
                {
                    heard.store(true, Relaxed);
                }
            }
        }));
        let about = "SELECT current_setting('server_encoding'), current_setting('server_version_num')::integer, \
            current_setting('synchronous_commit')";
        let about = within(patience, client.query_typed_one(about, &[])).await?;
        let encoding: &str = about.get(0);
        if !["UTF8", "SQL_ASCII"].contains(&encoding) {
            return Err(Failure::Setup(format!(
                "the database's encoding is {encoding}; create one with ENCODING 'UTF8'"
            )));
        }
        let version = about.get(1);
        let (settings, is_in_transaction) =
            (settings(database, version, about.get(2)), AtomicBool::new(false));
        Ok(Self { version, client, patience, settings, is_in_transaction, is_unreplicated, _driver: driver })
    }

    pub fn is_closed(&self) -> bool {
        self.client.is_closed()
    }

    /// One statement, in a transaction of its own unless one has begun.
    pub async fn query(&self, statement: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Row>, Failure> {
        self.query_with("", statement, parameters).await
    }

    /// `settings` are `SET LOCAL` commands.
    pub async fn query_with(
        &self,
        settings: &str,
        statement: &str,
        parameters: &[Parameter<'_>],
    ) -> Result<Vec<Row>, Failure> {
        if self.is_in_transaction.load(Relaxed) {
            return self.patiently(self.client.query_typed(statement, parameters)).await;
        }
        let begin = self.brief_begin(settings);
        // All three are sent at once, and so cost one round trip.
        let all = zip(
            zip(self.client.batch_execute(&begin), self.client.query_typed(statement, parameters)),
            self.client.batch_execute("COMMIT"),
        );
        let rows = match self.patiently(async { Ok(all.await) }).await? {
            // The statement ran outside our transaction.
            ((Err(error), Ok(_)), _) => return Err(Failure::Broken(judge(&error).to_string())),
            ((Err(error), _) | (_, Err(error)), _) | (_, Err(error)) => return Err(judge(&error)),
            ((Ok(()), Ok(rows)), Ok(())) => rows,
        };
        self.check_replicated().map(|()| rows)
    }

    /// For a statement that always has one row.
    pub async fn query_one(&self, statement: &str, parameters: &[Parameter<'_>]) -> Result<Row, Failure> {
        let missing = || Failure::Setup("the table lease has lost its row; restore it from a backup".into());
        self.query(statement, parameters).await?.pop().ok_or_else(missing)
    }

    /// Begins a transaction of many statements, which may take any time. `isolation` is as in SQL.
    pub async fn begin(&self, isolation: &str) -> Result<(), Failure> {
        self.is_in_transaction.store(true, Relaxed);
        let begin = format!(
            "BEGIN ISOLATION LEVEL {isolation}; {}SET LOCAL idle_in_transaction_session_timeout = 0",
            self.settings
        );
        self.patiently(self.client.batch_execute(&begin)).await
    }

    /// Begins a transaction whose statements follow each other at once. `settings` are `SET LOCAL` commands.
    pub async fn begin_briefly(&self, settings: &str) -> Result<(), Failure> {
        self.is_in_transaction.store(true, Relaxed);
        self.patiently(self.client.batch_execute(&self.brief_begin(settings))).await
    }

    /// After `begin`. Each of its rows is to be awaited `patiently`.
    pub async fn stream(&self, statement: &str) -> Result<RowStream, Failure> {
        self.patiently(self.client.query_typed_raw(statement, [(0, Type::INT4); 0])).await
    }

    pub async fn commit(&self) -> Result<(), Failure> {
        self.is_in_transaction.store(false, Relaxed);
        self.patiently(self.client.batch_execute("COMMIT")).await?;
        self.check_replicated()
    }

    pub async fn patiently<T>(
        &self,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, Failure> {
        within(self.patience, work).await
    }

    /// If the commit never arrives, the server lets go of the locks by itself.
    fn brief_begin(&self, settings: &str) -> String {
        format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; {}SET LOCAL idle_in_transaction_session_timeout = {}; {settings}",
            self.settings,
            self.patience.as_millis()
        )
    }

    fn check_replicated(&self) -> Result<(), Failure> {
        if self.is_unreplicated.swap(false, Relaxed) {
            return Err(Failure::Broken("a commit's wait for the synchronous replica was cancelled".into()));
        }
        Ok(())
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Whatever the server, the database, the role or a pooler's other clients have set. `durability` is the
/// `synchronous_commit` that was found at connecting, of which only one level asks for more than `on`.
fn settings(database: &Database, server_version: i32, durability: &str) -> String {
    let mut settings = format!(
        "SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = {}; SET LOCAL search_path = \"{}\", pg_temp; \
         SET LOCAL client_min_messages = warning; SET LOCAL jit = off; SET LOCAL synchronous_commit = {}; ",
        database.lock_patience().as_millis(),
        database.schema,
        if durability == "remote_apply" { durability } else { "on" },
    );
    if server_version >= VERSION_17 {
        settings += "SET LOCAL transaction_timeout = 0; ";
    }
    settings
}

async fn within<T>(
    patience: Duration,
    work: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T, Failure> {
    let result = tokio::time::timeout(patience, work).await;
    result.map_err(|_| Failure::silence(patience))?.map_err(|error| judge(&error))
}
