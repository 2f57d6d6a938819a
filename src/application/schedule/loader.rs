//! Building a schedule from stored records, faster than one by one.
//!
//! Records of different jobs do not depend on each other, so many are sorted by id first. The index is
//! then filled from one end to the other, rather than with a cache miss at each step.

use super::{
    Schedule,
    index::{Index, common_prefix},
    node::padded,
};
use crate::application::{Record, Settings};

/// Records that start-up sorts before it applies them. More load faster, and take twice this in memory.
const LOAD_SORT_BYTES: usize = 16 << 20;
/// The most memory that a waiting record takes for each byte of its weight.
const MEMORY_PER_WEIGHT: u64 = 6;
/// Fetched together, so that their cache misses overlap.
const GATHERED_RECORDS: usize = 256;

/// It keeps to the memory budget as far as dropping output and history allows, since storage may hold more of
/// those than memory did.
pub struct Loader {
    sort_bytes: usize,
    memory_bytes: i64,
    schedule: Schedule,
    waiting: Vec<Option<Record>>,
    waiting_bytes: usize,
}

impl Loader {
    pub fn new(settings: &Settings) -> Self {
        let schedule = Schedule { index: Index::new(settings.bounds), ..Schedule::default() };
        let share_bytes =
            usize::try_from(settings.max_memory_bytes / 8 / MEMORY_PER_WEIGHT).unwrap_or(usize::MAX);
        Self {
            sort_bytes: settings.bounds.scaled(LOAD_SORT_BYTES, 256).min(share_bytes),
            memory_bytes: settings.ceilings().memory,
            schedule,
            waiting: Vec::new(),
            waiting_bytes: 0,
        }
    }

    pub fn add(&mut self, record: Record) {
        if record.job_id().is_none() {
            return self.schedule.apply(record);
        }
        self.waiting_bytes += record.weight_bytes();
        self.waiting.push(Some(record));
        if self.waiting_bytes >= self.sort_bytes {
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
        self.schedule.slim_to(self.memory_bytes);
    }
}

/// With no budget, for reading all that is stored.
impl Default for Loader {
    fn default() -> Self {
        Self::new(&Settings::default())
    }
}

/// Two words rather than one `u128`, which would be padded beside its place.
fn sort_key(id: &[u8]) -> (u64, u64) {
    let start = u128::from_be_bytes(padded(id));
    ((start >> 64) as u64, start as u64)
}
