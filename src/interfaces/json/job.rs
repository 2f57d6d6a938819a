//! A job in a request and in a reply, and a batch.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, Serializer, de::IgnoredAny, ser::SerializeMap};
use serde_json::value::RawValue;

use super::{
    PayloadJson, Text,
    fields::Fields,
    options::{job_members, read_option, time_text},
    read_payload,
};
use crate::{
    application::{BatchReport, Condition, JobReport, Running, Waiting},
    domain::{
        AttemptRecord, Id, Invalid, JOB_OPTIONS, JobInput, JobOption, JobView, NewJob, RunId, Status,
        Timestamp, WriteId,
    },
};

/// JavaScript rounds a time's integer by up to half of this.
const AGREEMENT_NANOS: u64 = 1000;

const UPCOMING: usize = 5;

pub struct JobJson<'a> {
    job: JobView<'a>,
    /// For a single job, which also shows its next times and its history.
    report: Option<&'a JobReport>,
    has_result: bool,
}

pub struct BatchJson<'a>(pub &'a BatchReport);

pub fn read_job(text: &str, id: Id, now: Timestamp) -> Result<NewJob, Invalid> {
    read_fields(Fields::parse(text)?, id, now)
}

/// An array of jobs that each have their `id`, read one at a time.
pub struct JobsReader {
    pub condition: Condition,
    write_id: Option<WriteId>,
    text: String,
    /// Of `text`.
    read_bytes: usize,
    now: Timestamp,
    pub jobs: Vec<NewJob>,
}

impl JobsReader {
    pub fn new(
        text: String,
        condition: Condition,
        write_id: Option<WriteId>,
        now: Timestamp,
    ) -> Result<Self, Invalid> {
        if !text.trim_start().starts_with('[') {
            return Err(Invalid::value("expected a JSON array of jobs, [{...}]"));
        }
        serde_json::from_str::<IgnoredAny>(&text).map_err(|error| invalid!("not valid JSON: {error}"))?;
        Ok(Self { condition, write_id, text, read_bytes: 0, now, jobs: Vec::new() })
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
        let job = job.and_then(|job| {
            self.condition
                .check(&job, |_| job.fixed_time(self.now).is_none())
                .map(|()| job.with_write_id(self.write_id))
        });
        self.jobs.push(job.map_err(|invalid| invalid.about(format_args!("the job at index {index}")))?);
        Ok(true)
    }
}

pub fn read_job_with_id(text: &str, now: Timestamp) -> Result<NewJob, Invalid> {
    let mut fields = Fields::parse(text)?;
    let id = Id::parse(&fields.required_text("id")?)?;
    read_fields(fields, id, now)
}

fn read_fields(mut fields: Fields<'_>, id: Id, now: Timestamp) -> Result<NewJob, Invalid> {
    let named = ["execution", "time"].map(|name| (name, fields.raw(name).filter(|json| *json != "null")));
    let main = match named {
        [(_, Some(_)), (_, Some(_))] => return Err(invalid!("give execution or time, not both")),
        [(_, None), given] | [given, _] => given,
    };
    let text = fields.raw("execution_at");
    let paused = fields.get("paused", "true or false")?;
    let payload = fields.raw("payload").map(read_payload).transpose()?;
    let mut input = JobInput::default();
    for JobOption { info, .. } in JOB_OPTIONS {
        read_option(&mut fields, info)?.iter().try_for_each(|value| input.set(info.name, value))?;
    }
    let time = read_time(main, text, &mut input, now)?.or(input.repeats().then_some(now));
    fields.ignore(&[
        "id",
        "status",
        "next",
        "retry_at",
        "error",
        "attempts",
        "last_run_at",
        "rule",
        "waiting",
        "running",
        "from_file",
        "run_id",
        "result",
        "needs_status",
        "needed_by",
    ]);
    fields.finish()?;
    let time = time.ok_or_else(|| invalid!("the time is missing; give it as time or execution"))?;
    Ok(input.job(id, time, payload, now)?.with_pause(paused))
}

