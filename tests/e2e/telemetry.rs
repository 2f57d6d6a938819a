//! The export of metrics, traces and logs.

use std::{
    fmt::Display,
    fs,
    net::{TcpListener, TcpStream},
};

use opentelemetry_proto::tonic::{
    collector::trace::v1::{
        ExportTracePartialSuccess, ExportTraceServiceRequest, ExportTraceServiceResponse,
    },
    common::v1::{KeyValue, any_value::Value},
    logs::v1::{LogRecord, SeverityNumber},
    metrics::v1::{metric::Data, number_data_point::Value::AsInt},
    trace::v1::{Span, span::SpanKind, status::StatusCode},
};
use serde_json::{Value as Json, json};

use crate::{
    FAR_NS, assert_mentions,
    support::{
        Client, Collector, Daemon, Process, Setup, Signal, now_ns, reserved_port, temp_dir, wait_for,
        wait_until, ztick,
    },
};

const OFTEN: &str = "flush_interval_ms = 20";
const NEVER: &str = "flush_interval_ms = 3600000";

#[test]
fn all_three_signals_arrive_in_protobuf() {
    let collector = export_a_session("");
    assert_eq!(collector.posts("logs")[0].headers["content-type"], "application/x-protobuf");
}

#[test]
fn all_three_signals_arrive_in_json_as_otlp_spells_it() {
    let collector = export_a_session("encoding = 'json'");
    let first = |signal: &str| serde_json::from_slice::<Json>(&collector.posts(signal)[0].body).unwrap();
    let is_hex = |id: &Json, digits| {
        id.as_str().is_some_and(|id| id.len() == digits && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
    };
    let (traces, logs, metrics) = (first("traces"), first("logs"), first("metrics"));
    let spans = traces["resourceSpans"][0]["scopeSpans"][0]["spans"].as_array().unwrap();
    let failed = spans.iter().find(|span| span["status"]["code"] == 2).unwrap();
    assert!(is_hex(&failed["traceId"], 32) && is_hex(&failed["spanId"], 16), "{failed}");
    assert!(failed["startTimeUnixNano"].is_string() && failed["kind"] == 1, "{failed}");
    assert_eq!(failed["attributes"][2], json!({"key": "ztick.attempt", "value": {"intValue": "1"}}));

    let record = &logs["resourceLogs"][0]["scopeLogs"][0]["logRecords"][0];
    assert_eq!((&record["traceId"], &record["severityNumber"]), (&failed["traceId"], &json!(13)));
    assert!(record["timeUnixNano"].is_string() && record["body"]["stringValue"].is_string(), "{record}");

    let metrics = metrics["resourceMetrics"][0]["scopeMetrics"][0]["metrics"].as_array().unwrap();
    let named = |name: &str| metrics.iter().find(|metric| metric["name"] == name).unwrap();
    let sum = &named("ztick.jobs.scheduled")["sum"];
    assert_eq!((&sum["aggregationTemporality"], &sum["dataPoints"][0]["asInt"]), (&json!(2), &json!("4")));
    let point = &named("ztick.execution.duration_ms")["histogram"]["dataPoints"][0];
    assert!(point["count"] == "2" && point["bucketCounts"][0].is_string(), "{point}");
}

#[test]
fn levels_and_compactions_are_exported_while_the_daemon_runs() {
    let collector = Collector::start();
    let daemon = exporting(collector.address(), OFTEN).config("[database]\ncompression_interval = 1").start();
    let mut client = daemon.client();
    wait_until("a connection", || value(&collector, "ztick.connections.active") == 1);
    wait_until("a compaction", || {
        client.ok(&format!("SET job.1 {FAR_NS}"));
        value(&collector, "ztick.persistence.compactions") > 0
    });
    drop(client);
    wait_until("no connection", || value(&collector, "ztick.connections.active") == 0);
}

#[test]
fn each_rule_is_exported_as_it_changes() {
    let collector = Collector::start();
    let daemon = exporting(collector.address(), "flush_interval_ms = 20").start();
    run_job(&daemon, "bad.", "exit 1", "failed");
    daemon.client().all_ok(["PAUSE bad.rule", "SET bad.waits now"].map(String::from));
    let of_rule = |name| points_by(&collector, name, "ztick.rule");
    wait_until("the pending job", || of_rule("ztick.rule.pending") == ["bad.rule 1"]);
    assert_eq!(of_rule("ztick.rule.attempts"), ["bad.rule 0", "bad.rule 1"]);
    assert_eq!(points_by(&collector, "ztick.rule.attempts", "ztick.success"), ["false 1", "true 0"]);
    assert_eq!(of_rule("ztick.rule.last_success_timestamp_seconds"), ["bad.rule 0"]);
}

#[test]
fn a_filling_queue_is_sent_before_the_interval_ends() {
    let collector = Collector::start();
    let mut daemon = exporting(collector.address(), NEVER).start();
    daemon.client().pipeline((0..5000).map(|n| format!("GET job.{n}")));
    wait_until("spans", || !collector.posts("traces").is_empty());
    daemon.stop();
    assert_eq!(collector.spans().len(), 5000);
}

#[test]
fn an_absent_collector_gives_one_warning_and_catches_up_later() {
    let port = reserved_port();
    let mut daemon = exporting(format!("me:p%40ss@127.0.0.1:{port}"), OFTEN).start();
    let warning = daemon.wait_for_log("[WARN] cannot export telemetry");
    assert_mentions(&warning, &[&format!("http://127.0.0.1:{port}"), "refused", "telemetry.endpoint"]);
    run_job(&daemon, "bad.", "exit 3", "failed");

    let collector = Collector::on_port(port);
    daemon.wait_for_log("answers again");
    assert!(daemon.stop().success());
    assert_eq!(attribute(&execution(&collector, "bad.1").attributes, "ztick.success"), "false");
    assert_eq!(collector.posts("traces")[0].headers["authorization"], "Basic bWU6cEBzcw==");
    assert!(!collector.logs().iter().any(|record| body(record).contains("telemetry")));
    let log = daemon.stderr();
    assert_eq!((log.matches("cannot export").count(), log.matches("answers again").count()), (1, 1), "{log}");
    assert!(!log.contains("p%40ss") && !log.contains("p@ss"), "{log}");
}

#[test]
fn a_stalled_collector_holds_up_neither_jobs_nor_the_shutdown() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut daemon = exporting(silent.local_addr().unwrap(), OFTEN).start();
    silent.set_nonblocking(true).unwrap();
    let _held = wait_for("the exporter's connection", || silent.accept().ok());
    run_job(&daemon, "good.", "true", "executed");
    assert!(daemon.stop().success());
    assert_mentions(&daemon.stderr(), &["did not take the last telemetry"]);
}

