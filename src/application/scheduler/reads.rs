//! The replies that only look at the schedule.

use crate::application::{Reply, Schedule};

pub fn brief(schedule: &Schedule, id: &str) -> Reply {
    let job = schedule.find(id).map(|job| schedule.view(job));
    job.map_or(Reply::NotFound, |job| Reply::Brief(job.status, job.time))
}

pub fn job(schedule: &Schedule, id: &str) -> Reply {
    schedule.find(id).map_or(Reply::NotFound, |job| Reply::Job(Box::new(schedule.view(job).to_job())))
}

pub fn rule(schedule: &Schedule, id: &str, is_for_reader: bool) -> Reply {
    let rules = schedule.rules();
    let view = rules.get(id).map(|rule| rules.view(rule));
    view.map_or(Reply::NotFound, |view| Reply::Rule(if is_for_reader { view.for_reader() } else { view }))
}
