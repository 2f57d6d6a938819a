//! Reading a response as it arrives, in little memory whatever it is. No I/O.
//!
//! ureq-proto judges the head and frames the body. It wants the whole head at once, with at most 128 headers, so it is
//! shown only the lines that matter. The usual response, a short success that arrives whole, goes a quicker way.

use std::{mem::MaybeUninit, time::Duration};

use ureq_proto::{
    client::{
        Call, RecvBodyResult, RecvResponseResult, SendRequestResult,
        state::{RecvBody, RecvResponse},
    },
    http::{self, StatusCode},
};

use crate::{
    application::ports::{Failure, FailureKind, Outcome},
    domain::{MASK, Timestamp, limits, mask_webhook_url},
    infrastructure::retry_after::retry_after,
};

/// All of a response's head, with any informational ones before it.
const HEAD_BYTES: usize = 256 << 10;
/// What is held of a head, or of a body's framing.
const HELD_BYTES: usize = 4 << 10;
/// What is read of a body. A longer one costs the connection, not the attempt.
const BODY_BYTES: usize = 1 << 20;
const HEEDED_HEADERS: [&[u8]; 5] =
    [b"connection:", b"content-length:", b"keep-alive:", b"retry-after:", b"transfer-encoding:"];
const LOCATION: &[u8] = b"location:";
/// Enough of a line to tell whether it is one of those.
const NAME_BYTES: usize = 18;
/// A response with more headers is not a usual one.
const USUAL_HEADERS: usize = 32;

pub struct Response {
    phase: Phase,
    held: Vec<u8>,
    /// Of the phase that it is in.
    read_bytes: usize,
    pub head: Option<Head>,
    /// Its `Location` header, masked.
    location: Option<String>,
    /// The end of a failure's body.
    tail: Vec<u8>,
}

pub struct Head {
    pub status: StatusCode,
    retry_after: Option<Duration>,
    /// How long the receiver says that it keeps an idle connection.
    pub keep_alive: Option<Duration>,
}

enum Phase {
    /// With where the line under way starts in `held`, or `None` if it is passed over.
    Head(Option<usize>),
    Body(Box<Call<RecvBody>>),
    /// With whether the connection can carry another request.
    Ended(bool),
}

impl Response {
    pub fn new() -> Self {
        Self {
            phase: Phase::Head(Some(0)),
            held: Vec::new(),
            read_bytes: 0,
            head: None,
            location: None,
            tail: Vec::new(),
        }
    }

