//! Storing and compacting, in steps that block. `Logfile` takes them on threads, and the simulation
//! in whatever order its seed says.

use std::{
    io,
    sync::{
        Mutex, MutexGuard,
        atomic::{AtomicU64, Ordering},
    },
};

use super::{format::Frame, log::Log, rewrite::Rewrite};
use crate::{
    application::ports::{StoreError, StoreEvent},
    infrastructure::mailbox::Post,
};

/// Each round has less to copy, and leaves little for the moment in which writes must wait.
const CATCH_UP_ROUNDS: u8 = 3;

pub struct Engine {
    log: Mutex<Log>,
    /// The log's end, for the loop, which must not wait for the lock.
    end: AtomicU64,
    post: Post<StoreEvent>,
}

/// How far a compaction has come. Dropping it abandons the compaction.
pub enum Compaction {
    Asked,
    /// Its next step needs the slice that it has asked the scheduler for.
    Slicing(Rewrite),
    CatchingUp(Rewrite, u8),
}

/// Part of the live state, and whether it is the last.
pub type Slice = (Frame, bool);

impl Engine {
    pub fn new(log: Log, post: Post<StoreEvent>) -> Self {
        Self { end: AtomicU64::new(log.end()), log: Mutex::new(log), post }
    }

    pub fn end(&self) -> u64 {
        self.end.load(Ordering::Relaxed)
    }

    pub fn store(&self, frame: Frame) -> Result<(), StoreError> {
        let mut log = self.log();
        let result = log.append(frame);
        self.end.store(log.end(), Ordering::Relaxed);
        // Sent under the lock: a batch that a compaction will not copy is applied before its first slice.
        self.post.send(StoreEvent::Stored(result.clone()));
        result
    }

    /// Takes one step. `None` once the scheduler has been told of the end, good or bad.
    pub fn compact(&self, stage: Compaction, slice: impl FnOnce() -> Option<Slice>) -> Option<Compaction> {
        let next = self.step(stage, slice);
        match next {
            Ok(Some(Compaction::Slicing(_))) => self.post.send(StoreEvent::SliceWanted),
            Ok(Some(_)) => {}
            Ok(None) => self.post.send(StoreEvent::Compacted(Ok(()))),
            Err(ref error) => self.fail_compaction(error),
        }
        next.ok().flatten()
    }

    pub fn fail_compaction(&self, error: &io::Error) {
        self.post.send(StoreEvent::Compacted(Err(error.to_string())));
    }

    pub fn close(&self) -> Result<(), StoreError> {
        // After a panic while writing, the log is left for the next start to recover.
        self.log.lock().map_or(Ok(()), |mut log| log.close())
    }

    fn step(
        &self,
        stage: Compaction,
        slice: impl FnOnce() -> Option<Slice>,
    ) -> io::Result<Option<Compaction>> {
        Ok(Some(match stage {
            Compaction::Asked => Compaction::Slicing(self.changing(Log::begin_rewrite)?),
            Compaction::Slicing(mut rewrite) => {
                let (frame, last) = slice().ok_or_else(|| io::Error::other("shutting down"))?;
                rewrite.append(frame)?;
                if last {
                    Compaction::CatchingUp(rewrite, CATCH_UP_ROUNDS)
                } else {
                    Compaction::Slicing(rewrite)
                }
            }
            Compaction::CatchingUp(rewrite, 0) => {
                // The old file closes after the lock is released, since that can take long.
                return self.changing(|log| log.adopt(rewrite)).map(|_old_file| None);
            }
            Compaction::CatchingUp(mut rewrite, rounds) => {
                rewrite.catch_up(self.end())?;
                rewrite.sync()?;
                Compaction::CatchingUp(rewrite, rounds - 1)
            }
        }))
    }

    /// For whatever may put another file in the log's place.
    fn changing<T>(&self, change: impl FnOnce(&mut Log) -> T) -> T {
        let mut log = self.log();
        let result = change(&mut log);
        self.end.store(log.end(), Ordering::Relaxed);
        result
    }

    fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock().expect("a panic while writing leaves the log in an unknown state")
    }
}
