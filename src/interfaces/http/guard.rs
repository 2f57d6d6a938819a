//! Who may make a request: a token's holder, or without an auth file anyone but a web page.

use std::{net::IpAddr, rc::Rc};

use super::{framing::Head, response::Failure};
use crate::{
    application::{Code, Refusal},
    domain::excerpt,
    interfaces::tokens::{Grant, Tokens},
};

pub struct Guard {
    pub tokens: Rc<Tokens>,
    pub on_loopback: bool,
    /// Host names without a port.
    pub allowed_hosts: Vec<String>,
}

impl Guard {
    /// `None` for a public route that was asked without a valid token.
    pub fn admit(&self, head: &Head, is_public: bool) -> Result<Option<Grant>, Failure> {
        if let Some(anyone) = self.tokens.anonymous() {
            // The dashboard's files hold no data, and once they have loaded, the page shows why the rest is refused.
            if is_public && head.target.starts_with("/ui") && head.is_from_browser {
                return Ok(None);
            }
            self.refuse_web_pages(head, is_public)
                .map_err(|message| Refusal::new(Code::AuthDenied, message))?;
            return Ok(Some(anyone));
        }
        let bearer = head.authorization.as_deref().and_then(|value| value.split_once(' '));
        let secret =
            bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, secret)| secret);
        match secret.and_then(|secret| self.tokens.grant(secret.trim().as_bytes())) {
            None if !is_public => {
                let message = "a valid token is needed; send Authorization: Bearer <secret>";
                Err(Failure::new(401, "auth_required", message)
                    .with_header("WWW-Authenticate", "Bearer realm=\"ztick\""))
            }
            grant => Ok(grant),
        }
    }

    /// `Origin` gives away another site's page. `Host` gives away one that has pointed its own name at us.
    fn refuse_web_pages(&self, head: &Head, is_public: bool) -> Result<(), String> {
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
                    "requests from the web page {} are refused without an auth_file; if that is this dashboard, \
                     add its host to allowed_hosts under [http]",
                    excerpt(origin)
                ));
            }
        }
        let is_checked = self.on_loopback || head.origin.is_some() || head.is_from_browser && !is_public;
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
