//! The options of a job. The line protocol, JSON, imports, the command line, `dump`, memory and both stores all follow
//! from the table here, so an option that only has to be stored and shown needs nothing but its row.

use compact_str::CompactString;
use thin_vec::ThinVec;

use super::{
    Invalid, OptionInfo,
    OptionKind::{self, Choice, Text, Time},
    excerpt,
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
    #[cfg(test)]
    JobOption {
        info: OptionInfo::new("for_tests", OptionKind::Number, "N", ""),
        read: Some(|text| text.parse::<i8>().map(|it| it.to_string()).map_err(|_| invalid!("too large"))),
    },
];

pub struct JobOption {
    pub info: OptionInfo,
    /// `None` for the options that make up a job's `Recurrence`, which are read together.
    read: Option<Read>,
}

/// Checks a client's value, and returns the text to store for it.
type Read = fn(&str) -> Result<String, Invalid>;

/// The options that one job has, beside those of its recurrence. Each is its place in `JOB_OPTIONS` and its text.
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
        let (place, read) = find(name)?;
        self.put(place, &read(value).map_err(|invalid| invalid.about(name))?);
        Ok(())
    }

    /// Takes a stored value as it is. An unknown option is refused, since dropping it would change its job.
    pub fn restore(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        find(name).map(|(place, _)| self.put(place, value))
    }

    /// `place` is one that `by_place` has given in this process. It must not be stored, since rows may move.
    pub fn put(&mut self, place: usize, value: &str) {
        self.0.retain(|(other, _)| *other != place);
        self.0.insert(self.0.partition_point(|(other, _)| *other < place), (place, value.into()));
    }

    pub fn by_place(&self) -> impl ExactSizeIterator<Item = (usize, &str)> {
        self.0.iter().map(|(place, value)| (*place, &**value))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.by_place().map(|(place, value)| (JOB_OPTIONS[place].info.name, value))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

fn find(name: &str) -> Result<(usize, Read), Invalid> {
    let mut all = JOB_OPTIONS.iter().enumerate();
    let found =
        all.find_map(|(place, option)| Some((place, option.read.filter(|_| option.info.name == name)?)));
    found.ok_or_else(|| invalid!("unknown option {}", excerpt(name)))
}
