//! Pull workers against the real scheduler and logfile: who moves next, what goes wrong, and the calm after it.

mod crew;
mod grants;
mod handouts;

use std::time::Duration;

use fastrand::Rng;

use self::{crew::Caller, grants::Grants, handouts::Handouts};
use super::{Tally, checker::Moment, machine::Machine, process::Process, workload};
use crate::{
    application::{ClientId, Command, JobAction, Settings},
    domain::{Id, Job, Rule, Target, Timestamp},
};

pub const USUAL_SEEDS: std::ops::Range<u64> = 0..300;
pub const EXPECTED: &[&str] = &[
    "claimed",
    "claimed after waiting",
    "claim refused",
    "nothing to claim",
    "given back",
    "done",
    "fail",
    "extend",
    "release",
    "lost",
    "cancelled",
    "report in doubt",
    "reported after a restart",
    "lease expired",
    "timed out",
    "failed by lapses",
    "crash",
    "shutdown",
];

const STEPS: u32 = 1500;
const RULES: [&str; 2] = ["a.", "b."];
const OPTIONS: [&[(&str, &str)]; 8] = [
    &[],
    &[("retries", "2"), ("backoff", "80ms")],
    &[("delivery", "at_most_once")],
    &[("concurrency", "2"), ("retries", "1"), ("backoff", "80ms")],
    &[("key_concurrency", "1")],
    &[("key_concurrency", "2"), ("concurrency", "3")],
    &[("timeout", "700ms")],
    &[("on_success", workload::FOLLOW_UP)],
];

pub fn run(seed: u64) -> Tally {
    let mut world = World::new(Machine::new(Rng::with_seed(seed)));
    (0..STEPS).for_each(|_| world.step());
    world.calm_down();
    world.restart(true);
    world.turn();
    world.grants.expect_all_done(&world.process.census(), &mut world.tally);
    world.tally
}

struct World {
    machine: Machine,
    process: Process,
    /// The first sets jobs and changes them, and the others work.
    callers: Vec<Caller>,
    grants: Grants,
    handouts: Handouts,
    jobs: u32,
    tally: Tally,
}

impl World {
    fn new(mut machine: Machine) -> Self {
        let Settings { max_jobs, max_payload_bytes, max_memory_bytes, .. } = Settings::default();
        let (retain_executed, retain_failed) = (None, None);
        machine.settings = Settings {
            max_jobs,
            max_payload_bytes,
            max_memory_bytes,
            retain_executed,
            retain_failed,
            ..machine.settings
        };
        let mut rule = |id| {
            let mut rule = Rule::new(Id::unchecked(id), Id::unchecked(id), Target::Worker);
            OPTIONS[machine.rng.usize(..OPTIONS.len())]
                .iter()
                .for_each(|(name, value)| rule.options.set(name, value).unwrap());
            rule
        };
        let rules = RULES.map(&mut rule).to_vec();
        machine.file_rules = rules.clone();
        let is_disk_small = machine.disk.state().capacity_bytes < 1 << 20;
        let process =
            machine.boot(Moment { wall: Timestamp(1_800_000_000_000_000_000), monotonic: Duration::ZERO });
        let callers = (0..5).map(|id| Caller::new(ClientId(id))).collect();
        let (grants, handouts) = (Grants::new(rules, is_disk_small), Handouts::default());
        Self { machine, process, callers, grants, handouts, jobs: 0, tally: Tally::default() }
    }

    fn step(&mut self) {
        let now = self.process.now();
        match self.machine.rng.u16(..1000) {
            0..12 => self.go_wrong(),
            12..70 if self.callers[0].is_idle() => {
                let command = self.change(now.wall);
                self.callers[0].ask(command);
            }
            12..400 => {
                let (index, rng) = (self.machine.rng.usize(1..self.callers.len()), &mut self.machine.rng);
                if rng.u8(..15) == 0 {
                    self.callers[index].hang_up(&mut self.process.scheduler, rng);
                    self.handouts.disturb();
                } else {
                    self.callers[index].think(rng, RULES);
                }
            }
            400..700 => _ = self.process.store(),
            700..800 => _ = self.process.compact(),
            _ => {
                // Only a machine that is held up sleeps past its deadline.
                let time = Duration::from_nanos(self.machine.rng.u64(..100_000_000));
                self.process
                    .pass(time.min(self.sleep().filter(|_| self.machine.rng.u8(..8) > 0).unwrap_or(time)));
            }
        }
        let is_dead = self.machine.disk.state().is_dead;
        if is_dead {
            self.tally.count("crash");
            let lost_power = self.machine.rng.bool();
            self.restart(lost_power);
        } else if self.sleep() == Some(Duration::ZERO) && self.machine.rng.u8(..4) > 0 {
            self.turn();
        }
    }

    /// Each id is set once.
    fn change(&mut self, now: Timestamp) -> Command {
        let rng = &mut self.machine.rng;
        let id = |number: u32| {
            Id::unchecked(&format!("{}{}.{number}", RULES[number as usize % 2], number / 2 % 3))
        };
        let (recent, rule) =
            (id(self.jobs.saturating_sub(rng.u32(..8))), Id::unchecked(RULES[rng.usize(..2)]));
        match rng.u8(..16) {
            0 | 1 => Command::Job(JobAction::Cancel, recent),
            2 => Command::Job(JobAction::Remove, recent),
            3 => Command::PauseRule(rule),
            4..7 => Command::ResumeRule(rule),
            _ => {
                self.jobs += 1;
                Command::SetJob(Job::planned(id(self.jobs), workload::time(rng, now)))
            }
        }
    }

