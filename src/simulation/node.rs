//! One machine, and the daemon on it: the real scheduler, driven as the reactor does it, with its checker.

use std::time::Duration;

use fastrand::Rng;

use super::{
    checker::{Checker, Request},
    client::Client,
    hosts::Host,
    model::State,
    ports::{Outside, Pressure, Sighting},
    tally::{count, trace},
    workload,
};
use crate::{
    application::{
        Admission, Caller, Files, Scheduler, Settings,
        ports::{Finished, Moment, Outcome},
    },
    domain::{Id, Quota},
    infrastructure::mailbox::Wake,
    simulation::workload::TENANT,
};

pub struct Node {
    /// `None` until the store is ready, and after a shutdown.
    pub scheduler: Option<Scheduler>,
    pub host: Box<dyn Host>,
    pub checker: Checker,
    pub outside: Outside,
    /// How fast its clocks run.
    rate: f64,
    wake: Wake,
    has_run_before: bool,
}

impl Node {
    pub fn new(host: Box<dyn Host>, checker: Checker, now: Moment, rate: f64) -> Self {
        let (outside, wake) = (Outside::new(now), Wake::new(|| {}));
        Self { scheduler: None, host, checker, outside, rate, wake, has_run_before: false }
    }

    /// Ends the process, if there is one, and starts the next.
    pub fn boot(&mut self, rng: &mut Rng) {
        let scheduler = self.scheduler.take();
        self.host.kill(scheduler);
        self.checker.crashed();
        self.outside = Outside::new(self.now());
        let outside = self.outside.clone();
        self.wake = Wake::new(move || outside.lock().is_woken = true);
        let settings = &mut self.checker.model.settings;
        settings.seed = rng.u64(..);
        settings.token_key = rng.u128(..);
        self.host.boot(&self.outside, settings, self.wake.clone(), rng);
    }

    /// Starts the scheduler, if its store has become ready.
    pub fn open(&mut self, files: &Files) {
        let Some((store, schedule)) = self.host.take_store() else { return };
        let loaded: Vec<_> = schedule.records_after(None).collect();
        if std::mem::replace(&mut self.has_run_before, true) && self.host.contents().is_none() {
            self.checker.expect_stored(&State::of(loaded.clone()));
        }
        self.outside.note(Sighting::Loaded(loaded));
        let settings = self.checker.model.settings.clone();
        self.scheduler = Some(Scheduler::new(schedule, self.outside.ports(store), settings));
        self.check_turn();
        self.reload(files);
    }

    pub fn reload(&mut self, files: &Files) {
        let Some(scheduler) = &mut self.scheduler else { return };
        trace(format_args!("files {:?} {:?}", files.rules, files.jobs));
        scheduler.set_files(files.clone());
        // Taking the quota away first has its namespace counted anew.
        scheduler.set_quotas(&Default::default());
        let quota = Some(self.checker.model.quota).filter(|quota| *quota != Quota::default());
        scheduler.set_quotas(&quota.map(|quota| (Id::unchecked(TENANT), quota)).into_iter().collect());
        self.checker.reloaded(files.clone());
        self.wake.wake();
    }

    /// Begins a shutdown.
    pub fn drain(&mut self) {
        let Some(scheduler) = &mut self.scheduler else { return };
        scheduler.drain();
        self.checker.is_draining = true;
        self.wake.wake();
    }

    pub fn now(&self) -> Moment {
        self.outside.lock().now
    }

    pub fn pass(&mut self, time: Duration) {
        let (time, now) = (time.mul_f64(self.rate), &mut self.outside.lock().now);
        now.wall = now.wall.plus(time);
        now.monotonic += time;
        self.checker.model.now = *now;
    }

    pub fn step_clock(&mut self, nanoseconds: i64) {
        self.outside.lock().now.wall.0 += nanoseconds;
        self.checker.model.now = self.now();
        self.checker.clock_stepped();
    }

    pub fn leads(&self) -> bool {
        self.scheduler.as_ref().is_some_and(|scheduler| scheduler.reads().stats().leads)
    }

    /// How long the reactor would sleep on. A turn that the scheduler forgets to ask for never comes.
    pub fn sleep(&self) -> Option<Duration> {
        let scheduler = self.scheduler.as_ref()?;
        let deadline = scheduler.deadline();
        if deadline.at_once || self.outside.lock().is_woken {
            return Some(Duration::ZERO);
        }
        let monotonic = deadline.monotonic.map(|at| at.saturating_sub(scheduler.monotonic()));
        let time = monotonic.into_iter().chain(deadline.wall.map(|at| at.since(scheduler.now()))).min();
        let is_soon = time.is_some_and(|time| time <= Settings::default().outcome_spacing);
        assert!(is_soon || !scheduler.has_unsubmitted_records(), "a batch waits for {time:?}");
        self.checker.sleeps(time, scheduler);
        time
    }

