//! Where each job waits. None of this is stored: it follows from the jobs and the rules.

use super::{Handle, LaneId, Place, Schedule};
use crate::{
    application::Size,
    domain::{Detail, Status, Timestamp},
};

/// What queueing a job needs of its detail, which a caller that holds it need not look up.
pub struct Queueing {
    /// When it is due, or when it finished.
    time: Timestamp,
    /// Of a finished job only.
    size: Size,
}

impl Schedule {
    /// Ends loading, unless that has been done, and queues every job.
    pub fn open(&mut self) {
        if std::mem::replace(&mut self.is_open, true) {
            return;
        }
        let mut jobs: Vec<_> = self.index.handles().collect();
        // In the arena's order, which spares a cache miss for each.
        jobs.sort_unstable();
        jobs.iter().for_each(|job| self.enqueue(*job));
        self.interrupted =
            jobs.iter().copied().filter(|job| self.arena.status(*job) == Status::Triggered).collect();
    }

    /// The jobs that were loaded with a stored start and no outcome.
    pub fn take_interrupted(&mut self) -> Vec<Handle> {
        std::mem::take(&mut self.interrupted)
    }

    /// Whether the handle, which may have been released since, is still that of this running job.
    pub fn is_running(&self, job: Handle, id: &str) -> bool {
        self.arena.place(job) == Place::Running && self.arena.key(job) == id.as_bytes()
    }

    pub fn place(&self, job: Handle) -> Place {
        self.arena.place(job)
    }

    /// Jobs that are due and wait to start.
    pub fn pending(&self) -> u64 {
        self.lanes.due_jobs() as u64 + self.parked
    }

    pub fn promote(&mut self, lane: LaneId, now: Timestamp, most: usize) -> usize {
        self.lanes.promote(&mut self.arena, lane, now, most)
    }

    /// The executed or failed job that finished first, and when.
    pub fn oldest(&self, status: Status) -> Option<(Timestamp, Handle)> {
        self.finished[finished_heap(status)].first()
    }

    /// For a recurring job that catches up, and is taken or requeued next. It needs no storing,
    /// since a restart would find the same occurrence or a later one.
    pub fn set_time(&mut self, job: Handle, time: Timestamp) {
        self.arena.set_time(job, time);
    }

    /// Takes a job out of its queue as `Running`, `Parked` or `Leaving`.
    pub fn take(&mut self, job: Handle, place: Place) {
        self.dequeue(job);
        self.set_aside(job, place);
    }

    /// Puts a job back where it belongs.
    pub fn requeue(&mut self, job: Handle) {
        self.dequeue(job);
        self.enqueue(job);
    }

    /// Queues a job that is in no queue.
    fn enqueue(&mut self, job: Handle) {
        self.enqueue_as(job, self.queueing(job, self.detail(job)));
    }

    pub(super) fn queueing(&self, job: Handle, detail: Option<&Detail>) -> Queueing {
        let (time, size) = match self.arena.status(job) {
            Status::Planned | Status::Triggered => {
                (detail.and_then(|detail| detail.state.retry_at), Size::default())
            }
            _ => (detail.and_then(|detail| detail.state.finished_at), self.size_without_output(job, detail)),
        };
        Queueing { time: time.unwrap_or(self.arena.time(job)), size }
    }

    pub(super) fn enqueue_as(&mut self, job: Handle, Queueing { time, size }: Queueing) {
        match self.arena.status(job) {
            Status::Planned => {
                let lane = self.rules.lane_for(self.arena.key(job));
                self.lanes.push(&mut self.arena, lane, time, job);
            }
            Status::Triggered => self.set_aside(job, Place::Running),
            status => {
                self.arena.set_place(job, Place::Finished);
                self.sizes.finished[finished_heap(status)] += size;
                self.finished[finished_heap(status)].push(&mut self.arena, time, job);
            }
        }
    }

    pub(super) fn dequeue(&mut self, job: Handle) {
        let status = self.arena.status(job);
        match self.arena.place(job) {
            Place::Future | Place::Due => drop(self.lanes.remove(&mut self.arena, job)),
            Place::Finished => {
                self.finished[finished_heap(status)].remove(&mut self.arena, job);
                let size = self.size_without_output(job, self.detail(job));
                self.sizes.finished[finished_heap(status)] -= size;
            }
            Place::Running => self.recount(Status::Triggered, status),
            Place::Parked => self.parked -= 1,
            Place::Leaving => {}
        }
        self.arena.set_place(job, Place::Leaving);
    }

    fn set_aside(&mut self, job: Handle, place: Place) {
        match place {
            Place::Running => self.recount(self.arena.status(job), Status::Triggered),
            Place::Parked => self.parked += 1,
            _ => assert_eq!(place, Place::Leaving, "other places are queues"),
        }
        self.arena.set_place(job, place);
    }

    fn recount(&mut self, from: Status, to: Status) {
        self.counts[from as usize] -= 1;
        self.counts[to as usize] += 1;
    }
}

fn finished_heap(status: Status) -> usize {
    usize::from(status == Status::Failed)
}
