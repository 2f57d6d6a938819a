//! Each request from its arrival to its reply: what it may write, and what it may be answered when.

use std::{collections::BTreeSet, time::Duration};

use super::{Checker, calls::Call};
use crate::{
    application::{
        Admission, Arrival, Bulk, ClaimStatus, ClientId, Code, Command, JobAction, Reply, Scheduler,
    },
    domain::{Id, Scope, Status},
    simulation::{
        model::{Tie, Verdict},
        ports::Sighting,
        tally::{count, count_if, trace},
    },
};

#[derive(Debug)]
pub struct Request {
    pub client: ClientId,
    /// As it is offered next. The scheduler may have handed back only the rest of it.
    pub command: Command,
    pub scope: Scope,
    pub arrival: Arrival,
    /// The calls for its jobs that were in the inbox when it arrived.
    earlier_calls: Vec<Call>,
    pub(super) verdict: Verdict,
    /// The words of the refusals that have a cause, and how many batches had failed when it arrived.
    pub(super) causes: BTreeSet<&'static str>,
    pub(super) failures: u64,
    /// How many of the waiting records must be applied before it is answered.
    pub(super) awaited_records: usize,
    pub(super) has_written: bool,
    pub(super) is_detached_cancel: bool,
    /// A batch that it depends on has failed, and may or may not have left a trace.
    pub(super) is_lost: bool,
    is_in_doubt: bool,
    /// How many jobs a bulk command has taken, and what a worker's updates must be answered, so far.
    pub(super) taken_jobs: u64,
    pub(super) statuses: Vec<Option<ClaimStatus>>,
    /// For a claim: when it was taken, by the monotonic clock, and whether it still waits for its first job.
    pub(super) since: Duration,
    pub(super) is_in_line: bool,
    pub(super) has_stopped_waiting: bool,
}

impl Request {
    pub(super) fn note_applied_record(&mut self) {
        self.awaited_records = self.awaited_records.saturating_sub(1);
    }

    /// The first `doubtful_records` of those that were waiting may have been stored all the same.
    pub(super) fn note_failure(&mut self, doubtful_records: usize) {
        let awaited = std::mem::take(&mut self.awaited_records);
        self.is_lost |= awaited > 0;
        self.is_in_doubt |= self.has_written && (1..=doubtful_records).contains(&awaited);
    }
}

impl Checker {
    pub fn received(&self, client: ClientId, command: Command, scope: &Scope, arrival: Arrival) -> Request {
        let is_for_it = |call: &&Call| command.written_jobs().any(|id| *id == call.0);
        Request {
            earlier_calls: self.inbox.borrow().keys().filter(is_for_it).cloned().collect(),
            client,
            command,
            scope: scope.clone(),
            arrival,
            verdict: Verdict::Allowed(Vec::new()),
            causes: BTreeSet::new(),
            failures: self.batches.failures,
            awaited_records: 0,
            has_written: false,
            is_detached_cancel: false,
            is_lost: false,
            is_in_doubt: false,
            taken_jobs: 0,
            statuses: Vec::new(),
            since: Duration::ZERO,
            is_in_line: true,
            has_stopped_waiting: false,
        }
    }

    pub fn awaits(&self, client: ClientId) -> bool {
        self.unanswered.iter().any(|request| request.client == client)
    }

    pub fn disconnected(&mut self, client: ClientId) {
        self.unanswered.retain(|request| request.client != client);
        self.bulks.remove(&client.0);
        self.forget_waits(client);
    }

