//! An entry of the history, as a person reads it.

use serde::Deserialize;

use crate::domain::limits;

pub const HEADS: [&str; 4] = ["AT", "EVENT", "ID", "DETAIL"];
/// Of an error, and of the last line of a failed attempt's output.
const LISTED_BYTES: usize = 100;

#[derive(Deserialize)]
pub struct Entry {
    at: String,
    event: String,
    id: String,
    pub rule: Option<String>,
    pub attempt: Option<u32>,
    pub started_at: Option<String>,
    pub duration_ms: Option<f64>,
    worker: Option<String>,
    pub error: Option<String>,
    #[serde(default)]
    pub output: String,
    reason: Option<String>,
    by: Option<String>,
    address: Option<String>,
    time_before: Option<String>,
    time_after: Option<String>,
    from: Option<String>,
    until: Option<String>,
    #[serde(default)]
    changed: Vec<String>,
    count: Option<u64>,
}

impl Entry {
    pub fn cells(&self) -> [String; 4] {
        [to_second(&self.at), self.event.clone(), self.id.clone(), self.detail()]
    }

    /// As in "removed at 2030-04-10T12:00:00Z (by deploy)".
    pub fn sentence(&self) -> String {
        format!("{} at {} ({})", self.event, to_second(&self.at), self.detail())
    }

    fn detail(&self) -> String {
        let after = |word: &str, text: &Option<String>| text.as_ref().map(|text| format!("{word}{text}"));
        let time = |word: &str, text: &Option<String>| {
            text.as_ref().map(|text| format!("{word}{}", to_second(text)))
        };
        let last_line =
            self.output.lines().rfind(|line| !line.trim().is_empty()).filter(|_| self.error.is_some());
        let has_moved = self.time_before != self.time_after;
        let parts = [
            self.attempt
                .map(|_| limits::head(self.error.as_deref().unwrap_or("success"), LISTED_BYTES).into()),
            last_line.map(|line| limits::head(line.trim(), LISTED_BYTES).into()),
            self.attempt
                .zip(self.duration_ms)
                .map(|(number, ms)| format!("attempt {number} took {ms:.1} ms")),
            after("worker ", &self.worker),
            self.reason.clone(),
            after("by ", &self.by).map(|by| by + &after(" from ", &self.address).unwrap_or_default()),
            time("was for ", &self.time_before).filter(|_| has_moved),
            time("now for ", &self.time_after).filter(|_| has_moved),
            time("until ", &self.until).map(|until| {
                time("from ", &self.from).map_or(until.clone(), |from| format!("{from} {until}"))
            }),
            (!self.changed.is_empty()).then(|| format!("changed {}", self.changed.join(", "))),
            self.count
                .filter(|count| *count != 1 || self.by.is_some())
                .map(|count| format!("{count} in all")),
        ];
        Vec::from_iter(parts.into_iter().flatten()).join("; ")
    }
}

fn to_second(time: &str) -> String {
    time.parse::<jiff::Timestamp>().map_or_else(|_| time.to_owned(), |time| format!("{time:.0}"))
}
