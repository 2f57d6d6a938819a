//! Writes on their way to storage: the batch under way, and the open one that will follow it.
//!
//! Memory changes only once a batch is durable, so a refused write needs no undoing and a read
//! never waits for the disk. A write that depends on what exists asks here what is about to.

use std::{sync::Arc, time::Duration};

use super::{
    batch::{Answer, Batch, Outcomes, PendingChange, Step},
    links::Node,
};
use crate::{
    application::{
        api::{ClientId, Refusal},
        bounds::Bounds,
        ports::{Persistence, Receipt, StoreError},
        state::{Account, Handle, Place, Progress, Record, Schedule, Size},
    },
    domain::{Author, Id, NeedKind, Rule},
};

/// Clients' requests in one batch.
const BATCH_REQUESTS: usize = 2048;
/// The scheduler's own writes in one batch. A separate share, so that neither starves the other.
const BATCH_OWN_WRITES: usize = 1024;
/// Bytes of records after which either share of a batch takes no more.
const BATCH_BYTES: usize = 2 << 20;
/// Records that are applied in one turn. Only one request with very many jobs makes a batch larger.
const APPLIED_RECORDS: usize = BATCH_REQUESTS + BATCH_OWN_WRITES;
/// The pause before the scheduler's own writes are tried again after a failure.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct WriteQueue {
    bounds: Bounds,
    /// The most bytes for the clients' share of a batch, and for the scheduler's own.
    share_bytes: usize,
    /// The store's limit on each kind of `Outcomes` in a batch.
    most_outcomes: usize,
    open: Batch,
    under_way: Option<Batch>,
    /// An empty batch that is kept for its allocations.
    spare: Batch,
    /// Why the last batch failed.
    failure: Option<String>,
    failed_batches: u64,
    /// Stored or failed.
    answered_batches: u64,
    /// By the monotonic clock: the end of the pause that follows a failure.
    retry_at: Option<Duration>,
    /// As `Settings::outcome_spacing`.
    spacing: Duration,
    /// By the monotonic clock: until when the open batch may wait for more outcomes.
    gathers_until: Duration,
}

impl WriteQueue {
    pub fn new(bounds: Bounds, spacing: Duration) -> Self {
        let share_bytes = bounds.scaled(BATCH_BYTES, 128);
        Self { bounds, spacing, share_bytes, most_outcomes: usize::MAX, ..Self::default() }
    }

    /// During a shutdown, outcomes no longer give way to clients, since there is little time to store them.
    pub fn fit_batches_to(&mut self, store: &dyn Persistence, is_draining: bool) {
        self.share_bytes = self.bounds.scaled(BATCH_BYTES, 128).min(store.batch_bytes() / 2);
        self.most_outcomes = if is_draining { usize::MAX } else { store.batch_outcomes() };
    }

    pub fn is_empty(&self) -> bool {
        self.under_way.is_none() && self.open.steps.is_empty() && self.open.calls.is_empty()
    }

    /// Whether either batch may replace or remove a job that is running.
    pub fn may_change_jobs(&self) -> bool {
        self.batches().any(|batch| batch.clients.steps > 0 || batch.has_own_jobs)
    }

    /// Whether either batch sets a job that repeats.
    pub fn has_recurring_jobs(&self) -> bool {
        self.batches().any(|batch| batch.has_recurring_jobs)
    }

    pub fn has_clients_writes(&self) -> bool {
        self.batches().any(|batch| batch.clients.steps > 0)
    }

    /// Bulk commands leave half of the clients' share to other requests. They also wait while `pending_change` may tell of a write
    /// that is applied already.
    pub fn has_room_for_bulk(&self) -> bool {
        !self.is_split()
            && 2 * self.open.clients.steps < self.bounds.count(BATCH_REQUESTS)
            && 2 * self.open.clients.bytes < self.share_bytes
    }

    pub fn open_records(&self) -> &[Record] {
        &self.open.records
    }

    pub fn failed_batches(&self) -> u64 {
        self.failed_batches
    }

    pub fn answered_batches(&self) -> u64 {
        self.answered_batches
    }

    pub fn has_room_for_client(&self) -> bool {
        self.open.clients.steps < self.bounds.count(BATCH_REQUESTS)
            && self.open.clients.bytes < self.share_bytes
    }

