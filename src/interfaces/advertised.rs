//! The addresses that standbys give clients while this node leads.

use std::net::SocketAddr;

use super::config::Config;
use crate::application::ports::Addresses;

/// `line` and `http` are where the listeners are bound.
pub fn addresses(config: &Config, line: SocketAddr, http: Option<SocketAddr>) -> Addresses {
    let own_name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let advertised = config.database.advertise.clone().unwrap_or_else(|| reachable(line, &own_name));
    let host = advertised.rsplit_once(':').map_or("", |(host, _)| host);
    let scheme = if config.http.tls.is_some() { "https" } else { "http" };
    // A link to loopback would lead to the wrong machine, unless the whole group is on one.
    let http = http.filter(|http| !http.ip().is_loopback() || line.ip().is_loopback());
    let own_url = http.map(|http| format!("{scheme}://{}", reachable(http, host)));
    Addresses { http: config.http.advertise.clone().or(own_url), line: advertised }
}

fn reachable(bound: SocketAddr, host: &str) -> String {
    if bound.ip().is_unspecified() { format!("{host}:{}", bound.port()) } else { bound.to_string() }
}
