//! Node's HTTP server, as `receiver.mjs` has it.

use std::{
    io::{self, Write},
    net::TcpStream,
    process::Command,
};

use serde_json::Value;

use super::Process;

/// Dropping it kills it.
pub struct Node {
    pub port: u16,
    /// It answers in plain HTTP whatever the other port speaks.
    figures_port: u16,
    _process: Process,
}

impl Node {
    /// With TLS if it is given the paths of a certificate and its key.
    pub fn start(tls: Option<[String; 2]>) -> Self {
        let mut command = Command::new("node");
        command
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/receiver.mjs"))
            .args(tls.into_iter().flatten());
        let process = Process::keeping_output(command);
        let line = process.wait_for_line("ports ").expect("Node starts");
        let ports: Vec<_> = line.split(' ').filter_map(|word| word.parse().ok()).collect();
        Self { port: ports[0], figures_port: ports[1], _process: process }
    }

    /// Its `requests`, `connections`, `resumed` TLS sessions, and the `most` requests that it has held at once.
    pub fn figure(&self, name: &str) -> u64 {
        let mut stream = TcpStream::connect(("127.0.0.1", self.figures_port)).unwrap();
        stream.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
        serde_json::from_str::<Value>(io::read_to_string(stream).unwrap().lines().last().unwrap()).unwrap()
            [name]
            .as_u64()
            .unwrap()
    }
}
