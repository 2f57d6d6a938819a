//! A job's JSON, as a person reads it.

use std::io::{self, Write};

use serde::Deserialize;
use serde_json::value::RawValue;

use super::table::Table;
use crate::{
    application::ports::Clock,
    domain::{Timestamp, terminal},
    infrastructure::clock::SystemClock,
};

pub const HEADS: [&str; 5] = ["ID", "STATUS", "WHEN", "TIME", "REPEATS"];

#[derive(Deserialize)]
pub struct Job {
    id: String,
    pub status: String,
    execution: i64,
    payload: Option<Box<RawValue>>,
    every: Option<String>,
    cron: Option<String>,
    tz: Option<String>,
    until: Option<String>,
    #[serde(default)]
    next: Vec<String>,
    retry_at: Option<String>,
    pub error: Option<String>,
    #[serde(default)]
    attempts: Vec<Attempt>,
}

#[derive(Deserialize)]
struct Attempt {
    number: u32,
    rule: String,
    started_at: String,
    duration_ms: f64,
    error: Option<String>,
    output: String,
}

impl Job {
    pub fn cells(&self) -> [String; 5] {
        let time = Timestamp(self.execution);
        [
            self.id.clone(),
            self.status.clone(),
            relative(time, SystemClock.now()),
            to_second(time),
            self.repeats(),
        ]
    }

    pub fn never_ends(&self) -> bool {
        !self.repeats().is_empty() && self.until.is_none()
    }

    pub fn print_row(&self) -> io::Result<()> {
        let mut table = Table::default();
        table.row(HEADS.map(String::from))?;
        table.row(self.cells())?;
        table.finish()
    }

    pub fn print_all(&self) -> io::Result<()> {
        let fields = [
            ("id", Some(self.id.clone())),
            ("status", Some(self.status.clone())),
            ("time", Some(readable(&self.execution.to_string()))),
            ("repeats", Some(self.repeats()).filter(|text| !text.is_empty())),
            ("retry", self.retry_at.as_deref().map(readable)),
            ("error", self.error.clone()),
            ("payload", self.payload.as_ref().map(|json| json.get().to_owned())),
        ];
        let next = self
            .next
            .iter()
            .enumerate()
            .map(|(n, time)| (if n == 0 { "next" } else { "" }, Some(readable(time))));
        let mut table = Table::default();
        for (name, value) in fields.into_iter().chain(next) {
            value.map_or(Ok(()), |value| table.row([name.to_owned(), value]))?;
        }
        table.finish()?;

        let mut out = io::stdout().lock();
        for Attempt { number, rule, started_at, duration_ms, error, output } in &self.attempts {
            let (start, result) = (readable(started_at), error.as_deref().unwrap_or("success"));
            let summary = format!("attempt {number} by {rule} at {start}, {duration_ms:.1} ms: {result}");
            writeln!(out, "\n{}", terminal::text(&summary))?;
            output
                .lines()
                .try_for_each(|line| writeln!(out, "  {}", terminal::text(&line.replace('\t', "    "))))?;
        }
        Ok(())
    }

    fn repeats(&self) -> String {
        let parts = [("every ", &self.every), ("", &self.cron), ("in ", &self.tz), ("until ", &self.until)];
        let parts = parts.iter().filter_map(|(word, value)| Some(format!("{word}{}", value.as_ref()?)));
        parts.collect::<Vec<_>>().join(" ")
    }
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