    fn go_wrong(&mut self) {
        let rng = &mut self.machine.rng;
        self.handouts.disturb();
        match rng.u8(..10) {
            0 | 1 => self.process.outside.lock().now.wall.0 += rng.i64(-1_500_000_000..1_500_000_000),
            2..6 => self.machine.change_weather(),
            6..9 => self.machine.disk.state().dies_in = Some(rng.u32(..12)),
            _ => self.shut_down(),
        }
    }

    fn sleep(&self) -> Option<Duration> {
        if self.callers.iter().any(Caller::is_ready) { Some(Duration::ZERO) } else { self.process.sleep() }
    }

    /// As the reactor does it.
    fn turn(&mut self) {
        // Never the same time twice, even after the clock went back, so that its start tells an attempt from all others.
        self.process.pass(Duration::from_nanos(self.machine.rng.u64(1000..100_000)));
        let (completed, now) = (self.process.turn(), self.process.now());
        let census = self.process.census();
        let was_full = self.machine.disk.state().was_full;
        self.grants.may_drop |= was_full;
        if std::mem::take(&mut self.process.outside.lock().heard_failure) {
            self.handouts.disturb();
        }
        for ask in self.callers.iter().filter_map(Caller::claiming) {
            self.grants.note_unanswered(&ask.worker, now.monotonic);
        }
        self.grants.observe(&census, now.monotonic, &mut self.tally);
        self.handouts.observe(&census, &self.callers, &self.grants, now);
        let Self { process: Process { scheduler, .. }, callers, grants, handouts, machine, tally, .. } = self;
        while let Some((client, reply)) = scheduler.next_reply() {
            // The reactor may find that a client has gone only when it has a reply for it.
            if reply.tokens().next().is_some() && !machine.is_calm && machine.rng.u8(..20) == 0 {
                callers.iter_mut().filter(|caller| caller.id == client).for_each(Caller::disconnect);
                handouts.disturb();
            }
            match callers.iter_mut().find(|caller| caller.id == client) {
                Some(caller) => caller.answered(reply, grants, &census, now.monotonic, tally),
                None => {
                    reply.tokens().for_each(|_| tally.count("given back"));
                    scheduler.part_with(client, reply.tokens());
                }
            }
        }
        for caller in callers.iter_mut() {
            caller.visit(scheduler, completed, grants, &census, now.monotonic, tally);
        }
        scheduler.flush();
        if self.process.storage_rests(was_full) {
            let (sleep, settings) = (self.sleep(), &self.machine.settings);
            self.handouts.expect_none_due(sleep, &self.callers, &self.grants, now, settings);
            self.grants.expect_leases_watched(sleep, now.monotonic);
        }
    }

    /// It waits for no claim.
    fn shut_down(&mut self) {
        self.process.scheduler.drain();
        for _ in 0..20 {
            self.turn();
            self.process.store();
        }
        let is_troubled = {
            let disk = self.machine.disk.state();
            disk.is_dead || self.grants.may_drop || disk.failure_chance > 0.0 || !disk.weakness.is_empty()
        };
        assert!(
            is_troubled || self.process.scheduler.is_past_attempts() || self.process.scheduler.is_pausing(),
            "the shutdown waits"
        );
        self.tally.count("shutdown");
        self.machine.disk.state().is_dead = true;
    }

    fn restart(&mut self, lost_power: bool) {
        self.process.pass(Duration::from_millis(self.machine.rng.u64(..3000)));
        let now = self.process.now();
        // The dead process's files must be let go of while the disk still ignores it.
        self.machine.disk.state().is_dead = true;
        *self.process.outside.lock() = Default::default();
        self.machine.disk.state().reboot(lost_power && self.machine.fsync);
        self.process = self.machine.boot(now);
        self.callers.iter_mut().for_each(Caller::disconnect);
        self.grants.restarted(&self.process.census(), now.monotonic);
        self.handouts = Handouts::default();
    }

    /// Faults stop, the workers die, and one comes that does all that it gets, until the scheduler has nothing to wake for.
    fn calm_down(&mut self) {
        self.machine.is_calm = true;
        self.machine.change_weather();
        self.machine.disk.state().dies_in = None;
        self.machine.disk.state().capacity_bytes = 1 << 30;
        self.callers.iter_mut().for_each(Caller::forget_tokens);
        let mut resumes = RULES.map(|rule| Command::ResumeRule(Id::unchecked(rule))).to_vec();
        for round in 0..100_000 {
            while self.process.store().is_some() | self.process.compact() {}
            let census = self.process.census();
            let is_done = census.jobs.values().all(|job| job.view().is_finished());
            // Follow-ups have no rule, so only time ends them.
            let has_work = census
                .jobs
                .values()
                .any(|job| !job.view().is_finished() && !job.id.starts_with(workload::FOLLOW_UP));
            if self.callers[0].is_idle() && census.rules.values().any(|view| view.paused) {
                resumes.rotate_left(1);
                self.callers[0].ask(resumes[0].clone());
            }
            match self.sleep() {
                None if is_done => return assert!(self.callers.iter().all(Caller::is_idle), "held for ever"),
                time if has_work && time != Some(Duration::ZERO) && round % 3 == 0 => {
                    self.callers[1].work(RULES[round % 2])
                }
                time => self.process.pass(time.unwrap_or_default()),
            }
            if self.sleep() == Some(Duration::ZERO) {
                self.turn();
            }
        }
        panic!(
            "the jobs never finish: {:?}",
            self.process.census().jobs.values().find(|job| !job.view().is_finished())
        );
    }
}
