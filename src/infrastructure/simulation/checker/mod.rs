//! The promises, held against a naive model. It sees only what clients and runners see, and panics at a breach.

mod follow_ups;
mod life;
mod lines;
mod model;
mod order;
mod pace;
mod replies;
mod selections;
mod stops;
mod ticket;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use self::{life::Trims, order::TurnedAway, pace::Pace, replies::Seen, ticket::Ticket};
pub use self::{
    model::Model,
    replies::{Request, jobs_of},
};
use super::Tally;
use crate::{
    application::{
        ClientId, Code, Command, Condition, JobAction, Listing, Memory, Record, Refusal, Reply, RuleView,
        Settings,
        ports::{Attempt, AttemptResult, Finished},
    },
    domain::{Id, Job, Rule, Scope, Status, Timestamp},
};

/// After a failure, a write that something must make way for is refused for this long.
const STORAGE_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Default)]
pub struct Census {
    pub jobs: BTreeMap<Id, Job>,
    pub rules: BTreeMap<Id, RuleView>,
}

#[derive(Clone, Copy, Default)]
pub struct Moment {
    pub wall: Timestamp,
    /// It goes on across restarts.
    pub monotonic: Duration,
}

/// How close the process is to its memory limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub enum Pressure {
    #[default]
    None,
    /// The budget is what is held.
    High,
    /// No write may add.
    Exhausted,
}

pub struct Checker {
    /// All that was acknowledged.
    model: Model,
    settings: Settings,
    /// As the last turn left it.
    census: Census,
    pace: Pace,
    turned_away: TurnedAway,
    unanswered: VecDeque<(ClientId, Request)>,
    /// Answered `outcome_unknown`, with no write acknowledged since.
    unknown: Vec<Request>,
    /// Storage has refused a batch that was under way at the last turn or since.
    storage_failed: bool,
    /// By the monotonic clock: the turn that last heard of that, and the latest turn.
    failed_at: Option<Duration>,
    now: Duration,
    /// The least that the disk has had room for. After another program filled it, any write may find it full.
    disk_bytes: usize,
    /// Only then may a write be refused for the disk.
    pub may_disk_be_short: bool,
    /// As the scheduler last read it.
    pub pressure: Pressure,
    has_admitted_jobs: bool,
    /// Jobs whose attempt the runner is about to be told to stop, and those that it has been.
    cancels: BTreeSet<Id>,
    stopped: BTreeSet<Id>,
    pub is_shutting_down: bool,
    /// Batches that storage has refused.
    pub failures: u64,
    pub tally: Tally,
}

impl Checker {
    pub fn new(model: Model, settings: Settings, disk_bytes: usize) -> Self {
        let (census, pace, unanswered, unknown, storage_failed, failed_at, now, tally) = Default::default();
        Self {
            model,
            may_disk_be_short: false,
            pressure: Pressure::None,
            has_admitted_jobs: false,
            cancels: BTreeSet::new(),
            stopped: BTreeSet::new(),
            is_shutting_down: false,
            failures: 0,
            settings,
            census,
            pace,
            turned_away: TurnedAway::default(),
            unanswered,
            unknown,
            storage_failed,
            failed_at,
            now,
            disk_bytes,
            tally,
        }
    }

    pub fn reloaded(&mut self, rules: &[Rule]) {
        self.model.file_rules = rules.iter().map(|rule| (rule.id.clone(), Arc::new(rule.clone()))).collect();
    }

    /// Before the scheduler gets the command.
    pub fn offered(&mut self, command: Command, scope: &Scope, now: Timestamp) -> Request {
        let coming: Vec<_> = self.unanswered.iter().map(|(_, request)| &request.command).collect();
        let seen = Seen {
            model: &self.model,
            census: &self.census,
            settings: &self.settings,
            may_disk_be_short: self.may_disk_be_short,
            pressure: self.pressure,
        };
        let mut request = Request::new(command, scope, now, seen, &coming);
        let is_paused =
            self.storage_failed || self.failed_at.is_some_and(|at| self.now - at <= STORAGE_PAUSE);
        request.storage_failed =
            is_paused && (request.needs_room || request.is_resent || self.is_short_of_space());
        for life in self.model.jobs.values_mut() {
            life.may_go |= request.needs_room && life.is_expendable();
        }
        request
    }

