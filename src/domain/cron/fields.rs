//! Reading an expression. Debian's cron is the authority for five fields; the rest is what other crons have made common.

use crate::domain::{Invalid, excerpt, limits, zones};

const SECOND: Kind = Kind { name: "second", first: 0, last: 59, names: &[] };
const MINUTE: Kind = Kind { name: "minute", ..SECOND };
const HOUR: Kind = Kind { name: "hour", last: 23, ..SECOND };
const DAY: Kind = Kind { name: "day", first: 1, last: 31, names: &[] };
const MONTH: Kind = Kind {
    name: "month",
    first: 1,
    last: 12,
    names: &[
        "JANUARY",
        "FEBRUARY",
        "MARCH",
        "APRIL",
        "MAY",
        "JUNE",
        "JULY",
        "AUGUST",
        "SEPTEMBER",
        "OCTOBER",
        "NOVEMBER",
        "DECEMBER",
    ],
};
/// 7 is Sunday again.
const WEEKDAY: Kind = Kind {
    name: "weekday",
    first: 0,
    last: 7,
    names: &["SUNDAY", "MONDAY", "TUESDAY", "WEDNESDAY", "THURSDAY", "FRIDAY", "SATURDAY"],
};
/// In `Fields::weekdays`. The others are the first to the fifth of the month.
pub const EVERY_WEEK: usize = 0;
pub const LAST_WEEK: usize = 6;

/// In each mask, the bit of a number is set if the number matches.
#[derive(Default)]
pub struct Fields {
    pub seconds: u64,
    pub minutes: u64,
    pub hours: u64,
    /// Bit 0 stands for the month's last day.
    pub days: u64,
    /// Days that stand for the nearest Monday to Friday in their month. Bit 0 as above.
    pub near_days: u64,
    pub months: u64,
    pub weekdays: [u64; 7],
    /// The day and the weekday must both match, instead of either.
    pub needs_both_days: bool,
    /// No field of its time starts with `*`.
    pub is_fixed_time: bool,
    /// Why the expression may not mean what it seems to, and what to write instead.
    pub doubt: Option<String>,
}

#[derive(Clone, Copy)]
struct Kind {
    name: &'static str,
    first: u64,
    last: u64,
    /// From `first` on.
    names: &'static [&'static str],
}

impl Fields {
    pub fn parse(expression: &str) -> Result<Self, Invalid> {
        Invalid::check_size("the expression", expression.len(), limits::ID_BYTES)?;
        let text = expression.trim().to_uppercase();
        Self::read(&text).map_err(|why| {
            invalid!(
                "{} {}",
                excerpt(expression),
                dialect(expression).or(remedy(&text).map(Into::into)).unwrap_or(why)
            )
        })
    }

    fn read(text: &str) -> Result<Self, String> {
        let mut parts: Vec<_> = without_nickname(text).split_whitespace().collect();
        if parts.len() == 5 {
            parts.insert(0, "0");
        }
        let [seconds, minutes, hours, days, months, weekdays] = parts[..] else {
            return Err("must have 5 fields, or 6 with seconds first, as in \"0 9 * * MON-FRI\"; quote it on the line protocol".into());
        };
        let is_open = |field: &str| field.starts_with(['*', '?', '/']);
        let mut fields = Self {
            needs_both_days: is_open(days) || is_open(weekdays) || weekdays.starts_with('+'),
            is_fixed_time: ![seconds, minutes, hours].into_iter().any(is_open),
            ..Self::default()
        };
        fields.seconds = fields.list(seconds, SECOND)?;
        fields.minutes = fields.list(minutes, MINUTE)?;
        fields.hours = fields.list(hours, HOUR)?;
        fields.months = fields.list(months, MONTH)?;
        for item in days.replace('?', "*").split(',') {
            let (day, is_near) = item.strip_suffix('W').map_or((item, false), |day| (day, true));
            let mask = match day {
                "L" => 1,
                _ if is_near => 1 << DAY.number(day)?,
                _ => fields.span(day, DAY)?,
            };
            *(if is_near { &mut fields.near_days } else { &mut fields.days }) |= mask;
        }
        for item in weekdays.strip_prefix('+').unwrap_or(weekdays).replace('?', "*").split(',') {
            let (span, week) = match (item.split_once('#'), item.strip_suffix('L')) {
                (Some((span, _)), Some(_)) | (None, Some(span)) if !span.is_empty() => (span, LAST_WEEK),
                (Some((span, week)), _) => (
                    span,
                    week.parse()
                        .ok()
                        .filter(|week| (1..=5).contains(week))
                        .ok_or("must have 1 to 5 or L after #")?,
                ),
                (None, _) => (item, EVERY_WEEK),
            };
            let mask = fields.span(span, WEEKDAY)?;
            fields.weekdays[week] |= mask & 0x7f | mask >> 7;
        }
        if text.contains('?') {
            fields.doubt = doubt_of_weekdays(weekdays).or(fields.doubt);
        }
        Ok(fields)
    }

