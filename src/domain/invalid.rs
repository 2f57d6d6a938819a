//! Why a client's input was refused.

use std::fmt::Display;

/// Refused input. The message names the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("{0}")]
    Value(String),
    #[error("{0}")]
    Size(String),
}

impl Invalid {
    pub fn value(message: impl Into<String>) -> Self {
        Self::Value(message.into())
    }

    /// Refuses `what` if it is longer than `limit_bytes`.
    pub fn check_size(what: &str, bytes: usize, limit_bytes: usize) -> Result<(), Self> {
        if bytes <= limit_bytes {
            return Ok(());
        }
        Err(Self::Size(format!("{what} has {bytes} bytes; the limit is {limit_bytes}")))
    }

    /// Says which option or field the message is about.
    pub fn about(self, name: impl Display) -> Self {
        match self {
            Self::Value(message) => Self::Value(format!("{name}: {message}")),
            Self::Size(message) => Self::Size(format!("{name}: {message}")),
        }
    }
}

/// A client's text made fit for a message: quoted, short, and on one line.
pub fn excerpt(text: &str) -> String {
    const CHARS: usize = 60;
    let mut out = String::from("'");
    for c in text.chars().take(CHARS) {
        if super::terminal::is_unsafe(c) {
            out.extend(c.escape_default());
        } else {
            out.push(c);
        }
    }
    if text.chars().nth(CHARS).is_some() {
        out.push_str("...");
    }
    out.push('\'');
    out
}