    pub fn admitted(&mut self, client: ClientId, mut request: Request) {
        request.storage_failed = self.storage_failed;
        let is_new = |job: &Job| !self.model.jobs.contains_key(&job.id);
        if self.pressure == Pressure::Exhausted && self.unanswered.is_empty() {
            let adds = matches!(&jobs_of(&request.command)[..], [job] if is_new(job));
            assert!(!adds, "a job is admitted while memory is exhausted");
        }
        self.has_admitted_jobs |= !jobs_of(&request.command).is_empty()
            && !request.is_resent
            && !matches!(request.command, Command::SetJobs { condition: Condition::Absent, .. });
        if let Command::Job(JobAction::Cancel, id) = &request.command {
            assert!(!request.is_repeat, "a cancel that is repeated takes another run: {id}");
            self.pace.unsettle(id);
            self.turned_away.forget(id);
        }
        self.unanswered.push_back((client, request));
    }

    /// Since the last call.
    pub fn has_admitted_jobs(&mut self) -> bool {
        std::mem::take(&mut self.has_admitted_jobs)
    }

    pub fn awaits(&self, client: ClientId) -> bool {
        self.unanswered.iter().any(|(waiting, _)| *waiting == client)
    }

    pub fn storage_failed(&mut self) {
        (self.storage_failed, self.failures) = (true, self.failures + 1);
        self.pace.storage_failed();
        self.unanswered.iter_mut().for_each(|(_, request)| request.storage_failed = true);
    }

    pub fn note_disk(&mut self, is_full: bool) {
        if is_full {
            self.disk_bytes = 0;
        }
    }

    pub fn clock_stepped(&mut self) {
        self.pace.clock_stepped();
    }

    /// Returns how many jobs the reply says are set.
    pub fn answered_later(&mut self, client: ClientId, reply: &Reply) -> usize {
        let first = self.unanswered.iter().position(|(waiting, _)| *waiting == client);
        let (_, request) = self.unanswered.remove(first.expect("a reply to no request")).unwrap();
        let jobs = if reply.is_success() && !request.is_resent { jobs_of(&request.command).len() } else { 0 };
        self.take_reply(request, reply);
        jobs
    }

    /// So many jobs of the oldest request may be seen before its reply, once storage has them all.
    pub fn applied_in_part(&mut self, count: usize) {
        if count == 0 {
            return;
        }
        let Some((_, Request { command: Command::SetJobs { jobs, .. }, at, is_stored, .. })) =
            self.unanswered.front_mut()
        else {
            panic!("jobs are set that no reply tells of");
        };
        self.model.apply(
            &Command::SetJobs { jobs: jobs.drain(..count).collect(), condition: Condition::Always },
            *at,
        );
        (*is_stored, self.unknown) = (true, Vec::new());
        self.tally.count("applied in parts");
    }

    pub fn answered_at_once(&mut self, request: Request, reply: &Reply) {
        if let (Command::GetJob(id), Reply::Brief(status, time)) = (&request.command, reply) {
            assert_eq!(
                self.census.jobs.get(id).map(|job| (job.status, job.time)),
                Some((*status, *time)),
                "{id}"
            );
        }
        match (&request.command, reply) {
            (Command::Job(JobAction::Cancel, id), Reply::Job(_)) => self.cancelled_at_once(id),
            _ => self.take_reply(request, reply),
        }
    }

    /// `until` is the last id that the slice has looked at, unless the listing has ended.
    pub fn listed(&mut self, asked: &Listing, scope: &Scope, until: Option<&Id>, rows: &[Job]) {
        self.tally.count(if until.is_some() { "listing in slices" } else { "listing" });
        selections::check_slice(asked, scope, until, rows, &self.census);
    }

    /// After each turn's replies, clients must see exactly what was acknowledged and what runs have made of it.
    pub fn observe(&mut self, census: Census, now: Timestamp) {
        let model = std::mem::take(&mut self.model);
        match self.followed(model, &census, now) {
            Ok((model, steps)) => {
                steps.into_iter().for_each(|step| self.tally.count(step));
                if census.rules != self.census.rules {
                    self.turned_away = TurnedAway::default();
                }
                (self.model, self.census) = (model, census);
            }
            Err(breach) => panic!("{breach}"),
        }
    }

