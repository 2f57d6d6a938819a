//! The way between the scheduler and its member, with an end for each.

use std::{sync::mpsc::Receiver, thread::JoinHandle};

use futures_lite::future::or;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::{
    Batch,
    outcome_share::{OutcomeLimit, OutcomeShare},
    portion::Portion,
};
use crate::{
    application::{
        Record,
        ports::{Persistence, Receipt, Role, SharedEvent, SharedStore, StoreError, StoreEvent},
    },
    domain::Id,
    infrastructure::mailbox::{Post, Wake, mailbox},
};

/// The scheduler's end. Dropping it waits for the batch under way, and hands the lease over.
pub struct Seat {
    /// Each with how many schedules the scheduler had given up when it sent it. Of each schedule there is at most one
    /// batch, one search, and the end of one page.
    orders: Option<UnboundedSender<(u64, Order)>>,
    /// For the next batch.
    taken: Vec<Receipt>,
    events: Receiver<StoreEvent>,
    schedules: u64,
    portion: Portion,
    outcome_limit: OutcomeLimit,
    /// The member's, if it has one.
    pub thread: Option<JoinHandle<()>>,
}

/// The member's end.
pub struct Desk {
    orders: UnboundedReceiver<(u64, Order)>,
    post: Post<StoreEvent>,
    schedules: u64,
    /// The scheduler has a page of the inbox.
    pub has_page_out: bool,
    /// The rows that it has left waiting, since this was last reset.
    pub waiting_rows: u64,
    told_waiting_rows: u64,
    /// Of a batch, and of a page. A link may be slow one way only.
    pub portion: Portion,
    pub page_portion: Portion,
    pub outcome_share: OutcomeShare,
    pub wake: Wake,
}

enum Order {
    Work(Work),
    EndPage { waiting_rows: u64 },
}

/// What the scheduler awaits an answer to.
pub enum Work {
    Store(Batch),
    FindCalls(Vec<Id>),
}

/// The scheduler has gone.
pub struct Stop;

pub fn ends(wake: Wake) -> (Seat, Desk) {
    let (sender, orders) = unbounded_channel();
    let (post, events) = mailbox(wake.clone());
    let (portion, outcome_share) = (Portion::default(), OutcomeShare::default());
    let seat = Seat {
        orders: Some(sender),
        taken: Vec::new(),
        events,
        schedules: 0,
        portion: portion.clone(),
        outcome_limit: outcome_share.limit(),
        thread: None,
    };
    let desk = Desk {
        orders,
        post,
        schedules: 0,
        has_page_out: false,
        waiting_rows: 0,
        told_waiting_rows: 0,
        page_portion: Portion::default(),
        portion,
        outcome_share,
        wake,
    };
    (seat, desk)
}

impl Seat {
    fn send(&self, order: Order) {
        let sent = self.orders.as_ref().is_some_and(|orders| orders.send((self.schedules, order)).is_ok());
        assert!(sent, "the thread for PostgreSQL has stopped");
    }
}

impl Persistence for Seat {
    fn name(&self) -> &'static str {
        "postgres"
    }

    fn submit(&mut self, records: &[Record]) {
        let taken = std::mem::take(&mut self.taken);
        let batch = Batch { records: records.to_vec(), taken, is_awaited: true, ..Batch::default() };
        self.send(Order::Work(Work::Store(batch)));
    }

    fn poll(&mut self) -> Option<StoreEvent> {
        self.events.try_recv().ok().inspect(|event| self.schedules += u64::from(replaces_schedule(event)))
    }

    fn batch_bytes(&self) -> usize {
        self.portion.bytes()
    }

    fn batch_outcomes(&self) -> usize {
        self.outcome_limit.get()
    }

    fn as_shared(&mut self) -> Option<&mut dyn SharedStore> {
        Some(self)
    }
}

impl SharedStore for Seat {
    fn find_calls(&mut self, ids: Vec<Id>) {
        self.send(Order::Work(Work::FindCalls(ids)));
    }

    fn take_calls(&mut self, receipts: &[Receipt]) {
        self.taken.extend_from_slice(receipts);
    }

    fn end_calls(&mut self, waiting_rows: u64) {
        self.send(Order::EndPage { waiting_rows });
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.orders = None;
        // A panic has been reported by its own thread.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Desk {
    pub fn send(&mut self, event: StoreEvent) {
        if replaces_schedule(&event) {
            self.schedules += 1;
            self.has_page_out = false;
            self.told_waiting_rows = 0;
        }
        self.has_page_out |= matches!(event, StoreEvent::Shared(SharedEvent::Calls(_)));
        self.post.send(event);
    }

    pub fn tell_waiting_rows(&mut self, rows: u64) {
        if std::mem::replace(&mut self.told_waiting_rows, rows) != rows {
            self.send(StoreEvent::Shared(SharedEvent::CallsWaiting(rows)));
        }
    }

    /// `None` for the end of a page. It passes over what was made from an outdated schedule, which the scheduler has
    /// refused itself.
    pub async fn next(&mut self) -> Result<Option<Work>, Stop> {
        loop {
            match self.orders.recv().await.ok_or(Stop)? {
                (schedules, _) if schedules != self.schedules => {}
                (_, Order::Work(work)) => return Ok(Some(work)),
                (_, Order::EndPage { waiting_rows }) => {
                    self.has_page_out = false;
                    self.waiting_rows += waiting_rows;
                    return Ok(None);
                }
            }
        }
    }

    /// Does `work`, and refuses the batches and searches that come meanwhile.
    pub async fn refusing<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Stop> {
        let refuse = async {
            loop {
                let cause = "this node has no hold on PostgreSQL";
                match self.next().await? {
                    Some(Work::Store(_)) => {
                        self.send(StoreEvent::Stored(Err(StoreError::Refused(cause.into()))))
                    }
                    Some(Work::FindCalls(_)) => {
                        self.send(StoreEvent::Shared(SharedEvent::Found(Err(cause.into()))))
                    }
                    None => {}
                }
            }
        };
        or(async { Ok(work.await) }, refuse).await
    }
}

fn replaces_schedule(event: &StoreEvent) -> bool {
    matches!(
        event,
        StoreEvent::Shared(SharedEvent::Role(Role::Leader { schedule: Some(_), .. } | Role::Loading))
    )
}
