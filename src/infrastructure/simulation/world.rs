//! One seed's run: who moves next, what goes wrong, and the calm after it.

use std::time::Duration;

use fastrand::Rng;

use super::{
    Tally,
    checker::{Checker, Model, Moment, Pressure},
    clients::Client,
    machine::Machine,
    process::{Process, RunEvent},
    workload,
};
use crate::{
    application::{
        Bulk, BulkAction, Command,
        ports::{Attempt, Finished, Outcome},
    },
    domain::{Id, Status, Timestamp},
};

const STEPS: u32 = 900;
const START: Timestamp = Timestamp(1_800_000_000_000_000_000);

pub fn run(seed: u64) -> Tally {
    let mut world = World::new(Machine::new(Rng::with_seed(seed)));
    (0..STEPS).for_each(|_| world.step());
    world.calm_down();
    // And none of it is lost or repeated after a last crash.
    world.restart(true);
    world.calm_down();
    world.expect_a_way_out();
    world.machine.expect_zig_files_kept();
    world.checker.tally.add(std::mem::take(&mut world.machine.disk.state().tally));
    world.checker.tally
}

struct World {
    machine: Machine,
    process: Process,
    checker: Checker,
    clients: [Client; 3],
    running: Vec<Attempt>,
    /// Of a thousand steps, how many bring a fault. Some seeds have few, so that runs get far.
    faults: u16,
    is_logfile_lost: bool,
}

impl World {
    fn new(mut machine: Machine) -> Self {
        let model =
            if machine.rng.u8(..4) == 0 { machine.inherit_zig_files(START) } else { Model::default() };
        let mut process = machine.boot(Moment { wall: START, monotonic: Duration::ZERO });
        let mut checker = Checker::new(model, machine.settings.clone(), machine.disk.state().capacity_bytes);
        checker.restarted(process.census(), &process.loaded_rules, process.now());
        let (clients, faults) = (Client::three(&mut machine.rng), [8, 45][machine.rng.usize(..2)]);
        Self { machine, process, checker, clients, running: Vec::new(), faults, is_logfile_lost: false }
    }

    fn step(&mut self) {
        let (rng, now) = (&mut self.machine.rng, self.process.now());
        match rng.u16(..1000) {
            roll if roll < self.faults => self.go_wrong(),
            0..230 => self.clients[rng.usize(..3)].think(rng, now.wall),
            230..450 => _ = self.store(),
            450..650 => _ = self.process.compact(),
            650..770 => self.finish_a_run(),
            770..774 => self.reload(),
            _ => self.process.pass(Duration::from_nanos(rng.u64(..100_000_000))),
        }
        let is_dead = self.machine.disk.state().is_dead;
        if is_dead {
            self.machine.count(if self.process.is_compacting() { "crash in compaction" } else { "crash" });
            let lost_power = self.machine.rng.bool();
            self.restart(lost_power);
        } else if self.sleep() == Some(Duration::ZERO) && self.machine.rng.u8(..3) > 0 {
            self.turn();
        }
    }

    fn go_wrong(&mut self) {
        let rng = &mut self.machine.rng;
        match rng.u8(..53) {
            0..10 => {
                self.process.outside.lock().now.wall.0 += rng.i64(-1_500_000_000..1_500_000_000);
                self.checker.clock_stepped();
                self.machine.count("clock step");
            }
            10..25 => self.machine.change_weather(),
            25..40 => self.machine.disk.state().dies_in = Some(rng.u32(..12)),
            40..43 => self.machine.disk.state().is_dead = true,
            43..45 => self.lose_the_logfile(),
            45..47 => self.shut_down(),
            // Only where the model expects finished jobs to make way.
            _ if self.machine.settings.max_memory_bytes > 1 << 20 => {}
            roll => {
                // With a burst of jobs for a rule that retries them.
                for (client, command) in
                    self.clients.iter_mut().zip(workload::burst(rng, self.process.now().wall))
                {
                    if client.is_idle() {
                        client.ask(command);
                    }
                }
                self.process.outside.lock().pressure =
                    [Pressure::None, Pressure::High, Pressure::Exhausted][usize::from(roll % 3)]
            }
        }
    }

