//! The names of jobs and rules.

use std::borrow::Borrow;

use compact_str::CompactString;

use super::{Invalid, limits};

/// The id of a job or a rule, or a rule's pattern. Up to 24 bytes need no allocation.
#[derive(
    Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, derive_more::Deref, derive_more::Display,
)]
#[deref(forward)]
pub struct Id(CompactString);

impl Id {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        if text.is_empty() {
            return Err(invalid!("an id cannot be empty"));
        }
        Self::checked("the id", text)
    }

    /// Like an id, but the empty pattern is allowed, and matches every job.
    pub fn parse_pattern(text: &str) -> Result<Self, Invalid> {
        Self::checked("the pattern", text)
    }

    /// An id that storage already holds, or that is only looked up. It is not checked, so that
    /// what an older release accepted stays within reach.
    #[inline]
    pub fn unchecked(text: &str) -> Self {
        Self(text.into())
    }

    fn checked(what: &str, text: &str) -> Result<Self, Invalid> {
        Invalid::check_size(what, text.len(), limits::ID_BYTES)?;
        let printable_ascii = text.bytes().fold(true, |all, byte| all & matches!(byte, b' '..=b'~'));
        if !printable_ascii && text.chars().any(char::is_control) {
            return Err(invalid!("{what} cannot contain control characters"));
        }
        Ok(Self(text.into()))
    }
}

impl Borrow<str> for Id {
    #[inline]
    fn borrow(&self) -> &str {
        &self.0
    }
}