    pub fn started(&mut self, attempt: &Attempt, now: Moment) {
        let id = &attempt.job;
        self.cancels.retain(|cancelled| {
            cancelled != id
                || self.model.jobs.get(id).is_some_and(|life| life.is_cancelled && life.has_attempt())
        });
        let rule = self.model.rule_for(id).filter(|view| !view.paused).map(|view| view.rule);
        assert_eq!(rule.as_ref(), Some(&attempt.rule), "started by the wrong rule: {id}");
        if !self.is_short_of_space() {
            assert_eq!(self.pace.passed_over(attempt, &self.census, &self.model), None, "{id} started first");
        }
        if !self.pace.is_starting(id) {
            self.turned_away.started(attempt, &self.census, &self.model);
        }
        self.turned_away.forget(id);
        let life =
            self.model.jobs.get_mut(id).unwrap_or_else(|| panic!("started what was not acknowledged: {id}"));
        self.pace.started(attempt, life.setting, now, &self.settings);
        life.started(attempt, &self.census.jobs[id], now.wall);
    }

    /// The scheduler has taken the outcome.
    pub fn ended(&mut self, finished: &Finished, now: Moment) {
        let (setting, mut finished) = (self.pace.ended(finished, now), finished.clone());
        if self.stopped.remove(&finished.attempt.job)
            && let AttemptResult::Failed(failure) = &mut finished.outcome.result
        {
            failure.error = life::INTERRUPTED.into();
        }
        self.turned_away.ended(&finished, setting, &self.model);
        let Finished { attempt, outcome } = &finished;
        match self.model.jobs.get_mut(&attempt.job) {
            Some(life) if life.setting == setting => {
                self.model.tickets.extend(life.ended(&finished, now.wall))
            }
            Some(_) if !outcome.is_withdrawn() => {
                let job =
                    Job::with_options(attempt.job.clone(), attempt.execution, attempt.payload.clone(), None);
                let has_status = outcome.error().is_some_and(ticket::has_status);
                let ticket = Ticket::new(job.view(), attempt.execution, &attempt.rule, outcome.is_success());
                self.model.of_replaced_runs.extend(ticket.iter().map(|ticket| ticket.follow_up.clone()));
                self.model.tickets.extend(ticket.map(|ticket| Ticket { has_status, ..ticket }));
            }
            _ => {}
        }
    }

    /// Ends a turn. Storage rests if it has no batch, and took the last one.
    pub fn turned(&mut self, now: Moment, storage_rests: bool) {
        self.now = now.monotonic;
        if std::mem::take(&mut self.storage_failed) {
            self.failed_at = Some(now.monotonic);
        }
        self.pace.observe(&self.census, &self.model, now, storage_rests);
    }

    /// While a job may start, the scheduler must not sleep for longer than a frame.
    pub fn sleeps(&self, time: Option<Duration>, now: Moment, memory: Memory) {
        let is_full = memory.used_bytes > memory.budget_bytes || self.disk_bytes < 1 << 20;
        let frame = Duration::from_secs(1) / u32::from(self.settings.framerate);
        if time.is_none_or(|time| time > frame) {
            let overdue = self.pace.overdue(&self.census, &self.model, now, &self.settings).find(|job| {
                // Where space is short, a first attempt may wait for other jobs' errors to go.
                let has_errors = self.census.jobs.values().any(|other| other.view().error().is_some());
                !(is_full && has_errors && job.view().failures() == 0)
            });
            assert_eq!(overdue, None, "a job may start, and the scheduler sleeps for {time:?}");
        }
    }