    /// Nothing else goes wrong until the file is back, since until then a crash would lose everything.
    fn lose_the_logfile(&mut self) {
        self.machine.is_calm = true;
        self.machine.change_weather();
        self.machine.disk.state().dies_in = None;
        self.machine.disk.state().destroy("log");
        self.is_logfile_lost = true;
        let faults = std::mem::take(&mut self.faults);
        for steps in 0.. {
            assert!(steps < 10_000, "the logfile never comes back");
            if self.machine.disk.state().contents("log").is_some_and(|log| !log.is_empty()) {
                break;
            }
            self.step();
        }
        (self.faults, self.machine.is_calm, self.is_logfile_lost) = (faults, false, false);
        self.machine.count("logfile lost");
    }

    /// How long the reactor would sleep on.
    fn sleep(&self) -> Option<Duration> {
        let time = self.process.sleep();
        if !self.checker.is_shutting_down {
            self.checker.sleeps(time, self.process.now(), self.process.scheduler.reads().stats().memory);
        }
        if self.clients.iter().any(Client::is_ready) { Some(Duration::ZERO) } else { time }
    }

    /// As the reactor does it.
    fn turn(&mut self) {
        self.process.pass(Duration::from_micros(1));
        let (completed, now) = (self.process.turn(), self.process.now());
        if std::mem::take(&mut self.process.outside.lock().heard_failure) {
            self.checker.storage_failed();
        }
        let mut applied_jobs = std::mem::take(&mut self.process.outside.lock().applied_jobs);
        while let Some((client, reply)) = self.process.scheduler.next_reply_to_anybody() {
            applied_jobs -= self.checker.answered_later(client, &reply);
        }
        self.checker.note_disk(self.machine.disk.state().was_full);
        self.checker.may_disk_be_short = self.machine.disk.state().may_seem_short();
        self.checker.pressure = self.process.outside.lock().pressure_read;
        self.checker.applied_in_part(applied_jobs);
        self.checker.observe(self.process.census(), now.wall);
        self.take_run_events(now);
        for index in 0..self.clients.len() {
            self.clients[index].visit(
                &mut self.process.scheduler,
                &mut self.checker,
                &mut self.machine.rng,
                completed,
            );
            self.take_run_events(now);
        }
        self.process.scheduler.flush();
        let was_full = self.machine.disk.state().was_full;
        let room = self.process.engine.space().available_bytes;
        // The least margin of any disk here.
        assert!(
            !self.checker.has_admitted_jobs() || room >= 500,
            "jobs are admitted into the last {room} bytes"
        );
        self.checker.turned(now, self.process.storage_rests(was_full));
    }

    fn take_run_events(&mut self, now: Moment) {
        let events = std::mem::take(&mut self.process.outside.lock().run_events);
        for event in events {
            match event {
                RunEvent::Started(attempt) => {
                    self.checker.started(&attempt, now);
                    workload::traits(&attempt).for_each(|name| self.machine.count(name));
                    self.running.push(attempt);
                }
                RunEvent::Collected(finished) => self.checker.ended(&finished, now),
                RunEvent::Stopped(job) => self.checker.stopped(&job),
            }
        }
        self.checker.expect_cancels_passed_on();
        if self.process.scheduler.is_past_attempts() {
            self.checker.cut_off(now);
            self.running.clear();
            self.process.outside.lock().finished.clear();
        }
    }

    /// Returns whether the writer had work.
    fn store(&mut self) -> bool {
        if self.process.is_about_to_inspect() {
            let mut disk = self.machine.disk.state();
            disk.was_full_lately = disk.is_full;
        }
        let Some(result) = self.process.store() else { return false };
        assert!(result != Some(true) || !self.is_logfile_lost, "stored in a logfile that is gone");
        true
    }

