//! Disk space beyond the logfile's end that is kept from other programs, and what else the disk has free.

use super::disk::{Capacity, File};
use crate::application::ports::Space;

/// For removals, in case the rewrite fails and another program has taken the rest. It is half of what outcomes leave
/// beside the room for a copy, so that the copy still fits.
const KEPT_WHILE_LENT_BYTES: u64 = 512 << 10;

#[derive(Default)]
pub struct Reserve {
    /// The file has its space up to this offset.
    held_until: u64,
    /// The disk is measured again once the log and the room that it wants pass this offset.
    good_until: u64,
    /// `None` until it is measured, or if the file system does not tell.
    capacity: Option<Capacity>,
    /// A rewrite is taking space, which will come back. The figures from before it stand.
    is_lent: bool,
}

impl Reserve {
    pub fn space(&self, end: u64) -> Space {
        let (free_bytes, total_bytes) =
            self.capacity.map_or((u64::MAX, 0), |found| (found.free_bytes, found.total_bytes));
        Space {
            log_bytes: end,
            available_bytes: free_bytes.saturating_add(self.held_until).saturating_sub(end),
            disk_bytes: total_bytes,
        }
    }

    /// Tops the reserve up to `wanted` bytes beyond the end. With plenty of space that is seldom any work.
    pub fn tend(&mut self, file: &dyn File, end: u64, wanted: u64) {
        if self.is_lent || end + wanted < self.good_until {
            return;
        }
        self.capacity = file.capacity();
        let Some(capacity) = &mut self.capacity else { return };
        self.held_until = self.held_until.max(file.length().unwrap_or(end)).max(capacity.own_bytes);
        let ahead = end + wanted + wanted / 8;
        let lacking = if end + wanted > self.held_until { ahead - self.held_until } else { 0 };
        // Root may get more than is free, and anyone less, since the file system needs some for its own records.
        let tries = [lacking, lacking.min(capacity.free_bytes), lacking.min(capacity.free_bytes) / 2];
        let is_had =
            |bytes: &u64| *bytes > 0 && file.reserve(self.held_until..self.held_until + bytes).is_ok();
        let taken = tries.into_iter().find(is_had).unwrap_or(0);
        self.held_until += taken;
        capacity.free_bytes = capacity.free_bytes.saturating_sub(taken);
        self.good_until = if is_tight(capacity, end + wanted) { 0 } else { ahead };
    }

    pub fn measure_again(&mut self) {
        self.good_until = 0;
    }

    /// If the rewrite needs what is held, which the caller then gives back: how much of it the log keeps meanwhile.
    pub fn lend(&mut self, file: &dyn File, end: u64) -> Option<u64> {
        self.is_lent = true;
        let capacity = file.capacity().filter(|capacity| is_tight(capacity, end))?;
        Some((capacity.total_bytes / 128).min(KEPT_WHILE_LENT_BYTES))
    }

    /// Whether the log should take no more space than it must.
    pub fn is_lent_while_tight(&self, end: u64) -> bool {
        self.is_lent && self.capacity.is_some_and(|capacity| is_tight(&capacity, end))
    }

    pub fn end_loan(&mut self) {
        self.is_lent = false;
        self.good_until = 0;
    }

    /// The file was cut at this length, or replaced by one that long.
    pub fn note_cut(&mut self, length: u64) {
        if let Some(capacity) = &mut self.capacity {
            capacity.free_bytes = capacity.free_bytes.saturating_add(self.held_until).saturating_sub(length);
        }
        self.held_until = length;
        self.good_until = 0;
    }
}

/// Whether the disk is so full that the file should not be cut, since that gives back what it holds beyond its end.
pub fn is_precious(file: &dyn File, end: u64) -> bool {
    file.capacity().is_some_and(|capacity| capacity.free_bytes < capacity.own_bytes.saturating_sub(end))
}

fn is_tight(capacity: &Capacity, needed_bytes: u64) -> bool {
    capacity.free_bytes < 3 * needed_bytes
}
