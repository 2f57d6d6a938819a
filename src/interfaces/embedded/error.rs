//! Why a call failed.

use std::fmt::Display;

use crate::application::{Code, Refusal};

/// Why a call failed. Each text names the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A bad id, prefix, time, payload or setting. Nothing was changed.
    #[error("{0}")]
    Invalid(String),
    /// Storage is failing or full, or the scheduler could not start. Nothing was changed.
    #[error("{0}")]
    Unavailable(String),
    /// The write failed and could not be taken back for certain. Repeating it is safe.
    #[error("{0}")]
    OutcomeUnknown(String),
    /// The scheduler has stopped.
    #[error("the scheduler has stopped")]
    Stopped,
}

impl Error {
    pub(super) fn invalid(cause: impl Display) -> Self {
        Self::Invalid(cause.to_string())
    }

    pub(super) fn refused(Refusal { code, message }: Refusal) -> Self {
        match code {
            Code::Unavailable => Self::Unavailable(message),
            Code::OutcomeUnknown => Self::OutcomeUnknown(message),
            _ => Self::Invalid(message),
        }
    }
}
