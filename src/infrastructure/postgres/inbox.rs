//! Reading the calls that transactions have left in the table `inbox`.
//!
//! Only the last sound call for an id counts, since each replaces all that was known of the job. Serial numbers commit out
//! of order, so every pass looks at the whole table. It goes down from the highest id: new ids tend to be higher, and
//! so cannot keep it from ending.

use std::{
    error::Error,
    time::{Duration, SystemTime},
};

use serde_json::{Map, Value};
use tokio_postgres::{Row, types::Type};

use super::{connection::Connection, failure::Failure, group::Page};
use crate::{
    application::{
        Condition, Record,
        ports::{Call, Clock, FoundCalls, Receipt},
    },
    domain::{
        GivenTime, Id, Invalid, Job, JobInput, NewJob, Payload, RunError, Status, Timestamp, excerpt, limits,
    },
    infrastructure::clock::SystemClock,
};

/// Half of the requests that a batch takes, so that clients keep their share.
const PAGE_ROWS: usize = 1024;
/// What a row counts beside its id and payload.
const ROW_BYTES: usize = 32;
/// Outdated calls for one id that one transaction deletes.
const DELETED_ROWS: i64 = 50_000;

/// All rows, in the order in which they apply. In an older schema they have no column for options.
pub const ALL_ROWS: &str =
    "SELECT id, at, payload, NULL, NULL, to_jsonb(inbox) ->> 'options' FROM inbox ORDER BY id, serial";
/// So many of an id's last calls are searched for a sound one.
const SEARCHED_CALLS: usize = 8;

/// The calls for the next ids `below` that one. It gives up after `patience`, and leaves the connection usable.
pub async fn read_page(
    connection: &Connection,
    below: Option<&str>,
    most_bytes: usize,
    patience: Duration,
) -> Result<Page, Failure> {
    let settings = settings(patience);
    let query = format!(
        "SELECT id, at, payload, serial, bytes_before + bytes >= $2, options::text FROM (
             SELECT *, sum(bytes) OVER (ORDER BY id DESC, serial DESC ROWS UNBOUNDED PRECEDING) - bytes AS bytes_before
             FROM (SELECT *, {ROW_BYTES} + octet_length(id) + coalesce(octet_length(payload), 0) AS bytes FROM inbox) AS calls
             WHERE $1 IS NULL OR id < $1 ORDER BY id DESC, serial DESC LIMIT {PAGE_ROWS}
         ) AS page WHERE bytes_before < $2"
    );
    let most_bytes = most_bytes as i64;
    let rows =
        connection.query_with(&settings, &query, &[(&below, Type::TEXT), (&most_bytes, Type::INT8)]).await?;
    let mut calls: Vec<_> = rows.chunk_by(have_one_id).collect();
    let mut page = Page::default();
    let is_full = rows.len() == PAGE_ROWS || rows.last().is_some_and(|last| last.get(4));
    // The call that counts for the last id may be out of sight.
    if is_full && calls.len() > 1 && calls.last().is_some_and(|rows| has_bad_options(&rows[0])) {
        calls.pop();
    }
    if let Some([latest, ..]) = calls.last().copied().filter(|_| is_full).map(from_last_sound) {
        page.last = Some(latest.get(0));
        // The page may end among the calls for this id, and there may be too many more for one batch to delete.
        if thin_out(connection, &settings, latest).await? {
            calls.pop();
        }
    }
    for rows in calls.into_iter().map(from_last_sound) {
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
             SELECT id, at, payload, serial, (SELECT max(serial) FROM inbox WHERE id = asked.id AND at IS NULL),
                 options::text
             FROM inbox WHERE id = asked.id ORDER BY serial DESC LIMIT {SEARCHED_CALLS}
         ) AS last
         UNION ALL (SELECT id, NULL, NULL, NULL, NULL, NULL FROM inbox ORDER BY id DESC LIMIT {PAGE_ROWS})"
    );
    let ids: Vec<&str> = ids.iter().map(|id| &**id).filter(|id| !id.contains('\0')).collect();
    let rows = connection.query_with(&settings(patience), &query, &[(&ids, Type::TEXT_ARRAY)]).await?;
    let (called, listed): (Vec<_>, Vec<_>) =
        rows.into_iter().partition(|row| row.get::<_, Option<i64>>(3).is_some());
    let call = |row: &Row| {
        let receipt = Receipt { id: Id::unchecked(row.get(0)), serial: row.get(3) };
        Some(Call { receipt, job: read_call(row).ok()?, last_removal: row.get(4), rows: 1 })
    };
    let calls = called.chunk_by(have_one_id).filter_map(|rows| call(&from_last_sound(rows)[0])).collect();
    let all_ids =
        (listed.len() < PAGE_ROWS).then(|| listed.iter().map(|row| Id::unchecked(row.get(0))).collect());
    Ok(FoundCalls { calls, all_ids })
}

pub fn read_record(row: &Row) -> Result<Record, Box<dyn Error>> {
    Ok(match read_call(row)? {
        None => Record::RemoveJob(Id::unchecked(row.get(0))),
        Some(new) if new.job.status == Status::Planned => Record::PutJob(new.job),
        // A call with bad options changes nothing, like the removal of an id that no job can have.
        Some(_) => Record::RemoveJob(Id::default()),
    })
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
fn read_call(row: &Row) -> Result<Option<NewJob>, Box<dyn Error>> {
    let id = Id::parse(row.try_get(0)?)?;
    let Some(at) = row.try_get::<_, Option<SystemTime>>(1)? else { return Ok(None) };
    let payload = row.try_get::<_, Option<&str>>(2)?.map(Payload::within_limits).transpose()?;
    let mut job = Job::with_options(id, at.into(), payload, None);
    let Some(options) = row.try_get::<_, Option<&str>>(5)? else { return Ok(Some(job.into())) };
    let now = SystemClock.now();
    Ok(Some(with_options(&job, &serde_json::from_str(options)?, now).unwrap_or_else(|why| {
        let state = &mut job.detail.get_or_insert_default().state;
        let error = format!("set_job was given bad options: {why}");
        state.error = Some(RunError::Failed(limits::head(&error, limits::ERROR_BYTES).into()));
        state.finished_at = Some(now);
        Job { status: Status::Failed, ..job }.into()
    })))
}

/// The function `check_options` has seen to the names, and to the kinds of their values.
fn with_options(job: &Job, options: &Map<String, Value>, now: Timestamp) -> Result<NewJob, Invalid> {
    let mut input = JobInput::default();
    for (name, value) in options.iter().filter(|(name, value)| *name != "paused" && !value.is_null()) {
        input.set(name, &value.as_str().map_or_else(|| value.to_string(), str::to_owned))?;
    }
    let new = input.job(job.id.clone(), job.time, job.view().payload().cloned(), now)?;
    let new = NewJob { time: GivenTime::Fixed(job.time), ..new };
    Condition::Always.check(&new, |_| false)?;
    Ok(new.with_pause(options.get("paused").and_then(Value::as_bool)))
}

fn have_one_id(one: &Row, other: &Row) -> bool {
    one.get::<_, &str>(0) == other.get::<_, &str>(0)
}

fn has_bad_options(row: &Row) -> bool {
    matches!(row.try_get::<_, Option<&str>>(5), Ok(Some(_)))
        && read_call(row).is_ok_and(|new| new.is_some_and(|new| new.job.status == Status::Failed))
}

/// Takes the calls for one id, the latest first. Later ones with bad options are left for the next pass.
fn from_last_sound(rows: &[Row]) -> &[Row] {
    &rows[rows.iter().position(|row| !has_bad_options(row)).unwrap_or(0)..]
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
