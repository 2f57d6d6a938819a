//! The amqp and redis runners. Each URL in use has one thread, which keeps one connection.
//! Rules with `reach=public` have their own, so that they never use a connection that was opened without the check.

#![allow(clippy::disallowed_methods, reason = "an endpoint's thread keeps the deadlines of its runs")]

#[cfg(feature = "amqp")]
mod amqp;
mod desk;
mod endpoint;
#[cfg(feature = "amqp")]
mod lapin_runtime;
mod redis;
mod resp;
#[cfg(test)]
mod tests;

use std::{future::pending, io, pin::Pin, sync::LazyLock, thread, time::Duration};

use desk::{Desk, Failure};
use endpoint::Endpoint;
use foldhash::HashMap;
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    runtime::{Builder, Handle},
    sync::mpsc,
    time::timeout,
};
use tokio_rustls::TlsConnector;

use super::{
    address::{Address, may_pass, within_reach},
    timed_out,
};
use crate::{
    application::ports::{Attempt, Finished, Outcome},
    domain::{Id, Reach, Target, limits},
    infrastructure::{mailbox::Post, resolver, shortage, trust},
};

/// Broker URLs in use at once. Each has a thread and a connection.
const BROKER_ENDPOINTS: usize = 1024;

/// Its one thread watches the sockets and timers of all endpoints, so that an endpoint needs no descriptors for that.
static RUNTIME: LazyLock<Handle> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().expect("a new process has descriptors");
    let handle = runtime.handle().clone();
    let thread =
        thread::Builder::new().name("ztick-broker-io".into()).stack_size(shortage::SMALL_STACK_BYTES);
    thread.spawn(move || runtime.block_on(pending::<()>())).expect("a new process can start a thread");
    handle
});

/// A connection, with or without TLS.
type Stream = Pin<Box<dyn Duplex>>;

trait Duplex: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> Duplex for T {}

/// Dropping it ends the threads. Their open runs get no outcome.
pub struct Brokers {
    /// For rules with `reach=any`, and for those with `reach=public`.
    by_url: [HashMap<String, Endpoint>; 2],
    post: Post<Finished>,
    idle: Duration,
}

impl Brokers {
    pub fn new(post: Post<Finished>, idle: Duration) -> Self {
        // Later the system may have no thread or descriptor to spare for it.
        LazyLock::force(&RUNTIME);
        Self { by_url: Default::default(), post, idle }
    }

    /// Never waits. The run is answered once, within `timeout`.
    pub fn start(&mut self, attempt: Attempt, timeout: Duration) {
        let url = url_of(&attempt.rule.target);
        let reach = attempt.rule.options.reach;
        if let Some(endpoint) = self.by_url[reach as usize].get(url)
            && endpoint.reserve()
        {
            return endpoint.send(attempt, timeout);
        }
        match self.open(url, reach) {
            Ok(endpoint) => endpoint.send(attempt, timeout),
            Err(outcome) => self.post.send(Finished { attempt, outcome }),
        }
    }

    /// A message that has not gone out yet never does. One that has is answered as usual.
    pub fn stop(&self, job: &Id, target: &Target) {
        let url = url_of(target);
        self.by_url.iter().filter_map(|by_url| by_url.get(url)).for_each(|endpoint| endpoint.stop(job));
    }

    /// Connections that have no work close, and their threads end.
    pub fn make_way(&self) {
        self.endpoints().for_each(Endpoint::make_way);
    }

    fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        self.by_url.iter().flat_map(HashMap::values)
    }

    fn open(&mut self, url: &str, reach: Reach) -> Result<&Endpoint, Outcome> {
        for by_url in &mut self.by_url {
            by_url.retain(|_, endpoint| !endpoint.has_retired());
        }
        if self.endpoints().count() >= BROKER_ENDPOINTS {
            return Err(Outcome::shortage(format!(
                "{BROKER_ENDPOINTS} broker URLs are in use, which is the limit"
            )));
        }
        let endpoint = Endpoint::spawn_reserved(
            Address::parse(url, reach).map_err(Outcome::failure)?,
            self.post.clone(),
            self.idle,
        )
        .map_err(|error| Outcome::shortage(format!("cannot start a thread for the broker: {error}")))?;
        Ok(self.by_url[reach as usize].entry(url.to_owned()).insert_entry(endpoint).into_mut())
    }
}

fn url_of(target: &Target) -> &str {
    target.url().expect("only brokers' runs come here")
}

/// The life of one connection. It ends well only when the desk closes.
async fn session(address: &Address, desk: &Desk) -> Result<(), Failure> {
    match address.url.scheme() {
        "redis" | "rediss" => redis::session(address, desk).await,
        #[cfg(feature = "amqp")]
        "amqp" | "amqps" => amqp::session(address, desk).await,
        #[cfg(not(feature = "amqp"))]
        "amqp" | "amqps" => {
            Err(Failure::Lasting("this ztick has no amqp runner; build it with --features amqp".into()))
        }
        _ => Err(Failure::Lasting("the rule's URL is not that of a broker; set the rule again".into())),
    }
}

/// Bounds a handshake, which a steady flow of new runs would otherwise wait on for ever.
async fn connecting<T>(
    address: &Address,
    handshake: impl Future<Output = io::Result<T>>,
) -> Result<T, Failure> {
    let too_slow = |_| Err(io::Error::other(timed_out(limits::NETWORK_TIMEOUT)));
    timeout(limits::NETWORK_TIMEOUT, handshake).await.unwrap_or_else(too_slow).map_err(|error| {
        let cause =
            format!("cannot connect to {}: {}", address.peer(), trust::describe(&error, "SSL_CERT_FILE"));
        // A library may have wrapped the cause, so the system is asked as well.
        if shortage::is_cause_of(&error)
            || resolver::is_starved(&error)
            || shortage::probe_descriptors().is_err()
        {
            Failure::Shortage(cause)
        } else if may_pass(&error) {
            Failure::Passing(cause)
        } else {
            Failure::Lasting(cause)
        }
    })
}

async fn dial(address: &Address, default_port: u16) -> io::Result<TcpStream> {
    let port = address.url.port().unwrap_or(default_port);
    let mut failure = io::Error::other("the host has no address");
    let (sender, mut found) = mpsc::channel(1);
    resolver::look_up(address.host(), port, move |addresses| drop(sender.try_send(addresses)));
    let found = found.recv().await.ok_or_else(|| io::Error::other("the lookup was given up"))??;
    for candidate in within_reach(found, address.reach)? {
        match TcpStream::connect(candidate).await {
            Ok(stream) => return stream.set_nodelay(true).map(|()| stream),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// Starts TLS if the address asks for it.
async fn secure(address: &Address, socket: TcpStream) -> io::Result<Stream> {
    if !address.is_tls() {
        return Ok(Box::pin(socket));
    }
    let name = ServerName::try_from(address.host().to_owned()).map_err(io::Error::other)?;
    let stream = TlsConnector::from(trust::shared_config(address.reach)?).connect(name, socket).await;
    Ok(Box::pin(stream.inspect_err(trust::note_refusal)?))
}