    /// A read is answered with the batch before it, so there must be one.
    pub fn has_room_for_read(&self) -> bool {
        !self.is_empty() && self.has_room_for_client()
    }

    /// A worker's outcome is a record of the scheduler's own, and counts as a client's request.
    pub fn has_room_for_update(&self) -> bool {
        self.has_room_for_client()
            && self.open.own.bytes < self.share_bytes
            && self.open.outcomes.reported < self.most_outcomes
    }

    /// For a run's start or outcome that has waited in line. These leave room for the scheduler's other writes.
    pub fn has_room_for_run(&self) -> bool {
        self.has_room_for_own() && self.open.outcomes.queued < self.most_outcomes
    }

    pub fn own_writes(&self) -> usize {
        self.open.own.steps
    }

    pub fn outcomes(&mut self) -> &mut Outcomes {
        &mut self.open.outcomes
    }

    pub fn has_room_for_own(&self) -> bool {
        self.open.own.steps < self.bounds.count(BATCH_OWN_WRITES) && self.open.own.bytes < self.share_bytes
    }

    pub fn write(
        &mut self,
        client: ClientId,
        author: &Arc<Author>,
        records: impl IntoIterator<Item = Record>,
        answer: Answer,
    ) {
        let before = self.open.records.len();
        self.open.records.extend(records);
        let added = &self.open.records[before..];
        self.open.clients.add(added);
        for job in added.iter().filter_map(Record::job) {
            self.open.has_recurring_jobs |= job.view().recurrence().is_some();
            self.open.has_jobs_with_needs |= job.view().has_needs();
        }
        self.open.steps.push(Step::Write {
            client,
            author: author.clone(),
            records: added.len() as u32,
            answer,
        });
    }

    pub fn read(&mut self, client: ClientId, id: Id) {
        self.open.clients.add(&[]);
        self.open.steps.push(Step::Read { client, id });
    }

    /// The call leaves the inbox with the open batch, which has its effect.
    pub fn take_call(&mut self, receipt: Receipt) {
        self.open.calls.push(receipt);
    }

    pub fn taken_calls(&self) -> impl Iterator<Item = &Receipt> {
        self.batches().flat_map(|batch| &batch.calls)
    }

    pub fn write_own(&mut self, record: Record) {
        self.write_step(record, Step::Own);
    }

    pub fn write_needs_met(&mut self, step: Box<Progress>) {
        self.open.has_starts = true;
        self.write_step(Record::Progress(step), Step::NeedsMet);
    }

    pub fn write_mark(&mut self, mark: Box<Progress>) {
        self.write_step(Record::Progress(mark), Step::Mark);
    }

    fn write_step(&mut self, record: Record, step: Step) {
        self.open.own.add(std::slice::from_ref(&record));
        self.open.records.push(record);
        self.open.steps.push(step);
    }

    /// Adds a `Step::Ending` to the open batch.
    pub fn write_ending(&mut self, records: impl Iterator<Item = Record>, unstored: Option<Box<Progress>>) {
        let before = self.open.records.len();
        self.open.records.extend(records);
        let added = &self.open.records[before..];
        self.open.has_own_jobs |= added.iter().any(|record| record.job().is_some());
        self.open.own.add(added);
        self.open.steps.push(Step::Ending { unstored, records: added.len() as u32 });
    }

    pub fn write_start(&mut self, job: Id, records: impl IntoIterator<Item = Record>) {
        let before = self.open.records.len();
        self.open.records.extend(records);
        let added = &self.open.records[before..];
        self.open.own.add(added);
        self.open.has_starts = true;
        self.open.steps.push(Step::Start { job, records: added.len() as u32 });
    }

    /// Adds the removal of a finished job to the open batch. False if it must wait for a batch to complete.
    pub fn discard(&mut self, job: Handle, schedule: &mut Schedule) -> bool {
        let id = schedule.id(job);
        if !self.has_room_for_own() || self.pending_change(id).is_some() || self.will_need(id) {
            return false;
        }
        let size = schedule.size_of_job(job);
        self.shrink(id, size, schedule);
        self.open.discarded += size;
        self.write_own(Record::RemoveJob(Id::unchecked(id)));
        schedule.take(job, Place::Leaving);
        true
    }

    pub fn grow(&mut self, size: Size) {
        self.open.growth += size;
    }

