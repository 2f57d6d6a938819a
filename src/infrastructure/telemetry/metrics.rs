//! The measurements that are always kept, and a view of them that belongs to no wire format.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;

use crate::{
    application::{
        Counts, QuotaUse, RuleState,
        ports::{Clock, Event},
    },
    domain::{Id, Status, Timestamp},
    infrastructure::clock::SystemClock,
};

/// Upper bounds of the histograms' buckets, each inclusive: from a timer's jitter to a long job.
pub const BOUNDS_MS: [f64; 19] = [
    0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 25.0, 50.0, 100.0, 250.0, 500.0, 1e3, 2.5e3, 5e3, 1e4, 6e4, 6e5,
    3.6e6,
];

/// Written by the scheduler's thread, and read by any.
#[derive(Default)]
pub struct Metrics {
    scheduled: Cell,
    succeeded: Cell,
    failed: Cell,
    removed: Cell,
    compactions: Cell,
    connections: Cell,
    rules: Cell,
    pending: Cell,
    unmatched: Cell,
    held: Cell,
    memory_used: Cell,
    memory_budget: Cell,
    waiting_calls: Cell,
    jobs: [Cell; 4],
    duration: Histogram,
    lateness: Histogram,
    /// Not a `Cell`: any thread that logs may add to it.
    dropped: AtomicU64,
    dropped_follow_ups: Cell,
    /// Kept only for an export, whose thread cannot ask the scheduler.
    by_rule: Mutex<Vec<(Id, RuleState)>>,
}

pub struct Metric {
    pub name: &'static str,
    pub description: &'static str,
    /// As UCUM spells it: `ms`, or `{job}` for a count of jobs.
    pub unit: &'static str,
    pub data: Data,
}

pub enum Data {
    /// Since start-up.
    Counter(Vec<Point>),
    Gauge(Vec<Point>),
    /// Since start-up.
    Histogram(Buckets),
}

pub struct Point {
    pub attributes: Vec<(&'static str, Label)>,
    pub value: u64,
}

pub enum Label {
    Flag(bool),
    Text(String),
}

pub struct Buckets {
    /// Inclusive upper bounds.
    pub bounds: &'static [f64],
    /// Of each bucket alone. The last is for what lies above all bounds.
    pub counts: Vec<u64>,
    /// The sum of the values in each bucket.
    pub sums: Vec<f64>,
}

impl Metrics {
    /// With all rules, as they were last reported.
    pub fn snapshot(&self) -> Vec<Metric> {
        let rules = self.by_rule.lock().clone();
        self.of_daemon(&rules)
    }

    /// Each figure is exact, but two of them may be a moment apart.
    pub fn of_daemon(&self, rules: &[(Id, RuleState)]) -> Vec<Metric> {
        let counts = Counts {
            jobs: self.jobs.each_ref().map(Cell::get),
            rules: self.rules.get(),
            pending: self.pending.get(),
            unmatched: self.unmatched.get(),
            ..Counts::default()
        };
        let outcomes = [(true, &self.succeeded), (false, &self.failed)].map(|(success, cell)| Point {
            attributes: vec![("ztick.success", Label::Flag(success))],
            value: cell.get(),
        });
        let (waiting_calls, dropped) = (self.waiting_calls.get(), self.dropped_follow_ups.get());
        let totals = [
            metric("ztick.jobs.scheduled", "{job}", "Jobs that clients set", counter(self.scheduled.get())),
            metric("ztick.jobs.executed", "{attempt}", "Runs that ended", Data::Counter(outcomes.into())),
            metric("ztick.jobs.removed", "{job}", "Jobs that clients removed", counter(self.removed.get())),
            metric("ztick.execution.duration_ms", "ms", "How long attempts took", self.duration.data()),
            metric("ztick.execution.lateness_ms", "ms", "How late jobs started", self.lateness.data()),
            metric("ztick.inbox.waiting", "{call}", "Calls of set_job that wait", gauge(waiting_calls)),
            metric("ztick.follow_ups.dropped", "{job}", "Follow-ups not set, at a ceiling", counter(dropped)),
        ];
        totals.into_iter().chain(self.of_namespace(counts, rules)).collect()
    }

