//! One HTTP connection. Its requests are served one after the other.

use std::{rc::Rc, time::Duration};

use compact_str::CompactString;

use super::{
    action::{Action, Then},
    dashboard,
    framing::{Body, HTTP_HEAD_BYTES, Head},
    guard::Guard,
    listing::{Of, Stream},
    response::{Failure, Framing, JSON, Response},
    routes::Route,
    walk::Walking,
};
use crate::{
    application::{Admission, ClaimStatus, Command, Reply, UNKNOWN_COMMAND, ports::Event},
    domain::{Scope, Timestamp, Token},
    infrastructure::reactor::{Context, Io, Need, Peer, Protocol},
    interfaces::{
        json::{BatchJson, ClaimedJson, JobJson, JobsReader, PageJson, RuleJson},
        node::Node,
        tokens::Grant,
        visitor::Visitor,
    },
};

/// From a request's first byte to the end of its head, so that strangers cannot hold connections.
const HTTP_HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// From there to the end of its body.
const HTTP_BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// Between HTTP requests. Longer than clients and proxies keep a connection, so that they close first.
const HTTP_IDLE_TIMEOUT: Duration = Duration::from_secs(660);
/// The same, until the client has shown a token, so that strangers cannot hold connections.
const STRANGER_IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// Jobs take ten times the memory of their JSON, so only this many bodies of over `LARGE_BODY_BYTES` are read at once.
const LARGE_READS: usize = 2;
const LARGE_BODY_BYTES: usize = 32 << 10;
/// Between the looks of a further one at whether it may go on.
const QUEUE_PAUSE: Duration = Duration::from_millis(5);
const PROMETHEUS: &str = "text/plain; version=0.0.4; charset=utf-8";
const NO_REQUEST_ID: &str = "http";

pub struct Session {
    node: Rc<Node>,
    guard: Rc<Guard>,
    peer: Peer,
    /// Of the latest request. Revoking it closes the connection.
    grant: Option<Grant>,
    visitor: Visitor,
    /// The connection is not trusted without a token, and no request so far has had one.
    is_stranger: bool,
    state: State,
    /// By the monotonic clock: when the client has taken too long over what it owes.
    deadline: Option<Duration>,
}

