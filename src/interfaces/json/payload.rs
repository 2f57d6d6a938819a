//! Payloads, which pass through as the text that they were written as.

use std::borrow::Cow;

use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use crate::domain::{Invalid, Payload, limits};

pub struct PayloadJson<'a>(pub &'a Payload);

pub fn read_payload(json: &str) -> Result<Payload, Invalid> {
    let not_json = |error| invalid!("the payload is not valid JSON: {error}");
    let json = serde_json::from_str::<&RawValue>(json).map_err(not_json)?.get();
    let payload = Payload::within_limits(json)?;
    // A string reaches its runner as text, which half a surrogate pair cannot be.
    if json.starts_with('"') && json.contains("\\u") {
        serde_json::from_str::<String>(json).map_err(not_json)?;
    }
    Ok(payload)
}

pub fn text_payload(text: &str) -> Result<Payload, Invalid> {
    Invalid::check_size("the payload", text.len(), limits::PAYLOAD_BYTES)?;
    Payload::within_limits(&super::to_text(&text))
}

impl Serialize for PayloadJson<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // In JSON a raw line break can only be spacing. Without them, every reply fits on a line.
        let mut json = Cow::from(self.0.json());
        if memchr::memchr3(b'\n', b'\r', b'\t', json.as_bytes()).is_some() {
            json = json.replace(['\n', '\r', '\t'], " ").into();
        }
        match serde_json::from_str::<&RawValue>(&json) {
            Ok(raw) => raw.serialize(serializer),
            // Only a store that was edited by hand holds such a one.
            Err(_) => serializer.serialize_str(self.0.json()),
        }
    }
}
