//! Reading the calls that transactions have left in the table `inbox`.
//!
//! Only the last call for an id counts, since each replaces all that was known of the job. Serial numbers commit out
//! of order, so every pass looks at the whole table. It goes down from the highest id: new ids tend to be higher, and
//! so cannot keep it from ending.

use std::{
    error::Error,
    time::{Duration, SystemTime},
};

use tokio_postgres::{Row, types::Type};

use super::{connection::Connection, failure::Failure, group::Page};
use crate::{
    application::{
        Record,
        ports::{Call, FoundCalls, Receipt},
    },
    domain::{Id, Job, Payload, excerpt},
};

/// Half of the requests that a batch takes, so that clients keep their share.
const PAGE_ROWS: usize = 1024;
/// What a row counts beside its id and payload.
const ROW_BYTES: usize = 32;
/// Outdated calls for one id that one transaction deletes.
const DELETED_ROWS: i64 = 50_000;

/// All rows, in the order in which they apply.
pub const ALL_ROWS: &str = "SELECT id, at, payload FROM inbox ORDER BY id, serial";

/// The calls for the next ids `below` that one. It gives up after `patience`, and leaves the connection usable.
pub async fn read_page(
    connection: &Connection,
    below: Option<&str>,
    most_bytes: usize,
    patience: Duration,
) -> Result<Page, Failure> {
    let settings = settings(patience);
    let query = format!(
        "SELECT id, at, payload, serial, bytes_before + bytes >= $2 FROM (
             SELECT *, sum(bytes) OVER (ORDER BY id DESC, serial DESC ROWS UNBOUNDED PRECEDING) - bytes AS bytes_before
             FROM (SELECT *, {ROW_BYTES} + octet_length(id) + coalesce(octet_length(payload), 0) AS bytes FROM inbox) AS calls
             WHERE $1 IS NULL OR id < $1 ORDER BY id DESC, serial DESC LIMIT {PAGE_ROWS}
         ) AS page WHERE bytes_before < $2"
    );
    let most_bytes = most_bytes as i64;
    let rows =
        connection.query_with(&settings, &query, &[(&below, Type::TEXT), (&most_bytes, Type::INT8)]).await?;
    let mut calls: Vec<_> = rows.chunk_by(|a, b| a.get::<_, &str>(0) == b.get::<_, &str>(0)).collect();
    let mut page = Page::default();
    let is_full = rows.len() == PAGE_ROWS || rows.last().is_some_and(|last| last.get(4));
    if let Some([latest, ..]) = calls.last().copied().filter(|_| is_full) {
        page.last = Some(latest.get(0));
        // The page may end among the calls for this id, and there may be too many more for one batch to delete.
        if thin_out(connection, &settings, latest).await? {
            calls.pop();
        }
    }
    for rows in calls {
        let (id, serial): (_, i64) = (rows[0].get(0), rows[0].get(3));
        let removal = rows.iter().find(|row| is_removal(row)).map(|row| row.get(3));
        // The earlier calls of the page's last id may be out of sight.
        let last_removal = removal.or((page.last.as_deref() == Some(id)).then_some(serial - 1));
        let receipt = Receipt { id: Id::unchecked(id), serial };
        match read_call(&rows[0]) {
            Ok(job) => page.calls.push(Call { receipt, job, last_removal, rows: rows.len() as u64 }),
            Err(why) => {
                page.unread_rows += rows.len() as u64;
                page.fault =
                    Some(format!("the row of {} cannot be read: {why}; correct or delete it", excerpt(id)));
            }
        }
    }
    Ok(page)
}

/// The last call for each of these ids, and the ids of all calls if they fit on a page. It gives up as `read_page` does.
pub async fn find(connection: &Connection, ids: &[Id], patience: Duration) -> Result<FoundCalls, Failure> {
    // The second part's rows have no serial.
    let query = format!(
        "SELECT last.* FROM unnest($1) AS asked (id), LATERAL (
             SELECT id, at, payload, serial, (SELECT max(serial) FROM inbox WHERE id = asked.id AND at IS NULL)
             FROM inbox WHERE id = asked.id ORDER BY serial DESC LIMIT 1
         ) AS last
         UNION ALL (SELECT id, NULL, NULL, NULL, NULL FROM inbox ORDER BY id DESC LIMIT {PAGE_ROWS})"
    );
    let ids: Vec<&str> = ids.iter().map(|id| &**id).filter(|id| !id.contains('\0')).collect();
    let rows = connection.query_with(&settings(patience), &query, &[(&ids, Type::TEXT_ARRAY)]).await?;
    let (mut calls, mut all_ids) = (Vec::new(), Vec::new());
    for row in rows {
        let id = Id::unchecked(row.get(0));
        match row.get(3) {
            Some(serial) => calls.extend(read_call(&row).ok().map(|job| Call {
                receipt: Receipt { id, serial },
                job,
                last_removal: row.get(4),
                rows: 1,
            })),
            None => all_ids.push(id),
        }
    }
    Ok(FoundCalls { calls, all_ids: Some(all_ids).filter(|all| all.len() < PAGE_ROWS) })
}

pub fn read_record(row: &Row) -> Result<Record, Box<dyn Error>> {
    Ok(read_call(row)?.map_or_else(|| Record::RemoveJob(Id::unchecked(row.get(0))), Record::PutJob))
}

/// Only a plain scan of the index marks the entries of deleted rows, which later scans then skip.
fn settings(patience: Duration) -> String {
    format!(
        "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL statement_timeout = {}",
        patience.as_millis()
    )
}

fn is_removal(row: &Row) -> bool {
    matches!(row.try_get(1), Ok(None::<SystemTime>))
}

/// `None` for a removal. Only a row that was made by hand can be bad.
fn read_call(row: &Row) -> Result<Option<Job>, Box<dyn Error>> {
    let id = Id::parse(row.try_get(0)?)?;
    let Some(at) = row.try_get::<_, Option<SystemTime>>(1)? else { return Ok(None) };
    let payload = row.try_get::<_, Option<&str>>(2)?.map(Payload::within_limits).transpose()?;
    Ok(Some(Job::with_options(id, at.into(), payload, None)))
}

/// Deletes calls that `latest` has outdated. Returns whether there may be more.
async fn thin_out(connection: &Connection, settings: &str, latest: &Row) -> Result<bool, Failure> {
    let delete = format!(
        "WITH deleted AS (
             DELETE FROM inbox WHERE ctid = ANY(ARRAY(
                 SELECT ctid FROM inbox WHERE id = $1 AND serial < $2 ORDER BY serial LIMIT {DELETED_ROWS}
             )) RETURNING 1
         ) SELECT count(*) FROM deleted"
    );
    let (id, serial): (&str, i64) = (latest.get(0), latest.get(3));
    let deleted =
        connection.query_with(settings, &delete, &[(&id, Type::TEXT), (&serial, Type::INT8)]).await?;
    Ok(deleted[0].get::<_, i64>(0) == DELETED_ROWS)
}
