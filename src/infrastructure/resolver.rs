//! Name lookups. They block and cannot be timed out, so each takes a thread. ureq's own resolver starts one before
//! every request, even on a kept connection, and panics if it cannot.

#![allow(clippy::disallowed_methods, reason = "answers age in real time")]

use std::{
    io,
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    sync::mpsc,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use parking_lot::Mutex;
use ureq::{
    config::Config,
    http::Uri,
    unversioned::{
        resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver},
        transport::NextTimeout,
    },
};

use super::shortage;

/// The addresses of a host are used for this long before they are looked up again.
pub const LOOKUP_KEPT: Duration = Duration::from_secs(2);
/// As many as ureq takes.
const ADDRESSES: usize = 16;

#[derive(Debug, Default)]
pub struct CachingResolver(Mutex<HashMap<String, (ResolvedSocketAddrs, Instant)>>);

/// Inside an `io::Error`: the lookup failed for want of a descriptor.
#[derive(Debug, thiserror::Error)]
#[error("cannot look a name up: {0}")]
pub struct Starved(io::Error);

/// `deliver` is called once, on a thread of its own. Without one to be had the lookup is made here, and has no timeout.
pub fn look_up(
    host: &str,
    port: u16,
    deliver: impl Fn(io::Result<Vec<SocketAddr>>) + Clone + Send + 'static,
) {
    if look_up_apart(host, port, deliver.clone()).is_err() {
        deliver(addresses(host, port));
    }
}

/// Like `look_up`, but it never blocks. Without a thread it fails, and `deliver` is not called.
pub fn look_up_apart(
    host: &str,
    port: u16,
    deliver: impl FnOnce(io::Result<Vec<SocketAddr>>) + Send + 'static,
) -> io::Result<()> {
    if let Ok(address) = host.trim_matches(['[', ']']).parse::<IpAddr>() {
        deliver(Ok(vec![(address, port).into()]));
        return Ok(());
    }
    let host = host.to_owned();
    shortage::spawn("ztick-lookup", shortage::SMALL_STACK_BYTES, 0, move || deliver(addresses(&host, port)))
}

fn addresses(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    // Without descriptors, the C library says that the name is unknown.
    let starved = |cause| io::Error::other(Starved(cause));
    let found = (host, port).to_socket_addrs().map(Iterator::collect);
    found.map_err(|error| shortage::probe_descriptors().map_or_else(starved, |()| error))
}

pub fn is_starved(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<Starved>())
}

impl Resolver for CachingResolver {
    fn resolve(
        &self,
        uri: &Uri,
        _: &Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let name = uri
            .scheme()
            .zip(uri.authority())
            .and_then(|(scheme, host)| DefaultResolver::host_and_port(scheme, host));
        let name = name.ok_or(ureq::Error::HostNotFound)?;
        let mut addresses = self.empty();
        if let Ok(address) = name.parse() {
            addresses.push(address);
            return Ok(addresses);
        }
        let cache = || self.0.lock();
        let is_fresh = |since: &Instant| since.elapsed() < LOOKUP_KEPT;
        if let Some((addresses, _)) = cache().get(&name).filter(|(_, since)| is_fresh(since)) {
            return Ok(addresses.clone());
        }
        let parts = name.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
        let ((host, port), (sender, answer)) = (parts.ok_or(ureq::Error::HostNotFound)?, mpsc::channel());
        look_up(host, port, move |found| drop(sender.send(found)));
        let found =
            answer.recv_timeout(*timeout.after).map_err(|_| ureq::Error::Timeout(timeout.reason))??;
        found.into_iter().take(ADDRESSES).for_each(|address| addresses.push(address));
        if addresses.is_empty() {
            return Err(ureq::Error::HostNotFound);
        }
        let mut cache = cache();
        cache.retain(|_, (_, since)| is_fresh(since));
        cache.insert(name, (addresses.clone(), Instant::now()));
        Ok(addresses)
    }
}
