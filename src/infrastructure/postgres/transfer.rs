//! Reading and filling the tables of a group that is stopped.

use super::{
    Database, block_on,
    changes::Changes,
    failure::Failure,
    session::{Fence, IfMissing, Session},
};
use crate::application::{Allowance, Loader, Record, Schedule};

pub fn read_all(database: &Database) -> Result<Schedule, Failure> {
    block_on(async { alone(database, IfMissing::Fail).await?.0.load(Loader::default()).await })
}

/// In one transaction, so an interrupted one leaves the tables empty.
pub fn fill(database: &Database, mut records: impl Iterator<Item = Record>) -> Result<(), Failure> {
    block_on(async {
        let (session, fence) = alone(database, IfMissing::Create).await?;
        if !session.is_empty().await? {
            return Err(Failure::Setup("it is not empty; choose another schema, or drop that one".into()));
        }
        session.upgrade(fence).await?;
        loop {
            let batch = Record::take_slice(&mut records, Allowance::default());
            if batch.is_empty() {
                session.extend(fence, 0.0).await?;
                return session.run("COMMIT").await;
            }
            assert!(
                session.store(fence, fastrand::i64(1..), &Changes::of(batch)).await?,
                "the lease is locked"
            );
        }
    })
}

async fn alone(database: &Database, if_missing: IfMissing) -> Result<(Session, Fence), Failure> {
    let session = Session::open(database, if_missing).await?;
    let in_use =
        || Failure::Setup("a daemon holds its lease; stop all of them, and after a crash wait 5 s".into());
    let fence = session.begin_alone().await?.ok_or_else(in_use)?;
    Ok((session, fence))
}
