//! The most that one namespace may have, so that it leaves room for the others.

use std::{collections::BTreeMap, ops::Bound};

use super::Id;

/// The default has no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Quota {
    pub jobs: Option<u64>,
    pub memory_bytes: Option<u64>,
    /// Attempts under way.
    pub running: Option<u64>,
}

/// Something for each of several namespaces, of which none contains another.
#[derive(Clone, Debug, PartialEq, derive_more::Deref, derive_more::DerefMut)]
pub struct ByNamespace<T>(BTreeMap<Id, T>);

impl Quota {
    /// The lower of each two limits.
    pub fn and(self, other: Self) -> Self {
        let lower = |one: Option<u64>, other| one.into_iter().chain(other).min();
        Self {
            jobs: lower(self.jobs, other.jobs),
            memory_bytes: lower(self.memory_bytes, other.memory_bytes),
            running: lower(self.running, other.running),
        }
    }
}

impl<T> ByNamespace<T> {
    /// The namespace that the id is in, if any.
    #[inline]
    pub fn of(&self, id: &str) -> Option<(&Id, &T)> {
        if self.0.is_empty() {
            return None;
        }
        let last = self.0.range::<str, _>((Bound::Unbounded, Bound::Included(id))).next_back();
        last.filter(|(namespace, _)| id.starts_with(&***namespace))
    }

    #[inline]
    pub fn of_mut(&mut self, id: &str) -> Option<(&Id, &mut T)> {
        if self.0.is_empty() {
            return None;
        }
        let last = self.0.range_mut::<str, _>((Bound::Unbounded, Bound::Included(id))).next_back();
        last.filter(|(namespace, _)| id.starts_with(&***namespace))
    }
}

impl<T> Default for ByNamespace<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> FromIterator<(Id, T)> for ByNamespace<T> {
    fn from_iter<I: IntoIterator<Item = (Id, T)>>(entries: I) -> Self {
        Self(entries.into_iter().collect())
    }
}
