//! Cron expressions in a time zone.

use std::{cell::RefCell, collections::HashMap, rc::Rc};

use compact_str::CompactString;
use croner::{
    Weekday,
    parser::{CronParser, FixedTimeRule},
};
use jiff::{ZonedDateTime, tz::TimeZone};

use super::{Invalid, Timestamp, excerpt, limits};

/// Parsed cron expressions that are kept, at about 6 KiB each.
const COMPILED_CRONS: usize = 1024;
const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// Only the texts: a parsed expression takes kilobytes, and many jobs share a few of them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Cron {
    pub expression: CompactString,
    /// `None` for UTC.
    pub zone: Option<CompactString>,
}

pub struct Compiled {
    cron: croner::Cron,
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
            let cron = parse(&self.expression).map_err(|invalid| invalid.about("cron"))?;
            let compiled = Rc::new(Compiled { cron, zone: zone(self.zone.as_deref())? });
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
        let found = self.cron.find_next_occurrence(&self.local(whole_second(time)), false).ok()?;
        instant(&found).filter(|found| *found > time)
    }

    /// The last match at or before `time`.
    pub fn latest(&self, time: Timestamp) -> Option<Timestamp> {
        let found = self.cron.find_previous_occurrence(&self.local(whole_second(time)), true).ok()?;
        instant(&found).filter(|found| *found <= time)
    }

    pub fn local(&self, time: Timestamp) -> ZonedDateTime {
        time.to_jiff().to_zoned_datetime(self.zone.clone())
    }
}

fn parse(expression: &str) -> Result<croner::Cron, Invalid> {
    Invalid::check_size("the expression", expression.len(), limits::ID_BYTES)?;
    let refuse = |why: &str| Invalid::value(format!("{} {why}", excerpt(expression)));
    let fields = expression.split_whitespace().count();
    if !(matches!(fields, 5 | 6) || fields == 1 && expression.trim_start().starts_with('@')) {
        return Err(refuse("must have 5 fields, or 6 with seconds first; quote it on the line protocol"));
    }
    // As in Debian's cron, every expression without a wildcard in its time runs once at a clock change.
    let parser = CronParser::builder().fixed_time_rule(FixedTimeRule::NoWildcard).sloppy_ranges(true).build();
    let cron = parser.parse(expression).map_err(|error| {
        refuse(&format!(
            "is not valid: {}; the fields are minute, hour, day, month and weekday, and a range goes upward",
            error.to_string().trim_end_matches('.')
        ))
    })?;
    if !matches_some_day(&cron) {
        return Err(refuse("never matches: no month has such a day"));
    }
    Ok(cron)
}

/// Any 28 years hold every kind of year. The library would search three thousand to find that out.
fn matches_some_day(cron: &croner::Cron) -> bool {
    let months = (1..=12).filter(|month| cron.pattern.month_match(*month).unwrap_or(false));
    let mut days = months
        .flat_map(|month| (2000..2028).flat_map(move |year| (1..=31).map(move |day| (year, month, day))));
    days.any(|(year, month, day)| {
        jiff::civil::Date::new(year as i16, month as i8, day as i8).is_ok_and(|date| {
            let weekday = Weekday::from_days_from_sunday(date.weekday().to_sunday_zero_offset() as u32);
            cron.pattern.day_match(year, month, day, weekday).unwrap_or(false)
        })
    })
}

fn zone(name: Option<&str>) -> Result<TimeZone, Invalid> {
    let Some(name) = name else { return Ok(TimeZone::UTC) };
    TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
        Invalid::value(format!("tz: unknown time zone {}; use a name such as Europe/Paris", excerpt(name)))
    })
}

fn whole_second(time: Timestamp) -> Timestamp {
    Timestamp(time.0.saturating_sub(time.0.rem_euclid(NANOS_PER_SECOND)))
}

fn instant(time: &ZonedDateTime) -> Option<Timestamp> {
    time.timestamp().as_nanosecond().try_into().ok().map(Timestamp)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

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
            let days = pick(&["* * *", "* * *", "* * SUN", "L * *", "1-15 * 6#2"]);
            let cron = Cron {
                expression: format!("{minutes} {hours} {days}").into(),
                zone: Some(pick(&zones).into()),
            };
            let compiled = cron.compile().unwrap();
            let somewhen = Timestamp(rng.i64(1_290_000_000..1_900_000_000) * NANOS_PER_SECOND);
            let change = compiled.zone.following(somewhen.to_jiff()).next();
            let change = change.map_or(somewhen.0, |change| change.timestamp().as_nanosecond() as i64);
            let mut time = Timestamp(change - rng.i64(0..3 * 3600 * NANOS_PER_SECOND));
            for _ in 0..12 {
                let next = compiled.next_after(time).unwrap_or_else(|| panic!("{cron:?} ends at {time}"));
                assert!(next > time, "{cron:?} after {time}");
                let after = compiled.next_after(next).unwrap();
                let between = next.plus(Duration::from_nanos(rng.u64(..(after.0 - next.0) as u64)));
                assert_eq!(compiled.next_after(between), Some(after), "{cron:?} after {between}");
                assert_eq!(compiled.latest(between), Some(next), "{cron:?} before {between}");
                time = next;
            }
        }
    }
}
