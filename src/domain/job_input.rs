//! A job's time and options, as a client writes them.

use compact_str::CompactString;

use super::{
    Cron, GivenTime, Id, Invalid, Job, JobOptions, Missed, NewJob, Payload, Recurrence, Rhythm, Timestamp,
    dates, duration,
};

#[derive(Clone, Debug, Default)]
pub struct JobInput {
    pub every: Option<CompactString>,
    pub cron: Option<CompactString>,
    pub tz: Option<CompactString>,
    pub until: Option<CompactString>,
    pub jitter: Option<CompactString>,
    pub missed: Option<CompactString>,
    others: JobOptions,
    /// A date has been read, so `tz` has a use even without `cron`.
    has_date: bool,
    /// The job's time has been read, and is not counted from now.
    is_fixed: bool,
}

impl JobInput {
    /// Takes one of `JOB_OPTIONS`.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        *match name {
            "every" => &mut self.every,
            "cron" => &mut self.cron,
            "tz" => &mut self.tz,
            "until" => &mut self.until,
            "jitter" => &mut self.jitter,
            "missed" => &mut self.missed,
            _ => return self.others.set(name, value),
        } = Some(value.into());
        Ok(())
    }

    pub fn repeats(&self) -> bool {
        self.every.is_some() || self.cron.is_some()
    }

    /// Reads the job's time. A date without an offset is in the zone `tz`.
    pub fn time(&mut self, text: &str, now: Timestamp) -> Result<Timestamp, Invalid> {
        self.is_fixed = !Timestamp::is_relative(text);
        self.instant(text, now)
    }

    /// The job for the `time` that has been read, or for now if none has.
    pub fn job(
        mut self,
        id: Id,
        time: Timestamp,
        payload: Option<Payload>,
        now: Timestamp,
    ) -> Result<NewJob, Invalid> {
        let given = if self.is_fixed { GivenTime::Fixed(time) } else { GivenTime::After(time.since(now)) };
        let mut others = std::mem::take(&mut self.others);
        others.note_write(time, self.repeats(), now)?;
        let time = others.deadline().map_or(time, |deadline| deadline.min(time));
        let mut job = Job::with_options(id, time, payload, self.starting(time, now)?);
        if !others.is_empty() {
            job.detail.get_or_insert_default().options = others;
        }
        Ok(NewJob { job, time: given, ends_pause: false })
    }

    /// The recurrence of a job that is set for `time`, if it has any. Its `until` may leave it no occurrence.
    pub fn starting(mut self, time: Timestamp, now: Timestamp) -> Result<Option<Recurrence>, Invalid> {
        let until = self.until.take().map(|text| self.end(&text, now)).transpose()?;
        let Self { every, cron, tz, jitter, missed, has_date, .. } = self;
        let rhythm = match (every, cron) {
            (Some(_), Some(_)) => return Err(invalid!("give every or cron, not both")),
            (None, None) if tz.is_some() && !has_date => return Err(unused_zone()),
            (None, None) => {
                let given =
                    [("until", until.is_some()), ("jitter", jitter.is_some()), ("missed", missed.is_some())];
                let name = given.into_iter().find_map(|(name, is_given)| is_given.then_some(name));
                return name.map_or(Ok(None), |name| Err(invalid!("{name} goes only with every or cron")));
            }
            (Some(text), None) => {
                let rhythm = Rhythm::every(&text, tz.as_deref()).map_err(|invalid| invalid.about("every"))?;
                if tz.is_some() && rhythm.zone().is_none() && !has_date {
                    return Err(unused_zone());
                }
                rhythm
            }
            (None, Some(expression)) => Rhythm::Cron(Cron { expression, zone: tz }),
        };
        let jitter = jitter
            .map(|text| duration::parse(&text).map_err(|invalid| invalid.about("jitter")))
            .transpose()?
            .unwrap_or_default();
        let missed = missed
            .map_or(Ok(Missed::Latest), |text| Missed::parse(&text).map_err(|why| why.about("missed")))?;
        Ok(Some(Recurrence {
            until,
            jitter_ms: jitter.as_millis() as u64,
            missed,
            ..Recurrence::new(rhythm.first_from(time)?, rhythm)
        }))
    }

    /// Reads `until`, where a date alone includes all of that day.
    fn end(&mut self, text: &str, now: Timestamp) -> Result<Timestamp, Invalid> {
        match dates::end_of_day(text, self.tz.as_deref()).and_then(|end| end.try_into().ok()) {
            Some(end) => {
                self.has_date = true;
                Ok(Timestamp(end))
            }
            None => self.instant(text, now).map_err(|invalid| invalid.about("until")),
        }
    }

    fn instant(&mut self, text: &str, now: Timestamp) -> Result<Timestamp, Invalid> {
        self.has_date |= self.tz.is_some() && dates::starts_with_date(text);
        Timestamp::parse_in(text, now, self.tz.as_deref())
    }
}

fn unused_zone() -> Invalid {
    invalid!("tz goes only with cron, with every of whole days, or with a date")
}
