//! What the history remembers: attempts, runs that were missed, and who changed what.

use super::{AttemptRecord, Id, RunId, Timestamp, limits};

/// Of a successful attempt, only so much of the end of its output is kept.
const SUCCESS_OUTPUT_BYTES: usize = 256;

words! {
    pub enum HistoryEvent {
        Attempt = "attempt",
        /// A run ended without an attempt, or occurrences were passed over.
        Missed = "missed",
        Replaced = "replaced",
        Removed = "removed",
        Cancelled = "cancelled",
        Retried = "retried",
        Run = "run",
        Paused = "paused",
        Resumed = "resumed",
        /// A call of `set_job` was dropped, for a cause that SQL could not tell.
        Refused = "refused",
        RuleSet = "rule_set",
        RuleRemoved = "rule_removed",
        RulePaused = "rule_paused",
        RuleResumed = "rule_resumed",
        Held = "held",
        Unheld = "unheld",
        /// The entries under a prefix were erased.
        Forgot = "forgot",
        /// Entries may be missing from `time_before` to `time_after`.
        Gap = "gap",
    }
}

/// Who has made a change.
#[derive(Debug, Default, PartialEq)]
pub struct Author {
    /// That of a token or of a local user, or `sql` or `files`.
    pub name: Id,
    pub address: Option<Id>,
}

/// One row of the history. Its event decides which of the fields it has. It never has a payload or a rule's secret.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub at: Timestamp,
    pub event: HistoryEvent,
    /// Of the job or the rule. Empty for what concerns the whole daemon.
    pub id: Id,
    pub rule: Option<Id>,
    pub run_id: Option<RunId>,
    pub execution: Option<Timestamp>,
    pub attempt: Option<u32>,
    pub started_at: Option<Timestamp>,
    pub duration_ns: Option<u64>,
    pub worker: Option<Id>,
    /// Why the attempt failed, the run was missed, or the gap came about.
    pub error: Option<Box<str>>,
    pub output: Option<Box<str>>,
    pub by: Option<Id>,
    pub address: Option<Id>,
    pub time_before: Option<Timestamp>,
    pub time_after: Option<Timestamp>,
    /// The names of a rule's fields and options that have changed, with commas between them.
    pub changed: Option<Box<str>>,
    /// How many runs were missed, or how many entries erased.
    pub count: Option<u64>,
    /// That of a rule which was changed.
    pub pattern: Option<Id>,
}

impl Author {
    pub fn named(name: &str) -> Self {
        Self { name: Id::unchecked(name), address: None }
    }
}

impl Entry {
    pub fn new(event: HistoryEvent, id: &str, at: Timestamp) -> Self {
        Self {
            at,
            event,
            id: Id::unchecked(id),
            rule: None,
            run_id: None,
            execution: None,
            attempt: None,
            started_at: None,
            duration_ns: None,
            worker: None,
            error: None,
            output: None,
            by: None,
            address: None,
            time_before: None,
            time_after: None,
            changed: None,
            count: None,
            pattern: None,
        }
    }

    pub fn of_change(event: HistoryEvent, id: &str, author: &Author, at: Timestamp) -> Self {
        Self { by: Some(author.name.clone()), address: author.address.clone(), ..Self::new(event, id, at) }
    }

    pub fn of_attempt(id: &str, record: &AttemptRecord, at: Timestamp) -> Self {
        let output = match record.error {
            None => limits::tail(&record.output, SUCCESS_OUTPUT_BYTES),
            Some(_) => &record.output,
        };
        Self {
            rule: Some(record.rule.clone()),
            attempt: Some(record.number),
            started_at: Some(record.started_at),
            duration_ns: Some(record.duration_ns),
            error: record.error.clone(),
            output: (!output.is_empty()).then(|| output.into()),
            ..Self::new(HistoryEvent::Attempt, id, at)
        }
    }

    pub fn gap(from: Timestamp, until: Timestamp, reason: &str) -> Self {
        let gap = Self::new(HistoryEvent::Gap, "", until);
        Self { time_before: Some(from), time_after: Some(until), error: Some(reason.into()), ..gap }
    }

    /// The length of its texts.
    pub fn text_bytes(&self) -> usize {
        let names = [&self.rule, &self.worker, &self.by, &self.address, &self.pattern]
            .into_iter()
            .flatten()
            .map(|name| name.len());
        let texts = [&self.error, &self.output, &self.changed].into_iter().flatten().map(|text| text.len());
        self.id.len() + names.chain(texts).sum::<usize>()
    }
}
