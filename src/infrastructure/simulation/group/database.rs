//! The shared store, as docs/postgres.md describes it, and each node's way to it.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    future::poll_fn,
    rc::Rc,
    task::Poll,
    time::Duration,
};

use fastrand::Rng;

use super::clock::{NodeClock, Time};
use crate::{
    application::{
        Loader, Record, Schedule,
        ports::{Call, FoundCalls, Receipt},
    },
    domain::{Id, Job},
    infrastructure::{
        postgres::{
            failure::Failure,
            group::{Batch, Fence, Link, Page, Session, Timer, trusted},
        },
        simulation::Tally,
    },
};

/// Few, so that a pass takes several pages.
const PAGE_CALLS: usize = 2;

pub struct Database {
    pub tables: Tables,
    pub time: Time,
    pub lease: Duration,
    pub rng: Rng,
    pub tally: Tally,
    /// Statements on their way, each with the time at which it commits.
    coming: Vec<(Duration, Effect)>,
}

type Effect = Box<dyn FnOnce(&mut Tables)>;

#[derive(Default)]
pub struct Tables {
    pub fence: Fence,
    pub address: String,
    pub expires_at: Duration,
    pub records: Vec<Record>,
    /// By id and serial. `None` for a removal.
    pub inbox: BTreeMap<(Id, i64), Option<Job>>,
    /// What a replica that has stopped following has: its lease, and so many of the records.
    pub stale_copy: (Fence, usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Weather {
    Fine,
    /// A commit takes most of the time that it may.
    Slow,
    /// Connections break, and no new ones are made.
    Cut,
    /// Statements arrive much later, or never, and no answer comes back.
    BlackHole,
    /// Connections often break, before or after a commit.
    Doubtful,
    Refusing,
    /// A new connection reaches the stale copy.
    Misrouted,
}

/// One node's way to the database. It serves as its own session too.
#[derive(Clone)]
pub struct Way {
    pub database: Rc<RefCell<Database>>,
    pub weather: Rc<Cell<Weather>>,
    pub clock: NodeClock,
}

impl Database {
    pub fn new(tables: Tables, lease: Duration, rng: Rng) -> Self {
        Self { tables, time: Time::default(), lease, rng, tally: Tally::default(), coming: Vec::new() }
    }

    pub fn commit_what_is_due(&mut self) {
        self.coming.sort_by_key(|(at, _)| *at);
        let due = self.coming.partition_point(|(at, _)| *at <= self.time.now());
        self.coming.drain(..due).for_each(|(_, effect)| effect(&mut self.tables));
    }

    pub fn is_at_rest(&self) -> bool {
        self.coming.is_empty()
    }

    fn part_of_lease(&mut self, least: f64, most: f64) -> Duration {
        self.lease.mul_f64(least + (most - least) * self.rng.f64())
    }
}

impl Tables {
    fn renew(&mut self, fence: Fence, until: Duration) -> bool {
        let is_held = self.fence == fence;
        if is_held {
            self.expires_at = self.expires_at.max(until);
        }
        is_held
    }

    fn is_free(&self, holder: i64, now: Duration) -> bool {
        self.fence.holder == holder || self.expires_at <= now
    }
}

impl Way {
    /// `effect` is given the time at which the statement arrived, which is when the server reads its clock.
    async fn ask<T: 'static>(
        &self,
        commits: bool,
        effect: impl FnOnce(&mut Tables, Duration) -> T + 'static,
    ) -> Result<T, Failure> {
        let (answer, weather) = (Rc::new(Cell::new(None)), self.weather.get());
        let (breaks, give_up_at) = {
            let (database, answer) = (&mut *self.database.borrow_mut(), Rc::clone(&answer));
            let breaks = weather == Weather::Cut || weather == Weather::Doubtful && database.rng.u8(..4) == 0;
            if weather == Weather::Refusing && commits && database.rng.bool() {
                return Err(Failure::Refused("refused".into()));
            }
            let is_late = breaks && database.rng.bool() || weather == Weather::BlackHole;
            let arrival = database.time.now() + database.part_of_lease(0.0, if is_late { 2.0 } else { 0.01 });
            let commit = if commits && weather == Weather::Slow {
                database.part_of_lease(0.5, 0.6)
            } else {
                Duration::ZERO
            };
            if weather != Weather::Cut && (!is_late || database.rng.bool()) {
                let effect = move |tables: &mut _| answer.set(Some(effect(tables, arrival)));
                database.coming.push((arrival + commit, Box::new(effect)));
            }
            (breaks, self.clock.now() + trusted(database.lease))
        };
        let mut has_waited = false;
        poll_fn(|_| {
            let is_cut =
                std::mem::replace(&mut has_waited, true) && (breaks || self.weather.get() == Weather::Cut);
            match answer.take().filter(|_| weather != Weather::BlackHole) {
                _ if is_cut => Poll::Ready(Err(Failure::Broken("the connection broke".into()))),
                Some(answer) => Poll::Ready(Ok(answer)),
                None if self.clock.now() >= give_up_at => {
                    Poll::Ready(Err(Failure::Broken("no answer".into())))
                }
                None => Poll::Pending,
            }
        })
        .await
    }
}

impl Link for Way {
    type Session = Self;