    /// The scheduler has been offered the request. Returns it if it has to be offered again.
    pub fn offered(
        &mut self,
        mut request: Request,
        admission: &Admission,
        scheduler: &Scheduler,
        sightings: Vec<Sighting>,
    ) -> Option<Request> {
        self.note_causes(&mut request);
        let is_turned_down = self.check_access(&request, admission);
        self.check_refusal_for_disk(&request.command, admission);
        match &request.command {
            _ if is_turned_down => {}
            Command::UpdateClaims(_) => self.take_updates(&mut request, admission),
            Command::Job(JobAction::Cancel, id) | Command::Cancel(id, _) => {
                if let Some(lease) = self.model.runs.get_mut(id).and_then(|run| run.lease.as_mut()) {
                    lease.is_forced |= matches!(request.command, Command::Cancel(..));
                }
                let writes = scheduler.open_writes(self.batches.seen_writes);
                let is_done =
                    matches!(admission, Admission::Later | Admission::Now(Reply::Job(_) | Reply::Done));
                let is_unstored = is_done && writes.iter().all(|(client, _)| *client != Some(request.client));
                request.is_detached_cancel = is_unstored && self.cancel_detached_attempt(id);
            }
            _ => {}
        }
        self.follow_runs(scheduler, sightings);
        self.follow_writes(scheduler, Some((&mut request, admission)));
        match (&request.command, admission) {
            (Command::Bulk(bulk), Admission::Busy(_)) if request.has_written => {
                self.bulks.insert(request.client.0, (Bulk::clone(bulk), request.scope.clone()));
            }
            _ => _ = self.bulks.remove(&request.client.0),
        }
        if let Admission::Busy(rest) = admission {
            count("held back");
            return Some(Request { command: rest.clone(), ..request });
        }
        if is_turned_down {
            assert!(!request.has_written || matches!(request.command, Command::Bulk(_)), "{request:?}");
        } else if let Admission::Now(reply) = admission {
            self.check_reply_at_once(request, reply);
        } else {
            self.expect_earlier_calls_taken(&request);
            let is_claim = matches!(request.command, Command::Claim(_));
            request.awaited_records = if is_claim { 0 } else { self.batches.records().count() };
            request.since = self.model.now.monotonic;
            self.unanswered.push_back(request);
        }
        None
    }

    pub fn answered(&mut self, client: ClientId, reply: &Reply) {
        if let Reply::WaitEnded(id, reply) = reply {
            return self.wait_ended(*id, reply.as_deref());
        }
        let first = self.unanswered.iter().position(|request| request.client == client);
        let request = self.unanswered.remove(first.expect("a reply to no request")).unwrap();
        self.check_reply(request, reply);
    }

    /// For a cancel that stores nothing. Returns whether there is an attempt that is not its job's own.
    fn cancel_detached_attempt(&mut self, id: &Id) -> bool {
        let run = self.model.runs.get_mut(id).filter(|run| run.end.is_none() && run.tie != Tie::Own);
        let Some(run) = run else { return false };
        if !run.is_cancelled() {
            run.tie = Tie::Dropped;
        }
        count("cancel of a detached attempt");
        true
    }

    fn expect_earlier_calls_taken(&self, request: &Request) {
        if matches!(request.verdict, Verdict::Allowed(_) | Verdict::NotFound) {
            let passed = request.earlier_calls.iter().find(|call| self.waits(call));
            assert_eq!(passed, None, "{} comes before an earlier call", request.command);
            count_if(!request.earlier_calls.is_empty(), "written after a call");
        }
    }

    fn check_reply_at_once(&mut self, request: Request, reply: &Reply) {
        if let (Command::GetJob(id), Reply::Brief(status, time)) = (&request.command, reply) {
            let shown = &self.model.shown[id];
            assert_eq!((shown.status, shown.time), (*status, *time), "{id}");
        } else if !matches!(reply, Reply::Refused(_)) {
            self.expect_earlier_calls_taken(&request);
        }
        self.check_reply(request, reply);
    }

