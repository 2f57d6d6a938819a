//! What clients ask for in a seed with flows: random graphs and batches among the usual ids, so that every other command meets them.

use fastrand::Rng;

use super::workload::{self, JOBS, pick};
use crate::{
    application::{Bulk, BulkAction, Command, Condition, JobAction},
    domain::{Id, JobInput, NewJob, Timestamp},
};

const BATCHES: [&str; 2] = ["a.batch", "b.batch"];

pub fn command(rng: &mut Rng, now: Timestamp) -> Command {
    match rng.u8(..20) {
        0..=3 => graph(rng, now),
        4 => whole_batch(rng, now),
        5..=10 => {
            let id = pick(rng, &JOBS);
            Command::set_job(job(rng, id, &JOBS, now), Condition::Usual)
        }
        11 => Command::ShowBatch(pick(rng, &BATCHES)),
        12 => {
            let mut listing = workload::listing(rng, now);
            listing.filter.batch = Some(pick(rng, &BATCHES));
            Command::ListJobs(Box::new(listing))
        }
        13 => {
            let mut bulk = workload::bulk(rng, now);
            bulk.listing.filter.batch = Some(pick(rng, &BATCHES));
            Command::Bulk(Box::new(bulk))
        }
        14..=16 => {
            let action = if rng.u8(..3) == 0 { BulkAction::Cancel } else { BulkAction::Retry };
            let mut bulk = Bulk::new(action, Id::default());
            bulk.listing.filter.cancelled = (action == BulkAction::Retry && rng.bool()).then_some(true);
            Command::Bulk(Box::new(bulk))
        }
        _ => Command::Job([JobAction::Retry, JobAction::Cancel][rng.usize(..2)], pick(rng, &JOBS)),
    }
}

/// Each job needs only earlier ones, and then they are shuffled.
fn graph(rng: &mut Rng, now: Timestamp) -> Command {
    let count = rng.usize(2..7);
    let mut ids = rng.choose_multiple(JOBS, count);
    rng.shuffle(&mut ids);
    let mut jobs: Vec<_> = (0..count).map(|at| job(rng, Id::unchecked(ids[at]), &ids[..at], now)).collect();
    rng.shuffle(&mut jobs);
    Command::SetJobs { jobs, condition: Condition::Always }
}

/// The batch's one member comes last in the array, so the others would start too soon if they were judged before it is seen.
fn whole_batch(rng: &mut Rng, now: Timestamp) -> Command {
    let count = rng.usize(3..7);
    let mut ids = rng.choose_multiple(JOBS, count);
    rng.shuffle(&mut ids);
    let jobs = ids.iter().enumerate().map(|(at, id)| {
        let mut input = JobInput::default();
        input.set(if at + 1 == count { "batch" } else { "needs_batch" }, "a.array").unwrap();
        input.job(Id::unchecked(id), now, None, now).unwrap()
    });
    Command::SetJobs { jobs: jobs.collect(), condition: Condition::Always }
}

fn job(rng: &mut Rng, id: Id, others: &[&str], now: Timestamp) -> NewJob {
    let (mut input, count) = (JobInput::default(), rng.usize(..3));
    let needs = rng.choose_multiple(others, count);
    needs.iter().for_each(|need| input.set("needs", need).unwrap());
    let role = rng.u8(..8);
    match role {
        0..=2 => input.set("batch", &pick(rng, &BATCHES)).unwrap(),
        3 => input.set("needs_batch", &pick(rng, &BATCHES)).unwrap(),
        _ => {}
    }
    if (role == 3 || !needs.is_empty()) && rng.u8(..3) == 0 {
        input.set("run_if", "finished").unwrap();
    }
    let time = workload::time(rng, Timestamp(now.0 - 700_000_000));
    input.job(id, time, workload::payload(rng), now).unwrap()
}
