//! What the history needs of a database, and how an entry lies in its table. SQLite and PostgreSQL take the same SQL.

use std::{borrow::Cow, path::PathBuf};

use crate::{
    application::ports::Cursor,
    domain::{Entry, HistoryEvent, Id, RunId, Timestamp},
};

/// The serials of one segment share all but so many bits. The index is ordered by segment before id, so that new
/// entries touch only its end, however long the history is.
pub const SEGMENT_BITS: u32 = 13;
/// Of the table `history`, in the order of `values`.
pub const COLUMNS: &str = "serial, kind, at_ns, event, id, rule, run_id, execution_ns, attempt, started_ns, duration_ns, \
    worker, error, output, author, address, before_ns, after_ns, changed, count, pattern";

/// Where a history lies. Only a file has all of these.
pub trait Place: Send {
    fn open(&mut self) -> Result<Box<dyn Database + Send>, Fault>;
    /// Whether `open` would find a history, and not begin one.
    fn exists(&self) -> Result<bool, Fault> {
        Ok(false)
    }
    fn is_shared(&self) -> bool {
        false
    }
    /// Whether what was opened has been deleted or replaced since.
    fn is_gone(&self) -> bool {
        false
    }
    /// The most that the history may take of its disk now.
    fn room_bytes(&self) -> i64 {
        i64::MAX
    }
    /// Deletes all of it.
    fn delete(&mut self) {}
    /// Deletes what `set_aside` has moved.
    fn delete_damaged(&mut self) {}
    /// Moves a damaged history out of the way, and says where to.
    fn set_aside(&mut self) -> Option<PathBuf> {
        None
    }
}

pub trait Database {
    /// Parameters are `$1`, `$2` and so on, which must first appear in that order.
    fn query(&mut self, statement: &str, parameters: &[Value<'_>]) -> Result<Vec<Row>, Fault>;
    /// Adds the entries to `history`, with the serials from `first` on.
    fn insert(&mut self, first: Cursor, entries: &[Entry]) -> Result<(), Fault>;
    /// After any fault the connection is dropped, which ends the transaction.
    fn begin(&mut self) -> Result<(), Fault>;
    fn commit(&mut self) -> Result<(), Fault>;
    /// What the entries take, if the database can tell.
    fn used_bytes(&mut self) -> Result<Option<i64>, Fault> {
        Ok(None)
    }
    /// The room of deleted entries that `shrink` would give back.
    fn free_bytes(&mut self) -> Result<i64, Fault> {
        Ok(0)
    }
    /// Gives the room of deleted entries back, so that nothing of them is left in a file.
    fn shrink(&mut self) -> Result<(), Fault> {
        Ok(())
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Damaged(String),
    #[error("{0}")]
    Other(String),
}

pub type Row = Vec<Value<'static>>;

#[derive(Clone, Debug)]
pub enum Value<'a> {
    Number(Option<i64>),
    Text(Option<Cow<'a, str>>),
    Bytes(Option<Cow<'a, [u8]>>),
}

/// Its number is in the column `kind`, which leads the index.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Success,
    /// A failed attempt or a missed run.
    Failure,
    Change,
    Gap,
}

impl Kind {
    pub fn of(event: HistoryEvent, has_error: bool) -> Self {
        match event {
            HistoryEvent::Attempt if !has_error => Self::Success,
            HistoryEvent::Attempt | HistoryEvent::Missed => Self::Failure,
            HistoryEvent::Gap => Self::Gap,
            _ => Self::Change,
        }
    }
}

impl Value<'_> {
    pub fn number(&self) -> Option<i64> {
        if let Self::Number(number) = self { *number } else { None }
    }

    pub fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { text.as_deref() } else { None }
    }

    pub fn bytes(&self) -> Option<&[u8]> {
        if let Self::Bytes(bytes) = self { bytes.as_deref() } else { None }
    }
}

impl From<i64> for Value<'_> {
    fn from(number: i64) -> Self {
        Self::Number(Some(number))
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(Some(text.into()))
    }
}

pub fn values<'a>(serial: Cursor, entry: &'a Entry) -> [Value<'a>; 21] {
    let time = |time: Option<Timestamp>| Value::Number(time.map(|time| time.0));
    let text = |text: Option<&'a str>| Value::Text(text.map(Cow::from));
    [
        serial.into(),
        (Kind::of(entry.event, entry.error.is_some()) as i64).into(),
        entry.at.0.into(),
        entry.event.name().into(),
        (*entry.id).into(),
        text(entry.rule.as_deref()),
        Value::Bytes(entry.run_id.as_ref().map(|run_id| run_id.0[..].into())),
        time(entry.execution),
        Value::Number(entry.attempt.map(i64::from)),
        time(entry.started_at),
        Value::Number(entry.duration_ns.map(u64::cast_signed)),
        text(entry.worker.as_deref()),
        text(entry.error.as_deref()),
        text(entry.output.as_deref()),
        text(entry.by.as_deref()),
        text(entry.address.as_deref()),
        time(entry.time_before),
        time(entry.time_after),
        text(entry.changed.as_deref()),
        Value::Number(entry.count.map(u64::cast_signed)),
        text(entry.pattern.as_deref()),
    ]
}

/// The reverse of `values`. `None` for a row that this release cannot read.
pub fn entry(row: &Row) -> Option<(Cursor, Entry)> {
    let time = |column: usize| row[column].number().map(Timestamp);
    let name = |column: usize| row[column].text().map(Id::unchecked);
    let text = |column: usize| row[column].text().map(Box::from);
    let entry = Entry {
        at: time(2)?,
        event: HistoryEvent::named(row[3].text()?)?,
        id: name(4)?,
        rule: name(5),
        run_id: row[6].bytes().and_then(|bytes| bytes.try_into().ok()).map(RunId),
        execution: time(7),
        attempt: row[8].number().and_then(|number| number.try_into().ok()),
        started_at: time(9),
        duration_ns: row[10].number().map(i64::cast_unsigned),
        worker: name(11),
        error: text(12),
        output: text(13),
        by: name(14),
        address: name(15),
        time_before: time(16),
        time_after: time(17),
        changed: text(18),
        count: row[19].number().map(i64::cast_unsigned),
        pattern: name(20),
    };
    Some((row[0].number()?, entry))
}

/// A statement's parameters, which is the only way in which clients' text reaches it.
#[derive(Default)]
pub struct Parameters<'a>(pub Vec<Value<'a>>);

impl<'a> Parameters<'a> {
    /// Returns what stands for the value in the statement.
    pub fn add(&mut self, value: impl Into<Value<'a>>) -> String {
        self.0.push(value.into());
        format!("${}", self.0.len())
    }

    /// The condition that the column starts with the prefix, in a form that an index serves.
    pub fn starts_with(&mut self, column: &str, prefix: &'a str) -> String {
        let from = format!("{column} >= {}", self.add(prefix));
        let mut end = prefix.trim_end_matches(char::MAX).to_owned();
        let Some(next) = end.pop().and_then(|last| (last..=char::MAX).nth(1)) else { return from };
        end.push(next);
        format!("{from} AND {column} < {}", self.add(Value::Text(Some(end.into()))))
    }
}

/// Numbers of our own, as a list for `IN`.
pub fn list(numbers: impl IntoIterator<Item = i64>) -> String {
    Vec::from_iter(numbers.into_iter().map(|number| number.to_string())).join(", ")
}
