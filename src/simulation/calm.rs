//! The end of a seed's run. Faults stop, and every job must finish on only the wake-ups that the scheduler asks for.

use std::time::Duration;

use super::{checker::Checker, node::Node, ports::Pressure, workload, world::World};
use crate::{
    application::{Bulk, BulkAction, ClaimAction, Command, Files, JobAction, Update, Updates},
    domain::{Id, Job},
};

/// How long the scheduler may take for what it can do alone, such as making the jobs agree with the files.
const PATIENCE: Duration = Duration::from_secs(4);
/// A group takes at least so many steps for a lease, since its members never sleep for long.
const STEPS_PER_LEASE: u32 = 30;

impl World {
    pub fn calm_down(&mut self) {
        while self.nodes[0].host.has_lost_its_log() {
            self.step();
        }
        self.clients.iter_mut().for_each(|client| client.is_calm = true);
        self.nodes.iter().for_each(|node| node.outside.lock().pressure = Pressure::None);
        self.expect_lasting_lease();
        self.nodes.iter_mut().for_each(|node| node.host.calm_down(false));
        self.expect_jobs_as_declared();
        self.files = Files { jobs: Default::default(), ..self.files.clone() };
        self.nodes.iter_mut().for_each(|node| node.reload(&self.files));
        self.expect_all_finished();
        // None of it is lost or repeated after a last crash.
        self.restart(self.leader().unwrap());
        self.expect_all_finished();
        self.expect_a_way_out();
    }

    /// While commits are slow and nothing else goes wrong, a leader soon keeps its lease through its writes.
    fn expect_lasting_lease(&mut self) {
        let Some(lease) = self.lease() else { return };
        self.nodes.iter_mut().for_each(|node| node.host.calm_down(true));
        let mut steps_led = 0;
        for _ in 0..120 * STEPS_PER_LEASE {
            self.go_on(lease / STEPS_PER_LEASE);
            steps_led = if self.leader().is_some() { steps_led + 1 } else { 0 };
            if steps_led > 4 * STEPS_PER_LEASE {
                return;
            }
            if let Some(leader) =
                self.leader().filter(|leader| !self.nodes[*leader].checker.awaits(self.clients[0].id))
            {
                self.connect(0, leader);
                let job = Job::planned(Id::unchecked(workload::JOBS[8]), self.nodes[leader].now().wall);
                self.clients[0].ask(Command::SetJob(job));
            }
        }
        panic!("no node keeps the lease while the database is slow");
    }

    fn expect_jobs_as_declared(&mut self) {
        let mut time_led = Duration::ZERO;
        while time_led < PATIENCE {
            let time = self.go_on(PATIENCE);
            let is_steady = self.leader().is_some_and(|leader| !self.nodes[leader].checker.is_draining);
            time_led = if is_steady { time_led + time } else { Duration::ZERO };
        }
        self.nodes[self.leader().unwrap()].checker.expect_jobs_as_declared();
    }

    fn expect_all_finished(&mut self) {
        let Node { checker, scheduler, .. } = self.run_until_idle();
        checker.expect_all_finished(scheduler.as_ref().unwrap());
    }

    /// However full the disk has been, removals are stored and make room.
    fn expect_a_way_out(&mut self) {
        self.clients[0].ask(Command::Bulk(Box::new(Bulk::new(BulkAction::Remove, Id::default()))));
        let node = self.run_until_idle();
        assert_eq!((node.checker.model.shown.len(), node.scheduler().check_ready()), (0, Ok(())));
    }

    /// Returns the leader, once neither it nor its operator has anything left to do.
    fn run_until_idle(&mut self) -> &mut Node {
        let mut quiet_time = Duration::ZERO;
        for _ in 0..200_000 {
            let time = self.go_on(Duration::from_secs(1));
            let Some(leader) = self.leader() else { continue };
            (0..self.clients.len()).for_each(|client| self.connect(client, leader));
            let node = &self.nodes[leader];
            let is_busy = node.scheduler.as_ref().is_some_and(|it| it.has_batches())
                || self.clients.iter().any(|client| !client.is_idle() || node.checker.awaits(client.id));
            quiet_time = if is_busy { Duration::ZERO } else { quiet_time + time };
            let sleep = node.sleep();
            if is_busy || time.is_zero() || sleep.is_some() && quiet_time < PATIENCE || self.help(leader) {
                continue;
            }
            let Checker { model, inbox, .. } = &self.nodes[leader].checker;
            if sleep.is_none() && inbox.borrow().is_empty() {
                return &mut self.nodes[leader];
            }
            // A retry may be an hour away, and a group would take too many steps to wait that long.
            let waits = model.shown.values().map(|job| job.view().due().since(model.now.wall));
            let wait = waits.chain(sleep).filter(|wait| *wait > PATIENCE).min().unwrap_or_default();
            self.nodes.iter_mut().for_each(|node| node.step_clock(wait.as_nanos() as i64));
        }
        let Node { checker, scheduler, .. } = &self.nodes[self.leader().unwrap_or(0)];
        let unfinished = checker.model.shown.values().find(|job| !job.view().is_finished());
        let shown =
            scheduler.as_ref().zip(unfinished).map(|(it, job)| it.reads().job(&job.id, &Id::default()));
        let (deadline, jobs) = (scheduler.as_ref().map(|it| it.deadline()), &checker.model.shown);
        panic!("never at rest: {deadline:?}, {shown:?}, among {jobs:?}");
    }

