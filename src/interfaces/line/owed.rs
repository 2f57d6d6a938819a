//! The replies that a connection is owed, in the order of its requests.

use std::collections::VecDeque;

use compact_str::CompactString;

use super::{
    render,
    waits::{Wait, Waits},
};
use crate::{
    application::{Reply, UNKNOWN_COMMAND, ports::Event},
    domain::{Id, Timestamp, Token},
    infrastructure::reactor::{Context, Io, Need, OUTPUT_BUFFER_BYTES},
    interfaces::{
        json::{BatchJson, ClaimedJson, EntryJson, JobJson, PageJson, RuleJson},
        node::{Figure, Node},
    },
};

/// Requests of one connection that await their reply.
const PIPELINED_REQUESTS: usize = 1024;
/// An entry with the room that its queue keeps for growing, and its reply while the scheduler holds that back.
const ENTRY_BYTES: usize = 2 * (size_of::<Entry>() + size_of::<Reply>());

#[derive(Default)]
pub struct Owed {
    entries: VecDeque<Entry>,
    /// No entry before this one awaits its reply.
    answered: usize,
    awaited: usize,
    tag_bytes: usize,
    pub waits: Waits,
}

#[derive(Default)]
pub struct Entry {
    pub tag: CompactString,
    /// `None` until the scheduler has answered.
    pub answer: Option<Answer>,
    pub as_json: bool,
    /// The command's name and when it came, if the line was a command.
    pub request: Option<(&'static str, Timestamp)>,
    /// As `Request::job`.
    pub job: Option<Box<Id>>,
}

pub enum Answer {
    Reply(Reply),
    /// Sent as it is, without a request id.
    Bare(&'static str),
}

impl Owed {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn awaits_replies(&self) -> bool {
        self.awaited > 0
    }

    pub fn is_full(&self, share_bytes: usize) -> bool {
        self.entries.len() >= PIPELINED_REQUESTS.min(share_bytes / ENTRY_BYTES)
            || self.tag_bytes >= OUTPUT_BUFFER_BYTES.min(share_bytes)
    }

    /// A listing is only ever the first entry, since it waits for all before it.
    pub fn memory_bytes(&self) -> usize {
        let listing = match self.entries.front() {
            Some(Entry { answer: Some(Answer::Reply(reply)), .. }) => reply.listing(),
            _ => None,
        };
        self.entries.len() * ENTRY_BYTES
            + self.tag_bytes
            + self.waits.memory_bytes()
            + listing.map_or(0, |it| it.most_memory_bytes())
    }

    pub fn push(&mut self, mut entry: Entry) {
        match &entry.answer {
            Some(Answer::Reply(Reply::WaitBegun(id))) => self.waits.begin(*id, entry.take_wait()),
            answer => {
                self.awaited += usize::from(answer.is_none());
                self.tag_bytes += entry.tag.len();
                self.entries.push_back(entry);
            }
        }
    }

    /// For the reply to a wait, which goes before all that have not been written.
    pub fn push_first(&mut self, entry: Entry) {
        self.answered += 1;
        self.tag_bytes += entry.tag.len();
        self.entries.push_front(entry);
    }

    pub fn take_reply(&mut self, reply: Reply) {
        if let Reply::WaitEnded(id, reply) = reply {
            return self.waits.end(id, reply);
        }
        while self.entries[self.answered].answer.is_some() {
            self.answered += 1;
        }
        self.awaited -= 1;
        if let Reply::WaitBegun(id) = reply {
            let mut entry = self.entries.remove(self.answered).expect("it awaits its reply");
            self.tag_bytes -= entry.tag.len();
            return self.waits.begin(id, entry.take_wait());
        }
        self.entries[self.answered].answer = Some(Answer::Reply(reply));
    }

