//! The workers that wait for jobs. Each connection has one such request at most.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use foldhash::HashMap;

use crate::{
    application::{
        api::{ClaimRequest, Claimed, ClientId, Refusal, Reply},
        scheduler::runs::Ticket,
        state::{LaneId, Schedule},
    },
    domain::{Id, Rule},
};

/// Payloads after which a claim takes no more jobs, so that its reply stays small.
const CLAIM_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Claimers {
    all: HashMap<Ticket, Claimer>,
    by_client: HashMap<ClientId, Ticket>,
    /// For each rule, the claimers that want more of its jobs, the longest waiting first.
    lines: HashMap<Id, BTreeSet<Ticket>>,
    /// When each claimer's wait ends, by the monotonic clock.
    deadlines: BTreeSet<(Duration, Ticket)>,
    /// The claimers that may be ready for their answer.
    to_check: BTreeSet<Ticket>,
    answers: VecDeque<(ClientId, Reply)>,
    last_ticket: Ticket,
    /// What the further rules of all claimers take.
    pub rules_bytes: usize,
}

struct Claimer {
    client: ClientId,
    request: ClaimRequest,
    namespace: Id,
    is_in_line: bool,
    /// `None` once its wait is over.
    until: Option<Duration>,
    /// How many of its claims are being stored. `jobs` has those that are stored.
    starting: usize,
    jobs: Vec<Claimed>,
    payload_bytes: usize,
    /// Replies to its client's later requests.
    later: Vec<Reply>,
}

impl Claimers {
    pub fn has(&self, client: ClientId) -> bool {
        self.by_client.contains_key(&client)
    }

    pub fn count(&self, rule: &str) -> usize {
        self.lines.get(rule).map_or(0, BTreeSet::len)
    }

    pub fn join(
        &mut self,
        client: ClientId,
        request: ClaimRequest,
        namespace: Id,
        now: Duration,
        schedule: &mut Schedule,
    ) {
        self.last_ticket += 1;
        let (ticket, until) = (self.last_ticket, now + request.wait);
        self.by_client.insert(client, ticket);
        self.deadlines.insert((until, ticket));
        self.rules_bytes += request.further_rules_bytes();
        let (is_in_line, starting, jobs, payload_bytes, later) = Default::default();
        self.all.insert(
            ticket,
            Claimer {
                client,
                request,
                namespace,
                is_in_line,
                until: Some(until),
                starting,
                jobs,
                payload_bytes,
                later,
            },
        );
        self.line_up(ticket, schedule);
    }

    /// The claimer that gets the rule's next job, among the workers whose name `may_have_it`. The rule's pattern may have left
    /// a claimer's namespace while it waited.
    pub fn next(&self, rule: &Rule, may_have_it: impl Fn(&Id) -> bool) -> Option<(Ticket, &ClaimRequest)> {
        let mut line = self.lines.get(&rule.id)?.iter().map(|ticket| (*ticket, &self.all[ticket]));
        line.find(|(_, claimer)| {
            rule.pattern.starts_with(&*claimer.namespace) && may_have_it(&claimer.request.worker)
        })
        .map(|(ticket, claimer)| (ticket, &claimer.request))
    }

    pub fn request(&self, ticket: Ticket) -> &ClaimRequest {
        &self.all[&ticket].request
    }

    pub fn is_in_line(&self, ticket: Ticket) -> bool {
        self.all[&ticket].is_in_line
    }

    pub fn lanes_of(&self, ticket: Ticket, schedule: &Schedule) -> Vec<LaneId> {
        self.all[&ticket].request.rules().filter_map(|rule| lane_of(rule, schedule)).collect()
    }

    /// Notes that a claim for this claimer is about to be stored.
    pub fn note_start(&mut self, ticket: Ticket, payload_bytes: usize) {
        let claimer = self.all.get_mut(&ticket).expect("it is in line");
        claimer.starting += 1;
        claimer.payload_bytes += payload_bytes;
        if claimer.starting + claimer.jobs.len() >= claimer.request.max
            || claimer.payload_bytes >= CLAIM_BYTES
        {
            self.leave_line(ticket);
        }
        self.to_check.insert(ticket);
    }

    /// Notes that a claim is stored, or with `None` given up. Returns the job if its claimer has gone.
    pub fn settle(&mut self, ticket: Ticket, job: Option<Claimed>) -> Option<Claimed> {
        let Some(claimer) = self.all.get_mut(&ticket) else { return job };
        claimer.starting -= 1;
        claimer.jobs.extend(job);
        self.to_check.insert(ticket);
        None
    }

