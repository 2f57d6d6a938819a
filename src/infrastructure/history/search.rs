//! A search of the history, a few segments at a time, so that a long one holds up neither new entries nor other searches.

use super::{
    sql::{self, COLUMNS, Fault, Kind, Parameters, SEGMENT_BITS, list},
    tables::{State, Tables, numbers},
};
use crate::{
    application::ports::{Cursor, HistoryPage, HistoryQuery},
    domain::{Entry, HistoryEvent},
};

/// A page ends early once its entries' texts are this long.
const PAGE_BYTES: usize = 512 << 10;
/// Entries that are fetched at once.
const ROWS_AT_ONCE: usize = 128;
/// The most segments of one step. For a single id each costs only a look into the index.
const MOST_SEGMENTS: usize = 8;
const MOST_SEGMENTS_OF_AN_ID: usize = 256;

pub struct Search {
    query: HistoryQuery,
    page: HistoryPage,
    /// The lowest and the highest serial that are still to be searched. `None` before the first step.
    left: Option<(Cursor, Cursor)>,
    /// For the next step. It doubles, since most searches end in the first segment.
    segments: usize,
    bytes: usize,
}

impl Search {
    pub fn new(query: HistoryQuery) -> Self {
        Self { query, page: HistoryPage::default(), left: None, segments: 1, bytes: 0 }
    }

    /// Returns the page once it is complete. A step that fails can be taken again.
    pub fn step(&mut self, tables: &mut Tables) -> Result<Option<HistoryPage>, Fault> {
        let (low, high) = self.left.map_or_else(|| self.begin(tables), Ok)?;
        let mut gap = self.gap_from(low, tables)?;
        let segments = self.next_segments(low, high, tables)?;
        let Some(last_segment) = segments.last().copied() else {
            self.page.entries.extend(gap);
            self.page.newer =
                self.page.entries.iter().fold(self.page.newer, |newer, (cursor, _)| newer.max(*cursor));
            return Ok(Some(std::mem::take(&mut self.page)));
        };
        let serials = self.find(&segments, low, high, tables)?;
        for part in serials.chunks(ROWS_AT_ONCE) {
            let select = format!(
                "SELECT {COLUMNS} FROM history WHERE serial IN ({}) ORDER BY serial {}",
                list(part.to_vec()),
                self.direction()
            );
            for (cursor, entry) in tables.0.query(&select, &[])?.iter().filter_map(sql::entry) {
                if let Some((place, gap)) = gap.take_if(|(place, _)| *place < cursor) {
                    self.page.entries.push((place, gap));
                    if self.page.entries.len() == self.query.most_entries() {
                        self.page.newer = place;
                        return Ok(Some(std::mem::take(&mut self.page)));
                    }
                }
                self.left = Some(if self.is_forward() { (cursor + 1, high) } else { (low, cursor - 1) });
                self.bytes += entry.text_bytes();
                self.page.entries.push((cursor, entry));
                if self.page.entries.len() == self.query.most_entries() || self.bytes >= PAGE_BYTES {
                    if self.is_forward() {
                        self.page.newer = cursor;
                    } else {
                        self.page.older = Some(cursor);
                    }
                    return Ok(Some(std::mem::take(&mut self.page)));
                }
            }
        }
        let (first, end) = (last_segment << SEGMENT_BITS, (last_segment + 1) << SEGMENT_BITS);
        if let Some((place, gap)) = gap.filter(|(place, _)| *place < end) {
            self.page.entries.push((place, gap));
            self.page.newer = place;
            return Ok(Some(std::mem::take(&mut self.page)));
        }
        self.left = Some(if self.is_forward() { (end, high) } else { (low, first - 1) });
        let most = if self.query.id.is_some() { MOST_SEGMENTS_OF_AN_ID } else { MOST_SEGMENTS };
        self.segments = most.min(2 * self.segments);
        Ok(None)
    }

    fn begin(&mut self, tables: &mut Tables) -> Result<(Cursor, Cursor), Fault> {
        let state = tables.state()?;
        self.page.newer = state.last_serial.max(self.query.newer.unwrap_or_default());
        self.page.successes_since = state.successes.since;
        self.page.others_since = state.others.since;
        let high = self.query.older.map_or(state.last_serial, |older| state.last_serial.min(older - 1));
        Ok(*self.left.insert((self.query.newer.map_or(0, |newer| newer + 1), high)))
    }

