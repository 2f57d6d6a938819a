//! What clients and transactions have asked for and been told, held against the tables, the leader and the runs.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::{
    super::workload::FOLLOW_UP,
    clock::START,
    database::Tables,
    declared::{DECLARED, Occurrences},
};
use crate::{
    application::{Code, Command, JobAction, Record, Reply, Scheduler},
    domain::{Id, Job, RunError, Status, Timestamp, Token},
};

/// Jobs for this time never run. One from a call is as many nanoseconds later as the call's serial.
const FAR: Timestamp = Timestamp(2 * START.0);
/// The start of the ids that get a call, and at once a command.
const OVERRULED: &str = "overruled.";
const CALLED_IDS: [&str; 5] = ["call.a", "call.b", "call.c", "call.d", "call.e"];

#[derive(Default)]
pub struct Ledger {
    /// Each id is set once, and some are removed.
    jobs_asked: u64,
    must_exist: BTreeSet<Id>,
    must_not_exist: BTreeSet<Id>,
    /// Jobs for which a cancel was asked, and those for which it was acknowledged.
    cancelling: BTreeSet<Id>,
    cancelled: BTreeSet<Id>,
    /// How often each job has begun.
    runs: BTreeMap<Id, u32>,
    occurrences: Occurrences,
    serial: i64,
    /// The calls of open transactions. No two are about one id, so those that are follow each other.
    open: Vec<((Id, i64), Option<Job>)>,
    /// What the last call that has committed makes of each id.
    called: BTreeMap<Id, Option<Job>>,
    /// The tables' jobs, as of so many records.
    stored: (BTreeMap<Id, Job>, usize),
    last_called_times: BTreeMap<Id, Timestamp>,
    /// The token that the tables have for each job, and those whose lease they say has run out.
    pub claims: BTreeMap<Id, Option<Token>>,
    pub lapsed: BTreeSet<Token>,
}

impl Ledger {
    pub fn next_command(&mut self, rng: &mut Rng) -> Command {
        let far: Vec<_> = self.must_exist.iter().filter(|id| id.starts_with("far.")).collect();
        if let Some(id) = rng.choice(far).filter(|_| rng.u8(..5) == 0).cloned() {
            self.must_exist.remove(&id);
            return Command::Job(JobAction::Remove, id);
        }
        // One of the latest, which may not have run yet.
        let latest = (self.jobs_asked.saturating_sub(2)..=self.jobs_asked)
            .map(|number| Id::unchecked(&format!("due.{number}")));
        if let Some(id) = latest
            .filter(|id| self.must_exist.contains(id))
            .find(|id| rng.bool() && self.cancelling.insert(id.clone()))
        {
            return Command::Job(JobAction::Cancel, id);
        }
        self.jobs_asked += 1;
        let (kind, time) = [("far", FAR), ("due", START), ("once", START), ("pull", START)][rng.usize(..4)];
        Command::SetJob(Job::planned(Id::unchecked(&format!("{kind}.{}", self.jobs_asked)), time))
    }

    /// Commits a call for a new id, and gives a command that must overrule it.
    pub fn command_after_call(&mut self, tables: &mut Tables, rng: &mut Rng) -> Command {
        self.serial += 1;
        let id = Id::unchecked(&format!("{OVERRULED}{}", self.serial));
        tables.inbox.insert((id.clone(), self.serial), Some(Job::planned(id.clone(), FAR)));
        if rng.bool() {
            Command::Job(JobAction::Remove, id)
        } else {
            Command::SetJob(Job::planned(id, Timestamp(FAR.0 + 1)))
        }
    }

