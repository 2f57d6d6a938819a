//! Which addresses a webhook or broker rule may connect to.

use super::{Invalid, excerpt};

/// The rule option `reach`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Reach {
    #[default]
    Any,
    /// Only addresses on the internet, and none of this machine or of a private network.
    Public,
}

impl Reach {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        match text.to_ascii_lowercase().as_str() {
            "any" => Ok(Self::Any),
            "public" => Ok(Self::Public),
            _ => Err(Invalid::value(format!("{} is not public or any", excerpt(text)))),
        }
    }
}
