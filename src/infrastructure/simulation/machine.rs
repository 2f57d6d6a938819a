//! What outlives a process: the disk, the operator's files, and the weather that they are in.

use std::{sync::Arc, time::Duration};

use fastrand::Rng;

use super::{
    checker::{Model, Moment},
    disk::SimulatedDisk,
    process::Process,
    workload,
};
use crate::{
    application::{Bounds, Command, Declared, Files, Settings},
    domain::{Id, Job, Rule, Timestamp},
    infrastructure::logfile::{Location, OpenError},
};

pub struct Machine {
    pub rng: Rng,
    pub disk: SimulatedDisk,
    pub settings: Settings,
    pub fsync: bool,
    pub is_calm: bool,
    pub file_rules: Vec<Rule>,
    pub file_jobs: Vec<Declared>,
    zig_files: Vec<(&'static str, Vec<u8>)>,
}

impl Machine {
    pub fn new(mut rng: Rng) -> Self {
        let mut retain = || rng.bool().then(|| Duration::from_millis(rng.u64(..1500)));
        let (retain_executed, retain_failed) = (retain(), retain());
        let usual = Settings::default();
        let settings = Settings {
            slots: rng.usize(1..6),
            spare_slots: rng.usize(..3),
            webhooks: rng.usize(1..8),
            spare_webhooks: rng.usize(..3),
            first_window: rng.usize(1..3),
            shutdown_grace: Duration::from_millis(rng.u64(..3) * 50),
            kill_grace: Duration::from_millis(50),
            rule_wait: Duration::from_millis(rng.u64(1..1500)),
            framerate: [5, 512][rng.usize(..2)],
            compaction_interval: Some(Duration::from_millis(rng.u64(10..1500))),
            bounds: if rng.u8(..4) == 0 { usual.bounds } else { Bounds::at_most(rng.usize(1..8)) },
            retain_executed,
            retain_failed,
            max_jobs: if rng.u8(..3) == 0 { 6 } else { usual.max_jobs },
            max_payload_bytes: if rng.u8(..4) == 0 { 400 } else { usual.max_payload_bytes },
            max_memory_bytes: if rng.u8(..4) == 0 { rng.u64(6000..10_000) } else { usual.max_memory_bytes },
            ..usual
        };
        let capacity_bytes = if rng.u8(..3) == 0 { rng.usize(8000..20_000) } else { 1 << 30 };
        let (disk, fsync) = (SimulatedDisk::new(rng.fork(), capacity_bytes), rng.u8(..10) > 0);
        Self {
            rng,
            disk,
            settings,
            fsync,
            is_calm: false,
            file_rules: Vec::new(),
            file_jobs: Vec::new(),
            zig_files: Vec::new(),
        }
    }

    /// Starts again and again until a start succeeds. Only a fault of the moment may stop one.
    pub fn boot(&mut self, now: Moment) -> Process {
        let location = Location { disk: Arc::new(self.disk.clone()), path: "log".into() };
        loop {
            let dies = !self.is_calm && self.rng.bool();
            self.disk.state().dies_in = dies.then(|| self.rng.u32(..70));
            let seed = self.rng.u64(..);
            let settings = Settings { seed, token_key: seed.into(), ..self.settings.clone() };
            match Process::start(&location, self.fsync, settings, now) {
                Ok(mut process) if !self.disk.state().is_dead => {
                    process.scheduler.set_files(self.files());
                    return process;
                }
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

    pub fn files(&self) -> Files {
        Files::new(self.file_rules.clone(), self.file_jobs.clone())
    }

    pub fn change_weather(&mut self) {
        let mut disk = self.disk.state();
        let kind = if self.is_calm { u8::MAX } else { self.rng.u8(..12) };
        disk.failure_chance = [0.02, 0.1, 0.4].get(usize::from(kind)).copied().unwrap_or(0.0);
        disk.is_full = kind == 3;
        disk.was_full |= disk.is_full;
        disk.was_full_lately |= disk.is_full;
        disk.weakness = match kind {
            4 => "failed sync",
            5 => "failed sync of the folder",
            6 => "failed rename",
            _ => "",
        };
    }

    pub fn inherit_zig_files(&mut self, now: Timestamp) -> Model {
        let (rng, mut model) = (&mut self.rng, Model::default());
        for name in ["log.compressed", "log.to_compress", "log"] {
            let ids = rng.choose_multiple(workload::JOBS, 2).into_iter().map(Id::unchecked);
            let jobs: Vec<_> = ids.map(|id| Job::planned(id, workload::time(rng, now))).collect();
            let rule = (name == "log").then(|| workload::plain_rule(rng, Id::unchecked(workload::RULES[0])));
            let rules = Vec::from_iter(rule);
            if rng.u8(..4) == 0 {
                continue;
            }
            self.zig_files.push((name, workload::zig_logfile(&jobs, &rules)));
            self.disk.state().put_durably(name, workload::zig_logfile(&jobs, &rules));
            jobs.into_iter().for_each(|job| model.set(job));
            rules.into_iter().for_each(|rule| model.apply(&Command::SetRule(Box::new(rule)), now));
        }
        let due = model.jobs.values_mut().filter(|life| life.stored.time <= now);
        due.for_each(|life| life.excuse_as_inherited());
        model
    }

    pub fn expect_zig_files_kept(&self) {
        for (name, bytes) in &self.zig_files {
            let kept = self.disk.state().contents(&format!("{name}.v0")).map(<[u8]>::to_vec);
            assert_eq!(kept.as_ref(), Some(bytes), "the copy of {name}");
        }
    }

    pub fn count(&self, event: &'static str) {
        self.disk.state().tally.count(event);
    }
}