    /// For a follower that has not read all that is gone: a gap in the place of the last such entry.
    fn gap_from(&self, low: Cursor, tables: &mut Tables) -> Result<Option<(Cursor, Entry)>, Fault> {
        if self.query.newer.is_none_or(|newer| newer == 0) || !self.wants_gaps() {
            return Ok(None);
        }
        let State { successes, others, .. } = tables.state()?;
        let wants_successes = self.kinds().any(|kind| kind == Kind::Success as i64);
        let last = if wants_successes && successes.pruned > others.pruned { successes } else { others };
        let gap = Entry {
            time_before: None,
            ..Entry::gap(last.since, last.since, "entries were gone before they were read")
        };
        Ok((last.pruned >= low).then_some((last.pruned, gap)))
    }

    fn wants_gaps(&self) -> bool {
        self.query.events.is_empty() || self.query.events.contains(&HistoryEvent::Gap)
    }

    fn is_forward(&self) -> bool {
        self.query.newer.is_some()
    }

    fn direction(&self) -> &'static str {
        if self.is_forward() { "ASC" } else { "DESC" }
    }

    fn times(&self) -> (i64, i64) {
        (self.query.since.map_or(i64::MIN, |time| time.0), self.query.before.map_or(i64::MAX, |time| time.0))
    }

    fn next_segments(&self, low: Cursor, high: Cursor, tables: &mut Tables) -> Result<Vec<i64>, Fault> {
        if low > high {
            return Ok(Vec::new());
        }
        let select = format!(
            "SELECT number FROM history_segments WHERE number BETWEEN $1 AND $2 AND last_ns >= $3 AND first_ns < $4 \
             ORDER BY number {} LIMIT {}",
            self.direction(),
            self.segments
        );
        let (since, before) = self.times();
        let parameters = [low >> SEGMENT_BITS, high >> SEGMENT_BITS, since, before].map(Into::into);
        Ok(numbers(&tables.0.query(&select, &parameters)?))
    }

    /// The serials of the next entries that match in these segments.
    fn find(
        &self,
        segments: &[i64],
        low: Cursor,
        high: Cursor,
        tables: &mut Tables,
    ) -> Result<Vec<Cursor>, Fault> {
        let (query, mut parameters) = (&self.query, Parameters::default());
        // The sums keep the primary key out of the plan, since along it the search might go far beyond the segments.
        let mut within = format!(
            "serial >> {SEGMENT_BITS} IN ({}) AND serial + 0 BETWEEN {low} AND {high}",
            list(segments.to_vec())
        );
        within.extend(query.since.map(|since| format!(" AND at_ns >= {}", parameters.add(since.0))));
        within.extend(query.before.map(|before| format!(" AND at_ns < {}", parameters.add(before.0))));
        let mut filters = vec![format!("kind IN ({})", list(self.kinds())), within.clone()];
        let equal = [("id", &query.id), ("rule", &query.rule), ("author", &query.by)];
        for (column, value) in equal.into_iter().filter_map(|(column, value)| Some((column, value.as_ref()?)))
        {
            filters.push(format!("{column} = {}", parameters.add(&**value)));
        }
        match &query.id {
            Some(id) if !id.starts_with(&*query.prefix) => filters.push("1 = 0".into()),
            None if !query.prefix.is_empty() => filters.push(parameters.starts_with("id", &query.prefix)),
            _ => {}
        }
        if !query.namespace.is_empty() {
            filters.push(format!(
                "(pattern IS NULL OR {})",
                parameters.starts_with("pattern", &query.namespace)
            ));
        }
        if !query.events.is_empty() {
            let events = Vec::from_iter(query.events.iter().map(|event| parameters.add(event.name())));
            filters.push(format!("event IN ({})", events.join(", ")));
        }
        let gaps = self.wants_gaps().then(|| {
            format!("UNION ALL SELECT serial FROM history WHERE kind = {} AND {within}", Kind::Gap as i64)
        });
        let select = format!(
            "WITH found AS MATERIALIZED (SELECT serial FROM history WHERE {} {}) SELECT serial FROM found ORDER BY serial {} LIMIT {}",
            filters.join(" AND "),
            gaps.unwrap_or_default(),
            self.direction(),
            query.most_entries() - self.page.entries.len()
        );
        Ok(numbers(&tables.0.query(&select, &parameters.0)?))
    }

    /// Those that can match, apart from gaps. SQL has no empty list, so there is always one that no entry has.
    fn kinds(&self) -> impl Iterator<Item = i64> {
        let HistoryQuery { events, failed, by, .. } = &self.query;
        let has_event = |kind| {
            events.iter().any(|event| [false, true].map(|error| Kind::of(*event, error)).contains(&kind))
        };
        let can_match = move |kind: &Kind| {
            failed.is_none_or(|failed| failed == (*kind == Kind::Failure))
                && (by.is_none() || *kind == Kind::Change)
                && (events.is_empty() || has_event(*kind))
        };
        [Kind::Success, Kind::Failure, Kind::Change]
            .into_iter()
            .filter(can_match)
            .map(|kind| kind as i64)
            .chain([-1])
    }
}