    /// Writes the answers that are next in line. An error says what the rest of them need.
    pub fn write(&mut self, io: &mut Io<'_>, cx: &mut Context<'_>, node: &Node) -> Result<(), Need> {
        loop {
            if io.output_is_full() {
                return Err(Need::Output);
            }
            let Some(Entry { tag, answer: Some(answer), request, as_json, job }) = self.entries.front_mut()
            else {
                return Ok(());
            };
            let complete = match answer {
                Answer::Reply(Reply::Done)
                    if job.as_ref().is_some_and(|id| !cx.scheduler.reads().has_rule_for(id)) =>
                {
                    render::figure(io.output, tag, "OK", &Figure::Text("no_rule".into()));
                    true
                }
                Answer::Reply(reply) => write_reply(io, tag, reply, *as_json, cx, node),
                Answer::Bare(text) => {
                    io.output.extend_from_slice(text.as_bytes());
                    true
                }
            };
            if !complete {
                return Err(if io.output_is_full() { Need::Output } else { Need::Turn });
            }
            let success = match answer {
                Answer::Reply(reply) => {
                    cx.note_written(reply, io);
                    Some(reply.is_success())
                }
                Answer::Bare(text) => text.contains("ERROR").then_some(false),
            };
            if let Some(success) = success {
                let (command, received_at) = request.unwrap_or_else(|| (UNKNOWN_COMMAND, cx.scheduler.now()));
                cx.scheduler.report(Event::Request { command, id: tag, received_at, success });
            }
            self.tag_bytes -= tag.len();
            self.answered = self.answered.saturating_sub(1);
            self.entries.pop_front();
        }
    }

    pub fn claims(&self) -> Vec<Token> {
        let replies = self.entries.iter().filter_map(|entry| {
            if let Some(Answer::Reply(reply)) = &entry.answer { Some(reply) } else { None }
        });
        replies.flat_map(Reply::tokens).collect()
    }

    /// Gives back the room that a burst took.
    pub fn shrink(&mut self) {
        if self.entries.is_empty() {
            self.entries.shrink_to(8);
        }
    }
}

impl Entry {
    fn take_wait(&mut self) -> Wait {
        let (job, (_, received_at)) = self.job.take().zip(self.request).expect("it is for a WAIT");
        Wait { tag: std::mem::take(&mut self.tag), job: *job, received_at }
    }
}

/// Returns false for a listing that has more slices.
fn write_reply(
    io: &mut Io<'_>,
    tag: &str,
    reply: &mut Reply,
    as_json: bool,
    cx: &Context<'_>,
    node: &Node,
) -> bool {
    let complete = match reply {
        Reply::Jobs(listing) => {
            let has_results = listing.has_results;
            cx.scheduler.reads().list_jobs(listing, |job| {
                if as_json {
                    render::json(io.output, tag, "", &JobJson::row(job, has_results));
                } else {
                    render::job_row(io.output, tag, job);
                }
                !io.output_is_full()
            })
        }
        Reply::Rules(listing) => cx.scheduler.reads().list_rules(listing, |view| {
            if as_json {
                render::json(io.output, tag, "", &RuleJson(view));
            } else {
                render::rule_row(io.output, tag, &view.rule);
            }
            !io.output_is_full()
        }),
        Reply::Claimed(jobs) => {
            jobs.iter().for_each(|job| render::json(io.output, tag, "", &ClaimedJson::of(job)));
            true
        }
        Reply::History(page) => {
            page.entries.iter().for_each(|entry| render::json(io.output, tag, "", &EntryJson(entry)));
            true
        }
        Reply::Stats(stats) => {
            for (key, figure) in node.figures(stats, cx.connections).0 {
                render::figure(io.output, tag, &key, &figure);
            }
            true
        }
        _ => true,
    };
    match reply {
        _ if !complete => {}
        Reply::Job(job) if as_json => render::json(io.output, tag, "OK ", &JobJson::report(job)),
        Reply::Batch(batch) => render::json(io.output, tag, "OK ", &BatchJson(batch)),
        Reply::Count(count) => render::json(io.output, tag, "OK ", count),
        Reply::History(page) => render::json(io.output, tag, "OK ", &PageJson { page, has_entries: false }),
        Reply::Done
        | Reply::Claimed(_)
        | Reply::Job(_)
        | Reply::Rule(_)
        | Reply::Jobs(_)
        | Reply::Rules(_)
        | Reply::Stats(_) => render::ok(io.output, tag),
        Reply::ClaimStatuses(statuses) => {
            statuses.iter().for_each(|status| render::status(io.output, tag, *status))
        }
        Reply::WaitBegun(_) | Reply::WaitEnded(..) => unreachable!("`Waits` takes these"),
        Reply::Brief(status, time) => render::brief(io.output, tag, *status, *time),
        Reply::NotFound => render::not_found(io.output, tag),
        Reply::Refused(refusal) => render::refusal(io.output, tag, refusal),
    }
    complete
}
