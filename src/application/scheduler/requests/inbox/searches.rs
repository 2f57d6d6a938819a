//! Searches of the inbox for the calls that clients' writes must come after. One is under way at a time, and it serves
//! every request that had arrived when it began.

use std::collections::BTreeMap;

use foldhash::HashSet;

use crate::{
    application::{
        api::{Arrival, Refusal},
        ports::{Call, Receipt, SharedStore, StoreError},
    },
    domain::Id,
};

pub type Calls = BTreeMap<Id, Call>;

#[derive(Default)]
pub struct Searches {
    /// How many searches have begun.
    begun: u64,
    /// The ids for the next search.
    wanted: HashSet<Id>,
    /// The ids of the search under way.
    asked: Option<HashSet<Id>>,
    last: Option<Search>,
}

struct Search {
    /// The search serves the requests that have arrived before this.
    began: Arrival,
    asked: HashSet<Id>,
    /// The ids of all calls in the inbox, unless there are many.
    all_ids: Option<HashSet<Id>>,
    /// The calls for the `asked` ids that no batch has taken, or why they could not be read.
    calls: Result<Calls, String>,
    /// If one more batch fails, the calls that it has taken are back in the inbox.
    failed_batches: u64,
}

impl Searches {
    /// The state for a schedule that has just been loaded. Only the count goes on, since connections keep their arrivals.
    pub fn resumed(&self) -> Self {
        Self { begun: self.begun, ..Self::default() }
    }

    pub fn arrival(&self) -> Arrival {
        Arrival(self.begun)
    }

    /// Whether `found` tells of all calls for these ids that were there at `arrival`. If not, the next search will.
    pub fn covers<'a>(
        &mut self,
        ids: impl Iterator<Item = &'a Id> + Clone,
        arrival: Arrival,
        failed_batches: u64,
    ) -> Result<bool, Refusal> {
        let last =
            self.last.as_ref().filter(|last| last.began > arrival && last.failed_batches == failed_batches);
        if let Some(last) = last.filter(|last| ids.clone().all(|id| last.tells_of(id))) {
            let unreadable = |cause: &String| {
                Refusal::from(&StoreError::Refused(format!("the inbox cannot be read: {cause}")))
            };
            return last.calls.as_ref().map(|_| true).map_err(unreadable);
        }
        // Whoever still waits when the search under way ends asks again.
        if self.asked.is_none() {
            self.wanted.extend(ids.cloned());
        }
        Ok(false)
    }

    pub fn found(&self, id: &Id) -> Option<&Call> {
        self.last.as_ref()?.calls.as_ref().ok()?.get(id)
    }

    /// For calls that a waiting batch takes. If that batch fails, the search is void.
    pub fn forget(&mut self, taken: &Receipt) {
        let Some(calls) = self.last.as_mut().and_then(|last| last.calls.as_mut().ok()) else { return };
        let Some(call) = calls.get_mut(&taken.id) else { return };
        call.last_removal.take_if(|serial| *serial <= taken.serial);
        if call.receipt.serial <= taken.serial {
            calls.remove(&taken.id);
        }
    }

    /// Begins the next search, if any is wanted.
    pub fn begin(&mut self, store: &mut dyn SharedStore) {
        if !self.wanted.is_empty() {
            self.begun += 1;
            let asked = self.asked.insert(std::mem::take(&mut self.wanted));
            store.find_calls(asked.iter().cloned().collect());
        }
    }

    pub fn end(&mut self, result: Result<(Calls, Option<Vec<Id>>), String>, failed_batches: u64) {
        let (calls, all_ids) = match result {
            Ok((calls, all_ids)) => (Ok(calls), all_ids.map(HashSet::from_iter)),
            Err(cause) => (Err(cause), None),
        };
        let asked = self.asked.take().expect("the store answers each search once");
        self.last = Some(Search { began: self.arrival(), asked, all_ids, calls, failed_batches });
    }
}

impl Search {
    fn tells_of(&self, id: &Id) -> bool {
        self.asked.contains(id) || self.all_ids.as_ref().is_some_and(|all| !all.contains(id))
    }
}
