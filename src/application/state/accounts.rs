//! What each namespace with a quota holds. A new namespace is counted once, in slices, and then follows each change.

use std::{collections::BTreeSet, ops::Bound};

use super::{
    Schedule,
    arena::{Handle, Place},
    queues::Finish,
    size::Size,
};
use crate::{
    application::slices::{Allowance, Cost},
    domain::{ByNamespace, Detail, Id, Quota, Rule, Status, Timestamp},
};

/// A job's cell without its id, and its entry in `Account::removable_jobs`.
const JOB_BYTES: usize = 46;

#[derive(Default)]
pub struct Accounts {
    by_namespace: ByNamespace<Account>,
    /// The namespaces whose jobs are still being counted.
    uncounted: BTreeSet<Id>,
    /// The namespaces that may be past their quota, and have jobs that can make way.
    overrun: BTreeSet<Id>,
    /// The namespaces that have `detached_bytes`. Some may repeat.
    with_detached: Vec<Id>,
}

#[derive(Default)]
pub struct Account {
    pub quota: Quota,
    jobs: Size,
    rules: Size,
    /// The memory of payloads that only open runs still hold.
    detached_bytes: i64,
    /// The unfinished and failed jobs that have a history.
    histories: BTreeSet<Handle>,
    /// The part of `jobs` that is executed or cancelled, and not kept.
    pub removable: Size,
    /// Those jobs by when they finished, without the ones whose removal is being stored.
    removable_jobs: BTreeSet<(Timestamp, Handle)>,
    is_counted: bool,
    /// Until then: the last job that has been counted.
    last_counted: Option<Id>,
}

impl Account {
    pub fn used(&self) -> Size {
        self.jobs + self.rules + Size { memory: self.detached_bytes, ..Size::default() }
    }

    pub fn most(&self) -> Size {
        let most = |limit: Option<u64>| limit.and_then(|limit| limit.try_into().ok()).unwrap_or(i64::MAX);
        Size {
            jobs: most(self.quota.jobs),
            memory: most(self.quota.memory_bytes),
            data: i64::MAX,
            stored_bytes: i64::MAX,
        }
    }

    /// Whether runs have taken it well past its memory, and it has nothing left that could make way.
    pub fn is_full_of_errors(&self) -> bool {
        let most = self.most().memory;
        self.used().memory > most.saturating_add(most / 8) && self.removable_jobs.is_empty()
    }

    pub fn a_job_with_history(&self) -> Option<Handle> {
        self.histories.first().copied()
    }

    pub fn is_counted(&self) -> bool {
        self.is_counted
    }

    pub fn oldest_removable(&self) -> Option<Handle> {
        self.removable_jobs.first().map(|(_, job)| *job)
    }

    /// What an account is charged for a job of that size. Unlike the size, that includes the job's cell.
    pub fn charge(id: &str, size: Size) -> Size {
        Size { memory: size.memory + size.jobs * (JOB_BYTES + id.len()) as i64, ..size }
    }
}

impl Accounts {
    /// Changes the account that has counted the job, if there is one.
    fn change(&mut self, id: &str, change: impl FnOnce(&mut Account)) {
        let Some((namespace, account)) = self.by_namespace.of_mut(id) else { return };
        if account.is_counted || account.last_counted.as_deref().is_some_and(|last| id <= last) {
            change(account);
            let can_give = !account.removable_jobs.is_empty() || !account.histories.is_empty();
            if can_give && !account.used().beyond(account.most()).is_zero() {
                self.overrun.insert(namespace.clone());
            }
        }
    }
}

impl Schedule {
    pub fn accounts(&self) -> &ByNamespace<Account> {
        &self.accounts.by_namespace
    }

    pub fn quotas(&self) -> ByNamespace<Quota> {
        self.accounts().iter().map(|(namespace, account)| (namespace.clone(), account.quota)).collect()
    }

    /// For a schedule that is open.
    pub fn set_quotas(&mut self, quotas: &ByNamespace<Quota>) {
        let mut old = std::mem::take(&mut self.accounts).by_namespace;
        for (namespace, quota) in quotas.iter() {
            let account =
                Account { quota: *quota, detached_bytes: 0, ..old.remove(namespace).unwrap_or_default() };
            self.accounts.uncounted.extend((!account.is_counted).then(|| namespace.clone()));
            self.accounts.overrun.insert(namespace.clone());
            self.accounts.by_namespace.insert(namespace.clone(), account);
        }
        self.count_rules();
    }

    pub fn is_counting(&self) -> bool {
        !self.accounts.uncounted.is_empty()
    }

