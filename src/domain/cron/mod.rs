//! Cron expressions in a time zone.

mod calendar;
mod fields;
#[cfg(test)]
mod tests;

use std::{cell::RefCell, collections::HashMap, rc::Rc};

use compact_str::CompactString;
use jiff::{ZonedDateTime, tz::TimeZone};

use self::{calendar::Calendar, fields::Fields};
use super::{Invalid, Timestamp, excerpt, zones};

/// Parsed cron expressions that are kept, at about 300 bytes each.
const COMPILED_CRONS: usize = 2048;
const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// Only the texts: a parsed expression is much larger, and many jobs share a few of them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cron {
    pub expression: CompactString,
    /// `None` for UTC.
    pub zone: Option<CompactString>,
}

pub struct Compiled {
    calendar: Calendar,
    /// At a clock change it runs once: at the end of a skipped hour, and in the first of two repeated ones.
    is_fixed_time: bool,
    doubt: Option<String>,
    zone: TimeZone,
}

thread_local! {
    static COMPILED: RefCell<HashMap<Cron, Rc<Compiled>>> = RefCell::default();
}

impl Cron {
    /// As `compile`, for one that a client gives. It also refuses an expression that may not mean what it seems to.
    pub fn check(&self) -> Result<Rc<Compiled>, Invalid> {
        let compiled = self.compile()?;
        let Some(doubt) = &compiled.doubt else { return Ok(compiled) };
        Err(invalid!("cron: {doubt}"))
    }

    /// Whether they differ in spacing and letter case at most.
    pub fn is_same(&self, other: &Self) -> bool {
        let words = |cron: &Self| {
            let (text, zone) =
                (cron.expression.trim().to_uppercase(), cron.zone.as_deref().unwrap_or("UTC").to_uppercase());
            let words =
                fields::without_nickname(&text).split_whitespace().chain([zone.trim_start_matches("ETC/")]);
            words.map(String::from).collect::<Vec<_>>()
        };
        self == other || words(self) == words(other)
    }

    pub fn compile(&self) -> Result<Rc<Compiled>, Invalid> {
        COMPILED.with_borrow_mut(|cache| {
            if let Some(compiled) = cache.get(self) {
                return Ok(compiled.clone());
            }
            let fields = Fields::parse(&self.expression).map_err(|invalid| invalid.about("cron"))?;
            let (calendar, Fields { is_fixed_time, doubt, .. }) = (Calendar::of(&fields), fields);
            if !calendar.matches_some_day() {
                return Err(invalid!(
                    "cron: {} never matches: no month has such a day",
                    excerpt(&self.expression)
                ));
            }
            let compiled =
                Rc::new(Compiled { calendar, is_fixed_time, doubt, zone: zones::get(self.zone.as_deref())? });
            if cache.len() >= COMPILED_CRONS {
                cache.clear();
            }
            cache.insert(self.clone(), compiled.clone());
            Ok(compiled)
        })
    }
}

impl Compiled {
    /// The first match after `time`.
    pub fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        instant(self.first_within(second_of(time) + 1, second_of(Timestamp(i64::MAX)))?)
    }

    pub fn matches(&self, time: Timestamp) -> bool {
        self.first_within(second_of(time), second_of(time)).and_then(instant) == Some(time)
    }

    /// The last match at or before `time`.
    pub fn latest(&self, time: Timestamp) -> Option<Timestamp> {
        // Back in ever longer steps until one has a match, then by halves. None lies after `until`.
        let (mut until, mut step) = (second_of(time), 1);
        let mut found = loop {
            let from = (until - step).max(second_of(Timestamp(i64::MIN)));
            match self.first_within(from + 1, until) {
                Some(found) => break found,
                None if from >= until => return None,
                None => (until, step) = (from, 4 * step),
            }
        };
        while let Some(next) = self.first_within(found + 1, until) {
            let middle = next.midpoint(until);
            (found, until) =
                self.first_within(middle + 1, until).map_or((next, middle), |later| (later, until));
        }
        instant(found)
    }

    /// All are seconds since 1970. It takes one step for each clock change on the way.
    fn first_within(&self, mut from: i64, until: i64) -> Option<i64> {
        let moment = |second| jiff::Timestamp::from_second(second).ok();
        let offset_at = |second| Some(i64::from(self.zone.to_offset(moment(second)?).seconds()));
        let last_change = self.is_fixed_time.then(|| self.zone.preceding(moment(from + 1)?).next()).flatten();
        let mut last_change = last_change.map(|change| change.timestamp().as_second());
        let mut changes = self.zone.following(moment(from)?).map(|change| change.timestamp().as_second());
        while from <= until {
            let (offset, next_change) = (offset_at(from)?, changes.next());
            let mut local = from + offset;
            if let Some(change) = last_change.filter(|_| self.is_fixed_time) {
                // What the clock would have shown without the change.
                let unchanged = change + offset_at(change - 1)?;
                let was_skipped =
                    from == change && self.calendar.first_within(unchanged, local - 1).is_some();
                if was_skipped && self.calendar.matches_day_of(local) {
                    return Some(change);
                }
                local = local.max(unchanged);
            }
            let end = next_change.map_or(until, |change| until.min(change - 1));
            if let Some(found) = self.calendar.first_within(local, end + offset) {
                return Some(found - offset);
            }
            from = next_change?;
            last_change = next_change;
        }
        None
    }

    pub fn local(&self, time: Timestamp) -> ZonedDateTime {
        time.to_jiff().to_zoned_datetime(self.zone.clone())
    }
}

/// Has this thread look each zone up again when it next needs it, also for expressions that it has compiled.
pub fn forget_zone_rules() {
    zones::forget_rules();
    COMPILED.with_borrow_mut(HashMap::clear);
}

fn second_of(time: Timestamp) -> i64 {
    time.0.div_euclid(NANOS_PER_SECOND)
}

fn instant(second: i64) -> Option<Timestamp> {
    second.checked_mul(NANOS_PER_SECOND).map(Timestamp)
}
