//! Where the collector is.

use std::fmt;

use base64::{Engine, prelude::BASE64_STANDARD};
use percent_encoding::percent_decode_str;
use ureq::http::{HeaderMap, HeaderValue, Uri, header};
use url::{Position, Url};

use crate::domain::has_at_after_host;

/// Shown without its user, password and query, any of which may be a secret.
#[derive(Clone, PartialEq)]
pub struct Endpoint {
    /// Without user and password.
    base: Url,
    /// Any of their values may be a secret too.
    pub headers: HeaderMap,
    /// The URL is that of one signal, and gets no path added.
    pub is_whole: bool,
}

impl Endpoint {
    /// The error says what to write, and quotes nothing.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const WANTED: &str = "write the collector's http or https base URL, as in \"http://127.0.0.1:4318\"";
        let mut base = Url::parse(text.trim()).map_err(|_| WANTED)?;
        if !matches!(base.scheme(), "http" | "https") {
            return Err(WANTED);
        }
        // A password with one of these would be taken for a port and a path, and then be shown.
        if has_at_after_host(text) {
            return Err("has an @ after the host; in a password, write / as %2F, ? as %3F and # as %23");
        }
        let authorization = (!base.username().is_empty() || base.password().is_some()).then(|| {
            let pair = format!("{}:{}", base.username(), base.password().unwrap_or_default());
            format!("Basic {}", BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<_>>()))
        });
        base.set_password(None).and(base.set_username("")).map_err(|()| WANTED)?;
        base.set_fragment(None);
        base.as_str().parse::<Uri>().map_err(|_| WANTED)?;
        let authorization = authorization.map(|text| HeaderValue::try_from(text).expect("base64 is ASCII"));
        Ok(Self {
            base,
            headers: authorization.map(|value| (header::AUTHORIZATION, value)).into_iter().collect(),
            is_whole: false,
        })
    }

    pub(super) fn url(&self, signal: &str) -> String {
        if self.is_whole {
            return self.base.to_string();
        }
        format!("{self}/v1/{signal}{}", &self.base[Position::AfterPath..])
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.base[..Position::AfterPath].trim_end_matches('/'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_whose_password_would_be_shown_is_refused() {
        for url in ["http://app:123/a/b@host", "http://app:123?a=b@host", "http://app:123/a@host/../"] {
            assert!(Endpoint::parse(url).is_err_and(|why| why.contains("%2F")), "{url}");
        }
    }

    #[test]
    fn the_signal_goes_between_the_path_and_the_query() {
        let endpoint = Endpoint::parse("https://me:pw@[::1]:4318/otlp/?key=k#part").unwrap();
        assert_eq!(endpoint.url("logs"), "https://[::1]:4318/otlp/v1/logs?key=k");
        assert_eq!(endpoint.to_string(), "https://[::1]:4318/otlp");
    }
}
