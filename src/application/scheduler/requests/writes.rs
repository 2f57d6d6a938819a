//! Clients' writes: each is checked against what is stored and what is about to be, then joins the open batch.

use std::sync::Arc;

use crate::{
    application::{
        api::{Admission, Caller, ClientId, Code, Command, Refusal, Reply},
        ports::Ports,
        scheduler::{
            capacity::{
                Ceilings,
                quotas::{self, Charges},
            },
            flows::{self, Flows},
            parts::Parts,
            runs::Runs,
            storage::{Answer, NOBODY, Storage, WriteQueue},
        },
        state::{Place, Record, Schedule, Size},
    },
    domain::{Author, Id, Job, NeedKind, NewRule, Rule, excerpt},
};

/// One client's write, with all that it may change.
pub struct Writes<'a> {
    pub client: ClientId,
    pub namespace: &'a Id,
    pub author: &'a Arc<Author>,
    /// As `Caller::behind`.
    pub behind: bool,
    pub schedule: &'a mut Schedule,
    pub storage: &'a mut Storage,
    pub ceilings: &'a mut Ceilings,
    pub ports: &'a mut Ports,
    pub runs: &'a mut Runs,
    pub flows: &'a mut Flows,
}

impl<'a> Writes<'a> {
    pub fn new(parts: &'a mut Parts, Caller { client, scope, author, behind, .. }: Caller<'a>) -> Self {
        let namespace = &scope.namespace;
        let Parts { schedule, storage, capacity, runs, flows, ports, .. } = parts;
        Self {
            client,
            namespace,
            author,
            behind,
            schedule,
            storage,
            ceilings: &mut capacity.ceilings,
            ports,
            runs,
            flows,
        }
    }

    pub fn set_rule(&mut self, new: Box<NewRule>) -> Result<Admission, Refusal> {
        let rule = &new.rule;
        if new.if_absent && self.storage.queue.pending_rule(&rule.id).is_some() {
            return Ok(Admission::Busy(Command::SetRule(new)));
        }
        if new.if_absent && self.schedule.rules().get(&rule.id).is_some() {
            return Err(refusal!(Exists, "the rule {} exists already", excerpt(&rule.id)));
        }
        rule.check()?;
        self.refuse_file_rule(&rule.id)?;
        let size = Size::of_rule(rule);
        let exactly =
            |queue: &mut WriteQueue, schedule: &Schedule| size - queue.coming_rule_size(&rule.id, schedule);
        let charges = |queue: &mut WriteQueue, schedule: &Schedule| {
            let account = schedule.accounts().of(&rule.id);
            account.map(|(namespace, _)| (namespace.clone(), exactly(queue, schedule))).into_iter().collect()
        };
        if !self.make_room_for(size, exactly, charges)? {
            return Ok(Admission::Busy(Command::SetRule(new)));
        }
        let pause = new.paused.map(|paused| Record::Pause { rule: rule.id.clone(), paused });
        let rule = Arc::new(new.rule);
        Ok(self.write([Record::PutRule(rule.clone())].into_iter().chain(pause), Answer::Rule(rule)))
    }

    pub fn remove_rule(&mut self, id: Id) -> Result<Admission, Refusal> {
        self.refuse_file_rule(&id)?;
        let size = self.storage.queue.coming_rule_size(&id, self.schedule);
        self.storage.queue.shrink(&id, size, self.schedule);
        Ok(self.write_to_rule(&id.clone(), Record::RemoveRule(id), |_| Answer::Fixed(Reply::Done)))
    }

    pub fn pause_rule(&mut self, id: Id, paused: bool) -> Admission {
        self.write_to_rule(&id.clone(), Record::Pause { rule: id, paused }, Answer::Rule)
    }

    pub fn hold(&mut self, is_held: bool) -> Admission {
        self.write([Record::hold(is_held)], Answer::Fixed(Reply::Done))
    }

    fn write_to_rule(&mut self, id: &str, record: Record, answer: fn(Arc<Rule>) -> Answer) -> Admission {
        let rules = self.schedule.rules();
        let coming = self.storage.queue.pending_rule(id).filter(|_| !rules.is_from_file(id));
        match (coming, rules.get(id).cloned()) {
            (Some(None), _) => self.write(None, Answer::Fixed(Reply::NotFound)),
            (None, None) => Admission::Now(Reply::NotFound),
            (Some(Some(rule)), _) | (None, Some(rule)) => self.write(Some(record), answer(rule)),
        }
    }

