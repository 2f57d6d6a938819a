//! Calls from a store's inbox. Each is a write like a client's, but one that is refused stays in the store, and
//! comes again.

use std::{collections::VecDeque, time::Duration};

use super::{journal::Journal, warnings::Seldom, writes::Writes};
use crate::{
    application::{
        Admission, Allowance, Code, Command, Condition, Cost, Reply,
        ports::{Call, Persistence},
    },
    domain::Job,
};

#[derive(Default)]
pub struct Inbox {
    /// What is left of the page, until the store has been told of its end.
    page: Option<VecDeque<Call>>,
    refused_rows: u64,
    /// The last slice has ended early. The next needs only another turn.
    has_more: bool,
    /// As the store last counted them.
    pub waiting_rows: u64,
    warning: Seldom,
}

impl Inbox {
    pub fn begin_page(&mut self, calls: Vec<Call>) {
        assert!(self.page.replace(calls.into()).is_none(), "the store sends one page at a time");
    }

    /// Moves a slice of the calls into the open batch.
    pub fn offer(&mut self, mut writes: Writes<'_>, mut allowance: Allowance, now: Duration) {
        self.has_more = false;
        let Some(page) = &mut self.page else { return };
        while !allowance.is_spent()
            && let Some(Call { receipt, job, rows }) = page.pop_front()
        {
            allowance
                .spend(Cost::STEP + Cost::bytes(job.as_ref().map_or(0, |job| job.view().weight_bytes())));
            // The function `set_job` has refused to replace a job that repeats, unless that was removed first.
            let set = |job: Job| Command::set_job(job.into(), Condition::Always);
            match writes.admit(job.clone().map_or_else(|| Command::RemoveJob(receipt.id.clone()), set)) {
                Admission::Busy(_) => return page.push_front(Call { receipt, job, rows }),
                Admission::Now(Reply::Refused(refusal)) if refusal.code == Code::Conflict => {
                    log::warn!("a call of set_job or remove_job is dropped: {refusal}");
                    writes.journal.take_call(receipt);
                }
                Admission::Now(Reply::Refused(refusal)) => {
                    self.refused_rows += rows;
                    if self.warning.is_due(now) {
                        log::warn!("calls of set_job wait in the inbox: {refusal}");
                    }
                }
                Admission::Now(_) | Admission::Later => writes.journal.take_call(receipt),
            }
        }
        self.has_more = !page.is_empty();
    }

    pub fn has_more(&self) -> bool {
        self.has_more
    }

    /// After the journal's flush. The next page must not be read before this one's calls have left the inbox.
    pub fn flush(&mut self, journal: &Journal, store: &mut dyn Persistence) {
        if self.page.take_if(|page| page.is_empty() && !journal.has_open_calls()).is_some() {
            store.end_calls(std::mem::take(&mut self.refused_rows));
        }
    }
}
