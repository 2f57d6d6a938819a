//! What has happened in the seeds that this thread has run.

use std::{cell::RefCell, collections::BTreeMap, env, fmt, sync::LazyLock};

pub type Tally = BTreeMap<&'static str, u64>;

/// The usual seeds must bring all of these about, or they would prove nothing about them.
pub const EXPECTED: &[&str] = &[
    "acknowledged",
    "unavailable",
    "standby",
    "outcome_unknown",
    "auth_denied",
    "conflict",
    "entry in the log of claims",
    "batch that only moves claims",
    "refused at a ceiling",
    "refused for memory",
    "refused under memory pressure",
    "refused for the disk",
    "refused over a recurring job",
    "refused as unfinished",
    "refused as a file's",
    "refused for a circle",
    "refused for a missing need",
    "refused over a needed job",
    "retry refused for a need",
    "needs met",
    "not run, since it needs",
    "run after a failure",
    "run after a member",
    "batch shown",
    "resent",
    "held back",
    "applied in parts",
    "listing in slices",
    "reload",
    "declared for a moment",
    "run",
    "run at most once",
    "run on a broker",
    "run by webhook",
    "run by cron",
    "run by key",
    "run with a priority",
    "debounced",
    "claimed after two lost leases",
    "waited",
    "snoozed",
    "forced",
    "claimed from a further rule",
    "run at a key's rate",
    "run with jitter",
    "run with an earlier payload",
    "run of a follow-up",
    "third attempt",
    "retry by default",
    "shortage",
    "cancelled",
    "cancel of a detached attempt",
    "repeated cancel",
    "amended",
    "marked",
    "cut off",
    "follow-up",
    "retried in bulk",
    "cancelled in bulk",
    "removed in bulk",
    "no rule matches",
    "expired",
    "interrupted",
    "dropped",
    "made up",
    "caught up",
    "skipped",
    "paused",
    "revised",
    "new rhythm",
    "left the files",
    "returned to the files",
    "claimed",
    "claimed after waiting",
    "claim of a recurring job",
    "claim refused",
    "nothing to claim",
    "given back",
    "done",
    "fail",
    "extend",
    "release",
    "lost",
    "told of a cancel",
    "report in doubt",
    "reported after a restart",
    "reported after a failover",
    "lease expired",
    "timed out",
    "failed by lapses",
    "clock step",
    "shutdown",
    "crash",
    "crash in compaction",
    "crash in conversion",
    "crash in recovery",
    "logfile lost",
    "unsynced writes torn or lost",
    "change of names lost",
    "short write",
    "full disk",
    "failed sync",
    "failed sync of the folder",
    "failed rename",
    "failed truncation",
    "batch fenced out",
    "batch in doubt",
    "batch refused",
    "load from a stale copy",
    "failover",
    "freeze",
    "run withdrawn",
    "call applied",
    "written after a call",
];

thread_local! {
    static TALLY: RefCell<Tally> = RefCell::default();
}

/// Prints a step, if `TRACE` is set.
pub fn trace(text: fmt::Arguments<'_>) {
    static IS_ON: LazyLock<bool> = LazyLock::new(|| env::var_os("TRACE").is_some());
    if *IS_ON {
        println!("{text}");
    }
}

pub fn count(event: &'static str) {
    trace(format_args!("{event}"));
    TALLY.with_borrow_mut(|tally| *tally.entry(event).or_default() += 1);
}

pub fn count_if(has_happened: bool, event: &'static str) {
    if has_happened {
        count(event);
    }
}

pub fn take() -> Tally {
    TALLY.take()
}