    /// Checks the jobs of a write, and makes room for them. False if it has to wait. `set` are those of `all` that are new, or
    /// replace a job.
    pub fn admits_jobs<'j>(
        &mut self,
        set: impl Iterator<Item = &'j Job> + Clone,
        all: impl Iterator<Item = &'j Job> + Clone,
    ) -> Result<bool, Refusal> {
        let queue = &mut self.storage.queue;
        // From a file or from SQL, a recurring job counts as the removal of the one that is needed.
        for job in set.clone().filter(|job| job.view().recurrence().is_some() && self.client != NOBODY) {
            if !flows::admits_recurrence(&job.id, self.schedule, queue)? {
                return Ok(false);
            }
        }
        if !set.clone().any(|job| job.view().has_needs()) {
            return self.make_room(all);
        }
        if !self.flows.admits_needs(set.clone().map(|job| -> &Job { job }), self.schedule, queue)? {
            return Ok(false);
        }
        // What the jobs need must not make way for them.
        let mut spared = Vec::new();
        for (_, id) in set.flat_map(|job| job.view().needs()).filter(|(kind, _)| *kind == NeedKind::Job) {
            if let Some(need) =
                self.schedule.find(id).filter(|need| self.schedule.place(*need) == Place::Finished)
            {
                self.schedule.take(need, Place::Leaving);
                spared.push(need);
            }
        }
        let has_room = self.make_room(all);
        spared.into_iter().for_each(|need| self.schedule.requeue(need));
        has_room
    }

    fn make_room<'j>(&mut self, jobs: impl Iterator<Item = &'j Job> + Clone) -> Result<bool, Refusal> {
        // Far from the ceilings, taking every job for a new one saves looking it up.
        let at_most = jobs.clone().map(|job| self.schedule.most_growth(job.view())).sum();
        let exactly = |queue: &mut WriteQueue, schedule: &Schedule| {
            jobs.clone().map(|job| schedule.growth(job.view(), queue.coming_size(&job.id, schedule))).sum()
        };
        self.make_room_for(at_most, exactly, |queue, schedule| {
            quotas::charges_of_jobs(jobs.clone(), queue, schedule)
        })
    }

    fn make_room_for(
        &mut self,
        at_most: Size,
        exactly: impl Fn(&mut WriteQueue, &Schedule) -> Size,
        charges: impl Fn(&mut WriteQueue, &Schedule) -> Charges,
    ) -> Result<bool, Refusal> {
        let (Storage { queue, logfile, .. }, schedule) = (&mut *self.storage, &mut *self.schedule);
        let has_quotas = !schedule.accounts().is_empty();
        // Files and the inbox are the operator's, so quotas only count their jobs.
        let is_held_to_quotas = has_quotas && self.client != NOBODY;
        let fits_quotas = match is_held_to_quotas.then(|| quotas::make_room(&charges, schedule, queue)) {
            // The client's earlier requests may make room.
            Some(Err(refusal)) if refusal.code == Code::Quota && self.behind => false,
            result => result.unwrap_or(Ok(true))?,
        };
        let has_room = fits_quotas
            && logfile.admits(at_most.stored_bytes, |queue| exactly(queue, schedule).stored_bytes, queue)?
            && self.ceilings.make_room(at_most, exactly, schedule, queue, &*self.ports.clock)?;
        if has_room && has_quotas {
            charges(queue, schedule).iter().for_each(|(namespace, growth)| queue.charge(namespace, *growth));
        }
        Ok(has_room)
    }

    fn refuse_file_rule(&self, id: &str) -> Result<(), Refusal> {
        if self.schedule.rules().is_from_file(id) {
            return Err(refusal!(Conflict, "the rule comes from a file; change it there and send SIGHUP"));
        }
        Ok(())
    }

    /// A refusal that rests on a write that is not durable yet waits for it.
    pub fn refuse_for_job(&mut self, id: &str, reply: Reply) -> Admission {
        match self.storage.queue.pending_change(id) {
            Some(_) => self.write(None, Answer::Fixed(reply)),
            None => Admission::Now(reply),
        }
    }

    pub fn write(&mut self, records: impl IntoIterator<Item = Record>, answer: Answer) -> Admission {
        self.storage.queue.write(self.client, self.author, records, answer);
        Admission::Later
    }
}

pub fn file_job_refusal(id: &str) -> Refusal {
    refusal!(Conflict, "the job {} comes from a file; change it there and send SIGHUP", excerpt(id))
}