    fn name(&self) -> String {
        "the database".into()
    }

    async fn connect(&self) -> Result<Self, Failure> {
        self.ask(false, |_, _| ()).await.map(|()| self.clone())
    }
}

impl Session for Way {
    fn is_closed(&self) -> bool {
        self.weather.get() == Weather::Cut
    }

    async fn look(&self, holder: i64) -> Result<Option<String>, Failure> {
        self.ask(false, move |tables, now| (!tables.is_free(holder, now)).then(|| tables.address.clone()))
            .await
    }

    async fn claim(&self, holder: i64, address: &str, lease: Duration) -> Result<Option<Fence>, Failure> {
        let address = address.to_owned();
        let claim = move |tables: &mut Tables, now| {
            tables.is_free(holder, now).then(|| {
                (tables.fence.epoch, tables.fence.holder, tables.address) =
                    (tables.fence.epoch + 1, holder, address);
                tables.expires_at = tables.expires_at.max(now + lease);
                tables.fence
            })
        };
        self.ask(true, claim).await
    }

    async fn load(&self, mut loader: Loader) -> Result<(Fence, Schedule), Failure> {
        let is_stale = self.weather.get() == Weather::Misrouted;
        let read = move |tables: &mut Tables, _| {
            let (fence, records) =
                if is_stale { tables.stale_copy } else { (tables.fence, tables.records.len()) };
            (fence, tables.records[..records].to_vec())
        };
        let (fence, records) = self.ask(false, read).await?;
        let length = {
            let database = &mut *self.database.borrow_mut();
            database.tally.count(if is_stale { "load from a stale copy" } else { "load" });
            let most = [0.1, 1.5][database.rng.usize(..2)];
            database.part_of_lease(0.0, most)
        };
        self.clock.sleep_until(self.clock.now() + length).await;
        records.into_iter().for_each(|record| loader.add(record));
        Ok((fence, loader.finish()))
    }

    async fn renew(&self, fence: Fence, lease: Duration) -> Result<bool, Failure> {
        self.ask(true, move |tables, now| tables.renew(fence, now + lease)).await
    }

    async fn store(&self, fence: Fence, number: i64, lease: Duration, batch: Batch) -> Result<bool, Failure> {
        let store = move |tables: &mut Tables, now| {
            let is_held = tables.renew(fence, now + lease);
            if is_held {
                tables.fence.last_batch = number;
                tables.records.extend(batch.records);
                for taken in batch.taken {
                    tables.inbox.retain(|(id, serial), _| *id != taken.id || *serial > taken.serial);
                }
            }
            is_held
        };
        let stored = self.ask(true, store).await;
        self.database.borrow_mut().tally.count(match stored {
            Ok(true) => "batch",
            Ok(false) => "batch fenced out",
            Err(Failure::Broken(_)) => "batch in doubt",
            Err(_) => "batch refused",
        });
        stored
    }

    async fn read_calls(&self, below: Option<&str>, _most_bytes: usize) -> Result<Page, Failure> {
        let below = below.map(Id::unchecked);
        let read = move |tables: &mut Tables, _| {
            let rows = tables
                .inbox
                .iter()
                .rev()
                .filter(|((id, _), _)| below.as_ref().is_none_or(|below| id < below));
            let rows: Vec<_> = rows.collect();
            let calls = rows.chunk_by(|(a, _), (b, _)| a.0 == b.0).take(PAGE_CALLS).map(|rows| {
                let ((id, serial), job) = rows[0];
                Call {
                    receipt: Receipt { id: id.clone(), serial: *serial },
                    job: job.clone(),
                    follows_removal: false,
                    rows: rows.len() as u64,
                }
            });
            let calls: Vec<_> = calls.collect();
            Page {
                last: calls.get(PAGE_CALLS - 1).map(|call| call.receipt.id.to_string()),
                calls,
                ..Page::default()
            }
        };
        self.ask(false, read).await
    }

    async fn find_calls(&self, ids: &[Id]) -> Result<FoundCalls, Failure> {
        let ids = ids.to_vec();
        let find = move |tables: &mut Tables, _| {
            let last = |id: &Id| tables.inbox.iter().rfind(|((other, _), _)| other == id);
            let calls = ids.iter().filter_map(last).map(|((id, serial), job)| Call {
                receipt: Receipt { id: id.clone(), serial: *serial },
                job: job.clone(),
                follows_removal: false,
                rows: 1,
            });
            let all_ids = (tables.inbox.len() < PAGE_CALLS)
                .then(|| tables.inbox.keys().map(|(id, _)| id.clone()).collect());
            FoundCalls { calls: calls.collect(), all_ids }
        };
        self.ask(false, find).await
    }

    async fn release(&self, fence: Fence) -> Result<(), Failure> {
        let release = move |tables: &mut Tables, now| {
            if (tables.fence.epoch, tables.fence.holder) == (fence.epoch, fence.holder) {
                tables.expires_at = now;
            }
        };
        self.ask(true, release).await
    }
}
