//! The real logfile on a simulated disk.

use std::sync::{Arc, mpsc::Receiver};

use fastrand::Rng;
use parking_lot::Mutex;

use super::{Host, disk::SimulatedDisk, zig_files::ZigFiles};
use crate::{
    application::{
        Loader, Record, Schedule, Scheduler, Settings,
        ports::{Clock, LogStore, Persistence, Space, StoreEvent},
    },
    domain::Timestamp,
    infrastructure::{
        logfile::{
            Location, OpenError,
            engine::{Compaction, Engine, Slice},
            format::Frame,
            log::Log,
            recovery::recover,
        },
        mailbox::{Wake, mailbox},
    },
    simulation::{
        model::{DiskState, State},
        ports::Outside,
        tally::{count, count_if},
    },
};

pub struct LogfileHost {
    disk: SimulatedDisk,
    fsync: bool,
    is_calm: bool,
    zig_files: ZigFiles,
    /// Another program has filled the disk: ever, and at the store's last inspection or since.
    was_full: bool,
    was_full_lately: bool,
    is_log_lost: bool,
    engine: Option<Arc<Engine>>,
    orders: Arc<Mutex<Orders>>,
    opened: Option<(Box<dyn Persistence>, Schedule)>,
}

/// What the scheduler has asked of the store's threads.
#[derive(Default)]
struct Orders {
    batch: Option<Frame>,
    wants_inspection: bool,
    compaction: Option<Compaction>,
    slice: Option<Slice>,
}

struct Store {
    engine: Arc<Engine>,
    events: Receiver<StoreEvent>,
    orders: Arc<Mutex<Orders>>,
}

impl LogfileHost {
    pub fn new(rng: &mut Rng, now: Timestamp) -> Self {
        let capacity_bytes = if rng.u8(..3) == 0 { rng.usize(8000..20_000) } else { 1 << 30 };
        let disk = SimulatedDisk::new(rng.fork(), capacity_bytes);
        let zig_files = if rng.u8(..4) == 0 { ZigFiles::new(rng, now) } else { ZigFiles::default() };
        zig_files.files.iter().for_each(|(name, bytes)| disk.state().put_durably(name, bytes.clone()));
        Self {
            disk,
            fsync: rng.u8(..10) > 0,
            is_calm: false,
            zig_files,
            was_full: false,
            was_full_lately: false,
            is_log_lost: false,
            engine: None,
            orders: Arc::default(),
            opened: None,
        }
    }

    /// Starts again and again until a start succeeds. Only a fault of the moment may stop one.
    fn recover(&mut self, settings: &Settings, now: Timestamp, rng: &mut Rng) -> (Log, Schedule) {
        let location = Location { disk: Arc::new(self.disk.clone()), path: "log".into() };
        loop {
            self.disk.state().reboot(self.fsync && (self.is_calm || rng.bool()));
            self.disk.state().dies_in = (!self.is_calm && rng.bool()).then(|| rng.u32(..70));
            match recover(&location, self.fsync, Loader::new(settings), &mut rng.fork(), now) {
                Ok(recovered) if !self.disk.state().is_dead => return recovered,
                Err(OpenError::Beside(_, cause)) if !matches!(*cause, OpenError::Io(_)) => {
                    panic!("cannot start: {cause}")
                }
                Ok(_) | Err(OpenError::Io(_) | OpenError::Beside(..)) => {}
                Err(error) => panic!("cannot start: {error}"),
            }
            let is_converted = self.disk.state().contents("log").is_some_and(|log| log.starts_with(b"ZTICK"));
            let is_converting = !is_converted && !self.zig_files.files.is_empty();
            count(if is_converting { "crash in conversion" } else { "crash in recovery" });
            self.set_weather(rng.usize(..12));
        }
    }

    /// From 7 on, the weather is fine.
    fn set_weather(&mut self, kind: usize) {
        let mut disk = self.disk.state();
        disk.failure_chance = [0.02, 0.1, 0.4].get(kind).copied().unwrap_or(0.0);
        disk.is_full = kind == 3;
        disk.weakness = match kind {
            4 => "failed sync",
            5 => "failed sync of the folder",
            6 => "failed rename",
            _ => "",
        };
        self.was_full |= disk.is_full;
        self.was_full_lately |= disk.is_full;
    }

    fn stop_faults(&mut self) {
        self.set_weather(7);
        self.disk.state().dies_in = None;
    }
}

