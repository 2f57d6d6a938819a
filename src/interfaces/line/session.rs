//! One connection: finding its lines, and passing each to the scheduler in order.

use std::{net::SocketAddr, rc::Rc, time::Duration};

use compact_str::CompactString;

use super::{
    advance::Advance,
    owed::{Answer, Entry, Owed},
    parse::{self, Request},
    waits::Wait,
    words::{Words, write_text},
};
use crate::{
    application::{Admission, Code, Command, Refusal, Reply},
    domain::{Invalid, Timestamp, Token, limits},
    infrastructure::reactor::{Context, Io, Need, Peer, Protocol, REQUEST_BYTES},
    interfaces::{anonymous::Distrust, node::Node, tokens::Grant, visitor::Visitor},
};

/// The `AUTH` line. A stranger gets to hold no more than this.
const AUTH_LINE_BYTES: usize = 4 << 10;
/// From connecting to a valid `AUTH` line, so that strangers cannot hold connections.
const AUTH_TIMEOUT: Duration = Duration::from_secs(5);
/// Reading a longer line takes the connection's share of a turn.
const LONG_LINE_BYTES: usize = 128 << 10;
/// Stands for the request id when there is none to repeat.
pub const NO_TAG: &str = "-";

const BOM: &[u8] = "\u{feff}".as_bytes();
/// Worded so that both an HTTP client and a person at a terminal get to see it.
const HTTP_HINT: &str = "HTTP/1.1 400 ERROR invalid_command this port speaks the line protocol; for HTTP see [http]\r\n\
    Content-Type: text/plain\r\nConnection: close\r\n\r\n\
    This port speaks ztick's line protocol. For HTTP, set listen under [http] in the config and use that port.\n";

pub struct Session {
    node: Rc<Node>,
    peer: Option<SocketAddr>,
    /// Why a daemon without tokens does not serve this client.
    distrust: Option<Distrust>,
    /// `None` until the client has sent a valid `AUTH` line, unless it is trusted without one.
    grant: Option<Grant>,
    visitor: Visitor,
    /// By the monotonic clock.
    auth_deadline: Duration,
    owed: Owed,
    /// A request that the scheduler has not taken yet. Nothing after it is read meanwhile.
    held: Option<(CompactString, Request, Timestamp)>,
    /// An `ADVANCE` that is under way, with its request id. Nothing after it is read meanwhile.
    advance: Option<Box<(CompactString, Advance)>>,
    /// How much of the input is known to hold no newline.
    scanned_bytes: usize,
    is_first_line: bool,
    /// No more is read; the connection closes once all is answered.
    closing: bool,
}

impl Session {
    /// Without a `peer`, the client is this process.
    pub fn new(node: Rc<Node>, peer: Option<Peer>, now: Duration) -> Self {
        if let Some(peer) = peer {
            log::info!("client connected: {}", peer.address);
        }
        let distrust =
            peer.filter(|_| !node.tokens.are_required()).and_then(|peer| node.anonymous.distrust(peer));
        Self {
            distrust,
            grant: node.tokens.anonymous().filter(|_| distrust.is_none()),
            visitor: Visitor::new(peer, &node),
            auth_deadline: now + AUTH_TIMEOUT,
            node,
            peer: peer.map(|peer| peer.address),
            owed: Owed::default(),
            held: None,
            advance: None,
            scanned_bytes: 0,
            is_first_line: true,
            closing: false,
        }
    }