#[test]
fn a_full_queue_drops_and_counts_requests_and_still_takes_attempts() {
    let collector = Collector::start();
    collector.answer("traces", 503);
    let daemon = exporting(collector.address(), OFTEN).start();
    let mut client = daemon.client();
    // Long request ids fill the queue with few spans.
    let request = format!("{} GET job.1\n", "r".repeat(1000));
    for _ in 0..160 {
        client.write(request.repeat(50));
        (0..50).for_each(|_| drop(client.read_line()));
    }
    wait_until("drops", || value(&collector, "ztick.telemetry.dropped") > 0);
    run_job(&daemon, "good.", "true", "executed");
    collector.answer("traces", 200);
    daemon.wait_for_log("answers again");
    wait_until("the attempt", || collector.spans().iter().any(|span| span.name == "ztick.execution"));
    assert!((5000..7000).contains(&collector.spans().len()));
}

#[test]
fn a_refused_or_redirected_signal_leaves_the_others_alone() {
    let collector = Collector::start();
    collector.answer("metrics", 404);
    collector.answer("logs", 302);
    let mut daemon = exporting(collector.address(), OFTEN).start();
    run_job(&daemon, "bad.", "exit 3", "failed");
    daemon.wait_for_log("refuses metrics: HTTP 404");
    daemon.wait_for_log("refuses logs: HTTP 302");
    collector.answer("metrics", 200);
    daemon.wait_for_log("takes metrics again");
    daemon.stop();
    execution(&collector, "bad.1");
    assert!(value(&collector, "ztick.telemetry.dropped") > 0);
    assert_eq!(daemon.stderr().matches("refuses").count(), 2);
}

#[test]
fn only_an_enabled_export_has_a_thread() {
    let threads = |daemon: &Daemon| -> String {
        let tasks = fs::read_dir(format!("/proc/{}/task", daemon.pid())).unwrap().flatten();
        tasks.filter_map(|task| fs::read_to_string(task.path().join("comm")).ok()).collect()
    };
    let collector = Collector::start();
    let mut off = exporting(collector.address(), OFTEN).config("[telemetry]\nenabled = false").start();
    run_job(&off, "bad.", "exit 3", "failed");
    assert!(!threads(&off).contains("ztick-otlp"));
    off.stop();
    assert!(collector.posts("metrics").is_empty());

    let on = exporting(collector.address(), OFTEN).start();
    wait_until("the thread", || threads(&on).contains("ztick-otlp"));
}

