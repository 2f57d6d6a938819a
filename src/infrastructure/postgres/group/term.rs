//! One term as the leader: loading the tables, storing batches, reading the inbox, and keeping the lease meanwhile.

use std::{convert::Infallible, pin::pin, time::Duration};

use futures_lite::future::or;

use super::{
    Batch, ClaimLog, Failure, Fence, Page, Session, Timer,
    claim_log::{MOVED_AFTER, Moving},
    lease::Tenure,
    outcome_share::RowCounts,
    passes::Passes,
    seat::{Desk, Stop, Work},
};
use crate::{
    application::{
        Loader, Record, Schedule, StoredSize,
        ports::{SharedEvent, StoreError, StoreEvent},
    },
    domain::Id,
};

/// How long a leader that stops may go on moving claims.
const EMPTYING_TIME: Duration = Duration::from_secs(1);

pub struct Term<'a, S, T> {
    pub session: &'a S,
    pub fence: &'a mut Fence,
    pub tenure: &'a mut Tenure<T>,
    pub timer: &'a T,
    pub desk: &'a mut Desk,
    pub rng: &'a mut fastrand::Rng,
    /// `None` if it must be read again, since a batch was refused.
    pub claims: Option<ClaimLog>,
    /// As `claim_log::LEAST_CLAIMS`.
    pub least_claims: usize,
}

/// Why a term has ended.
#[derive(derive_more::From)]
pub enum End {
    Failed(Failure),
    InDoubt(Doubt, Failure),
    Stopped(Stop),
}

/// A batch that has no answer yet, since the connection broke under it.
pub struct Doubt {
    pub number: i64,
    /// As `Batch::is_awaited`.
    pub is_awaited: bool,
}

