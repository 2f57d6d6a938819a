//! A job in a request and in a reply.

use serde::{Serialize, Serializer, ser::SerializeMap};

use super::{Text, fields::Fields};
use crate::domain::{Attempt, Id, Invalid, Job, JobView, Timestamp};

/// JavaScript rounds a time's integer by up to half of this.
const AGREEMENT_NANOS: u64 = 1000;

pub struct JobJson<'a> {
    job: JobView<'a>,
    with_history: bool,
}

pub fn read_job(text: &str, id: Id, now: Timestamp) -> Result<Job, Invalid> {
    let mut fields = Fields::parse(text)?;
    let time = read_time(&mut fields, now)?;
    fields.ignore(&["id", "status", "next", "retry_at", "error", "attempts"]);
    fields.finish()?;
    let time = time.ok_or_else(|| Invalid::value("the field execution is missing; give the job's time"))?;
    Ok(Job::planned(id, time))
}

fn read_time(fields: &mut Fields<'_>, now: Timestamp) -> Result<Option<Timestamp>, Invalid> {
    let integer = fields.raw("execution");
    match (
        time_field("execution", integer, now),
        time_field("execution_at", fields.raw("execution_at"), now)?,
    ) {
        // A time near 1970, which our own reply gave as a small integer.
        (_, Some(text)) if integer.and_then(|integer| integer.parse().ok()) == Some(text.0) => Ok(Some(text)),
        (Ok(Some(time)), Some(text)) if time.0.abs_diff(text.0) > AGREEMENT_NANOS => {
            Err(Invalid::value("execution and execution_at disagree; give only the one you mean"))
        }
        (time, text) => Ok(text.or(time?)),
    }
}

fn time_field(name: &str, json: Option<&str>, now: Timestamp) -> Result<Option<Timestamp>, Invalid> {
    let text = match json {
        None | Some("null") => return Ok(None),
        Some(json) if json.parse::<i128>().is_ok() => json.to_owned(),
        Some(json) => match (serde_json::from_str::<String>(json), json.parse::<f64>()) {
            (Ok(text), _) => text,
            (_, Ok(number)) if number.fract() == 0.0 => (number as i128).to_string(),
            _ => {
                return Err(Invalid::value(format!(
                    "{name} must be a time in a string, or whole nanoseconds"
                )));
            }
        },
    };
    Timestamp::parse(&text, now).map(Some).map_err(|invalid| invalid.about(name))
}

impl<'a> JobJson<'a> {
    /// As in a listing.
    pub fn row(job: JobView<'a>) -> Self {
        Self { job, with_history: false }
    }

    pub fn whole(job: JobView<'a>) -> Self {
        Self { job, with_history: true }
    }
}

impl Serialize for JobJson<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let job = self.job;
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("id", job.id)?;
        map.serialize_entry("status", job.status.name())?;
        map.serialize_entry("execution", &job.time.0)?;
        map.serialize_entry("execution_at", &Text(job.time))?;
        let Some(detail) = job.detail else { return map.end() };
        if self.with_history {
            if let Some(error) = &detail.state.error {
                map.serialize_entry("error", error)?;
            }
            if !detail.history.is_empty() {
                map.serialize_entry(
                    "attempts",
                    &detail.history.iter().map(AttemptJson::of).collect::<Vec<_>>(),
                )?;
            }
        }
        map.end()
    }
}

#[derive(Serialize)]
struct AttemptJson<'a> {
    number: u32,
    rule: &'a str,
    started_at: Text<Timestamp>,
    duration_ms: f64,
    success: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
    output: &'a str,
}

impl<'a> AttemptJson<'a> {
    fn of(attempt: &'a Attempt) -> Self {
        Self {
            number: attempt.number,
            rule: &attempt.rule,
            started_at: Text(attempt.started_at),
            duration_ms: attempt.duration.as_micros() as f64 / 1000.0,
            success: attempt.error.is_none(),
            error: attempt.error.as_deref(),
            output: &attempt.output,
        }
    }
}
