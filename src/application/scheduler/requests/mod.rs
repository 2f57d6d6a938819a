//! A command, from its checks to its reply. Calls in a store's inbox and jobs in files are written the same way.

mod access;
mod actions;
mod bulk;
mod declarations;
mod history;
mod inbox;
mod reads;
mod revisions;
mod routing;
mod sets;
mod surveys;
mod waiting;
mod workers;
mod writes;

pub use self::{
    bulk::cut_short,
    declarations::FILES,
    reads::{Reads, brief},
    waiting::{Watched, begin_wait},
    workers::{forget_worker, serve_claimers},
};
use self::{declarations::Declarations, history::HistoryRequests, inbox::Inbox, routing::serve};
use super::{parts::Parts, storage::Storage};
use crate::application::api::{Admission, Caller, Command};

#[derive(Default)]
pub struct Requests {
    pub inbox: Inbox,
    pub declarations: Declarations,
    pub history: HistoryRequests,
}

impl Requests {
    pub fn take(&mut self, parts: &mut Parts, caller: Caller<'_>, mut command: Command) -> Admission {
        let Storage { queue, leadership, .. } = &mut parts.storage;
        let is_served = if matches!(command, Command::Stats(_)) { Ok(()) } else { leadership.check_leads() };
        let is_allowed =
            is_served.and_then(|()| access::authorize(caller.scope, &mut command, &parts.schedule, queue));
        let has_inbox = parts.ports.persistence.as_shared().is_some();
        match (is_allowed, command) {
            (Err(refusal), command) => {
                if matches!(command, Command::Bulk(_)) && !caller.behind {
                    parts.flows.end_bulk(caller.client);
                }
                parts.has_next_slice |= self.history.forget(caller.client);
                refusal.into()
            }
            (_, Command::History(request)) => self.history.serve(parts, caller, request),
            (_, Command::Wait(wait)) if has_inbox => self.inbox.wait_after_calls(parts, caller, wait),
            (_, command) if has_inbox && command.written_jobs().next().is_some() => {
                self.inbox.serve_after_calls(parts, caller, command)
            }
            (_, command) => serve(parts, caller, command),
        }
    }
}