    pub fn has_begun(&self) -> bool {
        self.read_bytes > 0 || self.head.is_some()
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Ended(_))
    }

    pub fn keeps_connection(&self) -> bool {
        matches!(self.phase, Phase::Ended(true))
    }

    /// Fails only for a bad head. The status decides, even if the body is then bad.
    pub fn feed(&mut self, mut input: &[u8], now: Timestamp) -> Result<(), String> {
        if let Some(head) = (!self.has_begun()).then(|| usual_success(input)).flatten() {
            self.head = Some(head);
            self.phase = Phase::Ended(true);
            return Ok(());
        }
        while !input.is_empty() && matches!(self.phase, Phase::Head(..)) {
            let (line, rest) = input.split_at(memchr::memchr(b'\n', input).map_or(input.len(), |at| at + 1));
            self.feed_head(line, now)?;
            input = rest;
        }
        for piece in input.chunks(HELD_BYTES) {
            if self.feed_body(piece).is_none() {
                self.phase = Phase::Ended(false);
            }
        }
        Ok(())
    }

    /// `None` before the head has come.
    pub fn outcome(&mut self) -> Option<Outcome> {
        let Head { status, retry_after, .. } = self.head.as_ref()?;
        if status.is_success() {
            return Some(Outcome::default());
        }
        let remedy = match &self.location {
            _ if !status.is_redirection() => String::new(),
            Some(location) => format!(" to {location}; redirects are not followed, so give the final URL"),
            None => "; redirects are not followed, so give the final URL".into(),
        };
        let kind = FailureKind::of_http_status(status.as_u16());
        let failure = Failure {
            kind,
            error: format!("HTTP status {}{remedy}", status.as_u16()),
            status: Some(status.as_u16()),
            retry_after: retry_after.filter(|_| kind.shows_overload()),
        };
        Some(Outcome { output: std::mem::take(&mut self.tail), ..failure.into() })
    }

    /// `piece` is a line, or a part of one.
    fn feed_head(&mut self, piece: &[u8], now: Timestamp) -> Result<(), String> {
        let Phase::Head(line_start) = &mut self.phase else { unreachable!("the head is under way") };
        let (held, is_whole) = (&mut self.held, piece.ends_with(b"\n"));
        self.read_bytes += piece.len();
        if self.read_bytes > HEAD_BYTES {
            return Err(format!("the head of its response is longer than {} KiB", HEAD_BYTES >> 10));
        }
        if let Some(start) = *line_start {
            held.extend_from_slice(&piece[..piece.len().min(HELD_BYTES + 1)]);
            let line = &held[start..];
            let is_blank = matches!(line, b"\n" | b"\r\n");
            if start == 0 && !is_blank && line != b"\r" && !b"HTTP/1.".starts_with(&line[..line.len().min(7)])
            {
                return Err("its response is not HTTP/1".into());
            }
            let is_heeded =
                |name: &&[u8]| line.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name));
            // ureq-proto is not shown a location, so that a long or bad one cannot make a success fail.
            let is_location = is_heeded(&LOCATION);
            let is_known = is_whole || line.len() >= if is_location { HELD_BYTES / 2 } else { NAME_BYTES };
            if if start == 0 {
                is_blank
            } else {
                is_known && !is_blank && !HEEDED_HEADERS.iter().any(is_heeded)
            } {
                if is_location && is_whole {
                    self.location = Some(masked(String::from_utf8_lossy(&line[LOCATION.len()..]).trim()));
                }
                held.truncate(start);
                *line_start = None;
            } else if held.len() > HELD_BYTES {
                return Err("its response has a status line or a framing header of several KiB".into());
            } else if is_blank {
                let mut call = sent_call();
                let found = call
                    .try_response(held, false)
                    .map_err(|error| format!("its response is not valid: {error}"))?;
                held.clear();
                // Without one, the head was that of an informational response.
                if let (_, Some(response)) = found {
                    self.begin_body(call, &response, now);
                    return Ok(());
                }
            }
        }
        if is_whole {
            *line_start = Some(held.len());
        }
        Ok(())
    }

    fn begin_body(&mut self, call: Call<RecvResponse>, response: &http::Response<()>, now: Timestamp) {
        let header = |name| response.headers().get(name)?.to_str().ok();
        self.head = Some(Head {
            status: response.status(),
            retry_after: header("retry-after").and_then(|value| retry_after(value.trim(), now)),
            keep_alive: header("keep-alive").and_then(keep_alive),
        });
        self.read_bytes = 0;
        // A 204 has no body. If it announces one all the same, that may come later, and pass for the next response.
        let is_empty = header("transfer-encoding").is_none()
            && header("content-length").is_none_or(|length| length.parse() == Ok(0));
        self.phase = match call.proceed() {
            Some(RecvResponseResult::RecvBody(call)) => Phase::Body(Box::new(call)),
            Some(RecvResponseResult::Redirect(call)) => {
                Phase::Ended(is_empty && !call.must_close_connection())
            }
            Some(RecvResponseResult::Cleanup(call)) => {
                Phase::Ended(is_empty && !call.must_close_connection())
            }
            None => Phase::Ended(false),
        };
    }

    /// `None` if the body is bad or too long, or more follows it.
    fn feed_body(&mut self, piece: &[u8]) -> Option<()> {
        let Phase::Body(call) = &mut self.phase else { return None };
        self.read_bytes += piece.len();
        self.held.extend_from_slice(piece);
        let mut output = [0; HELD_BYTES];
        while let (used @ 1.., decoded) = call.read(&self.held, &mut output).ok()? {
            self.held.drain(..used);
            if self.head.as_ref().is_some_and(|head| !head.status.is_success()) {
                self.tail.drain(
                    ..(self.tail.len() + decoded).saturating_sub(limits::OUTPUT_BYTES).min(self.tail.len()),
                );
                self.tail.extend_from_slice(&output[..decoded]);
            }
        }
        if call.can_proceed() && call.body_mode() != ureq_proto::BodyMode::CloseDelimited {
            let Phase::Body(call) = std::mem::replace(&mut self.phase, Phase::Ended(false)) else {
                return None;
            };
            let must_close = match call.proceed()? {
                RecvBodyResult::Redirect(call) => call.must_close_connection(),
                RecvBodyResult::Cleanup(call) => call.must_close_connection(),
            };
            self.phase = Phase::Ended(!must_close && self.held.is_empty());
        }
        (self.held.len() <= HELD_BYTES && self.read_bytes <= BODY_BYTES).then_some(())
    }
}