enum State {
    /// `scanned_bytes` of the head have come.
    Head {
        scanned_bytes: usize,
    },
    Body(Box<Head>, &'static Route),
    /// Its body waits for other large ones to be read.
    Queued(Box<Head>, &'static Route),
    Reading(Exchange, Box<JobsReader>),
    Read(Exchange, Command),
    /// The scheduler was too busy to take the command.
    Held(Exchange, Command),
    Asked(Exchange, Option<Reply>),
    Listing(Exchange, Box<Stream>),
    Walking(Exchange, Walking),
    Closed,
}

/// A request that has become a command.
#[derive(Default)]
struct Exchange {
    framing: Framing,
    path_prefix: CompactString,
    command: &'static str,
    request_id: CompactString,
    received_at: Timestamp,
    then: Then,
    /// Its place among the large bodies, until the scheduler has taken its command.
    large_read: Option<Rc<()>>,
}

/// The next state, and what it needs before it can go on.
type Step = (State, Option<Need>);

impl Session {
    pub fn new(node: Rc<Node>, guard: Rc<Guard>, peer: Peer, now: Duration) -> Self {
        let deadline = Some(now + HTTP_HEAD_TIMEOUT);
        Self {
            is_stranger: node.tokens.are_required() || node.anonymous.distrust(peer).is_some(),
            visitor: Visitor::new(Some(peer), &node),
            node,
            guard,
            peer,
            grant: None,
            state: State::Head { scanned_bytes: 0 },
            deadline,
        }
    }

    fn step(&mut self, state: State, io: &mut Io<'_>, cx: &mut Context<'_>) -> Step {
        match state {
            State::Closed => (state, Some(Need::Close)),
            _ if io.output_is_full() && self.is_stranger => {
                let now = cx.scheduler.monotonic();
                let is_late = *self.deadline.get_or_insert(now + HTTP_HEAD_TIMEOUT) <= now;
                if is_late { (State::Closed, None) } else { (state, Some(Need::Output)) }
            }
            _ if io.output_is_full() => {
                // The client is not late with a request that we are not reading.
                self.deadline = None;
                (state, Some(Need::Output))
            }
            State::Head { scanned_bytes } => self.read_head(scanned_bytes, io, cx),
            State::Body(head, route) => self.read_body(head, route, io, cx),
            State::Queued(head, route) => {
                self.deadline = None;
                (State::Body(head, route), None)
            }
            State::Reading(exchange, reader) => self.read_jobs(exchange, reader, io, cx),
            State::Read(exchange, command) => self.ask(exchange, command, cx),
            State::Held(exchange, command) => self.offer(exchange, command, cx),
            State::Asked(_, None) => (state, Some(Need::Reply)),
            State::Asked(exchange, Some(reply)) => self.answer(exchange, reply, io, cx),
            State::Walking(exchange, mut walking) => {
                match walking.advance(cx.scheduler, &self.node, self.scope()) {
                    Some(response) => self.respond(response, exchange.framing, io),
                    None => (State::Walking(exchange, walking), Some(Need::Turn)),
                }
            }
            State::Listing(exchange, mut stream) => {
                if !stream.advance(io.output, cx.scheduler) {
                    return (State::Listing(exchange, stream), Some(Need::Turn));
                }
                exchange.report(true, cx);
                (self.next_request(stream.framing).0, Some(Need::Turn))
            }
        }
    }

    fn read_head(&mut self, scanned_bytes: usize, io: &mut Io<'_>, cx: &mut Context<'_>) -> Step {
        // A head ends with a line, so one that trickles in is not parsed again for every byte.
        let is_worth_parsing = if scanned_bytes == 0 {
            !io.input.is_empty()
        } else {
            io.input[scanned_bytes..].contains(&b'\n') || io.input.len() >= HTTP_HEAD_BYTES
        };
        let (head, length) = match if is_worth_parsing { Head::parse(io.input) } else { Ok(None) } {
            Ok(Some(parsed)) => parsed,
            Ok(None) => return self.await_head(scanned_bytes, io, cx),
            Err(failure) => return self.refuse(failure, None, Framing::CLOSING, io, cx),
        };
        io.input = &io.input[length..];
        self.deadline = None;
        let route = Route::find(&head);
        let is_public = route.as_ref().is_ok_and(|route| route.is_public);
        let admitted = self.guard.admit(&head, self.peer, is_public, cx.scheduler.monotonic());
        self.is_stranger &= !matches!(admitted, Ok(Some(_)));
        match admitted.and_then(|grant| Ok((grant, route?))) {
            Ok((grant, route)) => {
                self.grant = grant;
                if head.expects_continue && head.body != Body::Length(0) {
                    io.output.extend_from_slice(b"HTTP/1.1 100 Continue\r\n\r\n");
                }
                (State::Body(Box::new(head), route), None)
            }
            Err(failure) => self.refuse_unread(head, failure, io, cx),
        }
    }

    fn await_head(&mut self, scanned_bytes: usize, io: &mut Io<'_>, cx: &mut Context<'_>) -> Step {
        let now = cx.scheduler.monotonic();
        let has_begun = !io.input.trim_ascii_start().is_empty();
        if has_begun && (scanned_bytes == 0 || self.deadline.is_none_or(|at| at > now + HTTP_HEAD_TIMEOUT)) {
            self.deadline = Some(now + HTTP_HEAD_TIMEOUT);
        }
        // Whole seconds, so that a busy connection seldom moves its timer.
        let idle = if self.is_stranger { STRANGER_IDLE_TIMEOUT } else { HTTP_IDLE_TIMEOUT };
        let deadline = *self.deadline.get_or_insert(Duration::from_secs(now.as_secs() + 1) + idle);
        match (io.eof || deadline <= now, has_begun) {
            (false, _) => (State::Head { scanned_bytes: io.input.len() }, Some(Need::Input)),
            (true, false) => (State::Closed, None),
            (true, true) => {
                self.refuse(unfinished("head", io.eof, HTTP_HEAD_TIMEOUT), None, Framing::CLOSING, io, cx)
            }
        }
    }

    /// A body is not waited for on behalf of a request that is refused anyway.
    fn refuse_unread(
        &mut self,
        mut head: Head,
        failure: Failure,
        io: &mut Io<'_>,
        cx: &mut Context<'_>,
    ) -> Step {
        match head.body.take(io.input) {
            Ok(Some((_, length))) => io.input = &io.input[length..],
            _ => head.framing.keep_alive = false,
        }
        self.refuse(failure, head.request_id.as_deref(), head.framing, io, cx)
    }

    /// For a request that has not become a command.
    fn refuse(
        &mut self,
        failure: Failure,
        id: Option<&str>,
        framing: Framing,
        io: &mut Io<'_>,
        cx: &mut Context<'_>,
    ) -> Step {
        let (id, received_at) = (id.unwrap_or(NO_REQUEST_ID), cx.scheduler.now());
        cx.scheduler.report(Event::Request { command: UNKNOWN_COMMAND, id, received_at, success: false });
        self.respond(failure.into(), framing, io)
    }

    fn read_body(
        &mut self,
        mut head: Box<Head>,
        route: &'static Route,
        io: &mut Io<'_>,
        cx: &mut Context<'_>,
    ) -> Step {
        if io.input.len() > LARGE_BODY_BYTES && Rc::strong_count(&self.node.large_reads) > LARGE_READS {
            self.deadline = Some(cx.scheduler.monotonic() + QUEUE_PAUSE);
            return (State::Queued(head, route), Some(Need::Reply));
        }
        let failure = match head.body.take(io.input) {
            Ok(Some((body, length))) => {
                io.input = &io.input[length..];
                self.deadline = None;
                return self.route(*head, route, &body, io, cx);
            }
            Ok(None) => {
                let now = cx.scheduler.monotonic();
                if io.eof || *self.deadline.get_or_insert(now + HTTP_BODY_TIMEOUT) <= now {
                    unfinished("body", io.eof, HTTP_BODY_TIMEOUT)
                } else if let Err(refusal) = cx.check_room_for(io.input.len()) {
                    refusal.into()
                } else {
                    return (State::Body(head, route), Some(Need::Input));
                }
            }
            Err(failure) => failure,
        };
        head.framing.keep_alive = false;
        self.refuse(failure, head.request_id.as_deref(), head.framing, io, cx)
    }

    fn route(
        &mut self,
        head: Head,
        route: &Route,
        body: &[u8],
        io: &mut Io<'_>,
        cx: &mut Context<'_>,
    ) -> Step {
        let received_at = cx.scheduler.now();
        self.grant.iter().for_each(|grant| self.visitor.note_use(grant, received_at));
        let scope = self.grant.as_ref().map(|grant| &*grant.scope);
        let action = route.handle(&head, body, cx.scheduler, scope, &self.guard.recent_writes);
        let mut exchange = Exchange {
            framing: head.framing,
            path_prefix: head.prefix,
            command: UNKNOWN_COMMAND,
            request_id: head.request_id.unwrap_or(CompactString::const_new(NO_REQUEST_ID)),
            received_at,
            ..Exchange::default()
        };
        match action {
            // Reading it has taken its share of the turn.
            Ok(Action::Ask(command, then)) if body.len() > LARGE_BODY_BYTES => {
                (State::Read(Exchange { then, ..exchange }, command), Some(Need::Turn))
            }
            Ok(Action::Ask(command, then)) => self.ask(Exchange { then, ..exchange }, command, cx),
            Ok(Action::ReadJobs(reader)) => {
                exchange.large_read =
                    (body.len() > LARGE_BODY_BYTES).then(|| Rc::clone(&self.node.large_reads));
                (State::Reading(exchange, reader), None)
            }
            Ok(Action::Respond(response)) => self.respond(response, head.framing, io),
            // A probe that finds us not ready is no refused request.
            Err(failure) if route.is_public => self.respond(failure.into(), head.framing, io),
            Err(failure) => self.refuse(failure, Some(&exchange.request_id), head.framing, io, cx),
        }
    }

    /// One job is one step, so the connection gives way to others as it would between requests.
    fn read_jobs(
        &mut self,
        exchange: Exchange,
        mut reader: Box<JobsReader>,
        io: &mut Io<'_>,
        cx: &mut Context<'_>,
    ) -> Step {
        match reader.read_next() {
            Ok(true) => (State::Reading(exchange, reader), None),
            Ok(false) => {
                let then = Then::Respond(Response::json(&serde_json::json!({"count": reader.jobs.len()})));
                let command = Command::SetJobs { jobs: reader.jobs, condition: reader.condition };
                self.ask(Exchange { then, ..exchange }, command, cx)
            }
            Err(invalid) => self.refuse(invalid.into(), Some(&exchange.request_id), exchange.framing, io, cx),
        }
    }

    fn ask(&self, exchange: Exchange, command: Command, cx: &mut Context<'_>) -> Step {
        log::debug!("HTTP request: {command}");
        self.offer(Exchange { command: command.name(), ..exchange }, command, cx)
    }

    fn offer(&self, exchange: Exchange, command: Command, cx: &mut Context<'_>) -> Step {
        let admission = match &self.grant {
            Some(grant) => {
                cx.scheduler.request(cx.caller(&grant.scope, &self.visitor.author, false), command)
            }
            None => Admission::Now(Reply::Refused(refusal!(AuthRequired, "a token is needed"))),
        };
        match admission {
            Admission::Now(reply) => (State::Asked(exchange, Some(reply)), None),
            Admission::Later => {
                (State::Asked(Exchange { large_read: None, ..exchange }, None), Some(Need::Reply))
            }
            Admission::Busy(command) => (State::Held(exchange, command), Some(Need::Batch)),
        }
    }

    fn answer(
        &mut self,
        mut exchange: Exchange,
        reply: Reply,
        io: &mut Io<'_>,
        cx: &mut Context<'_>,
    ) -> Step {
        let reply = match reply {
            Reply::WaitBegun(_) => return (State::Asked(exchange, None), Some(Need::Reply)),
            Reply::WaitEnded(_, reply) => reply.map_or(Reply::Done, |reply| *reply),
            reply => cx.check_room_for_reply(reply),
        };
        let (framing, success) = (exchange.framing, reply.is_success());
        let list = |exchange: Exchange, of, listing| {
            let stream = Box::new(Stream::new(of, listing, framing, exchange.path_prefix.clone()));
            (State::Listing(exchange, stream), None)
        };
        let response = match (reply, std::mem::take(&mut exchange.then)) {
            (Reply::Done, Then::Show(id)) => return self.offer(exchange, Command::ShowJob(id), cx),
            (Reply::Done, Then::Respond(response)) => response,
            (Reply::Done | Reply::Brief(..), _) => Response::new(204, JSON, Vec::new()),
            (Reply::Jobs(listing) | Reply::Rules(listing), Then::Walk(walk)) => {
                return (State::Walking(exchange, Walking::new(walk, *listing, cx.scheduler.now())), None);
            }
            (Reply::Jobs(listing), _) => return list(exchange, Of::Jobs, *listing),
            (Reply::Rules(listing), _) => return list(exchange, Of::Rules, *listing),
            (Reply::Job(job), Then::Describe) => dashboard::job(&job, cx.scheduler),
            (Reply::Job(job), _) => Response::json(&JobJson::report(&job)),
            (Reply::Batch(batch), _) => Response::json(&BatchJson(&batch)),
            (Reply::Count(count), _) => Response::json(&serde_json::json!({"count": count})),
            (ref reply @ Reply::Claimed(ref jobs), _) => {
                exchange.report(success, cx);
                let response = Response::json(&jobs.iter().map(ClaimedJson::of).collect::<Vec<_>>());
                let step = self.respond(response, framing, io);
                cx.note_written(reply, io);
                return step;
            }
            (Reply::ClaimStatuses(statuses), _) => {
                Response::json(&statuses.into_iter().map(ClaimStatus::name).collect::<Vec<_>>())
            }
            (Reply::History(page), _) => Response::json(&PageJson { page: &page, has_entries: true }),
            (Reply::Rule(view), Then::Describe) => dashboard::rule(&view, cx.scheduler, self.scope()),
            (Reply::Rule(view), _) => Response::json(&RuleJson(&view)),
            (Reply::Stats(stats), Then::Measure) => {
                let text = self.node.metrics_text(&stats, self.scope(), cx.scheduler).into_bytes();
                // A scrape is not worth a span.
                return self.respond(Response::new(200, PROMETHEUS, text), framing, io);
            }
            (Reply::Stats(stats), _) => Response::json(&self.node.figures(&stats, cx.connections)),
            // The write was made, and has left no job to show.
            (Reply::NotFound, _) if exchange.command == "set" => Response::new(204, JSON, Vec::new()),
            (Reply::NotFound, _) => Failure::not_found("nothing has that id").into(),
            (Reply::WaitBegun(_) | Reply::WaitEnded(..), _) => unreachable!("they are dealt with above"),
            (Reply::Refused(refusal), _) => Failure::from(refusal).into(),
        };
        exchange.report(success, cx);
        self.respond(response, framing, io)
    }

    /// For a request whose command the scheduler has taken.
    fn scope(&self) -> &Scope {
        &self.grant.as_ref().expect("it has asked with one").scope
    }

    fn respond(&mut self, response: Response, framing: Framing, io: &mut Io<'_>) -> Step {
        response.write(io.output, framing);
        self.next_request(framing)
    }

    fn next_request(&mut self, framing: Framing) -> Step {
        self.deadline = None;
        (if framing.keep_alive { State::Head { scanned_bytes: 0 } } else { State::Closed }, None)
    }
}

impl Protocol for Session {
    fn advance(&mut self, io: &mut Io<'_>, cx: &mut Context<'_>) -> Need {
        if self.grant.as_mut().is_some_and(|grant| !self.node.tokens.renew(grant)) {
            return Need::Close;
        }
        cx.take_steps(|cx| {
            let state = std::mem::replace(&mut self.state, State::Closed);
            let (state, need) = self.step(state, io, cx);
            self.state = state;
            need
        })
    }

    fn reply(&mut self, reply: Reply) {
        if let State::Asked(_, slot) = &mut self.state {
            *slot = Some(reply);
        }
    }

    fn unwritten_claims(&self) -> Vec<Token> {
        if let State::Asked(_, Some(reply)) = &self.state { reply.tokens().collect() } else { Vec::new() }
    }

    fn memory_bytes(&self) -> usize {
        if let State::Listing(_, stream) = &self.state { stream.memory_bytes() } else { 0 }
    }

    fn is_idle(&self) -> bool {
        matches!(self.state, State::Head { .. })
    }

    fn deadline(&self) -> Option<Duration> {
        self.deadline
    }
}

impl Exchange {
    fn report(&self, success: bool, cx: &mut Context<'_>) {
        let Self { command, received_at, .. } = *self;
        cx.scheduler.report(Event::Request { command, id: &self.request_id, received_at, success });
    }
}

fn unfinished(part: &str, eof: bool, allowed: Duration) -> Failure {
    if eof {
        return Failure::invalid(format!("the connection closed before the request's {part} was whole"));
    }
    Failure::new(408, "timeout", format!("the request's {part} was not whole within {} s", allowed.as_secs()))
}
