//! The option `every`: beats at a fixed interval, or at one local time of day.

use std::time::Duration;

use compact_str::CompactString;
use jiff::{SignedDuration, tz::TimeZone};

use super::{Invalid, Timestamp, duration, limits, zones};

const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Interval {
    pub period: Duration,
    /// The period as it was written.
    pub text: CompactString,
    /// The zone in which the beats keep their time of day. Only a period of whole days has one.
    pub zone: Option<CompactString>,
}

/// The beats of an interval, which go on both ways from beat number 0.
pub struct Beats {
    start: Timestamp,
    period_ns: i128,
    zone: Option<TimeZone>,
}

impl Interval {
    /// The zone is dropped unless the period is whole days.
    pub fn parse(text: &str, zone: Option<&str>) -> Result<Self, Invalid> {
        Invalid::check_size("the duration", text.len(), limits::ID_BYTES)?;
        let period = duration::parse(text)?;
        if period < limits::SHORTEST_PERIOD {
            return Err(invalid!("the shortest interval is 100ms"));
        }
        let zone = zone.filter(|_| period.as_nanos().is_multiple_of(DAY.as_nanos()));
        Ok(Self { period, text: text.into(), zone: zone.map(Into::into) })
    }

    /// An error means that the zone is unknown.
    pub fn beats(&self, start: Timestamp) -> Result<Beats, Invalid> {
        let zone = self.zone.as_deref().map(|name| zones::get(Some(name))).transpose()?;
        Ok(Beats { start, period_ns: self.period.as_nanos() as i128, zone })
    }
}

impl Beats {
    /// `None` if it is out of the range of times.
    pub fn get(&self, number: i64) -> Option<Timestamp> {
        self.nanos(number).try_into().ok().map(Timestamp)
    }

    /// The number of the last beat at or before `time`.
    pub fn number_at(&self, time: Timestamp) -> i64 {
        let time = i128::from(time.0);
        let mut number = (time - i128::from(self.start.0)).div_euclid(self.period_ns) as i64;
        while self.nanos(number) > time {
            number -= 1;
        }
        while self.nanos(number + 1) <= time {
            number += 1;
        }
        number
    }

    /// A time of day that the clock skips comes that much later, and one that it repeats counts the first time.
    fn nanos(&self, number: i64) -> i128 {
        let distance = self.period_ns * i128::from(number);
        let local = self.zone.as_ref().filter(|_| number != 0).and_then(|zone| {
            let on_the_wall = zone.to_datetime(self.start.to_jiff());
            zone.to_timestamp(on_the_wall.checked_add(SignedDuration::from_nanos_i128(distance)).ok()?).ok()
        });
        local.map_or(i128::from(self.start.0) + distance, |beat| beat.as_nanosecond())
    }
}
