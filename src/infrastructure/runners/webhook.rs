//! The http runner: one request on the calling thread, over a connection that is kept for the next.

use std::{
    io::{self, Read},
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use hmac::{Hmac, Mac};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rustix::io::Errno;
use sha2::Sha256;
use ureq::{
    Agent, AsSendBody, Body,
    http::{Request, Response, request::Builder},
    tls::{RootCerts, TlsConfig},
    unversioned::transport::DefaultConnector,
};

use super::{address::Address, message::Message, timed_out};
use crate::{
    application::ports::{Outcome, Run},
    domain::{Timestamp, limits},
    infrastructure::resolver::{self, CachingResolver},
};

/// A connection's two buffers are twice this each, which bounds the head of a response.
const READ_BYTES: usize = 32 << 10;
/// What is read of a webhook's response. A longer one costs the connection, not the attempt.
const WEBHOOK_RESPONSE_BYTES: u64 = 1 << 20;
/// Idle webhook connections, to one host or to all. Each holds a descriptor and two buffers.
const WEBHOOK_IDLE_CONNECTIONS: usize = 128;
/// All but the unreserved characters of a URL.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub struct Webhooks(Agent);

impl Webhooks {
    pub fn new() -> Self {
        let config = Agent::config_builder()
            .http_status_as_error(false)
            // A followed redirect would drop the body and pass for a delivery.
            .max_redirects(0)
            .proxy(None)
            .max_idle_connections(WEBHOOK_IDLE_CONNECTIONS)
            .max_idle_connections_per_host(WEBHOOK_IDLE_CONNECTIONS)
            .input_buffer_size(2 * READ_BYTES)
            .output_buffer_size(2 * READ_BYTES)
            .user_agent(concat!("ztick/", env!("CARGO_PKG_VERSION")))
            .tls_config(TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build());
        Self(Agent::with_parts(config.build(), DefaultConnector::default(), CachingResolver::default()))
    }

    /// ureq checks a kept connection before it writes to it, and never sends a request twice.
    pub fn call(&self, run: &Run, method: &str, url: &str, timeout: Duration) -> Outcome {
        let address = match Address::parse(url) {
            Ok(address) => address,
            Err(error) => return Outcome::failure(error),
        };
        let message = matches!(method, "POST" | "PUT").then(|| Message::of(run));
        let request = Request::builder().method(method).uri(address.url.as_str());
        let request = add_headers(request, run, &address, message.as_ref());
        let response = match message {
            Some(message) => self.send(request, message.text, timeout),
            None => self.send(request, (), timeout),
        };
        match response {
            Ok(response) => judge(response, run.started_at),
            Err(ureq::Error::Timeout(_)) => Outcome::failure(timed_out(timeout)),
            Err(ureq::Error::Io(error)) if was_never_sent(&error) => Outcome::shortage(error),
            Err(error) => {
                Outcome::failure(format!("the request to {} failed: {}", address.peer(), error.into_io()))
            }
        }
    }

    fn send(
        &self,
        request: Builder,
        body: impl AsSendBody,
        timeout: Duration,
    ) -> Result<Response<Body>, ureq::Error> {
        self.0.run(self.0.configure_request(request.body(body)?).timeout_global(Some(timeout)).build())
    }
}

/// For want of a thread or a descriptor. A want of memory may also show after the request has gone out.
fn was_never_sent(error: &io::Error) -> bool {
    resolver::is_starved(error) || matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

/// The rule's headers come last, and replace ours where they may.
fn add_headers(request: Builder, run: &Run, address: &Address, body: Option<&Message>) -> Builder {
    let (id, timestamp) = (run.id().to_string(), run.started_at.0.div_euclid(1_000_000_000));
    let mut request = request
        .header("webhook-id", &id)
        .header("webhook-timestamp", timestamp)
        .header("ztick-job-id", utf8_percent_encode(&run.job, ESCAPED).to_string())
        .header("ztick-attempt", run.attempt);
    if let Some(body) = body {
        request = request.header("content-type", body.content_type());
    }
    if let Some(trace) = run.trace {
        request = request.header("traceparent", trace.parent_header());
    }
    if !address.user.is_empty() || address.password.is_some() {
        let pair = [&address.user[..], address.password.as_deref().unwrap_or_default()].join(&b':');
        request = request.header("authorization", format!("Basic {}", BASE64_STANDARD.encode(pair)));
    }
    if let Some(key) = &run.rule.options.signing_key {
        request = request
            .header("webhook-signature", signature(key, &id, timestamp, body.map_or("", |body| &body.text)));
    }
    for (name, value) in &run.rule.options.headers {
        if let Some(headers) = request.headers_mut() {
            headers.remove(name);
        }
        request = request.header(name, value);
    }
    request
}

/// As the Standard Webhooks specification has it.
fn signature(key: &[u8], id: &str, timestamp: i64, body: &str) -> String {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    let mac = mac.chain_update(format!("{id}.{timestamp}.")).chain_update(body).finalize();
    format!("v1,{}", BASE64_STANDARD.encode(mac.into_bytes()))
}

/// Seconds, or an HTTP date.
fn retry_after(response: &Response<Body>, sent_at: Timestamp) -> Option<Duration> {
    let value = response.headers().get("retry-after")?.to_str().ok()?.trim();
    if !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(value.parse().map_or(Duration::MAX, Duration::from_secs));
    }
    let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(value).ok()?;
    Some(Timestamp(date.as_second().saturating_mul(1_000_000_000)).since(sent_at))
}

/// The status decides, even if the body then breaks off.
fn judge(response: Response<Body>, sent_at: Timestamp) -> Outcome {
    let status = response.status();
    let retry_after = retry_after(&response, sent_at).filter(|_| matches!(status.as_u16(), 429 | 503));
    let mut body = Vec::new();
    // Also after a success: only a connection whose response was read can be used again.
    let _ = response.into_body().into_reader().take(WEBHOOK_RESPONSE_BYTES).read_to_end(&mut body);
    if status.is_success() {
        return Outcome::default();
    }
    let remedy =
        if status.is_redirection() { "; redirects are not followed, so give the final URL" } else { "" };
    let output = body[body.len().saturating_sub(limits::OUTPUT_BYTES)..].to_vec();
    Outcome {
        error: Some(format!("HTTP status {}{remedy}", status.as_u16())),
        output,
        retry_after,
        is_overloaded: matches!(status.as_u16(), 429 | 503),
        is_withdrawn: false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected value comes from the `standardwebhooks` Python package.
    #[test]
    fn the_signature_matches_an_independent_implementation() {
        assert_eq!(
            signature(b"a key of any length", "run", 1_775_822_400, r#"{"a":"é"}"#),
            "v1,lYXdAHELvD0EyRpBQjdXjJSJwXUavBYpip777JQw2kk="
        );
    }

    #[test]
    fn retry_after_counts_in_both_forms_on_429_and_503_only() {
        let sent_at = Timestamp(1_775_822_400_000_000_000);
        for (status, value, seconds) in [
            (429, "7", Some(7)),
            (503, "Fri, 10 Apr 2026 12:01:00 GMT", Some(60)),
            (500, "7", None),
            (429, "soon", None),
        ] {
            let response = Response::builder()
                .status(status)
                .header("Retry-After", value)
                .body(Body::builder().data(""));
            assert_eq!(judge(response.unwrap(), sent_at).retry_after, seconds.map(Duration::from_secs));
        }
    }

    #[test]
    fn a_failure_keeps_the_tail_of_a_bounded_read() {
        let failed = |body| judge(Response::builder().status(500).body(body).unwrap(), Timestamp(0));
        let long = failed(Body::builder().data(format!("{}end", "x".repeat(10_000))));
        assert_eq!(long.error.as_deref(), Some("HTTP status 500"));
        assert!(long.output.len() == limits::OUTPUT_BYTES && long.output.ends_with(b"xend"));
        let endless = failed(Body::builder().reader(std::io::repeat(b'y')));
        assert_eq!(endless.output, [b'y'; limits::OUTPUT_BYTES]);
    }
}
