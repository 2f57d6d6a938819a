//! An endpoint's thread: takes runs from the loop, keeps their deadlines, and reconnects on demand.

use std::{
    io,
    panic::AssertUnwindSafe,
    pin::Pin,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
        mpsc,
    },
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use foldhash::HashSet;
use futures_lite::future::{self, FutureExt};
use tokio::time::{Sleep, sleep, timeout};

use super::{Address, Desk, Failure, RUNTIME, session};
use crate::{
    application::ports::{Attempt, Finished},
    domain::Id,
    infrastructure::{
        mailbox::{Post, Wake, mailbox},
        shortage,
    },
};

/// What a connection gets to close in good order.
const FAREWELL: Duration = Duration::from_secs(2);
/// While runs keep coming, a broker's thread looks for more this often, so the loop need not wake it.
const BROKER_LOOK_PAUSE: Duration = Duration::from_millis(1);
/// In the count of reserved runs, marks a thread that takes no more.
const RETIRED: u64 = 1 << 63;

/// The loop's handle on the thread.
pub struct Endpoint {
    post: Post<Order>,
    reserved: Arc<AtomicU64>,
}

enum Order {
    Start { attempt: Attempt, timeout: Duration },
    Cancel(Id),
    MakeWay,
    Stop,
}

struct Serving<'a> {
    address: &'a Address,
    desk: &'a Desk,
    orders: mpsc::Receiver<Order>,
    wake: Wake,
    reserved: Arc<AtomicU64>,
    received: u64,
    session: Option<Session<'a>>,
    timer: Pin<Box<Sleep>>,
    idle: Duration,
    idle_since: Option<Instant>,
    /// Another run lacks what this thread has, so it ends as soon as it has no work.
    is_in_the_way: bool,
}

type Session<'a> = Pin<Box<dyn Future<Output = Result<(), Failure>> + 'a>>;

impl Endpoint {
    /// Starts the thread, with its first run reserved.
    pub fn spawn_reserved(address: Address, finished: Post<Finished>, idle: Duration) -> io::Result<Self> {
        let waker = Arc::new(OnceLock::<Waker>::new());
        let to_ring = Arc::clone(&waker);
        let wake = Wake::new(move || to_ring.get().into_iter().for_each(Waker::wake_by_ref));
        let (post, orders) = mailbox(wake.clone());
        let reserved = Arc::new(AtomicU64::new(1));
        let endpoint = Self { post, reserved: Arc::clone(&reserved) };
        // The AMQP library has a thread for each connection too.
        let helpers = address.url.scheme().starts_with("amqp").into();
        shortage::spawn("ztick-broker", shortage::USUAL_STACK_BYTES, helpers, move || {
            let (desk, _context) = (Desk::new(finished), RUNTIME.enter());
            let mut serving = Serving {
                address: &address,
                desk: &desk,
                orders,
                wake,
                reserved,
                received: 0,
                session: None,
                timer: Box::pin(sleep(idle)),
                idle,
                idle_since: None,
                is_in_the_way: false,
            };
            RUNTIME.block_on(async {
                future::poll_fn(|cx| {
                    waker.get_or_init(|| cx.waker().clone());
                    serving.poll(cx)
                })
                .await;
                serving.say_goodbye().await;
            });
        })?;
        Ok(endpoint)
    }

    /// Keeps the thread alive for one `send`. False if it has retired.
    pub fn reserve(&self) -> bool {
        self.reserved.fetch_add(1, Ordering::AcqRel) < RETIRED
    }

    pub fn send(&self, attempt: Attempt, timeout: Duration) {
        self.post.send(Order::Start { attempt, timeout });
    }

    pub fn stop(&self, job: &Id) {
        self.post.send(Order::Cancel(job.clone()));
    }

    pub fn make_way(&self) {
        self.post.send(Order::MakeWay);
    }

    pub fn has_retired(&self) -> bool {
        self.reserved.load(Ordering::Acquire) >= RETIRED
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.post.send(Order::Stop);
    }
}

impl Serving<'_> {
    /// Ready when the thread should end.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let before = self.received;
            self.take_orders();
            // While runs flow, replies and the timer bring us back, and the loop saves its system calls.
            let flowing = self.received > before;
            if !flowing {
                self.wake.rearm();
                self.take_orders();
            }
            if self.desk.is_closed() {
                return Poll::Ready(());
            }
            let now = Instant::now();
            self.desk.expire(now);
            self.drive_session(cx);

            // A connection that the broker has blocked is kept, or a retry would leave a copy in another.
            if self.received > before || self.desk.has_obstacle() && !self.is_in_the_way {
                self.idle_since = None;
            }
            let idle = if self.is_in_the_way { Duration::ZERO } else { self.idle };
            let next =
                self.desk.next_deadline().unwrap_or_else(|| *self.idle_since.get_or_insert(now) + idle);
            if self.idle_since.is_some() && next <= now && self.retire() {
                return Poll::Ready(());
            }
            self.timer.as_mut().reset(if flowing { next.min(now + BROKER_LOOK_PAUSE) } else { next }.into());
            if self.timer.poll(cx).is_pending() {
                return Poll::Pending;
            }
        }
    }

    fn take_orders(&mut self) {
        let (mut now, mut cancelled) = (None, HashSet::default());
        for order in self.orders.try_iter() {
            let (attempt, timeout) = match order {
                Order::Start { attempt, timeout } => (attempt, timeout),
                Order::Cancel(job) => {
                    cancelled.insert(job);
                    continue;
                }
                Order::MakeWay => {
                    self.is_in_the_way = true;
                    continue;
                }
                Order::Stop => return self.desk.close(),
            };
            self.received += 1;
            // That cancel was for an attempt which has ended since.
            cancelled.remove(&attempt.job);
            self.desk.add(attempt, timeout, *now.get_or_insert_with(Instant::now) + timeout);
        }
        if !cancelled.is_empty() {
            self.desk.drop_unsent(&cancelled);
        }
    }

    /// A kept session is polled before it sends, which is when it notices that the peer has gone.
    fn drive_session(&mut self, cx: &mut Context<'_>) {
        let (address, desk) = (self.address, self.desk);
        while self.session.is_some() || desk.next_deadline().is_some() {
            let current = self.session.get_or_insert_with(|| {
                // Every start must be answered, or its job would stay `triggered`.
                let guarded = AssertUnwindSafe(session(address, desk)).catch_unwind();
                Box::pin(async {
                    guarded.await.unwrap_or_else(|_| Err(Failure::Lasting("the runner panicked".into())))
                })
            });
            let failure = match current.poll(cx) {
                Poll::Ready(Err(failure)) => failure,
                Poll::Ready(Ok(())) => {
                    Failure::Passing(format!("the connection to {} was closed", address.peer()))
                }
                Poll::Pending if desk.is_stalled() => {
                    Failure::Passing(format!("{} does not answer", address.peer()))
                }
                Poll::Pending => return desk.keep_connection(),
            };
            self.session = None;
            desk.end_connection(&failure);
        }
    }

    /// Fails if a run is on its way here.
    fn retire(&self) -> bool {
        self.reserved.compare_exchange(self.received, RETIRED, Ordering::AcqRel, Ordering::Acquire).is_ok()
    }

    async fn say_goodbye(&mut self) {
        self.desk.close();
        if let Some(session) = self.session.take() {
            _ = timeout(FAREWELL, session).await;
        }
    }
}
