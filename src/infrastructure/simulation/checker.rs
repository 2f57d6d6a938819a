//! The promises, held against a naive model. It sees only what clients and runners see, and panics at a breach.

use std::collections::{BTreeMap, VecDeque};

use super::model::{Entry, Model};
use crate::{
    application::{ClientId, Code, Command, Reply, RuleView, ports::Run},
    domain::{Id, Job, Status, Timestamp},
};

#[derive(Clone, Debug, Default)]
pub struct Census {
    pub jobs: BTreeMap<Id, Job>,
    pub rules: BTreeMap<Id, RuleView>,
}

pub struct Checker {
    /// All that was acknowledged.
    model: Model,
    /// Finished jobs may go, by retention or at a ceiling.
    drops_finished: bool,
    unanswered: VecDeque<(ClientId, Command, Timestamp)>,
    /// Answered `outcome_unknown`, with no write acknowledged since.
    unknown: Vec<(Command, Timestamp)>,
    /// Which setting of each job is running.
    running: BTreeMap<Id, u64>,
    /// As the model was before each write of this turn, in the middle of which a stored start is made.
    earlier: Vec<Model>,
}

impl Checker {
    pub fn new(model: Model, drops_finished: bool) -> Self {
        let (unanswered, unknown, running, earlier) = Default::default();
        Self { model, drops_finished, unanswered, unknown, running, earlier }
    }

    pub fn admitted(&mut self, client: ClientId, command: Command, now: Timestamp) {
        self.unanswered.push_back((client, command, now));
    }

    pub fn awaits(&self, client: ClientId) -> bool {
        self.unanswered.iter().any(|(waiting, ..)| *waiting == client)
    }

    pub fn answered_later(&mut self, client: ClientId, reply: &Reply) {
        let first = self.unanswered.iter().position(|(waiting, ..)| *waiting == client);
        let (_, command, at) = self.unanswered.remove(first.expect("a reply to no request")).unwrap();
        self.answered(&command, at, reply);
    }

    pub fn answered(&mut self, command: &Command, at: Timestamp, reply: &Reply) {
        let jobs = &self.model.jobs;
        let is_missing = |id| jobs.get(id).is_none_or(|entry| self.may_be_dropped(entry));
        let fits = match (command, reply) {
            (_, Reply::Refused(refusal)) if refusal.code == Code::Unavailable => true,
            (_, Reply::Refused(refusal)) if refusal.code == Code::OutcomeUnknown => {
                self.unknown.push((command.clone(), at));
                true
            }
            (Command::GetJob(id), Reply::Brief(_, time)) => jobs.get(id).is_some_and(|job| job.has(*time)),
            (Command::GetJob(id) | Command::RemoveJob(id) | Command::RunJob(id), Reply::NotFound) => {
                is_missing(id)
            }
            (Command::RemoveRule(id) | Command::PauseRule(id) | Command::ResumeRule(id), reply) => {
                reply.is_success() == self.model.rules.contains_key(id)
            }
            (Command::RunJob(id) | Command::RemoveJob(id), _) => jobs.contains_key(id),
            (Command::SetJobs { jobs: new, create_only: true }, Reply::Refused(_)) => {
                new.iter().any(|job| jobs.contains_key(&job.id))
            }
            (Command::SetJobs { jobs: new, create_only: true }, _) => {
                new.iter().all(|job| is_missing(&job.id))
            }
            (_, reply) => reply.is_success(),
        };
        assert!(fits, "wrong reply: {command} got {reply:?}");

        let is_empty = matches!(command, Command::SetJobs { jobs, .. } if jobs.is_empty());
        if command.is_write() && reply.is_success() && !is_empty {
            self.earlier.push(self.model.clone());
            self.model.apply(command, at);
            self.unknown.clear();
        }
    }

    pub fn started(&mut self, run: &Run, now: Timestamp) {
        let (id, at_most_once) = (&run.job, run.rule.options.at_most_once);
        assert!(run.execution <= now, "started early: {id} is for {}, and it is {now}", run.execution);
        if !at_most_once {
            let rule = self.model.rule_for(id).filter(|view| !view.paused).map(|view| &view.rule);
            assert_eq!(rule, Some(&run.rule), "started by the wrong rule: {id}");
        }
        let earlier = self.earlier.iter_mut().rev().filter(|_| at_most_once);
        let mut entries =
            std::iter::once(&mut self.model).chain(earlier).filter_map(|model| model.jobs.get_mut(id));
        let entry = entries
            .find(|entry| entry.has(run.execution) && entry.job.view().payload() == run.payload.as_ref());
        let entry =
            entry.unwrap_or_else(|| panic!("started what was not acknowledged: {id} for {}", run.execution));
        assert!(self.running.insert(id.clone(), entry.setting).is_none(), "running twice at once: {id}");
        assert!(!entry.once.contains(&run.execution), "at most once, yet repeated: {id}");
        let is_done = entry.finished.is_some() || entry.stored.contains(&run.execution);
        assert!(!is_done, "run again after its outcome was stored: {id}");
        entry.once.extend(at_most_once.then_some(run.execution));
    }