    /// After each turn's dispatching. A claimer is answered once its rules have nothing more for it at the moment, and all
    /// its claims are stored.
    pub fn answer(&mut self, now: Duration, schedule: &mut Schedule) {
        while let Some(&(_, ticket)) = self.deadlines.first().filter(|(at, _)| *at <= now) {
            self.end_wait_of(ticket);
        }
        for ticket in std::mem::take(&mut self.to_check) {
            let Claimer { request, is_in_line, starting, jobs, until, .. } = &self.all[&ticket];
            let is_busy = |rule: &Id| lane_of(rule, schedule).is_some_and(|lane| schedule.is_busy(lane));
            if *is_in_line && request.rules().any(is_busy) {
                self.to_check.insert(ticket);
            } else if *starting > 0 {
                self.leave_line(ticket);
            } else if jobs.is_empty() && until.is_some() {
                self.line_up(ticket, schedule);
            } else {
                self.reply(ticket, None);
            }
        }
    }

    /// Answers all at once: with the jobs that they have, or else with the refusal.
    pub fn refuse_all(&mut self, refusal: &Refusal) {
        let tickets: BTreeSet<_> = self.all.keys().copied().collect();
        tickets.into_iter().for_each(|ticket| self.reply(ticket, Some(refusal)));
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// The client gets what is due now, and waits for no more.
    pub fn end_wait(&mut self, client: ClientId) {
        if let Some(ticket) = self.by_client.get(&client) {
            self.end_wait_of(*ticket);
        }
    }

    /// Removes the claimer of a client that has gone. Returns the jobs that it was about to get.
    pub fn forget(&mut self, client: ClientId) -> Vec<Claimed> {
        self.by_client.get(&client).copied().map(|ticket| self.remove(ticket).jobs).unwrap_or_default()
    }

    /// Keeps a reply back until its client's claim has been answered. Otherwise returns it.
    pub fn keep_in_order(&mut self, client: ClientId, reply: Reply) -> Option<(ClientId, Reply)> {
        let Some(claimer) = self.by_client.get(&client).and_then(|ticket| self.all.get_mut(ticket)) else {
            return Some((client, reply));
        };
        claimer.later.push(reply);
        None
    }

    /// The next reply to a claim. Such replies go before any other.
    pub fn next_answer(&mut self) -> Option<(ClientId, Reply)> {
        self.answers.pop_front()
    }

    /// When `answer` next has something to do, by the monotonic clock.
    pub fn deadline(&self) -> Option<Duration> {
        if self.to_check.is_empty() {
            self.deadlines.first().map(|(at, _)| *at)
        } else {
            Some(Duration::ZERO)
        }
    }

    fn end_wait_of(&mut self, ticket: Ticket) {
        if let Some(until) = self.all.get_mut(&ticket).and_then(|claimer| claimer.until.take()) {
            self.deadlines.remove(&(until, ticket));
            self.to_check.insert(ticket);
        }
    }

    fn reply(&mut self, ticket: Ticket, refusal: Option<&Refusal>) {
        let Claimer { client, jobs, later, .. } = self.remove(ticket);
        let reply = refusal.filter(|_| jobs.is_empty()).cloned().map_or(Reply::Claimed(jobs), Reply::Refused);
        self.answers.extend([reply].into_iter().chain(later).map(|reply| (client, reply)));
    }

    fn remove(&mut self, ticket: Ticket) -> Claimer {
        self.end_wait_of(ticket);
        self.leave_line(ticket);
        self.to_check.remove(&ticket);
        let claimer = self.all.remove(&ticket).expect("it is there");
        self.by_client.remove(&claimer.client);
        self.rules_bytes -= claimer.request.further_rules_bytes();
        claimer
    }

    fn line_up(&mut self, ticket: Ticket, schedule: &mut Schedule) {
        let Claimer { request, is_in_line, payload_bytes, .. } =
            self.all.get_mut(&ticket).expect("it is there");
        *is_in_line = true;
        *payload_bytes = 0;
        for rule in request.rules() {
            self.lines.entry(rule.clone()).or_default().insert(ticket);
            lane_of(rule, schedule).into_iter().for_each(|lane| schedule.lanes.activate(lane));
        }
    }

    fn leave_line(&mut self, ticket: Ticket) {
        let Claimer { request, is_in_line, .. } = self.all.get_mut(&ticket).expect("it is there");
        if !std::mem::take(is_in_line) {
            return;
        }
        for rule in request.rules() {
            if self.lines.get_mut(rule).is_some_and(|line| line.remove(&ticket) && line.is_empty()) {
                self.lines.remove(rule);
            }
        }
    }
}

fn lane_of(rule: &str, schedule: &Schedule) -> Option<LaneId> {
    schedule.lane_of(schedule.rules().get(rule)?)
}
