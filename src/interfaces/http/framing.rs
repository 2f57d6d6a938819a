//! Where a request's head and body end. httparse reads the syntax and judges none of this.

use std::borrow::Cow;

use compact_str::CompactString;

use super::response::{Failure, Framing};
use crate::infrastructure::reactor::REQUEST_BYTES;

/// The head of an HTTP request, which is parsed from its start whenever a line of it arrives.
pub const HTTP_HEAD_BYTES: usize = 32 << 10;
/// Headers of one request. They are parsed into an array on the stack.
const HTTP_HEADERS: usize = 256;
/// A chunked body with its framing: room for a full body in chunks of one byte.
const HTTP_CHUNKED_BYTES: usize = 7 << 20;

#[derive(Default)]
pub struct Head {
    pub method: CompactString,
    /// The path and the query, still percent-encoded.
    pub target: String,
    pub framing: Framing,
    pub body: Body,
    pub expects_continue: bool,
    pub host: Option<CompactString>,
    pub origin: Option<CompactString>,
    pub authorization: Option<CompactString>,
    pub request_id: Option<CompactString>,
    pub if_none_match: Option<CompactString>,
    pub idempotency_key: Option<CompactString>,
    pub if_match: Option<CompactString>,
    /// What a proxy has taken off the start of the path, without a slash at its end.
    pub prefix: CompactString,
    pub may_be_proxied: bool,
    /// A ztick sends it for a job. No rule can leave out the header that shows this.
    pub is_webhook: bool,
    pub is_from_browser: bool,
    /// A browser says that the page which asks is from the site that it asks.
    pub is_same_origin: bool,
}

/// A body stays in the connection's input until it is whole, where it counts against the limits.
#[derive(Debug, PartialEq)]
pub enum Body {
    Length(usize),
    /// The input holds whole chunks up to `scanned_bytes`, with `data_bytes` in them.
    Chunked {
        scanned_bytes: usize,
        data_bytes: usize,
    },
}

/// What is at the start of the input and how many bytes it takes, or `None` if it is not whole yet.
type Found<T> = Result<Option<(T, usize)>, Failure>;

impl Head {
    pub fn parse(input: &[u8]) -> Found<Self> {
        let mut headers = [const { std::mem::MaybeUninit::uninit() }; HTTP_HEADERS];
        let mut request = httparse::Request::new(&mut []);
        let within_limit = &input[..input.len().min(HTTP_HEAD_BYTES)];
        match request.parse_with_uninit_headers(within_limit, &mut headers) {
            Ok(httparse::Status::Complete(length)) => Ok(Some((Self::judge(&request)?, length))),
            Ok(httparse::Status::Partial) if input.len() < HTTP_HEAD_BYTES => Ok(None),
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
                let message =
                    format!("the request's head is past the limit of 32 KiB or {} headers", HTTP_HEADERS);
                Err(Failure::new(431, "too_large", message))
            }
            Err(error) => Err(Failure::invalid(format!("not an HTTP/1.1 request: {error}"))),
        }
    }

    fn judge(request: &httparse::Request<'_, '_>) -> Result<Self, Failure> {
        let method = request.method.unwrap_or_default();
        let is_http_1_0 = request.version == Some(0);
        let mut head = Self {
            method: method.into(),
            target: request.path.unwrap_or_default().to_owned(),
            framing: Framing { keep_alive: !is_http_1_0, is_http_1_0, omit_body: method == "HEAD" },
            // nginx shows itself by nothing else.
            may_be_proxied: is_http_1_0,
            ..Self::default()
        };
        let (mut length, mut encoding, mut closes) = (None, None, false);
        let (mut is_mozilla, mut has_language) = (false, false);
        for header in &*request.headers {
            let value = || String::from_utf8_lossy(header.value.trim_ascii());
            let has = |word: &str| value().split(',').any(|item| item.trim().eq_ignore_ascii_case(word));
            let name = CompactString::from(header.name).to_ascii_lowercase();
            let only_one = match name.as_str() {
                "content-length" => &mut length,
                "transfer-encoding" => &mut encoding,
                "host" => &mut head.host,
                "origin" => &mut head.origin,
                "authorization" => &mut head.authorization,
                "if-none-match" => &mut head.if_none_match,
                "idempotency-key" => &mut head.idempotency_key,
                name => {
                    match name {
                        "connection" => {
                            closes |= has("close");
                            head.framing.keep_alive |= has("keep-alive");
                        }
                        "expect" => head.expects_continue = has("100-continue") && !is_http_1_0,
                        "x-request-id" => head.request_id = Some(value().chars().take(128).collect()),
                        "if-match" => head.if_match = Some(value().into()),
                        "x-forwarded-prefix" => {
                            head.prefix = plain_prefix(&value()).unwrap_or_default().into();
                            head.may_be_proxied = true;
                        }
                        "forwarded" | "via" | "x-real-ip" => head.may_be_proxied = true,
                        _ if name.starts_with("x-forwarded-") => head.may_be_proxied = true,
                        "ztick-job-id" => head.is_webhook = true,
                        "sec-fetch-site" => {
                            (head.is_from_browser, head.is_same_origin) = (true, has("same-origin"))
                        }
                        // Over plain HTTP a browser sends no Sec-Fetch-Site. Other clients send either of the last two.
                        "referer" => head.is_from_browser = true,
                        "user-agent" => is_mozilla = header.value.starts_with(b"Mozilla/"),
                        "accept-language" => has_language = true,
                        _ => {}
                    }
                    continue;
                }
            };
            if only_one
                .replace(value().into())
                .is_some_and(|first| first != value() || name == "transfer-encoding")
            {
                return Err(Failure::invalid(format!("the header {name} is given twice")));
            }
        }
        head.framing.keep_alive &= !closes;
        head.is_from_browser |= is_mozilla && has_language;
        head.body = Body::announced(length.as_deref(), encoding.as_deref(), is_http_1_0)?;
        head.split_absolute_target();
        Ok(head)
    }

    /// A proxy may send `http://host/path`, whose host then counts instead of the header's.
    fn split_absolute_target(&mut self) {
        if let Some(rest) = ["http://", "https://"].iter().find_map(|scheme| self.target.strip_prefix(scheme))
        {
            let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            self.host = Some(host.into());
            self.target = path.to_owned();
        }
    }
}

