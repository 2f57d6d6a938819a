//! Responses as bytes.

use std::{borrow::Cow, cell::RefCell};

use jiff::fmt::rfc2822::DateTimePrinter;
use serde::Serialize;

use crate::{
    application::{Code, Refusal, ports::Clock},
    domain::Invalid,
    infrastructure::clock::SystemClock,
    interfaces::json,
};

pub const JSON: &str = "application/json";

pub struct Response {
    pub status: u16,
    pub content_type: &'static str,
    /// Further header lines, each ending in CRLF.
    pub headers: Cow<'static, str>,
    pub body: Cow<'static, [u8]>,
}

/// What the request says about how its response is sent.
#[derive(Clone, Copy, Default)]
pub struct Framing {
    pub keep_alive: bool,
    pub is_http_1_0: bool,
    pub omit_body: bool,
}

/// An error response.
#[derive(Debug, Serialize)]
pub struct Failure {
    #[serde(skip)]
    status: u16,
    error: String,
    code: &'static str,
    #[serde(skip)]
    headers: Cow<'static, str>,
}

impl Framing {
    pub const CLOSING: Self = Self { keep_alive: false, is_http_1_0: false, omit_body: false };
}

impl Response {
    pub fn new(status: u16, content_type: &'static str, body: impl Into<Cow<'static, [u8]>>) -> Self {
        Self { status, content_type, headers: "".into(), body: body.into() }
    }

    pub fn json(value: &impl Serialize) -> Self {
        let mut body = Vec::with_capacity(256);
        json::write(&mut body, value);
        Self::new(200, JSON, body)
    }

    pub fn write(&self, out: &mut Vec<u8>, framing: Framing) {
        self.write_head(out, framing, Some(self.body.len()));
        if !framing.omit_body {
            out.extend_from_slice(&self.body);
        }
    }

    /// Without a `length` the body follows in chunks, or for HTTP/1.0 until the connection closes.
    pub fn write_head(&self, out: &mut Vec<u8>, framing: Framing, length: Option<usize>) {
        let mut put = |parts: &[&str]| parts.iter().for_each(|part| out.extend_from_slice(part.as_bytes()));
        let status = ureq_proto::http::StatusCode::from_u16(self.status).expect("it has three digits");
        put(&["HTTP/1.1 ", status.as_str(), " ", status.canonical_reason().unwrap_or_default(), "\r\n"]);
        if self.status != 204 {
            put(&["Content-Type: ", self.content_type, "\r\n"]);
            match length {
                Some(length) => put(&["Content-Length: ", itoa::Buffer::new().format(length), "\r\n"]),
                None if framing.is_http_1_0 => {}
                None => put(&["Transfer-Encoding: chunked\r\n"]),
            }
        }
        let connection = match framing {
            Framing { keep_alive: false, .. } => "Connection: close\r\n",
            Framing { is_http_1_0: true, .. } => "Connection: keep-alive\r\n",
            _ => "",
        };
        with_date(|date| put(&["Date: ", date, "\r\n"]));
        put(&["Cache-Control: no-store\r\n", connection, &self.headers, "\r\n"]);
    }
}

impl Failure {
    pub fn new(status: u16, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, error: message.into(), code, headers: "".into() }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Invalid::value(message).into()
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(404, "not_found", message)
    }

    pub fn with_header(self, name: &str, value: &str) -> Self {
        Self { headers: format!("{}{name}: {value}\r\n", self.headers).into(), ..self }
    }
}

impl From<Refusal> for Failure {
    fn from(Refusal { code, message }: Refusal) -> Self {
        let status = match code {
            Code::InvalidCommand | Code::InvalidArgs => 400,
            Code::AuthRequired => 401,
            Code::AuthDenied => 403,
            Code::NotFound => 404,
            Code::Conflict => 409,
            Code::Exists => 412,
            Code::TooLarge => 413,
            Code::Quota => 429,
            Code::OutcomeUnknown => 500,
            Code::Unavailable | Code::Standby => 503,
        };
        Self::new(status, code.name(), message)
    }
}

impl From<Invalid> for Failure {
    fn from(invalid: Invalid) -> Self {
        Refusal::from(invalid).into()
    }
}

impl From<Failure> for Response {
    fn from(failure: Failure) -> Self {
        let response = Self::json(&failure);
        Self { status: failure.status, headers: failure.headers, ..response }
    }
}

/// It is formatted once a second.
fn with_date(take: impl FnOnce(&str)) {
    thread_local!(static DATE: RefCell<(i64, String)> = const { RefCell::new((i64::MIN, String::new())) });
    let now = SystemClock.now();
    DATE.with_borrow_mut(|(second, text)| {
        if std::mem::replace(second, now.0 / 1_000_000_000) != *second {
            *text = DateTimePrinter::new().timestamp_to_rfc9110_string(&now.to_jiff()).unwrap_or_default();
        }
        take(text);
    });
}
