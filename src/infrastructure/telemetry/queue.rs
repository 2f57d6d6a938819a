//! Spans and log records on their way to the exporter's thread. What does not fit is counted and dropped.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use compact_str::CompactString;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Metrics;
use crate::domain::{Id, Timestamp, Trace};

/// Spans that wait for the collector, and as much again for log records: some 70,000 spans.
const TELEMETRY_QUEUE_BYTES: usize = 8 << 20;
/// Queued spans beyond which those of requests are dropped, to leave room for those of attempts.
const TELEMETRY_REQUEST_SPAN_BYTES: usize = 6 << 20;
/// Queued items that make one request, far below what collectors refuse. So many are sent at once.
const TELEMETRY_BATCH_BYTES: usize = 128 << 10;

pub struct Queue {
    lanes: Mutex<Lanes>,
    attention: Condvar,
    metrics: Arc<Metrics>,
}

/// Apart, so that a flood of spans costs no warning its place.
pub struct Lanes {
    pub spans: Lane<Span>,
    pub logs: Lane<LogLine>,
    pub closed: bool,
}

pub struct Lane<T> {
    items: VecDeque<T>,
    bytes: usize,
}

pub struct Span {
    pub start: Timestamp,
    pub end: Timestamp,
    pub work: Work,
}

pub enum Work {
    Request {
        command: &'static str,
        id: CompactString,
        success: bool,
    },
    Execution {
        trace: Trace,
        origin: Option<Box<Trace>>,
        job: Id,
        rule: Id,
        attempt: u32,
        error: Option<Box<str>>,
    },
}

pub struct LogLine {
    pub time: Timestamp,
    pub level: log::Level,
    pub text: String,
    pub trace: Option<Trace>,
}

pub trait MemorySize {
    fn memory_bytes(&self) -> usize;
}

impl Queue {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        let lanes = Lanes { spans: Lane::new(), logs: Lane::new(), closed: false };
        Self { lanes: Mutex::new(lanes), attention: Condvar::new(), metrics }
    }

    pub fn push_span(&self, span: Span) {
        let available_bytes = match span.work {
            Work::Request { .. } => TELEMETRY_REQUEST_SPAN_BYTES,
            Work::Execution { .. } => TELEMETRY_QUEUE_BYTES,
        };
        self.push(|lanes| &mut lanes.spans, span, available_bytes);
    }

    pub fn push_log(&self, line: LogLine) {
        self.push(|lanes| &mut lanes.logs, line, TELEMETRY_QUEUE_BYTES);
    }

    /// Asks the exporter for its last round.
    pub fn close(&self) {
        self.lock().closed = true;
        self.attention.notify_one();
    }

    /// Waits for `timeout`, the close, or `wanted`, which is asked when a lane has gained a full batch.
    /// Returns whether the queue is closed.
    pub fn wait(&self, timeout: Duration, wanted: impl Fn(&Lanes) -> bool) -> bool {
        let mut lanes = self.lock();
        self.attention.wait_while_for(&mut lanes, |lanes| !lanes.closed && !wanted(lanes), timeout);
        lanes.closed
    }

    /// The scheduler's thread takes this lock too: hold it briefly, and never log under it.
    pub fn lock(&self) -> MutexGuard<'_, Lanes> {
        self.lanes.lock()
    }

    fn push<T: MemorySize>(
        &self,
        lane: impl FnOnce(&mut Lanes) -> &mut Lane<T>,
        item: T,
        available_bytes: usize,
    ) {
        let mut lanes = self.lock();
        let lane = lane(&mut lanes);
        let bytes = lane.bytes + item.memory_bytes();
        if bytes > available_bytes {
            return self.metrics.count_dropped(1);
        }
        let had_batch = lane.has_batch();
        lane.bytes = bytes;
        lane.items.push_back(item);
        if lane.has_batch() && !had_batch {
            drop(lanes);
            self.attention.notify_one();
        }
    }
}

impl<T: MemorySize> Lane<T> {
    fn new() -> Self {
        Self { items: VecDeque::new(), bytes: 0 }
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn has_batch(&self) -> bool {
        self.bytes >= TELEMETRY_BATCH_BYTES
    }

    /// The oldest items.
    pub fn take_batch(&mut self) -> Vec<T> {
        let mut batch = Vec::new();
        let rest_bytes = self.bytes.saturating_sub(TELEMETRY_BATCH_BYTES);
        while self.bytes > rest_bytes
            && let Some(item) = self.items.pop_front()
        {
            self.bytes -= item.memory_bytes();
            batch.push(item);
        }
        batch
    }
}

impl MemorySize for Span {
    fn memory_bytes(&self) -> usize {
        size_of::<Self>()
            + match &self.work {
                Work::Request { id, .. } => id.len(),
                Work::Execution { job, rule, error, .. } => {
                    job.len() + rule.len() + error.as_deref().map_or(0, str::len)
                }
            }
    }
}

impl MemorySize for LogLine {
    fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.text.capacity()
    }
}
