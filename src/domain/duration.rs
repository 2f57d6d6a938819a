//! Durations as people write them: `90s`, `1h30m`.

use std::time::Duration;

use super::{Invalid, excerpt};

const UNITS_MS: [(&str, u64); 6] =
    [("w", 7 * 86_400_000), ("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

/// The result always fits in signed 64-bit nanoseconds.
pub fn parse(text: &str) -> Result<Duration, Invalid> {
    let malformed = || {
        invalid!("{} is not a duration; write numbers with ms, s, m, h, d or w, as in 1h30m", excerpt(text))
    };
    let too_long = || invalid!("{} is longer than 292 years", excerpt(text));
    let mut total_ms = 0u64;
    let mut rest = text;
    loop {
        let (number, after) = split_while(rest, |byte| byte.is_ascii_digit() || byte == b'.');
        let (unit, after) = split_while(after, |byte| !byte.is_ascii_digit());
        let (number, fraction) = number.split_once('.').unwrap_or((number, "0"));
        let (_, unit_ms) =
            UNITS_MS.iter().find(|(name, _)| *name == unit && !number.is_empty()).ok_or_else(malformed)?;
        let parts =
            fraction.parse::<u64>().ok().filter(|_| fraction.len() <= 9).ok_or_else(malformed)? * unit_ms;
        let per_unit = 10_u64.pow(fraction.len() as u32);
        if !parts.is_multiple_of(per_unit) {
            return Err(invalid!("{} is not a whole number of milliseconds", excerpt(text)));
        }
        total_ms = (number.parse::<u64>().ok())
            .and_then(|number| number.checked_mul(*unit_ms)?.checked_add(total_ms + parts / per_unit))
            .filter(|total| *total <= i64::MAX as u64 / 1_000_000)
            .ok_or_else(too_long)?;
        if after.is_empty() {
            return Ok(Duration::from_millis(total_ms));
        }
        rest = after;
    }
}

/// The inverse of `parse`, to the millisecond.
pub fn format(duration: Duration) -> String {
    let mut left_ms = duration.as_millis();
    let mut text = String::new();
    for (unit, unit_ms) in UNITS_MS.map(|(unit, unit_ms)| (unit, u128::from(unit_ms))) {
        if left_ms >= unit_ms {
            text += &format!("{}{unit}", left_ms / unit_ms);
            left_ms %= unit_ms;
        }
    }
    if text.is_empty() { "0s".into() } else { text }
}

fn split_while(text: &str, keep: impl Fn(u8) -> bool) -> (&str, &str) {
    text.split_at(text.bytes().take_while(|byte| keep(*byte)).count())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_add_up() {
        assert_eq!(parse("1h30m"), Ok(Duration::from_secs(5400)));
        assert_eq!(parse("1.5h0.25s"), Ok(Duration::from_millis(5_400_250)));
        assert_eq!(parse("1w1d1ms"), Ok(Duration::from_millis(8 * 86_400_000 + 1)));
    }

    #[test]
    fn formatting_is_the_inverse() {
        for text in ["0s", "1s", "1m30s", "1w1d1ms"] {
            assert_eq!(format(parse(text).unwrap()), text);
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in [
            "",
            "5",
            "s",
            "1.s",
            ".5s",
            "1.5.5s",
            "0.5ms",
            "-1s",
            "1M",
            "1y",
            "1 s",
            "1s5",
            "1é",
            "99999999999w",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
