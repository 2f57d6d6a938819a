//! Trying for the lease, and beginning a term whenever it is won.
//!
//! Each batch leaves a random number in the lease's row. Whenever the lease is won, that number tells
//! whether a batch in doubt was committed, and whether memory still agrees with the tables.

use std::{sync::mpsc, time::Duration};

use super::{
    Failure, Fence, Link, Session, Terms, Timer,
    claim_log::LEAST_CLAIMS,
    lease::{LeaseRequest, Tenure},
    seat::{self, Desk, Seat, Stop},
    term::{Doubt, End, Term},
};
use crate::{
    application::{
        Loader, Schedule, Settings,
        ports::{Addresses, Role, SharedEvent, StoreError, StoreEvent},
    },
    infrastructure::mailbox::Wake,
};

/// Between a standby's looks at the lease, and between tries to connect.
const LEASE_LOOK_PAUSE: Duration = Duration::from_millis(100);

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
    in_doubt: Option<Doubt>,
    /// Why writes are refused, as last logged. Empty while it leads.
    news: String,
    /// Before the next try for the lease.
    pause: Duration,
}

enum Claim {
    Won(Fence, LeaseRequest),
    /// With the leader's addresses.
    Taken(Addresses),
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
        let claiming = claim(&self.link, &mut self.session, self.holder, &self.terms.addresses, &self.tenure);
        let claim = self.desk.refusing(claiming).await?;
        self.settle_doubt(&claim);
        let failure = match claim {
            Ok(Claim::Taken(leader)) => {
                self.tenure.end();
                self.tell(
                    log::Level::Info,
                    format!("standing by: {} leads", leader.line),
                    Role::Standby(leader),
                );
                return self.wait(LEASE_LOOK_PAUSE).await;
            }
            Ok(Claim::Won(fence, request)) => {
                let session = self.session.take().expect("the claim was made through it");
                match self.lead(&session, fence, request).await {
                    End::Failed(failure) => failure,
                    End::InDoubt(batch, failure) => {
                        self.in_doubt = Some(batch);
                        failure
                    }
                    End::Stopped(_) => {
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
        let Some(Doubt { number, is_awaited }) = self.in_doubt.take() else { return };
        let cause = format!("{} did not confirm the commit", self.link.name());
        // A claim that is committed on the synchronous replicas has all earlier commits before it.
        let result = match claim {
            Ok(Claim::Won(fence, _)) if fence.last_batch == number => {
                self.last_batch = Some(number);
                Ok(())
            }
            Ok(Claim::Won(fence, _)) if Some(fence.last_batch) == self.last_batch => {
                Err(StoreError::Refused(cause))
            }
            _ => Err(StoreError::Unknown(cause)),
        };
        if is_awaited {
            self.desk.send(StoreEvent::Stored(result));
        }
    }

    async fn lead(&mut self, session: &L::Session, mut fence: Fence, request: LeaseRequest) -> End {
        let mut schedule = None;
        if self.last_batch == Some(fence.last_batch) {
            self.tenure.grant(request);
        } else {
            match self.load(session, fence, request).await {
                Ok(loaded) => schedule = Some(Box::new(loaded)),
                Err(end) => return end,
            }
        }
        let loaded = schedule.as_ref().map(|schedule| format!("; loaded {} jobs", schedule.job_count()));
        log::info!("leading{}", loaded.unwrap_or_default());
        self.news = String::new();
        self.pause = Duration::ZERO;
        self.announce(Role::Leader { lease: self.tenure.shared(), schedule });
        let name = self.link.name();
        let mut term = self.term(session, &mut fence);
        let Err(end) = term.serve(&name).await;
        if matches!(end, End::Stopped(_)) {
            term.empty_claim_log().await;
        }
        self.last_batch = Some(fence.last_batch);
        end
    }

    async fn load(
        &mut self,
        session: &L::Session,
        mut fence: Fence,
        request: LeaseRequest,
    ) -> Result<Schedule, End> {
        // Runs of the old schedule that have not begun hold the old lease.
        self.tenure.end_for_good();
        self.tenure.grant(request);
        if self.last_batch.take().is_some() {
            self.desk.send(StoreEvent::Shared(SharedEvent::Role(Role::Loading)));
        }
        let loader = Loader::new(&self.settings);
        let loaded = self.term(session, &mut fence).load(loader).await?;
        if loaded.is_err() {
            // Another node may manage. If this fails too, the lease runs out.
            self.tenure.end();
            let _ = session.release(fence).await;
            self.pause = self.terms.lease / 5 * 6;
        }
        Ok(loaded?)
    }

    fn term<'a>(&'a mut self, session: &'a L::Session, fence: &'a mut Fence) -> Term<'a, L::Session, T> {
        let Self { tenure, timer, desk, rng, settings, .. } = self;
        let least_claims = settings.bounds.count(LEAST_CLAIMS);
        Term { session, fence, tenure, timer, desk, rng, claims: None, least_claims }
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
        self.desk.send(StoreEvent::Shared(SharedEvent::Role(role)));
        let _ = self.first_try.take().map(|first_try| first_try.send(Ok(())));
    }
}

/// The session is kept only if that worked.
async fn claim<L: Link>(
    link: &L,
    kept: &mut Option<L::Session>,
    holder: i64,
    addresses: &Addresses,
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
        let request = tenure.request();
        if let Some(fence) = session.claim(holder, addresses, request.lease).await? {
            break Claim::Won(fence, request);
        }
    };
    *kept = Some(session);
    Ok(claim)
}
