//! The shared store, as docs/postgres.md describes it, and each node's connection to it.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    rc::Rc,
    task::Poll,
    time::Duration,
};

use fastrand::Rng;

use crate::{
    application::{
        Loader, Record, Schedule,
        ports::{Addresses, Call, FoundCalls, Receipt},
    },
    domain::Id,
    infrastructure::postgres::{
        failure::Failure,
        group::{Batch, ClaimEntry, ClaimLog, Fence, Link, Page, Session, Timer, trusted},
    },
    simulation::{
        model::{Inbox, State},
        ports::Outside,
        tally::count,
    },
};

/// Few, so that a pass takes several pages.
const PAGE_CALLS: usize = 2;

pub struct Database {
    pub tables: Tables,
    pub now: Duration,
    pub lease: Duration,
    rng: Rng,
    /// Statements on their way, each with the time at which it commits.
    coming: Vec<(Duration, Effect)>,
}

type Effect = Box<dyn FnOnce(&mut Tables)>;

#[derive(Default)]
pub struct Tables {
    pub fence: Fence,
    pub address: String,
    pub expires_at: Duration,
    /// The rows of jobs and rules.
    rows: State,
    claims: Vec<ClaimEntry>,
    /// What those two say together.
    pub state: State,
    pub inbox: Inbox,
    /// What a replica that has stopped following has.
    pub stale_copy: (Fence, State),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Weather {
    #[default]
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

/// One node's connection to the database. It serves as its own session too.
#[derive(Clone)]
pub struct Connection {
    pub database: Rc<RefCell<Database>>,
    pub weather: Rc<Cell<Weather>>,
    pub outside: Outside,
}

impl Database {
    pub fn new(rng: &mut Rng) -> Self {
        let lease = Duration::from_millis(rng.u64(1000..3000));
        Self { tables: Tables::default(), now: Duration::ZERO, lease, rng: rng.fork(), coming: Vec::new() }
    }

    pub fn pass(&mut self, time: Duration) {
        self.now += time;
        self.coming.sort_by_key(|(at, _)| *at);
        let due = self.coming.partition_point(|(at, _)| *at <= self.now);
        self.coming.drain(..due).for_each(|(_, effect)| effect(&mut self.tables));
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

    fn store(&mut self, batch: Batch) {
        batch.records.iter().for_each(|record| self.rows.apply(record));
        self.claims.retain(|entry| !batch.claims.dropped.contains(&entry.serial));
        self.claims.extend(batch.claims.added.inspect(|_| count("entry in the log of claims")));
        assert!(self.claims.is_sorted_by(|one, next| one.serial < next.serial), "a serial is used twice");
        self.state = self.rows.clone();
        let mut claims: Vec<&Record> = Vec::new();
        for record in self.claims.iter().flat_map(|entry| &entry.records) {
            claims.retain(|claim| claim.job_id() != record.job_id());
            claims.extend(matches!(record, Record::Progress(_)).then_some(record));
        }
        claims.into_iter().for_each(|claim| self.state.apply(claim));
        for taken in batch.taken {
            self.inbox.borrow_mut().retain(|(id, serial), _| *id != taken.id || *serial > taken.serial);
        }
    }

    fn is_free(&self, holder: i64, now: Duration) -> bool {
        self.fence.holder == holder || self.expires_at <= now
    }

    /// The last call for each id, the highest id first.
    fn calls(&self) -> Vec<Call> {
        let inbox = self.inbox.borrow();
        let rows: Vec<_> = inbox.iter().rev().collect();
        let calls = rows.chunk_by(|(one, _), (other, _)| one.0 == other.0).map(|rows| {
            let ((id, serial), job) = rows[0];
            Call {
                receipt: Receipt { id: id.clone(), serial: *serial },
                job: job.clone().map(Into::into),
                last_removal: rows.iter().find(|(_, job)| job.is_none()).map(|((_, serial), _)| *serial),
                rows: rows.len() as u64,
            }
        });
        calls.collect()
    }
}

impl Connection {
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
            let arrival = database.now + database.part_of_lease(0.0, if is_late { 2.0 } else { 0.01 });
            let commit = if commits && weather == Weather::Slow {
                database.part_of_lease(0.5, 0.6)
            } else {
                Duration::ZERO
            };
            if weather != Weather::Cut && (!is_late || database.rng.bool()) {
                let effect = move |tables: &mut _| answer.set(Some(effect(tables, arrival)));
                database.coming.push((arrival + commit, Box::new(effect)));
            }
            (breaks, self.outside.now() + trusted(database.lease))
        };
        let mut has_waited = false;
        poll_fn(|_| {
            let is_cut =
                std::mem::replace(&mut has_waited, true) && (breaks || self.weather.get() == Weather::Cut);
            match answer.take().filter(|_| weather != Weather::BlackHole) {
                _ if is_cut => Poll::Ready(Err(Failure::Broken("the connection broke".into()))),
                Some(answer) => Poll::Ready(Ok(answer)),
                None if self.outside.now() >= give_up_at => {
                    Poll::Ready(Err(Failure::Broken("no answer".into())))
                }
                None => Poll::Pending,
            }
        })
        .await
    }
}

impl Link for Connection {
    type Session = Self;

