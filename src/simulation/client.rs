//! A client. It has a token, and at most one request that the scheduler has not taken yet. As a worker it stalls, dies,
//! hangs up, and reports late, twice or with nonsense.

use std::{ops::Range, time::Duration};

use fastrand::Rng;

use super::{
    checker::Request,
    flow_workload,
    model::selections::check_slice,
    node::Node,
    tally::count,
    workload::{self, Features},
};
use crate::{
    application::{
        Admission, ClaimAction, ClaimRequest, ClientId, Command, Listing, Reply, Update, Updates,
        ports::FailureKind,
    },
    domain::{Id, Scope, Token},
};

const LEASES_MS: Range<u64> = 50..900;

#[derive(Default)]
pub struct Client {
    /// Each connection has its own.
    pub id: ClientId,
    /// The one that it is connected to.
    pub node: usize,
    scope: Scope,
    state: State,
    /// The reactor visits a connection that has got one.
    has_reply: bool,
    /// Its last write with a write id. It may send that again once, as if the reply had been lost.
    resendable: Option<Command>,
    /// The claims that it has not reported on, and all that it has ever had.
    pub tokens: Vec<Token>,
    all_tokens: Vec<Token>,
    pub is_calm: bool,
}

#[derive(Default)]
enum State {
    #[default]
    Idle,
    Asking(Command),
    /// The scheduler was too busy for it.
    Held(Box<Request>),
    /// The listing as the client meant it, and as the scheduler goes through it.
    Reading(Listing, Box<Listing>),
}

