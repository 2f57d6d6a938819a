//! The open runs that workers hold, by token, and when each one's lease or timeout ends.

use std::{collections::BTreeSet, time::Duration};

use foldhash::HashMap;

use super::workers::Workers;
use crate::{
    application::{api::ClaimAction, ports::Live},
    domain::{Id, JobOptions, Timestamp, Token, Trace},
};

/// A loop that is this late for a lease has been held up, and first takes as long to read the extensions that wait.
const HELD_UP: Duration = Duration::from_millis(100);

/// Names one request for jobs. Later ones are higher.
pub type Ticket = u64;

/// The claims by token. All times here are by the monotonic clock.
#[derive(Default)]
pub struct OpenClaims {
    by_token: HashMap<Token, OpenClaim>,
    /// When each claim that is under way ends.
    ends: BTreeSet<(Duration, Token)>,
    /// No lease ends before this.
    grace: Duration,
    /// This node does not lead, so no worker can extend.
    is_suspended: bool,
    /// The claims that have been stored or given up since `take_settled`.
    settled: Vec<(Ticket, Token)>,
    pub workers: Workers,
    /// The names of the workers that hold a suspect, each with the claim.
    suspects: BTreeSet<(Id, Token)>,
}

pub struct OpenClaim {
    pub job: Id,
    pub rule: Id,
    pub worker: Id,
    pub priority: i8,
    /// As `JobOptions::of_flow`.
    pub flow: JobOptions,
    /// The request that the claim is for, until the claim has been stored or given up.
    pub ticket: Option<Ticket>,
    pub lease: Duration,
    pub times_out: Option<Duration>,
    pub trace: Option<Trace>,
    pub origin: Option<Box<Trace>>,
    pub due: Option<Timestamp>,
    pub live: Live,
    /// How its worker has ended it.
    pub action: Option<ClaimAction>,
    /// The earlier of its lease's end and its timeout, while it is under way.
    end: Option<Duration>,
}

impl OpenClaim {
    pub fn new(job: Id, rule: Id, worker: Id, lease: Duration) -> Self {
        let (priority, ticket, times_out, trace, origin, due, live, action, end) = Default::default();
        Self {
            job,
            rule,
            worker,
            priority,
            flow: JobOptions::default(),
            ticket,
            lease,
            times_out,
            trace,
            origin,
            due,
            live,
            action,
            end,
        }
    }
}

impl OpenClaims {
    pub fn get(&self, token: Token) -> Option<&OpenClaim> {
        self.by_token.get(&token)
    }

    pub fn get_mut(&mut self, token: Token) -> &mut OpenClaim {
        self.by_token.get_mut(&token).expect("its run is open")
    }

    pub fn insert(&mut self, token: Token, open_claim: OpenClaim, started_at: Timestamp) {
        self.workers.note_claim(&open_claim.rule, &open_claim.worker, started_at);
        self.by_token.insert(token, open_claim);
    }

    pub fn note_suspect(&mut self, token: Token) {
        self.suspects.insert((self.by_token[&token].worker.clone(), token));
    }

    pub fn holds_suspect(&self, worker: &Id) -> bool {
        self.suspects.range((worker.clone(), Token(0))..).next().is_some_and(|(holder, _)| holder == worker)
    }

    /// Starts the claim's lease again at `now`.
    pub fn renew(&mut self, token: Token, now: Duration) {
        let OpenClaim { lease, times_out, .. } = *self.get_mut(token);
        self.set_end(token, Some((now + lease).min(times_out.unwrap_or(Duration::MAX))));
    }

    /// Notes that the claim has been stored or given up, and whether its attempt is still under way.
    pub fn settle(&mut self, token: Token, is_under_way: bool) {
        let ticket = self.get_mut(token).ticket.take();
        self.settled.extend(ticket.map(|ticket| (ticket, token)));
        if !is_under_way {
            self.set_end(token, None);
        }
    }

    pub fn remove(&mut self, token: Token) {
        self.settle(token, false);
        let OpenClaim { rule, worker, .. } = self.by_token.remove(&token).expect("its run is open");
        self.workers.note_claim_end(&rule, &worker);
        self.suspects.remove(&(worker, token));
    }

    /// Notes that the claim's worker has been heard from.
    pub fn note_report(&mut self, token: Token, now: Timestamp) {
        self.workers.note_report(&self.by_token[&token].worker, now);
    }

    pub fn take_settled(&mut self) -> Vec<(Ticket, Token)> {
        std::mem::take(&mut self.settled)
    }

    pub fn has_settled(&self) -> bool {
        !self.settled.is_empty()
    }

    /// A node that leads again gives every claim a full lease.
    pub fn follow_leadership(&mut self, leads: bool, now: Duration) {
        if std::mem::replace(&mut self.is_suspended, !leads) && leads {
            std::mem::take(&mut self.ends).into_iter().for_each(|(_, token)| self.renew(token, now));
        }
    }

    pub fn next_end(&self) -> Option<Duration> {
        self.ends.first().filter(|_| !self.is_suspended).map(|(at, _)| self.grace.max(*at))
    }

    /// A claim whose end has come, and whether that is its timeout.
    pub fn next_ended(&mut self, now: Duration) -> Option<(Token, bool)> {
        if now.checked_sub(self.next_end()?)? > HELD_UP {
            self.grace = now + HELD_UP;
            return None;
        }
        self.ends.first().map(|(at, token)| (*token, self.by_token[token].times_out == Some(*at)))
    }

    fn set_end(&mut self, token: Token, end: Option<Duration>) {
        if let Some(old) = std::mem::replace(&mut self.get_mut(token).end, end) {
            self.ends.remove(&(old, token));
        }
        self.ends.extend(end.map(|at| (at, token)));
    }
}
