//! Our spans and log lines as OpenTelemetry's, which are made on the export's thread.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use opentelemetry::{
    InstrumentationScope, KeyValue, SpanId, TraceFlags,
    logs::{LogRecord, Logger, Severity},
    trace::{Link, SpanContext, SpanKind, Status},
};
use opentelemetry_sdk::{
    Resource,
    logs::{SdkLogRecord, SdkLogger},
    trace::{SpanData, SpanLinks},
};

use super::queue::{LogLine, Span, Work};
use crate::domain::{Timestamp, Trace};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What says who sends. `given` replaces the usual attributes of the same name.
pub fn resource(given: &BTreeMap<String, String>) -> Resource {
    let usual = [
        KeyValue::new("service.name", "ztick"),
        KeyValue::new("service.version", VERSION),
        KeyValue::new("service.instance.id", random_uuid()),
        KeyValue::new("host.name", rustix::system::uname().nodename().to_string_lossy().into_owned()),
    ];
    let given = given.iter().map(|(key, value)| KeyValue::new(key.clone(), value.clone()));
    Resource::builder_empty().with_attributes(usual).with_attributes(given).build()
}

pub fn scope() -> InstrumentationScope {
    InstrumentationScope::builder("ztick").with_version(VERSION).build()
}

/// A request's span gets its ids from `rng`.
pub fn span(span: &Span, rng: &mut fastrand::Rng) -> SpanData {
    let text = |key: &'static str, text: &str| KeyValue::new(key, text.to_owned());
    let (name, span_kind, ids, attributes, error) = match &span.work {
        Work::Request { command, id, success } => {
            let ids = Trace::sampled(rng.u128(1..), rng.u64(1..));
            let attributes = vec![
                KeyValue::new("ztick.command", *command),
                text("ztick.request.id", id),
                KeyValue::new("ztick.success", *success),
            ];
            ("ztick.request", SpanKind::Server, ids, attributes, None)
        }
        Work::Execution { trace, job, rule, attempt, error, .. } => {
            let attributes = vec![
                text("ztick.job.id", job),
                text("ztick.rule.id", rule),
                KeyValue::new("ztick.attempt", i64::from(*attempt)),
                KeyValue::new("ztick.success", error.is_none()),
            ];
            ("ztick.execution", SpanKind::Internal, *trace, attributes, error.as_deref())
        }
    };
    let origin = if let Work::Execution { origin, .. } = &span.work { origin.as_deref() } else { None };
    let parent = origin.filter(|origin| origin.trace_id == ids.trace_id);
    let mut links = SpanLinks::default();
    links
        .links
        .extend(origin.filter(|_| parent.is_none()).map(|origin| Link::with_context(context(*origin, true))));
    SpanData {
        span_context: context(ids, false),
        parent_span_id: parent.map_or(SpanId::INVALID, |parent| parent.span_id.into()),
        parent_span_is_remote: parent.is_some(),
        span_kind,
        name: name.into(),
        start_time: system_time(span.start),
        end_time: system_time(span.end),
        attributes,
        dropped_attributes_count: 0,
        events: Default::default(),
        links,
        status: error.map_or(Status::Unset, |error| Status::error(error.to_owned())),
        instrumentation_scope: scope(),
    }
}

pub fn log_record(line: &LogLine, logger: &SdkLogger) -> SdkLogRecord {
    let mut record = logger.create_log_record();
    record.set_timestamp(system_time(line.time));
    record.set_observed_timestamp(system_time(line.time));
    let is_error = line.level == log::Level::Error;
    record.set_severity_number(if is_error { Severity::Error } else { Severity::Warn });
    record.set_severity_text(line.level.as_str());
    record.set_body(line.text.clone().into());
    if let Some(Trace { trace_id, span_id, .. }) = line.trace {
        record.set_trace_context(trace_id.into(), span_id.into(), Some(TraceFlags::SAMPLED));
    }
    record
}

fn context(Trace { trace_id, span_id, .. }: Trace, is_remote: bool) -> SpanContext {
    SpanContext::new(trace_id.into(), span_id.into(), TraceFlags::SAMPLED, is_remote, Default::default())
}

/// Of version 4.
fn random_uuid() -> String {
    let hex = format!("{:032x}", fastrand::u128(..) & !(0xf << 76 | 0x3 << 62) | 0x4 << 76 | 0x2 << 62);
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

fn system_time(time: Timestamp) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_nanos(time.0.try_into().unwrap_or(0))
}
