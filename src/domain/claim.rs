//! A worker's hold on one attempt at a job.

use std::time::Duration;

use compact_str::CompactString;

use super::{Id, Timestamp};

/// As it is stored, before the worker hears of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub token: Token,
    pub rule: Id,
    /// The name that the worker gave.
    pub worker: Id,
    pub started_at: Timestamp,
    pub lease: Duration,
    /// Kept here like `terms`, since the rule may have changed or gone by the time that the attempt ends.
    pub at_most_once: bool,
    /// The rule's `RuleOptions::outcome_terms`. `None` in a claim that release 0.2 has stored.
    pub terms: Option<CompactString>,
}

/// The secret with which a worker reports on its attempt.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, derive_more::Debug, derive_more::Display)]
#[debug("Token")]
#[display("{_0:032x}")]
pub struct Token(pub u128);

impl Token {
    pub fn parse(text: &str) -> Option<Self> {
        u128::from_str_radix(text, 16).ok().filter(|_| text.len() == 32).map(Self)
    }
}