    /// Counts the removal of a job or a rule.
    pub fn shrink(&mut self, id: &str, size: Size, schedule: &Schedule) {
        self.open.growth -= size;
        if let Some((namespace, _)) = schedule.accounts().of(id) {
            self.charge(namespace, Size::default() - Account::charge(id, size));
        }
    }

    pub fn charge(&mut self, namespace: &Id, size: Size) {
        *self.open.charges.entry(namespace.clone()).or_default() += size;
    }

    /// What the waiting writes add to the namespace. `None` while that is unknown, since a batch is applied in part.
    pub fn charged(&self, namespace: &Id) -> Option<Size> {
        let charges = self.batches().filter_map(|batch| batch.charges.get(namespace)).copied();
        (!self.is_split()).then(|| charges.sum())
    }

    pub fn grow_by_guess(&mut self, at_most: Size) {
        self.grow(at_most);
        self.open.has_guesses = true;
    }

    /// Counts a follow-up. It may replace an earlier job of its id, so its size is only an upper bound.
    pub fn grow_by_follow_up(&mut self, size: Size) {
        self.grow_by_guess(size);
        self.open.follow_ups += size;
    }

    pub fn follow_ups(&self) -> Size {
        self.batches().map(|batch| batch.follow_ups).sum()
    }

    pub fn growth(&self) -> Size {
        self.batches().map(|batch| batch.growth).sum()
    }

    pub fn discarded(&self) -> Size {
        self.batches().map(|batch| batch.discarded).sum()
    }

    /// The most that the waiting writes add to a log.
    pub fn waiting_bytes(&self) -> i64 {
        self.batches().map(Batch::bytes).sum()
    }

    pub fn bytes_under_way(&self) -> i64 {
        self.under_way.as_ref().map_or(0, Batch::bytes)
    }

    pub fn has_guesses(&self) -> bool {
        self.batches().any(|batch| batch.has_guesses)
    }

    /// The last thing that a write not yet applied does to this job.
    pub fn pending_change(&mut self, id: &str) -> Option<PendingChange> {
        self.indexed().find_map(|batch| batch.jobs.get(id).copied())
    }

    /// The jobs and batches that writes not yet applied make wait for this one.
    pub fn pending_links<'a>(&'a mut self, node: &'a Node) -> impl Iterator<Item = &'a Node> {
        self.indexed().flat_map(|batch| batch.links.after(node))
    }

    /// Whether a write not yet applied sets a job that needs this one.
    pub fn will_need(&mut self, id: &str) -> bool {
        self.batches().any(|batch| batch.has_jobs_with_needs)
            && self.pending_links(&(NeedKind::Job, Id::unchecked(id))).any(|(kind, _)| *kind == NeedKind::Job)
    }

    /// What the rule will be, if a write not yet applied touches it.
    pub fn pending_rule(&mut self, id: &str) -> Option<Option<Arc<Rule>>> {
        self.indexed().find_map(|batch| batch.rules.get(id).cloned())
    }

    /// What the job will take once the waiting writes are applied. Nothing if it will not exist.
    pub fn coming_size(&mut self, id: &str, schedule: &Schedule) -> Size {
        match self.pending_change(id) {
            Some(PendingChange::Put(size) | PendingChange::Revised(size)) => size,
            Some(PendingChange::Removed) => Size::default(),
            _ => schedule.find(id).map(|job| schedule.size_of_job(job)).unwrap_or_default(),
        }
    }

    /// Like `coming_size`, for a stored rule.
    pub fn coming_rule_size(&mut self, id: &str, schedule: &Schedule) -> Size {
        let rule = self.pending_rule(id).unwrap_or_else(|| schedule.rules().stored(id).cloned());
        rule.as_deref().map(Size::of_rule).unwrap_or_default()
    }

    /// Puts the open batch under way, if it has anything to store and the way is free. One that nobody waits for
    /// first gathers the outcomes of further attempts, since a sync costs as much as many webhooks.
    pub fn flush(&mut self, has_attempts: bool, now: Duration, store: &mut dyn Persistence) {
        let gathers =
            has_attempts && now < self.gathers_until && !self.open.is_awaited() && self.has_room_for_own();
        if self.under_way.is_none() && self.open.needs_storing() && !gathers {
            self.gathers_until = now + self.spacing;
            let batch = self.take_open();
            store.as_shared().into_iter().for_each(|store| store.take_calls(&batch.calls));
            store.submit(&self.under_way.insert(batch).records);
        }
    }