    /// `clients` are those that are connected to it.
    pub fn turn(&mut self, mut clients: Vec<&mut Client>, files: &Files, rng: &mut Rng) {
        self.outside.lock().is_woken = false;
        self.wake.rearm();
        trace(format_args!(
            "turn of process {} at {}",
            self.checker.model.settings.seed % 1000,
            self.now().wall.0
        ));
        let may_retry = self.scheduler().turn();
        self.check_turn();
        while let Some((id, reply)) = self.scheduler().next_reply() {
            match clients.iter_mut().find(|client| client.id == id) {
                Some(client) => client.receive(reply, self, rng),
                None => assert_eq!(reply.tokens().count(), 0, "a claim for a client that has gone"),
            }
        }
        clients.into_iter().for_each(|client| client.visit(self, may_retry, rng));
        self.scheduler().flush();
        let sightings = std::mem::take(&mut self.outside.lock().sightings);
        self.checker.flushed(self.scheduler.as_ref().unwrap(), sightings);
        if self.scheduler().awaits_files() {
            self.reload(files);
            count("failover");
        }
        if self.checker.is_draining {
            self.go_on_shutting_down();
        }
    }

    /// Returns the request too, if it has to be offered again.
    pub fn request(&mut self, request: Request) -> (Admission, Option<Request>) {
        let Request { client, arrival, .. } = request;
        trace(format_args!("{client:?} asks {:?}", request.command));
        let author = &Default::default();
        let caller =
            Caller { client, author, behind: self.checker.awaits(client), scope: &request.scope, arrival };
        let scheduler = self.scheduler.as_mut().unwrap();
        let admission = scheduler.request(caller, request.command.clone());
        let sightings = std::mem::take(&mut self.outside.lock().sightings);
        let held = self.checker.offered(request, &admission, scheduler, sightings);
        (admission, held)
    }

    /// The runner begins one of its attempts, or ends one. Returns whether it had any.
    pub fn run_an_attempt(&mut self, is_calm: bool, rng: &mut Rng) -> bool {
        let attempts = self.outside.lock().attempts.len();
        if attempts == 0 || self.scheduler.is_none() {
            return false;
        }
        let (attempt, has_begun) = self.outside.lock().attempts.swap_remove(rng.usize(..attempts));
        let outcome = if !has_begun && !attempt.may_begin() {
            count("run withdrawn");
            Outcome::withdrawn()
        } else if !has_begun && !is_calm && rng.u8(..12) == 0 {
            count("shortage");
            Outcome::shortage("no thread")
        } else {
            if !has_begun {
                assert!(self.host.has_lease(), "a run begins without the lease");
                self.checker.expect_of_this_schedule(&attempt);
            }
            if !has_begun && rng.u8(..4) == 0 {
                self.outside.lock().attempts.push((attempt, true));
                return true;
            }
            // Under pressure every attempt fails, so that jobs which wait for a retry fill the memory.
            workload::outcome(rng, self.outside.lock().pressure > Pressure::None)
        };
        self.outside.lock().finished.push_back(Finished { attempt, outcome });
        self.wake.wake();
        true
    }

    pub fn scheduler(&mut self) -> &mut Scheduler {
        self.scheduler.as_mut().expect("it has started")
    }

    /// For claims that the scheduler may have taken back between turns.
    pub fn check_claims(&mut self) {
        self.checker.follow_withdrawn_claims(self.scheduler.as_ref().unwrap());
    }

    fn check_turn(&mut self) {
        self.checker.model.disk = self.host.disk();
        self.checker.model.pressure = self.outside.lock().pressure_read;
        let sightings = std::mem::take(&mut self.outside.lock().sightings);
        self.checker.turned(self.scheduler.as_ref().unwrap(), sightings);
        if let Some(contents) = self.leads().then(|| self.host.contents()).flatten() {
            self.checker.expect_stored(&contents);
        }
    }

    /// A shutdown waits for the runner's attempts, and for no claim.
    fn go_on_shutting_down(&mut self) {
        let scheduler = self.scheduler.as_ref().unwrap();
        if !scheduler.is_past_attempts() {
            let has_attempts = self.checker.model.running().any(|run| run.lease.is_none());
            // A start that is being stored counts as an attempt.
            let may_wait = has_attempts || !self.checker.is_at_rest(scheduler);
            return assert!(may_wait || self.sleep() == Some(Duration::ZERO), "a shutdown waits for nothing");
        }
        self.outside.lock().attempts.clear();
        self.outside.lock().finished.clear();
        let is_over = scheduler.is_settled() || scheduler.is_out_of_time();
        if is_over && !self.host.has_lost_its_log() {
            self.host.close();
            self.scheduler = None;
            count("shutdown");
        }
    }
}
