//! Building a schedule from stored records, faster than one by one.
//!
//! Records of different jobs do not depend on each other, so many are sorted by id first. The index is
//! then filled from one end to the other, rather than with a cache miss at each step.

use super::{
    Schedule,
    index::{Index, common_prefix},
    node::padded,
};
use crate::application::{Bounds, Record, Settings};

/// Records that start-up sorts before it applies them. More load faster, and take twice this in memory.
const LOAD_SORT_BYTES: usize = 16 << 20;
/// Fetched together, so that their cache misses overlap.
const GATHERED_RECORDS: usize = 256;

#[derive(Default)]
pub struct Loader {
    bounds: Bounds,
    schedule: Schedule,
    waiting: Vec<Option<Record>>,
    waiting_bytes: usize,
}

impl Loader {
    pub fn new(settings: &Settings) -> Self {
        let schedule = Schedule { index: Index::new(settings.bounds), ..Schedule::default() };
        Self { bounds: settings.bounds, schedule, ..Self::default() }
    }

    pub fn add(&mut self, record: Record) {
        if record.job_id().is_none() {
            return self.schedule.apply(record);
        }
        self.waiting_bytes += record.weight_bytes();
        self.waiting.push(Some(record));
        if self.waiting_bytes >= self.bounds.scaled(LOAD_SORT_BYTES, 256) {
            self.apply_waiting();
        }
    }

    pub fn finish(mut self) -> Schedule {
        self.apply_waiting();
        self.schedule
    }

    fn apply_waiting(&mut self) {
        let ids = || self.waiting.iter().flatten().filter_map(Record::job_id).map(|id| id.as_bytes());
        let first = ids().next().unwrap_or_default();
        let shared = ids().fold(first, |shared, id| &shared[..common_prefix(shared, id)]).len();
        // Records of one job have one key, and so keep their order.
        let mut order: Vec<_> = ids().map(|id| sort_key(&id[shared..])).zip(0_u32..).collect();
        order.sort_unstable();
        let mut gathered = Vec::with_capacity(GATHERED_RECORDS);
        for places in order.chunks(GATHERED_RECORDS) {
            gathered.extend(places.iter().filter_map(|(_, place)| self.waiting[*place as usize].take()));
            gathered.drain(..).for_each(|record| self.schedule.apply(record));
        }
        self.waiting.clear();
        self.waiting_bytes = 0;
    }
}

/// Two words rather than one `u128`, which would be padded beside its place.
fn sort_key(id: &[u8]) -> (u64, u64) {
    let start = u128::from_be_bytes(padded(id));
    ((start >> 64) as u64, start as u64)
}
