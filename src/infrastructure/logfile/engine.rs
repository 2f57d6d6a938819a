//! Storing and compacting, in steps that block. `Logfile` takes them on threads, and the simulation
//! in whatever order its seed says.

use std::{
    io,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
};

use super::{format::Frame, log::Log, rewrite::Rewrite};
use crate::{
    application::ports::{LogEvent, Space, StoreError, StoreEvent},
    infrastructure::mailbox::Post,
};

/// Each round has less to copy, and leaves little for the moment in which writes must wait.
const CATCH_UP_ROUNDS: u8 = 3;

pub struct Engine {
    log: Mutex<Log>,
    /// For the loop, which must not wait for the log's lock. This one is held only to copy the figures.
    space: Mutex<Space>,
    bytes_to_keep: AtomicU64,
    copy_bytes: AtomicU64,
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
    pub fn new(mut log: Log, post: Post<StoreEvent>) -> Self {
        log.keep_free(0);
        Self {
            space: Mutex::new(log.space()),
            bytes_to_keep: AtomicU64::new(0),
            copy_bytes: AtomicU64::new(0),
            log: Mutex::new(log),
            post,
        }
    }

    pub fn space(&self) -> Space {
        *self.space.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn keep_free(&self, bytes: u64, copy_bytes: u64) {
        self.copy_bytes.store(copy_bytes, Ordering::Relaxed);
        self.bytes_to_keep.store(bytes, Ordering::Relaxed);
    }

    /// `None` if the log is lost, and the batch will come again.
    pub fn store(&self, frame: Frame) -> Option<Result<(), StoreError>> {
        let mut log = self.log();
        let result = match log.is_lost() {
            Ok(true) => None,
            Ok(false) => Some(log.append(frame)),
            Err(error) => Some(Err(StoreError::Refused(error.to_string()))),
        };
        self.publish(&log);
        // Sent under the lock: a batch that a compaction will not copy is applied before its first slice.
        self.post.send(result.clone().map_or(StoreEvent::Log(LogEvent::Lost), StoreEvent::Stored));
        self.tend(&mut log);
        result
    }

    pub fn inspect(&self) {
        let mut log = self.log();
        let is_lost = log.is_lost().unwrap_or(false);
        log.measure_again();
        self.tend(&mut log);
        self.post.send(StoreEvent::Log(LogEvent::Inspected { is_lost }));
    }

    /// Takes one step. `None` once the scheduler has been told of the end, good or bad.
    pub fn compact(&self, stage: Compaction, slice: impl FnOnce() -> Option<Slice>) -> Option<Compaction> {
        let next = self.step(stage, slice);
        if !matches!(next, Ok(Some(_))) {
            let mut log = self.log();
            log.end_rewrite();
            self.tend(&mut log);
        }
        match next {
            Ok(Some(Compaction::Slicing(_))) => self.post.send(StoreEvent::Log(LogEvent::SliceWanted)),
            Ok(Some(_)) => {}
            Ok(None) => self.post.send(StoreEvent::Log(LogEvent::Compacted(Ok(())))),
            Err(ref error) => self.post.send(StoreEvent::Log(LogEvent::Compacted(Err(error.to_string())))),
        }
        next.ok().flatten()
    }

    pub fn close(&self) -> Result<(), StoreError> {
        // After a panic while writing, the log is left for the next start to recover.
        let Ok(mut log) = self.log.lock() else { return Ok(()) };
        let result = log.close();
        // The room is still needed at the next start.
        self.tend(&mut log);
        result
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
                rewrite.catch_up(self.space().log_bytes)?;
                rewrite.sync()?;
                Compaction::CatchingUp(rewrite, rounds - 1)
            }
        }))
    }

    /// For whatever may put another file in the log's place.
    fn changing<T>(&self, change: impl FnOnce(&mut Log) -> T) -> T {
        let mut log = self.log();
        log.copy_bytes = self.copy_bytes.load(Ordering::Relaxed);
        let result = change(&mut log);
        self.publish(&log);
        result
    }

    fn tend(&self, log: &mut Log) {
        log.keep_free(self.bytes_to_keep.load(Ordering::Relaxed));
        self.publish(log);
    }

    fn publish(&self, log: &Log) {
        *self.space.lock().unwrap_or_else(PoisonError::into_inner) = log.space();
    }

    fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock().expect("a panic while writing leaves the log in an unknown state")
    }
}
