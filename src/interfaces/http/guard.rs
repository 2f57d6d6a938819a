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
            self.refuse_web_pages(head).map_err(|message| Refusal::new(Code::AuthDenied, message))?;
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
    fn refuse_web_pages(&self, head: &Head) -> Result<(), String> {
        let host = head.host.as_deref();
        if let Some(origin) = &head.origin {
            let site = origin.split_once("://").map(|(_, site)| site);
            let is_own = |site: &str| host.is_some_and(|host| host.eq_ignore_ascii_case(site));
            if !site.is_some_and(|site| is_own(site) || self.is_allowed(name_of(site))) {
                return Err(format!(
                    "requests from the web page {} are refused without an auth_file",
                    excerpt(origin)
                ));
            }
        }
        let Some(name) = host.map(name_of).filter(|_| self.on_loopback || head.origin.is_some()) else {
            return Ok(());
        };
        if name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok() || self.is_allowed(name) {
            return Ok(());
        }
        Err(format!("the host {} is not known; add it to allowed_hosts under [http]", excerpt(name)))
    }

    fn is_allowed(&self, name: &str) -> bool {
        self.allowed_hosts.iter().any(|allowed| name_of(allowed).eq_ignore_ascii_case(name))
    }
}

/// Without the port, or the brackets of an IPv6 address.
fn name_of(host: &str) -> &str {
    match host.strip_prefix('[') {
        Some(rest) => rest.split_once(']').map_or(host, |(address, _)| address),
        None => host.split_once(':').map_or(host, |(name, _)| name),
    }
}