    pub fn continue_counting(&mut self, mut allowance: Allowance) {
        while !allowance.is_spent()
            && let Some(namespace) = self.accounts.uncounted.first().cloned()
        {
            allowance.spend(Cost::LOOK);
            let (mut last, mut jobs) = (self.accounts()[&namespace].last_counted.clone(), Vec::new());
            let start = last.as_deref().map_or(Bound::Included(&*namespace), Bound::Excluded);
            let uncounted = self.handles_from(start).take_while(|(id, _)| id.starts_with(&*namespace));
            let has_ended = allowance.walk(&mut last, uncounted, |job, allowance| {
                allowance.spend(Cost::STEP);
                jobs.push(job);
            });
            let account = self.accounts.by_namespace.get_mut(&namespace).expect("it has a quota");
            account.last_counted = last;
            account.is_counted = has_ended;
            if has_ended {
                self.accounts.uncounted.remove(&namespace);
            }
            for job in jobs {
                let detail = self.detail(job).map(std::borrow::Cow::into_owned);
                self.account_for(job, detail.as_ref(), self.size_of_job(job));
                if self.place(job) == Place::Finished && self.finish_of(job) != Finish::Failed {
                    self.note_removable(job, self.finished_at(job, detail.as_ref()), true);
                }
            }
        }
    }

    /// A namespace that may be past its quota. It is given once, until it changes or is put back with `note_overrun`.
    pub fn take_overrun(&mut self) -> Option<Id> {
        self.accounts.overrun.pop_first()
    }

    pub fn note_overrun(&mut self, namespace: Id) {
        self.accounts.overrun.insert(namespace);
    }

    /// `growth` is the job's size, or its negative.
    #[inline]
    pub(super) fn account_for(&mut self, job: Handle, detail: Option<&Detail>, growth: Size) {
        if self.accounts().is_empty() {
            return;
        }
        let (id, status) = (self.arena.id(job), self.arena.status(job));
        let is_cancelled = status == Status::Failed && detail.is_some_and(|it| it.state.is_cancelled());
        let is_kept = self.arena.place(job) == Place::Kept;
        let has_history = detail.is_some_and(|detail| self.has_live_history(job, detail));
        self.accounts.change(id, |account| {
            if has_history {
                _ = if growth.jobs > 0 {
                    account.histories.insert(job)
                } else {
                    account.histories.remove(&job)
                };
            }
            account.jobs += Account::charge(id, growth);
            if (status == Status::Executed || is_cancelled) && !is_kept {
                account.removable += Account::charge(id, growth);
            }
        });
    }

    /// `growth` is the size of an executed or cancelled job that is now kept, or the negative of one that no longer is.
    pub(super) fn account_for_kept(&mut self, job: Handle, growth: Size) {
        let id = self.arena.id(job);
        self.accounts.change(id, |account| account.removable -= Account::charge(id, growth));
    }

    /// For an executed or cancelled job that enters or leaves its queue.
    pub(super) fn note_removable(&mut self, job: Handle, finished_at: Timestamp, is_queued: bool) {
        if self.accounts().is_empty() {
            return;
        }
        let entry = (finished_at, job);
        self.accounts.change(self.arena.id(job), |account| {
            _ = if is_queued {
                account.removable_jobs.insert(entry)
            } else {
                account.removable_jobs.remove(&entry)
            };
        });
    }

    /// Replaces the payloads that only open runs still hold. Each has its job's id.
    pub(super) fn account_for_detached(&mut self, payloads: &[(&Id, usize)]) {
        let Accounts { by_namespace, with_detached, .. } = &mut self.accounts;
        for namespace in with_detached.drain(..) {
            by_namespace.get_mut(&namespace).into_iter().for_each(|account| account.detached_bytes = 0);
        }
        for (id, bytes) in payloads {
            if let Some((namespace, account)) = by_namespace.of_mut(id) {
                account.detached_bytes += *bytes as i64;
                with_detached.push(namespace.clone());
            }
        }
    }

    /// For a stored rule that is about to be replaced or removed.
    pub(super) fn account_for_rule(&mut self, id: &str, new: Option<&Rule>) {
        if let Some((_, account)) = self.accounts.by_namespace.of_mut(id) {
            account.rules += new.map(Size::of_rule).unwrap_or_default();
            account.rules -= self.rules.stored(id).map(|old| Size::of_rule(old)).unwrap_or_default();
        }
    }

    pub(super) fn count_rules(&mut self) {
        if self.accounts().is_empty() {
            return;
        }
        self.accounts.by_namespace.values_mut().for_each(|account| account.rules = Size::default());
        for rule in self.rules.stored_from(Bound::Unbounded).chain(&self.rules.file_rules()) {
            if let Some((_, account)) = self.accounts.by_namespace.of_mut(&rule.id) {
                account.rules += Size::of_rule(rule);
            }
        }
    }
}
