//! A web server that records what it is sent.
//!
//! The path picks the answer: `/status/<code>` has that status and a long body, `/hang` gets no
//! answer, `/drop` gets a closed connection, and all else gets 200. During an outage every request gets 503.

use std::{
    collections::HashMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::Certificates;

pub struct Receiver {
    address: SocketAddr,
    listener: TcpListener,
    seen: Arc<Mutex<Seen>>,
}

#[derive(Clone, Debug)]
pub struct Received {
    /// As in `POST /path`.
    pub line: String,
    /// By lower-case name.
    pub headers: HashMap<String, String>,
    pub body: String,
}

#[derive(Default)]
struct Seen {
    connections: Vec<TcpStream>,
    requests: Vec<Received>,
    is_down: bool,
    closed: usize,
    broken: usize,
}

impl Receiver {
    pub fn plain() -> Self {
        Self::start(None)
    }

    pub fn tls(certificates: &Certificates) -> Self {
        Self::start(Some(certificates.server_config()))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn requests(&self) -> Vec<Received> {
        self.seen.lock().unwrap().requests.clone()
    }

    /// While it is down, it answers 503.
    pub fn set_outage(&self, is_down: bool) {
        self.seen.lock().unwrap().is_down = is_down;
    }

    /// How many connections have ended.
    pub fn closed(&self) -> usize {
        self.seen.lock().unwrap().closed
    }

    /// How many of those have ended in an error, as one does that lacks TLS's `close_notify`.
    pub fn broken(&self) -> usize {
        self.seen.lock().unwrap().broken
    }

    /// How many it has ever accepted.
    pub fn connections(&self) -> usize {
        self.seen.lock().unwrap().connections.len()
    }

    /// Closes every connection, as an idle timeout would.
    pub fn hang_up(&self) {
        for connection in &self.seen.lock().unwrap().connections {
            let _ = connection.shutdown(Shutdown::Both);
        }
    }

    fn start(tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let seen = Arc::new(Mutex::new(Seen::default()));
        let (accepting, shared) = (listener.try_clone().unwrap(), Arc::clone(&seen));
        thread::spawn(move || {
            for socket in accepting.incoming().map_while(Result::ok) {
                shared.lock().unwrap().connections.push(socket.try_clone().unwrap());
                let (seen, tls) = (Arc::clone(&shared), tls.clone());
                thread::spawn(move || {
                    let served = match tls {
                        Some(tls) => {
                            serve(StreamOwned::new(ServerConnection::new(tls).unwrap(), &socket), &seen)
                        }
                        None => serve(&socket, &seen),
                    };
                    let _ = socket.shutdown(Shutdown::Both);
                    let mut seen = seen.lock().unwrap();
                    seen.closed += 1;
                    seen.broken += usize::from(served.is_err());
                });
            }
        });
        Self { address: listener.local_addr().unwrap(), listener, seen }
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        // This ends the thread that is in `accept`.
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
        self.hang_up();
    }
}

fn serve(stream: impl Read + Write, seen: &Mutex<Seen>) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let head: Vec<_> = (&mut stream)
            .lines()
            .take_while(|line| !line.as_ref().is_ok_and(String::is_empty))
            .collect::<Result<_, _>>()?;
        let Some((line, headers)) = head.split_first() else { return Ok(()) };
        let headers = headers.iter().filter_map(|header| header.split_once(": "));
        let headers: HashMap<_, _> =
            headers.map(|(name, value)| (name.to_lowercase(), value.to_owned())).collect();
        let body_bytes = headers.get("content-length").map_or(0, |length| length.parse().unwrap());
        let body = io::read_to_string((&mut stream).take(body_bytes))?;
        let line = line.trim_end_matches(" HTTP/1.1");
        seen.lock().unwrap().requests.push(Received { line: line.to_owned(), headers, body });
        let (status, body) = match line.split('/').skip(1).collect::<Vec<_>>()[..] {
            _ if seen.lock().unwrap().is_down => ("503", "the mail server is down\n".to_owned()),
            ["hang"] => continue,
            ["drop"] => return Ok(()),
            ["status", status] => (status, format!("{} the end", "x".repeat(10_000))),
            _ => ("200", "thanks".to_owned()),
        };
        let host = if status == "308" { "https://ada:hunter2@new.example" } else { "" };
        let head =
            format!("HTTP/1.1 {status} Status\r\nlocation: {host}/moved\r\ncontent-length: {}", body.len());
        stream.get_mut().write_all(format!("{head}\r\n\r\n{body}").as_bytes())?;
        stream.get_mut().flush()?;
    }
}