    /// When a batch that `flush` has held back must go.
    pub fn next_flush(&self) -> Option<Duration> {
        (self.under_way.is_none() && self.open.needs_storing()).then_some(self.gathers_until)
    }

    /// Whether a client or a start waits for either batch.
    pub fn is_awaited(&self) -> bool {
        self.batches().any(Batch::is_awaited)
    }

    /// Submits the batch under way again, after the store has answered it with `Lost`.
    pub fn submit_again(&self, store: &mut dyn Persistence) {
        store.submit(&self.under_way.as_ref().expect("it is still under way").records);
    }

    /// Asks a failing store whether it works again, unless another batch is about to.
    pub fn probe(&mut self, store: &mut dyn Persistence) {
        if self.is_empty() && self.retry_at.is_none() {
            store.submit(&self.under_way.insert(Batch::default()).records);
        }
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    /// Refuses during the pause that follows a failure.
    pub fn check_is_not_paused(&self) -> Result<(), Refusal> {
        let cause = self.failure.clone().filter(|_| self.retry_at.is_some());
        cause.map_or(Ok(()), |cause| Err((&StoreError::Refused(cause)).into()))
    }

    pub fn retry_at(&self) -> Option<Duration> {
        self.retry_at
    }

    pub fn end_pause(&mut self, now: Duration) {
        self.retry_at.take_if(|at| *at <= now);
    }

    pub fn forget_failure(&mut self) {
        self.failure = None;
        self.retry_at = None;
    }

    /// The first part of a stored batch that is too large for one turn. The rest stays under way, so that other
    /// writes are still checked against it.
    pub fn take_stored_part(&mut self) -> Option<Batch> {
        let most = self.bounds.count(APPLIED_RECORDS);
        let batch = self.under_way.as_mut().filter(|batch| batch.records.len() > most)?;
        // The time of a job with jitter rests on its next occurrence, which may take long to find.
        let has_jitter = |record: &Record| {
            record.job().and_then(|job| job.view().recurrence()).is_some_and(|it| it.jitter_ms > 0)
        };
        Some(batch.split_off_first(if batch.records[..most].iter().any(has_jitter) {
            most.div_ceil(8)
        } else {
            most
        }))
    }

    /// Notes that the part from `take_stored_part` is applied, and has added `growth`. Its `starts` wait for the last part.
    pub fn note_part(&mut self, growth: Size, starts: Vec<Id>) {
        let rest = self.under_way.as_mut().expect("a part has a rest");
        // It includes what outcomes have added, which was never counted.
        rest.growth -= growth;
        rest.has_guesses = true;
        rest.steps.extend(starts.into_iter().map(|job| Step::Start { job, records: 0 }));
    }

    pub fn take_stored(&mut self) -> Batch {
        self.forget_failure();
        self.answered_batches += 1;
        self.under_way.take().expect("storage answers each batch once")
    }

    /// The batch under way, if there is one, and the open one.
    pub fn take_failed(&mut self, error: &StoreError, now: Duration) -> (Option<Batch>, Batch) {
        self.failure = Some(error.to_string());
        self.retry_at = Some(now + RETRY_PAUSE);
        self.failed_batches += 1;
        self.answered_batches += 1;
        (self.under_way.take(), self.take_open())
    }

    /// The open batch, if it only waits for the one that has just completed.
    pub fn take_open_without_records(&mut self) -> Option<Batch> {
        (!self.open.needs_storing() && !self.open.steps.is_empty()).then(|| self.take_open())
    }

    pub fn recycle(&mut self, batch: Batch) {
        self.spare = batch.recycled();
    }

    /// The open batch, and then the one under way.
    pub fn batches(&self) -> impl Iterator<Item = &Batch> {
        std::iter::once(&self.open).chain(&self.under_way)
    }

    /// Whether a batch is applied only in part.
    pub fn is_split(&self) -> bool {
        self.batches().any(|batch| batch.is_split)
    }

    fn take_open(&mut self) -> Batch {
        std::mem::replace(&mut self.open, std::mem::take(&mut self.spare))
    }

    /// Both batches with their indexes, the newest first.
    fn indexed(&mut self) -> impl Iterator<Item = &Batch> {
        std::iter::once(&mut self.open).chain(&mut self.under_way).map(Batch::index)
    }
}
