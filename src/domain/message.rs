//! What a runner hands to its target.

use std::fmt::Write;

use super::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    /// A JSON object with the job's id and time.
    Envelope,
    Id,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub text: String,
    pub is_json: bool,
}

impl Message {
    pub fn new(body: Body, job: &str, execution: Timestamp) -> Self {
        match body {
            Body::Envelope => {
                let text = format!(r#"{{"job_id":{},"execution":{}}}"#, json_string(job), execution.0);
                Self { text, is_json: true }
            }
            Body::Id => Self { text: job.to_owned(), is_json: false },
        }
    }

    pub fn content_type(&self) -> &'static str {
        if self.is_json { "application/json" } else { "text/plain; charset=utf-8" }
    }
}

fn json_string(text: &str) -> String {
    let mut out = String::with_capacity(text.len() + 2);
    out.push('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => out.extend(['\\', c]),
            '\0'..='\x1f' => write!(out, "\\u{:04x}", u32::from(c)).expect("a string takes every write"),
            c => out.push(c),
        }
    }
    out.push('"');
    out
}
