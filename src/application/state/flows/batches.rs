//! The batches. Each is no more than its members, and exists while it has any.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
};

use super::members::Members;
use crate::{
    application::state::{
        arena::{Arena, Handle},
        heap::Heap,
    },
    domain::{Id, Status},
};

/// A batch's entry and its first allocations, beside its name.
const BATCH_BYTES: usize = 2 * size_of::<(Id, Batch)>() + 96;

#[derive(Default)]
pub struct Batches {
    /// A tree, since a hash table of millions would stall the loop when it grows.
    by_name: BTreeMap<Id, Batch>,
    memory_bytes: usize,
}

#[derive(Default)]
pub struct Batch {
    members: Members,
    /// Planned or triggered.
    pub unfinished: u64,
    pub executed: u64,
    /// With the cancelled ones.
    pub failed: BTreeSet<Handle>,
    /// The members that are `Place::Kept` for the sake of this batch.
    pub(super) kept: Heap,
}

impl Batches {
    pub fn get(&self, name: &str) -> Option<&Batch> {
        self.by_name.get(name)
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut Batch> {
        self.by_name.get_mut(name)
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    /// What a member of this batch would add to that.
    pub fn growth_bytes(&self, name: &str) -> usize {
        if self.by_name.contains_key(name) { 0 } else { BATCH_BYTES + name.len() }
    }

    /// Adds a member, which the caller must count.
    pub fn add(&mut self, name: &str, job: Handle, arena: &Arena) {
        if !self.by_name.contains_key(name) {
            self.memory_bytes += self.growth_bytes(name);
            self.by_name.insert(Id::unchecked(name), Batch::default());
        }
        self.by_name.get_mut(name).expect("it was just added").members.insert(arena, job);
    }

    /// Removes a member that is no longer counted.
    pub fn remove(&mut self, name: &str, job: Handle, arena: &Arena) {
        let members = &mut self.by_name.get_mut(name).expect("it has this member").members;
        members.remove(arena, job);
        if members.is_empty() {
            self.by_name.remove(name);
            self.memory_bytes -= self.growth_bytes(name);
        }
    }
}

impl Batch {
    /// In id order.
    pub fn members_from<'a>(
        &'a self,
        arena: &'a Arena,
        start: Bound<&str>,
    ) -> impl Iterator<Item = (&'a str, Handle)> + use<'a> {
        self.members.from(arena, start)
    }

    /// For a member whose status changes. `None` stands for a job that is no member.
    pub(super) fn recount(&mut self, job: Handle, from: Option<Status>, to: Option<Status>) {
        match from {
            Some(Status::Planned | Status::Triggered) => self.unfinished -= 1,
            Some(Status::Executed) => self.executed -= 1,
            Some(Status::Failed) => _ = self.failed.remove(&job),
            None => {}
        }
        match to {
            Some(Status::Planned | Status::Triggered) => self.unfinished += 1,
            Some(Status::Executed) => self.executed += 1,
            Some(Status::Failed) => _ = self.failed.insert(job),
            None => {}
        }
    }
}
