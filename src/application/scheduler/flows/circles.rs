//! Finding out whether a write would make jobs wait for each other in a circle.
//!
//! The search goes from the written jobs to those that wait for them, so a job that nothing needs yet costs one step.

use foldhash::HashMap;

use crate::{
    application::{
        scheduler::storage::{Links, Node, WriteQueue},
        state::{Interest, Schedule},
    },
    domain::{Id, Job, Need, NeedKind},
};

/// The most links that one search follows, beside those that its own write makes.
pub const MOST_LINKS: usize = 20_000;

pub enum Finding {
    NoCircle,
    /// The circle goes through this written job.
    Circle(Id),
    /// A circle that a waiting write may be about to open.
    Unsettled,
    TooFar,
}

struct Search<'a> {
    schedule: &'a Schedule,
    queue: &'a mut WriteQueue,
    /// The jobs of the write, whose stored needs no longer count, and whether each has new ones.
    written: HashMap<&'a str, bool>,
    own_links: Links,
    followed: usize,
}

/// Also returns how many links it has followed.
pub fn search<'a>(
    jobs: impl Iterator<Item = &'a Job> + Clone,
    schedule: &'a Schedule,
    queue: &'a mut WriteQueue,
) -> (Finding, usize) {
    let written = jobs.clone().map(|job| (&*job.id, job.view().has_needs())).collect();
    let mut search = Search { schedule, queue, written, own_links: Links::default(), followed: 0 };
    jobs.clone().for_each(|job| search.own_links.add(job.view()));
    let roots: Vec<_> =
        jobs.filter(|job| search.adds_links(job)).map(|job| (NeedKind::Job, job.id.clone())).collect();
    (search.from(roots), search.followed)
}

impl Search<'_> {
    /// Whether the job may close a circle. Not if it waits for the very same already, so that sending a long flow again costs no search.
    fn adds_links(&mut self, job: &Job) -> bool {
        let (new, old) = (job.view(), self.schedule.find(&job.id).map(|old| self.schedule.stored(old)));
        let is_same = old.is_some_and(|old| {
            let old = old.view();
            old.wants_its_needs() && old.needs().eq(new.needs()) && old.batch() == new.batch()
        });
        new.needs().any(|need| self.may_have_needs(need))
            && (!is_same || self.queue.pending_change(&job.id).is_some())
    }

    /// No circle goes through a need that waits for nothing itself.
    fn may_have_needs(&mut self, (kind, id): Need<'_>) -> bool {
        kind == NeedKind::Batch
            || self.queue.pending_change(id).is_some()
            || self.written.get(id).copied().unwrap_or_else(|| {
                self.schedule.find(id).is_some_and(|need| self.schedule.stored(need).view().wants_its_needs())
            })
    }

    /// Depth first, with a stack of its own, since a chain may be long.
    fn from(&mut self, mut roots: Vec<Node>) -> Finding {
        let mut is_on_path: HashMap<Node, bool> = HashMap::default();
        let mut path: Vec<(Node, Vec<Node>)> = Vec::new();
        while self.followed <= MOST_LINKS {
            let Some(node) = path.last_mut().map_or(&mut roots, |(_, rest)| rest).pop() else {
                let Some((done, _)) = path.pop() else { return Finding::NoCircle };
                is_on_path.insert(done, false);
                continue;
            };
            match is_on_path.get(&node) {
                Some(true) => {
                    return self.circle(path.iter().map(|(it, _)| it).skip_while(|it| **it != node));
                }
                Some(false) => {}
                None => {
                    is_on_path.insert(node.clone(), true);
                    let rest = self.after(&node);
                    path.push((node, rest));
                }
            }
        }
        Finding::TooFar
    }

    /// The jobs and batches that cannot finish before this one has.
    fn after(&mut self, node @ (kind, id): &Node) -> Vec<Node> {
        let schedule = self.schedule;
        let waiting =
            schedule.dependents((*kind, id)).take_while(|(interest, _)| *interest != Interest::Nothing);
        let waiting = waiting.map(|(_, job)| schedule.id(job)).filter(|id| !self.written.contains_key(id));
        let stored = (*kind == NeedKind::Job && !self.written.contains_key(&**id))
            .then(|| schedule.find(id))
            .flatten();
        let batch = stored.and_then(|job| schedule.batch_of(job)).map(|name| (NeedKind::Batch, name));
        let links =
            waiting.map(|id| (NeedKind::Job, id)).chain(batch).map(|(kind, id)| (kind, Id::unchecked(id)));
        let mut after: Vec<_> =
            links.chain(self.queue.pending_links(node).cloned()).take(MOST_LINKS + 1).collect();
        self.followed += after.len();
        after.extend_from_slice(self.own_links.after(node));
        after
    }

    fn circle<'n>(&mut self, nodes: impl Iterator<Item = &'n Node>) -> Finding {
        let jobs: Vec<_> = nodes.filter(|(kind, _)| *kind == NeedKind::Job).map(|(_, id)| id).collect();
        let written = jobs.iter().find(|id| self.written.contains_key(&****id));
        match written {
            _ if jobs.iter().any(|id| self.queue.pending_change(id).is_some()) => Finding::Unsettled,
            // Only a store that was edited by hand has a circle of its own.
            None => Finding::Circle(jobs[0].clone()),
            Some(id) => Finding::Circle((*id).clone()),
        }
    }
}
