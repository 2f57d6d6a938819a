//! Who may make a request: a token's holder, or without tokens a trusted client that is no web page.

use std::{net::IpAddr, rc::Rc, time::Duration};

use super::{dashboard::RecentWrites, framing::Head, response::Failure};
use crate::{
    application::{Code, Refusal},
    domain::excerpt,
    infrastructure::reactor::Peer,
    interfaces::{anonymous::Distrust, node::Node, tokens::Grant},
};

const CHALLENGE: &str = r#"Bearer realm="ztick""#;
/// Tells the dashboard that no token that its user could type would help.
const CHALLENGE_WITHOUT_TOKENS: &str = r#"Bearer realm="ztick", tokens="none""#;

pub struct Guard {
    pub node: Rc<Node>,
    /// Host names without a port.
    pub allowed_hosts: Vec<String>,
    pub recent_writes: RecentWrites,
}

impl Guard {
    /// `None` for a public route that was asked by a client that may use no other. `now` is by the monotonic clock.
    pub fn admit(
        &self,
        head: &Head,
        peer: Peer,
        is_public: bool,
        now: Duration,
    ) -> Result<Option<Grant>, Failure> {
        let Some(grant) = self.node.tokens.anonymous() else { return self.admit_by_token(head, is_public) };
        match self.distrust(head, peer) {
            Some(_) if is_public => Ok(None),
            Some(distrust) => {
                let refusal = self.node.anonymous.refuse(peer.address, distrust, now);
                Err(Failure::from(refusal).with_header("WWW-Authenticate", CHALLENGE_WITHOUT_TOKENS))
            }
            // The dashboard's files hold no data, and once they have loaded, the page shows why the rest is refused.
            None if is_public && head.target.starts_with("/ui") && head.is_from_browser => Ok(None),
            None => {
                self.refuse_web_pages(head, peer, is_public)
                    .map_err(|message| Refusal::new(Code::AuthDenied, message))?;
                Ok(Some(grant))
            }
        }
    }

    fn admit_by_token(&self, head: &Head, is_public: bool) -> Result<Option<Grant>, Failure> {
        let bearer = head.authorization.as_deref().and_then(|value| value.split_once(' '));
        let secret =
            bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, secret)| secret);
        match secret.and_then(|secret| self.node.tokens.grant(secret.trim().as_bytes())) {
            None if !is_public => {
                let message = "a valid token is needed; send Authorization: Bearer <secret>";
                Err(Failure::from(Refusal::new(Code::AuthRequired, message))
                    .with_header("WWW-Authenticate", CHALLENGE))
            }
            grant => Ok(grant),
        }
    }

    /// A proxy or a ztick may run as a trusted user, but it makes its requests for somebody else.
    fn distrust(&self, head: &Head, peer: Peer) -> Option<Distrust> {
        let anonymous = &self.node.anonymous;
        if anonymous.trusts_all {
            None
        } else if head.is_webhook {
            Some(Distrust::Webhook)
        } else {
            anonymous.distrust(peer).or(head.may_be_proxied.then_some(Distrust::Proxied))
        }
    }

    /// `Origin` gives away another site's page. `Host` gives away one that has pointed its own name at us.
    fn refuse_web_pages(&self, head: &Head, peer: Peer, is_public: bool) -> Result<(), String> {
        let host = head.host.as_deref();
        if let Some(origin) = &head.origin {
            let site = origin.split_once("://").map(|(_, site)| site);
            // Behind a proxy that names us in Host, only the browser knows that the page is ours.
            let is_own = |site: &str| {
                host.is_some_and(|host| host.eq_ignore_ascii_case(site))
                    || head.is_same_origin && is_fixed(name_of(site))
            };
            if !site.is_some_and(|site| is_own(site) || self.is_allowed(name_of(site))) {
                return Err(format!(
                    "requests from the web page {} are refused without a token; if that is this dashboard, \
                     add its host to allowed_hosts under [http]",
                    excerpt(origin)
                ));
            }
        }
        let is_checked = peer.came_to_loopback || head.origin.is_some() || head.is_from_browser && !is_public;
        match host.map(name_of).filter(|name| is_checked && !is_fixed(name) && !self.is_allowed(name)) {
            Some(name) => {
                Err(format!("the host {} is not known; add it to allowed_hosts under [http]", excerpt(name)))
            }
            None => Ok(()),
        }
    }

    fn is_allowed(&self, name: &str) -> bool {
        self.allowed_hosts.iter().any(|allowed| name_of(allowed).eq_ignore_ascii_case(name))
    }
}

/// Whether nobody can point this name elsewhere.
fn is_fixed(name: &str) -> bool {
    name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
}

/// Without the port, or the brackets of an IPv6 address.
fn name_of(host: &str) -> &str {
    match host.strip_prefix('[') {
        Some(rest) => rest.split_once(']').map_or(host, |(address, _)| address),
        None => host.split_once(':').map_or(host, |(name, _)| name),
    }
}