/// The head, if `input` is exactly one success of a known length that leaves the connection open. ureq-proto would say
/// the same, and allocate a dozen times to do so.
fn usual_success(input: &[u8]) -> Option<Head> {
    let (mut response, mut headers) =
        (httparse::Response::new(&mut []), [MaybeUninit::uninit(); USUAL_HEADERS]);
    let parsed = httparse::ParserConfig::default().parse_response_with_uninit_headers(
        &mut response,
        Some(input).filter(|input| input.len() <= HELD_BYTES)?,
        &mut headers,
    );
    let Ok(httparse::Status::Complete(head_bytes)) = parsed else { return None };
    let status = StatusCode::from_u16(response.code?).ok().filter(StatusCode::is_success)?;
    let (mut length, mut said) = (None, None);
    for header in response.headers.iter() {
        let (is, value) = (|name| header.name.eq_ignore_ascii_case(name), header.value);
        if is("content-length") && length.is_none() && value.iter().all(u8::is_ascii_digit) {
            length = Some(str::from_utf8(value).ok()?.parse().ok()?);
        } else if is("keep-alive") && said.is_none() && value.is_ascii() {
            said = Some(keep_alive(str::from_utf8(value).ok()?));
        } else if is("connection") && !value.eq_ignore_ascii_case(b"keep-alive")
            || ["content-length", "keep-alive", "transfer-encoding"].into_iter().any(is)
        {
            return None;
        }
    }
    let body_bytes: usize = if status == StatusCode::NO_CONTENT {
        Some(length.unwrap_or(0)).filter(|bytes| *bytes == 0)
    } else {
        length
    }?;
    (response.version == Some(1) && input.len() - head_bytes == body_bytes).then_some(Head {
        status,
        retry_after: None,
        keep_alive: said.flatten(),
    })
}

/// A path alone is hidden as that of a whole URL is.
fn masked(location: &str) -> String {
    if location.contains("//") { mask_webhook_url(location) } else { format!("/{MASK} on the same host") }
}

/// Responses to all of our methods are framed alike, so the call is for the request that is quickest to make.
fn sent_call() -> Call<RecvResponse> {
    let mut call = Call::new(http::Request::new(())).expect("it is a plain GET").proceed();
    let sent = call.write(&mut [0; 64]).and_then(|_| call.proceed());
    let Ok(Some(SendRequestResult::RecvResponse(call))) = sent else { unreachable!("it is a plain GET") };
    call
}

/// As in `timeout=5, max=100`.
fn keep_alive(value: &str) -> Option<Duration> {
    let mut pairs = value.split(',').filter_map(|pair| pair.split_once('='));
    let (_, seconds) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case("timeout"))?;
    seconds.trim().trim_matches('"').parse().ok().map(Duration::from_secs)
}