    /// Takes one step. An error says what it needs before the next.
    fn step(&mut self, io: &mut Io<'_>, cx: &mut Context<'_>) -> Result<(), Need> {
        self.owed.write(io, cx, &self.node)?;
        if let Some(grant) = &self.grant
            && let Some((Wait { tag, job, received_at }, reply)) = self.owed.waits.next_ended()
        {
            let caller = cx.caller(&grant.scope, &self.visitor.author, false);
            let reply = reply.unwrap_or_else(|| match cx.scheduler.request(caller, Command::ShowJob(job)) {
                Admission::Now(reply) => reply,
                Admission::Later | Admission::Busy(_) => {
                    unreachable!("a read that is behind nothing is answered at once")
                }
            });
            let (answer, request) = (Some(Answer::Reply(reply)), Some(("wait", received_at)));
            self.owed.push_first(Entry { tag, answer, request, as_json: true, job: None });
            return Ok(());
        }
        if self.closing {
            let has_waits = self.grant.is_some() && !self.owed.waits.is_empty();
            return Err(if self.owed.is_empty() && !has_waits { Need::Close } else { Need::Reply });
        }
        if self.owed.is_full(cx.share_bytes) {
            return Err(Need::Reply);
        }
        if let Some((peer, distrust)) = self.peer.zip(self.distrust) {
            return self.turn_away(peer, distrust, io, cx);
        }
        if self.grant.is_none() {
            return self.authenticate(io, cx);
        }
        if let Some((tag, advance)) = self.advance.as_deref_mut() {
            if self.owed.awaits_replies() {
                return Err(Need::Reply);
            }
            let answer = Some(Answer::Reply(advance.go_on(cx.scheduler)?));
            self.owed.push(Entry { tag: std::mem::take(tag), answer, ..Entry::default() });
            self.advance = None;
            return Ok(());
        }
        match self.held.take() {
            Some((tag, request, received_at)) => self.offer(tag, request, received_at, cx),
            None => match self.next_line(io, cx)? {
                Some(line) => self.handle_line(line, cx),
                None => Ok(()),
            },
        }
    }

    /// Answers the first line of a client that is not trusted, whatever it says, and closes.
    fn turn_away(
        &mut self,
        peer: SocketAddr,
        distrust: Distrust,
        io: &Io<'_>,
        cx: &Context<'_>,
    ) -> Result<(), Need> {
        let now = cx.scheduler.monotonic();
        let input = io.input.strip_prefix(BOM).unwrap_or(io.input).trim_ascii_start();
        let newline = memchr::memchr(b'\n', input);
        if newline.is_none() && now < self.auth_deadline && !io.eof && io.input.len() < AUTH_LINE_BYTES {
            return Err(Need::Input);
        }
        self.closing = true;
        let line = input[..newline.unwrap_or(input.len())].trim_ascii_end();
        if is_http(line) {
            self.say(HTTP_HINT);
        } else if !(line.is_empty() && io.eof) {
            // A probe that only connects and hangs up has asked for nothing, so it gets no refusal and no warning.
            let tag = Some(tag_of_bytes(line)).filter(|tag| !tag.eq_ignore_ascii_case("AUTH"));
            self.refuse(tag.unwrap_or(NO_TAG.into()), self.node.anonymous.refuse(peer, distrust, now));
        }
        Ok(())
    }

    /// A client without a valid token is told nothing but `ERROR`.
    fn authenticate(&mut self, io: &mut Io<'_>, cx: &Context<'_>) -> Result<(), Need> {
        let in_time = cx.scheduler.monotonic() < self.auth_deadline;
        let start = &io.input[..io.input.len().min(AUTH_LINE_BYTES)];
        match memchr::memchr(b'\n', start).filter(|_| in_time) {
            Some(newline) => {
                io.input = &io.input[newline + 1..];
                let line =
                    String::from_utf8_lossy(start[..newline].strip_prefix(BOM).unwrap_or(&start[..newline]));
                let mut words = Words::new(line.trim());
                match words.bare() {
                    "" => return Ok(()),
                    word if word.eq_ignore_ascii_case("AUTH") => self.grant = self.grant_for(words),
                    _ => {}
                }
            }
            None if in_time && !io.eof && start.len() < AUTH_LINE_BYTES => return Err(Need::Input),
            None => {}
        }
        self.is_first_line = false;
        self.answer_auth(cx);
        Ok(())
    }