    pub fn finished(&mut self, run: &Run, success: bool) {
        let setting = self.running.remove(&run.job);
        if let Some(entry) = self.model.jobs.get_mut(&run.job).filter(|entry| Some(entry.setting) == setting)
        {
            entry.outcomes.push((run.execution, success));
            entry.just_ran = Some(run.execution);
        }
    }

    /// After each turn, clients must see exactly what was acknowledged.
    pub fn observe(&mut self, census: &Census) {
        self.earlier.clear();
        assert_eq!(census.rules, self.model.rules, "the rules are not those that were acknowledged");
        for (id, job) in &census.jobs {
            assert!(self.model.jobs.contains_key(id), "appeared without being acknowledged: {job:?}");
        }
        for (id, mut entry) in std::mem::take(&mut self.model.jobs) {
            let Some(job) = census.jobs.get(&id) else {
                assert!(self.may_be_dropped(&entry), "acknowledged, and lost: {:?}", entry.job);
                continue;
            };
            assert!(entry.is(job), "acknowledged as {:?}, and found as {job:?}", entry.job);
            entry.may_fail_unrun |= self
                .model
                .rule_for(&id)
                .is_none_or(|view| view.rule.options.at_most_once || view.rule.options.max_late.is_some());
            observe_status(&mut entry, job);
            self.model.jobs.insert(id, entry);
        }
    }

    /// Writes that got no clear answer may have been stored, but only whole and in order.
    pub fn restarted(&mut self, census: &Census) {
        self.running.clear();
        self.model.jobs.values_mut().for_each(|entry| entry.just_ran = None);
        let unanswered: Vec<_> = self.unanswered.drain(..).map(|(_, command, at)| (command, at)).collect();
        let unknown = std::mem::take(&mut self.unknown);
        let tails = (0..unknown.len()).map(|start| &unknown[start..]);
        let mut possible = vec![self.model.clone()];
        for writes in tails.chain([&*unanswered]) {
            let mut models = vec![self.model.clone()];
            for (command, at) in writes {
                // One that is create only may have been a refusal that waited for its turn.
                let may_be_refused = matches!(command, Command::SetJobs { create_only: true, .. });
                let unchanged = if may_be_refused { models.clone() } else { Vec::new() };
                models.retain(|model| !model.refuses(command, |entry| self.may_be_dropped(entry)));
                models.iter_mut().for_each(|model| model.apply(command, *at));
                possible.extend(models.clone());
                models.extend(unchanged);
            }
        }
        let explains = |model: &Model| {
            census.rules == model.rules
                && census.jobs.values().all(|job| model.jobs.get(&job.id).is_some_and(|entry| entry.is(job)))
                && model
                    .jobs
                    .iter()
                    .all(|(id, entry)| census.jobs.contains_key(id) || self.may_be_dropped(entry))
        };
        // With no explanation, `observe` says what is wrong.
        if let Some(model) = possible.into_iter().find(explains) {
            self.model = model;
        }
        self.observe(census);
    }

    /// Once faults have stopped and the scheduler is asleep for good.
    pub fn expect_all_finished(&self) {
        assert!(self.unanswered.is_empty(), "never answered: {:?}", self.unanswered);
        for entry in self.model.jobs.values() {
            assert!(entry.finished.is_some(), "never finished: {:?}", entry.job);
        }
    }

    fn may_be_dropped(&self, entry: &Entry) -> bool {
        self.drops_finished && entry.finished.is_some()
    }
}

fn observe_status(entry: &mut Entry, job: &Job) {
    let has_outcome = |success| entry.outcomes.contains(&(job.time, success));
    let is_earned = match job.status {
        Status::Executed => has_outcome(true),
        Status::Failed => has_outcome(false) || entry.may_fail_unrun,
        Status::Planned | Status::Triggered => true,
    };
    assert!(is_earned, "finished without such a run: {job:?}");
    let finished = Some(job.status).filter(|status| matches!(status, Status::Executed | Status::Failed));
    assert!(
        entry.finished.is_none_or(|before| Some(before) == finished),
        "a stored outcome was lost: {job:?}"
    );
    entry.finished = finished;
    entry.stored.extend(entry.just_ran.take_if(|occurrence| *occurrence < job.time));
}
