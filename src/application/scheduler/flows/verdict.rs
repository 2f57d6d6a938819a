//! What the present state of a job's needs means for it.

use crate::{
    application::{
        scheduler::{runs::Runs, storage::WriteQueue},
        slices::{Allowance, Cost},
        state::{Handle, Schedule},
    },
    domain::{JobView, Need, NeedKind, Status, limits},
};

pub enum Verdict {
    Met,
    /// With the job's error.
    Broken(String),
    /// A need has not finished, and wakes the job when it does.
    Unfinished,
    /// All have finished as they are stored, but a waiting write is about to change one.
    Unsettled,
}

impl Verdict {
    pub fn of(
        job: JobView<'_>,
        schedule: &Schedule,
        runs: &Runs,
        queue: &mut WriteQueue,
        allowance: &mut Allowance,
    ) -> Self {
        // Needs tend to finish in the order that they were given, so the last is the likeliest to end the search.
        let mut needs = job.needs().rev().inspect(|_| allowance.spend(Cost::STEP));
        if needs.any(|need| !schedule.has_finished(need)) {
            return Self::Unfinished;
        }
        if job.needs().any(|need| is_stopping(need, schedule, runs, allowance)) {
            return Self::Unfinished;
        }
        allowance.spend(Cost::STEP * job.needs().count());
        if job.needs().any(|(kind, id)| kind == NeedKind::Job && queue.pending_change(id).is_some()) {
            return Self::Unsettled;
        }
        broken_need(job, schedule).map_or(Self::Met, |cause| Self::Broken(format!("not run, since {cause}")))
    }
}

/// Says which need has failed or is missing, if that keeps the job from running.
pub fn broken_need(job: JobView<'_>, schedule: &Schedule) -> Option<String> {
    let ending =
        |failed: Handle| if schedule.look_up(failed).is_cancelled() { "was cancelled" } else { "has failed" };
    job.detail.filter(|detail| !detail.options.ignores_failures())?;
    job.needs().find_map(|(kind, id)| match kind {
        NeedKind::Job => match schedule.needed_job(id) {
            None => Some(format!("it needs the job {}, which is missing", named(id))),
            Some(need) => (schedule.status(need) == Status::Failed)
                .then(|| format!("it needs the job {}, which {}", named(id), ending(need))),
        },
        NeedKind::Batch => schedule.batch(id)?.failed.first().map(|member| {
            let (batch, member_id) = (named(id), named(schedule.id(*member)));
            format!("it needs the batch {batch}, whose job {member_id} {}", ending(*member))
        }),
    })
}

/// Short enough for two of them to fit into an error.
fn named(id: &str) -> String {
    format!("'{}'", limits::head(id, limits::ERROR_BYTES / 3))
}

/// The finished members of the batch whose cancelled attempt has not ended.
pub fn stopping_members(name: &str, schedule: &Schedule, runs: &Runs) -> usize {
    let cancelled = runs.cancelled().iter().filter_map(|id| schedule.find(id));
    cancelled.filter(|job| schedule.is_finished(*job) && schedule.batch_of(*job) == Some(name)).count()
}

fn is_stopping((kind, id): Need<'_>, schedule: &Schedule, runs: &Runs, allowance: &mut Allowance) -> bool {
    match kind {
        NeedKind::Job => runs.cancelled().contains(id) && schedule.needed_job(id).is_some(),
        NeedKind::Batch => {
            allowance.spend(Cost::STEP * runs.cancelled().len());
            stopping_members(id, schedule, runs) > 0
        }
    }
}
