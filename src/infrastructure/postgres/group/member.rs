//! Trying for the lease, and storing batches while this node has it.
//!
//! Each batch leaves a random number in the lease's row. Whenever the lease is won, that number tells
//! whether a batch in doubt was committed, and whether memory still agrees with the tables.

use std::{convert::Infallible, pin::pin, sync::mpsc, time::Duration};

use smol::future::or;

use super::{
    Batch, Failure, Fence, Link, Session, Terms, Timer,
    lease::{Ask, Tenure, trusted},
    seat::{self, Desk, Seat, Stop},
};
use crate::{
    application::{
        Loader, Record, Schedule, Settings,
        ports::{Role, StoreError, StoreEvent},
    },
    infrastructure::mailbox::Wake,
};

/// Between a standby's looks at the lease, and between tries to connect.
const LEASE_LOOK_PAUSE: Duration = Duration::from_millis(200);

pub struct Member<L: Link, T> {
    link: L,
    /// Kept while it stands by.
    session: Option<L::Session>,
    timer: T,
    terms: Terms,
    holder: i64,
    rng: fastrand::Rng,
    /// For loading.
    settings: Settings,
    desk: Desk,
    /// Hears once how the first try for the lease went.
    first_try: Option<mpsc::Sender<Result<(), String>>>,
    tenure: Tenure<T>,
    /// The number of the last batch that memory has.
    last_batch: Option<i64>,
    /// The number of a batch that has no answer yet, since the connection broke under it.
    in_doubt: Option<i64>,
    /// Why writes are refused, as last logged. Empty while it leads.
    news: String,
    /// Before the next try for the lease.
    pause: Duration,
}

enum Claim {
    Won(Fence, Ask),
    /// With the leader's address.
    Taken(String),
}

/// Why a term has ended.
enum End {
    Failed(Failure),
    Stopped,
}

impl<L: Link, T: Timer> Member<L, T> {
    pub fn new(
        link: L,
        timer: T,
        terms: Terms,
        settings: Settings,
        wake: Wake,
        first_try: mpsc::Sender<Result<(), String>>,
    ) -> (Self, Seat) {
        let ((seat, desk), mut rng) = (seat::ends(wake), fastrand::Rng::with_seed(terms.seed));
        let member = Self {
            link,
            session: None,
            tenure: Tenure::new(timer.clone(), terms.lease),
            timer,
            terms,
            holder: rng.i64(1..),
            rng,
            settings,
            desk,
            first_try: Some(first_try),
            last_batch: None,
            in_doubt: None,
            news: "starting".into(),
            pause: LEASE_LOOK_PAUSE,
        };
        (member, seat)
    }

    pub async fn run(mut self) {
        while self.round().await.is_ok() {}
    }

    /// One try for the lease, and the whole term if it is won.
    async fn round(&mut self) -> Result<(), Stop> {
        let claiming = claim(&self.link, &mut self.session, self.holder, &self.terms.address, &self.tenure);
        let claim = self.desk.refusing(claiming).await?;
        self.settle_doubt(&claim);
        let failure = match claim {
            Ok(Claim::Taken(leader)) => {
                self.tenure.end();
                self.tell(log::Level::Info, format!("standing by: {leader} leads"), Role::Standby(leader));
                return self.wait(LEASE_LOOK_PAUSE).await;
            }
            Ok(Claim::Won(fence, ask)) => {
                let session = self.session.take().expect("the claim was made through it");
                match self.lead(&session, fence, ask).await {
                    Err(End::Failed(failure)) => failure,
                    Err(End::Stopped) => {
                        self.tenure.end();
                        if let Err(failure) = session.release(fence).await {
                            log::warn!("cannot hand the lease over, so it runs out by itself: {failure}");
                        }
                        return Err(Stop);
                    }
                }
            }
            Err(failure) => failure,
        };

        if matches!(failure, Failure::Outdated(_)) {
            self.tenure.end();
        }
        let cause = format!("cannot use {}: {failure}", self.link.name());
        if let Some(first_try) = self.first_try.take_if(|_| matches!(failure, Failure::Setup(_))) {
            let _ = first_try.send(Err(cause));
            return Err(Stop);
        }
        let pause = std::mem::replace(&mut self.pause, LEASE_LOOK_PAUSE);
        self.tell(log::Level::Error, format!("{cause}; trying again"), Role::Cut(cause));
        self.wait(pause).await
    }

    fn settle_doubt(&mut self, claim: &Result<Claim, Failure>) {
        let Some(batch) = self.in_doubt.take() else { return };
        let cause = format!("{} did not confirm the commit", self.link.name());
        // A claim that is committed on the synchronous replicas has all earlier commits before it.
        let result = match claim {
            Ok(Claim::Won(fence, _)) if fence.last_batch == batch => {
                self.last_batch = Some(batch);
                Ok(())
            }
            Ok(Claim::Won(fence, _)) if Some(fence.last_batch) == self.last_batch => {
                Err(StoreError::Refused(cause))
            }
            _ => Err(StoreError::Unknown(cause)),
        };
        self.desk.send(StoreEvent::Stored(result));
    }