    /// Writes that got no clear answer may have been stored, but only whole and in order.
    pub fn restarted(&mut self, census: Census, stored_rules: &[Record], now: Moment) {
        if self.unanswered.front().is_some_and(|(_, request)| request.is_stored) {
            let (_, rest) = self.unanswered.pop_front().unwrap();
            rest.apply_to(&mut self.model);
        }
        let unanswered: Vec<_> = self.unanswered.drain(..).map(|(_, request)| request).collect();
        let unknown = std::mem::take(&mut self.unknown);
        let tails = (0..unknown.len()).map(|start| &unknown[start..]);
        let mut possible = vec![self.model.clone()];
        for requests in tails.chain([&*unanswered]) {
            let mut models = vec![self.model.clone()];
            for request in requests.iter().filter(|request| request.is_change()) {
                // It may have been a refusal that waited for its turn.
                let refusals = [Reply::NotFound, Reply::Refused(Refusal::new(Code::Exists, ""))];
                let is_refused = |model: &&Model| refusals.iter().any(|refusal| request.fits(refusal, model));
                // Whether its job had made way shows in the census. Following both cases would double the models each time.
                let is_there = match &request.command {
                    Command::Job(JobAction::Remove, id)
                    | Command::Job(JobAction::Retry, id)
                    | Command::Job(JobAction::Run, id)
                    | Command::Job(JobAction::Cancel, id) => Some(census.jobs.contains_key(id)),
                    _ => None,
                };
                let is_done = |model: &&Model| request.fits(&Reply::Done, model);
                let stays = |model: &&Model| is_refused(model) && !(is_done(model) && is_there == Some(true));
                let unchanged: Vec<_> = models.iter().filter(stays).cloned().collect();
                models.retain(|model| is_done(&model) && !(is_refused(&model) && is_there == Some(false)));
                models.iter_mut().for_each(|model| request.apply_to(model));
                possible.extend(models.clone());
                models.extend(unchanged);
            }
        }
        possible.retain(|model| model.rule_records() == stored_rules);
        assert!(
            !possible.is_empty(),
            "the stored rules are {stored_rules:?}, not {:?}",
            self.model.rule_records()
        );
        let mut breaches = Vec::new();
        let mut explains = |model: &Model| {
            self.followed(model.clone(), &census, now.wall).map_err(|breach| breaches.push(breach)).is_ok()
        };
        let model = possible.into_iter().find(&mut explains);
        self.model = model.unwrap_or_else(|| panic!("whichever writes were stored: {}", breaches.join("\n")));
        self.observe(census, now.wall);
        self.model.jobs.values_mut().for_each(life::Life::restarted);
        for request in unknown.iter().chain(&unanswered) {
            if let Command::RemoveRule(id) = &request.command {
                self.pace.forget_rate(id);
            }
        }
        self.pace.restarted(now);
        self.turned_away.restarted(&self.census);
        (self.cancels, self.stopped, self.is_shutting_down) = Default::default();
        self.turned(now, false);
    }

    /// Once faults have stopped and the scheduler is asleep for good.
    pub fn expect_all_finished(&self, memory_bytes: u64) {
        let has_jobs = self.census.jobs.values().any(life::is_expendable);
        assert!(
            memory_bytes <= self.settings.max_memory_bytes || !has_jobs,
            "finished jobs pass the memory budget"
        );
        assert!(self.unanswered.is_empty(), "never answered: {:?}", self.unanswered);
        for life in self.model.jobs.values() {
            life.expect_amended();
            assert!(life.finished_at().is_some(), "never finished: {:?}", life.stored);
            assert!(self.retention(life.stored.status).is_none(), "never dropped: {:?}", life.stored);
        }
    }

    fn take_reply(&mut self, request: Request, reply: &Reply) {
        assert!(request.fits(reply, &self.model), "wrong reply: {} got {reply:?}", request.command);
        self.tally.count(match reply {
            Reply::Refused(refusal) if refusal.message.contains("in gaps") => "refused under strain",
            Reply::Refused(refusal) if refusal.message.contains("max_memory_mib") => "refused for memory",
            Reply::Refused(refusal) if refusal.message.contains("storage is full") => "refused for the disk",
            Reply::Refused(refusal) if refusal.message.contains("[limits]") => "refused at a ceiling",
            Reply::Refused(refusal) if refusal.message.contains("its schedule") => {
                "refused over a recurring job"
            }
            Reply::Refused(_) if request.is_repeat => "repeated cancel",
            Reply::Refused(refusal) => refusal.code.name(),
            _ if request.is_resent => "resent",
            _ => "acknowledged",
        });
        let is_empty = matches!(&request.command, Command::SetJobs { jobs, .. } if jobs.is_empty());
        self.check_count(&request, reply);
        if request.is_change() && reply.is_success() && !is_empty {
            if let Command::Job(JobAction::Cancel, id) = &request.command {
                self.cancels.insert(id.clone());
                self.tally.count("cancelled");
            }
            if let Command::RemoveRule(id) = &request.command {
                self.pace.forget_rate(id);
            }
            request.apply_to(&mut self.model);
            self.unknown.clear();
        } else if matches!(reply, Reply::Refused(refusal) if refusal.code == Code::OutcomeUnknown) {
            self.unknown.push(request);
        }
    }

