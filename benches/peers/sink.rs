//! A web server that answers 200 at once and notes how late each job came, and a bare client for it.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use rustls::{ClientConnection, ServerConnection, StreamOwned};

use crate::support::{Certificates, now_ns};

const REPLY: &[u8] = b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n";

pub struct Sink {
    listener: TcpListener,
    lateness_ns: Arc<Mutex<Vec<i64>>>,
}

/// One kept-open connection, which sends what ztick would without any of its headers.
pub struct BareClient(Box<dyn Stream>);

trait Stream: Read + Write {}

impl<S: Read + Write> Stream for S {}

impl Sink {
    pub fn start(tls: Option<&Certificates>) -> Self {
        let tls = tls.map(Certificates::server_config);
        let (listener, lateness_ns) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::default());
        let (accepting, shared) = (listener.try_clone().unwrap(), Arc::clone(&lateness_ns));
        thread::spawn(move || {
            for stream in accepting.incoming().map_while(Result::ok) {
                stream.set_nodelay(true).unwrap();
                let (lateness_ns, tls) = (Arc::clone(&shared), tls.clone());
                thread::spawn(move || match tls {
                    Some(tls) => {
                        serve(StreamOwned::new(ServerConnection::new(tls).unwrap(), stream), &lateness_ns)
                    }
                    None => serve(stream, &lateness_ns),
                });
            }
        });
        Self { listener, lateness_ns }
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.local_addr().unwrap()
    }

    /// For each job so far: from its time until its request was read.
    pub fn lateness_ns(&self) -> Vec<i64> {
        self.lateness_ns.lock().unwrap().clone()
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        // This ends the thread that is in `accept`.
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
    }
}

impl BareClient {
    pub fn connect(sink: &Sink, tls: Option<&Certificates>) -> Self {
        let stream = TcpStream::connect(sink.address()).unwrap();
        stream.set_nodelay(true).unwrap();
        let Some(tls) = tls else { return Self(Box::new(stream)) };
        let tls = ClientConnection::new(tls.client_config(), "localhost".try_into().unwrap()).unwrap();
        Self(Box::new(StreamOwned::new(tls, stream)))
    }

    pub fn post(&mut self, execution_ns: i64) {
        let body = format!(r#"{{"job_id":"job","execution":{execution_ns}}}"#);
        let request =
            format!("POST / HTTP/1.1\r\nhost: localhost\r\ncontent-length: {}\r\n\r\n{body}", body.len());
        self.0.write_all(request.as_bytes()).unwrap();
        self.0.read_exact(&mut [0; REPLY.len()]).unwrap();
    }
}

fn serve(stream: impl Stream, lateness_ns: &Mutex<Vec<i64>>) -> io::Result<()> {
    let (mut stream, mut line, mut body) = (BufReader::new(stream), String::new(), Vec::new());
    while stream.read_line(&mut line)? > 0 {
        if let Some(length) = line.to_ascii_lowercase().strip_prefix("content-length:") {
            body.resize(length.trim().parse().unwrap(), 0);
        } else if line == "\r\n" {
            stream.read_exact(&mut body)?;
            let arrival_ns = now_ns();
            lateness_ns
                .lock()
                .unwrap()
                .extend(execution_ns(&body).map(|execution_ns| arrival_ns - execution_ns));
            stream.get_mut().write_all(REPLY)?;
        }
        line.clear();
    }
    Ok(())
}

fn execution_ns(body: &[u8]) -> Option<i64> {
    let (_, number) = str::from_utf8(body.strip_suffix(b"}")?).ok()?.split_once(r#""execution":"#)?;
    number.parse().ok()
}
