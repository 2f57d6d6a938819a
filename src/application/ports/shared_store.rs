//! A store that several nodes share. It says which of them leads, and has an inbox in which applications leave writes.

#![cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "no other store is shared"))]

use std::{fmt::Debug, sync::Arc};

use crate::{
    application::state::Schedule,
    domain::{Id, NewJob},
};

pub trait SharedStore {
    /// Searches the inbox for the calls about these jobs. Answered by one `Found`, unless the schedule is replaced first.
    fn find_calls(&mut self, ids: Vec<Id>);
    /// The next batch takes these calls out of the inbox, with the earlier ones for the same ids.
    fn take_calls(&mut self, receipts: &[Receipt]);
    /// Answers `Calls`, once each of them has been submitted or left to wait.
    fn end_calls(&mut self, waiting_rows: u64);
}

pub enum SharedEvent {
    /// The first one is ready when the scheduler starts.
    Role(Role),
    /// The next page of the inbox. It is void once the schedule has been replaced.
    Calls(Vec<Call>),
    /// Answers `find_calls`.
    Found(Result<FoundCalls, String>),
    /// How many rows were left in the inbox when all of it had been gone through.
    CallsWaiting(u64),
}

/// A write that somebody has left in the store's inbox.
pub struct Call {
    pub receipt: Receipt,
    /// `None` for a removal. A call with bad options has a failed job, whose error says what is wrong.
    pub job: Option<NewJob>,
    /// The serial of the last removal among the calls for its id. After one, it may replace a job that repeats.
    pub last_removal: Option<i64>,
    /// How many rows of the inbox it stands for: its own, and those of the earlier calls for its id.
    pub rows: u64,
}

pub struct FoundCalls {
    /// The last one for each id that was asked for, if it has any.
    pub calls: Vec<Call>,
    /// The ids of all calls in the inbox, unless there are many.
    pub all_ids: Option<Vec<Id>>,
}

/// Names a call, and with it the earlier ones for its id.
#[derive(Clone)]
pub struct Receipt {
    pub id: Id,
    pub serial: i64,
}

pub enum Role {
    /// This node leads. `schedule` is set if memory no longer agrees with the store. A batch under way is then neither
    /// stored nor answered.
    Leader { lease: Arc<dyn Lease>, schedule: Option<Box<Schedule>> },
    /// This node has the lease, and is loading the jobs. The schedule in memory can go, as if an empty one had replaced it.
    Loading,
    /// The node at these addresses leads.
    Standby(Addresses),
    /// The store cannot be reached, for this cause.
    Cut(String),
}

/// Where clients reach a node.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Addresses {
    /// Of the line protocol, as `host:port`.
    pub line: String,
    /// The URL of its HTTP API, without a slash at the end.
    pub http: Option<String>,
}

/// The right to act for a group. It may lapse at any moment, and may come back.
pub trait Lease: Debug + Send + Sync {
    fn is_running(&self) -> bool;
}
