//! What an error of the database means for the statement that met it.

use std::{error::Error, io, time::Duration};

use tokio_postgres::error::{Severity, SqlState};

use crate::infrastructure::trust;

/// PgBouncer's words for what waiting will not mend.
const POOLER_REFUSALS: [&str; 4] = [
    "authentication failed",
    "no such database",
    "unsupported startup parameter",
    "in statement pooling mode",
];

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Waiting will not mend it: a password, a privilege, a certificate, the schema.
    #[error("{0}")]
    Setup(String),
    /// The server refused the statement, so it did nothing.
    #[error("{0}")]
    Refused(String),
    /// The statement may have been carried out, or may yet be.
    #[error("{0}")]
    Broken(String),
    /// The server may not be the primary, so it was asked nothing.
    #[error("{0}")]
    Outdated(String),
}

impl Failure {
    pub fn silence(patience: Duration) -> Self {
        Self::Broken(format!("no answer within {} s", patience.as_secs_f64()))
    }

    pub fn reword_setup(self, reword: impl FnOnce(String) -> String) -> Self {
        if let Self::Setup(cause) = self { Self::Setup(reword(cause)) } else { self }
    }
}

pub fn judge(error: &tokio_postgres::Error) -> Failure {
    let Some(reply) = error.as_db_error() else {
        let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
        if let Some(refusal) = cause.filter(|cause| trust::refusal(cause).is_some()) {
            return Failure::Setup(trust::describe(refusal, "sslrootcert"));
        }
        let text = causes(error);
        let is_setup = ["certificate", "does not support TLS", "invalid configuration", "authentication"];
        return if is_setup.iter().any(|words| text.contains(words)) {
            Failure::Setup(text)
        } else {
            Failure::Broken(text)
        };
    };
    let class = &reply.code().code()[..2];
    // For bad data and broken constraints the detail quotes the row, which may hold secrets or another client's job.
    let detail = reply.detail().filter(|_| !["22", "23"].contains(&class));
    let notes =
        [("DETAIL", detail), ("HINT", reply.hint())].map(|(name, text)| Some(format!("; {name}: {}", text?)));
    let message =
        reply.message().to_owned() + &notes.into_iter().flatten().collect::<String>().replace('\n', " ");
    match class {
        // Logins, a missing database or schema, and privileges or tables that are not as they should be.
        "28" | "3D" | "3F" | "42" => Failure::Setup(message),
        // A pooler has one code for all its errors, and cannot know what became of the statement.
        "08" if POOLER_REFUSALS.iter().any(|words| message.contains(words)) => Failure::Setup(message),
        "08" => Failure::Broken(message),
        // Another server has become the primary.
        _ if *reply.code() == SqlState::READ_ONLY_SQL_TRANSACTION => Failure::Broken(message),
        _ if reply.parsed_severity() == Some(Severity::Error) => Failure::Refused(message),
        _ => Failure::Broken(message),
    }
}

/// Whether pg_hba.conf or the handshake has turned the connection down, so that the other way might work.
pub fn may_be_for_tls(error: &tokio_postgres::Error) -> bool {
    error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION)
        || error.to_string().contains("TLS handshake")
}

/// The library's own text names only the kind of error.
pub fn causes(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
