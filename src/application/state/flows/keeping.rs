//! The finished jobs that are not dropped for age or for room: those that another job wants, the members of a batch
//! that is unfinished or wanted, and for a while after its end any job with a result or a batch.
//!
//! Such a job is `Place::Kept`. One that gets a cause only after it has finished stays in its queue until it is next
//! to be dropped, since a single write may give that cause to a million.

use super::dependents::Interest;
use crate::{
    application::{
        slices::{Allowance, Cost},
        state::{
            Schedule,
            arena::{Handle, Place},
        },
    },
    domain::{Detail, Id, JobView, NeedKind, Timestamp},
};

/// If more jobs than this need a result or a batch, running one of them is not about to free it.
const FEW_DEPENDENTS: usize = 16;

/// Why a job is kept, which says where it lies.
enum Cause<'a> {
    /// In that batch's heap.
    Batch(&'a str),
    /// In no heap.
    Wanted,
    /// In the heap of recent jobs.
    Recent,
}

impl Schedule {
    /// For a job that is about to be dropped. If it must be kept, it leaves its queue, and this returns true.
    pub fn keep_if_wanted(&mut self, job: Handle) -> bool {
        let is_kept = !self.flows.is_empty() && self.lasting_cause(job, self.arena.batch(job)).is_some();
        if is_kept {
            self.requeue(job);
            self.flows.has_kept_more = true;
        }
        is_kept
    }

    /// Whether a result or a batch is kept for this job and few others, so that running it helps to make room.
    pub fn makes_room(&self, job: JobView<'_>) -> bool {
        let holds_room = |(kind, id)| {
            kind == NeedKind::Batch
                || self.needed_job(id).is_some_and(|need| self.job(need).view().result().is_some())
        };
        let has_few = |need| {
            self.dependents(need)
                .nth(FEW_DEPENDENTS)
                .is_none_or(|(interest, _)| interest == Interest::Nothing)
        };
        !job.has_unmet_needs() && job.needs().any(|need| has_few(need) && holds_room(need))
    }

    /// Sets the time by which a job must have finished to be recent no longer.
    pub fn set_recent_after(&mut self, time: Timestamp) {
        self.flows.recent_after = time;
    }

    /// When the earliest of the recent jobs finished.
    pub fn first_recent(&self) -> Option<Timestamp> {
        self.flows.recent.first().map(|(finished_at, _)| finished_at)
    }

    /// Whether `release_kept` has anything to do, without more time passing.
    pub fn can_release_kept(&self) -> bool {
        self.flows.has_kept_more || !self.flows.unwanted.is_empty() || self.first_not_recent().is_some()
    }

    /// Gives a slice of the jobs that have no more cause to be kept back to their queues. Returns whether anything
    /// has changed for a write that waits for room.
    pub fn release_kept(&mut self, mut allowance: Allowance) -> bool {
        let has_work = self.can_release_kept();
        self.flows.has_kept_more = false;
        while !allowance.is_spent() && self.can_release_kept() {
            allowance.spend(Cost::STEP);
            if let Some(job) = self.first_not_recent().or_else(|| self.next_unwanted()) {
                allowance.spend(Cost::STEP);
                self.requeue(job);
            }
        }
        has_work
    }

    /// Makes a finished job that is in no queue `Place::Kept`, if it has a cause to be. Returns whether it has.
    #[inline]
    pub(in crate::application::state) fn keep(
        &mut self,
        job: Handle,
        finished_at: Timestamp,
        detail: Option<&Detail>,
    ) -> bool {
        let batch = detail.and_then(|detail| detail.options.batch());
        let has_result = detail.is_some_and(|detail| detail.state.result.is_some());
        let is_recent = (has_result || batch.is_some()) && finished_at > self.flows.recent_after;
        let repeats = detail.is_some_and(|detail| detail.recurrence.is_some());
        let lasting = (!self.flows.is_empty() && !repeats).then(|| self.lasting_cause(job, batch)).flatten();
        match lasting.or(is_recent.then_some(Cause::Recent)) {
            None => return false,
            Some(Cause::Batch(name)) => {
                let batch = self.flows.batches.get_mut(name).expect("it has this member");
                batch.kept.push(&mut self.arena, finished_at, job);
            }
            Some(Cause::Recent) => self.flows.recent.push(&mut self.arena, finished_at, job),
            Some(Cause::Wanted) => {}
        }
        self.arena.set_place(job, Place::Kept);
        self.count_kept(job, detail, true);
        true
    }

    /// The reverse of `keep`.
    pub(in crate::application::state) fn unkeep(&mut self, job: Handle, detail: Option<&Detail>) {
        let batch = detail.and_then(|detail| self.flows.batches.get_mut(detail.options.batch()?));
        for heap in batch.map(|batch| &mut batch.kept).into_iter().chain([&mut self.flows.recent]) {
            if heap.contains(&self.arena, job) {
                heap.remove(&mut self.arena, job);
            }
        }
        self.count_kept(job, detail, false);
    }

    fn lasting_cause<'a>(&self, job: Handle, batch: Option<&'a str>) -> Option<Cause<'a>> {
        let is_wanted = || self.is_wanted((NeedKind::Job, self.id(job))) && !self.recurs(job);
        let batch = batch.filter(|name| self.keeps_members(name));
        batch.map(Cause::Batch).or_else(|| is_wanted().then_some(Cause::Wanted))
    }

    fn keeps_members(&self, name: &str) -> bool {
        self.batch(name).is_some_and(|batch| batch.unfinished > 0) || self.is_wanted((NeedKind::Batch, name))
    }

    fn first_not_recent(&self) -> Option<Handle> {
        self.flows.recent.first().filter(|(at, _)| *at <= self.flows.recent_after).map(|(_, job)| job)
    }

    /// One step through the jobs and batches that are no longer wanted. It may find no job to release.
    fn next_unwanted(&mut self) -> Option<Handle> {
        let (kind, id): (_, Id) = self.flows.unwanted.pop_first()?;
        if kind == NeedKind::Job {
            return self.find(&id).filter(|job| self.place(*job) == Place::Kept);
        }
        // The last one leaves the heap at no cost.
        let job = self.batch(&id).filter(|_| !self.keeps_members(&id))?.kept.last()?;
        self.flows.unwanted.insert((kind, id));
        Some(job)
    }
}
