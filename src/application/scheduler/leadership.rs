//! Whether this node may act. With a store of its own it always may; in a group, only under a lease.

use std::sync::Arc;

use super::Scheduler;
use crate::application::{
    Code, Refusal, Schedule,
    ports::{Lease, Role, StoreError},
};

#[derive(Default)]
pub struct Leadership {
    /// `None` until the store has given one.
    pub lease: Option<Arc<dyn Lease>>,
    /// Why it does not lead, or soon will not.
    pub obstacle: Option<Refusal>,
    /// The address of the node that leads instead.
    pub leader: Option<String>,
}

impl Scheduler {
    pub(super) fn leads(&self) -> bool {
        self.leadership.lease.as_ref().map_or(self.leadership.obstacle.is_none(), |lease| lease.is_running())
    }

    /// Without the lease even reads are refused, since another node may have changed anything.
    pub(super) fn check_leads(&self) -> Result<(), Refusal> {
        if self.leads() {
            return Ok(());
        }
        let lapsed = || Refusal::new(Code::Unavailable, "this node's lease has run out; try again");
        Err(self.leadership.obstacle.clone().unwrap_or_else(lapsed))
    }

    pub(super) fn take_role(&mut self, role: Role) {
        let lease = self.leadership.lease.clone();
        self.leadership = match role {
            Role::Leader { lease, schedule } => {
                schedule.into_iter().for_each(|schedule| self.start_over(*schedule));
                (self.storage_failure, self.retry_writes_at) = (None, None);
                Leadership { lease: Some(lease), ..Leadership::default() }
            }
            Role::Standby(leader) => {
                let refusal = Refusal::new(Code::Standby, format!("{leader} leads, and this node stands by"));
                Leadership { lease, obstacle: Some(refusal), leader: Some(leader) }
            }
            Role::Cut(cause) => Leadership {
                lease,
                obstacle: Some(Refusal::new(Code::Unavailable, cause + "; try again")),
                leader: None,
            },
        };
    }

    /// Opens the schedule as the store held it, and fails the runs that it shows to be cut off.
    pub(super) fn resume(&mut self) {
        self.schedule.open();
        self.schedule.set_file_rules(&self.file_rules);
        for job in self.schedule.take_interrupted() {
            let reason = "interrupted: ztick stopped during its run, and the delivery is at most once";
            self.give_up(job, reason, self.now());
        }
    }

    /// Goes on as after a restart, but for the attempts that are still under way.
    fn start_over(&mut self, schedule: Schedule) {
        if !self.journal.is_empty() {
            self.fail_batches(&StoreError::Refused("the lease has changed hands".into()));
        }
        self.disown_runs();
        self.slots.forget_lanes();
        self.schedule = schedule;
        self.resume();
    }
}
