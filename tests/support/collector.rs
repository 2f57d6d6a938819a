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

use super::now_ns;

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
    replies: HashMap<String, Reply>,
    /// Of every request: its path, and when it came.
    arrivals: Vec<(String, i64)>,
}

#[derive(Clone)]
struct Reply {
    status: u16,
    /// Whole lines.
    headers: String,
    body: Vec<u8>,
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
        self.answer_with(signal, status, "", Vec::new());
    }

    pub fn answer_with(&self, signal: &str, status: u16, headers: &str, body: Vec<u8>) {
        let reply = Reply { status, headers: headers.into(), body };
        self.state.lock().unwrap().replies.insert(format!("/v1/{signal}"), reply);
    }

    /// In nanoseconds. Those of refused requests too.
    pub fn arrivals(&self, signal: &str) -> Vec<i64> {
        let (path, state) = (format!("/v1/{signal}"), self.state.lock().unwrap());
        state.arrivals.iter().filter(|arrival| arrival.0 == path).map(|arrival| arrival.1).collect()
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
        let plain = Reply { status: 200, headers: String::new(), body: Vec::new() };
        let reply = state.replies.get(&path).cloned().unwrap_or(plain);
        state.arrivals.push((path.clone(), now_ns()));
        if reply.status == 200 {
            state.accepted.push(Post { path, headers, body });
        }
        drop(state);
        let Reply { status, headers, body } = reply;
        let head = format!(
            "HTTP/1.1 {status} Status\r\nlocation: /moved\r\n{headers}content-length: {}\r\n\r\n",
            body.len()
        );
        stream.get_mut().write_all(&[head.as_bytes(), &body].concat()).ok()?;
    }
}
