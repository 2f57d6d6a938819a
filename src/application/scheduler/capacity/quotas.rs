//! Holding each namespace to the jobs and the memory of its quota. Its own executed and cancelled jobs make way first.

use foldhash::HashMap;

use crate::{
    application::{
        api::Refusal,
        bounds::Bounds,
        scheduler::storage::WriteQueue,
        slices::{Allowance, Cost},
        state::{Account, Schedule, Size},
    },
    domain::{Id, Job, excerpt},
};

/// What a write adds to each namespace that has a quota.
pub type Charges = HashMap<Id, Size>;

pub fn charges_of_jobs<'j>(
    jobs: impl Iterator<Item = &'j Job>,
    queue: &mut WriteQueue,
    schedule: &Schedule,
) -> Charges {
    let mut charges = Charges::default();
    for job in jobs {
        if let Some((namespace, _)) = schedule.accounts().of(&job.id) {
            let growth = Size::of(job.view()) - queue.coming_size(&job.id, schedule);
            *charges.entry(namespace.clone()).or_default() += Account::charge(&job.id, growth);
        }
    }
    charges
}

/// Makes room for a client's write. False if that has to wait. `charges` is asked again after jobs have made way, since
/// the write may have been about to replace one of them.
pub fn make_room(
    charges: impl Fn(&mut WriteQueue, &Schedule) -> Charges,
    schedule: &mut Schedule,
    queue: &mut WriteQueue,
) -> Result<bool, Refusal> {
    loop {
        let mut first_excess = None;
        for (namespace, growth) in charges(queue, schedule) {
            let Some(excess) = excess(&namespace, growth, schedule, queue) else { return Ok(false) };
            let excess = excess.combine(growth, |excess, growth| if growth > 0 { excess } else { 0 });
            // Nothing goes for a write that is refused anyway.
            let account = &schedule.accounts()[&namespace];
            let removable = account.oldest_removable().map_or_else(Size::default, |_| account.removable);
            refuse_any(excess.beyond(removable), &namespace, account)?;
            if !excess.is_zero() && first_excess.as_ref().is_none_or(|(first, _)| namespace < *first) {
                first_excess = Some((namespace, excess));
            }
        }
        let Some((namespace, excess)) = first_excess else { return Ok(true) };
        queue.check_is_not_paused()?;
        if !free(&namespace, excess, schedule, queue) {
            return Ok(false);
        }
    }
}

/// Whether the follow-up may be set. It may pass the quota by an eighth, as it may a ceiling.
pub fn admits_follow_up(job: &Job, bounds: Bounds, schedule: &Schedule, queue: &WriteQueue) -> bool {
    let Some((namespace, account)) = schedule.accounts().of(&job.id) else { return true };
    let least = Size { jobs: bounds.count(16) as i64, ..Size::default() };
    let leeway = account.most().combine(least, |most, least| (most / 8).max(least));
    let excess = excess(namespace, Account::charge(&job.id, Size::of(job.view())), schedule, queue);
    excess.is_none_or(|excess| excess.beyond(leeway).beyond(account.removable).is_zero())
}

/// Makes up for what runs have added, and for quotas that were lowered: with finished jobs, and then with the history of
/// other jobs. Returns whether that goes on in the next turn.
pub fn shed(mut allowance: Allowance, schedule: &mut Schedule, queue: &mut WriteQueue) -> bool {
    while queue.retry_at().is_none()
        && let Some(namespace) = schedule.take_overrun()
    {
        let beyond = excess(&namespace, Size::default(), schedule, queue);
        if !beyond.is_some_and(|beyond| free(&namespace, beyond, schedule, queue)) {
            schedule.note_overrun(namespace);
            return false;
        }
        while excess(&namespace, Size::default(), schedule, queue).is_some_and(|excess| excess.memory > 0)
            && let Some(job) = schedule.accounts()[&namespace].a_job_with_history()
        {
            if allowance.is_spent() {
                schedule.note_overrun(namespace);
                return true;
            }
            allowance.spend(Cost::STEP);
            schedule.drop_history(job);
        }
    }
    false
}

/// By how much the namespace would pass its quota. `None` while its use is not known.
fn excess(namespace: &Id, growth: Size, schedule: &Schedule, queue: &WriteQueue) -> Option<Size> {
    let account = Some(&schedule.accounts()[namespace]).filter(|account| account.is_counted())?;
    Some((account.used() + queue.charged(namespace)? + growth).beyond(account.most()))
}

/// Removes the oldest jobs that may go, until the excess is made up for or none is left. False if that goes on after a batch or a turn.
fn free(namespace: &Id, mut excess: Size, schedule: &mut Schedule, queue: &mut WriteQueue) -> bool {
    let mut allowance = Allowance::default();
    while !excess.is_zero()
        && let Some(job) = schedule.accounts()[namespace].oldest_removable()
    {
        if schedule.keep_if_wanted(job) {
            allowance.spend(Cost::STEP);
            if allowance.is_spent() {
                return false;
            }
            continue;
        }
        excess = excess.beyond(Account::charge(schedule.id(job), schedule.size_of_job(job)));
        if !queue.discard(job, schedule) {
            return false;
        }
    }
    true
}

fn refuse_any(excess: Size, namespace: &Id, account: &Account) -> Result<(), Refusal> {
    let limit = match excess {
        Size { jobs: 1.., .. } => format!("{} jobs (max_jobs)", account.most().jobs),
        Size { memory: 1.., .. } => format!("{} MiB of memory (max_memory_mib)", account.most().memory >> 20),
        _ => return Ok(()),
    };
    Err(refusal!(
        Quota,
        "the namespace {} has its quota of {limit}; remove some of its jobs, or have the quota raised in the auth file",
        excerpt(if namespace.is_empty() { "*" } else { namespace })
    ))
}