#[test]
fn bad_settings_are_refused_without_showing_a_password() {
    let cases = [
        ("", "telemetry.endpoint: is required"),
        ("endpoint = 'localhost:4318'", "telemetry.endpoint: write the collector's"),
        ("endpoint = 'grpc://me:hunter2@127.0.0.1'", "telemetry.endpoint: write the collector's"),
        ("endpoint = 'http://localhost:1/hunter2@127.0.0.1'", "%2F"),
        ("encoding = 'xml'", "telemetry.encoding: write one of"),
        ("flush_interval_ms = -1", "telemetry.flush_interval_ms"),
        ("service_name = ''", "telemetry.service_name"),
    ];
    for (key, message) in cases {
        let refusal = Daemon::setup().config(&format!("[telemetry]\nenabled = true\n{key}")).refused_start();
        assert_mentions(&refusal.stderr, &["config.toml:", "InvalidValue", message]);
        assert!(!refusal.stderr.contains("hunter2"), "{}", refusal.stderr);
    }
}

#[test]
fn warnings_are_exported_while_the_log_is_off() {
    let collector = Collector::start();
    let port = reserved_port();
    let dir = temp_dir();
    let config = format!(
        "[log]\nlevel = 'off'\n[controller]\nlisten = '127.0.0.1:{port}'\n\
         [telemetry]\nenabled = true\nendpoint = 'http://{}'\n{OFTEN}",
        collector.address()
    );
    fs::write(dir.path().join("config.toml"), config).unwrap();
    let mut command = ztick();
    command.args(["-c", "config.toml"]).current_dir(&dir);
    let mut process = Process::keeping_stderr(command);
    let stream = wait_for("the daemon", || TcpStream::connect(("127.0.0.1", port)).ok());
    Client::connect(stream.peer_addr().unwrap()).ok("SET stray.1 now");
    wait_until("the warning", || collector.logs().iter().any(|record| body(record).contains("stray.1")));
    process.signal(Signal::TERM);
    process.wait();
    assert_eq!(process.output(), "");
}

/// Runs a few jobs, and checks all that the flush at shutdown says of them.
fn export_a_session(keys: &str) -> Collector {
    let (collector, began_ns) = (Collector::start(), now_ns() as u64);
    let mut daemon = exporting(collector.address(), &format!("{NEVER}\nservice_name = 'cron'\n{keys}"))
        .env("ALL_PROXY", &format!("http://{}", Collector::start().address()))
        .env("NO_PROXY", "")
        .env("no_proxy", "")
        .start();
    run_job(&daemon, "good.", "sleep 0.05", "executed");
    run_job(&daemon, "bad.", "exit 3", "failed");
    let mut client = daemon.client();
    client.all_ok([format!("SET far.1 {FAR_NS}"), format!("SET far.2 {FAR_NS}"), "REMOVE far.2".into()]);
    client.write("mine GET missing\n");
    client.read_line();
    assert!(daemon.stop().success());

    let request = collector.posts("traces")[0].decode::<ExportTraceServiceRequest>();
    let resource = &request.resource_spans[0].resource.as_ref().unwrap().attributes;
    assert_eq!(attribute(resource, "service.name"), "cron");
    assert_eq!(attribute(resource, "service.version"), env!("CARGO_PKG_VERSION"));

    let spans = collector.spans();
    let get = spans.iter().find(|span| attribute(&span.attributes, "ztick.request.id") == "mine").unwrap();
    assert_eq!((get.name.as_str(), get.kind()), ("ztick.request", SpanKind::Server));
    assert_eq!(
        ["ztick.command", "ztick.success"].map(|key| attribute(&get.attributes, key)),
        ["get", "false"]
    );
    assert!([began_ns, get.start_time_unix_nano, get.end_time_unix_nano, now_ns() as u64].is_sorted());

    let (good, bad) = (execution(&collector, "good.1"), execution(&collector, "bad.1"));
    assert!(
        good.end_time_unix_nano - good.start_time_unix_nano >= 50_000_000
            && good.status == Some(Default::default())
    );
    assert_eq!(bad.status.unwrap().code(), StatusCode::Error);
    assert_ne!(good.trace_id, bad.trace_id);
    let warning = collector.logs().into_iter().find(|record| body(record).contains("bad.1 failed")).unwrap();
    assert_eq!(warning.severity_number(), SeverityNumber::Warn);
    assert_eq!((warning.trace_id, warning.span_id), (bad.trace_id, bad.span_id));

    let totals = ["ztick.jobs.scheduled", "ztick.jobs.removed", "ztick.rules.active"];
    assert_eq!(totals.map(|name| value(&collector, name)), [4, 1, 2]);
    let by = |name, key| points_by(&collector, name, key);
    assert_eq!(by("ztick.jobs.executed", "ztick.success"), ["false 1", "true 1"]);
    assert_eq!(
        by("ztick.jobs.stored", "ztick.status"),
        ["executed 1", "failed 1", "planned 1", "triggered 0"]
    );
    for (name, least_ms) in [("ztick.execution.duration_ms", 50.0), ("ztick.execution.lateness_ms", 0.0)] {
        let Some(Data::Histogram(histogram)) = collector.metric(name).unwrap().data else { panic!("{name}") };
        let point = &histogram.data_points[0];
        assert_eq!((point.count, point.bucket_counts.len()), (2, point.explicit_bounds.len() + 1));
        assert!(point.sum.unwrap() > least_ms, "{name}");
    }
    collector
}