    fn answer_auth(&mut self, cx: &Context<'_>) {
        self.grant.iter().for_each(|grant| self.visitor.note_use(grant, cx.scheduler.now()));
        self.closing = self.grant.is_none();
        self.say(if self.closing { "ERROR\n" } else { "OK\n" });
    }

    /// The secret is the rest of the line, as it stands or as one quoted word.
    fn grant_for(&self, mut words: Words<'_>) -> Option<Grant> {
        self.node.tokens.grant(words.rest().as_bytes()).or_else(|| {
            let word = words.next().ok()?.filter(|word| word.quoted && words.rest().is_empty())?;
            self.node.tokens.grant(word.text.as_bytes())
        })
    }

    /// `None` if the input has come to an end, good or bad.
    fn next_line<'a>(&mut self, io: &mut Io<'a>, cx: &Context<'_>) -> Result<Option<&'a [u8]>, Need> {
        let newline =
            memchr::memchr(b'\n', &io.input[self.scanned_bytes..]).map(|at| self.scanned_bytes + at);
        let line = &io.input[..newline.unwrap_or(io.input.len())];
        self.scanned_bytes = line.len();
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        let line = line.strip_prefix(BOM).unwrap_or(line);
        let refusal = if line.len() > REQUEST_BYTES {
            refusal!(TooLarge, "the line is longer than the limit of 1 MiB (1048576 bytes)")
        } else if let Some(newline) = newline {
            io.input = &io.input[newline + 1..];
            self.scanned_bytes = 0;
            return Ok(Some(line));
        } else if io.eof {
            refusal!(
                InvalidCommand,
                "the last line was not run, since it may be cut short; end it with a newline"
            )
        } else if let Err(refusal) = cx.check_room_for(line.len()) {
            refusal
        } else {
            self.owed.shrink();
            return Err(Need::Input);
        };
        self.closing = true;
        if refusal.code != Code::InvalidCommand || !line.trim_ascii().is_empty() {
            self.refuse(tag_of_bytes(line), refusal);
        }
        Ok(None)
    }

    fn handle_line(&mut self, line: &[u8], cx: &mut Context<'_>) -> Result<(), Need> {
        if line.trim_ascii().is_empty() {
            return Ok(());
        }
        let is_first_line = std::mem::take(&mut self.is_first_line);
        if is_http(line) {
            self.closing = true;
            self.say(HTTP_HINT);
            return Ok(());
        }
        let Ok(line) = str::from_utf8(line) else {
            self.refuse(tag_of_bytes(line), invalid!("the line is not valid UTF-8").into());
            return Ok(());
        };
        let mut words = Words::new(line);
        let tag = words.bare();
        if tag.eq_ignore_ascii_case("AUTH") && (is_first_line || !parse::is_keyword(words.clone().bare())) {
            // It changes the token, or nothing if the daemon has none.
            self.grant = self.grant_for(words);
            self.answer_auth(cx);
            return Ok(());
        }
        let now = cx.scheduler.now();
        let parsed = Invalid::check_size("the request id", tag.len(), limits::ID_BYTES)
            .map_err(Refusal::from)
            .and_then(|()| parse::request(line, tag, words.rest(), now));
        match parsed {
            Ok(request) => {
                log::debug!("request {tag}: {}", request.command);
                if line.len() > LONG_LINE_BYTES {
                    self.held = Some((printable(tag), request, now));
                    return Err(Need::Turn);
                }
                return self.offer(printable(tag), request, now, cx);
            }
            Err(refusal) => match Advance::read(words.rest(), &self.node, now) {
                Some(Ok(advance)) => self.advance = Some(Box::new((printable(tag), advance))),
                Some(Err(refusal)) => self.refuse(printable(tag), refusal),
                None => self.refuse(printable(tag), refusal),
            },
        }
        Ok(())
    }