    fn name(&self) -> String {
        "the database".into()
    }

    async fn connect(&self) -> Result<Self, Failure> {
        self.ask(false, |_, _| ()).await.map(|()| self.clone())
    }
}

impl Session for Connection {
    fn is_closed(&self) -> bool {
        self.weather.get() == Weather::Cut
    }

    async fn look(&self, holder: i64) -> Result<Option<Addresses>, Failure> {
        let leader = |tables: &Tables| Addresses { line: tables.address.clone(), http: None };
        self.ask(false, move |tables, now| (!tables.is_free(holder, now)).then(|| leader(tables))).await
    }

    async fn claim(
        &self,
        holder: i64,
        addresses: &Addresses,
        lease: Duration,
    ) -> Result<Option<Fence>, Failure> {
        let address = addresses.line.clone();
        let claim = move |tables: &mut Tables, now| {
            tables.is_free(holder, now).then(|| {
                tables.fence.epoch += 1;
                tables.fence.holder = holder;
                tables.address = address;
                tables.expires_at = tables.expires_at.max(now + lease);
                tables.fence
            })
        };
        self.ask(true, claim).await
    }

    async fn load(&self, mut loader: Loader) -> Result<(Fence, Schedule), Failure> {
        let is_stale = self.weather.get() == Weather::Misrouted;
        let read = move |tables: &mut Tables, _| {
            let fresh = || ((tables.fence, tables.rows.clone()), tables.claims.clone());
            if is_stale { (tables.stale_copy.clone(), Vec::new()) } else { fresh() }
        };
        let ((fence, rows), claims) = self.ask(false, read).await?;
        count(if is_stale { "load from a stale copy" } else { "load" });
        let length = {
            let database = &mut *self.database.borrow_mut();
            let most = [0.1, 1.5][database.rng.usize(..2)];
            database.part_of_lease(0.0, most)
        };
        self.outside.sleep_until(self.outside.now() + length).await;
        rows.records().chain(ClaimLog::of(claims).into_records()).for_each(|record| loader.add(record));
        Ok((fence, loader.finish()))
    }

    async fn renew(&self, fence: Fence, lease: Duration) -> Result<bool, Failure> {
        self.ask(true, move |tables, now| tables.renew(fence, now + lease)).await
    }

    async fn store(
        &self,
        fence: Fence,
        number: i64,
        lease: Duration,
        batch: Batch,
    ) -> Result<Option<Duration>, Failure> {
        let (outside, batch_number) = (self.outside.clone(), self.outside.lock().last_batch);
        let on_rows = self.database.borrow_mut().part_of_lease(0.0, 0.005);
        let store = move |tables: &mut Tables, now| {
            let is_held = tables.renew(fence, now + lease);
            if is_held {
                tables.fence.last_batch = number;
                if batch.is_awaited {
                    outside.note_fate(batch_number, true);
                } else {
                    count("batch that only moves claims");
                }
                tables.store(batch);
            }
            is_held.then_some(on_rows)
        };
        let stored = self.ask(true, store).await;
        count(match stored {
            Ok(Some(_)) => "batch",
            Ok(None) => "batch fenced out",
            Err(Failure::Broken(_)) => "batch in doubt",
            Err(_) => "batch refused",
        });
        stored
    }

    async fn read_claims(&self) -> Result<Vec<ClaimEntry>, Failure> {
        self.ask(false, |tables, _| tables.claims.clone()).await
    }

    async fn read_calls(&self, below: Option<&str>, _most_bytes: usize) -> Result<Page, Failure> {
        let below = below.map(Id::unchecked);
        let read = move |tables: &mut Tables, _| {
            let mut calls = tables.calls();
            calls.retain(|call| below.as_ref().is_none_or(|below| call.receipt.id < *below));
            calls.truncate(PAGE_CALLS);
            let last = calls.get(PAGE_CALLS - 1).map(|call| call.receipt.id.to_string());
            Page { last, calls, ..Page::default() }
        };
        self.ask(false, read).await
    }

    async fn find_calls(&self, ids: &[Id]) -> Result<FoundCalls, Failure> {
        let ids = ids.to_vec();
        let find = move |tables: &mut Tables, _| {
            let mut calls = tables.calls();
            let all_ids = (calls.len() < PAGE_CALLS)
                .then(|| calls.iter().map(|call| call.receipt.id.clone()).collect());
            calls.retain(|call| ids.contains(&call.receipt.id));
            FoundCalls { calls, all_ids }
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
