//! One daemon's part in its group. It knows no SQL, socket or real clock, so the simulation runs it too.

mod claim_log;
mod lease;
mod member;
mod outcome_share;
mod passes;
mod portion;
mod seat;
mod term;

use std::{fmt::Debug, time::Duration};

pub use self::{
    claim_log::{ClaimEntry, ClaimLog, ClaimLogChange},
    lease::trusted,
    member::Member,
    seat::Seat,
};
use super::failure::Failure;
use crate::{
    application::{
        Loader, Record, Schedule,
        ports::{Addresses, Call, FoundCalls, Receipt},
    },
    domain::Id,
};

/// Who a node is, and how it leads.
pub struct Terms {
    /// What standbys tell clients while this node leads.
    pub addresses: Addresses,
    /// By the database's clock. After a leader dies, nobody takes writes for up to this long.
    pub lease: Duration,
    /// No two nodes may have the same.
    pub seed: u64,
}

/// What lets a node write: the lease's row, as that node left it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Fence {
    pub epoch: i64,
    pub holder: i64,
    pub last_batch: i64,
}

#[derive(Default)]
pub struct Batch {
    pub records: Vec<Record>,
    /// The calls that leave the inbox with it.
    pub taken: Vec<Receipt>,
    pub claims: ClaimLogChange,
    /// False if the scheduler has not sent it, and it only moves claims out of their log.
    pub is_awaited: bool,
}

/// A part of the inbox.
#[derive(Default)]
pub struct Page {
    pub calls: Vec<Call>,
    /// The lowest id that it covers. `None` if it reaches to the end.
    pub last: Option<String>,
    /// Bad rows, and what is wrong with one of them.
    pub unread_rows: u64,
    pub fault: Option<String>,
}

pub trait Timer: Clone + Debug + Send + Sync + 'static {
    /// Time since some fixed moment. It goes on while the process or the machine is suspended.
    fn now(&self) -> Duration;
    async fn sleep_until(&self, at: Duration);
}

pub trait Link {
    type Session: Session;

    /// As in `PostgreSQL at db:5432`.
    fn name(&self) -> String;
    async fn connect(&self) -> Result<Self::Session, Failure>;
}

/// Each call is one transaction, and fails if it has no answer within `trusted(lease)`. None but `release` makes the
/// lease end sooner than it would have.
pub trait Session {
    fn is_closed(&self) -> bool;
    /// The leader's addresses. `None` if the lease has run out, or is `holder`'s already.
    async fn look(&self, holder: i64) -> Result<Option<Addresses>, Failure>;
    /// `None` if another node has been quicker. Taking the lease always begins a new epoch, so a statement of our own
    /// that is still on its way is fenced out too.
    async fn claim(
        &self,
        holder: i64,
        addresses: &Addresses,
        lease: Duration,
    ) -> Result<Option<Fence>, Failure>;
    /// All jobs and rules, and the lease as it stood beside them. It takes as long as it needs.
    async fn load(&self, loader: Loader) -> Result<(Fence, Schedule), Failure>;
    /// False if the lease is no longer as `fence` says.
    async fn renew(&self, fence: Fence, lease: Duration) -> Result<bool, Failure>;
    /// Like `renew`, and `number` becomes the last batch. Returns the time that the database has spent on the batch's rows,
    /// or `None` in place of false.
    async fn store(
        &self,
        fence: Fence,
        number: i64,
        lease: Duration,
        batch: Batch,
    ) -> Result<Option<Duration>, Failure>;
    /// The log of claims, the oldest entry first.
    async fn read_claims(&self) -> Result<Vec<ClaimEntry>, Failure>;
    /// The last call for each of the next ids `below` that one, going down.
    async fn read_calls(&self, below: Option<&str>, most_bytes: usize) -> Result<Page, Failure>;
    /// Leaves out calls that cannot be read.
    async fn find_calls(&self, ids: &[Id]) -> Result<FoundCalls, Failure>;
    async fn release(&self, fence: Fence) -> Result<(), Failure>;
}
