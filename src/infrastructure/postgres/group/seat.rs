//! The way between the scheduler and its member, with an end for each.

use std::{sync::mpsc::Receiver, thread::JoinHandle};

use smol::future::or;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::{Batch, portion::Portion};
use crate::{
    application::{
        Record,
        ports::{Persistence, Role, StoreError, StoreEvent},
    },
    infrastructure::mailbox::{Post, Wake, mailbox},
};

/// The scheduler's end. Dropping it waits for the batch under way, and hands the lease over.
pub struct Seat {
    /// Each with how many schedules the scheduler had given up when it sent it. It never holds more than two: a
    /// batch, and an outdated one before it.
    orders: Option<UnboundedSender<(u64, Batch)>>,
    events: Receiver<StoreEvent>,
    schedules: u64,
    portion: Portion,
    /// The member's, if it has one.
    pub thread: Option<JoinHandle<()>>,
}

/// The member's end.
pub struct Desk {
    orders: UnboundedReceiver<(u64, Batch)>,
    post: Post<StoreEvent>,
    schedules: u64,
    pub portion: Portion,
    pub wake: Wake,
}

/// The scheduler has gone.
pub struct Stop;

pub fn ends(wake: Wake) -> (Seat, Desk) {
    let ((sender, orders), (post, events), portion) =
        (unbounded_channel(), mailbox(wake.clone()), Portion::default());
    let seat = Seat { orders: Some(sender), events, schedules: 0, portion: portion.clone(), thread: None };
    (seat, Desk { orders, post, schedules: 0, portion, wake })
}

impl Persistence for Seat {
    fn name(&self) -> &'static str {
        "postgres"
    }

    fn submit(&mut self, records: &[Record]) {
        let order = (self.schedules, Batch { records: records.to_vec() });
        let sent = self.orders.as_ref().is_some_and(|orders| orders.send(order).is_ok());
        assert!(sent, "the thread for PostgreSQL has stopped");
    }

    fn poll(&mut self) -> Option<StoreEvent> {
        self.events.try_recv().ok().inspect(|event| self.schedules += u64::from(replaces_schedule(event)))
    }

    fn batch_bytes(&self) -> usize {
        self.portion.bytes()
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
        self.schedules += u64::from(replaces_schedule(&event));
        self.post.send(event);
    }

    /// Passes over what was made from an outdated schedule, which the scheduler has refused itself.
    pub async fn next(&mut self) -> Result<Batch, Stop> {
        loop {
            let (schedules, order) = self.orders.recv().await.ok_or(Stop)?;
            if schedules == self.schedules {
                return Ok(order);
            }
        }
    }

    /// Does `work`, and refuses the batches that come meanwhile.
    pub async fn refusing<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Stop> {
        let refuse = async {
            loop {
                self.next().await?;
                self.send(StoreEvent::Stored(Err(StoreError::Refused(
                    "this node has no hold on PostgreSQL".into(),
                ))));
            }
        };
        or(async { Ok(work.await) }, refuse).await
    }
}

fn replaces_schedule(event: &StoreEvent) -> bool {
    matches!(event, StoreEvent::Role(Role::Leader { schedule: Some(_), .. } | Role::Loading))
}
