//! An OTLP/HTTP receiver that keeps what it accepts, and decodes it with the official definitions.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use opentelemetry_proto::tonic::{
    collector::{
        logs::v1::ExportLogsServiceRequest, metrics::v1::ExportMetricsServiceRequest,
        trace::v1::ExportTraceServiceRequest,
    },
    logs::v1::LogRecord,
    metrics::v1::Metric,
    trace::v1::Span,
};

pub struct Collector {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Clone)]
pub struct Post {
    pub path: String,
    /// By lower-case name.
    pub headers: HashMap<String, String>,
    pub body: Vec<u8>,
}

#[derive(Default)]
struct State {
    accepted: Vec<Post>,
    /// By path.
    statuses: HashMap<String, u16>,
}

impl Collector {
    pub fn start() -> Self {
        Self::on_port(0)
    }

    pub fn on_port(port: u16) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let collector = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let state = Arc::clone(&collector.state);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let state = Arc::clone(&state);
                thread::spawn(move || serve(BufReader::new(stream), &state));
            }
        });
        collector
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// From now on. Only what gets 200 is kept.
    pub fn answer(&self, signal: &str, status: u16) {
        self.state.lock().unwrap().statuses.insert(format!("/v1/{signal}"), status);
    }

    pub fn posts(&self, signal: &str) -> Vec<Post> {
        let path = format!("/v1/{signal}");
        self.state.lock().unwrap().accepted.iter().filter(|post| post.path == path).cloned().collect()
    }

    pub fn spans(&self) -> Vec<Span> {
        (self.posts("traces").iter())
            .flat_map(|post| post.decode::<ExportTraceServiceRequest>().resource_spans)
            .flat_map(|resource| resource.scope_spans)
            .flat_map(|scope| scope.spans)
            .collect()
    }

    pub fn logs(&self) -> Vec<LogRecord> {
        (self.posts("logs").iter())
            .flat_map(|post| post.decode::<ExportLogsServiceRequest>().resource_logs)
            .flat_map(|resource| resource.scope_logs)
            .flat_map(|scope| scope.log_records)
            .collect()
    }

    /// As it was last exported.
    pub fn metric(&self, name: &str) -> Option<Metric> {
        (self.posts("metrics").last()?.decode::<ExportMetricsServiceRequest>().resource_metrics.into_iter())
            .flat_map(|resource| resource.scope_metrics)
            .flat_map(|scope| scope.metrics)
            .find(|metric| metric.name == name)
    }
}

impl Post {
    pub fn decode<T: prost::Message + Default + serde::de::DeserializeOwned>(&self) -> T {
        match self.headers["content-type"].as_str() {
            "application/x-protobuf" => T::decode(&self.body[..]).unwrap(),
            "application/json" => serde_json::from_slice(&self.body).unwrap(),
            other => panic!("{other} is no encoding of OTLP"),
        }
    }
}

/// Until the connection ends.
fn serve(mut stream: BufReader<TcpStream>, state: &Mutex<State>) -> Option<()> {
    loop {
        let mut head = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let path = head.next()?.strip_prefix("POST ")?.split(' ').next()?.to_owned();
        let headers: HashMap<_, _> = head
            .filter_map(|line| {
                line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()))
            })
            .collect();
        let mut body = vec![0; headers.get("content-length")?.parse().ok()?];
        stream.read_exact(&mut body).ok()?;
        let mut state = state.lock().unwrap();
        let status = state.statuses.get(&path).copied().unwrap_or(200);
        if status == 200 {
            state.accepted.push(Post { path, headers, body });
        }
        drop(state);
        let reply = format!("HTTP/1.1 {status} Status\r\nlocation: /moved\r\ncontent-length: 0\r\n\r\n");
        stream.get_mut().write_all(reply.as_bytes()).ok()?;
    }
}
