//! Which jobs need which, and what each batch holds. None of this is stored: it follows from the jobs' options.
//!
//! A job that waits for its needs is `Place::Needing`. It is in one of two lines if it is worth judging, and else in
//! none, until one of its needs finishes.

mod batches;
mod dependents;
mod keeping;
mod members;

use std::{collections::BTreeSet, ops::Bound};

pub use self::{batches::Batch, dependents::Interest};
use self::{batches::Batches, dependents::Dependents};
use super::{
    Schedule,
    arena::{Handle, Place},
    heap::Heap,
};
use crate::{
    application::slices::{Allowance, Cost},
    domain::{Detail, Id, JobView, Need, NeedKind, Status, Timestamp},
};

#[derive(Default)]
pub struct Flows {
    pub(super) batches: Batches,
    dependents: Dependents,
    /// The jobs to judge once their time has come, by that time.
    to_judge: Heap,
    /// The jobs that could not be judged yet, each under the round in which that was tried.
    deferred: Heap,
    /// The jobs and batches that may have been kept, and may no longer have a cause to be.
    unwanted: BTreeSet<(NeedKind, Id)>,
    /// The jobs that are kept since they have just finished, by when that was.
    recent: Heap,
    /// A job that finished by then is not recent.
    recent_after: Timestamp,
    /// Whoever was dropping jobs has met a kept one, and may have stopped there.
    has_kept_more: bool,
}

/// What `advance_links` must know of how a job was.
#[derive(Clone, Copy)]
pub struct Links(Status, Interest);

impl Links {
    pub fn of(job: JobView<'_>) -> Self {
        Self(job.status, Interest::of(job))
    }
}

impl Flows {
    #[inline]
    fn is_empty(&self) -> bool {
        self.batches.is_empty() && self.dependents.is_empty()
    }

    /// `None` stands for a job that does not exist.
    fn relink(&mut self, job: Handle, view: JobView<'_>, from: Option<Links>, to: Option<Links>) {
        let [(old_status, old_interest), (status, interest)] =
            [from, to].map(|links| links.map(|Links(status, interest)| (status, interest)).unzip());
        if interest != old_interest {
            for need @ (kind, id) in view.needs() {
                if self.dependents.change(need, job, old_interest, interest) {
                    self.unwanted.insert((kind, Id::unchecked(id)));
                }
            }
        }
        if let Some(name) = view.batch().filter(|_| status != old_status) {
            let batch = self.batches.get_mut(name).expect("it has this member");
            batch.recount(job, old_status, status);
            // A cancelled member that leaves may have held the batch up with its attempt.
            let was_open =
                matches!(old_status, Some(Status::Planned | Status::Triggered)) || view.is_cancelled();
            if batch.unfinished == 0 && was_open {
                self.dependents.wake((NeedKind::Batch, name));
                self.unwanted.insert((NeedKind::Batch, Id::unchecked(name)));
            }
        }
    }
}

impl Schedule {
    pub fn batch(&self, name: &str) -> Option<&Batch> {
        self.flows.batches.get(name)
    }

    /// As `JobView::batch`, without unpacking the job.
    pub fn batch_of(&self, job: Handle) -> Option<&str> {
        self.arena.batch(job)
    }

