//! Jobs in id order, at about 9 bytes each: a tree of three levels, whose upper two fit in the cache.

mod directory;
mod node;
mod sorting;

use std::{hint::black_box, ops::Bound};

pub use self::{directory::Directory, node::common_prefix, sorting::sorted_by_id};
use self::{node::Node, sorting::Sorted};
use super::arena::{Arena, Handle};
use crate::application::bounds::Bounds;

/// A node with so many entries splits. Inserting into one then moves at most 2 KiB.
const NODE_ENTRIES: usize = 256;
/// Ids whose leaves are fetched together.
pub const WARMED_IDS: usize = 16;
/// Fewer than this stay in the cache by themselves.
const COLD_LEAVES: usize = 1024;

pub struct Index {
    /// In order: one for about 30,000 jobs. A branch has the fence of its first leaf, which stays
    /// for as long as the branch. The very first fence is empty, so every id has a leaf.
    branches: Vec<Node<LeafId>>,
    leaves: Vec<Node<Handle>>,
    free: Vec<LeafId>,
    node_entries: usize,
}

type LeafId = u32;

/// The way to a leaf.
#[derive(Clone, Copy)]
struct Path {
    branch: usize,
    at: usize,
    leaf: usize,
}

impl Default for Index {
    fn default() -> Self {
        Self::of(&Arena::default(), &[], Bounds::default())
    }
}

impl Index {
    /// Each node is left room for an eighth more.
    pub fn of(arena: &Arena, jobs: &[Sorted], bounds: Bounds) -> Self {
        let node_entries = bounds.count(NODE_ENTRIES).max(3);
        let filled = node_entries - node_entries.div_ceil(8);
        let fence_at = |at: usize| match at {
            0 => Some(&[][..]),
            _ => jobs.get(at).map(|above| fence_between(arena, jobs[at - 1].job, above.job)),
        };
        let leaf = |start: usize| {
            let handles = jobs[start..].iter().take(filled).map(|sorted| sorted.job);
            // Their misses overlap this way.
            black_box(handles.clone().fold(0, |all, job| all ^ arena.touch(job)));
            Some(Node::filled(fence_at(start)?, fence_at(start + filled), handles, |job| arena.key(job)))
        };
        let leaves: Vec<_> = (0..jobs.len().max(1)).step_by(filled).filter_map(leaf).collect();
        let fence_of = |leaf: LeafId| &*leaves[leaf as usize].fence;
        let branch = |start: usize| {
            let (ids, next) = (start..leaves.len().min(start + filled), leaves.get(start + filled));
            Node::filled(
                &leaves[start].fence,
                next.map(|next| &*next.fence),
                ids.map(|id| id as LeafId),
                fence_of,
            )
        };
        let branches = (0..leaves.len()).step_by(filled).map(branch).collect();
        Self { branches, leaves, free: Vec::new(), node_entries }
    }

    pub fn get(&self, arena: &Arena, id: &str) -> Option<Handle> {
        let (path, found) = self.search(arena, id.as_bytes());
        found.ok().map(|at| self.leaves[path.leaf].at(at))
    }

    /// The job's handle, and whether it was allocated just now.
    pub fn get_or_insert(&mut self, arena: &mut Arena, id: &str) -> (Handle, bool) {
        let (path, found) = self.search(arena, id.as_bytes());
        let leaf = &mut self.leaves[path.leaf];
        let at = match found {
            Ok(at) => return (leaf.at(at), false),
            Err(at) => at,
        };
        let handle = arena.allocate(id);
        leaf.insert(at, id.as_bytes(), handle);
        if leaf.len() == self.node_entries {
            self.split(arena, path);
        }
        (handle, true)
    }

    /// The caller releases the handle.
    pub fn remove(&mut self, arena: &Arena, id: &str) -> Option<Handle> {
        let (path, found) = self.search(arena, id.as_bytes());
        let handle = self.leaves[path.leaf].remove(found.ok()?);
        if self.leaves[path.leaf].len() == 0 {
            self.prune(path);
            self.refit(arena, id.as_bytes());
        }
        Some(handle)
    }

