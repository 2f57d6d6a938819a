//! A job's JSON, as a person reads it.

use std::{
    collections::HashMap,
    io::{self, Write},
    process::ExitCode,
};

use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::{Options, entry_view::Entry, table::Table};
use crate::{
    application::ports::Clock,
    domain::{JOB_OPTIONS, Timestamp, limits, terminal},
    infrastructure::clock::SystemClock,
    interfaces::cli::Outcome,
};

pub const HEADS: [&str; 7] = ["ID", "STATUS", "WHEN", "TIME", "REPEATS", "LAST RUN", "ERROR"];
/// What is shown of a job that has just been changed.
const BRIEF_COLUMNS: usize = 5;
const LISTED_ERROR_BYTES: usize = 100;

#[derive(Deserialize)]
pub struct Job {
    pub id: String,
    pub status: String,
    pub execution: i64,
    payload: Option<Box<RawValue>>,
    pub result: Option<Box<RawValue>>,
    run_id: Option<String>,
    every: Option<String>,
    cron: Option<String>,
    tz: Option<String>,
    until: Option<String>,
    jitter: Option<String>,
    missed: Option<String>,
    #[serde(default)]
    paused: bool,
    #[serde(default)]
    pub from_file: bool,
    #[serde(default)]
    next: Vec<String>,
    retry_at: Option<String>,
    pub error: Option<String>,
    #[serde(default)]
    pub attempts: Vec<Attempt>,
    last_run_at: Option<String>,
    /// `None` if the daemon does not say.
    #[serde(default, deserialize_with = "present")]
    pub rule: Option<Option<String>>,
    pub waiting: Option<String>,
    pub running: Option<Running>,
    #[serde(default)]
    needs: Vec<String>,
    #[serde(default)]
    needs_batch: Vec<String>,
    #[serde(default)]
    needs_status: HashMap<String, String>,
    #[serde(default)]
    needed_by: Vec<String>,
}

#[derive(Deserialize)]
pub struct Running {
    pub attempt: u32,
    pub started_at: String,
    pub output: String,
    pub output_bytes: u64,
    pub pid: Option<u32>,
    pub worker: Option<String>,
    pub progress: Option<Box<RawValue>>,
}

/// Jobs that have just been changed.
#[derive(Default)]
pub struct Rows(Option<Table>);

#[derive(Deserialize)]
pub struct Attempt {
    number: u32,
    rule: Option<String>,
    pub started_at: String,
    duration_ms: f64,
    error: Option<String>,
    pub output: String,
}

impl Attempt {
    fn of_entry(entry: &Entry) -> Option<Self> {
        Some(Self {
            number: entry.attempt?,
            rule: entry.rule.clone(),
            started_at: entry.started_at.clone()?,
            duration_ms: entry.duration_ms?,
            error: entry.error.clone(),
            output: entry.output.clone(),
        })
    }
}

impl Rows {
    pub fn add(&mut self, json: &str, as_json: bool) -> io::Result<()> {
        if as_json {
            return writeln!(io::stdout(), "{}", terminal::json(json));
        }
        self.add_job(&serde_json::from_str(json)?)
    }

    pub fn finish(self) -> io::Result<()> {
        self.0.map_or(Ok(()), |mut table| table.finish())
    }

    fn add_job(&mut self, job: &Job) -> io::Result<()> {
        if self.0.is_none() {
            self.0.insert(Table::default()).row(HEADS.map(String::from).into_iter().take(BRIEF_COLUMNS))?;
        }
        self.0.iter_mut().try_for_each(|table| table.row(job.cells().into_iter().take(BRIEF_COLUMNS)))
    }
}

impl Job {
    pub fn cells(&self) -> [String; 7] {
        let now = SystemClock.now();
        let from_now =
            |text: &Option<String>| Some(relative(Timestamp::parse(text.as_ref()?, now).ok()?, now));
        let error = limits::head(self.error.as_deref().unwrap_or_default(), LISTED_ERROR_BYTES);
        let time = Timestamp(self.execution);
        [
            self.id.clone(),
            self.status.clone(),
            match from_now(&self.retry_at) {
                _ if self.paused => "paused".into(),
                retry => retry.map_or_else(|| relative(time, now), |when| format!("retry {when}")),
            },
            to_second(time),
            self.repeats(),
            from_now(&self.last_run_at).unwrap_or_default(),
            error.into(),
        ]
    }