    fn finish_a_run(&mut self) {
        if !self.running.is_empty() {
            let rng = &mut self.machine.rng;
            let attempt = self.running.swap_remove(rng.usize(..self.running.len()));
            let is_short = !self.machine.is_calm && rng.u8(..12) == 0;
            // Jobs that wait for a retry then fill the memory.
            let is_outage = self.process.outside.lock().pressure > Pressure::None;
            let outcome =
                if is_short { Outcome::shortage("no thread") } else { workload::outcome(rng, is_outage) };
            self.process.finish(Finished { attempt, outcome });
            self.machine.count(if is_short { "shortage" } else { "attempt" });
        }
    }

    fn reload(&mut self) {
        self.machine.file_rules = workload::file_rules(&mut self.machine.rng);
        self.process.scheduler.set_files(self.machine.files());
        self.checker.reloaded(&self.machine.file_rules);
        self.machine.count("reload");
        self.turn();
    }

    /// With a grace that may be too short.
    fn shut_down(&mut self) {
        self.process.scheduler.drain();
        self.checker.is_shutting_down = true;
        for _ in 0..self.machine.rng.u8(..10) {
            if self.machine.disk.state().is_dead {
                return;
            }
            self.turn();
            if self.machine.rng.bool() {
                self.finish_a_run();
            }
            self.store();
            self.process.pass(Duration::from_millis([0, 40, 1100][self.machine.rng.usize(..3)]));
        }
        let _ = self.process.engine.close();
        self.machine.count("shutdown");
        self.machine.disk.state().is_dead = true;
    }

    fn restart(&mut self, lost_power: bool) {
        self.process.pass(Duration::from_millis(self.machine.rng.u64(..500)));
        let now = self.process.now();
        // The dead process's files must be let go of while the disk still ignores it.
        self.machine.disk.state().is_dead = true;
        *self.process.outside.lock() = Default::default();
        self.machine.disk.state().reboot(lost_power && self.machine.fsync);
        self.process = self.machine.boot(now);
        self.running.clear();
        self.clients.iter_mut().for_each(Client::disconnect);
        self.checker.note_disk(self.machine.disk.state().was_full);
        self.checker.restarted(self.process.census(), &self.process.loaded_rules, now);
    }

    /// Faults stop, every rule is resumed, and time passes until the scheduler has nothing to wake for.
    fn calm_down(&mut self) {
        self.machine.is_calm = true;
        self.machine.change_weather();
        self.machine.disk.state().dies_in = None;
        self.process.outside.lock().pressure = Pressure::None;
        self.run_until_idle();
        for rule in workload::RULES {
            self.clients[0].ask(Command::ResumeRule(Id::unchecked(rule)));
            self.run_until_idle();
        }
        self.checker.expect_all_finished(self.process.scheduler.reads().stats().memory.used_bytes);
    }

    /// However full the disk has been, removals are stored and make room.
    fn expect_a_way_out(&mut self) {
        self.clients[0].ask(Command::Bulk(Box::new(Bulk::new(BulkAction::Remove, Id::default()))));
        self.run_until_idle();
        assert_eq!((self.process.census().jobs.len(), self.process.scheduler.check_ready()), (0, Ok(())));
    }

    fn run_until_idle(&mut self) {
        for _ in 0..10_000 {
            self.finish_a_run();
            if self.store() | self.process.compact() {
                continue;
            }
            match self.sleep() {
                // Jobs wait for the room that failed ones take, and the log has said what to do.
                Some(time) if time.as_secs() > 30 && self.process.scheduler.has_postponed_jobs() => {
                    let mut bulk = Bulk::new(BulkAction::Remove, Id::default());
                    bulk.listing.filter.status = Some(Status::Failed);
                    self.clients[0].ask(Command::Bulk(Box::new(bulk)));
                    self.machine.count("failed jobs removed for room");
                    self.process.pass(time);
                }
                Some(time) => self.process.pass(time),
                None => return assert!(self.clients.iter().all(Client::is_idle), "held for ever"),
            }
            self.turn();
        }
        let Process { scheduler, engine, .. } = &self.process;
        panic!(
            "the scheduler never comes to rest: {:?}, {:?}, {:?}",
            scheduler.deadline(),
            engine.space(),
            scheduler.reads().stats()
        );
    }
}
