//! The clients. As workers they stall, die, hang up, and report late, twice or with nonsense.

use std::{collections::VecDeque, time::Duration};

use fastrand::Rng;

use super::{
    super::{Tally, checker::Census},
    grants::{Grants, LEASES_MS},
};
use crate::{
    application::{
        self, Admission, ClaimAction, ClaimRequest, ClientId, Command, Reply, Scheduler, Update, Updates,
    },
    domain::{Id, Scope, Token},
};

pub struct Caller {
    pub id: ClientId,
    /// As it was asked, and as the scheduler has handed it back if it was too busy.
    unsent: Option<(Command, Option<Command>)>,
    /// With when each was taken.
    unanswered: VecDeque<(Command, Duration)>,
    has_stopped_waiting: bool,
    /// The reactor visits a connection that has got one.
    has_reply: bool,
    tokens: Vec<Token>,
}

impl Caller {
    pub fn new(id: ClientId) -> Self {
        Self {
            id,
            unsent: None,
            unanswered: VecDeque::new(),
            has_stopped_waiting: false,
            has_reply: false,
            tokens: Vec::new(),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.unsent.is_none() && self.unanswered.is_empty()
    }

    pub fn is_ready(&self) -> bool {
        matches!(self.unsent, Some((_, None)))
    }

    pub fn claiming(&self) -> Option<&ClaimRequest> {
        if let Some((Command::Claim(request), _)) = self.unanswered.front() { Some(request) } else { None }
    }

    /// Its request for jobs, and since when it waits.
    pub fn waiting(&self) -> Option<(&ClaimRequest, Duration)> {
        self.claiming().filter(|_| !self.has_stopped_waiting).map(|request| (request, self.unanswered[0].1))
    }

    pub fn ask(&mut self, command: Command) {
        self.unsent = Some((command, None));
    }

    /// It may go on while a claim waits.
    pub fn think(&mut self, rng: &mut Rng, rules: [&str; 2]) {
        if self.unsent.is_some() || self.unanswered.len() > 2 {
            return;
        }
        if self.tokens.is_empty() || rng.u8(..4) == 0 {
            let mut request = ClaimRequest::new(Id::unchecked(rules[rng.usize(..2)]));
            (request.max, request.worker) = (rng.usize(1..4), Id::unchecked(&self.id.0.to_string()));
            (request.wait, request.lease) =
                (Duration::from_millis(rng.u64(..3) * 300), Duration::from_millis(rng.u64(LEASES_MS)));
            return self.ask(Command::Claim(Box::new(request)));
        }
        let mut updates = Vec::new();
        for _ in 0..rng.usize(1..=self.tokens.len().min(3)) {
            let (index, action) = (
                rng.usize(..self.tokens.len()),
                [
                    ClaimAction::Done,
                    ClaimAction::Done,
                    ClaimAction::Fail,
                    ClaimAction::Extend,
                    ClaimAction::Extend,
                    ClaimAction::Release,
                ][rng.usize(..6)],
            );
            let token = if action == ClaimAction::Extend || rng.u8(..4) == 0 {
                self.tokens[index]
            } else {
                self.tokens.swap_remove(index)
            };
            let mut update =
                Update::new(Some(if rng.u8(..20) == 0 { Token(rng.u128(..)) } else { token }), action);
            update.failure.error = format!("failure {}", rng.u64(..));
            update.lease = rng.bool().then(|| Duration::from_millis(rng.u64(LEASES_MS)));
            // Otherwise it has died with the job.
            updates.extend((rng.u8(..6) > 0).then_some(update));
        }
        self.ask(Command::UpdateClaims(Updates::new(updates)));
    }

    /// As a worker should.
    pub fn work(&mut self, rule: &str) {
        let done = |token| Update::new(Some(token), ClaimAction::Done);
        match () {
            _ if !self.is_idle() => {}
            _ if self.tokens.is_empty() => self.ask(Command::Claim(Box::new(ClaimRequest {
                max: 3,
                ..ClaimRequest::new(Id::unchecked(rule))
            }))),
            _ => {
                let updates = self.tokens.drain(..).map(done).collect();
                self.ask(Command::UpdateClaims(Updates::new(updates)));
            }
        }
    }

    pub fn forget_tokens(&mut self) {
        self.tokens.clear();
    }

    /// It closes its sending side, or the whole connection.
    pub fn hang_up(&mut self, scheduler: &mut Scheduler, rng: &mut Rng) {
        if rng.bool() {
            self.has_stopped_waiting = !self.unanswered.is_empty();
            return scheduler.end_wait(self.id);
        }
        scheduler.part_with(self.id, None);
        self.disconnect();
    }

    pub fn disconnect(&mut self) {
        *self = Self { tokens: std::mem::take(&mut self.tokens), ..Self::new(ClientId(self.id.0 + 10)) };
    }

    /// Its part of a turn, in which a batch may have `completed`.
    pub fn visit(
        &mut self,
        scheduler: &mut Scheduler,
        completed: bool,
        grants: &mut Grants,
        census: &Census,
        now: Duration,
        tally: &mut Tally,
    ) {
        let completed = completed | std::mem::take(&mut self.has_reply);
        let Some((asked, held)) = self.unsent.take_if(|(_, held)| held.is_none() || completed) else {
            return;
        };
        if held.is_none() {
            grants.offered(&asked, now);
        }
        let caller = application::Caller {
            arrival: Default::default(),
            client: self.id,
            behind: !self.unanswered.is_empty(),
            scope: &Scope::default(),
        };
        match scheduler.request(caller, held.unwrap_or_else(|| asked.clone())) {
            Admission::Now(reply) => self.take(&asked, now, reply, grants, census, now, tally),
            Admission::Later => self.unanswered.push_back((asked, now)),
            Admission::Busy(rest) => self.unsent = Some((asked, Some(rest))),
        }
    }

    pub fn answered(
        &mut self,
        reply: Reply,
        grants: &mut Grants,
        census: &Census,
        now: Duration,
        tally: &mut Tally,
    ) {
        let (asked, since) = self.unanswered.pop_front().expect("a reply to no request");
        self.take(&asked, since, reply, grants, census, now, tally);
        (self.has_stopped_waiting, self.has_reply) = (false, true);
    }

    #[allow(clippy::too_many_arguments, reason = "it only passes them on")]
    fn take(
        &mut self,
        asked: &Command,
        since: Duration,
        reply: Reply,
        grants: &mut Grants,
        census: &Census,
        now: Duration,
        tally: &mut Tally,
    ) {
        self.tokens.extend(reply.tokens());
        match (asked, reply) {
            (Command::Claim(request), Reply::Claimed(jobs)) => {
                assert!(
                    !jobs.is_empty() || since + request.wait <= now || self.has_stopped_waiting,
                    "a claim has not waited"
                );
                assert!(jobs.len() <= request.max, "more jobs than were asked for");
                let has_waited = now > since + Duration::from_millis(200);
                tally.count(if jobs.is_empty() {
                    "nothing to claim"
                } else if has_waited {
                    "claimed after waiting"
                } else {
                    "claimed"
                });
                jobs.iter().for_each(|job| grants.claimed(job, request, now));
            }
            (Command::Claim(_), Reply::Refused(_)) => tally.count("claim refused"),
            (Command::UpdateClaims(updates), Reply::ClaimStatuses(statuses)) => {
                assert_eq!(statuses.len(), updates.all.len());
                updates.all.iter().zip(statuses).for_each(|(update, status)| {
                    tally.count(grants.told(update, updates.all.len() == 1, status, census))
                });
            }
            (Command::UpdateClaims(_), Reply::Refused(_)) => tally.count("report in doubt"),
            (_, reply @ (Reply::Claimed(_) | Reply::ClaimStatuses(_)))
            | (Command::Claim(_) | Command::UpdateClaims(_), reply) => {
                panic!("replies are out of order: {asked} got {reply:?}")
            }
            (_, reply) => grants.changed(asked, reply.is_success()),
        }
    }
}
