//! Accepting connections, up to the ceiling.

use std::{
    io,
    net::{self, SocketAddr},
    rc::Rc,
    time::Duration,
};

use mio::{
    Interest, Registry, Token,
    net::{TcpListener, TcpStream},
};

use super::{
    clients::Clients,
    connection::Connection,
    protocol::{Peer, Service},
};
use crate::{
    application::{Code, Refusal},
    infrastructure::{
        socket_owners::{Owner, SocketOwners},
        stream::Stream,
        tls::Identity,
    },
};

/// Connections accepted in one turn.
const ACCEPTS_PER_TURN: usize = 64;
/// Connections past the ceiling that are being told so. Further ones wait in the backlog.
const REFUSED_CONNECTIONS: usize = 64;
/// Before an accept is tried again after a failure, such as a lack of descriptors.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    service: Box<dyn Service>,
    identity: Option<Rc<Identity>>,
    owners: Option<Rc<SocketOwners>>,
    max_connections: usize,
    /// Connections may be waiting.
    pub is_ready: bool,
    /// After a failure, such as running out of descriptors. The backlog holds new clients meanwhile.
    pub paused_until: Option<Duration>,
    /// An accept has failed since the backlog was last empty. Only the first such failure is logged.
    is_failing: bool,
}

impl Listener {
    /// With an `identity` it speaks TLS. With `owners` it finds out who each client on loopback is.
    /// `max_connections` counts those of all listeners.
    pub fn new(
        socket: net::TcpListener,
        service: Box<dyn Service>,
        identity: Option<Rc<Identity>>,
        owners: Option<Rc<SocketOwners>>,
        max_connections: usize,
    ) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        // The default backlog of 128 would make a burst of clients wait a second for a retransmit.
        rustix::net::listen(&socket, i32::MAX)?;
        // Accepted sockets inherit it.
        rustix::net::sockopt::set_tcp_nodelay(&socket, true)?;
        rustix::net::sockopt::set_socket_keepalive(&socket, true)?;
        let socket = TcpListener::from_std(socket);
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            service,
            identity,
            owners,
            max_connections,
            is_ready: false,
            paused_until: None,
            is_failing: false,
        })
    }

    pub fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        registry.register(&mut self.socket, token, Interest::READABLE)
    }

    pub fn can_accept(&self, clients: &Clients) -> bool {
        let room = clients.served() < self.max_connections || clients.turned_away() < REFUSED_CONNECTIONS;
        self.is_ready && self.paused_until.is_none() && room
    }

    pub fn accept(&mut self, registry: &Registry, clients: &mut Clients, now: Duration) {
        self.paused_until.take_if(|until| *until <= now);
        for _ in 0..ACCEPTS_PER_TURN {
            if !self.can_accept(clients) {
                return;
            }
            match self
                .socket
                .accept()
                .and_then(|(socket, peer)| self.seat(socket, peer, registry, clients, now))
            {
                Ok(()) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.is_ready = false;
                    self.is_failing = false;
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut self.is_failing, true) {
                        log::warn!("cannot accept connections for now: {error}");
                    }
                    self.paused_until = Some(now + RETRY_PAUSE);
                }
            }
        }
    }

    fn seat(
        &self,
        mut socket: TcpStream,
        peer: SocketAddr,
        registry: &Registry,
        clients: &mut Clients,
        now: Duration,
    ) -> io::Result<()> {
        registry.register(
            &mut socket,
            Token(clients.next_token()),
            Interest::READABLE | Interest::WRITABLE,
        )?;
        let tls =
            self.identity.as_ref().map(|identity| identity.accept()).transpose().map_err(io::Error::other)?;
        let tls = tls.map(Into::into);
        if clients.served() < self.max_connections {
            let protocol = self.service.accept(self.identify(&socket, peer), now);
            clients.add(Connection::open(Stream::new(socket, tls), protocol, now), true);
        } else {
            let message =
                format!("the limit of {} connections (max_connections) is reached", self.max_connections);
            log::warn!("turned away {peer}: {message}");
            let output = self.service.turn_away(&Refusal::new(Code::Unavailable, message + "; try again"));
            clients.add(Connection::turned_away(Stream::new(socket, tls), output, now), false);
        }
        Ok(())
    }

    fn identify(&self, socket: &TcpStream, address: SocketAddr) -> Peer {
        let came_to_loopback = self.address.ip().to_canonical().is_loopback();
        let owners = self.owners.as_ref().filter(|_| came_to_loopback);
        // Once a connection is reset its input can still be read, while its port may have gone to another user's
        // socket. So the answer counts only if the connection has outlasted the question.
        let owner =
            owners.map(|owners| owners.owner(address, self.address)).filter(|_| socket.peer_addr().is_ok());
        Peer { address, came_to_loopback, owner: owner.unwrap_or(Owner::Unknown) }
    }
}
