//! Adding entries to the history's tables, and pruning and erasing them.

use super::sql::{Database, Fault, Kind, Parameters, Row, SEGMENT_BITS, list};
use crate::{
    application::ports::Cursor,
    domain::{Entry, Timestamp},
};

/// About what a row takes beside its texts, where the database cannot tell.
const ROW_BYTES: i64 = 200;
/// Entries that one step deletes.
const PRUNED_AT_ONCE: i64 = 1 << SEGMENT_BITS;
const LARGE_ROW_BYTES: i64 = 4096;
/// Segments that one step of erasing goes through.
const ERASED_SEGMENTS: usize = 2;
const OTHERS: [Kind; 3] = [Kind::Failure, Kind::Change, Kind::Gap];

pub struct Tables(pub Box<dyn Database + Send>);

/// The one row of `history_state`.
pub struct State {
    pub last_serial: Cursor,
    /// The node that writes, or 0 after a clean stop.
    pub writer: i64,
    pub written_at: Timestamp,
    pub successes: Reach,
    pub others: Reach,
    pub bytes: i64,
}

/// How far back one kind of entry reaches.
#[derive(Clone, Copy)]
pub struct Reach {
    pub since: Timestamp,
    /// The last serial that was pruned, or else the one before the history's first.
    pub pruned: Cursor,
}

/// Serials are never below the time in microseconds at which their writer began. So none is given twice, and a follower's
/// cursor stays good, if the history is lost or restored from a backup.
pub fn serial_at(time: Timestamp) -> Cursor {
    time.0.max(0) / 1000
}

impl Tables {
    /// Fills in the state of tables that are new.
    pub fn prepare(mut database: Box<dyn Database + Send>, now: Timestamp) -> Result<Self, Fault> {
        let insert =
            "INSERT INTO history_state VALUES (1, $1, 0, 0, $2, $2, $2, 0, $1, $1) ON CONFLICT DO NOTHING";
        database.query(insert, &[serial_at(now).into(), now.0.into()])?;
        Ok(Self(database))
    }

    pub fn state(&mut self) -> Result<State, Fault> {
        let select = "SELECT last_serial, writer, written_ns, successes_since_ns, others_since_ns, bytes, \
            successes_pruned, others_pruned FROM history_state";
        let rows = self.0.query(select, &[])?;
        let row =
            rows.first().ok_or_else(|| Fault::Other("the table history_state has lost its row".into()))?;
        let number = |column: usize| row[column].number().unwrap_or_default();
        Ok(State {
            last_serial: number(0),
            writer: number(1),
            written_at: Timestamp(number(2)),
            successes: Reach { since: Timestamp(number(3)), pruned: number(6) },
            others: Reach { since: Timestamp(number(4)), pruned: number(7) },
            bytes: self.0.used_bytes()?.unwrap_or(number(5)),
        })
    }

    pub fn set_writer(&mut self, writer: i64, now: Timestamp) -> Result<(), Fault> {
        self.0
            .query("UPDATE history_state SET writer = $1, written_ns = $2", &[writer.into(), now.0.into()])?;
        // A power cut must not take the mark with it.
        self.0.shrink()
    }

    /// Another node may have taken over already.
    pub fn clear_writer(&mut self, writer: i64) -> Result<(), Fault> {
        self.0.query("UPDATE history_state SET writer = 0 WHERE writer = $1", &[writer.into()]).map(drop)
    }

    /// For a copy. It leaves `bytes` alone.
    pub fn set_state(
        &mut self,
        State { last_serial, writer, written_at, successes, others, .. }: &State,
    ) -> Result<(), Fault> {
        let update = "UPDATE history_state SET last_serial = $1, writer = $2, written_ns = $3, successes_since_ns = $4, \
            others_since_ns = $5, successes_pruned = $6, others_pruned = $7";
        let values = [
            *last_serial,
            *writer,
            written_at.0,
            successes.since.0,
            others.since.0,
            successes.pruned,
            others.pruned,
        ];
        self.0.query(update, &values.map(Into::into)).map(drop)
    }

    /// `batch` is new for each call, unless that repeats one whose outcome is not known. The state's row is locked until
    /// the commit, so serials become visible in order, and a follower misses none. They are all above `floor`, which moves up to the last.
    pub fn append(&mut self, entries: &[Entry], floor: &mut Cursor, batch: i64) -> Result<(), Fault> {
        let Some(last) = entries.last() else { return Ok(()) };
        let bytes: i64 =
            entries.iter().map(|entry| ROW_BYTES + (entry.id.len() + entry.text_bytes()) as i64).sum();
        let count = entries.len() as i64;
        self.0.begin()?;
        let take = "UPDATE history_state SET last_serial = CASE WHEN last_serial < $1 THEN $1 ELSE last_serial END + $2, \
            bytes = bytes + $3, written_ns = $4, last_batch = $5 WHERE last_batch <> $5 RETURNING last_serial";
        let taken = self.0.query(take, &[*floor, count, bytes, last.at.0, batch].map(Into::into))?;
        if let Some(first) = first_number(&taken).map(|last| last - count + 1) {
            self.0.insert(first, entries)?;
            self.note_segments(first, entries)?;
            *floor = first + count - 1;
        }
        self.0.commit()
    }

    /// Deletes some of the oldest entries from before that time. Returns whether it found any.
    pub fn prune_before(&mut self, time: Timestamp) -> Result<bool, Fault> {
        Ok(self.prune(&[Kind::Success], time, PRUNED_AT_ONCE)? | self.prune(&OTHERS, time, PRUNED_AT_ONCE)?)
    }

