//! Instants, and every way to spell one.

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use super::{Invalid, dates, duration, excerpt};

const NANOS_PER_SECOND: i128 = 1_000_000_000;
/// March 1973. A smaller number was surely meant as something other than nanoseconds.
const SMALLEST_PLAUSIBLE_NANOS: i128 = 100_000_000_000_000_000;

/// Nanoseconds since the Unix epoch, by the wall clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// Reads any spelling of a time. `now` is what relative spellings count from.
    pub fn parse(text: &str, now: Self) -> Result<Self, Invalid> {
        Self::parse_in(text, now, None)
    }

    /// As `parse`. A date without an offset is in `zone`.
    pub fn parse_in(text: &str, now: Self, zone: Option<&str>) -> Result<Self, Invalid> {
        let nanos = if is_digits(text.strip_prefix('-').unwrap_or(text)) {
            integer(text)?
        } else if text.eq_ignore_ascii_case("now") {
            now.0.into()
        } else if let Some(delay) = text.strip_prefix('+') {
            i128::from(now.0) + duration::parse(delay)?.as_nanos() as i128
        } else if let Some(seconds) = text.strip_prefix('@') {
            epoch_seconds(seconds).ok_or_else(|| not_a_time(text))?
        } else {
            dates::parse(text, zone).ok_or_else(|| not_a_time(text))??
        };
        i64::try_from(nanos)
            .map(Self)
            .map_err(|_| invalid!("{} is out of range; times go from 1678 to 2262", excerpt(text)))
    }

    /// Whether that spelling counts from now.
    pub fn is_relative(text: &str) -> bool {
        text.starts_with('+') || text.eq_ignore_ascii_case("now")
    }

    /// As `parse`, but a duration means that long ago.
    pub fn parse_past(text: &str, now: Self) -> Result<Self, Invalid> {
        if let Some(ago) = duration::parse(text).ok().filter(|_| !is_digits(text)) {
            return Ok(now.minus(ago));
        }
        Self::parse(text, now).map_err(|invalid| invalid!("{invalid}; for two hours ago, 2h"))
    }

    /// Stops at the end of the range.
    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX)))
    }

    /// Stops at the start of the range.
    pub fn minus(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(Self(0).plus(duration).0))
    }

    /// Zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(if self > earlier { self.0.abs_diff(earlier.0) } else { 0 })
    }

    pub fn to_jiff(self) -> jiff::Timestamp {
        jiff::Timestamp::from_nanosecond(self.0.into()).expect("jiff's range is wider than ours")
    }
}

/// Stops at the ends of the range.
impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => Self(0).plus(after),
            Err(before) => Self(-Self(0).plus(before.duration()).0),
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        Self::UNIX_EPOCH + time.since(Timestamp(0)) - Timestamp(0).since(time)
    }
}

/// RFC 3339 in UTC.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_jiff().fmt(f)
    }
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn not_a_time(text: &str) -> Invalid {
    invalid!(
        "{} is not a time; write 2026-04-10T12:00:00Z, +90s, now, @<seconds> or nanoseconds",
        excerpt(text)
    )
}

fn integer(text: &str) -> Result<i128, Invalid> {
    let Ok(number) = text.parse::<i64>() else { return Ok(i128::MAX) };
    if number == 0 || i128::from(number) >= SMALLEST_PLAUSIBLE_NANOS {
        return Ok(number.into());
    }
    let seconds = |digits: u32| {
        let unit = 10i64.pow(digits);
        format!("@{}.{:0width$}", number / unit, number % unit, width = digits as usize)
    };
    let advice = match number {
        ..0 => "write a date such as 1969-07-20, or 0 for the long past".to_owned(),
        19_700_101..=22_621_231 => {
            format!("for a date write {}-{:02}-{:02}", number / 10_000, number / 100 % 100, number % 100)
        }
        _ if number < 100_000_000 => {
            format!("for a delay write +{number}s, for seconds since 1970 @{number}")
        }
        _ if number < 100_000_000_000 => format!("for seconds since 1970 write @{number}"),
        _ if number < 100_000_000_000_000 => format!("for milliseconds since 1970 write {}", seconds(3)),
        _ => format!("for microseconds since 1970 write {}", seconds(6)),
    };
    Err(invalid!("{number} is too small for a time in nanoseconds; {advice}"))
}

