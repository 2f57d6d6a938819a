//! Storing that a recurring job's attempt has begun, so that after a crash its occurrence is made again and not taken
//! for a missed one. The attempt does not wait for that, since a slow disk is to delay no job.

use super::{Runs, outcomes::mark, stage::Stage, storing::Writing};
use crate::{
    application::state::{Handle, Place, Progress, Schedule},
    domain::{Id, Timestamp},
};

impl Runs {
    /// Notes that the job's attempt is being handed to the runner, if that has to be stored.
    pub(super) fn note_begun(&mut self, job: Handle, schedule: &Schedule, now: Timestamp) {
        if !schedule.recurs(job) {
            return;
        }
        let stored = schedule.stored(job);
        self.table.watch_for_overrun(stored.view(), now);
        if mark(stored.view()).is_some() {
            self.unmarked.insert(stored.view().own_id());
        }
    }

    pub(super) fn write_marks(&mut self, Writing { queue, schedule, .. }: &mut Writing<'_>) {
        let mut waiting = Vec::new();
        while queue.has_room_for_own()
            && queue.waiting_bytes() < self.most_waiting_bytes
            && let Some(id) = self.unmarked.pop_first()
        {
            let open = self
                .table
                .get(&id)
                .filter(|open| matches!(open.stage, Stage::Running(_)) && !open.is_cancelled());
            match open.and_then(|open| open.job_in(&id, schedule)) {
                Some(_) if queue.pending_change(&id).is_some() => waiting.push(id),
                job => job
                    .and_then(|job| mark(schedule.stored(job).view()))
                    .into_iter()
                    .for_each(|mark| queue.write_mark(mark)),
            }
        }
        self.unmarked.extend(waiting);
    }

    /// Applies a stored mark. The attempt may have been handed back meanwhile, and the job may even be at a later occurrence.
    pub fn marked(&mut self, mark: Progress, schedule: &mut Schedule) {
        let job = schedule.find(&mark.id).expect("no write to the job came before this one");
        match schedule.place(job) {
            Place::Running if schedule.time(job) != mark.time => {}
            Place::Running => {
                schedule.advance_job(job, mark);
                schedule.take(job, Place::Running);
            }
            _ => schedule.advance_job(job, mark),
        }
    }

    pub fn mark_refused(&mut self, id: &Id) {
        self.unmarked.insert(id.clone());
    }
}
