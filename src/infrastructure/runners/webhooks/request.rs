//! What an attempt sends.

use std::fmt::Write;

use base64::{Engine, prelude::BASE64_STANDARD};
use hmac::{Hmac, Mac};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::Sha256;
use ureq_proto::{
    client::{Call, SendRequestResult, state::RecvResponse},
    http::{self, HeaderMap, HeaderName, HeaderValue, Method, Uri, header},
};

use super::super::{address::Address, message::Message};
use crate::{
    application::ports::Run,
    domain::{Rule, Target},
};

/// All but the unreserved characters of a URL.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const USER_AGENT: &str = concat!("ztick/", env!("CARGO_PKG_VERSION"));

/// What all requests of one rule share.
pub struct Template {
    pub origin: Origin,
    /// Names the receiver in an error.
    pub peer: String,
    method: Method,
    uri: Uri,
    /// They replace those of an attempt.
    headers: HeaderMap,
}

/// Requests to one origin share connections.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    pub is_tls: bool,
    pub host: String,
    pub port: u16,
}

impl Template {
    /// A stored rule may be older than the checks that a new one passes. No error shows its URL or a header's value.
    pub fn of(rule: &Rule) -> Result<Self, String> {
        let Target::Http { method, url } = &rule.target else { unreachable!("only webhooks come here") };
        let mut address = Address::parse(url)?;
        let port = address.url.port_or_known_default().filter(|_| address.url.scheme().starts_with("http"));
        let port = port.ok_or("the rule's URL must start with http:// or https://")?;
        address.url.set_fragment(None);
        let build = || {
            let mut headers = HeaderMap::new();
            headers.insert(header::HOST, address.peer().try_into()?);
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
            Ok::<_, http::Error>(Self {
                origin: Origin { is_tls: address.is_tls(), host: address.host().into(), port },
                peer: address.peer().into(),
                method: method.as_str().try_into()?,
                uri: address.url.as_str().try_into()?,
                headers,
            })
        };
        build().map_err(|error| format!("the rule's request is not valid: {error}"))
    }

    /// All of the request's bytes, and the call that waits for its response. `scratch` takes any header.
    pub fn request(
        &self,
        run: &Run,
        scratch: &mut [u8],
    ) -> Result<(Vec<u8>, Call<RecvResponse>), ureq_proto::Error> {
        let message = matches!(self.method, Method::POST | Method::PUT).then(|| Message::of(run));
        let body = message.as_ref().map_or("", |message| &message.text);
        let mut request = http::Request::new(());
        (*request.method_mut(), *request.uri_mut()) = (self.method.clone(), self.uri.clone());
        *request.headers_mut() = self.headers(run, message.as_ref());

        let (mut call, mut bytes) = (Call::new(request)?.proceed(), Vec::new());
        while !call.can_proceed() {
            let written = call.write(scratch)?;
            bytes.reserve(written + body.len());
            bytes.extend_from_slice(&scratch[..written]);
        }
        bytes.extend_from_slice(body.as_bytes());
        // A response may come before the body has gone out, so the call is told that it has.
        let call = match call.proceed()? {
            Some(SendRequestResult::RecvResponse(call)) => Some(call),
            Some(SendRequestResult::SendBody(mut call)) => {
                call.consume_direct_write(body.len()).map(|()| call.proceed())?
            }
            _ => None,
        };
        Ok((bytes, call.expect("the head is written, the body has its length, and no rule may set expect")))
    }

    fn headers(&self, run: &Run, message: Option<&Message>) -> HeaderMap {
        let (id, timestamp) = (run.id().to_string(), run.started_at.0.div_euclid(1_000_000_000));
        let mut headers = HeaderMap::with_capacity(self.headers.len() + 8);
        let mut add = |name, value| drop(headers.insert(HeaderName::from_static(name), value));
        let ascii = |text: String| HeaderValue::try_from(text).expect("it is printable ASCII");
        if let Some(message) = message {
            add("content-length", message.text.len().into());
            add("content-type", HeaderValue::from_static(message.content_type()));
        }
        let keys = &run.rule.options.signing_keys;
        if !keys.is_empty() {
            add(
                "webhook-signature",
                ascii(signatures(keys, &id, timestamp, message.map_or("", |body| &body.text))),
            );
        }
        add("webhook-id", ascii(id));
        add("webhook-timestamp", timestamp.into());
        add("ztick-job-id", ascii(utf8_percent_encode(&run.job, ESCAPED).to_string()));
        add("ztick-attempt", run.attempt.into());
        if let Some(trace) = run.trace {
            add("traceparent", ascii(trace.parent_header()));
        }
        self.headers.iter().for_each(|(name, value)| drop(headers.insert(name, value.clone())));
        headers
    }
}

/// As the Standard Webhooks specification has it: one for each key, with spaces between them.
fn signatures(keys: &[Vec<u8>], id: &str, timestamp: i64, body: &str) -> String {
    let mut text = String::new();
    for key in keys {
        let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
        let mac = mac.chain_update(format!("{id}.{timestamp}.")).chain_update(body).finalize();
        let _ = write!(
            text,
            "{}v1,{}",
            if text.is_empty() { "" } else { " " },
            BASE64_STANDARD.encode(mac.into_bytes())
        );
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected value comes from the `standardwebhooks` Python package.
    #[test]
    fn the_signature_matches_an_independent_implementation() {
        assert_eq!(
            signatures(&[b"a key of any length".into()], "run", 1_775_822_400, r#"{"a":"é"}"#),
            "v1,lYXdAHELvD0EyRpBQjdXjJSJwXUavBYpip777JQw2kk="
        );
    }
}
