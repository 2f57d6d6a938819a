//! The data that a job carries to its runner.

use arcstr::ArcStr;

use super::{Invalid, limits};

/// One JSON value, kept as it was written so that key order and big numbers survive.
#[derive(Clone, Debug, PartialEq)]
pub struct Payload(ArcStr);

impl Payload {
    /// `json` is known to be valid JSON.
    pub fn within_limits(json: &str) -> Result<Self, Invalid> {
        Self::named_within_limits(json, "the payload")
    }

    /// As `within_limits`, for other JSON that a client gives. A refusal calls it `what`.
    pub fn named_within_limits(json: &str, what: &str) -> Result<Self, Invalid> {
        Invalid::check_size(what, json.len(), limits::PAYLOAD_BYTES)?;
        if depth(json) > limits::PAYLOAD_DEPTH {
            return Err(Invalid::Size(format!(
                "{what} is nested past the limit of {} deep",
                limits::PAYLOAD_DEPTH
            )));
        }
        Ok(Self::unchecked(json))
    }

    /// One that storage already holds.
    pub fn unchecked(json: &str) -> Self {
        Self(json.into())
    }

    /// As `unchecked`. No JSON is empty, so storage may have that for none.
    pub fn unless_empty(json: &str) -> Option<Self> {
        (!json.is_empty()).then(|| Self::unchecked(json))
    }

    pub fn json(&self) -> &str {
        &self.0
    }
}

fn depth(json: &str) -> usize {
    let (mut depth, mut deepest, mut in_string) = (0usize, 0, false);
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => drop(bytes.next()),
            b'[' | b'{' if !in_string => {
                depth += 1;
                deepest = deepest.max(depth);
            }
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    deepest
}