    pub fn has_needs(&self) -> bool {
        !self.needs.is_empty() || !self.needs_batch.is_empty()
    }

    pub fn never_ends(&self) -> bool {
        !self.repeats().is_empty() && self.until.is_none()
    }

    pub fn print_row(&self) -> io::Result<()> {
        let mut rows = Rows::default();
        rows.add_job(self)?;
        rows.finish()
    }

    /// `json` is what it was read from. `failures` are the latest in its history, of which it may have some itself.
    pub fn print_all(&self, json: &str, failures: &[Entry]) -> io::Result<()> {
        let all: HashMap<String, &RawValue> = serde_json::from_str(json)?;
        let options = JOB_OPTIONS
            .iter()
            .filter(|option| !option.is_of_recurrence() && !option.info.may_repeat())
            .map(|option| {
                let value = all.get(option.info.field()).map(|value| value.get());
                (
                    option.info.name,
                    value.map(|json| serde_json::from_str(json).unwrap_or_else(|_| json.to_owned())),
                )
            });
        let fields = [
            ("id", Some(self.id.clone())),
            ("status", Some(self.status.clone() + if self.paused { ", paused" } else { "" })),
            ("waiting", self.waiting.as_deref().map(explain)),
            ("rule", self.rule.as_ref().map(|rule| rule.as_deref().unwrap_or("none matches").into())),
            ("time", Some(readable(&self.execution.to_string()))),
            ("repeats", Some(self.repeats()).filter(|text| !text.is_empty())),
            ("source", self.from_file.then(|| "a file of the daemon's".into())),
            ("retry", self.retry_at.as_deref().map(readable)),
            ("error", self.error.clone()),
            ("run id", self.run_id.clone()),
            ("payload", self.payload.as_ref().map(|json| json.get().to_owned())),
            ("result", self.result.as_ref().map(|json| json.get().to_owned())),
            (
                "progress",
                self.running.as_ref().and_then(|running| Some(running.progress.as_ref()?.get().to_owned())),
            ),
        ];
        let with_status = |id: &String| {
            self.needs_status.get(id).map_or_else(|| id.clone(), |status| format!("{id} ({status})"))
        };
        let lists = [
            ("needs", self.needs.iter().map(with_status).collect()),
            ("needs_batch", self.needs_batch.clone()),
            ("needed by", self.needed_by.clone()),
            ("next", self.next.iter().map(|time| readable(time)).collect()),
        ];
        let lists = lists.into_iter().flat_map(|(name, values): (_, Vec<_>)| {
            values
                .into_iter()
                .enumerate()
                .map(move |(n, value)| (if n == 0 { name } else { "" }, Some(value)))
        });
        let mut table = Table::default();
        for (name, value) in fields.into_iter().chain(options).chain(lists) {
            value.map_or(Ok(()), |value| table.row([name.to_owned(), value]))?;
        }
        table.finish()?;

        // A cancel stores the attempt at once, though it may go on for a while.
        let has_ended = |attempt: &&Attempt| {
            self.running.as_ref().is_none_or(|running| running.started_at != attempt.started_at)
        };
        let is_new = |earlier: &Attempt| self.attempts.iter().all(|own| own.started_at != earlier.started_at);
        let earlier = Vec::from_iter(failures.iter().rev().filter_map(Attempt::of_entry).filter(is_new));
        for Attempt { number, rule, started_at, duration_ms, error, output } in
            earlier.iter().chain(&self.attempts).filter(has_ended)
        {
            let (start, result) = (readable(started_at), error.as_deref().unwrap_or("success"));
            let by = rule.as_ref().map(|rule| format!(" by {rule}")).unwrap_or_default();
            print_attempt(
                &format!("attempt {number}{by} at {start}, {duration_ms:.1} ms: {result}"),
                output,
            )?;
        }
        self.running.iter().try_for_each(|Running { attempt, started_at, output, pid, worker, .. }| {
            let holder = pid
                .map(|pid| format!(", pid {pid}"))
                .or(worker.as_ref().map(|name| format!(", worker {name}")))
                .unwrap_or_default();
            print_attempt(
                &format!("attempt {attempt} is running since {}{holder}", readable(started_at)),
                output,
            )
        })
    }

