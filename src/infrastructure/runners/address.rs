//! Where a rule connects to: the parts of its URL, which addresses it may use, and whether a failed connection may
//! succeed later.

use std::{io, net::SocketAddr};

use percent_encoding::percent_decode_str;
use url::Url;

use crate::{
    domain::{MASK, Reach, parse_unambiguous_url},
    infrastructure::trust,
};

pub struct Address {
    /// Without the user and password, so that no library's error can show them.
    pub url: Url,
    pub user: Vec<u8>,
    pub password: Option<Vec<u8>>,
    pub reach: Reach,
    /// False if what reads as the host could be a part of the password.
    may_show_host: bool,
}

/// Inside an `io::Error`, marks it as made by `lasting`.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Lasting(String);

/// An error in connecting that waiting will not mend, such as a wrong password.
pub fn lasting(cause: impl ToString) -> io::Error {
    io::Error::other(Lasting(cause.to_string()))
}

/// Whether an error in connecting may only mean that the target is down for now.
pub fn may_pass(error: &io::Error) -> bool {
    !error.get_ref().is_some_and(|cause| cause.is::<Lasting>()) && trust::refusal(error).is_none()
}

/// Keeps those of a host's addresses that `reach` allows, and fails if that leaves none. The error names no address,
/// since whoever set the rule may not be meant to learn about the private network.
pub fn within_reach(mut found: Vec<SocketAddr>, reach: Reach) -> io::Result<Vec<SocketAddr>> {
    found.retain(|address| reach.allows(address.ip()));
    match reach {
        Reach::Public if found.is_empty() => {
            Err(lasting("the host has no public address, and the rule has reach=public"))
        }
        Reach::Public | Reach::Any => Ok(found),
    }
}

impl Address {
    /// A stored rule may be older than the checks that a new one passes.
    pub fn parse(text: &str, reach: Reach) -> Result<Self, String> {
        let mut url = Url::parse(text).map_err(|error| format!("the rule's URL is not valid: {error}"))?;
        let user = percent_decode_str(url.username()).collect();
        let password = url.password().map(|password| percent_decode_str(password).collect());
        url.set_password(None).and(url.set_username("")).map_err(|()| "the rule's URL has no host")?;
        Ok(Self { url, user, password, reach, may_show_host: parse_unambiguous_url(text).is_some() })
    }

    /// As a resolver or a certificate spells it: an IPv6 address has no brackets.
    pub fn host(&self) -> &str {
        self.url.host_str().unwrap_or_default().trim_matches(['[', ']'])
    }

    /// A broker's vhost or database. Empty if there is none.
    pub fn path(&self) -> String {
        let path = self.url.path();
        percent_decode_str(path.strip_prefix('/').unwrap_or(path)).decode_utf8_lossy().into_owned()
    }

    /// A number in a broker URL's query. A stored rule may be older than the check for one.
    pub fn parameter(&self, name: &str) -> Option<u16> {
        self.url.query_pairs().find(|(given, _)| given == name)?.1.parse().ok()
    }

    pub fn is_tls(&self) -> bool {
        matches!(self.url.scheme(), "https" | "amqps" | "rediss")
    }

    /// Names the peer in an error. A path or a query may hold a token, and is left out.
    pub fn peer(&self) -> &str {
        if self.may_show_host { self.url.authority() } else { MASK }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_certificate_does_not_pass_as_a_broken_handshake_may() {
        let refusal = rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer);
        assert!(!may_pass(&io::Error::other(refusal)));
        assert!(may_pass(&io::Error::other(rustls::Error::AlertReceived(
            rustls::AlertDescription::InternalError
        ))));
    }

    #[test]
    fn of_mixed_addresses_only_the_public_ones_are_kept() {
        let found = ["127.0.0.1:1", "11.0.0.1:1", "[::1]:1"].map(|address| address.parse().unwrap());
        assert_eq!(within_reach(found.into(), Reach::Public).unwrap(), [found[1]]);
        assert_eq!(within_reach(found.into(), Reach::Any).unwrap(), found);
    }
}
