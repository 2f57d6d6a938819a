//! The http runner: one request on the calling thread, over a connection that is kept for the next.

use std::{io::Read, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ureq::{
    Agent, AsSendBody, Body,
    http::{Request, Response, request::Builder},
    tls::{RootCerts, TlsConfig},
};

use super::{address::Address, timed_out};
use crate::{
    application::ports::{Outcome, Run},
    domain::{Message, limits},
};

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
            .max_idle_connections(limits::WEBHOOK_IDLE_CONNECTIONS)
            .max_idle_connections_per_host(limits::WEBHOOK_IDLE_CONNECTIONS)
            .input_buffer_size(2 * limits::READ_BYTES)
            .output_buffer_size(2 * limits::READ_BYTES)
            .user_agent(concat!("ztick/", env!("CARGO_PKG_VERSION")))
            .tls_config(TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build());
        Self(config.build().new_agent())
    }

    /// ureq checks a kept connection before it writes to it, and never sends a request twice.
    pub fn call(&self, run: &Run, method: &str, url: &str, timeout: Duration) -> Outcome {
        let address = match Address::parse(url) {
            Ok(address) => address,
            Err(error) => return Outcome::failure(error),
        };
        let message = matches!(method, "POST" | "PUT").then(|| run.message());
        let request = Request::builder().method(method).uri(address.url.as_str());
        let request = add_headers(request, run, &address, message.as_ref());
        let response = match message {
            Some(message) => self.send(request, message.text, timeout),
            None => self.send(request, (), timeout),
        };
        match response {
            Ok(response) => judge(response),
            Err(ureq::Error::Timeout(_)) => Outcome::failure(timed_out(timeout)),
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

/// Every header of ours is set here.
fn add_headers(request: Builder, run: &Run, address: &Address, body: Option<&Message>) -> Builder {
    let mut request = request
        .header("webhook-id", run.id().to_string())
        .header("webhook-timestamp", run.started_at.0.div_euclid(1_000_000_000))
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
    request
}

/// The status decides, even if the body then breaks off.
fn judge(response: Response<Body>) -> Outcome {
    let status = response.status();
    let mut body = Vec::new();
    // Also after a success: only a connection whose response was read can be used again.
    let _ = response.into_body().into_reader().take(limits::WEBHOOK_RESPONSE_BYTES).read_to_end(&mut body);
    if status.is_success() {
        return Outcome::default();
    }
    let remedy =
        if status.is_redirection() { "; redirects are not followed, so give the final URL" } else { "" };
    let output = body[body.len().saturating_sub(limits::OUTPUT_BYTES)..].to_vec();
    Outcome { error: Some(format!("HTTP status {}{remedy}", status.as_u16())), output }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_keeps_the_tail_of_a_bounded_read() {
        let failed = |body| judge(Response::builder().status(500).body(body).unwrap());
        let long = failed(Body::builder().data(format!("{}end", "x".repeat(10_000))));
        assert_eq!(long.error.as_deref(), Some("HTTP status 500"));
        assert!(long.output.len() == limits::OUTPUT_BYTES && long.output.ends_with(b"xend"));
        let endless = failed(Body::builder().reader(std::io::repeat(b'y')));
        assert_eq!(endless.output, [b'y'; limits::OUTPUT_BYTES]);
    }
}
