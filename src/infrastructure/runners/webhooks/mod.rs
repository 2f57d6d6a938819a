//! The http runner: one thread with non-blocking sockets for all webhooks, which starts with the first.
//!
//! It runs on mio, rustls and ureq-proto. A short success that arrives whole is read with httparse alone, which
//! allocates nothing. Host names are looked up on other threads. A second thread for webhooks would gain about 4%, and
//! keep twice the connections open to a receiver.

mod connections;
mod dial;
mod exchange;
mod origins;
mod request;
pub mod response;
mod table;
#[cfg(test)]
mod tests;

use std::{collections::VecDeque, io, net::SocketAddr, rc::Rc, sync::Arc, time::Duration};

use foldhash::{HashMap, HashSet};
use mio::{Events, Poll, Token, Waker};
use parking_lot::{Mutex, MutexGuard};

use self::{
    connections::Connections,
    exchange::Delivery,
    request::{Origin, Template},
};
use super::address::within_reach;
use crate::{
    application::ports::{Attempt, Clock, Finished, Outcome},
    domain::{Id, Rule},
    infrastructure::{clock::SystemClock, mailbox::Post, resolver, shortage},
};

const WAKER: Token = Token(usize::MAX);
/// Orders, and events, that are handled before the other kind has its go.
const PER_TURN: usize = 256;
/// How long a timeout is put off while there are more events than a turn takes.
const BACKLOG_GRACE: Duration = Duration::from_millis(100);
/// All are forgotten when there are more.
const TEMPLATES: usize = 1024;

type Found = io::Result<Vec<SocketAddr>>;
/// As `resolver::look_up_apart`.
type LookUp = fn(&str, u16, Box<dyn FnOnce(Found) + Send>) -> io::Result<()>;

/// Dropping it cuts all connections. Their attempts get no outcome.
pub struct Webhooks {
    inbox: Inbox,
    finished: Post<Finished>,
    most_connections: usize,
    look_up: LookUp,
}

#[derive(Clone, Default)]
struct Inbox(Arc<Mutex<Orders>>);

#[derive(Default)]
struct Orders {
    waiting: VecDeque<Order>,
    /// `None` while there is no thread.
    waker: Option<Arc<Waker>>,
    /// The thread is in `poll`, or about to be, and nobody has woken it.
    is_asleep: bool,
}

enum Order {
    Start(Attempt, Duration),
    Cancel(Id),
    Found(Origin, Found),
    MakeWay,
    Stop,
}

struct Worker {
    poll: Poll,
    inbox: Inbox,
    connections: Connections,
    templates: HashMap<Id, (Arc<Rule>, Rc<Template>)>,
    finished: Post<Finished>,
    look_up: LookUp,
    /// Another run lacks what this thread has, so it ends as soon as it has no work.
    is_in_the_way: bool,
}

impl Webhooks {
    /// The scheduler starts no more attempts at once than `most_connections`.
    pub fn new(most_connections: usize, finished: Post<Finished>) -> Self {
        Self {
            inbox: Inbox::default(),
            finished,
            most_connections,
            look_up: |host, port, deliver| resolver::look_up_apart(host, port, deliver),
        }
    }

    pub fn start(&self, attempt: Attempt, timeout: Duration) {
        let mut orders = self.inbox.0.lock();
        if orders.waker.is_none() {
            match self.spawn() {
                Ok(waker) => orders.waker = Some(Arc::new(waker)),
                Err(error) => {
                    let outcome = Outcome::shortage(format!("cannot start the thread for webhooks: {error}"));
                    return self.finished.send(Finished { attempt, outcome });
                }
            }
        }
        Inbox::add(orders, Order::Start(attempt, timeout));
    }

    /// Closes the attempt's connection.
    pub fn stop(&self, job: &Id) {
        self.inbox.send(Order::Cancel(job.clone()));
    }

    /// Idle connections are closed, and an idle thread ends.
    pub fn make_way(&self) {
        self.inbox.send(Order::MakeWay);
    }

    fn spawn(&self) -> io::Result<Waker> {
        let poll = Poll::new()?;
        let (waker, registry) = (Waker::new(poll.registry(), WAKER)?, poll.registry().try_clone()?);
        let (inbox, finished, most, look_up) =
            (self.inbox.clone(), self.finished.clone(), self.most_connections, self.look_up);
        shortage::spawn("ztick-webhooks", shortage::SMALL_STACK_BYTES, 0, move || {
            let (connections, templates) = (Connections::new(most, registry), HashMap::default());
            Worker { poll, inbox, connections, templates, finished, look_up, is_in_the_way: false }.serve();
        })?;
        Ok(waker)
    }
}

impl Drop for Webhooks {
    fn drop(&mut self) {
        self.inbox.send(Order::Stop);
    }
}

