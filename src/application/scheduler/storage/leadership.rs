//! Whether this node may act. With a store of its own it always may; in a group, only under a lease.

use std::sync::Arc;

use crate::application::{
    api::{Code, Refusal},
    ports::{Addresses, Lease, Role},
    state::Schedule,
};

#[derive(Default)]
pub struct Leadership {
    /// `None` until the store has given one.
    lease: Option<Arc<dyn Lease>>,
    /// Why this node does not lead, or soon will not.
    obstacle: Option<Refusal>,
    /// The node that leads instead.
    leader: Option<Addresses>,
    is_draining: bool,
    /// This node has taken over, and starts nothing until the files have been read again.
    pub awaits_files: bool,
    /// This node was told to start held, and starts nothing until that is stored.
    pub awaits_hold: bool,
}

impl Leadership {
    pub fn leads(&self) -> bool {
        self.lease.as_ref().map_or(self.obstacle.is_none(), |lease| lease.is_running())
    }

    pub fn may_start(&self) -> bool {
        !self.is_draining && !self.awaits_files && self.leads()
    }

    pub fn lease(&self) -> Option<&Arc<dyn Lease>> {
        self.lease.as_ref()
    }

    pub fn leader(&self) -> Option<&Addresses> {
        self.leader.as_ref()
    }

    /// Without the lease even reads are refused, since another node may have changed anything.
    pub fn check_leads(&self) -> Result<(), Refusal> {
        if self.leads() {
            return Ok(());
        }
        let lapsed = || refusal!(Unavailable, "this node's lease has run out; try again");
        Err(self.obstacle.clone().unwrap_or_else(lapsed))
    }

    /// Whether it leads, and expects to go on leading.
    pub fn check_ready(&self) -> Result<(), Refusal> {
        if self.is_draining {
            return Err(refusal!(Unavailable, "shutting down"));
        }
        self.obstacle.clone().map_or_else(|| self.check_leads(), Err)
    }

    pub fn is_draining(&self) -> bool {
        self.is_draining
    }

    pub fn drain(&mut self) {
        self.is_draining = true;
    }

    /// Returns the schedule that must replace the one in memory, if there is one.
    pub fn take_role(&mut self, role: Role) -> Option<Box<Schedule>> {
        match role {
            Role::Leader { lease, schedule } => {
                self.lease = Some(lease);
                self.obstacle = None;
                self.leader = None;
                return schedule;
            }
            Role::Loading => {
                let refusal = refusal!(Unavailable, "this node is loading the jobs; try again");
                self.obstacle = Some(refusal);
                self.leader = None;
                return Some(Box::default());
            }
            Role::Standby(leader) => {
                let refusal = refusal!(Standby, "{} leads, and this node stands by", leader.line);
                self.obstacle = Some(refusal);
                self.leader = Some(leader);
            }
            Role::Cut(cause) => {
                (self.obstacle, self.leader) =
                    (Some(Refusal::new(Code::Unavailable, cause + "; try again")), None);
            }
        }
        None
    }
}
