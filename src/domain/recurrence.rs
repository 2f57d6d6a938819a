//! When a job repeats.

use std::time::Duration;

use compact_str::CompactString;

use super::{Cron, Invalid, Timestamp, duration, limits};

#[derive(Clone, Debug, PartialEq)]
pub struct Recurrence {
    /// The first occurrence. Intervals count from it, so they never drift.
    pub start: Timestamp,
    pub rhythm: Rhythm,
    pub until: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Rhythm {
    /// With the text that it was written as.
    Every(Duration, CompactString),
    Cron(Cron),
}

/// A job's recurrence options, as a client gave them.
#[derive(Default)]
pub struct RecurrenceOptions {
    pub every: Option<CompactString>,
    pub cron: Option<CompactString>,
    pub tz: Option<CompactString>,
    pub until: Option<Timestamp>,
}

impl RecurrenceOptions {
    /// The recurrence of a job that is set for `time`, if it has any.
    pub fn starting(self, time: Timestamp) -> Result<Option<Recurrence>, Invalid> {
        let Self { every, cron, tz, until } = self;
        let (start, rhythm) = match (every, cron) {
            (Some(_), Some(_)) => return Err(Invalid::value("give every or cron, not both")),
            (_, None) if tz.is_some() => return Err(Invalid::value("tz goes only with cron")),
            (None, None) if until.is_some() => {
                return Err(Invalid::value("until goes only with every or cron"));
            }
            (None, None) => return Ok(None),
            (Some(text), None) => (time, Rhythm::every(&text).map_err(|invalid| invalid.about("every"))?),
            (None, Some(expression)) => {
                let cron = Cron { expression, zone: tz };
                let first = cron.compile()?.next_after(Timestamp(time.0.saturating_sub(1)));
                (
                    first.ok_or_else(|| Invalid::value("cron: it has no match before 2262"))?,
                    Rhythm::Cron(cron),
                )
            }
        };
        if until.is_some_and(|until| until < start) {
            return Err(Invalid::value(format!("until: it lies before the first occurrence, {start}")));
        }
        Ok(Some(Recurrence { start, rhythm, until }))
    }
}

impl Recurrence {
    /// The first occurrence after `time`. An error means that the job's zone is lost, and is not among the built-in ones.
    pub fn next_after(&self, time: Timestamp) -> Result<Option<Timestamp>, Invalid> {
        let next = match &self.rhythm {
            _ if time < self.start => Some(self.start),
            Rhythm::Every(period, _) => {
                self.on_beat(time, *period).0.checked_add(period.as_nanos() as i64).map(Timestamp)
            }
            Rhythm::Cron(cron) => cron.compile()?.next_after(time),
        };
        Ok(next.filter(|next| self.until.is_none_or(|until| *next <= until)))
    }

    /// What a run that was planned for `planned` stands for when it starts at `now`: the latest of
    /// the occurrences that were missed, found without walking through them.
    pub fn collapse(&self, planned: Timestamp, now: Timestamp) -> Timestamp {
        let Some(missed) = self.next_after(planned).ok().flatten().filter(|next| *next <= now) else {
            return planned;
        };
        let end = self.until.map_or(now, |until| until.min(now));
        let latest = match &self.rhythm {
            Rhythm::Every(period, _) => Some(self.on_beat(end, *period)),
            Rhythm::Cron(cron) => cron.compile().ok().and_then(|cron| cron.latest(end)),
        };
        latest.map_or(missed, |latest| latest.max(missed))
    }

    /// The options that were given, as text.
    pub fn options(&self) -> impl Iterator<Item = (&'static str, String)> {
        let (every, cron, tz) = match &self.rhythm {
            Rhythm::Every(_, text) => (Some(text), None, None),
            Rhythm::Cron(cron) => (None, Some(&cron.expression), cron.zone.as_ref()),
        };
        let texts = [("every", every), ("cron", cron), ("tz", tz)].into_iter();
        let texts = texts.filter_map(|(name, text)| Some((name, text?.to_string())));
        texts.chain(self.until.map(|until| ("until", until.to_string())))
    }

    pub fn weight_bytes(&self) -> usize {
        24 + match &self.rhythm {
            Rhythm::Every(_, text) => text.len(),
            Rhythm::Cron(cron) => cron.expression.len() + cron.zone.as_deref().map_or(0, str::len),
        }
    }

    /// The last beat at or before `time`, which is not before the start.
    fn on_beat(&self, time: Timestamp, period: Duration) -> Timestamp {
        Timestamp(time.0 - (time.since(self.start).as_nanos() % period.as_nanos()) as i64)
    }
}

impl Rhythm {
    pub fn every(text: &str) -> Result<Self, Invalid> {
        Invalid::check_size("the duration", text.len(), limits::ID_BYTES)?;
        match duration::parse(text)? {
            period if period < limits::SHORTEST_PERIOD => {
                Err(Invalid::value("the shortest interval is 100ms"))
            }
            period => Ok(Self::Every(period, text.into())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_next_beat_is_always_later_and_on_the_grid() {
        let mut rng = fastrand::Rng::with_seed(4);
        for _ in 0..20_000 {
            let period_ms = 100 + (rng.i64(0..9_000_000_000_000) >> rng.u32(..43));
            let options =
                RecurrenceOptions { every: Some(format!("{period_ms}ms").into()), ..Default::default() };
            let (start, time) = (rng.i64(..), Timestamp(rng.i64(..)));
            let recurrence = options.starting(Timestamp(start)).unwrap().unwrap();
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
