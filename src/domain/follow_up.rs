//! The job that is set when a run ends for good, under a rule with `on_failure` or `on_success`.

use std::fmt::Write;

use super::{Id, Job, Payload, RunError, RunId, Status, Timestamp, limits};

/// A dot and a run id.
const SUFFIX_BYTES: usize = 33;

/// A run that has ended.
pub struct Report<'a> {
    pub job: &'a str,
    /// What the run was handed.
    pub payload: Option<&'a Payload>,
    pub rule: &'a str,
    pub execution: Timestamp,
    pub attempts: u32,
    pub error: Option<&'a str>,
    pub output: &'a str,
    pub result: Option<&'a Payload>,
}

impl Report<'_> {
    /// One that would make its chain too long has failed from the start. Its payload may pass the limit for clients'
    /// payloads, by what it adds.
    pub fn follow_up(&self, prefix: &str, now: Timestamp) -> Job {
        let Self { job, payload, rule, execution, attempts, error, output, result } = *self;
        let payload = payload.map(Payload::json);
        let run = RunId::derive(job, execution, payload);
        let json = format!(
            r#"{{"job_id":{},"rule":{},"execution_at":"{execution}","run_id":"{run}","attempts":{attempts},"error":{},"output":{},"payload":{}{}}}"#,
            quoted(job),
            quoted(rule),
            error.map_or("null".into(), quoted),
            quoted(output),
            payload.unwrap_or("null"),
            // It comes last, since `links` must not look into it.
            result.map(|result| format!(r#","result":{}"#, result.json())).unwrap_or_default(),
        );
        // The run id tells jobs apart even where their ids had to be cut.
        let id =
            format!("{prefix}{}.{run}", limits::head(job, limits::ID_BYTES - prefix.len() - SUFFIX_BYTES));
        let mut follow_up = Job::with_options(Id::unchecked(&id), now, Some(Payload::unchecked(&json)), None);
        if links(job, payload) >= limits::FOLLOW_UPS {
            let error = format!(
                "not run, since a chain has at most {} follow-ups; see whether a rule matches its own",
                limits::FOLLOW_UPS
            );
            let state = &mut follow_up.detail.get_or_insert_default().state;
            state.error = Some(RunError::Failed(error.into()));
            state.finished_at = Some(now);
            follow_up.status = Status::Failed;
        }
        follow_up
    }
}

/// How many follow-ups have led to this job, itself included. Their payloads lie one within the other.
fn links(job: &str, payload: Option<&str>) -> usize {
    let ends_in_run_id = job.rsplit_once('.').is_some_and(|(_, last)| {
        last.len() == SUFFIX_BYTES - 1 && last.bytes().all(|byte| byte.is_ascii_hexdigit())
    });
    // No name of a field is found within a string, where its quotes would be escaped.
    fn inner(json: &str) -> Option<&str> {
        let (own, inner) = json.strip_prefix(r#"{"job_id":"#)?.split_once(r#","payload":"#)?;
        own.contains(r#","run_id":"#).then_some(inner)
    }
    let first = payload.filter(|_| ends_in_run_id).and_then(inner);
    std::iter::successors(first, |json| inner(json)).take(limits::FOLLOW_UPS).count()
}

fn quoted(text: &str) -> String {
    let mut json = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => json.extend(['\\', c]),
            '\n' => json.push_str("\\n"),
            ..' ' => _ = write!(json, "\\u{:04x}", u32::from(c)),
            _ => json.push(c),
        }
    }
    json + "\""
}
