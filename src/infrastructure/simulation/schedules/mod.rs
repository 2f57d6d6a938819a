//! Recurring jobs that files and a client declare again and again, against the real scheduler and logfile.

mod beat;

use std::time::Duration;

use fastrand::Rng;

use self::beat::Beat;
use super::{
    Tally,
    checker::Moment,
    machine::Machine,
    process::{Process, RunEvent},
    workload,
};
use crate::{
    application::{
        Admission, Caller, ClientId, Code, Command, Condition, Declared, JobAction, Reply, Settings,
        ports::{Attempt, Finished},
    },
    domain::{Id, Rule, Scope, Target, Timestamp},
};

pub const USUAL_SEEDS: std::ops::Range<u64> = 0..200;
pub const EXPECTED: &[&str] = &[
    "run",
    "run with jitter",
    "made up",
    "collapsed",
    "skipped",
    "retry",
    "made again after a crash",
    "run with an earlier payload",
    "new rhythm",
    "left the files",
    "returned to the files",
    "dropped after leaving the files",
    "declared",
    "paused",
    "refused as unfinished",
    "refused as a file's",
    "crash",
];

const STEPS: u32 = 1500;
const FROM_FILES: usize = 3;

pub fn run(seed: u64) -> Tally {
    let mut world = World::new(Machine::new(Rng::with_seed(seed)));
    for _ in 0..3 {
        (0..STEPS / 3).for_each(|_| world.step());
        world.calm_down();
    }
    world.tally
}

struct World {
    machine: Machine,
    process: Process,
    /// The first ones come from files.
    beats: Vec<Beat>,
    asked: Option<Asked>,
    running: Vec<Attempt>,
    tally: Tally,
}

struct Asked {
    beat: usize,
    command: Command,
    is_admitted: bool,
    /// It is offered again only when the scheduler says so.
    is_held: bool,
}

impl World {
    fn new(mut machine: Machine) -> Self {
        let Settings { max_jobs, max_payload_bytes, max_memory_bytes, .. } = Settings::default();
        machine.settings = Settings { max_jobs, max_payload_bytes, max_memory_bytes, ..machine.settings };
        machine.disk.state().capacity_bytes = 1 << 30;
        let mut rule =
            Rule::new(Id::unchecked("all"), Id::default(), Target::Shell { command: "run".into() });
        rule.options.set("retries", &machine.rng.u8(..3).to_string()).unwrap();
        rule.options.set("backoff", ["80ms", "1h"][machine.rng.usize(..2)]).unwrap();
        machine.file_rules = vec![rule];
        let beats = (0..FROM_FILES + 2).map(|index| Beat::new(index, &mut machine.rng)).collect();
        let process =
            machine.boot(Moment { wall: Timestamp(1_800_000_000_000_000_000), monotonic: Duration::ZERO });
        Self { machine, process, beats, asked: None, running: Vec::new(), tally: Tally::default() }
    }

    fn step(&mut self) {
        let rng = &mut self.machine.rng;
        match rng.u16(..1000) {
            0..4 => self.machine.change_weather(),
            4..10 => self.machine.disk.state().dies_in = Some(rng.u32(..12)),
            10..40 => self.reload(),
            40..110 if self.asked.is_none() => self.ask(),
            40..450 => _ = self.process.store(),
            450..550 => _ = self.process.compact(),
            550..750 => self.finish_a_run(),
            _ => self.process.pass(Duration::from_nanos(rng.u64(..100_000_000))),
        }
        let is_dead = self.machine.disk.state().is_dead;
        if is_dead {
            self.restart();
        } else if self.sleep() == Some(Duration::ZERO) && self.machine.rng.u8(..4) > 0 {
            self.turn();
        }
    }

    fn reload(&mut self) {
        let (rng, now) = (&mut self.machine.rng, self.process.now().wall);
        let jobs = self.beats[..FROM_FILES].iter_mut().filter_map(|beat| beat.edit_in_file(rng, now));
        self.machine.file_jobs = jobs.map(|job| Declared::new(job).unwrap()).collect();
        self.process.scheduler.set_files(self.machine.files());
        self.turn();
    }

    fn ask(&mut self) {
        let (rng, now) = (&mut self.machine.rng, self.process.now().wall);
        let index = rng.usize(..self.beats.len());
        let beat = &mut self.beats[index];
        let command = match rng.u8(..8) {
            0 => beat.ask_pause(true),
            1 | 2 => beat.ask_pause(false),
            3 if beat.is_there() => {
                Command::SetJobs { jobs: vec![beat.job(now)], condition: Condition::Finished }
            }
            _ if index >= FROM_FILES => {
                Command::set_job(beat.edit(rng, now), [Condition::Changed, Condition::Usual][rng.usize(..2)])
            }
            _ if beat.is_there() => Command::Job(JobAction::Remove, beat.id.clone()),
            _ => return,
        };
        self.asked = Some(Asked { beat: index, command, is_admitted: false, is_held: false });
    }