#[test]
fn the_usual_variables_are_heeded_and_their_secrets_are_hidden_from_jobs() {
    let collector = Collector::start();
    let daemon = (Daemon::setup().config(&format!("[telemetry]\nenabled = true\n{OFTEN}")))
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", &format!("http://{}", collector.address()))
        .env("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json")
        .env("OTEL_EXPORTER_OTLP_HEADERS", "x-key=HUSH%20all")
        .env("OTEL_EXPORTER_OTLP_TRACES_HEADERS", "x-key=HUSH%20traces")
        .env("OTEL_SERVICE_NAME", "jobs")
        .env("OTEL_RESOURCE_ATTRIBUTES", "region=a%2Cb")
        .start();
    run_job(&daemon, "job.", "env >seen", "executed");
    let [traces, metrics] =
        ["traces", "metrics"].map(|signal| wait_for(signal, || collector.posts(signal).pop()));
    assert_eq!([&traces.headers["x-key"], &metrics.headers["x-key"]], ["HUSH traces", "HUSH all"]);
    assert_eq!(traces.headers["content-type"], "application/json");
    assert_eq!(["service.name", "region"].map(|key| resource(&collector, key)), ["jobs", "a,b"]);
    let seen = daemon.read("seen") + &daemon.stderr();
    assert!(seen.contains("OTEL_SERVICE_NAME=jobs") && !seen.contains("HUSH"), "{seen}");
}

#[test]
fn the_config_gives_headers_and_each_daemon_is_an_instance_of_its_own() {
    let instances = [(); 2].map(|()| {
        let collector = Collector::start();
        let daemon = exporting(collector.address(), &format!("{OFTEN}\nheaders = {{ x-key = 'file' }}"))
            .env("OTEL_EXPORTER_OTLP_HEADERS", "x-key=variable")
            .start();
        daemon.client().ok(&format!("SET job.1 {FAR_NS}"));
        assert_eq!(wait_for("a span", || collector.posts("traces").pop()).headers["x-key"], "file");
        resource(&collector, "service.instance.id")
    });
    assert!(instances[0] != instances[1] && instances[0].len() == 36, "{instances:?}");
}

#[test]
fn a_collector_is_left_alone_for_as_long_as_it_asks() {
    let collector = Collector::start();
    collector.answer_with("metrics", 429, "retry-after: 1\r\n", Vec::new());
    let _daemon = exporting(collector.address(), OFTEN).start();
    let arrivals = wait_for("a retry", || Some(collector.arrivals("metrics")).filter(|all| all.len() > 1));
    assert!(arrivals[1] - arrivals[0] >= 1_000_000_000);
}

#[test]
fn a_collector_that_is_unavailable_gets_ever_fewer_requests() {
    let collector = Collector::start();
    collector.answer("metrics", 503);
    let _daemon = exporting(collector.address(), "flush_interval_ms = 0").start();
    let arrivals =
        wait_for("the retries", || Some(collector.arrivals("metrics")).filter(|all| all.len() > 4));
    for (pair, least_ms) in arrivals.windows(2).zip([100, 200, 400, 800]) {
        assert!(pair[1] - pair[0] >= least_ms * 1_000_000, "{arrivals:?}");
    }
}