    fn check_reply(&mut self, request: Request, reply: &Reply) {
        trace(format_args!("{:?} gets {reply:?}", request.client));
        count_reply(&request, reply);
        let Request { command, verdict, .. } = &request;
        if let Reply::Refused(refusal) = reply
            && matches!(refusal.code, Code::Unavailable | Code::OutcomeUnknown | Code::Standby | Code::Quota)
        {
            assert!(self.has_cause(&request, refusal), "refused without a cause: {command} got {refusal:?}");
            let may_be_stored = request.is_in_doubt || request.has_written && !request.is_lost;
            let is_told = refusal.code == Code::OutcomeUnknown || matches!(command, Command::Bulk(_));
            return assert!(is_told || !may_be_stored, "refused, and it may be stored: {command}");
        }
        if request.is_lost && matches!(command, Command::GetJob(_)) {
            return;
        }
        assert!(request.awaited_records == 0 && !request.is_lost, "answered, and not stored: {command}");
        if let Command::ShowBatch(name) = command {
            return self.check_batch(name, &request.scope, reply);
        }
        let is_right = match (verdict, reply) {
            (Verdict::NotFound, _) => *reply == Reply::NotFound,
            (Verdict::Refused(code), Reply::Refused(refusal)) => {
                // Several jobs may give several causes, and each is a right one to name.
                let has_file_job = command.written_jobs().any(|id| self.model.files.jobs.contains_key(id));
                let breaks_a_flow =
                    self.model.has_flows && *code == Code::Exists && refusal.message.contains(" needs ");
                *code == refusal.code || (has_file_job || breaks_a_flow) && refusal.code == Code::Conflict
            }
            (Verdict::Refused(_), _) | (_, Reply::Refused(_) | Reply::NotFound) => false,
            (_, Reply::Count(count)) => *count == request.taken_jobs,
            _ => {
                let is_for_worker =
                    |reply: &Reply| matches!(reply, Reply::Claimed(_) | Reply::ClaimStatuses(_));
                is_for_worker(reply) == matches!(command, Command::Claim(_) | Command::UpdateClaims(_))
            }
        };
        assert!(is_right, "wrong reply: {command} got {reply:?}, and not {verdict:?}");
        match reply {
            Reply::WaitBegun(id) => {
                let Command::Wait(wait) = command else { panic!("{command} gets {reply:?}") };
                self.wait_begun(request.client, *id, wait);
            }
            Reply::Job(report) if matches!(command, Command::Cancel(..)) => {
                let is_claimed = report.running.as_ref().is_some_and(|it| it.live.worker.is_some());
                assert!(
                    !is_claimed
                        || report.job.status == Status::Triggered
                        || !report.job.view().is_cancelled(),
                    "a claim outlives a forced cancel"
                );
            }
            Reply::Claimed(jobs) => self.check_claimed(&request, jobs),
            Reply::ClaimStatuses(statuses) => self.check_statuses(&request, statuses),
            _ => {}
        }
    }
}

fn count_reply(request: &Request, reply: &Reply) {
    const REFUSALS: [(&str, &str); 12] = [
        ("close a circle", "refused for a circle"),
        ("set that one first", "refused for a missing need"),
        ("cannot be made to repeat", "refused over a needed job"),
        ("mend that first", "retry refused for a need"),
        ("in gaps", "refused under memory pressure"),
        ("max_memory_mib", "refused for memory"),
        ("storage is full", "refused for the disk"),
        ("[limits]", "refused at a ceiling"),
        ("its schedule", "refused over a recurring job"),
        ("has not finished", "refused as unfinished"),
        ("comes from a file", "refused as a file's"),
        ("less than a minute ago", "repeated cancel"),
    ];
    count(match (&request.command, reply) {
        (Command::Claim(_), Reply::Refused(_)) => "claim refused",
        (Command::UpdateClaims(_), Reply::Refused(_)) => "report in doubt",
        (_, Reply::Refused(refusal)) => {
            let known = REFUSALS.into_iter().find(|(words, _)| refusal.message.contains(words));
            known.map_or(refusal.code.name(), |(_, event)| event)
        }
        (_, Reply::NotFound) => "not found",
        (Command::Job(JobAction::Cancel, _), _) => "cancelled",
        (Command::Job(JobAction::Pause, _), _) => "paused",
        _ if request.verdict == Verdict::Resent => "resent",
        _ => "acknowledged",
    });
}