    fn repeats(&self) -> String {
        let parts = [
            ("every ", &self.every),
            ("", &self.cron),
            ("in ", &self.tz),
            ("until ", &self.until),
            ("jitter ", &self.jitter),
            ("missed ", &self.missed),
        ];
        let parts = parts.iter().filter_map(|(word, value)| Some(format!("{word}{}", value.as_ref()?)));
        parts.collect::<Vec<_>>().join(" ")
    }
}

/// Prints a job as JSON if the options ask for that.
pub fn print(options: &Options, json: &str, as_text: impl Fn(&Job) -> io::Result<()>) -> Outcome {
    if options.json {
        writeln!(io::stdout(), "{}", terminal::json(json))?;
    } else {
        as_text(&serde_json::from_str(json)?)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn present<'de, D: Deserializer<'de>>(field: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(field).map(Some)
}

fn print_attempt(summary: &str, output: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    writeln!(out, "\n{}", terminal::text(summary))?;
    output.lines().try_for_each(|line| writeln!(out, "  {}", terminal::text(&line.replace('\t', "    "))))
}

pub fn explain(waiting: &str) -> String {
    let cause = match waiting {
        "held" => "everything is held until `ztick unhold`",
        "paused" => "it or its rule is paused",
        "needs" => "a job or a batch that it needs has not finished",
        "retry" => "its next attempt is not due yet",
        "snoozed" => "its worker has asked to get it again later",
        "rate" => "its rule starts jobs no faster than its rate",
        "concurrency" => "its rule has as many attempts under way as it may",
        "workers" => {
            "its rule has its share of the daemon's slots for processes, or the daemon is shutting down"
        }
        "webhooks" => "its rule has its share of the daemon's webhooks in flight",
        "open_runs" => "its rule has its share of the daemon's open runs",
        "memory" => "the daemon has no memory for more errors or results, or for more of its rule's keys",
        "quota" => "its namespace has as many attempts under way as its quota allows",
        "key" => "its key has as many attempts as its rule allows, at once or in this time",
        "workers_busy" => "its rule's workers are all busy",
        "no_worker" => "no worker is asking for its rule's jobs",
        "no_rule" => "no rule matches its id; see `ztick rule set --help`",
        "order" => "an earlier job was turned away, and goes first",
        "previous_run" => "an earlier attempt with this id has not ended",
        _ => return waiting.into(),
    };
    format!("{waiting}: {cause}")
}

fn readable(text: &str) -> String {
    let now = SystemClock.now();
    let time = text.parse().map(Timestamp).or_else(|_| Timestamp::parse(text, now));
    time.map_or_else(|_| text.to_owned(), |time| format!("{} ({})", to_second(time), relative(time, now)))
}

fn to_second(time: Timestamp) -> String {
    format!("{:.0}", time.to_jiff())
}

fn relative(time: Timestamp, now: Timestamp) -> String {
    // Each unit, and from how many of it on it is used.
    const UNITS: [(&str, f64, f64); 5] = [
        ("y", 365.25 * 86_400.0, 1.9),
        ("d", 86_400.0, 1.9),
        ("h", 3600.0, 1.9),
        ("m", 60.0, 1.9),
        ("s", 1.0, 0.5),
    ];
    let seconds = time.0.abs_diff(now.0) as f64 / 1e9;
    match UNITS.iter().find(|(_, length, from)| seconds / length >= *from) {
        None => "now".into(),
        Some((unit, length, _)) if time > now => format!("in {}{unit}", (seconds / length).round()),
        Some((unit, length, _)) => format!("{}{unit} ago", (seconds / length).round()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_told_in_the_unit_that_suits_it() {
        let cases = [
            (0.2, "now"),
            (-3.0, "3s ago"),
            (90.0, "in 90s"),
            (299.9, "in 5m"),
            (7199.0, "in 2h"),
            (-1e9, "32y ago"),
        ];
        for (seconds, text) in cases {
            assert_eq!(relative(Timestamp((seconds * 1e9) as i64), Timestamp(0)), text);
        }
    }
}
