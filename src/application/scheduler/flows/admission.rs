//! What a write of jobs must satisfy for the sake of flows.

use foldhash::HashMap;

use super::{
    Flows,
    circles::{self, Finding, MOST_LINKS},
};
use crate::{
    application::{
        api::Refusal,
        scheduler::storage::{PendingChange, WriteQueue},
        state::Schedule,
    },
    domain::{Job, NeedKind, excerpt},
};

impl Flows {
    /// Refuses jobs that need a missing or recurring one, or that would close a circle. False if the write has to wait.
    pub fn admits_needs<'a>(
        &mut self,
        jobs: impl Iterator<Item = &'a Job> + Clone,
        schedule: &'a Schedule,
        queue: &'a mut WriteQueue,
    ) -> Result<bool, Refusal> {
        let repeats_by_id: HashMap<&str, bool> =
            jobs.clone().map(|job| (&*job.id, job.view().recurrence().is_some())).collect();
        for job in jobs.clone() {
            for (_, id) in job.view().needs().filter(|(kind, _)| *kind == NeedKind::Job) {
                let stored = schedule.find(id).map(|need| schedule.recurs(need));
                let may_repeat = stored == Some(true) || queue.has_recurring_jobs();
                let repeats = match (repeats_by_id.get(id), queue.pending_change(id)) {
                    (Some(repeats), _) => Some(*repeats),
                    (None, Some(PendingChange::Removed)) => return Ok(false),
                    (None, Some(PendingChange::Put(_))) if may_repeat => return Ok(false),
                    (None, Some(PendingChange::Put(_))) => Some(false),
                    (None, _) => stored,
                };
                let cause = match repeats {
                    Some(false) => continue,
                    Some(true) => "repeats; only a job that runs once can be needed",
                    None => "does not exist; set that one first",
                };
                return Err(refusal!(
                    Conflict,
                    "the job {} needs {}, which {cause}",
                    excerpt(&job.id),
                    excerpt(id)
                ));
            }
        }
        self.admits_links(jobs, schedule, queue)
    }

    /// As `admits_needs`, but it only looks for a circle.
    pub fn admits_links<'a>(
        &mut self,
        jobs: impl Iterator<Item = &'a Job> + Clone,
        schedule: &'a Schedule,
        queue: &'a mut WriteQueue,
    ) -> Result<bool, Refusal> {
        if self.has_searched_enough() {
            return Ok(false);
        }
        let (finding, followed) = circles::search(jobs, schedule, queue);
        self.followed_links += followed;
        match finding {
            Finding::NoCircle => Ok(true),
            Finding::Unsettled => Ok(false),
            Finding::Circle(id) => Err(refusal!(
                Conflict,
                "this would close a circle, in which the job {} waits for itself; nothing was changed",
                excerpt(&id)
            )),
            Finding::TooFar => Err(refusal!(
                TooLarge,
                "more than {MOST_LINKS} needs lead to this job, which are too many to rule out a circle; \
                 set a job before those that wait for it, or remove them first"
            )),
        }
    }

    /// Whether further searches must wait for the next turn.
    pub fn has_searched_enough(&self) -> bool {
        self.followed_links >= MOST_LINKS
    }
}

/// For a client's recurring job: refuses it in the place of one that is needed. False if the write has to wait.
pub fn admits_recurrence(id: &str, schedule: &Schedule, queue: &mut WriteQueue) -> Result<bool, Refusal> {
    if schedule.is_wanted((NeedKind::Job, id)) && schedule.needed_job(id).is_some() {
        return Err(refusal!(Conflict, "another job needs {}, so it cannot be made to repeat", excerpt(id)));
    }
    Ok(!queue.will_need(id))
}