    /// As `handles_from`, for the members of a batch.
    pub fn members_from<'a>(
        &'a self,
        batch: &str,
        start: Bound<&str>,
    ) -> impl Iterator<Item = (&'a str, Handle)> + use<'a> {
        self.batch(batch).map(|batch| batch.members_from(&self.arena, start)).into_iter().flatten()
    }

    /// The jobs that have the need. Those that wait for it come first.
    pub fn dependents<'a>(&'a self, need: Need<'_>) -> impl Iterator<Item = (Interest, Handle)> + use<'a> {
        self.flows.dependents.of(need)
    }

    /// Whether any job waits for the need, or may read it.
    pub fn is_wanted(&self, need: Need<'_>) -> bool {
        self.flows.dependents.is_wanted(need)
    }

    /// The job that a need names. One that repeats counts as missing.
    pub fn needed_job(&self, id: &str) -> Option<Handle> {
        self.find(id).filter(|job| !self.recurs(*job))
    }

    /// Whether the need has finished as it is stored, or is missing.
    pub fn has_finished(&self, (kind, id): Need<'_>) -> bool {
        match kind {
            NeedKind::Job => self.needed_job(id).is_none_or(|job| self.is_finished(job)),
            NeedKind::Batch => self.batch(id).is_none_or(|batch| batch.unfinished == 0),
        }
    }

    /// The job that is first in line to be judged, and its time.
    pub fn first_to_judge(&self) -> Option<(Timestamp, Handle)> {
        self.flows.to_judge.first()
    }

    /// The first job that was deferred before this round.
    pub fn first_deferred(&self, round: u64) -> Option<Handle> {
        self.flows.deferred.first().filter(|(tried_in, _)| (tried_in.0 as u64) < round).map(|(_, job)| job)
    }

    /// For a job that is being judged: it is judged again in a later round.
    pub fn defer(&mut self, job: Handle, round: u64) {
        self.leave_judging(job);
        self.flows.deferred.push(&mut self.arena, Timestamp(round as i64), job);
    }

    /// Takes a job that is `Place::Needing` out of either line. It comes back when one of its needs finishes.
    pub fn leave_judging(&mut self, job: Handle) {
        for line in [&mut self.flows.to_judge, &mut self.flows.deferred] {
            if line.contains(&self.arena, job) {
                line.remove(&mut self.arena, job);
            }
        }
    }

    /// For a job whose cancelled attempt has ended: the jobs that need it or its batch are judged again.
    pub fn note_stopped(&mut self, id: &str) {
        self.flows.dependents.wake((NeedKind::Job, id));
        if let Some(name) = self.find(id).and_then(|job| self.arena.batch(job)) {
            self.flows.dependents.wake((NeedKind::Batch, name));
        }
    }

    /// Whether `wake_dependents` has anything to do.
    pub fn is_waking_dependents(&self) -> bool {
        self.flows.dependents.is_waking()
    }

    /// Lines up a slice of the jobs of which a need has finished.
    pub fn wake_dependents(&mut self, mut allowance: Allowance) {
        while !allowance.is_spent() && self.is_waking_dependents() {
            allowance.spend(Cost::STEP);
            let job = self.flows.dependents.next_to_wake();
            if let Some(job) = job.filter(|job| self.arena.place(*job) == Place::Needing) {
                self.leave_judging(job);
                self.join_judging(job);
            }
        }
    }

    pub(super) fn join_judging(&mut self, job: Handle) {
        let time = self.arena.time(job);
        self.arena.set_place(job, Place::Needing);
        self.flows.to_judge.push(&mut self.arena, time, job);
    }

    /// For all jobs that have been loaded, before any is queued.
    pub(super) fn link_all(&mut self) {
        for job in self.arena.details.owners_with_options().map(Handle).collect::<Vec<_>>() {
            let detail = self.detail(job).map(std::borrow::Cow::into_owned);
            self.link(job, self.arena.status(job), detail.as_ref());
        }
    }

    /// For a job that has been set, before it is queued.
    #[inline]
    pub(super) fn link(&mut self, job: Handle, status: Status, detail: Option<&Detail>) {
        if self.flows.is_empty() && detail.is_none_or(|detail| detail.options.is_empty()) {
            return;
        }
        let view = JobView { id: self.arena.id(job), time: self.arena.time(job), status, detail };
        view.batch().into_iter().for_each(|name| self.flows.batches.add(name, job, &self.arena));
        self.flows.relink(job, view, None, Some(Links::of(view)));
        if view.is_finished() || view.recurrence().is_some() {
            self.flows.dependents.wake((NeedKind::Job, view.id));
        }
    }

    /// The reverse of `link`, for a job that has been withdrawn.
    #[inline]
    pub(super) fn unlink(&mut self, job: Handle, detail: Option<&Detail>, is_removed: bool) {
        if self.flows.is_empty() {
            return;
        }
        let Self { arena, flows, .. } = self;
        let view = JobView { id: arena.id(job), time: arena.time(job), status: arena.status(job), detail };
        flows.relink(job, view, Some(Links::of(view)), None);
        view.batch().into_iter().for_each(|name| flows.batches.remove(name, job, arena));
        if is_removed {
            flows.dependents.wake((NeedKind::Job, view.id));
        }
    }

    /// How a withdrawn job is, if `advance_links` will have to know.
    #[inline]
    pub(super) fn links(&self, job: Handle, detail: &Detail) -> Option<Links> {
        let (time, status) = (self.arena.time(job), self.arena.status(job));
        (!self.flows.is_empty()).then(|| Links::of(JobView { id: "", time, status, detail: Some(detail) }))
    }

    /// For a job that has taken a step and kept its options, before it is queued.
    pub(super) fn advance_links(&mut self, job: Handle, old: Links, status: Status, detail: &Detail) {
        let view =
            JobView { id: self.arena.id(job), time: self.arena.time(job), status, detail: Some(detail) };
        self.flows.relink(job, view, Some(old), Some(Links::of(view)));
        if view.is_finished() {
            self.flows.dependents.wake((NeedKind::Job, view.id));
        }
    }
}