impl Client {
    /// The third one's token may be a narrow one.
    pub fn new(number: u64, rng: &mut Rng) -> Self {
        let narrow = (number == 2).then(|| Scope {
            namespace: Id::unchecked(if rng.bool() { "a." } else { "" }),
            runners: (rng.u8(..4) == 0).then(|| vec!["redis"]),
            read_only: rng.u8(..8) == 0,
            ..Scope::default()
        });
        Self { id: ClientId(number), scope: narrow.unwrap_or_default(), ..Self::default() }
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.state, State::Idle)
    }

    /// Whether the reactor would wake for it.
    pub fn is_ready(&self) -> bool {
        matches!(self.state, State::Asking(_) | State::Reading(..))
    }

    /// Does nothing unless it is idle.
    pub fn ask(&mut self, command: Command) {
        if self.is_idle() {
            self.state = State::Asking(command);
        }
    }

    pub fn think(&mut self, features: Features, node: &Node, rng: &mut Rng) {
        let command = self.resendable.take_if(|_| rng.u8(..5) == 0).unwrap_or_else(|| {
            let command = match node.now().wall {
                now if features.flows && rng.u8(..3) == 0 => flow_workload::command(rng, now),
                now => workload::command(features, rng, now),
            };
            if command.new_jobs().any(|job| job.view().write_id().is_some()) {
                self.resendable = Some(command.clone());
            }
            command
        });
        self.ask(command);
    }

    /// It may go on while a claim waits.
    pub fn think_as_worker(&mut self, node: &Node, rng: &mut Rng) {
        if self.tokens.is_empty() || rng.u8(..4) == 0 {
            let is_fitting =
                |id: &&str| node.checker.model.rule(id).is_some_and(|rule| rule.target.is_worker());
            let fitting: Vec<_> = workload::RULES.into_iter().filter(is_fitting).collect();
            let rule =
                rng.choice(&fitting).copied().filter(|_| rng.u8(..20) > 0).unwrap_or(workload::RULES[0]);
            self.claim(Id::unchecked(rule), Duration::from_millis(rng.u64(..3) * 300), rng);
            if let State::Asking(Command::Claim(request)) = &mut self.state {
                fitting
                    .into_iter()
                    .filter(|_| rng.bool())
                    .for_each(|rule| request.set("also", rule).unwrap());
            }
            return;
        }
        let mut updates = Vec::new();
        for _ in 0..rng.usize(1..=self.tokens.len().min(3)) {
            use ClaimAction::{Done, Extend, Fail, Release};
            let (index, action) =
                (rng.usize(..self.tokens.len()), [Done, Done, Fail, Extend, Extend, Release][rng.usize(..6)]);
            let keeps_it = action == Extend || rng.u8(..4) == 0;
            let token = if keeps_it { self.tokens[index] } else { self.tokens.swap_remove(index) };
            let mut update =
                Update::new(Some(if rng.u8(..20) == 0 { Token(rng.u128(..)) } else { token }), action);
            update.failure = workload::outcome(rng, true).as_failure().unwrap().clone();
            update.failure.kind = if rng.u8(..6) == 0 { FailureKind::Final } else { FailureKind::Ordinary };
            update.lease = rng.bool().then(|| Duration::from_millis(rng.u64(LEASES_MS)));
            update.value = workload::payload(rng).filter(|_| action == Done);
            update.delay = (action == Release && rng.bool()).then(|| Duration::from_millis(rng.u64(..900)));
            // Otherwise it has died with the job.
            updates.extend((rng.u8(..6) > 0).then_some(update));
        }
        self.ask(Command::UpdateClaims(Updates::new(updates)));
    }

    pub fn claim(&mut self, rule: Id, wait: Duration, rng: &mut Rng) {
        let (worker, lease) =
            (Id::unchecked(&self.id.0.to_string()), Duration::from_millis(rng.u64(LEASES_MS)));
        let request = ClaimRequest { max: rng.usize(1..4), wait, lease, worker, ..ClaimRequest::new(rule) };
        self.ask(Command::Claim(Box::new(request)));
    }

    /// Closes its sending side.
    pub fn stop_waiting(&mut self, node: &mut Node) {
        node.scheduler.iter_mut().for_each(|scheduler| scheduler.end_wait(self.id));
        node.checker.stopped_waiting(self.id);
    }

    /// Closes its connection. `unsent` are the claims that were on their way to it.
    pub fn hang_up(&mut self, node: &mut Node, unsent: Vec<Token>) {
        node.checker.disconnected(self.id);
        if let Some(scheduler) = &mut node.scheduler {
            scheduler.part_with(self.id, unsent);
            node.check_claims();
        }
        self.id.0 += 10;
        self.state = State::Idle;
    }

    pub fn receive(&mut self, reply: Reply, node: &mut Node, rng: &mut Rng) {
        // The reactor may find that a client has gone only when it has a reply for it.
        if reply.tokens().next().is_some() && !self.is_calm && rng.u8(..20) == 0 {
            return self.hang_up(node, reply.tokens().collect());
        }
        node.checker.answered(self.id, &reply);
        for token in reply.tokens() {
            assert!(!self.all_tokens.contains(&token), "a token is handed out twice");
            self.all_tokens.push(token);
            self.tokens.push(token);
        }
        self.has_reply = true;
    }

    /// Its part of a turn. `may_retry` says whether a request that was handed back is worth offering again.
    pub fn visit(&mut self, node: &mut Node, may_retry: bool, rng: &mut Rng) {
        let may_retry = std::mem::take(&mut self.has_reply) || may_retry;
        self.state = match std::mem::take(&mut self.state) {
            State::Held(request) if may_retry => self.offer(*request, node),
            State::Asking(command) => {
                let arrival = node.scheduler().arrival();
                self.offer(node.checker.received(self.id, command, &self.scope, arrival), node)
            }
            State::Reading(asked, listing) => self.read(asked, listing, node, rng),
            state => state,
        };
    }

    fn offer(&mut self, request: Request, node: &mut Node) -> State {
        match (request.command.clone(), node.request(request)) {
            (_, (_, Some(held))) => State::Held(Box::new(held)),
            // Within one turn, since rows that change meanwhile are left out.
            (Command::ListJobs(asked), (Admission::Now(Reply::Jobs(mut listing)), _))
                if asked.ranking.is_some() =>
            {
                let mut rows = Vec::new();
                while !node.scheduler().reads().list_jobs(&mut listing, |job| {
                    rows.push(job.to_job());
                    rows.len() % 2 == 0
                }) {}
                check_slice(&asked, &self.scope, None, &rows, &node.checker.model);
                State::Idle
            }
            (Command::ListJobs(asked), (Admission::Now(Reply::Jobs(listing)), _)) => {
                State::Reading(*asked, listing)
            }
            _ => State::Idle,
        }
    }

    fn read(&self, mut asked: Listing, mut listing: Box<Listing>, node: &mut Node, rng: &mut Rng) -> State {
        let mut rows = Vec::new();
        let has_ended = node.scheduler().reads().list_jobs(&mut listing, |job| {
            rows.push(job.to_job());
            rng.u8(..4) > 0
        });
        let until = listing.after.as_ref().filter(|_| !has_ended);
        check_slice(&asked, &self.scope, until, &rows, &node.checker.model);
        if has_ended {
            return State::Idle;
        }
        count("listing in slices");
        asked.after = listing.after.clone();
        asked.limit = asked.limit.map(|limit| limit - rows.len() as u64);
        State::Reading(asked, listing)
    }
}
