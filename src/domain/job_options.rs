//! The options of a job. The line protocol, JSON, imports, the command line, `dump`, memory and both stores all follow
//! from the table here, so an option that only has to be stored and shown needs nothing but its row.

use compact_str::CompactString;
use thin_vec::ThinVec;

use std::time::Duration;

use super::{
    Id, Invalid, Need, NeedKind, OptionInfo,
    OptionKind::{self, Choice, Ids, Text, Time},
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
    JobOption {
        info: OptionInfo::new(NEEDS, Ids(256), "ID", "A job that must finish first; may be given again"),
        read: Some(read_id),
    },
    JobOption {
        info: OptionInfo::new(BATCH, Text, "NAME", "Make the job a member of this batch"),
        read: Some(read_id),
    },
    JobOption {
        info: OptionInfo::new(
            NEEDS_BATCH,
            Ids(16),
            "NAME",
            "A batch whose members must all finish first; may be given again",
        ),
        read: Some(read_id),
    },
    JobOption {
        info: OptionInfo::new(
            RUN_IF,
            Choice(&["succeeded", "finished"]),
            "WHEN",
            "Run only if all that the job needs has succeeded, or however it has finished [default: succeeded]",
        ),
        read: Some(read_run_if),
    },
];

const PRIORITY: &str = "priority";
const MAX_DELAY: &str = "max_delay";
const TRACEPARENT: &str = "traceparent";
const NEEDS: &str = "needs";
const BATCH: &str = "batch";
const NEEDS_BATCH: &str = "needs_batch";
const RUN_IF: &str = "run_if";
/// The options that make a job a part of a flow.
const OF_FLOW: [&str; 4] = [NEEDS, BATCH, NEEDS_BATCH, RUN_IF];
/// Stands between the values of an option that repeats. No id has it.
const SEPARATOR: char = '\n';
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

    /// Imports and SQL refuse these, since their writes take effect in no fixed order.
    #[cfg_attr(not(feature = "postgres"), expect(dead_code, reason = "only the SQL functions ask for it"))]
    pub fn is_of_flow(&self) -> bool {
        OF_FLOW.contains(&self.info.name)
    }
}

impl JobOptions {
    /// Takes a value from a client.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        let option = JobOption::named(name).and_then(|option| Some((option.info.kind, option.read?)));
        let (kind, read) = option.ok_or_else(|| unknown(name))?;
        let Some(text) = read(value).map_err(|invalid| invalid.about(name))? else { return Ok(()) };
        let earlier = self.0.iter_mut().find(|(place, _)| name_at(*place) == name);
        match (kind, earlier) {
            (Ids(_), Some((_, ids))) if ids.split(SEPARATOR).any(|id| id == text) => {}
            (Ids(most), Some((_, ids))) if ids.split(SEPARATOR).count() == most => {
                return Err(Invalid::Size(format!(
                    "{name}: the limit is {most}; for more, put the jobs in one batch"
                )));
            }
            (Ids(_), Some((_, ids))) => {
                ids.push(SEPARATOR);
                ids.push_str(&text);
            }
            _ => self.restore(name, &text)?,
        }
        Ok(())
    }

    /// Takes a stored value as it is. An unknown option is refused, since dropping it would change its job.
    pub fn restore(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        self.put(names().position(|known| known == name).ok_or_else(|| unknown(name))?, value);
        Ok(())
    }

    /// Notes what follows from the options for a job that is set `now`, for `time`.
    pub fn note_write(&mut self, time: Timestamp, repeats: bool, now: Timestamp) -> Result<(), Invalid> {
        if let Some(name) = self.flow_option().filter(|_| repeats) {
            return Err(invalid!("{name} goes only with a job that runs once"));
        }
        if self.ignores_failures() && !self.has_needs() {
            return Err(invalid!("run_if goes only with needs or needs_batch"));
        }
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

    pub fn needs(&self) -> impl DoubleEndedIterator<Item = Need<'_>> {
        let of = |name, kind| {
            self.get(name).into_iter().flat_map(|ids| ids.split(SEPARATOR)).map(move |id| (kind, id))
        };
        of(NEEDS, NeedKind::Job).chain(of(NEEDS_BATCH, NeedKind::Batch))
    }

    pub fn has_needs(&self) -> bool {
        self.iter().any(|(name, _)| name == NEEDS || name == NEEDS_BATCH)
    }

    /// Whether the job has `run_if=finished`.
    pub fn ignores_failures(&self) -> bool {
        self.get(RUN_IF).is_some()
    }

    pub fn batch(&self) -> Option<&str> {
        self.get(BATCH)
    }

    pub fn set_batch(&mut self, name: &str) {
        self.restore(BATCH, name).expect("it is among the options");
    }

    /// The name of an option that makes the job a part of a flow, if it has one.
    pub fn flow_option(&self) -> Option<&'static str> {
        self.iter().map(|(name, _)| name).find(|name| OF_FLOW.contains(name))
    }

    /// Only the options that make the job a part of a flow.
    pub fn of_flow(&self) -> Self {
        Self(self.0.iter().filter(|(place, _)| OF_FLOW.contains(&name_at(*place))).cloned().collect())
    }

    /// Those that `if=changed` compares.
    pub fn terms(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.iter().filter(|(name, _)| *name != TRACEPARENT && !NOTES.contains(name))
    }

    /// `place` is one that `beside_batch` has given in this process. It must not be stored, since rows may move.
    pub fn put(&mut self, place: usize, value: &str) {
        self.0.retain(|(other, _)| *other != place);
        self.0.insert(self.0.partition_point(|(other, _)| *other < place), (place, value.into()));
    }

    /// All but the batch, each by its place.
    pub fn beside_batch(&self) -> impl Iterator<Item = (usize, &str)> {
        self.0.iter().filter(|(place, _)| name_at(*place) != BATCH).map(|(place, value)| (*place, &**value))
    }

    /// As they are stored, with the notes.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.0.iter().map(|(place, value)| (name_at(*place), &**value))
    }

    /// As a client would give them: without the notes, and one that repeats once for each of its values.
    pub fn as_given(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let given = self.iter().filter(|(name, _)| !NOTES.contains(name));
        given.flat_map(|(name, text)| text.split(SEPARATOR).map(move |value| (name, value)))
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

#[inline]
fn name_at(place: usize) -> &'static str {
    JOB_OPTIONS.get(place).map_or_else(|| NOTES[place - JOB_OPTIONS.len()], |option| option.info.name)
}

fn unknown(name: &str) -> Invalid {
    invalid!("unknown option {}", excerpt(name))
}

fn read_id(text: &str) -> Result<Option<String>, Invalid> {
    Id::parse(text).map(|_| Some(text.into()))
}

fn read_run_if(text: &str) -> Result<Option<String>, Invalid> {
    match text.to_ascii_lowercase().as_str() {
        "succeeded" => Ok(None),
        "finished" => Ok(Some("finished".into())),
        _ => Err(invalid!("{} is not succeeded or finished", excerpt(text))),
    }
}

fn read_priority(text: &str) -> Result<Option<String>, Invalid> {
    let priority = text.parse::<i8>().ok().filter(|priority| (-100..=100).contains(priority));
    let priority =
        priority.ok_or_else(|| invalid!("{} is not a whole number from -100 to 100", excerpt(text)))?;
    Ok((priority != 0).then(|| priority.to_string()))
}
