//! Times that are written with a date.

use std::ops::RangeInclusive;

use jiff::{
    civil::{Date, Time},
    fmt::{
        rfc2822,
        temporal::{Pieces, PiecesOffset},
    },
    tz::{AmbiguousOffset, Offset},
};

use super::{Invalid, excerpt, zones};

const LONGEST_BYTES: usize = 128;
/// Of the offsets that zones have.
const OFFSET_SECONDS: RangeInclusive<i32> = -12 * 3600..=14 * 3600;
/// Those that RFC 2822 defines, beside GMT.
const MAIL_ZONES: [&str; 9] = ["UT", "EST", "EDT", "CST", "CDT", "MST", "MDT", "PST", "PDT"];
const EXAMPLE: &str = "write it as 2026-04-10 12:00, 2026-04-10T12:00:00Z or 2026-04-10 14:00 +0200";

/// Nanoseconds since 1970, or `None` for a text that is no date at all. Without an offset it is in `zone`, or else in UTC.
pub fn parse(text: &str, zone: Option<&str>) -> Option<Result<i128, Invalid>> {
    let refuse = |why: String| invalid!("{} is not a valid time: {why}", excerpt(text));
    if text.len() > LONGEST_BYTES {
        return None;
    }
    match leading_numbers(text) {
        Some(([year, month, day], rest)) if year.len() == 4 => {
            Some(year_first(&format!("{year}-{month:0>2}-{day:0>2}"), rest, zone).map_err(refuse))
        }
        Some(_) => Some(Err(refuse(format!(
            "its year must come first, since day and month can otherwise be read two ways; {EXAMPLE}"
        )))),
        None => {
            let time = rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?;
            // The parser takes any other name for UTC.
            let zone = text.split('(').next()?.split_whitespace().next_back()?;
            let is_known = is_offset(zone) || MAIL_ZONES.iter().any(|name| zone.eq_ignore_ascii_case(name));
            let unknown =
                || refuse(format!("{} may mean several zones; give an offset such as +0200", excerpt(zone)));
            Some(is_known.then_some(time.as_nanosecond()).ok_or_else(unknown))
        }
    }
}

/// The last nanosecond of a day that is written without a time. `None` for any other text.
pub fn end_of_day(text: &str, zone: Option<&str>) -> Option<i128> {
    let ([year, month, day], rest) = leading_numbers(text)?;
    let own_zone = match rest.trim() {
        "" => zone,
        word if is_utc(word) => None,
        word => Some(word.strip_prefix('[')?.strip_suffix(']')?),
    };
    let next_day = format!("{year}-{month:0>2}-{day:0>2}").parse::<Date>().ok()?.tomorrow().ok()?;
    Some(zones::get(own_zone).ok()?.to_timestamp(next_day.into()).ok()?.as_nanosecond() - 1)
}

/// Whether it starts with its year, and so may be read in a zone.
pub fn starts_with_date(text: &str) -> bool {
    leading_numbers(text).is_some_and(|([year, ..], _)| year.len() == 4)
}

/// Whether a word that follows a time of day is its offset.
pub fn is_offset(word: &str) -> bool {
    let digits = word.strip_prefix(['+', '-']).filter(|digits| digits.len() >= 2);
    is_utc(word)
        || digits.is_some_and(|digits| digits.bytes().all(|byte| byte.is_ascii_digit() || byte == b':'))
}

/// Of a zone, as in `CEST`. A zone that has none is shown as in `+04`.
pub fn is_abbreviation(word: &str) -> bool {
    (3..=5).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_alphabetic()) || is_offset(word)
}

fn is_utc(word: &str) -> bool {
    ["Z", "UTC", "GMT"].iter().any(|name| word.eq_ignore_ascii_case(name))
}