    fn list(&mut self, text: &str, kind: Kind) -> Result<u64, String> {
        text.split(',').try_fold(0, |mask, item| Ok(mask | self.span(item, kind)?))
    }

    /// A number, a range or `*`, perhaps with a step. A range may go round the field's end.
    fn span(&mut self, text: &str, kind: Kind) -> Result<u64, String> {
        let (range, step) = text.split_once('/').map_or((text, None), |(range, step)| (range, Some(step)));
        let (from, to) = match (range, range.split_once('-')) {
            ("*", _) => (kind.first, kind.last),
            ("", _) if step.is_some() => (kind.first, kind.last),
            (_, Some((from, to))) => (kind.number(from)?, kind.number(to)?),
            _ => kind.number(range).map(|from| (from, if step.is_some() { kind.last } else { from }))?,
        };
        let step = step.map_or(Some(1), digits).filter(|step| *step > 0);
        let step =
            step.ok_or_else(|| format!("has a step in its {} that is not a whole number from 1", kind.name))?;
        let round = if kind.last == WEEKDAY.last { 7 } else { kind.last + 1 - kind.first };
        if step > round {
            self.doubt = Some(format!(
                "the step in {} is longer than its field, so only the field's first value would match; for an interval use the option every, as in every=90m or every=45d",
                excerpt(text)
            ));
        }
        let numbers = (from..=if to < from { to + round } else { to }).step_by(step as usize);
        Ok(numbers
            .fold(0, |mask, number| mask | 1 << if number > kind.last { number - round } else { number }))
    }
}

impl Kind {
    /// A name may be cut after its third letter.
    fn number(&self, text: &str) -> Result<u64, String> {
        let Self { name, first, last, names } = self;
        let named = names
            .iter()
            .position(|name| text.len() >= 3 && name.starts_with(text))
            .map(|index| index as u64 + first);
        named.or(digits(text)).filter(|number| (first..=last).contains(&number)).ok_or_else(|| {
            let named = names.get(1).map(|example| format!(" or a name such as {}", &example[..3])).unwrap_or_default();
            format!("has {} for its {name}, which must be from {first} to {last}{named}; the fields are minute, hour, day, month and weekday", excerpt(text))
        })
    }
}

/// For an expression with `?`, which is probably from Quartz. That counts weekdays from Sunday as 1, and cron from Monday.
fn doubt_of_weekdays(field: &str) -> Option<String> {
    let as_cron = with_names(field, 0).filter(|named| named != field)?;
    let readings = match with_names(field, 1) {
        Some(as_quartz) => format!("{as_quartz} for Quartz's reading, or {as_cron} for cron's"),
        None => as_cron,
    };
    Some(format!("with ?, the weekdays {} are ambiguous; write names: {readings}", excerpt(field)))
}