    pub fn from<'a>(
        &'a self,
        arena: &'a Arena,
        start: Bound<&str>,
    ) -> impl Iterator<Item = Handle> + use<'a> {
        let key = match start {
            Bound::Included(id) | Bound::Excluded(id) => id.as_bytes(),
            Bound::Unbounded => &[],
        };
        let (path, found) = self.search(arena, key);
        let skip = match found {
            Ok(at) if matches!(start, Bound::Excluded(_)) => at + 1,
            Ok(at) | Err(at) => at,
        };
        // A walk that gets past its first leaf fetches the jobs of each together, so that their misses overlap.
        let later = self.leaves_after(path).inspect(|leaf| {
            black_box(leaf.from(0).fold(0, |all, job| all ^ arena.touch(job)));
        });
        self.leaves[path.leaf].from(skip).chain(later.flat_map(|leaf| leaf.from(0)))
    }

    /// Fetches the leaves of ids that are about to be used, in stages, so that their cache misses overlap.
    pub fn warm<'a>(&self, ids: impl Iterator<Item = &'a str>) {
        if self.leaves.len() < COLD_LEAVES {
            return;
        }
        let mut leaves = [&self.leaves[0]; WARMED_IDS];
        let count = leaves
            .iter_mut()
            .zip(ids)
            .map(|(leaf, id)| *leaf = &self.leaves[self.locate(id.as_bytes()).leaf])
            .count();
        black_box(leaves[..count].iter().map(|leaf| leaf.len()).sum::<usize>());
        black_box(leaves[..count].iter().fold(0, |all, leaf| all ^ leaf.touch()));
    }

    fn search(&self, arena: &Arena, key: &[u8]) -> (Path, Result<usize, usize>) {
        let path = self.locate(key);
        (path, self.leaves[path.leaf].search(key, |job| arena.key(job)))
    }

    fn locate(&self, key: &[u8]) -> Path {
        let branch = self.branches.partition_point(|branch| *branch.fence <= *key) - 1;
        let found = self.branches[branch].search(key, |leaf| &self.leaves[leaf as usize].fence);
        let at = found.unwrap_or_else(|after| after - 1);
        Path { branch, at, leaf: self.branches[branch].at(at) as usize }
    }

    fn leaves_after(&self, Path { branch, at, .. }: Path) -> impl Iterator<Item = &Node<Handle>> {
        let later = self.branches[branch + 1..].iter().flat_map(|branch| branch.from(0));
        self.branches[branch].from(at + 1).chain(later).map(|leaf| &self.leaves[leaf as usize])
    }

    fn split(&mut self, arena: &Arena, path: Path) {
        let upper = self.leaves[path.leaf].split(|below, above| fence_between(arena, below, above).into());
        let fences = [self.leaves[path.leaf].fence.clone(), upper.fence.clone()];
        let leaf = self.free.pop().unwrap_or_else(|| {
            self.leaves.push(Node::empty());
            self.leaves.len() as LeafId - 1
        });
        self.leaves[leaf as usize] = upper;
        let branch = &mut self.branches[path.branch];
        branch.insert(path.at + 1, &fences[1], leaf);
        if branch.len() == self.node_entries {
            let upper = branch.split(|_, above| self.leaves[above as usize].fence.clone());
            self.branches.insert(path.branch + 1, upper);
            self.refit_branch(path.branch);
            self.refit_branch(path.branch + 1);
        }
        fences.iter().for_each(|fence| self.refit(arena, fence));
    }

    /// Drops the empty leaf, and its branch if no job is left in that.
    fn prune(&mut self, path: Path) {
        let branch = &mut self.branches[path.branch];
        let mut dropped = Vec::from_iter((path.at > 0).then(|| branch.remove(path.at)));
        if path.branch > 0 && branch.len() == 1 && self.leaves[branch.at(0) as usize].len() == 0 {
            dropped.push(self.branches.remove(path.branch).at(0));
            self.refit_branch(path.branch - 1);
        }
        for leaf in dropped {
            self.leaves[leaf as usize] = Node::empty();
            self.free.push(leaf);
        }
    }

    /// For the leaf of `key`, whose range has changed.
    fn refit(&mut self, arena: &Arena, key: &[u8]) {
        let path = self.locate(key);
        let shared = shared_bytes(&self.leaves[path.leaf], self.leaves_after(path).next());
        self.leaves[path.leaf].refit(shared, |job| arena.key(job));
    }

    fn refit_branch(&mut self, branch: usize) {
        let shared = shared_bytes(&self.branches[branch], self.branches.get(branch + 1));
        self.branches[branch].refit(shared, |leaf| &self.leaves[leaf as usize].fence);
    }
}

/// The shortest key that lies above one job's id, and not above the next one's.
fn fence_between(arena: &Arena, below: Handle, above: Handle) -> &[u8] {
    &arena.key(above)[..=common_prefix(arena.key(below), arena.key(above))]
}

fn shared_bytes<T>(node: &Node<T>, next: Option<&Node<T>>) -> usize {
    next.map_or(0, |next| common_prefix(&node.fence, &next.fence))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::{sorting::sorted_by_id, *};

    /// Enough ids for several branches, in families with long common starts, which come and go in turn.
    #[test]
    fn branches_split_and_go_as_a_sorted_set_grows_and_shrinks() {
        let (mut index, mut arena, mut model) = (Index::default(), Arena::default(), BTreeSet::new());
        let (mut rng, mut most_branches) = (fastrand::Rng::with_seed(9), 0);
        let families = ["", "tenant.with.a.long.name.", "tenant.with.a.long.name.1", "z\0"];
        for gone in ["tenant.with.a.long.name.1", "t", ""] {
            for _ in 0..90_000 {
                let id = format!("{}{}", families[rng.usize(..4)], rng.u32(..) >> rng.u32(..12));
                assert_eq!(index.get_or_insert(&mut arena, &id).1, model.insert(id));
            }
            if gone == "t" {
                index = Index::of(&arena, &sorted_by_id(&arena, model.len()), Bounds::default());
            }
            most_branches = most_branches.max(index.branches.len());
            let mut leaving: Vec<_> = model.iter().filter(|id| id.starts_with(gone)).cloned().collect();
            rng.shuffle(&mut leaving);
            for id in &leaving {
                let job = index.remove(&arena, id).unwrap();
                assert_eq!(arena.id(job), id);
                arena.release(job);
                model.remove(id);
            }
            assert!(index.from(&arena, Bound::Unbounded).map(|job| arena.id(job)).eq(model.iter()));
            for id in leaving.iter().chain(&model).step_by(7) {
                assert_eq!(index.get(&arena, id).is_some(), model.contains(id));
                let next = index.from(&arena, Bound::Excluded(id)).next().map(|job| arena.id(job));
                let expected = model.range::<String, _>((Bound::Excluded(id), Bound::Unbounded)).next();
                assert_eq!(next, expected.map(String::as_str));
            }
        }
        assert!(most_branches >= 4);
        assert_eq!((index.branches.len(), index.leaves.len() - index.free.len()), (1, 1));
    }
}
