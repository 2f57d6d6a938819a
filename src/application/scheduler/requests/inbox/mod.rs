//! Calls from a store's inbox. Each is a write like a client's, but one that is refused stays in the store, and
//! comes again.
//!
//! A client's write takes effect after the calls for its id that were there when it arrived. One that replaces or
//! removes the job whatever it finds only has to delete those calls in its batch. Any other waits for a search of the
//! inbox, and the call that is found is applied before it.

mod order;
mod searches;

use std::{sync::Arc, time::Duration};

use self::searches::{Calls, Searches};
use super::routing::serve;
use crate::{
    application::{
        api::{Admission, Arrival, Caller, Code, Command, Condition, JobAction, Refusal, Reply},
        ports::{Call, FoundCalls, Importance, Receipt, SharedStore},
        scheduler::{
            parts::Parts,
            storage::{NOBODY, WriteQueue},
            warnings::WarningTimer,
        },
        slices::{Allowance, Cost},
        state::StoredSize,
    },
    domain::{Author, Entry, HistoryEvent, Id, Scope},
};

#[derive(Default)]
pub struct Inbox {
    /// What is left of the page, until the store has been told of its end.
    page: Option<Calls>,
    refused_rows: u64,
    /// The last slice has ended early. The next needs only another turn.
    has_more: bool,
    /// The rows that wait in the inbox, as the store last counted them.
    pub waiting_rows: u64,
    searches: Searches,
    warning: WarningTimer,
}

/// The calls that a ceiling or the disk holds back, for the ids of one write. That write supersedes them if it succeeds.
pub struct HeldBack {
    pub receipts: Vec<Receipt>,
    pub cause: Refusal,
}

/// What became of the calls for the ids of one write.
pub enum Earlier {
    Applied,
    HeldBack(HeldBack),
    /// The write has to wait for a search or a batch.
    NotYet,
}

impl Inbox {
    /// Forgets all calls, since a schedule has just been loaded.
    pub fn resume(&mut self) {
        *self = Self { searches: self.searches.resumed(), ..Self::default() };
    }

    pub fn arrival(&self) -> Arrival {
        self.searches.arrival()
    }

    /// The store has read the page before the waiting batches, so a call whose id they touch is left for the next pass.
    pub fn begin_page(&mut self, calls: Vec<Call>, queue: &WriteQueue) {
        let mut page = by_id(calls);
        queue.taken_calls().for_each(|taken| _ = page.remove(&taken.id));
        assert!(self.page.replace(page).is_none(), "the store sends one page at a time");
    }

    pub fn end_search(&mut self, result: Result<FoundCalls, String>, queue: &WriteQueue) {
        self.searches.end(result.map(|found| (by_id(found.calls), found.all_ids)), queue.failed_batches());
        queue.taken_calls().for_each(|taken| self.searches.forget(taken));
    }

    /// Moves a slice of the page's calls into the open batch.
    pub fn offer(&mut self, parts: &mut Parts, mut allowance: Allowance, now: Duration) {
        self.has_more = false;
        while !allowance.is_spent()
            && let Some((_, call)) = self.page.as_ref().and_then(Calls::last_key_value)
        {
            allowance.spend(
                Cost::STEP + Cost::bytes(call.job.as_ref().map_or(0, |new| new.job.view().stored_bytes())),
            );
            match apply(call, parts) {
                Ok(true) => self.take(call.receipt.clone(), &mut parts.storage.queue),
                Ok(false) => return,
                Err(refusal) => {
                    self.refused_rows += call.rows;
                    self.page.as_mut().and_then(Calls::pop_last);
                    if self.warning.is_due(now) {
                        log::warn!("calls of set_job wait in the inbox: {refusal}");
                    }
                }
            }
        }
        self.has_more = self.page.as_ref().is_some_and(|page| !page.is_empty());
    }

    /// Moves the calls that must come before a request for these ids into the open batch.
    fn apply_earlier<'a>(
        &mut self,
        ids: impl Iterator<Item = &'a Id> + Clone,
        arrival: Arrival,
        parts: &mut Parts,
    ) -> Result<Earlier, Refusal> {
        if !self.searches.covers(ids.clone(), arrival, parts.storage.queue.failed_batches())? {
            return Ok(Earlier::NotYet);
        }
        let mut held_back: Option<HeldBack> = None;
        for id in ids.clone() {
            let Some(call) = self.searches.found(id) else { continue };
            match apply(call, parts) {
                Ok(true) => self.take(call.receipt.clone(), &mut parts.storage.queue),
                Ok(false) => return Ok(Earlier::NotYet),
                Err(cause) => held_back
                    .get_or_insert(HeldBack { receipts: Vec::new(), cause })
                    .receipts
                    .push(call.receipt.clone()),
            }
        }
        // Whether the command succeeds must then be known at once.
        let is_unsettled =
            held_back.is_some() && ids.clone().any(|id| parts.storage.queue.pending_change(id).is_some());
        Ok(if is_unsettled { Earlier::NotYet } else { held_back.map_or(Earlier::Applied, Earlier::HeldBack) })
    }

    /// The calls leave the inbox with the open batch.
    fn take(&mut self, receipt: Receipt, queue: &mut WriteQueue) {
        self.page.as_mut().and_then(|page| page.remove(&receipt.id));
        self.searches.forget(&receipt);
        queue.take_call(receipt);
    }

    pub fn has_more(&self) -> bool {
        self.has_more
    }

    /// Ends a page that is done, and begins the next search. It must follow the write queue's flush.
    pub fn flush(&mut self, store: &mut dyn SharedStore) {
        if self.page.take_if(|page| page.is_empty()).is_some() {
            store.end_calls(std::mem::take(&mut self.refused_rows));
        }
        self.searches.begin(store);
    }
}

/// Returns false if it has to wait for a batch.
fn apply(call: &Call, parts: &mut Parts) -> Result<bool, Refusal> {
    let (scope, author) = (&Scope::default(), &Arc::new(Author::named("sql")));
    let caller = Caller { client: NOBODY, behind: false, scope, author, arrival: Arrival::default() };
    let (id, fault) = (&call.receipt.id, call.job.as_ref().and_then(|new| new.job.view().error()));
    let condition = match (fault, call.last_removal) {
        (Some(_), _) => Condition::Absent,
        (None, Some(_)) => Condition::Always,
        (None, None) => Condition::Usual,
    };
    let remove = || Command::Job(JobAction::Remove, id.clone());
    let command = call.job.clone().map_or_else(remove, |new| Command::set_job(new, condition));
    let conflict = match serve(parts, caller, command) {
        Admission::Busy(_) => return Ok(false),
        Admission::Now(Reply::Refused(refusal)) if [Code::Conflict, Code::Exists].contains(&refusal.code) => {
            Some(refusal.message)
        }
        Admission::Now(Reply::Refused(refusal)) => return Err(refusal),
        Admission::Now(_) | Admission::Later => None,
    };
    if let Some(cause) = fault.or(conflict.as_deref()) {
        log::warn!(job:% = id; "a call of set_job or remove_job for {id} is dropped: {cause}");
        parts.ports.remember(Importance::High, |at| Entry {
            error: Some(cause.into()),
            ..Entry::of_change(HistoryEvent::Refused, id, author, at)
        });
    }
    Ok(true)
}

fn by_id(calls: Vec<Call>) -> Calls {
    calls.into_iter().map(|call| (call.receipt.id.clone(), call)).collect()
}
