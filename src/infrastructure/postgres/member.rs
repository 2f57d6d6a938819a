//! One daemon's part in its group: trying for the lease, and storing batches while it has it.
//!
//! Each batch leaves a random number in the lease's row. Whenever the lease is won, that number tells
//! whether a batch in doubt was committed, and whether memory still agrees with the tables.

use std::{
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use smol::future::or;
use tokio::{
    sync::{mpsc::UnboundedReceiver, oneshot},
    time::{sleep, timeout},
};

use super::{
    Database, block_on,
    changes::Changes,
    failure::Failure,
    lease::{LEASE, LEASE_RENEWAL, LocalLease},
    session::{Claim, Fence, IfMissing, Session},
};
use crate::{
    application::{
        Loader, Record, Schedule, Settings,
        ports::{Lease, Role, StoreError, StoreEvent},
    },
    infrastructure::mailbox::{Post, Wake},
};

/// Between a standby's looks at the lease, and between tries to connect.
const LEASE_LOOK_PAUSE: Duration = Duration::from_millis(200);

pub struct Batch {
    pub records: Vec<Record>,
    /// How many schedules the scheduler had been handed when it made this batch.
    pub schedules: u64,
}

pub struct Member {
    link: Link,
    /// For loading.
    settings: Settings,
    inbox: Inbox,
    post: Post<StoreEvent>,
    wake: Wake,
    /// Hears once how the first try for the lease went.
    first_try: Option<mpsc::Sender<Result<(), String>>>,
    lease: Arc<LocalLease>,
    /// The number of the last batch that memory has.
    last_batch: Option<i64>,
    /// The number of a batch that has no answer yet, since the connection broke under it.
    in_doubt: Option<i64>,
    /// Why writes are refused, as last logged. Empty while it leads.
    news: String,
    /// Before the next try for the lease.
    pause: Duration,
}

struct Inbox {
    batches: UnboundedReceiver<Batch>,
    /// How many the scheduler has been sent.
    schedules: u64,
}

struct Link {
    database: Database,
    address: String,
    holder: i64,
    session: Option<Session>,
}

/// The scheduler has gone.
struct Stop;

impl Member {
    pub fn new(
        database: Database,
        address: String,
        settings: Settings,
        inbox: UnboundedReceiver<Batch>,
        (post, wake): (Post<StoreEvent>, Wake),
        first_try: mpsc::Sender<Result<(), String>>,
    ) -> Self {
        let link = Link { database, address, holder: fastrand::i64(1..), session: None };
        let inbox = Inbox { batches: inbox, schedules: 0 };
        let (lease, last_batch, in_doubt) = Default::default();
        let (first_try, news) = (Some(first_try), "starting".into());
        Self {
            link,
            settings,
            inbox,
            post,
            wake,
            first_try,
            lease,
            last_batch,
            in_doubt,
            news,
            pause: LEASE_LOOK_PAUSE,
        }
    }

    pub async fn run(mut self) {
        while self.round().await.is_ok() {}
    }

    /// One try for the lease, and the whole term if it is won.
    async fn round(&mut self) -> Result<(), Stop> {
        let claim = self.inbox.refusing(&self.post, self.link.claim()).await?;
        self.settle_doubt(&claim);
        let failure = match claim {
            Ok(Claim::Taken(leader)) => {
                self.lease.end();
                self.tell(log::Level::Info, format!("standing by: {leader} leads"), Role::Standby(leader));
                return self.inbox.refusing(&self.post, sleep(LEASE_LOOK_PAUSE)).await;
            }
            Ok(Claim::Won { fence, last_batch }) => {
                let session = self.link.session.take().expect("the claim was made through it");
                match self.lead(&session, fence, last_batch).await {
                    Ok(failure) => failure,
                    Err(Stop) => {
                        self.lease.end();
                        if let Err(failure) = session.extend(fence, 0.0).await {
                            log::warn!("cannot hand the lease over, so it runs out by itself: {failure}");
                        }
                        return Err(Stop);
                    }
                }
            }
            Err(failure) => failure,
        };

        let cause = format!("cannot use {}: {failure}", self.link.database.name());
        if let Some(first_try) = self.first_try.take_if(|_| matches!(failure, Failure::Setup(_))) {
            let _ = first_try.send(Err(cause));
            return Err(Stop);
        }
        let pause = std::mem::replace(&mut self.pause, LEASE_LOOK_PAUSE);
        self.tell(log::Level::Error, format!("{cause}; trying again"), Role::Cut(cause));
        self.inbox.refusing(&self.post, sleep(pause)).await
    }

    fn settle_doubt(&mut self, claim: &Result<Claim, Failure>) {
        let Some(batch) = self.in_doubt.take() else { return };
        let cause = format!("the connection to {} broke", self.link.database.name());
        let result = match claim {
            Ok(Claim::Won { last_batch, .. }) if *last_batch == batch => {
                self.last_batch = Some(batch);
                Ok(())
            }
            Ok(Claim::Won { last_batch, .. }) if Some(*last_batch) == self.last_batch => {
                Err(StoreError::Refused(cause))
            }
            _ => Err(StoreError::Unknown(cause)),
        };
        self.post.send(StoreEvent::Stored(result));
    }

    /// Returns why the term ended.
    async fn lead(&mut self, session: &Session, fence: Fence, last_batch: i64) -> Result<Failure, Stop> {
        let mut schedule = None;
        if self.last_batch != Some(last_batch) {
            // Runs of the old schedule that have not begun hold the old lease, which stays ended.
            std::mem::take(&mut self.lease).end();
            let (database, loader) = (self.link.database.clone(), Loader::new(&self.settings));
            let loading = async {
                session.upgrade(fence).await?;
                or(load(database, loader), async { Err(keep(session, fence).await) }).await
            };
            match self.inbox.refusing(&self.post, loading).await? {
                Ok(loaded) => schedule = Some(Box::new(loaded)),
                Err(failure) => {
                    // Another node may manage. If this fails too, the lease runs out.
                    let _ = session.extend(fence, 0.0).await;
                    self.pause = LEASE + LEASE_RENEWAL;
                    return Ok(failure);
                }
            }
        }
        // This also shows that nobody else wrote during the load.
        if let Err(failure) = self.renewing(session.extend(fence, LEASE.as_secs_f64())).await {
            return Ok(failure);
        }
        let loaded = schedule.as_ref().map(|schedule| format!("; loaded {} jobs", schedule.job_count()));
        log::info!("leading{}", loaded.unwrap_or_default());
        self.inbox.schedules += u64::from(schedule.is_some());
        (self.last_batch, self.news, self.pause) = (Some(last_batch), String::new(), Duration::ZERO);
        self.announce(Role::Leader { lease: self.lease.clone(), schedule });
        self.serve(session, fence).await
    }

    async fn serve(&mut self, session: &Session, fence: Fence) -> Result<Failure, Stop> {
        let mut is_failing = false;
        loop {
            let Ok(batch) = timeout(self.lease.until_renewal(), self.inbox.next()).await else {
                if let Err(failure) = self.renewing(session.extend(fence, LEASE.as_secs_f64())).await {
                    return Ok(failure);
                }
                // The lease may have lapsed meanwhile, and jobs be waiting.
                self.wake.wake();
                continue;
            };
            let records = batch.ok_or(Stop)?;
            if session.is_closed() {
                let cause = "the connection has closed";
                self.post.send(StoreEvent::Stored(Err(StoreError::Refused(cause.into()))));
                return Ok(Failure::Broken(cause.into()));
            }
            let number = fastrand::i64(1..);
            match self.renewing(session.store(fence, number, &Changes::of(records))).await {
                Ok(()) => {
                    (self.last_batch, is_failing) = (Some(number), false);
                    self.post.send(StoreEvent::Stored(Ok(())));
                }
                Err(failure @ Failure::Broken(_)) => {
                    self.in_doubt = Some(number);
                    return Ok(failure);
                }
                Err(failure) => {
                    self.post.send(StoreEvent::Stored(Err(StoreError::Refused(failure.to_string()))));
                    if !self.lease.is_running() {
                        return Ok(failure);
                    }
                    if !std::mem::replace(&mut is_failing, true) {
                        log::error!("{} refuses writes: {failure}", self.link.database.name());
                    }
                }
            }
        }
    }

    /// For a statement that renews the lease, and says whether that was still ours.
    async fn renewing(&self, statement: impl Future<Output = Result<bool, Failure>>) -> Result<(), Failure> {
        let asked_at = LocalLease::now();
        if !statement.await? {
            self.lease.end();
            return Err(deposed());
        }
        self.lease.renew_from(asked_at);
        Ok(())
    }

    fn tell(&mut self, level: log::Level, news: String, role: Role) {
        if self.news != news {
            log::log!(level, "{news}");
            self.news = news;
            self.announce(role);
        }
    }

    fn announce(&mut self, role: Role) {
        self.post.send(StoreEvent::Role(role));
        let _ = self.first_try.take().map(|first_try| first_try.send(Ok(())));
    }
}

impl Link {
    /// The session is kept only if that worked.
    async fn claim(&mut self) -> Result<Claim, Failure> {
        let session = match self.session.take() {
            Some(session) => session,
            None => Session::open(&self.database, IfMissing::Create).await?,
        };
        let claim = session.claim(self.holder, &self.address).await?;
        self.session = Some(session);
        Ok(claim)
    }
}

impl Inbox {
    /// Passes over a batch that was made from an outdated schedule, which the scheduler has refused itself.
    async fn next(&mut self) -> Option<Vec<Record>> {
        loop {
            let Batch { records, schedules } = self.batches.recv().await?;
            if schedules == self.schedules {
                return Some(records);
            }
        }
    }

    /// Does `work`, and refuses the batches that come meanwhile.
    async fn refusing<T>(
        &mut self,
        post: &Post<StoreEvent>,
        work: impl Future<Output = T>,
    ) -> Result<T, Stop> {
        let refuse = async {
            while self.next().await.is_some() {
                post.send(StoreEvent::Stored(Err(StoreError::Refused(
                    "this node has no hold on PostgreSQL".into(),
                ))));
            }
            Err(Stop)
        };
        or(async { Ok(work.await) }, refuse).await
    }
}

/// On a thread and a connection of its own, so that the lease is kept however long it takes.
async fn load(database: Database, loader: Loader) -> Result<Schedule, Failure> {
    let (sender, loaded) = oneshot::channel();
    let work = move || {
        let schedule =
            block_on(async { Session::open(&database, IfMissing::Fail).await?.load(loader).await });
        let _ = sender.send(schedule.map(|mut schedule| {
            schedule.open();
            schedule
        }));
    };
    thread::Builder::new()
        .name("load".into())
        .spawn(work)
        .map_err(|error| Failure::Broken(error.to_string()))?;
    loaded.await.expect("the thread sends before it ends")
}

/// Renews the lease until that fails.
async fn keep(session: &Session, fence: Fence) -> Failure {
    loop {
        sleep(LEASE_RENEWAL).await;
        match session.extend(fence, LEASE.as_secs_f64()).await {
            Ok(true) => {}
            Ok(false) => return deposed(),
            Err(failure) => return failure,
        }
    }
}

fn deposed() -> Failure {
    Failure::Refused("another node has taken the lease".into())
}
