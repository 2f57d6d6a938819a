//! Putting a client's write to a job, or its wait for one, after the calls for that job in the store's inbox.

use super::{Earlier, HeldBack, Inbox};
use crate::application::{
    api::{Admission, Caller, Command, JobAction, Reply, WaitRequest},
    ports::Receipt,
    scheduler::{
        parts::Parts,
        requests::{routing::serve, writes::Writes},
        storage::Answer,
    },
    state::Record,
};
use crate::domain::{Id, NeedKind};

impl Inbox {
    /// As `serve`, for a command that writes jobs.
    pub fn serve_after_calls(
        &mut self,
        parts: &mut Parts,
        caller: Caller<'_>,
        command: Command,
    ) -> Admission {
        // A call may set a needed job, or set it again.
        let needs = command.new_jobs().flat_map(|job| job.view().needs());
        let needs: Vec<_> =
            needs.filter(|(kind, _)| *kind == NeedKind::Job).map(|(_, id)| Id::unchecked(id)).collect();
        match (!needs.is_empty()).then(|| self.apply_earlier(needs.iter(), caller.arrival, parts)) {
            None | Some(Ok(Earlier::Applied)) => {}
            Some(Ok(Earlier::NotYet)) => return Admission::Busy(command),
            Some(Ok(Earlier::HeldBack(HeldBack { cause, .. })) | Err(cause)) => return cause.into(),
        }
        if Writes::new(parts, caller).overrides_any_job(&command) {
            return self.serve_in_place_of_calls(parts, caller, command);
        }
        match self.apply_earlier(command.written_jobs(), caller.arrival, parts) {
            Ok(Earlier::Applied) => serve(parts, caller, command),
            Ok(Earlier::HeldBack(calls)) => self.serve_past(calls, parts, caller, command),
            Ok(Earlier::NotYet) => Admission::Busy(command),
            Err(refusal) => refusal.into(),
        }
    }

    /// So a program that has committed a call can wait for its job at once. Calls that cannot be applied hold up no wait.
    pub fn wait_after_calls(
        &mut self,
        parts: &mut Parts,
        caller: Caller<'_>,
        wait: WaitRequest,
    ) -> Admission {
        if matches!(self.apply_earlier(std::iter::once(&wait.id), caller.arrival, parts), Ok(Earlier::NotYet))
        {
            return Admission::Busy(Command::Wait(wait));
        }
        let behind = caller.behind || parts.storage.queue.pending_change(&wait.id).is_some();
        serve(parts, Caller { behind, ..caller }, Command::Wait(wait))
    }

    fn serve_in_place_of_calls(
        &mut self,
        parts: &mut Parts,
        caller: Caller<'_>,
        command: Command,
    ) -> Admission {
        let (count, before) = (command.written_jobs().count(), parts.storage.queue.open_records().len());
        let admission = serve(parts, caller, command);
        // Removals that have made room for it come before its own records.
        let end = parts.storage.queue.open_records().len();
        if matches!(admission, Admission::Later) && end >= before + count {
            for index in end - count..end {
                let record = &parts.storage.queue.open_records()[index];
                if let Some(id) = record.job_id().filter(|_| !matches!(record, Record::ReviseJob(_))).cloned()
                {
                    self.take(Receipt { id, serial: i64::MAX }, &mut parts.storage.queue);
                }
            }
        }
        admission
    }

    fn serve_past(
        &mut self,
        held_back: HeldBack,
        parts: &mut Parts,
        caller: Caller<'_>,
        command: Command,
    ) -> Admission {
        let ends_job =
            matches!(command, Command::Job(JobAction::Remove, _) | Command::Job(JobAction::Cancel, _));
        let reply = match serve(parts, caller, command) {
            Admission::Later => None,
            Admission::Now(Reply::NotFound) if ends_job => Some(Reply::Done),
            Admission::Now(Reply::NotFound) => return held_back.cause.into(),
            Admission::Now(reply) if reply.is_success() => Some(reply),
            unserved => return unserved,
        };
        held_back.receipts.into_iter().for_each(|receipt| self.take(receipt, &mut parts.storage.queue));
        reply.into_iter().for_each(|reply| {
            parts.storage.queue.write(caller.client, caller.author, None, Answer::Fixed(reply))
        });
        Admission::Later
    }
}
