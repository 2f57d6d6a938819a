//! HTTP's `Retry-After`, as webhooks' receivers and telemetry's collectors send it.

use std::time::Duration;

use jiff::{
    fmt::{rfc2822, strtime},
    tz::Offset,
};

use crate::domain::Timestamp;

/// Seconds, or a date in any of HTTP's three forms.
pub fn retry_after(value: &str, now: Timestamp) -> Option<Duration> {
    if !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(value.parse().map_or(Duration::MAX, Duration::from_secs));
    }
    let older =
        |format| Offset::UTC.to_timestamp(strtime::parse(format, value).ok()?.to_datetime().ok()?).ok();
    let date = rfc2822::DateTimeParser::new().parse_timestamp(value).ok();
    let date =
        date.or_else(|| older("%A, %d-%b-%y %H:%M:%S GMT")).or_else(|| older("%a %b %e %H:%M:%S %Y"))?;
    Some(Timestamp(date.as_second().saturating_mul(1_000_000_000)).since(now))
}