/// From the name and JSON of `execution` or `time`, and the JSON of `execution_at`.
fn read_time(
    (main, integer): (&'static str, Option<&str>),
    text: Option<&str>,
    input: &mut JobInput,
    now: Timestamp,
) -> Result<Option<Timestamp>, Invalid> {
    let mut read = |name, json| {
        time_text(name, json)?
            .map(|text| input.time(&text, now).map_err(|invalid| invalid.about(name)))
            .transpose()
    };
    match (read(main, integer), read("execution_at", text)?) {
        // A time near 1970, which our own reply gave as a small integer.
        (_, Some(text)) if integer.and_then(|integer| integer.parse().ok()) == Some(text.0) => Ok(Some(text)),
        (Ok(Some(time)), Some(text)) if time.0.abs_diff(text.0) > AGREEMENT_NANOS => {
            Err(invalid!("{main} and execution_at disagree; give only the one you mean"))
        }
        (time, text) => Ok(text.or(time?)),
    }
}

impl<'a> JobJson<'a> {
    /// As in a listing.
    pub fn row(job: JobView<'a>, has_result: bool) -> Self {
        Self { job, report: None, has_result }
    }

    pub fn report(report: &'a JobReport) -> Self {
        Self { report: Some(report), job: report.job.view(), has_result: true }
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
        optional(&mut map, "payload", job.payload().map(PayloadJson))?;
        for (name, value) in job_members(job) {
            map.serialize_entry(name, &value)?;
        }
        optional(&mut map, "paused", job.is_paused().then_some(true))?;
        optional(&mut map, "from_file", (job.is_from_file() && !job.has_left_files()).then_some(true))?;
        if let Some(JobReport { rule, waiting, running, needs_status, needed_by, .. }) = self.report {
            map.serialize_entry("run_id", &Text(job.run_id()))?;
            let next: Vec<_> = job.upcoming().take(UPCOMING).map(Text).collect();
            optional(&mut map, "next", Some(next).filter(|next| !next.is_empty()))?;
            optional(&mut map, "rule", rule.as_ref().map(Option::as_deref))?;
            optional(&mut map, "waiting", waiting.map(Waiting::name))?;
            optional(&mut map, "running", running.as_ref().map(RunningJson::of))?;
            let statuses =
                needs_status.iter().map(|(id, status)| (&**id, status.map_or("missing", Status::name)));
            optional(
                &mut map,
                "needs_status",
                (!needs_status.is_empty()).then(|| BTreeMap::from_iter(statuses)),
            )?;
            optional(&mut map, "needed_by", (!needed_by.is_empty()).then(|| texts(needed_by)))?;
        }
        let Some(detail) = job.detail else { return map.end() };
        let retry_at = job.next_attempt().time().filter(|_| job.status == Status::Planned);
        optional(&mut map, "retry_at", retry_at.map(Text))?;
        optional(&mut map, "result", job.result().filter(|_| self.has_result).map(PayloadJson))?;
        optional(&mut map, "error", job.error())?;
        optional(&mut map, "last_run_at", job.last_run_at().map(Text))?;
        if self.report.is_some() && !detail.history.is_empty() {
            map.serialize_entry("attempts", &detail.history.iter().map(AttemptJson::of).collect::<Vec<_>>())?;
        }
        map.end()
    }
}

impl Serialize for BatchJson<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (BatchReport { name, counts, stopping, needed_by }, mut map) =
            (self.0, serializer.serialize_map(None)?);
        map.serialize_entry("name", &**name)?;
        Status::ALL
            .iter()
            .zip(counts)
            .try_for_each(|(status, count)| map.serialize_entry(status.name(), count))?;
        optional(&mut map, "stopping", Some(stopping).filter(|count| **count > 0))?;
        map.serialize_entry("needed_by", &texts(needed_by))?;
        map.end()
    }
}

fn texts(ids: &[Id]) -> Vec<&str> {
    ids.iter().map(|id| &**id).collect()
}

fn optional<M: SerializeMap>(map: &mut M, name: &str, value: Option<impl Serialize>) -> Result<(), M::Error> {
    value.map_or(Ok(()), |value| map.serialize_entry(name, &value))
}

#[derive(Serialize)]
struct AttemptJson<'a> {
    number: u32,
    #[serde(skip_serializing_if = "str::is_empty")]
    rule: &'a str,
    started_at: Text<Timestamp>,
    duration_ms: f64,
    success: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
    output: &'a str,
}

impl<'a> AttemptJson<'a> {
    fn of(attempt: &'a AttemptRecord) -> Self {
        Self {
            number: attempt.number,
            rule: &attempt.rule,
            started_at: Text(attempt.started_at),
            duration_ms: attempt.duration().as_micros() as f64 / 1000.0,
            success: attempt.error.is_none(),
            error: attempt.error.as_deref(),
            output: &attempt.output,
        }
    }
}

#[derive(Serialize)]
struct RunningJson<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    run_id: Option<Text<RunId>>,
    attempt: u32,
    started_at: Text<Timestamp>,
    output: String,
    output_bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pid: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    worker: Option<Text<Id>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    progress: Option<PayloadJson<'a>>,
}

impl<'a> RunningJson<'a> {
    /// Each byte that is not UTF-8 becomes one `?`, so that `output_bytes` tells a reader how much of `output` is new.
    fn of(Running { run_id, attempt, started_at, live }: &'a Running) -> Self {
        let (mut output, mut output_bytes) = (String::new(), live.output_bytes);
        let is_cut = live.output_bytes > live.output.len() as u64;
        let cut_character =
            live.output.iter().take(3).take_while(|byte| is_cut && *byte & 0xc0 == 0x80).count();
        let mut chunks = live.output[cut_character..].utf8_chunks().peekable();
        while let Some(chunk) = chunks.next() {
            output += chunk.valid();
            // The rest of the last character may be on its way.
            if chunks.peek().is_none() {
                output_bytes -= chunk.invalid().len() as u64;
            } else {
                output.extend(chunk.invalid().iter().map(|_| '?'));
            }
        }
        let (worker, progress) = (live.worker.clone().map(Text), live.progress.as_ref().map(PayloadJson));
        Self {
            run_id: run_id.map(Text),
            attempt: *attempt,
            started_at: Text(*started_at),
            output,
            output_bytes,
            pid: live.pid,
            worker,
            progress,
        }
    }
}