/// For the fuzzer and the tests: what becomes of a GET whose response arrives in pieces of this size.
#[cfg(any(test, fuzzing))]
pub fn read_in_pieces(input: &[u8], piece_bytes: usize) -> Result<Response, String> {
    let mut response = Response::new();
    for piece in input.chunks(piece_bytes) {
        response.feed(piece, Timestamp(1_775_822_400_000_000_000))?;
        assert!(response.held.len() <= 2 * HELD_BYTES && response.tail.len() <= limits::OUTPUT_BYTES);
    }
    Ok(response)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The same, in whatever pieces it arrives.
    fn read(input: &str) -> Result<(Option<Outcome>, bool), String> {
        let read = |piece_bytes| {
            read_in_pieces(input.as_bytes(), piece_bytes)
                .map(|mut response| (response.outcome(), response.keeps_connection()))
        };
        [1, 7, 5000]
            .into_iter()
            .for_each(|piece_bytes| assert_eq!(read(piece_bytes), read(usize::MAX), "{input:.80}"));
        read(usize::MAX)
    }

    #[test]
    fn a_success_needs_only_its_head_and_keeps_the_connection_only_if_it_ends_cleanly() {
        let many = "x-header: 1\r\n".repeat(200) + &format!("set-cookie: {}\r\n", "x".repeat(100_000));
        for (rest, keeps_connection) in [
            ("content-length: 2\r\n\r\nok", true),
            (&format!("{many}Content-Length:0\r\n\r\n"), true),
            ("transfer-encoding: chunked\r\n\r\n2\r\nok\r\n0\r\ntrailer: 1\r\n\r\n", true),
            ("no colon\ncontent-length: 0\n\n", true),
            ("content-length: 3\r\n\r\nok", false),
            ("content-length: 1\r\n\r\nok", false),
            ("connection: close\r\ncontent-length: 0\r\n\r\n", false),
            ("transfer-encoding: chunked\r\n\r\nrubbish\r\n", false),
            ("\r\nuntil it closes", false),
        ] {
            let response =
                format!("HTTP/1.1 103 Early Hints\r\nlink: x\r\n\r\n\r\nHTTP/1.1 200 OK\r\n{rest}");
            assert_eq!(read(&response), Ok((Some(Outcome::default()), keeps_connection)), "{rest:.80}");
        }
    }

    #[test]
    fn a_204_that_announces_a_body_succeeds_and_loses_its_connection() {
        for (header, keeps_connection) in
            [("content-length: 0", true), ("content-length: 2", false), ("transfer-encoding: chunked", false)]
        {
            let response = format!("HTTP/1.1 204 No Content\r\n{header}\r\n\r\n");
            assert_eq!(read(&response), Ok((Some(Outcome::default()), keeps_connection)), "{header}");
        }
    }

    #[test]
    fn the_quick_way_takes_the_usual_successes_and_judges_as_the_slow_way_does() {
        let statuses =
            ["HTTP/1.1 200 OK", "HTTP/1.1 204", "HTTP/1.0 200 OK", "HTTP/1.1 100 Go", "HTTP/1.1 500 No"];
        let lines = [
            "",
            "Date: today\r\n",
            "Content-Length: 0\r\n",
            "content-length: 2\r\n",
            "content-length: +2\r\n",
            "content-length: 99999999999999999999\r\n",
            "Connection: Keep-Alive\r\n",
            "connection: keep-alive, close\r\n",
            "Keep-Alive: timeout=5\r\n",
            "keep-alive: timeout=7, é\r\n",
            "transfer-encoding: chunked\r\n",
            " content-length: 2\r\n",
        ];
        let judge = |input: &str, piece_bytes| {
            let mut response = read_in_pieces(input.as_bytes(), piece_bytes).ok()?;
            Some((response.outcome(), response.keeps_connection(), response.head?.keep_alive))
        };
        for (status, body) in statuses.iter().flat_map(|status| ["", "ok", "okay"].map(|body| (status, body)))
        {
            for (a, b, c) in
                lines.iter().flat_map(|a| lines.iter().flat_map(move |b| lines.map(|c| (a, b, c))))
            {
                let input = format!("{status}\r\n{a}{b}{c}\r\n{body}");
                if usual_success(input.as_bytes()).is_some() {
                    assert_eq!(judge(&input, usize::MAX), judge(&input, 1), "{input}");
                }
            }
        }
        for usual in [
            "HTTP/1.1 204 No Content\r\n\r\n",
            "HTTP/1.1 200 OK\r\nConnection: keep-alive\r\nKeep-Alive: timeout=5\r\nContent-Length: 2\r\n\r\nok",
        ] {
            assert!(usual_success(usual.as_bytes()).is_some(), "{usual}");
        }
    }

    #[test]
    fn a_bad_or_endless_head_is_named() {
        for (response, cause) in [
            ("SSH-2.0-OpenSSH", "not HTTP/1"),
            ("HTTP/1.1 two hundred\r\n\r\n", "not valid"),
            ("HTTP/1.1 200 OK\r\ncontent-length: 1\r\ncontent-length: 2\r\n\r\n", "not valid"),
            (&format!("HTTP/1.1 200 {}", "x".repeat(5000)), "several KiB"),
            (&format!("HTTP/1.1 200 OK\r\nx: {}", "x".repeat(HEAD_BYTES)), "longer than 256 KiB"),
            (&"HTTP/1.1 100 Continue\r\n\r\n".repeat(11_000), "longer than 256 KiB"),
        ] {
            assert!(read(response).is_err_and(|error| error.contains(cause)), "{response:.80}");
        }
    }

    #[test]
    fn some_statuses_show_overload_and_their_retry_after_counts_in_every_form() {
        for (status, value, seconds) in [
            (429, "7", Some(7)),
            (503, "Fri, 10 Apr 2026 12:01:00 GMT", Some(60)),
            (503, "Friday, 10-Apr-26 12:02:00 GMT", Some(120)),
            (503, "Fri Apr 10 12:03:00 2026", Some(180)),
            (503, "Fri May  1 12:00:00 2026", Some(21 * 86_400)),
            (502, "7", Some(7)),
            (500, "7", None),
            (504, "7", Some(7)),
            (429, "soon", None),
        ] {
            let outcome =
                read(&format!("HTTP/1.1 {status} No\r\nRetry-After: {value}\r\n\r\n")).unwrap().0.unwrap();
            let failure = outcome.as_failure().unwrap();
            assert_eq!(failure.retry_after, seconds.map(Duration::from_secs));
            assert_eq!(failure.kind.shows_overload(), [429, 502, 503, 504].contains(&status));
            assert_eq!(outcome.is_turned_away(), [429, 502, 503].contains(&status));
        }
    }

    #[test]
    fn a_failure_keeps_the_tail_of_a_bounded_read() {
        let failed =
            |body: String| read_in_pieces(format!("HTTP/1.1 500 No\r\n\r\n{body}").as_bytes(), 1000).unwrap();
        let long = failed(format!("{}end", "x".repeat(10_000))).outcome().unwrap();
        assert_eq!(long.error(), Some("HTTP status 500"));
        assert!(long.output.len() == limits::OUTPUT_BYTES && long.output.ends_with(b"xend"));
        let mut endless = failed("y".repeat(2 * BODY_BYTES) + "end");
        assert!(endless.has_ended());
        assert_eq!(endless.outcome().unwrap().output, [b'y'; limits::OUTPUT_BYTES]);
    }
}
