//! tokio as lapin's runtime, but for our own kind of connection. lapin's TLS would add some fifty crates to the build.

use std::{
    io::{self, Read, Write},
    net::SocketAddr,
    os::fd::{AsFd, AsRawFd},
    time::{Duration, Instant},
};

use async_compat::Compat;
use async_rs::{Runtime, Tokio, traits::Reactor, util::RuntimeParts};
use futures_lite::io::{AsyncRead, AsyncWrite};
use tokio::time::Sleep;

use super::{RUNTIME, Stream};

#[derive(Clone, Debug)]
pub(super) struct Streams(Tokio);

pub(super) fn runtime() -> Runtime<RuntimeParts<Tokio, Streams>> {
    let tokio = Tokio::default().with_handle(RUNTIME.clone());
    Runtime::new(RuntimeParts::new(tokio.clone(), Streams(tokio)))
}

impl Reactor for Streams {
    type TcpStream = Compat<Stream>;
    type Sleep = Sleep;

    fn register<H: Read + Write + AsFd + AsRawFd + Send + 'static>(
        &self,
        socket: H,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + 'static> {
        self.0.register(socket)
    }

    fn sleep(&self, duration: Duration) -> Sleep {
        self.0.sleep(duration)
    }

    fn interval(&self, period: Duration) -> impl futures_lite::Stream<Item = Instant> + Send + 'static {
        self.0.interval(period)
    }

    fn tcp_connect_addr(
        &self,
        _: SocketAddr,
    ) -> impl Future<Output = io::Result<Compat<Stream>>> + Send + 'static {
        std::future::ready(Err(io::Error::other("lapin is handed its connection, and must not open another")))
    }
}
