//! One seed's run: who moves next, what goes wrong, and the calm after it.

use std::{sync::Arc, time::Duration};

use fastrand::Rng;

use super::{Tally, checker::Checker, disk::SimulatedDisk, model::Model, process::Process, workload};
use crate::{
    application::{
        Admission, Bounds, Caller, ClientId, Code, Command, Reply, Settings,
        ports::{Finished, Outcome, Run},
    },
    domain::{Id, Job, Scope, Timestamp},
    infrastructure::logfile::{Location, OpenError},
};

const STEPS: u32 = 600;
const CLIENTS: usize = 3;
const START: Timestamp = Timestamp(1_800_000_000_000_000_000);

pub fn run(seed: u64) -> Tally {
    let mut world = World::new(Rng::with_seed(seed));
    (0..STEPS).for_each(|_| world.step());
    world.calm_down();
    // And none of it is lost or repeated after a last crash.
    world.restart(true);
    world.calm_down();
    for (name, bytes) in &world.machine.zig_files {
        let kept = world.machine.disk.state().contents(&format!("{name}.v0")).map(<[u8]>::to_vec);
        assert_eq!(kept.as_ref(), Some(bytes), "the copy of {name}");
    }
    std::mem::take(&mut world.machine.disk.state().tally)
}

struct World {
    machine: Machine,
    process: Process,
    checker: Checker,
    running: Vec<Run>,
    /// Each client's next command, and whether the scheduler has found itself too busy for it.
    requests: [Option<(Command, bool)>; CLIENTS],
}

/// What outlives a process.
struct Machine {
    rng: Rng,
    disk: SimulatedDisk,
    settings: Settings,
    fsync: bool,
    is_calm: bool,
    zig_files: Vec<(&'static str, Vec<u8>)>,
}

impl World {
    fn new(mut rng: Rng) -> Self {
        let retain = rng.bool().then(|| Duration::from_millis(rng.u64(..1500)));
        let settings = Settings {
            workers: rng.usize(1..6),
            framerate: [5, 512][rng.usize(..2)],
            compaction_interval: Some(Duration::from_millis(rng.u64(10..1500))),
            bounds: Bounds::at_most(rng.usize(1..8)),
            retain_executed: retain,
            retain_failed: retain,
            max_jobs: [6, 100, 100][rng.usize(..3)],
            ..Settings::default()
        };
        let drops_finished = retain.is_some() || settings.max_jobs < 100;
        let (disk, fsync) = (SimulatedDisk::new(rng.fork()), rng.u8(..10) > 0);
        let mut machine = Machine { rng, disk, settings, fsync, is_calm: false, zig_files: Vec::new() };
        let model = if machine.rng.u8(..4) == 0 { machine.inherit_zig_files() } else { Model::default() };
        let process = machine.boot(START);
        let mut checker = Checker::new(model, drops_finished);
        checker.restarted(&process.census());
        Self { machine, process, checker, running: Vec::new(), requests: Default::default() }
    }

    fn step(&mut self) {
        let (rng, now) = (&mut self.machine.rng, self.process.scheduler.now());
        match rng.u16(..1000) {
            0..200 => {
                self.requests[rng.usize(..CLIENTS)]
                    .get_or_insert_with(|| (workload::command(rng, now), false));
            }
            200..400 => _ = self.process.store(),
            400..650 => _ = self.process.compact(),
            650..750 => self.finish_a_run(),
            750..955 => {
                let time = Duration::from_nanos(rng.u64(..100_000_000));
                self.pass(time);
            }
            955..965 => {
                self.process.outside.lock().wall.0 += rng.i64(-1_500_000_000..1_500_000_000);
                self.machine.count("clock step");
            }
            965..980 => self.machine.change_weather(),
            980..995 => self.machine.disk.state().dies_in = Some(rng.u32(..12)),
            995..998 => self.machine.disk.state().is_dead = true,
            _ => self.shut_down(),
        }
        let is_dead = self.machine.disk.state().is_dead;
        let has_request = self.requests.iter().flatten().any(|(_, is_held)| !is_held);
        if is_dead {
            self.machine.count(if self.process.is_compacting() { "crash in compaction" } else { "crash" });
            let lost_power = self.machine.rng.bool();
            self.restart(lost_power);
        } else if (has_request || self.process.sleep() == Some(Duration::ZERO))
            && self.machine.rng.u8(..3) > 0
        {
            self.turn();
        }
    }

    /// As the reactor does it.
    fn turn(&mut self) {
        self.pass(Duration::from_micros(1));
        let completed = self.process.turn();
        let scheduler = &mut self.process.scheduler;
        let now = scheduler.now();
        while let Some((client, reply)) = scheduler.next_reply() {
            self.checker.answered_later(client, &reply);
            self.machine.count(match reply {
                Reply::Refused(refusal) if refusal.code == Code::OutcomeUnknown => "outcome unknown",
                Reply::Refused(_) => "refused",
                _ => "acknowledged",
            });
        }
        let started = std::mem::take(&mut self.process.outside.lock().started);
        for run in started {
            self.checker.started(&run, now);
            self.machine.count(if run.rule.options.at_most_once { "run at most once" } else { "run" });
            self.running.push(run);
        }
        self.checker.observe(&self.process.census());

        for (client, request) in (0..).map(ClientId).zip(&mut self.requests) {
            let Some((command, _)) = request.take_if(|(_, is_held)| completed || !*is_held) else { continue };
            let caller = Caller { client, behind: self.checker.awaits(client), scope: &Scope::default() };
            match self.process.scheduler.request(caller, command.clone()) {
                Admission::Now(reply) => self.checker.answered(&command, now, &reply),
                Admission::Later => self.checker.admitted(client, command, now),
                Admission::Busy(command) => *request = Some((command, true)),
            }
        }
        self.process.scheduler.flush();
    }

