//! A search of the history, as a client gives it.

use super::filter::flag;
use crate::{
    application::ports::{Cursor, HistoryQuery},
    domain::{HistoryEvent, Id, Invalid, Timestamp, excerpt},
};

const USUAL_ENTRIES: usize = 100;
const MOST_ENTRIES: usize = 1000;

#[derive(Clone, Debug, PartialEq)]
pub enum HistoryRequest {
    Search(Box<HistoryQuery>),
    /// Erases the entries whose id starts with this.
    Forget(Id),
    /// `Busy` hands this back in place of either, with the ticket that the answer will have.
    Asked {
        ticket: u64,
        is_forget: bool,
    },
}

impl HistoryQuery {
    /// What it takes beside its prefix.
    pub const OPTIONS: [&str; 10] =
        ["id", "rule", "event", "failed", "by", "since", "before", "limit", "older", "newer"];

    /// Sets one of `OPTIONS` from a client's text. Call `check` after the last one.
    pub fn set(&mut self, name: &str, value: &str, now: Timestamp) -> Result<(), Invalid> {
        if !Self::OPTIONS.contains(&name) {
            return Err(invalid!("unknown filter {}; use {}", excerpt(name), Self::OPTIONS.join(", ")));
        }
        self.set_known(name, value, now).map_err(|invalid| invalid.about(name))
    }

    pub fn check(&self) -> Result<(), Invalid> {
        if self.older.is_some() && self.newer.is_some() {
            return Err(invalid!("give older or newer, not both"));
        }
        Ok(())
    }

    pub fn most_entries(&self) -> usize {
        self.limit.unwrap_or(USUAL_ENTRIES)
    }

    fn set_known(&mut self, name: &str, value: &str, now: Timestamp) -> Result<(), Invalid> {
        match name {
            "id" => self.id = Some(Id::parse(value)?),
            "rule" => self.rule = Some(Id::parse(value)?),
            "event" => {
                self.events = value
                    .split(',')
                    .map(|event| HistoryEvent::parse(event.trim()))
                    .collect::<Result<_, _>>()?;
                self.events.sort_by_key(|event| *event as u8);
                self.events.dedup();
            }
            "failed" => self.failed = Some(flag(value)?),
            "by" => self.by = Some(Id::parse(value)?),
            "since" => self.since = Some(Timestamp::parse_past(value, now)?),
            "before" => self.before = Some(Timestamp::parse_past(value, now)?),
            "limit" => {
                let limit = value.parse().ok().filter(|limit| (1..=MOST_ENTRIES).contains(limit));
                let wrong = || invalid!("{} is not a whole number from 1 to {MOST_ENTRIES}", excerpt(value));
                self.limit = Some(limit.ok_or_else(wrong)?);
            }
            "older" => self.older = Some(cursor(value)?),
            _ => self.newer = Some(cursor(value)?),
        }
        Ok(())
    }
}

fn cursor(text: &str) -> Result<Cursor, Invalid> {
    let cursor = text.parse().ok().filter(|cursor| (0..Cursor::MAX).contains(cursor));
    cursor.ok_or_else(|| invalid!("{} is not a cursor; give that of an entry or of a reply", excerpt(text)))
}
