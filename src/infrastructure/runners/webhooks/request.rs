//! What an attempt sends.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};
use hmac::{Hmac, Mac};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::Sha256;
use ureq_proto::http::{self, HeaderMap, HeaderName, HeaderValue, Uri, header};

use super::super::{address::Address, message::Message};
use crate::{
    application::ports::Attempt,
    domain::{Reach, Rule, Target},
};

/// All but the unreserved characters of a URL.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// Room for the headers of a usual attempt.
const ATTEMPT_HEAD_BYTES: usize = 384;
const USER_AGENT: &str = concat!("ztick/", env!("CARGO_PKG_VERSION"));

/// What all requests of one rule share.
pub struct Template {
    pub origin: Origin,
    /// Names the receiver in an error.
    pub peer: String,
    /// It asks the receiver to close the connection afterwards.
    pub closes: bool,
    has_body: bool,
    /// The request line, and the headers that every attempt has.
    head: Vec<u8>,
    /// Of the rule's own headers, which replace those of an attempt.
    names: Vec<String>,
}

/// Requests to one origin share connections, and the addresses that were found for its host.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    pub is_tls: bool,
    pub host: String,
    pub port: u16,
    /// Part of the origin, so that a rule with `reach=public` gets nothing that was not checked for it.
    pub reach: Reach,
}

impl Template {
    /// A stored rule may be older than the checks that a new one passes. No error shows its URL or a header's value.
    pub fn of(rule: &Rule) -> Result<Self, String> {
        let Target::Http { method, url } = &rule.target else { unreachable!("only webhooks come here") };
        let mut address = Address::parse(url, rule.options.reach)?;
        let port = address.url.port_or_known_default().filter(|_| address.url.scheme().starts_with("http"));
        let port = port.ok_or("the rule's URL must start with http:// or https://")?;
        address.url.set_fragment(None);
        let build = || {
            let mut headers = HeaderMap::new();
            headers.insert(header::HOST, address.url.authority().try_into()?);
            headers.insert(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));
            headers.insert(header::ACCEPT, HeaderValue::from_static("*/*"));
            if rule.options.at_most_once {
                headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            if !address.user.is_empty() || address.password.is_some() {
                let pair = [&address.user[..], address.password.as_deref().unwrap_or_default()].join(&b':');
                headers.insert(
                    header::AUTHORIZATION,
                    format!("Basic {}", BASE64_STANDARD.encode(pair)).try_into()?,
                );
            }
            for (name, value) in &rule.options.headers {
                headers.insert(HeaderName::try_from(name)?, value.try_into()?);
            }
            let (uri, method) = (Uri::try_from(address.url.as_str())?, method.as_str());
            let target = uri.path_and_query().map_or("/", |target| target.as_str());
            let mut head = format!("{method} {target} HTTP/1.1\r\n").into_bytes();
            for (name, value) in &headers {
                head.extend([name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat());
            }
            Ok::<_, http::Error>(Self {
                origin: Origin {
                    is_tls: address.is_tls(),
                    host: address.host().into(),
                    port,
                    reach: address.reach,
                },
                peer: address.peer().into(),
                closes: headers.get(header::CONNECTION).is_some_and(|value| value == "close"),
                has_body: matches!(method, "POST" | "PUT"),
                head,
                names: rule.options.headers.iter().map(|(name, _)| name.to_ascii_lowercase()).collect(),
            })
        };
        build().map_err(|error| format!("the rule's request is not valid: {error}"))
    }

    /// All of the request's bytes.
    pub fn request(&self, attempt: &Attempt) -> Vec<u8> {
        let message = self.has_body.then(|| Message::of(attempt));
        let body = message.as_ref().map_or("", |message| &message.text);
        let mut id = [0; 32];
        let (id, timestamp) = (attempt.id().spell(&mut id), attempt.started_at.0.div_euclid(1_000_000_000));
        let mut bytes = Vec::with_capacity(self.head.len() + ATTEMPT_HEAD_BYTES + body.len());
        bytes.extend_from_slice(&self.head);
        // Each value is printable ASCII, whatever the job holds.
        let mut add = |name: &str, value: &str| {
            if !self.names.iter().any(|own| own == name) {
                [name, ": ", value, "\r\n"].iter().for_each(|part| bytes.extend_from_slice(part.as_bytes()));
            }
        };
        let mut digits = itoa::Buffer::new();
        if let Some(message) = &message {
            add("content-length", digits.format(body.len()));
            add("content-type", message.content_type());
        }
        let keys = &attempt.rule.options.signing_keys;
        if !keys.is_empty() {
            add("webhook-signature", &signatures(keys, id, timestamp, body));
        }
        add("webhook-id", id);
        add("webhook-timestamp", digits.format(timestamp));
        add("ztick-job-id", &Cow::from(utf8_percent_encode(&attempt.job, ESCAPED)));
        add("ztick-attempt", digits.format(attempt.number));
        if let Some(trace) = attempt.trace {
            add("traceparent", &trace.to_string());
        }
        bytes.extend_from_slice(b"\r\n");
        bytes.extend_from_slice(body.as_bytes());
        bytes
    }
}

/// As the Standard Webhooks specification has it: one for each key, with spaces between them.
fn signatures(keys: &[Vec<u8>], id: &str, timestamp: i64, body: &str) -> String {
    let sign = |key: &Vec<u8>| {
        let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
        let mac = mac.chain_update(format!("{id}.{timestamp}.")).chain_update(body).finalize();
        format!("v1,{}", BASE64_STANDARD.encode(mac.into_bytes()))
    };
    keys.iter().map(sign).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::{super::super::tests::attempt, *};
    use crate::domain::MASK;

    #[test]
    fn an_error_names_no_host_that_may_be_part_of_a_password() {
        for (url, peer) in [
            ("http://u:pw@host:1/a", "host:1"),
            ("http://u:p@ss/word@host/", MASK),
            ("http://u:12/a/b@host", MASK),
        ] {
            assert_eq!(Template::of(&attempt("http", &["GET", url]).rule).unwrap().peer, peer);
        }
    }

    /// The expected value comes from the `standardwebhooks` Python package.
    #[test]
    fn the_signature_matches_an_independent_implementation() {
        assert_eq!(
            signatures(&[b"a key of any length".into()], "run", 1_775_822_400, r#"{"a":"é"}"#),
            "v1,lYXdAHELvD0EyRpBQjdXjJSJwXUavBYpip777JQw2kk="
        );
    }
}
