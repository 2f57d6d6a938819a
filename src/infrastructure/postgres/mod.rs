//! PostgreSQL behind the `Persistence` port. docs/postgres.md describes the tables and the lease.

mod changes;
mod claims;
mod connection;
mod database;
pub mod failure;
pub mod group;
pub mod history;
mod inbox;
mod lineage;
mod parameters;
mod rows;
mod schema;
mod servers;
mod session;
pub mod transfer;

use std::{sync::mpsc, thread, time::Duration};

pub use database::Database;
use rustix::time::{ClockId, clock_gettime};

use self::{
    failure::Failure,
    group::{Member, Seat, Terms, Timer},
    session::Link,
};
use super::mailbox::Wake;
use crate::application::{Settings, ports::Addresses};

#[derive(Clone, Debug)]
struct BootTimer;

/// Returns once the store's first `Role` waits to be polled. A database that is merely absent is no error.
/// `addresses` are what standbys tell clients while this node leads.
pub fn open(
    database: &Database,
    addresses: Addresses,
    settings: Settings,
    wake: Wake,
) -> Result<Seat, String> {
    let (first_try, first_result) = mpsc::channel();
    let (link, terms) =
        (Link::new(database.clone()), Terms { addresses, lease: database.lease, seed: fastrand::u64(..) });
    let (member, mut seat) = Member::new(link, BootTimer, terms, settings, wake, first_try.clone());
    let thread = thread::Builder::new().name("postgres".into()).spawn(move || {
        let result = block_on(async {
            member.run().await;
            Ok(())
        });
        let _ = first_try.send(result.map_err(|failure| failure.to_string()));
    });
    seat.thread = Some(thread.map_err(|error| format!("cannot start a thread for PostgreSQL: {error}"))?);
    first_result.recv().expect("the thread sends before it ends").map(|()| seat)
}

impl Timer for BootTimer {
    /// Unlike the monotonic clock, this one goes on while the machine is suspended.
    fn now(&self) -> Duration {
        clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
    }

    async fn sleep_until(&self, at: Duration) {
        if let Some(left) = at.checked_sub(self.now()) {
            tokio::time::sleep(left).await;
        }
    }
}

/// The client library needs a runtime. This one has only the calling thread.
fn block_on<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|error| Failure::Broken(error.to_string()))?.block_on(work)
}
