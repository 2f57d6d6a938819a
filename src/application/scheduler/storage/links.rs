//! The order that jobs which are not stored yet would put jobs and batches in.

use foldhash::HashMap;

use crate::domain::{Id, JobView, NeedKind};

/// A job or a batch.
pub type Node = (NeedKind, Id);

/// For each job or batch: those that cannot finish before it has.
#[derive(Default)]
pub struct Links(HashMap<Node, Vec<Node>>);

impl Links {
    /// A job that wants no needs is left out, since no circle can go through it.
    pub fn add(&mut self, job: JobView<'_>) {
        if !job.wants_its_needs() {
            return;
        }
        let own = (NeedKind::Job, job.own_id());
        for (kind, id) in job.needs() {
            self.0.entry((kind, Id::unchecked(id))).or_default().push(own.clone());
        }
        if let Some(name) = job.batch() {
            self.0.entry(own).or_default().push((NeedKind::Batch, Id::unchecked(name)));
        }
    }

    pub fn after(&self, node: &Node) -> &[Node] {
        self.0.get(node).map_or(&[], Vec::as_slice)
    }
}
