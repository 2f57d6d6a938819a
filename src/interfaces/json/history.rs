//! The history's entries, and what a reply says beside them.

use serde::{Serialize, Serializer, ser::SerializeMap};

use super::Text;
use crate::{
    application::ports::{Cursor, HistoryPage},
    domain::{Entry, HistoryEvent},
};

pub struct EntryJson<'a>(pub &'a (Cursor, Entry));

/// The line protocol has the entries in lines of their own.
pub struct PageJson<'a> {
    pub page: &'a HistoryPage,
    pub has_entries: bool,
}

impl Serialize for EntryJson<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (cursor, entry) = self.0;
        let mut map = serializer.serialize_map(None)?;
        macro_rules! put {
            ($($name:expr => $value:expr,)*) => {
                $($value.into_iter().try_for_each(|value| map.serialize_entry($name, &value))?;)*
            };
        }
        let is_attempt = entry.event == HistoryEvent::Attempt;
        let (from, until) = match entry.event {
            HistoryEvent::Gap | HistoryEvent::Missed => ("from", "until"),
            _ => ("time_before", "time_after"),
        };
        put! {
            "cursor" => Some(Text(cursor)),
            "at" => Some(Text(entry.at)),
            "event" => Some(entry.event.name()),
            "id" => Some(&*entry.id),
            "rule" => entry.rule.as_deref(),
            "run_id" => entry.run_id.map(Text),
            "execution_at" => entry.execution.map(Text),
            "attempt" => entry.attempt,
            "started_at" => entry.started_at.map(Text),
            "duration_ms" => entry.duration_ns.map(|nanoseconds| nanoseconds as f64 / 1e6),
            "worker" => entry.worker.as_deref(),
            if is_attempt { "error" } else { "reason" } => entry.error.as_deref(),
            "output" => is_attempt.then(|| entry.output.as_deref().unwrap_or_default()),
            "by" => entry.by.as_deref(),
            "address" => entry.address.as_deref(),
            from => entry.time_before.map(Text),
            until => entry.time_after.map(Text),
            "changed" => entry.changed.as_deref().map(|names| Vec::from_iter(names.split(','))),
            "pattern" => entry.pattern.as_deref(),
            "count" => entry.count,
        }
        map.end()
    }
}

impl Serialize for PageJson<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let HistoryPage { entries, older, newer, successes_since, others_since } = self.page;
        let mut map = serializer.serialize_map(None)?;
        if self.has_entries {
            map.serialize_entry("entries", &Vec::from_iter(entries.iter().map(EntryJson)))?;
        }
        map.serialize_entry("older", &older.map(Text))?;
        map.serialize_entry("newer", &Text(newer))?;
        map.serialize_entry("successes_since", &Text(successes_since))?;
        map.serialize_entry("others_since", &Text(others_since))?;
        map.end()
    }
}
