//! What a runner hands to its target.

use crate::{
    application::ports::Attempt,
    domain::{Body, Payload},
};

#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub text: String,
    is_json: bool,
}

impl Message {
    pub fn of(attempt: &Attempt) -> Self {
        let (target, payload) = (&attempt.rule.target, attempt.payload.as_ref().map(Payload::json));
        let default = match payload {
            _ if target.is_process() => Body::Payload,
            // Consumers written for the Zig ztick expect the bare id from a broker.
            None if target.is_broker() => Body::Id,
            _ => Body::Envelope,
        };
        let (text, is_json) = match (attempt.rule.options.body.unwrap_or(default), payload) {
            (Body::Id, _) => (attempt.job.to_string(), false),
            (Body::Payload, None) => (String::new(), false),
            (Body::Payload, Some(json)) => match serde_json::from_str(json) {
                Ok(text) => (text, false),
                Err(_) => (json.to_owned(), true),
            },
            (Body::Envelope, payload) => {
                let id = serde_json::to_string(&*attempt.job).expect("it is a string");
                let (key, payload) = payload.map_or(("", ""), |json| (r#","payload":"#, json));
                let mut digits = itoa::Buffer::new();
                let execution = digits.format(attempt.execution.0);
                ([r#"{"job_id":"#, &id, r#","execution":"#, execution, key, payload, "}"].concat(), true)
            }
        };
        Self { text, is_json }
    }

    pub fn content_type(&self) -> &'static str {
        if self.is_json { "application/json" } else { "text/plain; charset=utf-8" }
    }
}