impl Host for LogfileHost {
    fn kill(&mut self, scheduler: Option<Scheduler>) {
        // The dead process's files must be let go of while the disk still ignores it.
        self.disk.state().is_dead = true;
        count_if(self.orders.lock().compaction.is_some(), "crash in compaction");
        drop(scheduler);
        self.orders = Arc::default();
        self.engine = None;
    }

    fn boot(&mut self, outside: &Outside, settings: &Settings, wake: Wake, rng: &mut Rng) {
        let (log, schedule) = self.recover(settings, outside.now(), rng);
        let loaded = State::of(schedule.records_after(None));
        self.zig_files.expect_converted(loaded, &self.disk.state(), outside.now());
        let (post, events) = mailbox(wake);
        let engine = Arc::clone(self.engine.insert(Arc::new(Engine::new(log, post))));
        self.opened = Some((Box::new(Store { engine, events, orders: Arc::clone(&self.orders) }), schedule));
    }

    fn take_store(&mut self) -> Option<(Box<dyn Persistence>, Schedule)> {
        self.opened.take()
    }

    fn work(&mut self, rng: &mut Rng) -> bool {
        let (engine, orders) = (self.engine.as_ref().unwrap(), &mut *self.orders.lock());
        let can_go =
            |slice: &Option<_>, stage: &_| slice.is_some() || !matches!(stage, &Compaction::Slicing(_));
        if rng.bool() {
            if let Some(stage) = orders.compaction.take_if(|stage| can_go(&orders.slice, stage)) {
                orders.compaction = engine.compact(stage, || orders.slice.take());
            }
        } else if let Some(batch) = orders.batch.take() {
            let is_stored = engine.store(batch).is_some_and(|result| result.is_ok());
            assert!(!is_stored || !self.is_log_lost, "stored in a logfile that is gone");
        } else if std::mem::take(&mut orders.wants_inspection) {
            // A logfile that is gone cannot be measured anew.
            self.was_full_lately = self.disk.state().is_full || self.was_full_lately && self.is_log_lost;
            engine.inspect();
        }
        self.is_log_lost &= self.disk.state().contents("log").is_none_or(<[u8]>::is_empty);
        orders.batch.is_some()
            || orders.wants_inspection
            || orders.compaction.as_ref().is_some_and(|stage| can_go(&orders.slice, stage))
    }

    fn go_wrong(&mut self, rng: &mut Rng) {
        match rng.u8(..32) {
            _ if self.has_ended() => {}
            0..15 => self.set_weather(rng.usize(..12)),
            15..30 => self.disk.state().dies_in = Some(rng.u32(..12)),
            _ => {
                self.stop_faults();
                self.disk.state().destroy("log");
                self.is_log_lost = true;
                count("logfile lost");
            }
        }
    }

    fn calm_down(&mut self, _: bool) {
        self.is_calm = true;
        self.stop_faults();
    }

    fn close(&mut self) {
        let _ = self.engine.as_ref().unwrap().close();
        self.disk.state().is_dead = true;
    }

    fn has_ended(&self) -> bool {
        self.disk.state().is_dead
    }

    fn has_lost_its_log(&self) -> bool {
        self.is_log_lost
    }

    fn disk(&self) -> DiskState {
        let is_small = self.disk.state().capacity_bytes < 1 << 20;
        DiskState {
            was_short: is_small || self.was_full,
            may_seem_short: is_small || self.was_full_lately,
            is_compacting: self.orders.lock().compaction.is_some(),
            available_bytes: self.engine.as_ref().map(|engine| engine.space().available_bytes),
        }
    }
}

impl Persistence for Store {
    fn name(&self) -> &'static str {
        "logfile"
    }

    fn submit(&mut self, records: &[Record]) {
        let earlier = self.orders.lock().batch.replace(Frame::of(records));
        assert!(earlier.is_none(), "two batches at once");
    }

    fn poll(&mut self) -> Option<StoreEvent> {
        self.events.try_recv().ok()
    }

    fn as_log(&mut self) -> Option<&mut dyn LogStore> {
        Some(self)
    }
}

impl LogStore for Store {
    fn space(&self) -> Space {
        self.engine.space()
    }

    fn keep_free(&mut self, bytes: u64, copy_bytes: u64) {
        self.engine.keep_free(bytes, copy_bytes);
    }

    fn inspect(&mut self) {
        self.orders.lock().wants_inspection = true;
    }

    fn compact(&mut self) {
        let earlier = self.orders.lock().compaction.replace(Compaction::Asked);
        assert!(earlier.is_none(), "two compactions at once");
    }

    fn slice(&mut self, records: &[Record], last: bool) {
        self.orders.lock().slice = Some((Frame::of(records), last));
    }
}