    fn answered(&mut self, reply: &Reply) {
        let Asked { beat, command, .. } = self.asked.take().expect("a reply to no request");
        let code = if let Reply::Refused(refusal) = reply { Some(refusal.code) } else { None };
        let event = match (&command, code) {
            (_, Some(Code::Unavailable | Code::OutcomeUnknown)) => "not stored",
            (Command::Job(JobAction::Pause, _) | Command::Job(JobAction::Resume, _), None)
                if reply.is_success() =>
            {
                self.beats[beat].pause_is_stored(matches!(command, Command::Job(JobAction::Pause, _)));
                "paused"
            }
            (Command::Job(JobAction::Pause, _) | Command::Job(JobAction::Resume, _), None) => "not found",
            (Command::Job(JobAction::Pause, _), Some(Code::Conflict)) if !self.beats[beat].is_there() => {
                "not paused"
            }
            (Command::SetJobs { condition: Condition::Changed | Condition::Usual, .. }, None) => {
                self.beats[beat].is_stored();
                "declared"
            }
            (Command::SetJobs { condition: Condition::Finished, .. }, Some(Code::Exists)) => {
                "refused as unfinished"
            }
            (Command::Job(JobAction::Remove, _), Some(Code::Conflict)) => "refused as a file's",
            _ => panic!("wrong reply: {command} got {reply:?}"),
        };
        self.tally.count(event);
    }

    fn sleep(&self) -> Option<Duration> {
        let is_ready = self.asked.as_ref().is_some_and(|asked| !asked.is_admitted && !asked.is_held);
        if is_ready { Some(Duration::ZERO) } else { self.process.sleep() }
    }

    /// As the reactor does it.
    fn turn(&mut self) {
        self.process.pass(Duration::from_micros(1));
        let (may_retry, now) = (self.process.turn(), self.process.now().wall);
        if let Some((_, reply)) = self.process.scheduler.next_reply() {
            self.answered(&reply);
        }
        self.observe();
        let events = std::mem::take(&mut self.process.outside.lock().run_events);
        for event in events {
            match event {
                RunEvent::Started(attempt) => {
                    self.tally.count("run");
                    let beat = self.beats.iter_mut().find(|beat| beat.id == attempt.job).unwrap();
                    beat.started(&attempt, now, &mut self.tally);
                    self.running.push(attempt);
                }
                RunEvent::Collected(finished) => {
                    self.beats
                        .iter_mut()
                        .find(|beat| beat.id == finished.attempt.job)
                        .unwrap()
                        .ended(&finished, now);
                }
                RunEvent::Stopped(id) => panic!("a run is stopped: {id}"),
            }
        }
        if let Some(asked) =
            self.asked.as_mut().filter(|asked| !asked.is_admitted && (!asked.is_held || may_retry))
        {
            // The files may have changed since it was thought of.
            if !matches!(
                asked.command,
                Command::Job(JobAction::Remove, _) | Command::SetJobs { condition: Condition::Finished, .. }
            ) || self.beats[asked.beat].is_there()
            {
                let caller = Caller {
                    client: ClientId(0),
                    behind: false,
                    scope: &Scope::default(),
                    arrival: Default::default(),
                };
                match self.process.scheduler.request(caller, asked.command.clone()) {
                    Admission::Now(reply) => self.answered(&reply),
                    Admission::Later => asked.is_admitted = true,
                    Admission::Busy(_) => asked.is_held = true,
                }
            } else {
                self.asked = None;
            }
        }
        self.process.scheduler.flush();
        let was_full = self.machine.disk.state().was_full;
        if !was_full && self.process.storage_rests(false) {
            self.beats.iter().for_each(Beat::expect_start_stored);
        }
    }

    fn observe(&mut self) {
        let (census, now) = (self.process.census(), self.process.now().wall);
        let may_trim = self.machine.disk.state().was_full;
        for beat in &mut self.beats {
            beat.observe(census.jobs.get(&beat.id), now, may_trim, &mut self.tally);
        }
    }

    fn finish_a_run(&mut self) {
        if !self.running.is_empty() {
            let attempt = self.running.swap_remove(self.machine.rng.usize(..self.running.len()));
            self.process
                .finish(Finished { attempt, outcome: workload::outcome(&mut self.machine.rng, false) });
        }
    }

    fn restart(&mut self) {
        self.tally.count("crash");
        self.process.pass(Duration::from_millis(self.machine.rng.u64(..2000)));
        let (now, lost_power) = (self.process.now(), self.machine.rng.bool());
        *self.process.outside.lock() = Default::default();
        self.machine.disk.state().reboot(lost_power && self.machine.fsync);
        self.process = self.machine.boot(now);
        (self.asked, self.running) = Default::default();
        self.beats.iter_mut().for_each(Beat::crashed);
        self.observe();
    }

    /// Without faults the jobs soon are as their files have them, and have made up for all that they missed.
    fn calm_down(&mut self) {
        self.machine.is_calm = true;
        self.machine.change_weather();
        self.machine.disk.state().dies_in = None;
        let end = self.process.now().wall.plus(Duration::from_secs(12));
        for round in 0.. {
            assert!(round < 100_000, "the scheduler never comes to rest");
            self.finish_a_run();
            if self.process.store().is_some() | self.process.compact() || !self.running.is_empty() {
                continue;
            }
            let (left, sleep) = (end.since(self.process.now().wall), self.sleep().unwrap_or(Duration::MAX));
            if left < sleep {
                break;
            }
            self.process.pass(sleep);
            self.turn();
        }
        assert!(self.asked.is_none(), "held for ever");
        self.beats[..FROM_FILES].iter_mut().for_each(Beat::is_stored);
        self.observe();
        self.beats.iter().for_each(|beat| beat.expect_on_time(self.process.now().wall));
        self.machine.is_calm = false;
    }
}