/// A field of weekdays with names for its numbers, where Sunday has that number. `None` if it has a lower one.
fn with_names(field: &str, sunday: u64) -> Option<String> {
    let (mut named, mut is_count) = (String::new(), false);
    for piece in field.split_inclusive(|c: char| !c.is_ascii_digit()) {
        let (number, rest) = piece.split_at(piece.bytes().take_while(u8::is_ascii_digit).count());
        named += match digits(number).filter(|_| !is_count) {
            Some(day) => &WEEKDAY.names[day.checked_sub(sunday)? as usize % 7][..3],
            None => number,
        };
        named += rest;
        is_count = matches!(rest, "#" | "/");
    }
    Some(named)
}

fn digits(text: &str) -> Option<u64> {
    text.parse::<u16>().ok().filter(|_| !text.starts_with('+')).map(u64::from)
}

pub fn without_nickname(text: &str) -> &str {
    match text {
        "@YEARLY" | "@ANNUALLY" => "0 0 1 1 *",
        "@MONTHLY" => "0 0 1 * *",
        "@WEEKLY" => "0 0 * * 0",
        "@DAILY" | "@MIDNIGHT" => "0 0 * * *",
        "@HOURLY" => "0 * * * *",
        _ => text,
    }
}

/// For an expression that is refused, and whose first fields can be kept.
fn dialect(expression: &str) -> Option<String> {
    let parts: Vec<_> = expression.split_whitespace().collect();
    let (last, kept) = parts.split_last().map(|(last, kept)| (*last, kept.join(" ")))?;
    Fields::read(&kept.to_uppercase()).ok()?;
    if parts.len() == 6 && last == "*" && kept.contains('?') {
        Some(format!(
            "seems to be from AWS, whose sixth field is the year; write \"{kept}\", with names for any weekdays"
        ))
    } else if zones::get(Some(last)).is_ok() {
        Some(format!(
            "ends in a zone, as Ruby's Fugit takes it; write \"{kept}\", and give the option tz={last}"
        ))
    } else {
        None
    }
}

/// For an expression that is refused, and is written as another program takes it.
fn remedy(text: &str) -> Option<&'static str> {
    let parts: Vec<_> = text.split_whitespace().collect();
    let is_field = |part: &&str| {
        [MINUTE, WEEKDAY].iter().any(|kind| Fields::default().list(part, *kind).is_ok()) || *part == "?"
    };
    let is_year = |part: &&str| part.get(..4).and_then(digits).is_some_and(|year| year >= 1970);
    let has_time = |count: usize| parts.len() > count && Fields::read(&parts[..count].join(" ")).is_ok();
    Some(match *parts.first()? {
        "@EVERY" => "is an interval; give it as the option every, as in every=5m",
        first if first.starts_with("RATE(") => {
            "is an interval from AWS; give it as the option every, as in every=5m"
        }
        first if first.starts_with("CRON(") => {
            "seems to be from AWS; leave out cron( ) and the year, and write weekdays as names"
        }
        _ if parts.iter().any(|part| part.starts_with("L-")) => {
            "counts back from the month's last day, as only Quartz does; write L for the last day, or a day's number"
        }
        "@REBOOT" => "is not a time; have what starts your program set a job for now",
        first if first.starts_with("CRON_TZ=") || first.starts_with("TZ=") => {
            "names a zone; give that as the option tz, as in tz=Europe/Paris"
        }
        _ if parts.iter().any(|part| *part == "H" || part.starts_with("H/") || part.starts_with("H(")) => {
            "has an H; write a number, and spread jobs out with the option jitter, as in jitter=30m"
        }
        _ if parts.len() == 7 && has_time(6) && parts[6] == "*"
            || matches!(parts.len(), 6 | 7) && parts.last().is_some_and(is_year) =>
        {
            "has a year, and must have 5 fields, or 6 with seconds first; end the job with the option until"
        }
        _ if has_time(1) || has_time(5) && !parts[5..].iter().all(is_field) => {
            "seems to go on with a command; that belongs in a rule, and `ztick crontab` converts such lines"
        }
        first if first.starts_with('@') => "is none of @hourly, @daily, @weekly, @monthly and @yearly",
        _ => return None,
    })
}
