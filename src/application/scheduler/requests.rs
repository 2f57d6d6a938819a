//! The part of the wiring that hands clients' requests to the parts that they are for.

use std::ops::Bound;

use super::{
    Scheduler, access,
    reads::{self, Reads},
    writes::Writes,
};
use crate::{
    application::{
        census::{Census, Counts},
        command::{Admission, Caller, Command, JobAction, Reply, Stats},
        listing::Listing,
        ports::Event,
        slices::Allowance,
        views::{RuleState, RuleView, Running},
    },
    domain::{Id, JobView, Scope},
};

/// Rules that have metrics of their own, so that a rule for each customer does not swamp a metrics server.
const MEASURED_RULES: usize = 1000;

impl Scheduler {
    pub fn request(&mut self, caller: Caller<'_>, mut command: Command) -> Admission {
        let is_served =
            if matches!(command, Command::Stats(_)) { Ok(()) } else { self.leadership.check_leads() };
        let is_allowed = is_served
            .and_then(|()| access::authorize(caller.scope, &mut command, &self.schedule, &mut self.queue));
        match is_allowed {
            Err(refusal) => refusal.into(),
            Ok(()) if self.ports.persistence.has_inbox() && command.written_jobs().next().is_some() => {
                self.serve_after_calls(caller, command)
            }
            Ok(()) => self.serve(caller, command),
        }
    }

    pub(super) fn serve(&mut self, caller: Caller<'_>, command: Command) -> Admission {
        let Self { schedule, queue, ceilings, disk, compaction, runs, claimers, ports, .. } = self;
        let (client, namespace) = (caller.client, &caller.scope.namespace);
        let mut writes =
            Writes { client, namespace, schedule, queue, ceilings, disk, compaction, ports, runs };
        Admission::Now(match command {
            // A claim may be answered without any batch, and then no batch would bring this reply.
            Command::GetJob(id)
                if caller.behind && !claimers.has(client) && writes.queue.has_room_for_read() =>
            {
                queue.read(client, id);
                return Admission::Later;
            }
            // Large replies wait for the connection to catch up, so that few of them are ever held.
            _ if caller.behind && !command.is_write() => return Admission::Busy(command),
            // These go by what is stored, which must include the connection's earlier writes.
            Command::Bulk(_) | Command::Compact(_) if caller.behind => return Admission::Busy(command),
            Command::GetJob(id) => reads::brief(schedule, &id),
            Command::ShowJob(id) => self.reads().job(&id, namespace),
            Command::GetRule(id) => self.reads().rule(&id, caller.scope.read_only),
            Command::ListJobs(listing) => Reply::Jobs(Box::new(listing)),
            Command::ListRules(listing) => Reply::Rules(Box::new(listing)),
            Command::Claim(request) => return self.claim(caller, request),
            Command::UpdateClaims(updates) => return self.update_claims(caller, updates),
            Command::Stats(_) if namespace.is_empty() => Reply::Stats(Box::new(self.stats())),
            Command::Stats(census) => return self.count_namespace(caller.scope, census.unwrap_or_default()),
            Command::Compact(number) => {
                return compaction.demand(number, disk.budget(), &mut *ports.persistence);
            }
            Command::Bulk(bulk) => {
                let (admission, has_more) = writes.bulk(bulk, Allowance::of_slice(self.settings.bounds));
                self.has_bulk |= has_more;
                return admission;
            }
            Command::Job(JobAction::Cancel, id) => {
                match writes.admit(Command::Job(JobAction::Cancel, id.clone())) {
                    Admission::Now(Reply::Done) => self.reads().job(&id, namespace),
                    admission => return admission,
                }
            }
            write => return writes.admit(write),
        })
    }

    /// Gives `row` the listing's next slice, while it returns true. Returns whether the listing has ended.
    pub fn list_jobs(&self, listing: &mut Listing, row: impl FnMut(JobView<'_>) -> bool) -> bool {
        listing.next_jobs(&self.schedule, Allowance::of_slice(self.settings.bounds), row)
    }

    pub fn list_rules(&self, listing: &mut Listing, mut row: impl FnMut(&RuleView) -> bool) -> bool {
        let (reads, allowance) = (self.reads(), Allowance::of_slice(self.settings.bounds));
        listing.next_rules(&self.schedule, allowance, |view| row(&reads.with_state(view)))
    }

    /// The attempts under way, also of jobs that were removed. The oldest come first.
    pub fn running(&self, scope: &Scope, prefix: &str, most: usize) -> Vec<(&Id, Running)> {
        let attempts = self.runs.attempts().filter(|(id, ..)| scope.reaches(id) && id.starts_with(prefix));
        let mut attempts: Vec<_> = attempts.map(|(id, _, begun)| (begun.started, id)).collect();
        if attempts.len() > most {
            attempts.select_nth_unstable(most);
            attempts.truncate(most);
        }
        attempts.sort_unstable();
        attempts
            .into_iter()
            .filter_map(|(_, id)| Some((id, self.runs.running(id, &*self.ports.runner)?)))
            .collect()
    }

    /// The rules that have metrics of their own. A standby has none.
    pub fn measured_rules(&self, scope: &Scope) -> Vec<(Id, RuleState)> {
        self.rule_states(scope, &scope.namespace, MEASURED_RULES)
    }

    /// Of so many rules by id from `first` on, those that the scope reaches.
    pub fn rule_states(&self, scope: &Scope, first: &str, most: usize) -> Vec<(Id, RuleState)> {
        if self.leadership.leads() {
            self.reads().states(scope, Bound::Included(first), most)
        } else {
            Vec::new()
        }
    }

    /// As `JobReport::rule`.
    pub fn rule_for(&self, job: &str, scope: &Scope) -> Option<Option<Id>> {
        self.reads().rule_for(job, &scope.namespace)
    }

    pub fn report_rules(&mut self) {
        let rules = self.measured_rules(&Scope::default());
        self.report(Event::Rules(&rules));
    }

    /// One slice of counting. A standby has nothing to count.
    fn count_namespace(&mut self, scope: &Scope, mut census: Box<Census>) -> Admission {
        if !self.leadership.leads() {
            *census = Census::default();
        } else if !census.advance(scope, &self.schedule, Allowance::of_slice(self.settings.bounds)) {
            self.has_bulk = true;
            return Admission::Busy(Command::Stats(Some(census)));
        }
        let in_flight = self.runs.attempts().filter(|(id, ..)| scope.reaches(id)).count() as u64;
        let counts = Counts { in_flight, ..census.counts };
        Admission::Now(Reply::Stats(Box::new(Stats { counts, ..self.stats() })))
    }

    fn reads(&self) -> Reads<'_> {
        let Self { schedule, runs, gate, claimers, tallies, ports, leadership, .. } = self;
        Reads { schedule, runs, gate, claimers, tallies, ports, may_start: leadership.may_start() }
    }
}
