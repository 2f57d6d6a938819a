//! PostgreSQL behind the `Persistence` port. docs/postgres.md describes the tables and the lease.

mod changes;
mod database;
mod failure;
mod lease;
mod member;
mod parameters;
mod rows;
mod session;
pub mod transfer;

use std::{
    sync::mpsc::{self, Receiver},
    thread::{self, JoinHandle},
};

pub use database::Database;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use self::{
    failure::Failure,
    member::{Batch, Member},
};
use super::mailbox::{Wake, mailbox};
use crate::application::{
    Record, Settings,
    ports::{Persistence, Role, StoreEvent},
};

/// Dropping it waits for the batch under way, and hands the lease over.
pub struct Postgres {
    /// It never holds more than two: a batch, and an outdated one before it.
    batches: Option<UnboundedSender<Batch>>,
    events: Receiver<StoreEvent>,
    schedules: u64,
    thread: Option<JoinHandle<()>>,
}

impl Postgres {
    /// Returns once its first `Role` waits to be polled. A database that is merely absent is no error.
    /// `address` is what standbys tell clients while this node leads.
    pub fn open(
        database: &Database,
        address: String,
        settings: Settings,
        wake: Wake,
    ) -> Result<Self, String> {
        let ((batches, inbox), (post, events)) = (unbounded_channel(), mailbox(wake.clone()));
        let (first_try, first_result) = mpsc::channel();
        let member = Member::new(database.clone(), address, settings, inbox, (post, wake), first_try.clone());
        let thread = thread::Builder::new().name("postgres".into()).spawn(move || {
            let result = block_on(async {
                member.run().await;
                Ok(())
            });
            let _ = first_try.send(result.map_err(|failure| failure.to_string()));
        });
        let thread = Some(thread.map_err(|error| format!("cannot start a thread for PostgreSQL: {error}"))?);
        first_result.recv().expect("the thread sends before it ends")?;
        Ok(Self { batches: Some(batches), events, schedules: 0, thread })
    }
}

impl Persistence for Postgres {
    fn name(&self) -> &'static str {
        "postgres"
    }

    fn submit(&mut self, records: &[Record]) {
        let batch = Batch { records: records.to_vec(), schedules: self.schedules };
        let sent = self.batches.as_ref().is_some_and(|batches| batches.send(batch).is_ok());
        assert!(sent, "the thread for PostgreSQL has stopped");
    }

    fn poll(&mut self) -> Option<StoreEvent> {
        let event = self.events.try_recv().ok()?;
        self.schedules +=
            u64::from(matches!(event, StoreEvent::Role(Role::Leader { schedule: Some(_), .. })));
        Some(event)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.batches = None;
        // A panic has been reported by its own thread.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// The client library needs a runtime. This one has only the calling thread.
fn block_on<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| Failure::Broken(error.to_string()))?;
    let result = runtime.block_on(work);
    // A name lookup may be stuck.
    runtime.shutdown_background();
    result
}
