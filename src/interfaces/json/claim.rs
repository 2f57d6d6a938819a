//! A worker's requests, and the jobs that it is handed.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, value::RawValue};

use super::{PayloadJson, Text, fields::Fields, options::option_members};
use crate::{
    application::{Cancel, ClaimAction, ClaimRequest, Claimed, MOST_AT_ONCE, Update},
    domain::{Id, Invalid, RunId, Timestamp, Token},
};

/// The payload comes last, so that a client can cut it out as it was written.
#[derive(Serialize)]
pub struct ClaimedJson<'a> {
    token: Text<Token>,
    job_id: &'a str,
    rule: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    priority: Option<i8>,
    execution: i64,
    execution_at: Text<Timestamp>,
    run_id: Text<RunId>,
    attempt: u32,
    lease_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    timeout_ms: Option<u64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    at_most_once: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    traceparent: Option<String>,
    #[serde(flatten)]
    flow: BTreeMap<&'static str, Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<PayloadJson<'a>>,
}

impl<'a> ClaimedJson<'a> {
    pub fn of(job: &'a Claimed) -> Self {
        Self {
            token: Text(job.token),
            job_id: &job.job,
            rule: &job.rule,
            priority: Some(job.priority).filter(|priority| *priority != 0),
            execution: job.execution.0,
            execution_at: Text(job.execution),
            run_id: Text(job.run_id()),
            attempt: job.attempt,
            lease_ms: job.lease.as_millis() as u64,
            timeout_ms: job.timeout.map(|timeout| timeout.as_millis() as u64),
            at_most_once: job.at_most_once,
            traceparent: job.trace.map(|trace| trace.to_string()),
            flow: option_members(&job.flow).into_iter().collect(),
            payload: job.payload.as_ref().map(PayloadJson),
        }
    }
}

/// An empty text asks with the defaults.
pub fn read_claim_request(text: &str, rule: Id) -> Result<ClaimRequest, Invalid> {
    let mut request = ClaimRequest::new(rule);
    if !text.trim().is_empty() {
        read_options(Fields::parse(text)?, &ClaimRequest::OPTIONS, |name, value| request.set(name, value))?;
    }
    Ok(request)
}

/// Adds the options in a body, which may be empty.
pub fn read_cancel(text: &str, cancel: &mut Cancel) -> Result<(), Invalid> {
    if ["", "null"].contains(&text.trim()) {
        return Ok(());
    }
    read_options(Fields::parse(text)?, &Cancel::OPTIONS, |name, value| cancel.set(name, value))
}

pub fn read_updates(text: &str) -> Result<Vec<Update>, Invalid> {
    if !text.trim_start().starts_with('[') {
        return Err(Invalid::value(r#"expected a JSON array, as in [{"token":"...","action":"done"}]"#));
    }
    let items: Vec<&RawValue> =
        serde_json::from_str(text).map_err(|error| invalid!("not valid JSON: {error}"))?;
    if items.len() > MOST_AT_ONCE {
        return Err(Invalid::Size(format!("the array has more than the limit of {MOST_AT_ONCE} items")));
    }
    let read = |(index, item): (usize, &RawValue)| {
        read_update(item.get()).map_err(|invalid| invalid.about(format_args!("the item at index {index}")))
    };
    items.into_iter().enumerate().map(read).collect()
}

/// Sets an option of a worker's update. A result and a progress must be JSON.
pub fn set_update_option(update: &mut Update, name: &str, value: &str) -> Result<(), Invalid> {
    if !["result", "progress"].contains(&name) {
        return update.set(name, value);
    }
    let json = serde_json::from_str::<&RawValue>(value)
        .map_err(|error| invalid!("{name}: not valid JSON: {error}"))?;
    update.set(name, json.get())
}

fn read_update(text: &str) -> Result<Update, Invalid> {
    let mut fields = Fields::parse(text)?;
    let token = Token::parse(&fields.required_text("token")?);
    let action =
        ClaimAction::parse(&fields.required_text("action")?).map_err(|invalid| invalid.about("action"))?;
    let mut update = Update::new(token, action);
    read_options(fields, action.options(), |name, value| update.set(name, value))?;
    Ok(update)
}

/// Hands `set` each of the `names` that is there, as the line protocol spells its value. Any other field is refused.
fn read_options(
    mut fields: Fields<'_>,
    names: &[&'static str],
    mut set: impl FnMut(&str, &str) -> Result<(), Invalid>,
) -> Result<(), Invalid> {
    for name in names {
        let value = match *name {
            "max" | "status" | "output_bytes" => {
                fields.get::<f64>(name, "a whole number")?.map(|number| number.to_string())
            }
            "result" | "progress" => fields.raw(name).map(str::to_owned),
            "also" => {
                fields.texts(name)?.iter().try_for_each(|rule| set(name, rule))?;
                None
            }
            "retry" | "force" => {
                fields.raw(name).filter(|json| *json != "null").map(|json| json.trim_matches('"').to_owned())
            }
            _ => fields.text(name)?,
        };
        value.iter().try_for_each(|value| set(name, value))?;
    }
    fields.finish()
}
