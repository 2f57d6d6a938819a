//! The options of a job. The line protocol, JSON, imports, the command line, `dump`, memory and both stores all follow
//! from the table here, so an option that only has to be stored and shown needs nothing but its row.

use compact_str::CompactString;
use thin_vec::ThinVec;

use std::time::Duration;

use super::{
    Invalid, OptionInfo,
    OptionKind::{self, Choice, Text, Time},
    Timestamp, Trace, duration, excerpt,
};

pub const JOB_OPTIONS: &[JobOption] = &[
    of_recurrence("every", Text, "DURATION", "Repeat at this interval"),
    of_recurrence("cron", Text, "EXPR", "Repeat on this cron expression"),
    of_recurrence(
        "tz",
        Text,
        "ZONE",
        "The zone of the cron expression, of an interval of whole days, and of a time without an offset [default: UTC]",
    ),
    of_recurrence("until", Time, "TIME", "No repeat after this time; a date alone includes that day"),
    of_recurrence(
        "jitter",
        Text,
        "DURATION",
        "Start each occurrence later by a fixed part of this, which comes from the id",
    ),
    of_recurrence(
        "missed",
        Choice(&["latest", "all", "skip"]),
        "WHICH",
        "Of occurrences that were missed, run the latest, all or none [default: latest]",
    ),
    JobOption {
        info: OptionInfo::new(
            PRIORITY,
            OptionKind::Number,
            "N",
            "From -100 to 100; among a rule's due jobs the higher goes first [default: 0]",
        ),
        read: Some(read_priority),
    },
    JobOption {
        info: OptionInfo::new(
            MAX_DELAY,
            Text,
            "DURATION",
            "However often the job is set again before it starts, run it within this time of the first",
        ),
        read: Some(|text| duration::parse(text).map(|delay| Some(duration::format(delay)))),
    },
    JobOption {
        info: OptionInfo::new(
            TRACEPARENT,
            Text,
            "CONTEXT",
            "A W3C trace context, which the job's attempts go on from",
        ),
        read: Some(|text| Trace::parse(text).map(|trace| Some(trace.to_string()))),
    },
];

const PRIORITY: &str = "priority";
const MAX_DELAY: &str = "max_delay";
const TRACEPARENT: &str = "traceparent";
/// Under `max_delay`: the latest time that the job may be given.
const DEADLINE: &str = "deadline_ns";
/// With `traceparent`: the job was set for so much later that its attempts only link to that trace.
const LINKS_TRACE: &str = "links_trace";
/// What a write works out from the options, and stores with them. Clients neither give nor see these.
const NOTES: [&str; 2] = [DEADLINE, LINKS_TRACE];
/// The attempts of a job that is set for later than this begin traces of their own.
const LONGEST_TRACE: Duration = Duration::from_secs(60);

pub struct JobOption {
    pub info: OptionInfo,
    /// `None` for the options that make up a job's `Recurrence`, which are read together.
    read: Option<Read>,
}

/// Checks a client's value, and returns the text to store for it. `None` for a value that is the default.
type Read = fn(&str) -> Result<Option<String>, Invalid>;

/// The options that one job has, beside those of its recurrence. Each is its place among `names` and its text.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct JobOptions(ThinVec<(usize, CompactString)>);

const fn of_recurrence(
    name: &'static str,
    kind: OptionKind,
    value_name: &'static str,
    help: &'static str,
) -> JobOption {
    JobOption { info: OptionInfo::new(name, kind, value_name, help), read: None }
}

impl JobOption {
    pub fn named(name: &str) -> Option<&'static Self> {
        JOB_OPTIONS.iter().find(|option| option.info.name == name)
    }

    /// For messages.
    pub fn all_names() -> String {
        JOB_OPTIONS.iter().map(|option| option.info.name).collect::<Vec<_>>().join(", ")
    }

    pub fn is_of_recurrence(&self) -> bool {
        self.read.is_none()
    }
}

impl JobOptions {
    /// Takes a value from a client.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        let read = JobOption::named(name).and_then(|option| option.read).ok_or_else(|| unknown(name))?;
        read(value).map_err(|invalid| invalid.about(name))?.map_or(Ok(()), |text| self.restore(name, &text))
    }

    /// Takes a stored value as it is. An unknown option is refused, since dropping it would change its job.
    pub fn restore(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        self.put(names().position(|known| known == name).ok_or_else(|| unknown(name))?, value);
        Ok(())
    }

    /// Notes what follows from the options for a job that is set `now`, for `time`.
    pub fn note_write(&mut self, time: Timestamp, repeats: bool, now: Timestamp) -> Result<(), Invalid> {
        if let Some(delay) = self.get(MAX_DELAY) {
            if repeats {
                return Err(invalid!("max_delay goes only with a job that runs once"));
            }
            self.set_deadline(now.plus(duration::parse(delay)?));
        }
        if self.get(TRACEPARENT).is_some() && (repeats || time.since(now) > LONGEST_TRACE) {
            self.restore(LINKS_TRACE, "true")?;
        }
        Ok(())
    }

    pub fn priority(&self) -> i8 {
        self.get(PRIORITY).and_then(|text| text.parse().ok()).unwrap_or(0)
    }

    pub fn deadline(&self) -> Option<Timestamp> {
        self.get(DEADLINE)?.parse().ok().map(Timestamp)
    }

    pub fn set_deadline(&mut self, deadline: Timestamp) {
        self.restore(DEADLINE, &deadline.0.to_string()).expect("it is among the notes");
    }

    /// The trace that the job was set in, and whether its attempts only link to that.
    pub fn trace(&self) -> Option<(Trace, bool)> {
        Some((Trace::parse(self.get(TRACEPARENT)?).ok()?, self.get(LINKS_TRACE).is_some()))
    }

    /// Those that `if=changed` compares.
    pub fn terms(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.iter().filter(|(name, _)| *name != TRACEPARENT && !NOTES.contains(name))
    }

    /// `place` is one that `by_place` has given in this process. It must not be stored, since rows may move.
    pub fn put(&mut self, place: usize, value: &str) {
        self.0.retain(|(other, _)| *other != place);
        self.0.insert(self.0.partition_point(|(other, _)| *other < place), (place, value.into()));
    }

    pub fn by_place(&self) -> impl ExactSizeIterator<Item = (usize, &str)> {
        self.0.iter().map(|(place, value)| (*place, &**value))
    }

    /// With the notes.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.by_place().filter_map(|(place, value)| Some((names().nth(place)?, value)))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(given, _)| *given == name).map(|(_, value)| value)
    }
}

fn names() -> impl Iterator<Item = &'static str> {
    JOB_OPTIONS.iter().map(|option| option.info.name).chain(NOTES)
}

fn unknown(name: &str) -> Invalid {
    invalid!("unknown option {}", excerpt(name))
}

fn read_priority(text: &str) -> Result<Option<String>, Invalid> {
    let priority = text.parse::<i8>().ok().filter(|priority| (-100..=100).contains(priority));
    let priority =
        priority.ok_or_else(|| invalid!("{} is not a whole number from -100 to 100", excerpt(text)))?;
    Ok((priority != 0).then(|| priority.to_string()))
}
