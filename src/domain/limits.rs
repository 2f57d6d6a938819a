//! What a job or a rule may hold. Every other limit stands at the top of the module that it bounds.

use std::time::Duration;

const KIB: usize = 1024;

/// An id, a pattern or a request id. They are kept in memory and repeated in replies.
pub const ID_BYTES: usize = KIB;
/// A payload, as JSON. Each is held in memory for as long as its job.
pub const PAYLOAD_BYTES: usize = 256 * KIB;
/// Nesting in a payload, so that receivers' recursive parsers can read it inside the envelope.
pub const PAYLOAD_DEPTH: usize = 64;
/// What a worker says of its progress, as JSON. Each claim may hold one.
pub const PROGRESS_BYTES: usize = KIB;
/// A rule's headers together. Servers refuse much more.
pub const RULE_HEADERS_BYTES: usize = 16 * KIB;
/// A rule's variables together, and its working directory, which Linux takes no longer.
pub const RULE_VARIABLES_BYTES: usize = 32 * KIB;
pub const PATH_BYTES: usize = 4 * KIB - 1;
/// Of a rule. Each costs every request a signature.
pub const SIGNING_SECRETS: usize = 8;
/// Of a recurring job. Each occurrence costs a stored outcome.
pub const SHORTEST_PERIOD: Duration = Duration::from_millis(100);
/// One argument of a process. Linux refuses to start a program with a longer one.
pub const ARGUMENT_BYTES: usize = 128 * KIB - 1;
/// Follow-ups in one chain, which would otherwise be endless where a rule matches its own.
pub const FOLLOW_UPS: usize = 32;
/// The start of a follow-up's id. It leaves room for the id of the job that is followed.
pub const FOLLOW_UP_PREFIX_BYTES: usize = 256;
/// Retries of a webhook or a message that is turned away, unless its rule has `retries`. With the default backoff they
/// take about an hour.
pub const TURNED_AWAY_RETRIES: u32 = 12;
/// Further attempts that a run gets beyond its `retries`, when leases run out.
pub const LAPSES: u32 = 3;
/// Attempts in a job's history.
pub const HISTORY_ATTEMPTS: usize = 10;
/// The tail of an attempt's output.
pub const OUTPUT_BYTES: usize = 4 * KIB;
/// An attempt's error, which may quote a peer.
pub const ERROR_BYTES: usize = KIB;
/// An attempt at a webhook or a broker, unless its rule says otherwise.
pub const NETWORK_TIMEOUT: Duration = Duration::from_secs(30);

/// The longest start of `text` that fits in `bytes` without splitting a character.
pub(crate) fn head(text: &str, bytes: usize) -> &str {
    (0..=text.len().min(bytes)).rev().find_map(|end| text.get(..end)).unwrap_or_default()
}

/// As `head`, of its end.
pub(crate) fn tail(text: &str, bytes: usize) -> &str {
    (text.len().saturating_sub(bytes)..=text.len()).find_map(|start| text.get(start..)).unwrap_or_default()
}
/// Attempts at once for a rule without `concurrency`: at processes, at most at webhooks, and at a broker.
pub const USUAL_PROCESSES: usize = 32;
pub const USUAL_WEBHOOKS: usize = 1024;
pub const USUAL_MESSAGES: usize = 2048;