    /// Does one thing that only an operator or a worker can. Returns whether there was any.
    fn help(&mut self, leader: usize) -> bool {
        let (Node { checker, scheduler, .. }, client) = (&self.nodes[leader], &mut self.clients[0]);
        let (model, now) = (&checker.model, checker.model.now.wall);
        let mut unfinished = model.shown.values().filter(|job| !job.view().is_finished());
        let is_waiting = scheduler.as_ref().unwrap().waits_for_space() || !checker.inbox.borrow().is_empty();
        let rules = unfinished
            .clone()
            .filter(|job| job.view().due() <= now && !job.view().waits_for_needs())
            .filter_map(|job| model.rule_for(&job.id));
        let long_chain = workload::FOLLOW_UP.repeat(8);
        if model.state.is_held() {
            client.ask(Command::Hold(false));
        } else if let Some(rule) = model.state.paused.iter().find(|id| model.rule(id).is_some()) {
            client.ask(Command::ResumeRule(rule.clone()));
        } else if model.shown.len() > 100 || unfinished.clone().any(|job| job.id.starts_with(&long_chain)) {
            // A worker would take long over the follow-ups of a rule that matches its own.
            client.ask(Command::Bulk(Box::new(Bulk::new(
                BulkAction::Remove,
                Id::unchecked(workload::FOLLOW_UP),
            ))));
        } else if is_waiting && model.shown.values().any(|job| job.view().error().is_some()) {
            // Jobs wait for the space that failing ones take, and the log has said what to do.
            let mut bulk = Bulk::new(BulkAction::Remove, Id::default());
            bulk.listing.filter.failing = Some(true);
            client.ask(Command::Bulk(Box::new(bulk)));
        } else if let Some(job) = model.shown.values().find(|job| is_waiting && job.view().result().is_some())
        {
            // The results of an unfinished flow do not fit together.
            client.ask(Command::Job(JobAction::Remove, job.id.clone()));
        } else if let Some(job) =
            unfinished.find(|job| job.view().is_paused() || job.view().is_from_file() && model.disk.was_short)
        {
            // A full disk may have no space for a resume, or for the cancel of a job that has left the files.
            let action = if model.has_low_ceiling() { JobAction::Remove } else { JobAction::Resume };
            client.ask(Command::Job(action, job.id.clone()));
        } else if let Some(rule) =
            self.rng.choice(rules.filter(|rule| rule.target.is_worker()).collect::<Vec<_>>())
        {
            client.claim(rule.id.clone(), Duration::ZERO, &mut self.rng);
        } else {
            return false;
        }
        true
    }

    /// Lets everybody take a step. If none has more to do, time passes until one has, but for at most `longest`.
    /// Returns that time.
    fn go_on(&mut self, longest: Duration) -> Duration {
        // The calm worker does most jobs, and dies with the others.
        let tokens = self.clients[0].tokens.drain(..).filter(|_| self.rng.u8(..3) > 0);
        let updates: Vec<_> = tokens.map(|token| Update::new(Some(token), ClaimAction::Done)).collect();
        if !updates.is_empty() {
            self.clients[0].ask(Command::UpdateClaims(Updates::new(updates)));
        }
        let mut is_busy = false;
        for index in 0..self.nodes.len() {
            is_busy |= self.advance(index, true) | self.nodes[index].run_an_attempt(true, &mut self.rng);
        }
        is_busy |= self.let_stores_work();
        let sleep = self.nodes.iter().filter_map(Node::sleep).min();
        if is_busy || sleep == Some(Duration::ZERO) {
            return Duration::ZERO;
        }
        let time = match self.lease() {
            Some(lease) => lease / STEPS_PER_LEASE,
            None => sleep.unwrap_or(longest).min(longest),
        };
        self.pass(time);
        time
    }

    fn lease(&self) -> Option<Duration> {
        self.database.as_ref().map(|database| database.borrow().lease)
    }
}