    /// Returns what to count it as.
    pub fn answered(&mut self, command: Command, reply: &Reply) -> &'static str {
        if let Some(id) = command.written_jobs().find(|id| id.starts_with(OVERRULED)) {
            assert_ne!(*reply, Reply::NotFound, "a command does not find the job of an earlier call: {id}");
            if !reply.is_success() {
                return "refused after a call";
            }
            self.called.insert(
                id.clone(),
                if let Command::SetJob(job) = &command { Some(job.clone()) } else { None },
            );
            return "written after a call";
        }
        let (id, exists) = match command {
            Command::SetJob(job) => (job.id, true),
            Command::Job(JobAction::Remove, id) => (id, false),
            Command::Job(JobAction::Cancel, id) if reply.is_success() => {
                assert!(
                    self.stored.0[&id].view().is_finished(),
                    "a cancel is answered, and not stored: {id}"
                );
                self.cancelled.insert(id);
                return "cancelled";
            }
            Command::Job(JobAction::Cancel, _) => return "cancel refused",
            other => unreachable!("{other} is never asked"),
        };
        let (exists, name) = match reply {
            Reply::Done => (exists, "acknowledged"),
            Reply::Refused(refusal) if refusal.code == Code::OutcomeUnknown => return refusal.code.name(),
            Reply::Refused(refusal) => (!exists, refusal.code.name()),
            _ => panic!("acknowledged, and then not found: {id}"),
        };
        assert_eq!(self.stored.0.contains_key(&id), exists, "the tables belie the reply for {id}: {reply:?}");
        if exists { &mut self.must_exist } else { &mut self.must_not_exist }.insert(id);
        name
    }

    /// Opens a transaction with a call, or commits one.
    pub fn transact(&mut self, tables: &mut Tables, rng: &mut Rng) {
        let id = Id::unchecked(rng.choice(CALLED_IDS).unwrap());
        if let Some(index) = self.open.iter().position(|((open, _), _)| *open == id) {
            let (key, job) = self.open.swap_remove(index);
            self.called.insert(id, job.clone());
            tables.inbox.insert(key, job);
        } else {
            self.serial += 1;
            let job = (rng.u8(..4) > 0).then(|| Job::planned(id.clone(), Timestamp(FAR.0 + self.serial)));
            self.open.push(((id, self.serial), job));
        }
    }

    pub fn follow(&mut self, tables: &Tables) {
        let (jobs, seen) = &mut self.stored;
        for record in &tables.records[std::mem::replace(seen, tables.records.len())..] {
            match record {
                Record::PutJob(job) => {
                    assert!(!self.must_not_exist.contains(&job.id), "refused, and yet stored: {}", job.id);
                    let last = self.last_called_times.insert(job.id.clone(), job.time);
                    let is_new = last.is_none() || last < Some(job.time) && !job.id.starts_with(FOLLOW_UP);
                    assert!(
                        is_new || self.cancelling.contains(&job.id),
                        "set twice, or out of order: {}",
                        job.id
                    );
                    jobs.insert(job.id.clone(), job.clone());
                }
                Record::RemoveJob(id) => drop(jobs.remove(id)),
                Record::Progress(step) => {
                    assert_ne!(step.state.error, Some(RunError::LeftFiles), "{} is in the files", step.id);
                    jobs.get_mut(&step.id)
                        .into_iter()
                        .for_each(|job| (job.time, job.status) = (step.time, step.status));
                    let claim = step.state.claim.as_ref();
                    let before =
                        self.claims.insert(step.id.clone(), claim.map(|claim| claim.token)).flatten();
                    assert!(before.is_none() || claim.is_none(), "claimed twice at once: {}", step.id);
                    let has_lapsed = step.attempt.as_ref().is_some_and(|attempt| attempt.error.is_some());
                    self.lapsed.extend(before.filter(|_| has_lapsed));
                }
                _ => {}
            }
        }
    }

    pub fn stored_status(&self, id: &Id) -> Status {
        self.stored.0[id].status
    }

    pub fn began(&mut self, id: &Id, execution: Timestamp) {
        let job = self.stored.0.get(id).unwrap_or_else(|| panic!("a job runs that is not stored: {id}"));
        assert!(!self.cancelled.contains(id), "a cancelled run has come back: {id}");
        assert!(
            !job.view().is_finished() || self.cancelling.contains(id),
            "runs after its stored outcome: {id}"
        );
        if **id == *DECLARED {
            self.occurrences.began(execution, job.time);
        }
        let runs = self.runs.entry(id.clone()).or_default();
        *runs += 1;
        assert!(*runs == 1 || !id.starts_with("once."), "at most once, yet repeated: {id}");
    }

    /// A node that answers as the leader knows of all that any leader has answered.
    pub fn check_leader(&self, scheduler: &Scheduler) {
        let held = jobs_of(scheduler);
        assert_eq!(self.must_exist.iter().find(|id| !held.contains_key(*id)), None, "acknowledged, and lost");
        assert_eq!(self.must_not_exist.iter().find(|id| held.contains_key(*id)), None, "back from the dead");
    }

    pub fn is_all_done(&self, tables: &Tables) -> bool {
        let has_ended =
            |job: &Job| job.time >= FAR || matches!(job.status, Status::Executed | Status::Failed);
        tables.inbox.is_empty() && self.stored.0.values().all(has_ended)
    }

    /// Once all is done.
    pub fn check_end(&self, scheduler: &Scheduler) {
        self.check_leader(scheduler);
        self.occurrences.check_end();
        let stored = self.stored.0.values().map(|job| (job.id.clone(), (job.time, job.status)));
        assert_eq!(jobs_of(scheduler), stored.collect(), "memory and the tables differ");
        for (id, job) in &self.called {
            assert_eq!(self.stored.0.get(id), job.as_ref(), "the last call for {id} has not taken effect");
        }
        for job in self.stored.0.values().filter(|job| job.id.starts_with("due.")) {
            let is_followed =
                self.stored.0.keys().any(|id| id.starts_with(&format!("{FOLLOW_UP}{}.", job.id)));
            assert_eq!(is_followed, job.status == Status::Executed, "whether {} has a follow-up", job.id);
        }
        let has_not_run = |id: &&Id| {
            id.starts_with("due.") && !self.runs.contains_key(*id) && !self.cancelling.contains(*id)
        };
        assert_eq!(self.stored.0.keys().find(has_not_run), None, "never ran");
    }
}

fn jobs_of(scheduler: &Scheduler) -> BTreeMap<Id, (Timestamp, Status)> {
    let (mut listing, mut jobs) = (Default::default(), BTreeMap::new());
    while !scheduler
        .reads()
        .list_jobs(&mut listing, |job| jobs.insert(Id::unchecked(job.id), (job.time, job.status)).is_none())
    {
    }
    jobs
}