impl Inbox {
    /// Does nothing while there is no thread.
    fn send(&self, order: Order) {
        let orders = self.0.lock();
        if orders.waker.is_some() {
            Self::add(orders, order);
        }
    }

    fn add(mut orders: MutexGuard<'_, Orders>, order: Order) {
        orders.waiting.push_back(order);
        let waker = std::mem::take(&mut orders.is_asleep).then(|| orders.waker.clone()).flatten();
        drop(orders);
        waker.into_iter().for_each(|waker| waker.wake().expect("an eventfd takes every write"));
    }
}

impl Worker {
    fn serve(&mut self) {
        let (mut events, mut taken) = (Events::with_capacity(PER_TURN), Vec::new());
        let mut attempts = Vec::new();
        while let Some(may_sleep) = self.prepare_to_sleep() {
            let next =
                self.connections.table.next_alarm().map(|at| at.saturating_sub(SystemClock.monotonic()));
            match self.poll.poll(&mut events, if may_sleep { next } else { Some(Duration::ZERO) }) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result.expect("epoll fails only for a bad argument"),
            }
            let mut orders = self.inbox.0.lock();
            let count = orders.waiting.len().min(PER_TURN);
            taken.extend(orders.waiting.drain(..count));
            orders.is_asleep = false;
            drop(orders);

            // Events come first, so that no request goes to a connection that is known to be closed.
            self.connections.now = SystemClock.monotonic();
            let connections = &mut self.connections;
            std::mem::take(&mut connections.again).into_iter().for_each(|number| connections.visit(number));
            events.iter().filter(|event| event.token() != WAKER).for_each(|event| connections.note(event));
            // An answer may be waiting among the events that did not fit.
            connections.expire(if events.iter().count() < PER_TURN { Duration::ZERO } else { BACKLOG_GRACE });
            // The scheduler picks the next jobs while these orders go out.
            self.finished.send_all(self.connections.finished.drain(..));
            let mut cancelled = HashSet::default();
            for order in taken.drain(..) {
                match order {
                    Order::Start(attempt, timeout) => {
                        // That cancel was for an attempt which has ended since.
                        cancelled.remove(&attempt.job);
                        attempts.extend(self.prepare(attempt, timeout));
                    }
                    Order::Cancel(job) => drop(cancelled.insert(job)),
                    Order::Found(origin, found) => {
                        let allowed = found.and_then(|found| within_reach(found, origin.reach));
                        self.connections.end_lookup(&origin, &allowed, false);
                    }
                    Order::MakeWay => {
                        while self.connections.close_one_spare() {}
                        self.is_in_the_way = true;
                    }
                    Order::Stop => return,
                }
            }
            // Back to back, since the kernel's work on each request drives the code that makes them out of the caches.
            attempts.drain(..).for_each(|delivery| self.connections.start(delivery));
            if !cancelled.is_empty() {
                self.connections.cancel(&cancelled);
            }
            self.begin_lookups();
            self.finished.send_all(self.connections.finished.drain(..));
        }
    }

    /// Returns whether it has nothing to do but wait. `None` if the thread should end.
    fn prepare_to_sleep(&mut self) -> Option<bool> {
        let mut orders = self.inbox.0.lock();
        orders.is_asleep = orders.waiting.is_empty() && self.connections.again.is_empty();
        let is_idle = !self.connections.table.has_attempts() && !self.connections.origins.has_lookups();
        if orders.is_asleep && is_idle && self.is_in_the_way {
            *orders = Orders::default();
            return None;
        }
        Some(orders.is_asleep)
    }

    /// `None` if it has failed already.
    fn prepare(&mut self, attempt: Attempt, timeout: Duration) -> Option<Box<Delivery>> {
        match self.template(&attempt.rule) {
            Ok(template) => Some(Box::new(Delivery::new(attempt, template, timeout, self.connections.now))),
            Err(error) => {
                self.finished.send(Finished { attempt, outcome: Outcome::failure(error) });
                None
            }
        }
    }

    fn template(&mut self, rule: &Arc<Rule>) -> Result<Rc<Template>, String> {
        if let Some((_, template)) =
            self.templates.get(&rule.id).filter(|(known, _)| Arc::ptr_eq(known, rule))
        {
            return Ok(Rc::clone(template));
        }
        if self.templates.len() >= TEMPLATES {
            self.templates.clear();
        }
        let template = Rc::new(Template::of(rule)?);
        self.templates.insert(rule.id.clone(), (Arc::clone(rule), Rc::clone(&template)));
        Ok(template)
    }

    fn begin_lookups(&mut self) {
        while let Some(origin) = self.connections.origins.next_lookup() {
            let (inbox, asked) = (self.inbox.clone(), origin.clone());
            let deliver = Box::new(move |found| inbox.send(Order::Found(asked, found)));
            if let Err(error) = (self.look_up)(&origin.host, origin.port, deliver) {
                self.connections.end_lookup(&origin, &Err(error), true);
            }
        }
    }
}