fn epoch_seconds(text: &str) -> Option<i128> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    if !is_digits(whole) || !is_digits(fraction) || fraction.len() > 9 {
        return None;
    }
    let nanos = fraction.parse::<i128>().ok()? * 10i128.pow(9 - fraction.len() as u32);
    Some(i128::from(whole.parse().unwrap_or(u64::MAX)) * NANOS_PER_SECOND + nanos)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: i64 = 1_775_822_400_000_000_000;
    const SECOND: i64 = 1_000_000_000;

    fn parse(text: &str) -> Result<i64, String> {
        Timestamp::parse(text, Timestamp(NOON)).map(|time| time.0).map_err(|error| error.to_string())
    }

    #[test]
    fn every_spelling_is_read() {
        for (text, expected) in [
            ("1775822400000000000", NOON),
            ("0", 0),
            ("2026-04-10 12:00:00", NOON),
            ("2026-04-10 12:00", NOON),
            ("2026-04-10", NOON - 12 * 3600 * SECOND),
            ("2026-04-10T14:00:00.5+02:00", NOON + SECOND / 2),
            ("2026-04-10t12:00:00z", NOON),
            ("2026-04-10 14:00:00+0200", NOON),
            ("2026-04-10T14:00[Europe/Paris]", NOON),
            ("2026-04-10T12:00Z[Europe/Paris]", NOON),
            ("2026-10-25T02:30+01:00[Europe/Paris]", 1_792_891_800 * SECOND),
            ("2026-04-10 9:00", NOON - 3 * 3600 * SECOND),
            ("2026/4/10  14:00:00 +0200", NOON),
            ("2026-04-10 12:00:00 UTC", NOON),
            ("2026-04-10 12:00:00 +0000 UTC", NOON),
            ("2026-04-10 14:00:00.5 +0200 CEST m=+0.000054", NOON + SECOND / 2),
            ("2026-04-10 16:00:00 +0400 +04", NOON),
            ("2026-04-10 17:30:00 +0530 IST", NOON),
            ("Fri, 10 Apr 2026 08:00:00 -0400", NOON),
            ("+1.5h", NOON + 5400 * SECOND),
            ("@1775822400", NOON),
            ("@1775822400.25", NOON + SECOND / 4),
            ("NOW", NOON),
            ("+1h30m", NOON + 5400 * SECOND),
            ("9223372036854775807", i64::MAX),
        ] {
            assert_eq!(parse(text), Ok(expected), "{text}");
        }
    }

    #[test]
    fn a_refusal_names_the_cause() {
        for (text, cause) in [
            ("soon", "not a time"),
            ("", "not a time"),
            ("04/10/2026", "two ways"),
            ("10.04.26 09:00", "two ways"),
            ("2027-04-10 09:00-17:00", "no zone has the offset -17"),
            ("2027-04-10 9:00 PM", "write it as"),
            ("2027-04-10 noon", "write it as"),
            ("2027-02-30 00:00:00", "day"),
            ("2026-04-10 24:00:01", "hour"),
            ("2263-01-01", "out of range"),
            ("9999-12-31T23:59:59-23:00", "out of range"),
            ("9223372036854775808", "out of range"),
            ("@1775822400000", "out of range"),
            ("+280w9999w9999w", "292 years"),
            ("60", "+60s"),
            ("-5", "0 for the long past"),
            ("20260410", "2026-04-10"),
            ("1775822400", "@1775822400"),
            ("1775822400123", "@1775822400.123"),
            ("+5", "not a duration"),
            ("2026-03-29T02:30[Europe/Paris]", "skips"),
            ("2026-10-25T02:30[Europe/Paris]", "repeats"),
            ("2026-04-10T14:00+05:00[Europe/Paris]", "offset"),
            ("2026-04-10T14:00[Mars/Olympus]", "unknown time zone"),
        ] {
            let message = parse(text).expect_err(text);
            assert!(message.contains(cause), "{text}: {message}");
        }
    }

    #[test]
    fn a_printed_time_reads_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let time = Timestamp(rng.i64(..));
            assert_eq!(parse(&time.to_string()), Ok(time.0));
        }
    }
}
