//! The part of the wiring that puts a client's write to a job after the calls for that job in the store's inbox.

use super::{
    Scheduler,
    batch::Answer,
    inbox::{Earlier, HeldBack},
};
use crate::{
    application::{
        command::{Admission, Arrival, Caller, Command, JobAction, Reply},
        ports::Receipt,
        record::Record,
    },
    domain::Id,
};

impl Scheduler {
    /// For the requests that have been received by now.
    pub fn arrival(&self) -> Arrival {
        self.inbox.arrival()
    }

    pub(super) fn serve_after_calls(&mut self, caller: Caller<'_>, command: Command) -> Admission {
        let nobody = Id::default();
        let (inbox, _, mut writes) = self.own_writes(&nobody);
        if writes.overrides_any_job(&command) {
            return self.serve_in_place_of_calls(caller, command);
        }
        match inbox.apply_earlier(&command, caller.arrival, &mut writes) {
            Ok(Earlier::Applied) => self.serve(caller, command),
            Ok(Earlier::HeldBack(calls)) => self.serve_past(calls, caller, command),
            Ok(Earlier::NotYet) => Admission::Busy(command),
            Err(refusal) => refusal.into(),
        }
    }

    fn serve_in_place_of_calls(&mut self, caller: Caller<'_>, command: Command) -> Admission {
        let (count, before) = (command.written_jobs().count(), self.queue.open_records().len());
        let admission = self.serve(caller, command);
        // Removals that have made room for it come before its own records.
        let end = self.queue.open_records().len();
        if matches!(admission, Admission::Later) && end >= before + count {
            for index in end - count..end {
                let record = &self.queue.open_records()[index];
                if let Some(id) = record.job_id().filter(|_| !matches!(record, Record::ReviseJob(_))).cloned()
                {
                    self.inbox.take(Receipt { id, serial: i64::MAX }, &mut self.queue);
                }
            }
        }
        admission
    }

    fn serve_past(&mut self, held_back: HeldBack, caller: Caller<'_>, command: Command) -> Admission {
        let ends_job =
            matches!(command, Command::Job(JobAction::Remove, _) | Command::Job(JobAction::Cancel, _));
        let reply = match self.serve(caller, command) {
            Admission::Later => None,
            Admission::Now(Reply::NotFound) if ends_job => Some(Reply::Done),
            Admission::Now(Reply::NotFound) => return held_back.cause.into(),
            Admission::Now(reply) if reply.is_success() => Some(reply),
            unserved => return unserved,
        };
        held_back.receipts.into_iter().for_each(|receipt| self.inbox.take(receipt, &mut self.queue));
        reply.into_iter().for_each(|reply| self.queue.write(caller.client, None, Answer::Fixed(reply)));
        Admission::Later
    }
}