    /// The model moved on to the census, with the steps that its jobs took, or why it cannot be.
    fn followed(
        &self,
        mut model: Model,
        census: &Census,
        now: Timestamp,
    ) -> Result<(Model, Vec<&'static str>), String> {
        if census.rules != model.rules() {
            return Err(format!(
                "the rules are {:?}, not the acknowledged {:?}",
                census.rules,
                model.rules()
            ));
        }
        let new_follow_ups = follow_ups::take_new(&mut model, census)?;
        if let Some(job) = census.jobs.values().find(|job| !model.jobs.contains_key(&job.id)) {
            return Err(format!("appeared without being acknowledged: {job:?}"));
        }
        let is_follow_up = |job: &&Job| job.id.starts_with(super::workload::FOLLOW_UP);
        let follow_ups = census.jobs.values().filter(is_follow_up).count();
        if (census.jobs.len() - follow_ups) as u64 > self.settings.max_jobs {
            return Err("more jobs than max_jobs".into());
        }
        let history = self.is_short_of_space();
        let trims = Trims { output: history || self.settings.max_payload_bytes < 1 << 20, history };
        let mut steps = vec!["follow-up"; new_follow_ups.len()];
        let (before, mut jobs) = (model.jobs.len(), std::mem::take(&mut model.jobs));
        jobs.retain(|id, life| census.jobs.contains_key(id) || !life.may_go);
        steps.resize(steps.len() + before - jobs.len(), "dropped");
        let has_ceiling = history || replies::has_low_ceiling(&self.settings);
        for (id, life) in &mut jobs {
            let Some(job) = census.jobs.get(id) else {
                return Err(format!("acknowledged, and gone without a cause: {:?}", life.stored));
            };
            let step = life.follow(job, model.rule_for(id).as_ref(), now, self.settings.rule_wait, trims);
            let step = step
                .ok_or_else(|| format!("a job took a step that it cannot: found {job:?} after {life:?}"))?;
            steps.extend(Some(step).filter(|step| !step.is_empty()));
            if let Some(ticket) =
                life.owes.take().filter(|ticket| !new_follow_ups.contains(&ticket.follow_up) && !has_ceiling)
            {
                return Err(format!("an outcome is stored without its follow-up: {ticket:?}"));
            }
            let may_fail_unattempted =
                |view: &RuleView| view.rule.options.at_most_once || view.rule.options.max_late.is_some();
            if let Some(view) = model.rule_for(id).filter(|view| {
                job.status == Status::Triggered && (may_fail_unattempted(view) || !life.has_attempt())
            }) {
                model.tickets.extend(Ticket::new(job.view(), job.time, &view.rule, false));
            }
            life.may_go |=
                has_ceiling && (follow_ups > 0 || !model.tickets.is_empty()) && life.is_expendable();
            let kept_until =
                life.finished_at().zip(self.retention(job.status)).map(|(at, kept)| at.plus(kept));
            life.may_go |= kept_until.is_some_and(|until| until <= now) || history && life.is_expendable();
        }
        model.jobs = jobs;
        Ok((model, steps))
    }

    /// Whether finished jobs and history may have to make way for memory or for the disk.
    fn is_short_of_space(&self) -> bool {
        self.settings.max_memory_bytes < 1 << 20 || self.disk_bytes < 1 << 20
    }

    fn retention(&self, status: Status) -> Option<Duration> {
        if status == Status::Executed { self.settings.retain_executed } else { self.settings.retain_failed }
    }
}
