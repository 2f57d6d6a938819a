//! The HTTP client that `opentelemetry-otlp` sends through: ureq, and our own reading of the collector's replies.

use std::{sync::Arc, time::Duration};

use opentelemetry_http::{Bytes, HttpClient, HttpError, Request, Response};
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceResponse;
use parking_lot::Mutex;
use ureq::{
    Agent,
    http::{HeaderMap, header},
    tls::{RootCerts, TlsConfig},
    unversioned::transport::DefaultConnector,
};

use crate::{
    application::ports::Clock,
    infrastructure::{clock::SystemClock, resolver::CachingResolver, retry_after::retry_after},
};

/// The most that is read of a collector's reply.
const REPLY_BYTES: u64 = 64 << 10;
/// For one request to the collector. It is OTLP's default.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The client for one signal. It blocks its caller, which is the export's own thread.
#[derive(Clone, derive_more::Debug)]
#[debug("Client")]
pub struct Client {
    agent: Agent,
    /// They may be secrets.
    headers: HeaderMap,
    /// The library only says whether an export has failed, so the rest is kept here.
    last_verdict: Arc<Mutex<Option<Verdict>>>,
}

/// What the collector has made of a request.
pub enum Verdict {
    Taken,
    /// It has taken the request, and rejected so many items or given a warning.
    Partial {
        rejected: usize,
        message: String,
    },
    /// The same request may succeed later. The collector may have asked for a pause.
    Unavailable {
        cause: String,
        pause: Duration,
    },
    Refused {
        cause: String,
    },
}

pub fn agent() -> Agent {
    crate::infrastructure::tls::install_provider();
    let config = Agent::config_builder()
        .http_status_as_error(false)
        // Otherwise a redirect is followed by a GET without the body, and looks like success.
        .max_redirects(0)
        .proxy(None)
        .timeout_global(Some(TIMEOUT))
        .user_agent(concat!("ztick/", env!("CARGO_PKG_VERSION")))
        .tls_config(TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build());
    Agent::with_parts(config.build(), DefaultConnector::default(), CachingResolver::default())
}

impl Client {
    pub fn new(agent: Agent, headers: HeaderMap) -> Self {
        Self { agent, headers, last_verdict: Arc::default() }
    }

    /// `None` if no request was made since the last call.
    pub fn take_verdict(&self) -> Option<Verdict> {
        self.last_verdict.lock().take()
    }

    fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, ureq::Error> {
        let (head, mut body) = self.agent.run(request.map(Vec::from))?.into_parts();
        // Reading the body keeps the connection. The status stands even if that fails.
        let body = body.with_config().limit(REPLY_BYTES).read_to_vec();
        Ok(Response::from_parts(head, body.unwrap_or_default().into()))
    }
}

#[async_trait::async_trait]
impl HttpClient for Client {
    async fn send_bytes(&self, mut request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        // The library adds the headers of the usual variables, which may be secrets for another collector than ours.
        let content_type = request.headers_mut().remove(header::CONTENT_TYPE);
        let is_json = content_type.as_ref().is_some_and(|kind| kind == "application/json");
        *request.headers_mut() = self.headers.clone();
        request.headers_mut().extend(content_type.map(|kind| (header::CONTENT_TYPE, kind)));
        let reply = self.send(request);
        let verdict = match &reply {
            Ok(reply) => judge(reply, is_json),
            Err(error) => Verdict::Unavailable { cause: error.to_string(), pause: Duration::ZERO },
        };
        *self.last_verdict.lock() = Some(verdict);
        Ok(reply?)
    }
}

fn judge(reply: &Response<Bytes>, is_json: bool) -> Verdict {
    let cause = format!("HTTP {}", reply.status());
    match reply.status().as_u16() {
        200..300 => match partial_success(reply.body(), is_json) {
            Some((rejected, message)) if rejected > 0 || !message.is_empty() => {
                Verdict::Partial { rejected, message }
            }
            _ => Verdict::Taken,
        },
        // The statuses that OTLP says to retry.
        429 | 502..=504 => {
            let asked = reply.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok());
            let pause = asked.and_then(|value| retry_after(value.trim(), SystemClock.now()));
            Verdict::Unavailable { cause, pause: pause.unwrap_or_default() }
        }
        _ => Verdict::Refused { cause },
    }
}

/// How many items the collector has rejected, and why. The three signals' replies differ only in their fields' names.
fn partial_success(body: &[u8], is_json: bool) -> Option<(usize, String)> {
    if !is_json {
        let partial = <ExportTraceServiceResponse as prost::Message>::decode(body).ok()?.partial_success?;
        return Some((partial.rejected_spans.try_into().unwrap_or(0), partial.error_message));
    }
    let reply: serde_json::Value = serde_json::from_slice(body).ok()?;
    let partial = reply["partialSuccess"].as_object()?;
    let count = partial.iter().find(|(name, _)| name.starts_with("rejected"));
    let count = count.and_then(|(_, count)| count.to_string().trim_matches('"').parse().ok());
    Some((count.unwrap_or(0), reply["partialSuccess"]["errorMessage"].as_str().unwrap_or_default().into()))
}