/// Three, with the same `-`, `/` or `.` between them, and what follows.
fn leading_numbers(text: &str) -> Option<([&str; 3], &str)> {
    let mut rest = text;
    let separator = text.chars().find(|c| !c.is_ascii_digit()).filter(|c| "-/.".contains(*c))?;
    let mut number = |before: Option<char>| {
        let start = before.map_or(Some(rest), |separator| rest.strip_prefix(separator))?;
        let digits;
        (digits, rest) = start.split_at(start.bytes().take_while(u8::is_ascii_digit).count());
        (1..=4).contains(&digits.len()).then_some(digits)
    };
    Some(([number(None)?, number(Some(separator))?, number(Some(separator))?], rest))
}

fn year_first(date: &str, rest: &str, zone: Option<&str>) -> Result<i128, String> {
    date.parse::<Date>().map_err(|_| "there is no such day; the order is year, month, day".to_owned())?;
    let (clock, annotation) = rest.split_at(rest.find('[').unwrap_or(rest.len()));
    let text = format!("{date}{}{annotation}", tidy_clock(clock).ok_or(EXAMPLE)?);
    let pieces = Pieces::parse(&text)
        .map_err(|_| format!("an hour goes up to 23, and a minute or second up to 59; {EXAMPLE}"))?;
    let civil = pieces.date().to_datetime(pieces.time().unwrap_or(Time::midnight()));
    let own_zone =
        pieces.to_time_zone().map_err(|_| "unknown time zone; use a name such as Europe/Paris".to_owned())?;
    let in_zone =
        |zone: jiff::tz::TimeZone, given| offset_in_zone(zone.to_ambiguous_timestamp(civil).offset(), given);
    let offset = match (own_zone, pieces.to_numeric_offset()) {
        (Some(zone), given) if !matches!(pieces.offset(), Some(PiecesOffset::Zulu)) => in_zone(zone, given)?,
        // Any other year is out of range, and is told so.
        (_, Some(given))
            if !OFFSET_SECONDS.contains(&given.seconds()) && (1677..=2262).contains(&civil.year()) =>
        {
            return Err(format!("no zone has the offset {given}; give one time, not a span"));
        }
        (_, Some(given)) => given,
        (_, None) => in_zone(zones::get(zone).map_err(|why| why.to_string())?, None)?,
    };
    Ok(offset.to_timestamp(civil).map_or(i128::MAX, |instant| instant.as_nanosecond()))
}

/// What follows a date, as RFC 3339 has it.
fn tidy_clock(text: &str) -> Option<String> {
    let mut words = text.strip_prefix(['T', 't']).unwrap_or(text).split_whitespace();
    let (time, offset) = (words.next(), words.next());
    // Go follows an offset with its zone's abbreviation, and perhaps with a reading of its monotonic clock.
    let mut rest = words.peekable();
    rest.next_if(|word| offset.is_some_and(|offset| !is_utc(offset)) && is_abbreviation(word));
    rest.next_if(|word| word.starts_with("m=+") || word.starts_with("m=-"));
    let (time, offset) = match (time, offset, rest.next()) {
        (None, ..) => return text.trim().is_empty().then(String::new),
        (Some(word), None, _) if is_utc(word) => ("00:00", Some(word)),
        (Some(time), offset, None)
            if offset.is_none_or(is_offset) && time.starts_with(|c: char| c.is_ascii_digit()) =>
        {
            (time, offset)
        }
        _ => return None,
    };
    let zero = if time.find(':') == Some(1) { "0" } else { "" };
    Some(format!("T{zero}{time}{}", offset.map_or("", |offset| if is_utc(offset) { "Z" } else { offset })))
}

fn offset_in_zone(found: AmbiguousOffset, given: Option<Offset>) -> Result<Offset, String> {
    let (first, second, fate) = match found {
        AmbiguousOffset::Unambiguous { offset } => (offset, offset, None),
        AmbiguousOffset::Gap { before, after } => (before, after, Some("skips")),
        AmbiguousOffset::Fold { before, after } => (before, after, Some("repeats")),
    };
    match (given, fate) {
        (Some(given), _) if given == first || given == second => Ok(given),
        (Some(_), _) => Err(format!("the zone's offset at that time is {first}")),
        (None, None) => Ok(first),
        (None, Some(fate)) => Err(format!("a clock change {fate} it; add the offset {first} or {second}")),
    }
}