    /// The daemon's health, and nothing else but these counts and rules.
    pub fn of_namespace(&self, counts: Counts, rules: &[(Id, RuleState)]) -> Vec<Metric> {
        let statuses = Status::ALL.iter().zip(counts.jobs).map(|(status, value)| Point {
            attributes: vec![("ztick.status", Label::Text(status.name().into()))],
            value,
        });
        let (compactions, dropped) = (self.compactions.get(), self.dropped.load(Relaxed));
        let (connections, memory_used) = (self.connections.get(), self.memory_used.get());
        let mut metrics = vec![
            metric("ztick.persistence.compactions", "{compaction}", "Compactions", counter(compactions)),
            metric("ztick.telemetry.dropped", "{item}", "Spans and log records given up", counter(dropped)),
            metric("ztick.connections.active", "{connection}", "Open connections", gauge(connections)),
            metric("ztick.memory.used_bytes", "By", "What jobs and rules take", gauge(memory_used)),
            metric("ztick.memory.budget_bytes", "By", "What they may take", gauge(self.memory_budget.get())),
            metric("ztick.rules.active", "{rule}", "Rules", gauge(counts.rules)),
            metric("ztick.jobs.stored", "{job}", "Jobs by status", Data::Gauge(statuses.collect())),
            metric("ztick.jobs.pending", "{job}", "Jobs that are due and wait", gauge(counts.pending)),
            metric("ztick.jobs.no_rule", "{job}", "Due jobs that no rule matches", gauge(counts.unmatched)),
            metric("ztick.held", "1", "1 while everything is held", gauge(self.held.get())),
        ];
        if !rules.is_empty() {
            let measured = rules.iter().filter(|(id, _)| !id.is_empty()).count();
            let left_out =
                if measured < rules.len() { counts.rules.saturating_sub(measured as u64) } else { 0 };
            metrics.push(metric(
                "ztick.rules.left_out",
                "{rule}",
                "Rules without metrics of their own",
                gauge(left_out),
            ));
            metrics.extend(of_rules(rules));
        }
        metrics
    }

    pub fn of_quotas(quotas: &[QuotaUse]) -> Vec<Metric> {
        let each = |value: fn(&QuotaUse) -> u64| {
            let point = |quota: &QuotaUse| Point {
                attributes: vec![
                    ("ztick.namespace", Label::Text(quota.namespace.to_string())),
                    ("ztick.quota", Label::Text(quota.name.into())),
                ],
                value: value(quota),
            };
            Data::Gauge(quotas.iter().map(point).collect())
        };
        let metrics = [
            metric("ztick.quota.used", "1", "What a namespace uses of its quota", each(|quota| quota.used)),
            metric("ztick.quota.limit", "1", "What its quota allows", each(|quota| quota.most)),
        ];
        metrics.into_iter().filter(|_| !quotas.is_empty()).collect()
    }

    /// Each token has its name, its open connections and its last use.
    pub fn of_tokens(tokens: &[(Id, u64, Timestamp)]) -> Vec<Metric> {
        let point = |name: &Id, value| Point {
            attributes: vec![("ztick.token", Label::Text(name.to_string()))],
            value,
        };
        let open =
            Data::Gauge(tokens.iter().map(|(name, connections, _)| point(name, *connections)).collect());
        let last = Data::Gauge(
            tokens.iter().map(|(name, _, at)| point(name, at.since(Timestamp(0)).as_secs())).collect(),
        );
        let metrics = [
            metric("ztick.token.connections", "{connection}", "A token's open connections", open),
            metric("ztick.token.last_use_timestamp_seconds", "s", "Its last use since start-up, or 0", last),
        ];
        metrics.into_iter().filter(|_| !tokens.is_empty()).collect()
    }

    #[inline]
    pub(super) fn record(&self, event: &Event<'_>) {
        match *event {
            Event::Request { .. } | Event::SetInThePast { .. } => {}
            Event::JobsScheduled(jobs) => self.scheduled.add(jobs),
            Event::JobRemoved => self.removed.add(1),
            Event::FollowUpDropped => self.dropped_follow_ups.add(1),
            Event::Rules(rules) => *self.by_rule.lock() = rules.into(),
            Event::Compacted => self.compactions.add(1),
            Event::Connections(open) => self.connections.set(open as u64),
            Event::Levels { counts, memory, waiting_calls } => {
                self.waiting_calls.set(waiting_calls);
                self.memory_used.set(memory.used_bytes);
                self.memory_budget.set(memory.budget_bytes);
                self.jobs.iter().zip(counts.jobs).for_each(|(cell, count)| cell.set(count));
                self.rules.set(counts.rules);
                self.pending.set(counts.pending);
                self.unmatched.set(counts.unmatched);
                self.held.set(counts.is_held.into());
            }
            Event::AttemptEnded { record, .. } => {
                if record.error.is_none() { &self.succeeded } else { &self.failed }.add(1);
                self.duration.record(record.duration());
            }
            Event::NotRun { .. } => self.failed.add(1),
        }
    }

