//! A TCP proxy on loopback that fails on command, also at an exact point of an exchange.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

pub struct Proxy {
    listener: TcpListener,
    state: Arc<Mutex<State>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The client's connections close, and new ones at once.
    Cut,
    /// The client's connections close, and new ones work.
    Blip,
    /// Nothing passes, and neither side is told.
    BlackHole,
}

/// How much of a request reaches the server before the fault.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delivered {
    Nothing,
    /// All but the closing `COMMIT`, so the server holds its locks and waits.
    AllButTheCommit,
    Everything,
}

#[derive(Default)]
struct State {
    /// Where new connections go.
    port: u16,
    fault: Option<Fault>,
    trap: Option<(&'static str, Delivered, Fault)>,
    /// Client and server. Those before `live` pass nothing ever again, and the server is not told.
    links: Vec<[TcpStream; 2]>,
    live: usize,
    bytes_per_second: Option<usize>,
    delay: Option<Duration>,
}

impl Proxy {
    pub fn to(port: u16) -> Self {
        let (listener, state) = (
            TcpListener::bind("127.0.0.1:0").unwrap(),
            Arc::new(Mutex::new(State { port, ..State::default() })),
        );
        let (accepting, shared) = (listener.try_clone().unwrap(), Arc::clone(&state));
        thread::spawn(move || {
            for client in accepting.incoming().map_while(Result::ok) {
                let mut state = shared.lock().unwrap();
                let Some(Ok(server)) =
                    (state.fault != Some(Fault::Cut)).then(|| TcpStream::connect(("127.0.0.1", state.port)))
                else {
                    continue;
                };
                let link = state.links.len();
                for (from, to) in [(&client, &server), (&server, &client)] {
                    to.set_nodelay(true).unwrap();
                    let (from, to, shared) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), Arc::clone(&shared));
                    thread::spawn(move || pass(from, to, link, &shared));
                }
                state.links.push([client, server]);
                if state.fault.is_some() {
                    state.live = link + 1;
                }
            }
        });
        Self { listener, state }
    }

    pub fn port(&self) -> u16 {
        self.listener.local_addr().unwrap().port()
    }

    pub fn fail(&self, fault: Fault) {
        self.state.lock().unwrap().fail(fault);
    }

    /// Fails at the next request that contains `marker`.
    pub fn fail_at(&self, marker: &'static str, delivered: Delivered, fault: Fault) {
        self.state.lock().unwrap().trap = Some((marker, delivered, fault));
    }

    /// New connections go to another server, and those that are open stay.
    pub fn lead_to(&self, port: u16) {
        self.state.lock().unwrap().port = port;
    }

    /// For each connection, each way.
    pub fn slow_down(&self, bytes_per_second: usize) {
        self.state.lock().unwrap().bytes_per_second = Some(bytes_per_second);
    }

    /// For all that passes, a close included, each way.
    pub fn delay(&self, delay: Duration) {
        self.state.lock().unwrap().delay = Some(delay);
    }

    /// New connections work again.
    pub fn mend(&self) {
        self.state.lock().unwrap().fault = None;
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        // This ends the thread that is in `accept`.
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both);
        self.state.lock().unwrap().links.iter().flatten().for_each(|end| drop(end.shutdown(Shutdown::Both)));
    }
}

impl State {
    fn fail(&mut self, fault: Fault) {
        self.fault = Some(fault).filter(|fault| *fault != Fault::Blip);
        self.live = self.links.len();
        if fault != Fault::BlackHole {
            self.links.iter().for_each(|[client, _]| drop(client.shutdown(Shutdown::Both)));
        }
    }
}

fn pass(mut from: TcpStream, mut to: TcpStream, link: usize, state: &Mutex<State>) {
    const COMMIT: &[u8] = b"Q\0\0\0\x0bCOMMIT\0";
    let mut buffer = vec![0; 1 << 20];
    loop {
        let length = from.read(&mut buffer).unwrap_or(0);
        let (mut bytes, mut state) = (&buffer[..length], state.lock().unwrap());
        if link < state.live {
            return;
        }
        if let Some((_, delivered, fault)) =
            state.trap.take_if(|(marker, ..)| memchr::memmem::find(bytes, marker.as_bytes()).is_some())
        {
            bytes = match delivered {
                Delivered::Nothing => &[],
                Delivered::AllButTheCommit => {
                    bytes.strip_suffix(COMMIT).expect("one read holds the whole request")
                }
                Delivered::Everything => bytes,
            };
            // Before the client hears of the fault, so that its next connection comes second.
            let _ = to.write_all(bytes);
            return state.fail(fault);
        }
        let pause = state.bytes_per_second.map(|rate| Duration::from_secs_f64(length as f64 / rate as f64));
        let pause = pause.or(state.delay);
        drop(state);
        #[allow(clippy::disallowed_methods, reason = "the delay is the point")]
        pause.into_iter().for_each(thread::sleep);
        if length == 0 || to.write_all(bytes).is_err() {
            return drop(to.shutdown(Shutdown::Both));
        }
    }
}
