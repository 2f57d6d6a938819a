//! What is wrong with a settings file.

use std::fmt;

/// Every problem that was found. Shown one per line.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n"))]
pub struct Problems(pub Vec<Problem>);

#[derive(Debug)]
pub struct Problem {
    /// The file, as the user named it.
    pub origin: String,
    pub line: Option<usize>,
    /// With its section, as in `log.level`.
    pub key: Option<String>,
    pub fault: Fault,
}

/// A problem apart from its place.
#[derive(Debug)]
pub struct Fault {
    pub name: Name,
    /// The cause and the remedy. It must not quote a value that may be a secret.
    pub message: String,
}

/// Shown as spelled here, for people and scripts to search for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Name {
    InvalidLogLevel,
    FramerateOutOfRange,
    UnknownSection,
    UnknownKey,
    InvalidValue,
    MissingSecret,
    EmptyNamespace,
    DuplicateSecret,
}

impl Fault {
    pub fn invalid(message: impl Into<String>) -> Self {
        Self { name: Name::InvalidValue, message: message.into() }
    }

    pub fn named(self, name: Name) -> Self {
        Self { name, ..self }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.origin)?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        write!(f, ": {:?}: ", self.fault.name)?;
        if let Some(key) = &self.key {
            write!(f, "{key}: ")?;
        }
        f.write_str(&self.fault.message)
    }
}