#[test]
fn what_a_collector_rejects_in_a_success_is_told_and_counted() {
    let partial_success =
        Some(ExportTracePartialSuccess { rejected_spans: 1, error_message: "too old".into() });
    let reply = ExportTraceServiceResponse { partial_success };
    let as_json = json!({"partialSuccess": {"rejectedSpans": "1", "errorMessage": "too old"}}).to_string();
    for (encoding, body) in [("protobuf", prost::Message::encode_to_vec(&reply)), ("json", as_json.into())] {
        let collector = Collector::start();
        collector.answer_with("traces", 200, "", body);
        let daemon = exporting(collector.address(), &format!("{OFTEN}\nencoding = '{encoding}'")).start();
        daemon.client().ok(&format!("SET job.1 {FAR_NS}"));
        daemon.wait_for_log("too old");
        wait_until("the count", || value(&collector, "ztick.telemetry.dropped") == 1);
    }
}

#[test]
fn a_request_that_is_refused_before_it_is_a_command_has_a_span() {
    let collector = Collector::start();
    let daemon = exporting(collector.address(), OFTEN).config("[http]\nlisten = '127.0.0.1:0'").start();
    daemon.http().request("PUT", "/jobs/j", &["X-Request-Id: body"], "{").refused(400, "invalid_args");
    let foreign = ["X-Request-Id: page", "Origin: http://other.example"];
    daemon.http().request("GET", "/jobs", &foreign, "").refused(403, "auth_denied");
    daemon.client().write("line SET\n");
    for id in ["body", "page", "line"] {
        let is_it = |span: &Span| attribute(&span.attributes, "ztick.request.id") == id;
        let span = wait_for(id, || collector.spans().into_iter().find(is_it));
        assert_eq!(attribute(&span.attributes, "ztick.success"), "false");
    }
}

fn resource(collector: &Collector, key: &str) -> String {
    let sent = collector.posts("traces")[0].decode::<ExportTraceServiceRequest>();
    attribute(&sent.resource_spans[0].resource.as_ref().unwrap().attributes, key)
}

fn exporting(authority: impl Display, keys: &str) -> Setup {
    Daemon::setup().config(&format!("[telemetry]\nenabled = true\nendpoint = 'http://{authority}'\n{keys}"))
}

fn run_job(daemon: &Daemon, prefix: &str, script: &str, status: &str) {
    let mut client = daemon.client();
    client.shell_rule(prefix, script);
    client.ok(&format!("SET {prefix}1 now"));
    client.wait_for_status(&format!("{prefix}1"), status);
}

#[track_caller]
fn execution(collector: &Collector, job: &str) -> Span {
    let is_it =
        |span: &Span| span.name == "ztick.execution" && attribute(&span.attributes, "ztick.job.id") == job;
    collector.spans().into_iter().find(is_it).expect("the attempt's span")
}

fn points(collector: &Collector, name: &str) -> Vec<(Vec<KeyValue>, i64)> {
    let points = match collector.metric(name).and_then(|metric| metric.data) {
        Some(Data::Sum(sum)) => sum.data_points,
        Some(Data::Gauge(gauge)) => gauge.data_points,
        _ => Vec::new(),
    };
    let whole = |value| if let Some(AsInt(number)) = value { number } else { panic!("{name} is not whole") };
    points.into_iter().map(|point| (point.attributes, whole(point.value))).collect()
}

/// Each point as the value of one attribute and its number. They are sorted, since the export has no order.
fn points_by(collector: &Collector, name: &str, key: &str) -> Vec<String> {
    let describe = |(labels, number): &(Vec<KeyValue>, i64)| format!("{} {number}", attribute(labels, key));
    let mut described: Vec<_> = points(collector, name).iter().map(describe).collect();
    described.sort();
    described
}

/// -1 until it is exported.
fn value(collector: &Collector, name: &str) -> i64 {
    points(collector, name).first().map_or(-1, |(_, value)| *value)
}

fn attribute(attributes: &[KeyValue], key: &str) -> String {
    match attributes.iter().find(|pair| pair.key == key).and_then(|pair| pair.value.clone()?.value) {
        Some(Value::StringValue(text)) => text,
        Some(Value::BoolValue(flag)) => flag.to_string(),
        other => format!("{other:?}"),
    }
}

fn body(record: &LogRecord) -> String {
    let Some(Value::StringValue(text)) = record.body.clone().unwrap().value else { panic!("no text") };
    text
}