    pub(super) fn record_lateness(&self, lateness: Duration) {
        self.lateness.record(lateness);
    }

    pub(super) fn count_dropped(&self, items: usize) {
        self.dropped.fetch_add(items as u64, Relaxed);
    }
}

fn of_rules(rules: &[(Id, RuleState)]) -> [Metric; 4] {
    let rule = |id: &Id| ("ztick.rule", Label::Text(id.to_string()));
    let each = |rules: &[_], value: fn(&RuleState) -> u64| {
        let point = |(id, state): &(Id, RuleState)| Point { attributes: vec![rule(id)], value: value(state) };
        Data::Gauge(rules.iter().map(point).collect())
    };
    let attempts = rules.iter().flat_map(|(id, state)| {
        [(true, state.succeeded), (false, state.failed)].map(|(success, value)| Point {
            attributes: vec![rule(id), ("ztick.success", Label::Flag(success))],
            value,
        })
    });
    // The sum of the other rules has no last success.
    let single = &rules[..rules.iter().take_while(|(id, _)| !id.is_empty()).count()];
    let last = each(single, |state| state.last_success_at.map_or(0, |at| at.since(Timestamp(0)).as_secs()));
    let (attempts, pending) = (Data::Counter(attempts.collect()), each(rules, |state| state.pending));
    let oldest =
        each(rules, |state| state.earliest_run.map_or(0, |due| SystemClock.now().since(due).as_secs()));
    [
        metric("ztick.rule.oldest_due_seconds", "s", "How long a rule's oldest run has been due", oldest),
        metric("ztick.rule.attempts", "{attempt}", "A rule's attempts that ended", attempts),
        metric("ztick.rule.pending", "{job}", "A rule's jobs that are due and wait", pending),
        metric("ztick.rule.last_success_timestamp_seconds", "s", "When a rule last succeeded, or 0", last),
    ]
}

fn metric(name: &'static str, unit: &'static str, description: &'static str, data: Data) -> Metric {
    Metric { name, description, unit, data }
}

fn counter(value: u64) -> Data {
    Data::Counter(vec![Point { attributes: Vec::new(), value }])
}

fn gauge(value: u64) -> Data {
    Data::Gauge(vec![Point { attributes: Vec::new(), value }])
}

/// A number with a single writer, which therefore needs no locked instruction.
#[derive(Default)]
struct Cell(AtomicU64);

impl Cell {
    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    fn add(&self, more: u64) {
        self.set(self.get().saturating_add(more));
    }
}

#[derive(Default)]
struct Histogram {
    counts: [Cell; BOUNDS_MS.len() + 1],
    /// Each has the bits of an `f64`. Jobs set for 1970 would soon overflow an integer.
    sums_ms: [Cell; BOUNDS_MS.len() + 1],
}

impl Histogram {
    fn record(&self, duration: Duration) {
        let ms = duration.as_nanos() as f64 / 1e6;
        let bucket = BOUNDS_MS.partition_point(|bound| *bound < ms);
        self.sums_ms[bucket].set((f64::from_bits(self.sums_ms[bucket].get()) + ms).to_bits());
        self.counts[bucket].add(1);
    }

    fn data(&self) -> Data {
        let counts = self.counts.iter().map(Cell::get).collect();
        let sums = self.sums_ms.iter().map(|sum| f64::from_bits(sum.get())).collect();
        Data::Histogram(Buckets { bounds: &BOUNDS_MS, counts, sums })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_upper_bound() {
        let histogram = Histogram::default();
        for micros in [0, 100, 101, 250, 7_200_000_000] {
            histogram.record(Duration::from_micros(micros));
        }
        let Data::Histogram(Buckets { counts, sums, .. }) = histogram.data() else { unreachable!() };
        let sum: f64 = sums.iter().sum();
        assert_eq!((&counts[..3], counts.last()), (&[2, 2, 0][..], Some(&1)));
        assert!((sum - 7_200_000.451).abs() < 1e-6, "{sum}");
    }
}