    async fn lead(&mut self, session: &L::Session, mut fence: Fence, ask: Ask) -> Result<Infallible, End> {
        let is_outdated = self.last_batch != Some(fence.last_batch);
        if is_outdated {
            // Runs of the old schedule that have not begun hold the old lease.
            self.tenure.end_for_good();
        }
        self.tenure.grant(ask);
        let schedule = if is_outdated { Some(Box::new(self.load(session, fence).await?)) } else { None };
        let loaded = schedule.as_ref().map(|schedule| format!("; loaded {} jobs", schedule.job_count()));
        log::info!("leading{}", loaded.unwrap_or_default());
        (self.last_batch, self.news, self.pause) = (Some(fence.last_batch), String::new(), Duration::ZERO);
        self.announce(Role::Leader { lease: self.tenure.shared(), schedule });
        let mut is_failing = false;
        loop {
            let renewal = async {
                self.timer.sleep_until(self.tenure.renewal()).await;
                Ok(None)
            };
            let Some(batch) = or(async { self.desk.next().await.map(Some) }, renewal).await? else {
                renew(session, fence, &mut self.tenure).await?;
                // The lease may have lapsed meanwhile, and jobs be waiting.
                self.desk.wake.wake();
                continue;
            };
            let refusal = self.store(session, &mut fence, batch).await?;
            if let Some(cause) = refusal.as_ref().filter(|_| !is_failing) {
                log::error!("{} refuses writes: {cause}", self.link.name());
            }
            is_failing = refusal.is_some();
        }
    }

    async fn load(&mut self, session: &L::Session, fence: Fence) -> Result<Schedule, End> {
        if self.last_batch.take().is_some() {
            self.desk.send(StoreEvent::Role(Role::Loading));
        }
        let loading = async {
            let mut loading = pin!(session.load(Loader::new(&self.settings)));
            // A renewal is never dropped half way, since the next statement would have to wait for it.
            let (found, schedule) = loop {
                let renewal = async {
                    self.timer.sleep_until(self.tenure.renewal()).await;
                    None
                };
                match or(async { Some(loading.as_mut().await) }, renewal).await {
                    Some(loaded) => break loaded?,
                    None => renew(session, fence, &mut self.tenure).await?,
                }
            };
            if found != fence {
                return Err(Failure::Outdated(
                    "the tables were read from a server that does not have our lease".into(),
                ));
            }
            Ok(schedule)
        };
        let loaded = self.desk.refusing(loading).await?;
        if loaded.is_err() {
            // Another node may manage. If this fails too, the lease runs out.
            self.tenure.end();
            let _ = session.release(fence).await;
            self.pause = self.terms.lease / 5 * 6;
        }
        Ok(loaded?)
    }

    /// Returns why the batch was refused, if it was and the term goes on.
    async fn store(
        &mut self,
        session: &L::Session,
        fence: &mut Fence,
        batch: Batch,
    ) -> Result<Option<Failure>, End> {
        if session.is_closed() {
            return Err(self.refuse(Failure::Broken("the connection has closed".into())).into());
        }
        let bytes = batch.records.iter().map(Record::weight_bytes).sum();
        let (number, ask, patience) = (self.rng.i64(1..), self.tenure.ask(), trusted(self.terms.lease));
        let asked_at = self.timer.now();
        match session.store(*fence, number, ask.lease, batch).await {
            Ok(true) => {
                self.desk.portion.note_stored(bytes, self.tenure.grant(ask), patience);
                (self.last_batch, fence.last_batch) = (Some(number), number);
                self.desk.send(StoreEvent::Stored(Ok(())));
                Ok(None)
            }
            Ok(false) => Err(self.refuse(deposed(&self.tenure)).into()),
            Err(failure @ Failure::Broken(_)) => {
                if self.timer.now() - asked_at >= patience / 2 {
                    self.desk.portion.note_timeout(bytes);
                }
                self.in_doubt = Some(number);
                Err(failure.into())
            }
            Err(failure @ Failure::Outdated(_)) => Err(self.refuse(failure).into()),
            Err(failure) if self.tenure.is_running() => Ok(Some(self.refuse(failure))),
            Err(failure) => Err(self.refuse(failure).into()),
        }
    }

    fn refuse(&mut self, failure: Failure) -> Failure {
        self.desk.send(StoreEvent::Stored(Err(StoreError::Refused(failure.to_string()))));
        failure
    }

    async fn wait(&mut self, pause: Duration) -> Result<(), Stop> {
        self.desk.refusing(self.timer.sleep_until(self.timer.now() + pause)).await
    }

    fn tell(&mut self, level: log::Level, news: String, role: Role) {
        if self.news != news {
            log::log!(level, "{news}");
            self.news = news;
            self.announce(role);
        }
    }

    fn announce(&mut self, role: Role) {
        self.desk.send(StoreEvent::Role(role));
        let _ = self.first_try.take().map(|first_try| first_try.send(Ok(())));
    }
}

impl From<Failure> for End {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<Stop> for End {
    fn from(_: Stop) -> Self {
        Self::Stopped
    }
}

/// The session is kept only if that worked.
async fn claim<L: Link>(
    link: &L,
    kept: &mut Option<L::Session>,
    holder: i64,
    address: &str,
    tenure: &Tenure<impl Timer>,
) -> Result<Claim, Failure> {
    let session = match kept.take() {
        Some(session) => session,
        None => link.connect().await?,
    };
    let claim = loop {
        if let Some(leader) = session.look(holder).await? {
            break Claim::Taken(leader);
        }
        let ask = tenure.ask();
        if let Some(fence) = session.claim(holder, address, ask.lease).await? {
            break Claim::Won(fence, ask);
        }
    };
    *kept = Some(session);
    Ok(claim)
}

async fn renew(session: &impl Session, fence: Fence, tenure: &mut Tenure<impl Timer>) -> Result<(), Failure> {
    let ask = tenure.ask();
    if !session.renew(fence, ask.lease).await? {
        return Err(deposed(tenure));
    }
    tenure.grant(ask);
    Ok(())
}

fn deposed(tenure: &Tenure<impl Timer>) -> Failure {
    tenure.end();
    Failure::Refused("another node has taken the lease".into())
}
