//! Name lookups for webhooks. ureq asks before every request, even on a kept connection, and its own
//! resolver starts a thread each time.

#![allow(clippy::disallowed_methods, reason = "answers age in real time")]

use std::{
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use foldhash::HashMap;
use ureq::{
    config::Config,
    http::Uri,
    unversioned::{
        resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver},
        transport::NextTimeout,
    },
};

/// The addresses of a webhook's host are used for this long before they are looked up again.
const LOOKUP_KEPT: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct CachingResolver(Mutex<HashMap<String, (ResolvedSocketAddrs, Instant)>>);

impl Resolver for CachingResolver {
    fn resolve(
        &self,
        uri: &Uri,
        config: &Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let look_up = || DefaultResolver::default().resolve(uri, config, timeout);
        let name = uri
            .scheme()
            .zip(uri.authority())
            .and_then(|(scheme, host)| DefaultResolver::host_and_port(scheme, host));
        let Some(name) = name else { return look_up() };
        if let Ok(address) = name.parse() {
            let mut addresses = self.empty();
            addresses.push(address);
            return Ok(addresses);
        }
        let cache = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let is_fresh = |since: &Instant| since.elapsed() < LOOKUP_KEPT;
        if let Some((addresses, _)) = cache().get(&name).filter(|(_, since)| is_fresh(since)) {
            return Ok(addresses.clone());
        }
        let addresses = look_up()?;
        let mut cache = cache();
        cache.retain(|_, (_, since)| is_fresh(since));
        cache.insert(name, (addresses.clone(), Instant::now()));
        Ok(addresses)
    }
}
