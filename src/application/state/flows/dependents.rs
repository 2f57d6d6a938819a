//! For each job or batch that is needed: the jobs that need it. It may itself be missing.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    ops::Bound,
};

use crate::{
    application::state::arena::Handle,
    domain::{Id, JobView, Need, NeedKind},
};

#[derive(Default)]
pub struct Dependents {
    /// For each `NeedKind`.
    by_need: [BTreeMap<Id, Entry>; 2],
    /// The needs that have finished, and whose dependents are being gone through. They take turns.
    waking: VecDeque<(NeedKind, Id)>,
}

/// What a job still wants of its needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interest {
    /// It waits for them, or will again if it is retried.
    Waits,
    /// They have let it go, and it has not succeeded, so it may yet read their results.
    Reads,
    Nothing,
}

#[derive(Default)]
struct Entry {
    jobs: BTreeSet<(Interest, Handle)>,
    /// While the need is in `waking`: where its walk goes on.
    walk: Option<Bound<(Interest, Handle)>>,
}

impl Interest {
    pub fn of(job: JobView<'_>) -> Self {
        if job.has_unmet_needs() {
            Self::Waits
        } else if job.wants_its_needs() {
            Self::Reads
        } else {
            Self::Nothing
        }
    }
}

impl Dependents {
    pub fn is_empty(&self) -> bool {
        self.by_need.iter().all(BTreeMap::is_empty)
    }

    /// Those that wait come first, and those that want nothing last.
    pub fn of<'a>(&'a self, (kind, id): Need<'_>) -> impl Iterator<Item = (Interest, Handle)> + use<'a> {
        self.by_need[kind as usize].get(id).into_iter().flat_map(|entry| entry.jobs.iter().copied())
    }

    /// Whether any job waits for the need, or may read it.
    pub fn is_wanted(&self, need: Need<'_>) -> bool {
        self.of(need).next().is_some_and(|(interest, _)| interest != Interest::Nothing)
    }

    /// `None` stands for a job that does not have the need. Returns whether that leaves the need unwanted.
    pub fn change(
        &mut self,
        (kind, id): Need<'_>,
        job: Handle,
        from: Option<Interest>,
        to: Option<Interest>,
    ) -> bool {
        let entries = &mut self.by_need[kind as usize];
        let jobs = match entries.get_mut(id) {
            Some(entry) => &mut entry.jobs,
            None => &mut entries.entry(Id::unchecked(id)).or_default().jobs,
        };
        from.into_iter().for_each(|interest| _ = jobs.remove(&(interest, job)));
        jobs.extend(to.map(|interest| (interest, job)));
        let first = jobs.first().map(|(interest, _)| *interest);
        if first.is_none() {
            entries.remove(id);
        }
        first.is_none_or(|interest| interest == Interest::Nothing)
    }

    /// Has `next_to_wake` go through the jobs that wait for the need, from the first.
    pub fn wake(&mut self, (kind, id): Need<'_>) {
        if let Some(entry) = self.by_need[kind as usize].get_mut(id)
            && entry.walk.replace(Bound::Unbounded).is_none()
        {
            self.waking.push_back((kind, Id::unchecked(id)));
        }
    }

    pub fn is_waking(&self) -> bool {
        !self.waking.is_empty()
    }

    /// One step of the walks. `None` if that step has only ended one.
    pub fn next_to_wake(&mut self) -> Option<Handle> {
        let (kind, id) = self.waking.pop_front()?;
        let entry = self.by_need[kind as usize].get_mut(&id)?;
        let mut rest = entry.jobs.range((entry.walk.take()?, Bound::Unbounded));
        let next = *rest.next().filter(|(interest, _)| *interest == Interest::Waits)?;
        if rest.next().is_some() {
            entry.walk = Some(Bound::Excluded(next));
            self.waking.push_back((kind, id));
        }
        Some(next.1)
    }
}
