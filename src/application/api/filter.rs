//! Which jobs a listing or a bulk command is about, beside their prefix.

use std::time::Duration;

use crate::{
    application::state::Lookup,
    domain::{Id, Invalid, Status, Timestamp, duration, excerpt},
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Filter {
    pub batch: Option<Id>,
    /// The rule that matches the job now.
    pub rule: Option<Id>,
    pub status: Option<Status>,
    pub failing: Option<bool>,
    pub cancelled: Option<bool>,
    pub recurring: Option<bool>,
    /// The job is due, and waits for its rule to start it.
    pub pending: Option<bool>,
    /// The span in which its last run ended. Only `since` is a part of it.
    pub since: Option<Timestamp>,
    pub before: Option<Timestamp>,
    /// How long its current run has been due at the least, and so since when.
    pub late: Option<(Duration, Timestamp)>,
}

impl Filter {
    pub const NAMES: [&str; 10] = [
        "batch",
        "rule",
        "status",
        "failing",
        "cancelled",
        "recurring",
        "pending",
        "since",
        "before",
        "late",
    ];

    /// `name` is one of `NAMES`.
    pub fn set(&mut self, name: &str, value: &str, now: Timestamp) -> Result<(), Invalid> {
        match name {
            "batch" => self.batch = Some(Id::parse(value)?),
            "rule" => self.rule = Some(Id::parse(value)?),
            "status" => self.status = Some(Status::parse(value)?),
            "failing" => self.failing = Some(flag(value)?),
            "cancelled" => self.cancelled = Some(flag(value)?),
            "recurring" => self.recurring = Some(flag(value)?),
            "pending" => self.pending = Some(flag(value)?),
            "since" => self.since = Some(Timestamp::parse_past(value, now)?),
            "late" => self.late = Some(duration::parse(value).map(|late| (late, now.minus(late)))?),
            _ => self.before = Some(Timestamp::parse_past(value, now)?),
        }
        Ok(())
    }

    #[must_use]
    pub fn only_batch(self) -> Self {
        Self { batch: self.batch, ..Self::default() }
    }

    /// The filters that are set, as a client would give them.
    pub fn given(&self) -> impl Iterator<Item = (&'static str, String)> {
        let values = [
            self.batch.as_ref().map(Id::to_string),
            self.rule.as_ref().map(Id::to_string),
            self.status.map(|status| status.name().into()),
            self.failing.map(|failing| failing.to_string()),
            self.cancelled.map(|cancelled| cancelled.to_string()),
            self.recurring.map(|recurring| recurring.to_string()),
            self.pending.map(|pending| pending.to_string()),
            self.since.map(|time| time.to_string()),
            self.before.map(|time| time.to_string()),
            self.late.map(|(late, _)| duration::format(late)),
        ];
        Self::NAMES.into_iter().zip(values).filter_map(|(name, value)| Some((name, value?)))
    }

    pub fn matches(&self, lookup: &Lookup<'_>) -> bool {
        let Lookup { schedule, job, .. } = *lookup;
        let is_within =
            |at| self.since.is_none_or(|since| at >= since) && self.before.is_none_or(|before| at < before);
        self.status.is_none_or(|status| status == schedule.status(job))
            && self.batch.as_deref().is_none_or(|batch| schedule.batch_of(job) == Some(batch))
            && self.failing.is_none_or(|failing| failing == schedule.is_failing(job))
            && self.cancelled.is_none_or(|cancelled| cancelled == lookup.is_cancelled())
            && self.recurring.is_none_or(|recurring| recurring == schedule.recurs(job))
            && self.pending.is_none_or(|pending| pending == schedule.is_pending(job))
            && self.rule.as_ref().is_none_or(|rule| schedule.is_matched_by(job, rule))
            && self.late.is_none_or(|(_, time)| lookup.is_due_since(time))
            && (self.since.or(self.before).is_none() || lookup.last_run_at().is_some_and(is_within))
    }
}

pub fn flag(text: &str) -> Result<bool, Invalid> {
    text.to_ascii_lowercase().parse().map_err(|_| invalid!("{} is not true or false", excerpt(text)))
}
