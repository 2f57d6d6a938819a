//! When a job repeats.

use std::time::Duration;

use super::{Cron, Interval, Invalid, Timestamp, duration, interval::Beats};

/// With `Missed::All`, only so many of the latest occurrences are made up for.
const MADE_UP: usize = 1000;
/// With `Missed::Skip`, an occurrence that is older is not run.
const SKIPPED_AFTER: Duration = Duration::from_secs(60);
/// A change of a zone's rules moves a local time by a multiple of this step, and by at most so many steps.
const ZONE_STEP: Duration = Duration::from_secs(900);
const ZONE_STEPS: u32 = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct Recurrence {
    /// The first occurrence. Intervals count from it, so they never drift.
    pub start: Timestamp,
    pub rhythm: Rhythm,
    pub until: Option<Timestamp>,
    /// Zero for none.
    pub jitter_ms: u64,
    pub missed: Missed,
    /// Its job is declared in a file, and is cancelled when it leaves the files.
    pub is_from_file: bool,
}

words! {
    /// What becomes of occurrences that could not start in time. Records have its place in this list as its number.
    #[derive(Default)]
    pub enum Missed {
        #[default]
        Latest = "latest",
        All = "all",
        Skip = "skip",
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rhythm {
    Every(Interval),
    Cron(Cron),
}

impl Recurrence {
    pub fn new(start: Timestamp, rhythm: Rhythm) -> Self {
        Self { start, rhythm, until: None, jitter_ms: 0, missed: Missed::Latest, is_from_file: false }
    }

    pub fn jitter(&self) -> Duration {
        Duration::from_millis(self.jitter_ms)
    }

    pub fn check_has_occurrence(&self) -> Result<(), Invalid> {
        if self.is_over_at(self.start) {
            return Err(invalid!("until: it lies before the first occurrence, {}", self.start));
        }
        Ok(())
    }

    pub fn is_over_at(&self, time: Timestamp) -> bool {
        self.until.is_some_and(|until| until < time)
    }

    /// When the job starts for this occurrence: later by its part of the jitter, and before the next.
    pub fn due(&self, id: &str, occurrence: Timestamp) -> Timestamp {
        if self.jitter_ms == 0 {
            return occurrence;
        }
        let gap = self.next_beat(occurrence).ok().flatten().map(|next| next.since(occurrence));
        let most_ms = self.jitter().min(gap.unwrap_or(Duration::MAX)).as_millis().max(1) as u64;
        occurrence.plus(Duration::from_millis(spread(id) % most_ms))
    }

    /// The occurrence to run next, for a job that is planned for one that is due. It lies ahead if all that are due are
    /// skipped, and is `None` if no more come then.
    pub fn catch_up(
        &self,
        id: &str,
        planned: Timestamp,
        now: Timestamp,
        max_late: Option<Duration>,
    ) -> Option<Timestamp> {
        let latest = self.latest_due(id, planned, now);
        let next = |time| self.next_after(time).ok().flatten();
        match self.missed {
            Missed::Skip if now > self.due(id, latest).plus(SKIPPED_AFTER) => next(latest),
            Missed::Latest | Missed::Skip => Some(latest),
            Missed::All => match max_late
                .map(|late| now.minus(late))
                .filter(|earliest| self.due(id, planned) < *earliest)
            {
                Some(earliest) => next(self.latest_due(id, planned, Timestamp(earliest.0 - 1)))
                    .map(|first| self.oldest_made_up(first, latest)),
                None => Some(self.oldest_made_up(planned, latest)),
            },
        }
    }

    /// The occurrence that follows a run for `time` which ends `now`.
    pub fn after_run(&self, id: &str, time: Timestamp, now: Timestamp) -> Result<Option<Timestamp>, Invalid> {
        let time = self.by_present_rules(time);
        self.next_after(if self.missed == Missed::Skip {
            self.latest_due(id, time, Timestamp(now.0 - 1))
        } else {
            time
        })
    }

    /// The first occurrence after `time`. An error means that the job's zone is lost, and is not among the built-in ones.
    pub fn next_after(&self, time: Timestamp) -> Result<Option<Timestamp>, Invalid> {
        let first = (time < self.start).then(|| self.by_present_rules(self.start));
        let next = match first.filter(|first| time < *first) {
            Some(first) => Some(first),
            None => self.next_beat(time)?,
        };
        Ok(next.filter(|next| !self.is_over_at(*next)))
    }

    /// The first occurrence that is not in the past, whatever `until` says.
    pub fn first_ahead(&self, now: Timestamp) -> Timestamp {
        self.next_beat(Timestamp(now.0 - 1)).ok().flatten().map_or(self.start, |next| next.max(self.start))
    }

    /// Whether `time` is on the rhythm, extended both ways.
    pub fn is_on_rhythm(&self, time: Timestamp) -> bool {
        match &self.rhythm {
            Rhythm::Every(_) => self.last_beat(time) == Some(time),
            Rhythm::Cron(cron) => cron.compile().is_ok_and(|cron| cron.matches(time)),
        }
    }

    /// Where an occurrence lies now, if its zone's rules have changed since its time was worked out. The old rules are
    /// gone by then, so it is the nearest time on the rhythm that such a change could lead to.
    pub fn by_present_rules(&self, time: Timestamp) -> Timestamp {
        if self.rhythm.zone().is_none() {
            return time;
        }
        let near =
            (1..=ZONE_STEPS).flat_map(|steps| [time.plus(ZONE_STEP * steps), time.minus(ZONE_STEP * steps)]);
        [time].into_iter().chain(near).find(|near| self.is_on_rhythm(*near)).unwrap_or(time)
    }

    /// The latest occurrence from `planned` on that is due by `now`, or else `planned`.
    pub fn latest_due(&self, id: &str, planned: Timestamp, now: Timestamp) -> Timestamp {
        let latest = self.collapse(planned, now);
        if latest > planned && self.due(id, latest) > now {
            self.collapse(planned, Timestamp(latest.0 - 1))
        } else {
            latest
        }
    }

    /// How many occurrences there are from `first` on and before `end`. A cron expression's are counted up to `most`.
    pub fn count_before(&self, first: Timestamp, end: Timestamp, most: usize) -> u64 {
        match &self.rhythm {
            Rhythm::Every(interval) if first < end => {
                let later = |beats: Beats| beats.number_at(Timestamp(end.0 - 1)) - beats.number_at(first);
                1 + interval.beats(self.start).map_or(0, later).unsigned_abs()
            }
            _ => {
                let all = std::iter::successors(Some(first), |time| self.next_after(*time).ok()?);
                all.take_while(|time| *time < end).take(most).count() as u64
            }
        }
    }

    /// Whether `catch_up` may walk through a great many occurrences.
    pub fn is_far_behind(&self, planned: Timestamp, now: Timestamp) -> bool {
        self.missed == Missed::All
            && matches!(self.rhythm, Rhythm::Cron(_))
            && now.since(planned).as_secs() >= MADE_UP as u64
    }

    /// Of the occurrences from `first` to `latest`.
    fn oldest_made_up(&self, first: Timestamp, latest: Timestamp) -> Timestamp {
        let forward = || {
            std::iter::successors(Some(first), |time| {
                self.next_after(*time).ok()?.filter(|next| *next <= latest)
            })
        };
        match &self.rhythm {
            Rhythm::Every(interval) => {
                let beats = interval.beats(self.start).ok();
                let oldest =
                    beats.and_then(|beats| beats.get(beats.number_at(latest) - (MADE_UP as i64 - 1)));
                oldest.map_or(first, |oldest| oldest.max(first))
            }
            // Going back costs ten times as much.
            Rhythm::Cron(_) if self.is_far_behind(first, latest) && forward().nth(MADE_UP).is_some() => {
                (1..MADE_UP).fold(latest, |time, _| self.collapse(first, Timestamp(time.0 - 1)))
            }
            Rhythm::Cron(_) => first,
        }
    }

    /// The latest occurrence from `planned` to `now`, found without walking through them.
    fn collapse(&self, planned: Timestamp, now: Timestamp) -> Timestamp {
        let Some(missed) = self.next_after(planned).ok().flatten().filter(|next| *next <= now) else {
            return planned;
        };
        let end = self.until.map_or(now, |until| until.min(now));
        self.last_beat(end).map_or(missed, |latest| latest.max(missed))
    }

    /// The options that were given, as text.
    pub fn options(&self) -> impl Iterator<Item = (&'static str, String)> {
        let (name, text) = match &self.rhythm {
            Rhythm::Every(interval) => ("every", &interval.text),
            Rhythm::Cron(cron) => ("cron", &cron.expression),
        };
        let texts =
            [(name, text.to_string())].into_iter().chain(self.rhythm.zone().map(|zone| ("tz", zone.into())));
        let jitter = (self.jitter_ms > 0).then(|| ("jitter", duration::format(self.jitter())));
        let missed = (self.missed != Missed::Latest).then(|| ("missed", self.missed.name().into()));
        texts.chain(self.until.map(|until| ("until", until.to_string()))).chain(jitter).chain(missed)
    }

    /// Whether it has anything beside its times.
    pub fn has_extras(&self) -> bool {
        self.jitter_ms > 0 || self.missed != Missed::Latest || self.is_from_file
    }

    /// The first time on the rhythm after `time`, whatever `start` and `until` say.
    fn next_beat(&self, time: Timestamp) -> Result<Option<Timestamp>, Invalid> {
        Ok(match &self.rhythm {
            Rhythm::Every(interval) => {
                let beats = interval.beats(self.start)?;
                beats.get(beats.number_at(time) + 1)
            }
            Rhythm::Cron(cron) => cron.compile()?.next_after(time),
        })
    }

    /// As `next_beat`, the last one at or before `time`.
    fn last_beat(&self, time: Timestamp) -> Option<Timestamp> {
        match &self.rhythm {
            Rhythm::Every(interval) => {
                let beats = interval.beats(self.start).ok()?;
                beats.get(beats.number_at(time))
            }
            Rhythm::Cron(cron) => cron.compile().ok()?.latest(time),
        }
    }
}

impl Rhythm {
    /// The first occurrence of a job that is set for `time`.
    pub fn first_from(&self, time: Timestamp) -> Result<Timestamp, Invalid> {
        match self {
            Self::Every(interval) => interval.beats(time).map(|_| time),
            Self::Cron(cron) => cron
                .check()?
                .next_after(Timestamp(time.0.saturating_sub(1)))
                .ok_or_else(|| invalid!("cron: it has no match before 2262")),
        }
    }

    pub fn zone(&self) -> Option<&str> {
        match self {
            Self::Every(interval) => interval.zone.as_deref(),
            Self::Cron(cron) => cron.zone.as_deref(),
        }
    }

    pub fn text_bytes(&self) -> usize {
        let text = match self {
            Self::Every(interval) => &interval.text,
            Self::Cron(cron) => &cron.expression,
        };
        text.len() + self.zone().map_or(0, str::len)
    }

    /// Whether they are one interval in any zones, or one expression in one zone, however they are spelt.
    pub fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Every(ours), Self::Every(theirs)) => ours.period == theirs.period,
            (Self::Cron(ours), Self::Cron(theirs)) => ours.is_same(theirs),
            _ => false,
        }
    }

    pub fn every(text: &str, zone: Option<&str>) -> Result<Self, Invalid> {
        Interval::parse(text, zone).map(Self::Every)
    }
}

/// FNV-1a, and a last mixing so that ids which differ in their end lie far apart. Jobs' times rest on it, so it must never change.
fn spread(id: &str) -> u64 {
    let hash = id.bytes().fold(0xcbf2_9ce4_8422_2325, |hash: u64, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    let mixed = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed ^ mixed >> 32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_next_beat_is_always_later_and_on_the_grid() {
        let mut rng = fastrand::Rng::with_seed(4);
        for _ in 0..20_000 {
            let period_ms = 100 + (rng.i64(0..9_000_000_000_000) >> rng.u32(..43));
            let (start, time) = (rng.i64(..), Timestamp(rng.i64(..)));
            let recurrence =
                Recurrence::new(Timestamp(start), Rhythm::every(&format!("{period_ms}ms"), None).unwrap());
            let on_grid = |beat: Timestamp| {
                (i128::from(beat.0) - i128::from(start)) % i128::from(period_ms * 1_000_000) == 0
            };
            if let Some(next) = recurrence.next_after(time).unwrap() {
                assert!(next > time && on_grid(next));
                assert_eq!(recurrence.collapse(Timestamp(start), next), next);
            }
        }
    }
}