    fn pass(&mut self, time: Duration) {
        let mut outside = self.process.outside.lock();
        (outside.wall, outside.monotonic) = (outside.wall.plus(time), outside.monotonic + time);
    }

    fn finish_a_run(&mut self) {
        if self.running.is_empty() {
            return;
        }
        let rng = &mut self.machine.rng;
        let run = self.running.swap_remove(rng.usize(..self.running.len()));
        let error = (rng.u8(..3) == 0).then(|| "exit status 1".to_owned());
        self.checker.finished(&run, error.is_none());
        let outcome = Outcome { error, output: vec![b'x'; rng.usize(..40)], ..Outcome::default() };
        self.process.finish(Finished { run, outcome });
    }

    /// With a grace that may be too short.
    fn shut_down(&mut self) {
        self.process.scheduler.drain();
        for _ in 0..self.machine.rng.u8(..6) {
            if self.machine.disk.state().is_dead {
                return;
            }
            self.turn();
            self.finish_a_run();
            self.process.store();
        }
        let _ = self.process.engine.close();
        self.machine.count("shutdown");
        self.machine.disk.state().is_dead = true;
    }

    fn restart(&mut self, lost_power: bool) {
        let now = self.process.scheduler.now().plus(Duration::from_millis(self.machine.rng.u64(..500)));
        // The dead process's files must be let go of while the disk still ignores it.
        self.machine.disk.state().is_dead = true;
        *self.process.outside.lock() = Default::default();
        self.machine.disk.state().reboot(lost_power && self.machine.fsync);
        self.process = self.machine.boot(now);
        (self.running, self.requests) = Default::default();
        self.checker.restarted(&self.process.census());
    }

    /// Faults stop, every rule is resumed, and time passes until the scheduler has nothing to wake for.
    fn calm_down(&mut self) {
        self.machine.is_calm = true;
        self.machine.change_weather();
        self.machine.disk.state().dies_in = None;
        self.run_until_idle();
        for rule in workload::RULES {
            self.requests[0] = Some((Command::ResumeRule(Id::unchecked(rule)), false));
            self.run_until_idle();
        }
        self.checker.expect_all_finished();
    }

    fn run_until_idle(&mut self) {
        for _ in 0..10_000 {
            self.finish_a_run();
            let has_request = self.requests.iter().flatten().any(|(_, is_held)| !is_held);
            if self.process.store() | self.process.compact() {
                continue;
            }
            match self.process.sleep() {
                _ if has_request => {}
                Some(time) => self.pass(time),
                None => return assert!(self.requests.iter().all(Option::is_none), "held for ever"),
            }
            self.turn();
        }
        panic!("the scheduler never comes to rest");
    }
}

impl Machine {
    /// Starts again and again until a start succeeds. Only a fault of the moment may stop one.
    fn boot(&mut self, now: Timestamp) -> Process {
        let location = Location { disk: Arc::new(self.disk.clone()), path: "log".into() };
        loop {
            let dies = !self.is_calm && self.rng.bool();
            self.disk.state().dies_in = dies.then(|| self.rng.u32(..70));
            let settings = Settings { seed: self.rng.u64(..), ..self.settings.clone() };
            match Process::start(&location, self.fsync, settings, now) {
                Ok(process) if !self.disk.state().is_dead => return process,
                Err(OpenError::Beside(_, cause)) if !matches!(*cause, OpenError::Io(_)) => {
                    panic!("cannot start: {cause}")
                }
                Ok(_) | Err(OpenError::Io(_) | OpenError::Beside(..)) => {}
                Err(error) => panic!("cannot start: {error}"),
            }
            let is_converted = self.disk.state().contents("log").is_some_and(|log| log.starts_with(b"ZTICK"));
            self.count(if is_converted || self.zig_files.is_empty() {
                "crash in recovery"
            } else {
                "crash in conversion"
            });
            self.disk.state().reboot(self.fsync && self.rng.bool());
            self.change_weather();
        }
    }

    fn change_weather(&mut self) {
        let mut disk = self.disk.state();
        let kind = if self.is_calm { u8::MAX } else { self.rng.u8(..12) };
        disk.failure_chance = [0.02, 0.1, 0.4].get(usize::from(kind)).copied().unwrap_or(0.0);
        disk.is_full = kind == 3;
        disk.weakness = match kind {
            4 => "failed sync",
            5 => "failed sync of the folder",
            6 => "failed rename",
            _ => "",
        };
    }

    fn inherit_zig_files(&mut self) -> Model {
        let (rng, mut model) = (&mut self.rng, Model::default());
        for name in ["log.compressed", "log.to_compress", "log"] {
            let ids = rng.choose_multiple(workload::JOBS, 2).into_iter().map(Id::unchecked);
            let jobs: Vec<_> = ids.map(|id| Job::planned(id, workload::time(rng, START))).collect();
            let rules =
                Vec::from_iter((name == "log").then(|| workload::plain_rule(rng, Id::unchecked("r0"))));
            if rng.u8(..4) == 0 {
                continue;
            }
            self.zig_files.push((name, workload::zig_logfile(&jobs, &rules)));
            self.disk.state().put_durably(name, workload::zig_logfile(&jobs, &rules));
            model.apply(&Command::SetJobs { jobs, create_only: false }, START);
            rules.into_iter().for_each(|rule| model.apply(&Command::SetRule(Box::new(rule)), START));
        }
        // Conversion fails what is already due.
        model.jobs.values_mut().for_each(|entry| entry.may_fail_unrun = entry.job.time <= START);
        model
    }

    fn count(&self, event: &'static str) {
        self.disk.state().tally.count(event);
    }
}