impl Default for Body {
    fn default() -> Self {
        Self::Length(0)
    }
}

impl Body {
    pub fn take<'a>(&mut self, input: &'a [u8]) -> Found<Cow<'a, [u8]>> {
        let (scanned_bytes, data_bytes) = match self {
            Self::Length(length) => return Ok(input.get(..*length).map(|body| (body.into(), *length))),
            Self::Chunked { scanned_bytes, data_bytes } => (scanned_bytes, data_bytes),
        };
        loop {
            let Some((data, length)) = chunk(&input[*scanned_bytes..], *data_bytes)? else { return Ok(None) };
            *scanned_bytes += length;
            *data_bytes += data.len();
            if *scanned_bytes > HTTP_CHUNKED_BYTES {
                return Err(too_large());
            }
            if data.is_empty() {
                break;
            }
        }
        let (mut body, mut at) = (Vec::with_capacity(*data_bytes), 0);
        while at < *scanned_bytes
            && let Some((data, length)) = chunk(&input[at..], 0)?
        {
            body.extend_from_slice(data);
            at += length;
        }
        Ok(Some((body.into(), at)))
    }

    fn announced(length: Option<&str>, encoding: Option<&str>, is_http_1_0: bool) -> Result<Self, Failure> {
        match (length, encoding) {
            (None, None) => Ok(Self::Length(0)),
            (Some(_), Some(_)) => Err(Failure::invalid("give Content-Length or Transfer-Encoding, not both")),
            (None, Some(encoding)) if encoding.eq_ignore_ascii_case("chunked") && !is_http_1_0 => {
                Ok(Self::Chunked { scanned_bytes: 0, data_bytes: 0 })
            }
            (None, Some(_)) => Err(Failure::invalid("the only Transfer-Encoding is chunked, in HTTP/1.1")),
            (Some(length), None)
                if !length.is_empty() && length.bytes().all(|byte| byte.is_ascii_digit()) =>
            {
                let length = length.parse().ok().filter(|length| *length <= REQUEST_BYTES);
                length.map(Self::Length).ok_or_else(too_large)
            }
            (Some(_), None) => Err(Failure::invalid("Content-Length must be a number")),
        }
    }
}

/// The data of the chunk at the start of `input`, and the chunk's length. The last one has no data,
/// and takes the trailers with it.
fn chunk(input: &[u8], data_bytes_so_far: usize) -> Found<&[u8]> {
    let malformed = || Failure::invalid("the body's chunks are malformed");
    let within_limit = &input[..input.len().min(HTTP_HEAD_BYTES)];
    let unfinished = || if input.len() < HTTP_HEAD_BYTES { Ok(None) } else { Err(malformed()) };
    if input.first().is_some_and(|byte| !byte.is_ascii_hexdigit()) {
        return Err(malformed());
    }
    let httparse::Status::Complete((start, size)) =
        httparse::parse_chunk_size(within_limit).map_err(|_| malformed())?
    else {
        return unfinished();
    };
    // A proxy in front could take a bare line feed in an extension for the end of the line.
    if input[..start - 1].contains(&b'\n') {
        return Err(malformed());
    }
    if size > (REQUEST_BYTES - data_bytes_so_far) as u64 {
        return Err(too_large());
    }
    if size == 0 {
        let mut trailers = [httparse::EMPTY_HEADER; HTTP_HEADERS];
        return match httparse::parse_headers(&within_limit[start..], &mut trailers)
            .map_err(|_| malformed())?
        {
            httparse::Status::Complete((length, _)) => Ok(Some((&[], start + length))),
            httparse::Status::Partial => unfinished(),
        };
    }
    let end = start + size as usize;
    match input.get(end..end + 2) {
        None => Ok(None),
        Some(b"\r\n") => Ok(Some((&input[start..end], end + 2))),
        Some(_) => Err(malformed()),
    }
}

/// `None` for one that could lead a link to another site, or out of its header.
fn plain_prefix(value: &str) -> Option<&str> {
    let is_plain = value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~%".contains(&byte));
    (is_plain && value.starts_with('/') && !value.starts_with("//")).then(|| value.trim_end_matches('/'))
}

fn too_large() -> Failure {
    Failure::new(413, "too_large", "the body is longer than the limit of 1 MiB (1048576 bytes)")
}