    fn offer(
        &mut self,
        tag: CompactString,
        Request { command, as_json, job }: Request,
        received_at: Timestamp,
        cx: &mut Context<'_>,
    ) -> Result<(), Need> {
        let request = Some((command.name(), received_at));
        let Some(grant) = &self.grant else { return Err(Need::Close) };
        self.visitor.note_use(grant, received_at);
        let caller = cx.caller(&grant.scope, &self.visitor.author, self.owed.awaits_replies());
        let admission = if matches!(command, Command::Wait(_)) && self.owed.waits.is_full() {
            refusal!(Unavailable, "this connection has as many waits as max_memory_mib allows; try again")
                .into()
        } else {
            cx.scheduler.request(caller, command)
        };
        let answer = match admission {
            Admission::Now(reply) => Some(Answer::Reply(cx.check_room_for_reply(reply))),
            Admission::Later => None,
            Admission::Busy(command) => {
                self.held = Some((tag, Request { command, as_json, job }, received_at));
                return Err(Need::Batch);
            }
        };
        self.owed.push(Entry { tag, answer, request, as_json, job });
        Ok(())
    }

    fn refuse(&mut self, tag: CompactString, refusal: Refusal) {
        self.owed.push(Entry {
            tag,
            answer: Some(Answer::Reply(Reply::Refused(refusal))),
            ..Entry::default()
        });
    }

    fn say(&mut self, text: &'static str) {
        self.owed.push(Entry { answer: Some(Answer::Bare(text)), ..Entry::default() });
    }
}

impl Protocol for Session {
    fn advance(&mut self, io: &mut Io<'_>, cx: &mut Context<'_>) -> Need {
        if self.grant.as_mut().is_some_and(|grant| !self.node.tokens.renew(grant)) {
            return Need::Close;
        }
        self.owed.waits.share_bytes = cx.share_bytes;
        cx.take_steps(|cx| self.step(io, cx).err())
    }

    fn reply(&mut self, reply: Reply) {
        self.owed.take_reply(reply);
    }

    fn unwritten_claims(&self) -> Vec<Token> {
        self.owed.claims()
    }

    fn memory_bytes(&self) -> usize {
        self.owed.memory_bytes()
    }

    fn is_idle(&self) -> bool {
        self.owed.is_empty() && self.owed.waits.is_empty() && self.held.is_none() && self.advance.is_none()
    }

    fn deadline(&self) -> Option<Duration> {
        (self.grant.is_none() && !self.closing).then_some(self.auth_deadline)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some(peer) = self.peer {
            log::info!("client disconnected: {peer}");
        }
    }
}

/// Any web page can make a browser post lines to a local port, but only after a request line.
fn is_http(line: &[u8]) -> bool {
    let Some((start, version)) = line.trim_ascii_end().split_last_chunk::<9>() else { return false };
    matches!(version, [b' ', b'H', b'T', b'T', b'P', b'/', b'0'..=b'9', b'.', b'0'..=b'9'])
        && match str::from_utf8(start).map(|start| start.split_once(' ')) {
            Ok(Some((_method, target))) => !target.contains(' ') && !parse::is_keyword(target),
            _ => false,
        }
}

/// The request id of a line that could not be read as a whole.
fn tag_of_bytes(line: &[u8]) -> CompactString {
    let start = String::from_utf8_lossy(&line[..line.len().min(2 * limits::ID_BYTES)]);
    printable(Words::new(&start).bare())
}

fn printable(tag: &str) -> CompactString {
    if tag.is_empty() || tag.len() > limits::ID_BYTES {
        return NO_TAG.into();
    }
    if tag.bytes().all(|byte| byte.is_ascii_graphic()) {
        return tag.into();
    }
    let mut escaped = Vec::new();
    write_text(&mut escaped, tag);
    CompactString::from_utf8_lossy(&escaped)
}
