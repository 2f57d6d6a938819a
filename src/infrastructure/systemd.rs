//! Telling a service manager how the daemon is doing, as sd_notify(3) describes.

use std::{
    env, io,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
};

pub const SOCKET_VARIABLE: &str = "NOTIFY_SOCKET";

/// Does nothing without a service manager.
pub fn notify(state: &str) {
    let Some(path) = env::var_os(SOCKET_VARIABLE) else { return };
    let send = || -> io::Result<usize> {
        let address = match path.as_encoded_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(&path)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to_addr(state.as_bytes(), &address)
    };
    if let Err(error) = send() {
        log::warn!("cannot tell the service manager {state}: {error}");
    }
}
