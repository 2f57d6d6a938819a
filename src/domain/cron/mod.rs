//! Cron expressions in a time zone.
//!
//! The library parses them. The search is ours, since the library's walks through a skipped hour second by second,
//! and can take seconds.

mod calendar;

use std::{cell::RefCell, collections::HashMap, rc::Rc};

use compact_str::CompactString;
use croner::{
    JobType,
    parser::{CronParser, FixedTimeRule},
};
use jiff::{
    ZonedDateTime,
    tz::{TimeZone, TimeZoneDatabase},
};

use self::calendar::Calendar;
use super::{Invalid, Timestamp, excerpt, limits};

/// Parsed cron expressions that are kept, at about 300 bytes each.
const COMPILED_CRONS: usize = 2048;
const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// Only the texts: a parsed expression is much larger, and many jobs share a few of them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Cron {
    pub expression: CompactString,
    /// `None` for UTC.
    pub zone: Option<CompactString>,
}

pub struct Compiled {
    calendar: Calendar,
    /// At a clock change it runs once: at the end of a skipped hour, and in the first of two repeated ones.
    is_fixed_time: bool,
    zone: TimeZone,
}

thread_local! {
    static COMPILED: RefCell<HashMap<Cron, Rc<Compiled>>> = RefCell::default();
}

impl Cron {
    pub fn compile(&self) -> Result<Rc<Compiled>, Invalid> {
        COMPILED.with_borrow_mut(|cache| {
            if let Some(compiled) = cache.get(self) {
                return Ok(compiled.clone());
            }
            let (calendar, is_fixed_time) =
                parse(&self.expression).map_err(|invalid| invalid.about("cron"))?;
            let compiled = Rc::new(Compiled { calendar, is_fixed_time, zone: zone(self.zone.as_deref())? });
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
            (from, last_change) = (next_change?, next_change);
        }
        None
    }

    pub fn local(&self, time: Timestamp) -> ZonedDateTime {
        time.to_jiff().to_zoned_datetime(self.zone.clone())
    }
}

/// With whether it is for a fixed time of day.
fn parse(expression: &str) -> Result<(Calendar, bool), Invalid> {
    Invalid::check_size("the expression", expression.len(), limits::ID_BYTES)?;
    let refuse = |why: &str| Invalid::value(format!("{} {why}", excerpt(expression)));
    let fields = expression.split_whitespace().count();
    if !(matches!(fields, 5 | 6) || fields == 1 && expression.trim_start().starts_with('@')) {
        return Err(refuse("must have 5 fields, or 6 with seconds first; quote it on the line protocol"));
    }
    let cron = parser().parse(expression).map_err(|error| {
        refuse(&format!(
            "is not valid: {}; the fields are minute, hour, day, month and weekday, and a range goes upward",
            error.to_string().trim_end_matches('.')
        ))
    })?;
    let calendar = Calendar::of(&cron);
    if !calendar.matches_some_day() {
        return Err(refuse("never matches: no month has such a day"));
    }
    Ok((calendar, cron.determine_job_type() == JobType::FixedTime))
}

/// As in Debian's cron, every expression without a wildcard in its time runs once at a clock change.
fn parser() -> CronParser {
    CronParser::builder().fixed_time_rule(FixedTimeRule::NoWildcard).sloppy_ranges(true).build()
}

/// The system's rules are likely to be newer. The built-in ones serve for a zone that it lacks, or has lost.
fn zone(name: Option<&str>) -> Result<TimeZone, Invalid> {
    let Some(name) = name else { return Ok(TimeZone::UTC) };
    let found = TimeZone::get(name).or_else(|_| TimeZoneDatabase::bundled().get(name));
    found.ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
        Invalid::value(format!("tz: unknown time zone {}; use a name such as Europe/Paris", excerpt(name)))
    })
}

fn second_of(time: Timestamp) -> i64 {
    time.0.div_euclid(NANOS_PER_SECOND)
}

fn instant(second: i64) -> Option<Timestamp> {
    second.checked_mul(NANOS_PER_SECOND).map(Timestamp)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn an_expression_whose_every_match_is_skipped_has_none() {
        let cron = Cron { expression: "* * 2 * 3 0L".into(), zone: Some("Europe/Paris".into()) };
        let (compiled, now) = (cron.compile().unwrap(), Timestamp(1_800_000_000 * NANOS_PER_SECOND));
        assert_eq!(compiled.next_after(now), None);
        // Paris changed its clocks a week later that year.
        assert_eq!(compiled.latest(now).unwrap().to_string(), "1980-03-30T01:59:59Z");
    }

    /// Around clock changes of every kind: an hour, half an hour, at midnight, and a whole day.
    #[test]
    fn occurrences_only_go_forward_and_the_latest_is_one_of_them() {
        let zones = [
            "America/Los_Angeles",
            "Europe/Helsinki",
            "Australia/Lord_Howe",
            "America/Santiago",
            "Pacific/Apia",
        ];
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..1500 {
            let mut pick = |options: &[&'static str]| options[rng.usize(..options.len())];
            let minutes = pick(&["*", "0", "30", "*/20", "15,45", "0/25"]);
            let hours = pick(&["*", "0", "1", "2", "3", "0-4", "2,14", "*/2", "23"]);
            let days = pick(&[
                "* * *",
                "* * *",
                "* * SUN",
                "L * *",
                "1-15 * 6#2",
                "15W 3,10 *",
                "LW * 0L",
                "29 2 *",
            ]);
            let cron = Cron {
                expression: format!("{minutes} {hours} {days}").into(),
                zone: Some(pick(&zones).into()),
            };
            let (compiled, library) = (cron.compile().unwrap(), parser().parse(&cron.expression).unwrap());
            let somewhen = Timestamp(rng.i64(1_290_000_000..1_900_000_000) * NANOS_PER_SECOND);
            let change = compiled.zone.following(somewhen.to_jiff()).next();
            let change = change.map_or(somewhen.0, |change| change.timestamp().as_nanosecond() as i64);
            let mut time = Timestamp(change - rng.i64(0..3 * 3600 * NANOS_PER_SECOND));
            for _ in 0..12 {
                let next = compiled.next_after(time).unwrap_or_else(|| panic!("{cron:?} ends at {time}"));
                assert!(next > time, "{cron:?} after {time}");
                let from = compiled.local(instant(second_of(time)).unwrap());
                let theirs = library.find_next_occurrence(&from, false).unwrap().timestamp().as_second();
                assert_eq!(second_of(next), theirs, "{cron:?} after {time}");
                let after = compiled.next_after(next).unwrap();
                let between = next.plus(Duration::from_nanos(rng.u64(..(after.0 - next.0) as u64)));
                assert_eq!(compiled.next_after(between), Some(after), "{cron:?} after {between}");
                assert_eq!(compiled.latest(between), Some(next), "{cron:?} before {between}");
                time = next;
            }
        }
    }
}