impl<S: Session, T: Timer> Term<'_, S, T> {
    pub async fn load(&mut self, loader: Loader) -> Result<Result<Schedule, Failure>, Stop> {
        let Self { session, fence, tenure, timer, .. } = self;
        let loading = async {
            let mut loading = pin!(session.load(loader));
            // A renewal is never dropped half way, since the next statement would have to wait for it.
            let (found, schedule) = loop {
                match until(*timer, tenure.renewal(), loading.as_mut()).await {
                    Some(loaded) => break loaded?,
                    None => renew(*session, **fence, tenure).await?,
                }
            };
            if found != **fence {
                let cause = "the tables were read from a server that does not have our lease";
                return Err(Failure::Outdated(cause.into()));
            }
            Ok(schedule)
        };
        self.desk.refusing(loading).await
    }

    /// `name` is the database's, for the log.
    pub async fn serve(&mut self, name: &str) -> Result<Infallible, End> {
        let (mut passes, mut is_failing) = (Passes::default(), false);
        self.claims = Some(ClaimLog::of(self.session.read_claims().await?));
        loop {
            let next_read = passes.next_read(self.timer.now(), self.desk).unwrap_or(Duration::MAX);
            let next_move = self.claims.as_ref().and_then(ClaimLog::next_move).unwrap_or(Duration::MAX);
            let wake_at = next_read.min(next_move).min(self.tenure.renewal());
            let order = until(self.timer, wake_at, self.desk.next()).await.transpose()?.flatten();
            let moving = || (next_move <= self.timer.now()).then(|| Work::Store(Batch::default()));
            match order.or_else(moving) {
                Some(Work::Store(batch)) => {
                    let is_awaited = batch.is_awaited;
                    let refusal = self.store(batch).await?;
                    if let Some(cause) = refusal.as_ref().filter(|_| !is_failing) {
                        log::error!("{name} refuses writes: {cause}");
                    }
                    is_failing = refusal.is_some();
                    if !is_awaited {
                        // As after a renewal.
                        self.desk.wake.wake();
                    }
                }
                other => {
                    if let Some(Work::FindCalls(ids)) = other {
                        self.find_calls(&ids).await?;
                    }
                    if self.tenure.renewal() <= self.timer.now() {
                        renew(self.session, *self.fence, self.tenure).await?;
                        // The lease may have lapsed meanwhile, and jobs be waiting.
                        self.desk.wake.wake();
                    }
                }
            }
            if next_read <= self.timer.now() {
                self.read_calls(&mut passes).await?;
            }
        }
    }

    /// For a clean stop, so that `jobs` alone says all. What it leaves is still there for the next leader.
    pub async fn empty_claim_log(&mut self) {
        let give_up_at = self.timer.now() + EMPTYING_TIME;
        while self.claims.as_ref().and_then(ClaimLog::next_move).is_some() && self.timer.now() < give_up_at {
            let _ = self.try_store(Batch::default(), Duration::ZERO).await;
        }
    }

    /// Returns why the batch was refused, if it was and the term goes on.
    async fn store(&mut self, batch: Batch) -> Result<Option<Failure>, End> {
        let is_awaited = batch.is_awaited;
        let result = self.try_store(batch, MOVED_AFTER).await;
        let answer = match &result {
            Ok(None) => Ok(()),
            Ok(Some(failure)) | Err(End::Failed(failure)) => Err(StoreError::Refused(failure.to_string())),
            Err(End::InDoubt(..) | End::Stopped(_)) => return result,
        };
        if is_awaited {
            self.desk.send(StoreEvent::Stored(answer));
        }
        result
    }

    async fn try_store(&mut self, mut batch: Batch, moved_after: Duration) -> Result<Option<Failure>, End> {
        let claims = self.claims.take();
        if self.session.is_closed() {
            return Err(Failure::Broken("the connection has closed".into()).into());
        }
        let mut claims = match claims {
            Some(claims) => claims,
            None => ClaimLog::of(self.session.read_claims().await?),
        };
        let bytes = batch.records.iter().map(Record::stored_bytes).sum();
        let (most_claims, most_bytes) =
            (self.desk.outcome_share.limit().get(), self.desk.portion.bytes() / 4);
        let moving =
            Moving { added_by: self.timer.now().saturating_sub(moved_after), most_claims, most_bytes };
        batch.claims = claims.divide(&mut batch.records, self.least_claims, moving, self.timer.now());
        let (counts, is_awaited) = (RowCounts::of(&batch.records), batch.is_awaited);
        let (number, request, patience) = (self.rng.i64(1..), self.tenure.request(), self.tenure.patience());
        let stored = self.session.store(*self.fence, number, request.lease, batch).await;
        let took = self.timer.now() - request.at;
        match stored {
            Ok(Some(on_rows)) => {
                self.tenure.grant(request);
                self.fence.last_batch = number;
                self.claims = Some(claims);
                self.desk.portion.note_success(bytes, took, patience);
                self.desk.outcome_share.note_batch(counts, took, on_rows, self.timer.now());
                Ok(None)
            }
            Ok(None) => Err(deposed(self.tenure).into()),
            Err(failure @ Failure::Broken(_)) => {
                self.desk.portion.note_failure(bytes, took, patience);
                Err(End::InDoubt(Doubt { number, is_awaited }, failure))
            }
            Err(failure @ Failure::Outdated(_)) => Err(failure.into()),
            Err(failure) if self.tenure.is_running() => Ok(Some(failure)),
            Err(failure) => Err(failure.into()),
        }
    }

    async fn read_calls(&mut self, passes: &mut Passes) -> Result<(), Failure> {
        let below = passes.begin_read(self.timer.now(), self.desk);
        let (most_bytes, asked_at) = (self.desk.page_portion.bytes(), self.timer.now());
        let read = self.session.read_calls(below, most_bytes).await;
        let (took, patience) = (self.timer.now() - asked_at, self.tenure.patience());
        let page = match read {
            Ok(page) => {
                let jobs = page.calls.iter().filter_map(|call| call.job.as_ref());
                self.desk.page_portion.note_success(
                    jobs.map(|new| new.job.view().stored_bytes()).sum(),
                    took,
                    patience,
                );
                page
            }
            Err(failure) => {
                self.desk.page_portion.note_failure(most_bytes, took, patience);
                let (Failure::Refused(cause) | Failure::Setup(cause)) = failure else { return Err(failure) };
                Page { fault: Some(cause), ..Page::default() }
            }
        };
        passes.end_read(page, self.desk);
        Ok(())
    }

    async fn find_calls(&mut self, ids: &[Id]) -> Result<(), Failure> {
        let (found, failure) = match self.session.find_calls(ids).await {
            Ok(found) => (Ok(found), None),
            Err(Failure::Refused(cause) | Failure::Setup(cause)) => (Err(cause), None),
            Err(failure) => (Err(failure.to_string()), Some(failure)),
        };
        self.desk.send(StoreEvent::Shared(SharedEvent::Found(found)));
        failure.map_or(Ok(()), Err)
    }
}

/// `None` if the time comes first.
async fn until<T>(timer: &impl Timer, at: Duration, work: impl Future<Output = T>) -> Option<T> {
    let waiting = async {
        timer.sleep_until(at).await;
        None
    };
    or(async { Some(work.await) }, waiting).await
}

async fn renew(session: &impl Session, fence: Fence, tenure: &mut Tenure<impl Timer>) -> Result<(), Failure> {
    let request = tenure.request();
    if !session.renew(fence, request.lease).await? {
        return Err(deposed(tenure));
    }
    tenure.grant(request);
    Ok(())
}

fn deposed(tenure: &Tenure<impl Timer>) -> Failure {
    tenure.end();
    Failure::Refused("another node has taken the lease".into())
}
