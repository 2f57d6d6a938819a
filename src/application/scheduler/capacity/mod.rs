//! Keeping the jobs within the ceilings, the memory and the disk, and dropping finished ones when their time is up.

mod ceilings;
mod memory_pressure;
mod memory_release;
pub mod quotas;
mod retention;

use std::time::Duration;

pub use self::ceilings::Ceilings;
use self::{memory_pressure::MemoryPressure, memory_release::MemoryRelease, retention::Retention};
use super::storage::Storage;
use crate::application::{ports::Ports, settings::Settings, state::Schedule};

pub struct Capacity {
    pub ceilings: Ceilings,
    pub retention: Retention,
    pub memory_release: MemoryRelease,
    pressure: MemoryPressure,
}

impl Capacity {
    pub fn new(settings: &Settings) -> Self {
        Self {
            ceilings: Ceilings::new(settings),
            retention: Retention::new(settings),
            memory_release: MemoryRelease::default(),
            pressure: MemoryPressure::default(),
        }
    }

    /// Notes a stored batch of so many bytes, by which the process may have grown.
    pub fn note_stored(&mut self, bytes: i64) {
        self.pressure.note_stored(bytes);
    }

    /// Drops output and finished jobs where runs have taken the schedule past a ceiling. Returns whether that goes on
    /// in a later turn, in which case further outcomes should wait.
    pub fn make_way(
        &mut self,
        now: Duration,
        schedule: &mut Schedule,
        storage: &mut Storage,
        ports: &mut Ports,
    ) -> bool {
        let Storage { queue, logfile, .. } = storage;
        if let Some(gauge) = &mut ports.memory {
            self.pressure.look(schedule.size().memory, now, &mut **gauge);
            self.ceilings.follow(&self.pressure);
        }
        if !logfile.admits_removal(queue) {
            return true;
        }
        let before = schedule.size();
        let goes_on = self.ceilings.shed(logfile.most_stored_bytes(schedule), now, schedule, queue);
        if schedule.size() != before {
            logfile.note_change(0);
            logfile.update_budget(schedule, &mut *ports.persistence);
        }
        goes_on
    }
}
