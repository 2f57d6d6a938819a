//! The clients: each has a token, and at most one request that the scheduler has not taken yet.

use fastrand::Rng;

use super::{
    checker::{Checker, jobs_of},
    workload,
};
use crate::{
    application::{Admission, Caller, ClientId, Command, Listing, Reply, Scheduler},
    domain::{Id, Scope, Timestamp},
};

pub struct Client {
    id: ClientId,
    scope: Scope,
    state: State,
    /// How many batches had failed when its bulk command was first taken up.
    bulk_began: Option<u64>,
    /// Its last write with a write id. It may send that again once, as if the reply had been lost, also after a restart.
    resendable: Option<Command>,
}

#[derive(Default)]
enum State {
    #[default]
    Idle,
    Asking(Command),
    /// The scheduler was too busy for it.
    Held(Command),
    /// The listing as the client meant it, and as the scheduler goes through it.
    Reading(Listing, Box<Listing>),
}

impl Client {
    /// The last one's token may be a narrow one.
    pub fn three(rng: &mut Rng) -> [Self; 3] {
        let narrow = Scope {
            namespace: Id::unchecked(if rng.bool() { "a." } else { "" }),
            runners: (rng.u8(..4) == 0).then(|| vec!["redis"]),
            read_only: rng.u8(..8) == 0,
            ..Scope::default()
        };
        [(0, Scope::default()), (1, Scope::default()), (2, narrow)].map(|(id, scope)| Self {
            id: ClientId(id),
            scope,
            state: State::Idle,
            bulk_began: None,
            resendable: None,
        })
    }

    pub fn think(&mut self, rng: &mut Rng, now: Timestamp) {
        if !self.is_idle() {
            return;
        }
        let command = self.resendable.take_if(|_| rng.u8(..5) == 0).unwrap_or_else(|| {
            let command = workload::command(rng, now);
            if jobs_of(&command).iter().any(|job| job.view().write_id().is_some()) {
                self.resendable = Some(command.clone());
            }
            command
        });
        self.ask(command);
    }

    pub fn ask(&mut self, command: Command) {
        self.state = State::Asking(command);
    }

    pub fn disconnect(&mut self) {
        (self.state, self.bulk_began) = (State::Idle, None);
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.state, State::Idle)
    }

    /// Whether the reactor would wake for it.
    pub fn is_ready(&self) -> bool {
        matches!(self.state, State::Asking(_) | State::Reading(..))
    }

    /// Its part of a turn, in which a batch may have `completed`.
    pub fn visit(
        &mut self,
        scheduler: &mut Scheduler,
        checker: &mut Checker,
        rng: &mut Rng,
        completed: bool,
    ) {
        self.state = match std::mem::take(&mut self.state) {
            State::Held(command) if !completed => State::Held(command),
            State::Asking(command) | State::Held(command) => self.offer(command, scheduler, checker),
            State::Reading(asked, listing) => self.read(asked, listing, scheduler, checker, rng),
            State::Idle => State::Idle,
        };
    }

    fn offer(&mut self, command: Command, scheduler: &mut Scheduler, checker: &mut Checker) -> State {
        let mut request = checker.offered(command.clone(), &self.scope, scheduler.now());
        let caller = Caller {
            client: self.id,
            behind: checker.awaits(self.id),
            scope: &self.scope,
            arrival: scheduler.arrival(),
        };
        let (earlier, is_behind) = (scheduler.jobs_in_open_batch().len(), caller.behind);
        let admission = scheduler.request(caller, command.clone());
        if let Command::Bulk(bulk) = &mut request.command
            && !is_behind
        {
            let (taken, now) = (scheduler.jobs_in_open_batch().split_off(earlier), scheduler.now());
            bulk.count += match &admission {
                Admission::Busy(Command::Bulk(rest)) => {
                    let until = rest.listing.after.clone().unwrap_or_default();
                    checker.bulk_slice(bulk, &self.scope, Some(&until), taken, now)
                }
                // The disk may stop it anywhere.
                _ if checker.may_disk_be_short && !bulk.is_dry_run => {
                    checker.bulk_writes(bulk.action, &self.scope, taken, now)
                }
                Admission::Now(Reply::Refused(_)) => 0,
                _ => checker.bulk_slice(bulk, &self.scope, None, taken, now),
            };
            request.is_cut_short = *self.bulk_began.get_or_insert(checker.failures) != checker.failures;
            self.bulk_began.take_if(|_| !matches!(admission, Admission::Busy(_)));
        }
        match (admission, command) {
            // Within one turn, since rows that change meanwhile are left out.
            (Admission::Now(Reply::Jobs(mut listing)), Command::ListJobs(asked))
                if asked.ranking.is_some() =>
            {
                let mut rows = Vec::new();
                while !scheduler.reads().list_jobs(&mut listing, |job| {
                    rows.push(job.to_job());
                    rows.len() % 2 == 0
                }) {}
                checker.listed(&asked, &self.scope, None, &rows);
            }
            (Admission::Now(Reply::Jobs(listing)), Command::ListJobs(asked)) => {
                return State::Reading(asked, listing);
            }
            (Admission::Now(reply), _) => checker.answered_at_once(request, &reply),
            (Admission::Later, _) => checker.admitted(self.id, request),
            (Admission::Busy(command), _) => {
                checker.tally.count("held back");
                return State::Held(command);
            }
        }
        State::Idle
    }

    fn read(
        &self,
        mut asked: Listing,
        mut listing: Box<Listing>,
        scheduler: &mut Scheduler,
        checker: &mut Checker,
        rng: &mut Rng,
    ) -> State {
        let mut rows = Vec::new();
        let has_ended = scheduler.reads().list_jobs(&mut listing, |job| {
            rows.push(job.to_job());
            rng.u8(..4) > 0
        });
        checker.listed(&asked, &self.scope, listing.after.as_ref().filter(|_| !has_ended), &rows);
        (asked.after, asked.limit) =
            (listing.after.clone(), asked.limit.map(|limit| limit - rows.len() as u64));
        if has_ended { State::Idle } else { State::Reading(asked, listing) }
    }
}