    /// Deletes the oldest successes, or without any the oldest other entries, for about `bytes` at most. Returns whether
    /// it found any.
    pub fn prune_for_room(&mut self, bytes: i64) -> Result<bool, Fault> {
        let (most, never) = ((bytes / LARGE_ROW_BYTES).clamp(1, PRUNED_AT_ONCE), Timestamp(i64::MAX));
        Ok(self.prune(&[Kind::Success], never, most)? || self.prune(&OTHERS, never, most)?)
    }

    /// The time of the earliest entry.
    pub fn oldest(&mut self) -> Result<Option<Timestamp>, Fault> {
        Ok(first_number(&self.0.query("SELECT at_ns FROM history ORDER BY serial LIMIT 1", &[])?)
            .map(Timestamp))
    }

    /// Erases the entries under a prefix in the next segments above `after`, which then moves on. Returns how many, or
    /// `None` if there are no more segments.
    pub fn erase(&mut self, prefix: &str, after: &mut i64) -> Result<Option<u64>, Fault> {
        let next = format!(
            "SELECT number FROM history_segments WHERE number > $1 ORDER BY number LIMIT {ERASED_SEGMENTS}"
        );
        let segments = numbers(&self.0.query(&next, &[(*after).into()])?);
        let Some(last) = segments.last().copied() else { return Ok(None) };
        let mut parameters = Parameters::default();
        let condition = format!(
            "kind IN (0, 1, 2) AND serial >> {SEGMENT_BITS} IN ({}) AND {}",
            list(segments),
            parameters.starts_with("id", prefix)
        );
        let count = self.delete(&condition, &parameters, None)?;
        *after = last;
        Ok(Some(count))
    }

    fn note_segments(&mut self, first: Cursor, entries: &[Entry]) -> Result<(), Fault> {
        let upsert = "INSERT INTO history_segments VALUES ($1, $2, $3) ON CONFLICT (number) DO UPDATE SET \
            first_ns = CASE WHEN $2 < history_segments.first_ns THEN $2 ELSE history_segments.first_ns END, \
            last_ns = CASE WHEN $3 > history_segments.last_ns THEN $3 ELSE history_segments.last_ns END";
        let (mut serial, mut rest) = (first, entries);
        while !rest.is_empty() {
            let segment = serial >> SEGMENT_BITS;
            let room = (((segment + 1) << SEGMENT_BITS) - serial) as usize;
            let (part, after) = rest.split_at(room.min(rest.len()));
            let times = || part.iter().map(|entry| entry.at.0);
            let (earliest, latest) = (times().min().unwrap_or_default(), times().max().unwrap_or_default());
            self.0.query(upsert, &[segment.into(), earliest.into(), latest.into()])?;
            serial += part.len() as i64;
            rest = after;
        }
        Ok(())
    }

    fn prune(&mut self, kinds: &[Kind], before: Timestamp, most: i64) -> Result<bool, Fault> {
        let mut oldest = Vec::new();
        for kind in kinds {
            let first = format!(
                "SELECT serial >> {SEGMENT_BITS} FROM history WHERE kind = $1 ORDER BY serial >> {SEGMENT_BITS} LIMIT 1"
            );
            oldest.extend(first_number(&self.0.query(&first, &[(*kind as i64).into()])?));
        }
        let Some(segment) = oldest.into_iter().min() else { return Ok(false) };
        let mut parameters = Parameters::default();
        // With the sum, the order cannot be had from the primary key, along which the search might go on for long.
        let condition = format!(
            "serial IN (SELECT serial FROM history WHERE kind IN ({}) AND serial >> {SEGMENT_BITS} = {segment} \
             AND at_ns < {} ORDER BY serial + 0 LIMIT {most})",
            list(kinds.iter().map(|kind| *kind as i64)),
            parameters.add(before.0)
        );
        let reach = if kinds == [Kind::Success] { "successes" } else { "others" };
        Ok(self.delete(&condition, &parameters, Some(reach))? > 0)
    }

    /// `reach` names the columns of the state that are to move past the deleted entries.
    fn delete(
        &mut self,
        condition: &str,
        parameters: &Parameters<'_>,
        reach: Option<&str>,
    ) -> Result<u64, Fault> {
        let texts =
            ["id", "id", "rule", "worker", "author", "address", "error", "output", "changed", "pattern"];
        let bytes = texts.map(|column| format!("coalesce(octet_length({column}), 0)")).join(" + ");
        self.0.begin()?;
        let delete = format!(
            "DELETE FROM history WHERE {condition} RETURNING CAST({ROW_BYTES} + {bytes} AS bigint), at_ns, serial"
        );
        let rows = self.0.query(&delete, &parameters.0)?;
        if let Some(latest) = rows.iter().filter_map(|row| row[1].number()).max() {
            self.0.query(
                "UPDATE history_state SET bytes = bytes - $1",
                &[numbers(&rows).iter().sum::<i64>().into()],
            )?;
            let last = rows.iter().filter_map(|row| row[2].number()).max().unwrap_or_default();
            for (column, value) in reach
                .iter()
                .flat_map(|it| [(format!("{it}_since_ns"), latest), (format!("{it}_pruned"), last)])
            {
                self.0.query(
                    &format!("UPDATE history_state SET {column} = $1 WHERE {column} < $1"),
                    &[value.into()],
                )?;
            }
            let empty = format!(
                "DELETE FROM history_segments WHERE number < (SELECT min(serial) FROM history) >> {SEGMENT_BITS}"
            );
            self.0.query(&empty, &[])?;
        }
        self.0.commit().map(|()| rows.len() as u64)
    }
}

/// The first column.
pub fn numbers(rows: &[Row]) -> Vec<i64> {
    rows.iter().filter_map(|row| row[0].number()).collect()
}

fn first_number(rows: &[Row]) -> Option<i64> {
    rows.first()?[0].number()
}
