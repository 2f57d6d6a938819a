//! Opening a connection to one of a host's addresses. They are tried in turn, so that it never takes two descriptors.

use std::{collections::VecDeque, io, net::SocketAddr, time::Duration};

use mio::{Interest, Registry, Token, net::TcpStream};
use rustls::{ClientConnection, pki_types::ServerName};

use super::request::Origin;
use crate::infrastructure::{stream::Stream, trust};

/// How long an address may be silent before the next is tried, unless the host is known to be slower. It doubles
/// each time that all have been tried.
const PATIENCE: Duration = Duration::from_millis(300);

pub struct Dial {
    /// Those that have not refused. The first is being tried.
    addresses: VecDeque<SocketAddr>,
    patience: Duration,
    tries: usize,
    pub began_at: Duration,
}

impl Dial {
    /// `connect_time` is that of the host's last connection.
    pub fn new(addresses: Vec<SocketAddr>, connect_time: Duration) -> Self {
        Self {
            addresses: addresses.into(),
            patience: PATIENCE.max(3 * connect_time),
            tries: 0,
            began_at: Duration::ZERO,
        }
    }

    /// Tries the first address, and further ones for as long as they fail at once.
    pub fn open(
        &mut self,
        origin: &Origin,
        registry: &Registry,
        token: Token,
        now: Duration,
    ) -> io::Result<Stream> {
        let tls = origin.is_tls.then(|| {
            let name = ServerName::try_from(origin.host.clone()).map_err(io::Error::other)?;
            ClientConnection::new(trust::shared_config(origin.reach)?, name).map_err(io::Error::other)
        });
        let tls = tls.transpose()?;
        let mut socket = loop {
            let address = self.address().ok_or_else(|| io::Error::other("the host has no address"))?;
            match TcpStream::connect(address) {
                Ok(socket) => break socket,
                // For IPv4 that is a want of ports, but here it may be a machine without IPv6.
                Err(error) if address.is_ipv6() && error.kind() == io::ErrorKind::AddrNotAvailable => {
                    self.note_refusal(io::Error::other(error.to_string()))?
                }
                Err(error) => self.note_refusal(error)?,
            }
        };
        socket.set_nodelay(true)?;
        registry.register(&mut socket, token, Interest::READABLE | Interest::WRITABLE)?;
        self.began_at = now;
        Ok(Stream::new(socket, tls.map(Into::into)))
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.addresses.front().copied()
    }

    /// When to give the address up. `None` if it is the only one.
    pub fn deadline(&self) -> Option<Duration> {
        (self.addresses.len() > 1).then(|| self.began_at + self.patience)
    }

    /// Gives the error back if that was the last address.
    pub fn note_refusal(&mut self, error: io::Error) -> io::Result<()> {
        self.addresses.pop_front();
        if self.addresses.is_empty() { Err(error) } else { Ok(()) }
    }

    pub fn note_silence(&mut self) {
        self.addresses.rotate_left(1);
        self.tries += 1;
        if self.tries >= self.addresses.len() {
            self.tries = 0;
            self.patience = 2 * self.patience;
        }
    }
}
