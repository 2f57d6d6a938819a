//! Reading and filling the tables of a group that is stopped.

use std::time::Duration;

use super::{
    Database, block_on,
    connection::Connection,
    failure::Failure,
    group::{Batch, Session as _},
    inbox,
    schema::{self, IfMissing},
    session::{Link, Session, read_rows, read_tables},
};
use crate::{
    application::{Allowance, Loader, Record, Schedule},
    domain::duration,
};

pub fn read_all(database: &Database) -> Result<Schedule, Failure> {
    block_on(async {
        let session = Link::new(database.clone()).open(IfMissing::Fail).await?;
        begin_alone(&session, database).await?;
        let connection = session.connection();
        let mut loader = read_tables(connection, Loader::default()).await?;
        if lock_inbox(connection).await? {
            read_rows(connection, inbox::ALL_ROWS, inbox::read_record, &mut loader).await?;
        }
        Ok(loader.finish())
    })
}

/// In one transaction, so an interrupted one leaves the tables empty.
pub fn fill(database: &Database, mut records: impl Iterator<Item = Record>) -> Result<(), Failure> {
    block_on(async {
        let session = Link::new(database.clone()).open(IfMissing::Create).await?;
        let connection = session.connection();
        begin_alone(&session, database).await?;
        schema::upgrade(connection, database, 0, Duration::ZERO).await?;
        let any = ["jobs", "rules", "paused_rules", "inbox", "claims"]
            .map(|table| format!("SELECT FROM {table}"))
            .join(" UNION ALL ");
        if !connection.query(&(any + " LIMIT 1"), &[]).await?.is_empty() {
            return Err(Failure::Setup("it is not empty; choose another schema, or drop that one".into()));
        }
        let mut fence = session.lock_lease().await?.expect("it is locked, and has run out");
        loop {
            let records = Record::take_slice(&mut records, Allowance::default());
            if records.is_empty() {
                return connection.commit().await;
            }
            let (number, batch) = (fastrand::i64(1..), Batch { records, ..Batch::default() });
            assert!(
                session.store(fence, number, Duration::ZERO, batch).await?.is_some(),
                "the lease is locked"
            );
            fence.last_batch = number;
        }
    })
}

/// Begins a transaction in which no daemon can take the lease.
async fn begin_alone(session: &Session, database: &Database) -> Result<(), Failure> {
    session.connection().begin("READ COMMITTED").await?;
    let wait = duration::format(database.lease);
    let in_use =
        Failure::Setup(format!("a daemon holds its lease; stop all of them, and after a crash wait {wait}"));
    session.lock_lease().await?.map(drop).ok_or(in_use)
}

/// Waits for the transactions that have called `set_job` or `remove_job`. False if the schema has no inbox.
async fn lock_inbox(connection: &Connection) -> Result<bool, Failure> {
    if schema::version(connection).await? == 1 {
        return Ok(false);
    }
    match connection.query("LOCK TABLE inbox IN SHARE MODE", &[]).await {
        Err(Failure::Refused(cause)) => Err(Failure::Setup(format!(
            "a transaction that has called set_job or remove_job is still open ({cause}); let it end first"
        ))),
        locked => locked.map(|_| true),
    }
}
