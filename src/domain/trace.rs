//! A W3C trace context.

use super::{Invalid, excerpt};

/// It displays as the value of a `traceparent` header.
#[derive(Clone, Copy, Debug, PartialEq, derive_more::Display)]
#[display("00-{trace_id:032x}-{span_id:016x}-{flags:02x}")]
pub struct Trace {
    pub trace_id: u128,
    pub span_id: u64,
    flags: u8,
}

impl Trace {
    pub fn sampled(trace_id: u128, span_id: u64) -> Self {
        Self { trace_id, span_id, flags: 1 }
    }

    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let mut parts = text.split('-');
        let mut hex = |digits: usize| {
            let is_fit =
                |part: &&str| part.len() == digits && part.bytes().all(|byte| byte.is_ascii_hexdigit());
            u128::from_str_radix(parts.next().filter(is_fit)?, 16).ok()
        };
        match (hex(2), hex(32), hex(16), hex(2), parts.next()) {
            // Only a later version may have further parts.
            (Some(version @ ..0xff), Some(trace_id @ 1..), Some(span_id @ 1..), Some(flags), rest)
                if version > 0 || rest.is_none() =>
            {
                Ok(Self { trace_id, span_id: span_id as u64, flags: flags as u8 })
            }
            _ => Err(invalid!(
                "{} is no W3C trace context; write 00-<32 hex digits>-<16 hex digits>-01, and no id of only zeros",
                excerpt(text)
            )),
        }
    }
}
