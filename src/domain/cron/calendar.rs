//! The dates and times of day that an expression matches, on a clock that never changes its offset.

use jiff::civil::{Date, DateTime, date};

use super::fields::{EVERY_WEEK, Fields, LAST_WEEK};

const SECONDS_PER_DAY: i64 = 86_400;
const EPOCH: DateTime = date(1970, 1, 1).at(0, 0, 0, 0);

/// In each mask, the bit of a number is set if the number matches.
pub struct Calendar {
    seconds: u64,
    minutes: u64,
    hours: u64,
    months: u64,
    /// By the month's length from 28, then by the weekday of its first day from Sunday. Nothing else about a month
    /// decides which of its days match.
    days: [[u32; 7]; 4],
}

impl Calendar {
    pub fn of(fields: &Fields) -> Self {
        let Fields { seconds, minutes, hours, months, .. } = *fields;
        let days = [28, 29, 30, 31]
            .map(|length| [0, 1, 2, 3, 4, 5, 6].map(|first| matching_days(fields, length, first)));
        Self { seconds, minutes, hours, months, days }
    }

    /// Any 28 years hold every kind of month.
    pub fn matches_some_day(&self) -> bool {
        (2000..2028).any(|year| (1..=12).any(|month| self.days_of(date(year, month, 1)) != 0))
    }

    pub fn matches_day_of(&self, time: i64) -> bool {
        let day = civil(time).date();
        self.days_of(day.first_of_month()) >> day.day() & 1 == 1
    }

    /// The first match from `from` to `until`. All are seconds since 1970 on that clock.
    pub fn first_within(&self, from: i64, until: i64) -> Option<i64> {
        let start = civil(from).date();
        let mut month = start.first_of_month();
        let mut month_at =
            from - from.rem_euclid(SECONDS_PER_DAY) - i64::from(start.day() - 1) * SECONDS_PER_DAY;
        let mut first_day = start.day().into();
        while month_at <= until {
            for day in bits(self.days_of(month), first_day) {
                let day_at = month_at + (day - 1) * SECONDS_PER_DAY;
                if let Some(second) = self.first_of_day((from - day_at).max(0)) {
                    return Some(day_at + second).filter(|found| *found <= until);
                }
            }
            month_at += i64::from(month.days_in_month()) * SECONDS_PER_DAY;
            month = month.last_of_month().tomorrow().ok()?;
            first_day = 1;
        }
        None
    }

    /// Both are seconds since midnight.
    fn first_of_day(&self, from: i64) -> Option<i64> {
        bits(self.hours, from / 3600).find_map(|hour| {
            let from = (from - hour * 3600).max(0);
            bits(self.minutes, from / 60).find_map(|minute| {
                Some(hour * 3600 + minute * 60 + bits(self.seconds, (from - minute * 60).max(0)).next()?)
            })
        })
    }

    fn days_of(&self, first: Date) -> u64 {
        let days =
            self.days[first.days_in_month() as usize - 28][first.weekday().to_sunday_zero_offset() as usize];
        if self.months >> first.month() & 1 == 1 { days.into() } else { 0 }
    }
}

/// In a month of that length whose first day is that weekday.
fn matching_days(fields: &Fields, length: i64, first: i64) -> u32 {
    let weekday = |day: i64| (first + day - 1) % 7;
    let within =
        |mask| bits(mask, 0).map(|day| if day == 0 { length } else { day }).filter(|day| *day <= length);
    let nearest_workday = |day| match weekday(day) {
        6 if day == 1 => 3,
        6 => day - 1,
        0 if day == length => day - 2,
        0 => day + 1,
        _ => day,
    };
    let is_weekday = |day: &i64| {
        let last = if day + 7 > length { fields.weekdays[LAST_WEEK] } else { 0 };
        (fields.weekdays[EVERY_WEEK] | fields.weekdays[(day + 6) as usize / 7] | last) >> weekday(*day) & 1
            == 1
    };
    let by_day = within(fields.days)
        .chain(within(fields.near_days).map(nearest_workday))
        .fold(0, |mask, day| mask | 1 << day);
    let by_weekday = (1..=length).filter(is_weekday).fold(0, |mask, day| mask | 1 << day);
    if fields.needs_both_days { by_day & by_weekday } else { by_day | by_weekday }
}

fn civil(time: i64) -> DateTime {
    EPOCH.saturating_add(jiff::SignedDuration::from_secs(time))
}

/// The numbers of the bits that are set, from `first` on.
fn bits(mask: u64, first: i64) -> impl Iterator<Item = i64> {
    let rest = std::iter::successors(Some(mask >> first << first), |mask| Some(mask & mask.wrapping_sub(1)));
    rest.take_while(|mask| *mask != 0).map(|mask| mask.trailing_zeros().into())
}
