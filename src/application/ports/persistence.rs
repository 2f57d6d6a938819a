//! Storing batches of records. A store may also be a `LogStore` or a `SharedStore`.

use super::{
    log_store::{LogEvent, LogStore},
    shared_store::{SharedEvent, SharedStore},
};
use crate::application::state::Record;

/// A stream of batches, each stored whole or not at all.
pub trait Persistence: Send {
    fn name(&self) -> &'static str;
    /// Answered by one `Stored`. The next batch is submitted only after that.
    /// An empty batch stores nothing, and tells whether writing works.
    fn submit(&mut self, records: &[Record]);
    /// The next event, of any of the store's ports, in the order in which they happened.
    fn poll(&mut self) -> Option<StoreEvent>;
    /// About the most that the store can write in time in one batch, at the moment.
    fn batch_bytes(&self) -> usize {
        usize::MAX
    }
    /// How many outcomes one batch may have at the moment, so that it does not keep clients' writes waiting.
    fn batch_outcomes(&self) -> usize {
        usize::MAX
    }
    fn as_log(&mut self) -> Option<&mut dyn LogStore> {
        None
    }
    fn as_shared(&mut self) -> Option<&mut dyn SharedStore> {
        None
    }
}

pub enum StoreEvent {
    Stored(Result<(), StoreError>),
    Log(LogEvent),
    #[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "no other store is shared"))]
    Shared(SharedEvent),
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum StoreError {
    /// The batch left no trace.
    #[error("{0}")]
    Refused(String),
    /// The batch could not be taken back for certain.
    #[error("{0}")]
    Unknown(String),
}
