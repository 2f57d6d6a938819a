//! The lines of `ztick dump`. Each begins as the Zig ztick's does, and what is new is appended.

use clap::ValueEnum;
use serde_json::{Value, json};

use crate::{
    application::Record,
    domain::{AttemptRecord, Job, Rule, RunState, Status, Target, Timestamp},
    interfaces::{
        json::{self, PayloadJson, RunnerJson},
        line::write_text,
    },
};

#[derive(Clone, Copy, ValueEnum)]
pub enum Shape {
    Text,
    Json,
}

impl Shape {
    pub fn write(self, out: &mut Vec<u8>, record: &Record) {
        let (verb, kind, id, fixed, appended) = match record {
            Record::PutJob(job) | Record::ReviseJob(job) => {
                ("SET", "set", &job.id, Fixed::Job(job.time, job.status), job_fields(job))
            }
            Record::Progress(step) => {
                let fields = run_fields(&step.state, step.attempt.as_slice());
                ("SET", "set", &step.id, Fixed::Job(step.time, step.status), fields)
            }
            Record::PutRule(rule) => {
                let fixed = Fixed::Rule(&rule.pattern, rule.target.masked());
                ("RULE SET", "rule_set", &rule.id, fixed, rule_fields(rule))
            }
            Record::RemoveJob(id) => ("REMOVE", "remove", id, Fixed::None, vec![]),
            Record::RemoveRule(id) => ("REMOVERULE", "remove_rule", id, Fixed::None, vec![]),
            Record::Pause { rule, paused } if rule.is_empty() => {
                let (verb, name) = if *paused { ("HOLD", "hold") } else { ("UNHOLD", "unhold") };
                (verb, name, rule, Fixed::None, vec![])
            }
            Record::Pause { rule, paused: true } => ("PAUSE", "pause", rule, Fixed::None, vec![]),
            Record::Pause { rule, paused: false } => ("RESUME", "resume", rule, Fixed::None, vec![]),
            Record::RuleStarted { rule, at } => {
                ("STARTED", "rule_started", rule, Fixed::None, vec![("at", at.0.to_string())])
            }
        };
        match self {
            Self::Text => {
                write_text(out, &format!("{verb} {id}{}", fixed.text()));
                appended.iter().for_each(|(key, value)| write_text(out, &format!(" {key}={value}")));
            }
            Self::Json => {
                let head = format!(r#"{{"type":"{kind}","identifier":{}"#, json!(**id));
                out.extend([head, fixed.json(), members(&appended), "}".into()].concat().bytes());
            }
        }
        out.push(b'\n');
    }
}

/// What is appended to a line, in order: `key=<JSON>` in text, and further members in JSON.
type Fields = Vec<(&'static str, String)>;

fn job_fields(job: &Job) -> Fields {
    let Some(detail) = &job.detail else { return Fields::new() };
    let payload = detail.payload.iter().map(|payload| ("payload", json::to_text(&PayloadJson(payload))));
    let options = as_text(json::job_members(job.view()));
    let flags = [("from_file", job.view().is_from_file()), ("paused", detail.is_paused)];
    let flags = flags.into_iter().filter(|(_, is_set)| *is_set).map(|(name, _)| (name, "true".into()));
    let write_id = detail.write_id.map(|id| ("write_id", json::to_text(&id.to_string())));
    payload
        .chain(options)
        .chain(flags)
        .chain(write_id)
        .chain(run_fields(&detail.state, &detail.history))
        .collect()
}

fn rule_fields(rule: &Rule) -> Fields {
    as_text(json::rule_members(&rule.options))
}

fn as_text(values: Vec<(&'static str, Value)>) -> Fields {
    values.into_iter().map(|(name, value)| (name, value.to_string())).collect()
}

fn run_fields(state: &RunState, attempts: &[AttemptRecord]) -> Fields {
    let attempt = |attempt: &AttemptRecord| {
        json!({
            "number": attempt.number,
            "rule": *attempt.rule,
            "started_at": attempt.started_at.0,
            "duration_ns": attempt.duration_ns,
            "error": attempt.error,
            "output": attempt.output,
        })
    };
    let mut fields = Vec::new();
    fields.extend(
        state.next_attempt.time().iter().flat_map(|time| {
            [("failures", json!(state.next_attempt.failures())), ("retry_at", json!(time.0))]
        }),
    );
    fields.extend(state.error_text().map(|error| ("error", json!(error))));
    fields.extend(state.finished_at.map(|time| ("finished_at", json!(time.0))));
    fields.extend(state.claim.as_ref().map(|claim| ("worker", json!(*claim.worker))));
    fields.extend(state.needs_met_at.map(|time| ("needs_met_at", json!(time.0))));
    fields.extend(state.next_attempt.is_snoozed().then_some(("snoozed", json!(true))));
    fields.extend((!attempts.is_empty()).then(|| ("attempts", attempts.iter().map(attempt).collect())));
    let result = state.result.iter().map(|result| ("result", json::to_text(&PayloadJson(result))));
    as_text(fields).into_iter().chain(result).collect()
}

/// What follows the id in the Zig ztick's lines.
enum Fixed<'a> {
    None,
    Job(Timestamp, Status),
    Rule(&'a str, Target),
}

impl Fixed<'_> {
    fn text(&self) -> String {
        match self {
            Self::None => String::new(),
            Self::Job(time, status) => format!(" {} {}", time.0, status.name()),
            Self::Rule(pattern, target) => {
                format!(" {pattern} {} {}", target.kind(), target.arguments().collect::<Vec<_>>().join(" "))
            }
        }
    }

    fn json(&self) -> String {
        match self {
            Self::None => String::new(),
            Self::Job(time, status) => format!(r#","execution":{},"status":"{}""#, time.0, status.name()),
            Self::Rule(pattern, target) => {
                format!(r#","pattern":{},"runner":{}"#, json!(pattern), json::to_text(&RunnerJson(target)))
            }
        }
    }
}

/// Each with a comma before it. A JSON map would sort them.
fn members(fields: &Fields) -> String {
    fields.iter().map(|(key, value)| format!(r#","{key}":{value}"#)).collect()
}
