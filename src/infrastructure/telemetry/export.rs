//! The thread that sends metrics, spans and log records to the collector.

use std::{
    collections::{BTreeMap, BTreeSet},
    io, mem,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use futures_lite::future::block_on;
use opentelemetry::logs::LoggerProvider;
use opentelemetry_otlp::{self as otlp, Protocol, RetryPolicy, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::{
    error::OTelSdkResult,
    logs::{LogBatch, LogExporter, SdkLoggerProvider},
    metrics::exporter::PushMetricExporter,
    trace::SpanExporter,
};

use super::{
    Endpoint, Metrics,
    client::{self, Client, Verdict},
    instruments::Instruments,
    queue::{Lane, Lanes, LogLine, MemorySize, Queue},
    records,
};
use crate::{
    application::ports::Clock,
    domain::{Trace, excerpt},
    infrastructure::{clock::SystemClock, logger},
};

/// The first and the longest wait after a failed request. It doubles with each failure in a row.
const BACKOFF: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(30)];
/// What a collector may add to a shutdown.
const LAST_FLUSH: Duration = Duration::from_secs(1);
/// The most that a collector's `Retry-After` is heeded for.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// In the order of `Signal`.
pub const SIGNALS: [&str; 3] = ["metrics", "traces", "logs"];

#[derive(Clone, PartialEq)]
pub struct ExportSettings {
    /// For each of `SIGNALS`. With `None` it is not sent.
    pub endpoints: [Option<Endpoint>; 3],
    /// Attributes that say who sends.
    pub resource: BTreeMap<String, String>,
    pub flush_interval: Duration,
    pub encoding: Encoding,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Protobuf,
    Json,
}

/// Dropping it sends what is left, and waits a short while for that.
pub struct Export {
    queue: Arc<Queue>,
    finished: mpsc::Receiver<()>,
}

impl Export {
    /// From here on the daemon's warnings and errors are exported too. Once per process.
    pub fn start(settings: &ExportSettings, metrics: Arc<Metrics>) -> io::Result<Self> {
        let queue = Arc::new(Queue::new(Arc::clone(&metrics)));
        let logs = Arc::clone(&queue);
        logger::tap_warnings(move |record| {
            // This module's warnings are about the export, and must not feed it.
            if record.target() != module_path!() {
                logs.push_log(log_line(record));
            }
        })?;
        let run = exporter(settings, Arc::clone(&queue), metrics).map_err(io::Error::other)?;
        let (done, finished) = mpsc::channel();
        thread::Builder::new().name("ztick-otlp".into()).spawn(move || {
            run();
            let _ = done.send(());
        })?;
        let places: BTreeSet<_> = settings.endpoints.iter().flatten().map(Endpoint::to_string).collect();
        log::info!("exporting telemetry to {}", Vec::from_iter(places).join(" and "));
        Ok(Self { queue, finished })
    }

    pub(super) fn queue(&self) -> Arc<Queue> {
        Arc::clone(&self.queue)
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        self.queue.close();
        if self.finished.recv_timeout(LAST_FLUSH).is_err() {
            log::warn!("the collector did not take the last telemetry in time; leaving without it");
        }
    }
}

#[derive(Clone, Copy)]
enum Signal {
    Metrics,
    Traces,
    Logs,
}

/// How a signal's latest request went. Many collectors take one signal and refuse the others.
#[derive(Clone, Copy, PartialEq)]
enum Health {
    Working,
    /// The same request may succeed later.
    Unavailable,
    /// It took the request, and rejected some items or gave a warning.
    Partial,
    Refused,
}

/// Spans or log lines that make one request. `seed` gives spans the same ids if the batch is sent again.
struct Batch<T> {
    items: Vec<T>,
    seed: u64,
}

/// Where each signal goes, and how it has fared there. The arrays are by `Signal`.
struct Collector {
    /// `None` for a signal that is not sent.
    routes: [Option<(Endpoint, Client)>; 3],
    /// The end of the pause that the collector has asked for, by the monotonic clock.
    paused_until: [Duration; 3],
    /// The end of the wait after a failure, and the whole length of the next such wait.
    backoffs: [(Duration, Duration); 3],
    health: [Health; 3],
    has_told_of_partial: [bool; 3],
    metrics: Arc<Metrics>,
}

/// Returns what the export's thread runs, until the queue is closed.
fn exporter(
    settings: &ExportSettings,
    queue: Arc<Queue>,
    metrics: Arc<Metrics>,
) -> Result<impl FnOnce() + Send + use<>, otlp::ExporterBuildError> {
    let (agent, resource) = (client::agent(), records::resource(&settings.resource));
    let route = |endpoint: Endpoint| (endpoint.clone(), Client::new(agent.clone(), endpoint.headers));
    let routes = settings.endpoints.clone().map(|endpoint| endpoint.map(route));
    let mut collector = Collector {
        routes,
        paused_until: Default::default(),
        backoffs: [(Duration::ZERO, BACKOFF[0]); 3],
        health: [Health::Working; 3],
        has_told_of_partial: [false; 3],
        metrics,
    };
    let encoding = settings.encoding;
    let for_metrics =
        collector.set_up(Signal::Metrics, encoding, otlp::MetricExporter::builder().with_http());
    let for_metrics = for_metrics.map(|builder| builder.build()).transpose()?;
    let for_spans = collector.set_up(Signal::Traces, encoding, otlp::SpanExporter::builder().with_http());
    let mut for_spans = for_spans.map(|builder| builder.build()).transpose()?;
    let for_logs = collector.set_up(Signal::Logs, encoding, otlp::LogExporter::builder().with_http());
    let mut for_logs = for_logs.map(|builder| builder.build()).transpose()?;
    for_spans.iter_mut().for_each(|exporter| exporter.set_resource(&resource));
    for_logs.iter_mut().for_each(|exporter| exporter.set_resource(&resource));
    let (logger, scope) = (SdkLoggerProvider::builder().build().logger(""), records::scope());
    let (mut instruments, interval) = (Instruments::new(resource), settings.flush_interval);

    Ok(move || {
        let export_logs = |batch: &Batch<LogLine>| {
            let made: Vec<_> = batch.items.iter().map(|line| records::log_record(line, &logger)).collect();
            let scoped: Vec<_> = made.iter().map(|record| (record, &scope)).collect();
            Some(block_on(for_logs.as_ref()?.export(LogBatch::new(&scoped))))
        };
        let export_spans = |batch: &Batch<_>| {
            let mut rng = fastrand::Rng::with_seed(batch.seed);
            let spans = batch.items.iter().map(|span| records::span(span, &mut rng)).collect();
            Some(block_on(for_spans.as_ref()?.export(spans)))
        };
        // A batch that the collector could not take. Metrics need none, since the next ones include them.
        let (mut unsent_spans, mut unsent_logs) = (None, None);
        let mut flush_at = SystemClock.monotonic() + interval;
        loop {
            // A full batch ends the wait, unless it is stuck behind one that failed.
            let (spans_flow, logs_flow) = (unsent_spans.is_none(), unsent_logs.is_none());
            let stuck = [(Signal::Traces, spans_flow), (Signal::Logs, logs_flow)]
                .into_iter()
                .filter(|(_, flows)| !flows);
            let wake_at = stuck.map(|(signal, _)| collector.next_try(signal)).fold(flush_at, Duration::min);
            let is_closed = queue.wait(wake_at.saturating_sub(SystemClock.monotonic()), |lanes| {
                spans_flow && lanes.spans.has_batch() || logs_flow && lanes.logs.has_batch()
            });
            if is_closed {
                collector.backoffs.iter_mut().for_each(|(end, _)| *end = Duration::ZERO);
            }
            collector.send_lane(Signal::Logs, &queue, |lanes| &mut lanes.logs, &mut unsent_logs, export_logs);
            collector.send_lane(
                Signal::Traces,
                &queue,
                |lanes| &mut lanes.spans,
                &mut unsent_spans,
                export_spans,
            );
            if is_closed || SystemClock.monotonic() >= flush_at {
                let metrics = Arc::clone(&collector.metrics);
                collector.send(Signal::Metrics, || {
                    Some(block_on(for_metrics.as_ref()?.export(&instruments.collect(metrics.snapshot()))))
                });
                flush_at = SystemClock.monotonic() + interval;
            }
            if is_closed {
                return;
            }
        }
    })
}

impl Collector {
    /// Points one of the library's exporters at the signal's endpoint, if it has one.
    fn set_up<B: WithExportConfig + WithHttpConfig>(
        &self,
        signal: Signal,
        encoding: Encoding,
        builder: B,
    ) -> Option<B> {
        let (endpoint, client) = self.routes[signal as usize].as_ref()?;
        let protocol = if encoding == Encoding::Json { Protocol::HttpJson } else { Protocol::HttpBinary };
        let builder = builder.with_endpoint(endpoint.url(signal.name())).with_protocol(protocol);
        // Its retries would give a batch up after a few seconds, and hold up the other signals until then.
        Some(builder.with_http_client(client.clone()).with_retry_policy(RetryPolicy::disabled()))
    }

    /// Sends little more than the lane holds now, so that a busy one leaves the others their turn.
    fn send_lane<T: MemorySize>(
        &mut self,
        signal: Signal,
        queue: &Queue,
        lane: fn(&mut Lanes) -> &mut Lane<T>,
        unsent: &mut Option<Batch<T>>,
        export: impl Fn(&Batch<T>) -> Option<OTelSdkResult>,
    ) {
        let mut waiting = lane(&mut queue.lock()).len();
        while unsent.is_some() || waiting > 0 {
            let batch = unsent.take().unwrap_or_else(|| {
                let items = lane(&mut queue.lock()).take_batch();
                waiting = waiting.saturating_sub(items.len());
                Batch { items, seed: fastrand::u64(..) }
            });
            match self.send(signal, || export(&batch)) {
                Health::Working | Health::Partial => {}
                Health::Refused => self.metrics.count_dropped(batch.items.len()),
                Health::Unavailable => return *unsent = Some(batch),
            }
        }
    }

    fn next_try(&self, signal: Signal) -> Duration {
        self.paused_until[signal as usize].max(self.backoffs[signal as usize].0)
    }

    fn send(&mut self, signal: Signal, export: impl FnOnce() -> Option<OTelSdkResult>) -> Health {
        let Some((endpoint, client)) = self.routes[signal as usize].clone() else { return Health::Working };
        if SystemClock.monotonic() < self.next_try(signal) {
            return Health::Unavailable;
        }
        let error = export().and_then(Result::err).map(|error| error.to_string());
        let (health, cause) = match client.take_verdict() {
            Some(Verdict::Taken) => (Health::Working, String::new()),
            Some(Verdict::Partial { rejected, message }) => {
                // The next metrics make up for rejected ones.
                self.metrics.count_dropped(if matches!(signal, Signal::Metrics) { 0 } else { rejected });
                (Health::Partial, format!("it has rejected {rejected}, and says {}", excerpt(&message)))
            }
            Some(Verdict::Unavailable { cause, pause }) => {
                self.paused_until[signal as usize] = SystemClock.monotonic() + pause.min(LONGEST_PAUSE);
                (Health::Unavailable, cause)
            }
            Some(Verdict::Refused { cause }) => (Health::Refused, cause),
            // The library could not make a request of it.
            None => (Health::Refused, error.unwrap_or_default()),
        };
        let (end, wait) = &mut self.backoffs[signal as usize];
        if health == Health::Unavailable {
            // Chance keeps many daemons from coming back at one instant.
            *end = SystemClock.monotonic() + wait.mul_f64(1.0 - fastrand::f64() / 2.0);
            *wait = BACKOFF[1].min(*wait * 2);
        } else {
            *wait = BACKOFF[0];
        }
        self.note(&endpoint, signal, health, &cause);
        health
    }

    /// Logs changes only. An outage is one event, however many signals meet it.
    fn note(&mut self, endpoint: &Endpoint, signal: Signal, health: Health, cause: &str) {
        let name = signal.name();
        let was_out = self.health.contains(&Health::Unavailable);
        let before = mem::replace(&mut self.health[signal as usize], health);
        match (was_out, self.health.contains(&Health::Unavailable)) {
            (false, true) => log::warn!(
                "cannot export telemetry to {endpoint}: {cause}; jobs are not affected; \
                 start the collector, or change telemetry.endpoint"
            ),
            (true, false) => log::info!("the collector at {endpoint} answers again"),
            _ => {}
        }
        match (before, health) {
            _ if before == health => {}
            // A collector may reject something in every other request.
            (_, Health::Partial) if !mem::replace(&mut self.has_told_of_partial[signal as usize], true) => {
                log::warn!("the collector at {endpoint} does not take all {name}: {cause}")
            }
            (_, Health::Refused) => log::warn!(
                "the collector at {endpoint} refuses {name}: {cause}; \
                 check that it takes them, and telemetry.endpoint, telemetry.headers and telemetry.encoding"
            ),
            (Health::Refused, Health::Working) => {
                log::info!("the collector at {endpoint} takes {name} again")
            }
            _ => {}
        }
    }
}

impl Signal {
    fn name(self) -> &'static str {
        SIGNALS[self as usize]
    }
}

/// A line names its span with the keys `trace_id` and `span_id`, where zero means none.
fn log_line(record: &log::Record<'_>) -> LogLine {
    let key = |name: &str| record.key_values().get(name.into());
    let trace_id = key("trace_id").and_then(|id| id.to_u128()).filter(|id| *id != 0);
    let span_id = key("span_id").and_then(|id| id.to_u64());
    LogLine {
        time: SystemClock.now(),
        level: record.level(),
        text: record.args().to_string(),
        trace: trace_id.zip(span_id).map(|(trace_id, span_id)| Trace::sampled(trace_id, span_id)),
    }
}
