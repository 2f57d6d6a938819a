//! A job in a request and in a reply.

use serde::{Deserialize, Serialize, Serializer, de::IgnoredAny, ser::SerializeMap};
use serde_json::value::RawValue;

use super::{PayloadJson, Text, fields::Fields, read_payload};
use crate::domain::{Attempt, Id, Invalid, Job, JobView, Recurrence, RecurrenceOptions, Status, Timestamp};

/// JavaScript rounds a time's integer by up to half of this.
const AGREEMENT_NANOS: u64 = 1000;

const UPCOMING: usize = 5;

pub struct JobJson<'a> {
    job: JobView<'a>,
    with_history: bool,
}

pub fn read_job(text: &str, id: Id, now: Timestamp) -> Result<Job, Invalid> {
    read_fields(Fields::parse(text)?, id, now)
}

/// An array of jobs that each have their `id`, read one at a time.
pub struct JobsReader {
    text: String,
    /// Of `text`.
    read_bytes: usize,
    now: Timestamp,
    pub jobs: Vec<Job>,
}

impl JobsReader {
    pub fn new(text: String, now: Timestamp) -> Result<Self, Invalid> {
        if !text.trim_start().starts_with('[') {
            return Err(Invalid::value("expected a JSON array of jobs, [{...}]"));
        }
        serde_json::from_str::<IgnoredAny>(&text)
            .map_err(|error| Invalid::value(format!("not valid JSON: {error}")))?;
        Ok(Self { text, read_bytes: 0, now, jobs: Vec::new() })
    }

    /// Returns false once all are read.
    pub fn read_next(&mut self) -> Result<bool, Invalid> {
        // The whole is valid, so one bracket or comma comes next, and then an item unless the array ends.
        let rest = &self.text[self.read_bytes..].trim_start()[1..];
        let Ok(item) = <&RawValue>::deserialize(&mut serde_json::Deserializer::from_str(rest)) else {
            return Ok(false);
        };
        self.read_bytes = self.text.len() - rest.trim_start().len() + item.get().len();
        let (job, index) = (read_job_with_id(item.get(), self.now), self.jobs.len());
        self.jobs.push(job.map_err(|invalid| invalid.about(format_args!("the job at index {index}")))?);
        Ok(true)
    }
}

pub fn read_job_with_id(text: &str, now: Timestamp) -> Result<Job, Invalid> {
    let mut fields = Fields::parse(text)?;
    let id = Id::parse(&fields.required_text("id")?)?;
    read_fields(fields, id, now)
}

fn read_fields(mut fields: Fields<'_>, id: Id, now: Timestamp) -> Result<Job, Invalid> {
    let time = read_time(&mut fields, now)?;
    let payload = fields.raw("payload").map(read_payload).transpose()?;
    let recurrence = RecurrenceOptions {
        every: fields.text("every")?.map(Into::into),
        cron: fields.text("cron")?.map(Into::into),
        tz: fields.text("tz")?.map(Into::into),
        until: time_field("until", fields.raw("until"), now)?,
    };
    let time = time.or((recurrence.every.is_some() || recurrence.cron.is_some()).then_some(now));
    fields.ignore(&["id", "status", "next", "retry_at", "error", "attempts"]);
    fields.finish()?;
    let time = time.ok_or_else(|| Invalid::value("the field execution is missing; give the job's time"))?;
    Ok(Job::with_options(id, time, payload, recurrence.starting(time)?))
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
        if let Some(payload) = &detail.payload {
            map.serialize_entry("payload", &PayloadJson(payload))?;
        }
        for (name, value) in job.recurrence().into_iter().flat_map(Recurrence::options) {
            map.serialize_entry(name, &value)?;
        }
        if self.with_history {
            let next: Vec<_> = job.upcoming().take(UPCOMING).map(Text).collect();
            if !next.is_empty() {
                map.serialize_entry("next", &next)?;
            }
            if let Some(time) = detail.state.retry_at.filter(|_| job.status == Status::Planned) {
                map.serialize_entry("retry_at", &Text(time))?;
            }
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
