//! Telling a service manager how the daemon is doing, as sd_notify(3) describes.

use std::{
    collections::VecDeque,
    env, io,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    thread,
};

use parking_lot::Mutex;

pub const SOCKET_VARIABLE: &str = "NOTIFY_SOCKET";
const MOST_UNSENT: usize = 64;

/// The states that wait for room in the manager's socket, oldest first. A thread sends them for as long as there are any.
static UNSENT: Mutex<VecDeque<String>> = Mutex::new(VecDeque::new());

/// Never waits, and does nothing without a service manager.
pub fn notify(state: &str) {
    let mut unsent = UNSENT.lock();
    let sent = match unsent.len() {
        0 => send(state, false).or_else(|error| {
            if error.kind() != io::ErrorKind::WouldBlock {
                return Err(error);
            }
            thread::Builder::new()
                .name("notify".into())
                .spawn(send_unsent)
                .map(|_| unsent.push_back(state.into()))
        }),
        MOST_UNSENT => Err(io::Error::other("it does not read its socket")),
        _ => return unsent.push_back(state.into()),
    };
    warn_unless_sent(state, sent);
}

fn send_unsent() {
    let mut next = UNSENT.lock().front().cloned();
    while let Some(state) = next {
        warn_unless_sent(&state, send(&state, true));
        let mut unsent = UNSENT.lock();
        unsent.pop_front();
        next = unsent.front().cloned();
    }
}

fn send(state: &str, may_wait: bool) -> io::Result<()> {
    let Some(path) = env::var_os(SOCKET_VARIABLE) else { return Ok(()) };
    let address = match path.as_encoded_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(&path)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(!may_wait)?;
    socket.send_to_addr(state.as_bytes(), &address).map(drop)
}

fn warn_unless_sent(state: &str, sent: io::Result<()>) {
    if let Err(error) = sent {
        log::warn!("cannot tell the service manager {state}: {error}");
    }
}
