//! The threads that keep the logfile's waiting away from the loop: one writes, one compacts.

use std::{
    io,
    path::Path,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicU64, Ordering},
        mpsc::{self, Receiver, Sender},
    },
    thread::{self, JoinHandle},
};

use super::{Location, OpenError, format::Frame, log::Log, recovery::recover};
use crate::{
    application::{
        Record, Schedule,
        ports::{Clock, Persistence, StoreEvent},
    },
    infrastructure::{
        clock::SystemClock,
        mailbox::{Post, Wake, mailbox},
    },
};

/// Dropping it waits for the batch under way, abandons a compaction and closes the file.
pub struct Logfile {
    shared: Arc<Shared>,
    events: Receiver<StoreEvent>,
    writer: Option<Worker<Frame>>,
    compactor: Option<Worker<(Frame, bool)>>,
}

struct Shared {
    log: Mutex<Log>,
    /// The log's end, for the loop, which must not wait for the lock.
    end: AtomicU64,
    post: Post<StoreEvent>,
}

struct Worker<T> {
    work: Sender<T>,
    thread: JoinHandle<()>,
}

impl Logfile {
    pub fn open(path: &Path, fsync: bool, wake: Wake) -> Result<(Self, Schedule), OpenError> {
        let location = Location::prepare(path)?;
        let (log, schedule) = recover(&location, fsync, &mut fastrand::Rng::new(), SystemClock.now())?;
        let (post, events) = mailbox(wake);
        let shared = Arc::new(Shared { end: AtomicU64::new(log.end()), log: Mutex::new(log), post });
        let writer = Worker::spawn("logfile", &shared, Shared::write)?;
        Ok((Self { shared, events, writer: Some(writer), compactor: None }, schedule))
    }
}

impl Persistence for Logfile {
    fn name(&self) -> &'static str {
        "logfile"
    }

    fn submit(&mut self, records: &[Record]) {
        let sent = self.writer.as_ref().is_some_and(|writer| writer.work.send(Frame::of(records)).is_ok());
        assert!(sent, "the logfile's writer has stopped");
    }

    fn poll(&mut self) -> Option<StoreEvent> {
        self.events.try_recv().ok()
    }

    fn log_bytes(&self) -> Option<u64> {
        Some(self.shared.end.load(Ordering::Relaxed))
    }

    fn compact(&mut self) {
        let compactor = Worker::spawn("compaction", &self.shared, |shared, slices| {
            let result = shared.compact(&slices).map_err(|error| error.to_string());
            shared.post.send(StoreEvent::Compacted(result));
        });
        match compactor {
            Ok(compactor) => self.compactor = Some(compactor),
            Err(error) => self.shared.post.send(StoreEvent::Compacted(Err(error.to_string()))),
        }
    }

    fn slice(&mut self, records: &[Record], last: bool) {
        if let Some(compactor) = &self.compactor {
            // A compactor that has stopped has said why.
            let _ = compactor.work.send((Frame::of(records), last));
        }
    }
}

impl Drop for Logfile {
    fn drop(&mut self) {
        self.compactor.take().into_iter().for_each(Worker::join);
        self.writer.take().into_iter().for_each(Worker::join);
        if let Ok(Err(error)) = self.shared.log.lock().map(|mut log| log.close()) {
            log::warn!("the logfile was not closed cleanly; the next start recovers it: {error}");
        }
    }
}

impl Shared {
    fn write(&self, frames: Receiver<Frame>) {
        let mut failing = false;
        for frame in frames {
            let mut log = self.log();
            let result = log.append(frame);
            match (&result, failing) {
                (Err(error), false) => {
                    log::error!("cannot write the logfile, so writes are refused: {error}")
                }
                (Ok(()), true) => log::info!("the logfile takes writes again"),
                _ => {}
            }
            failing = result.is_err();
            self.end.store(log.end(), Ordering::Relaxed);
            // Sent under the lock: a batch that a compaction will not copy is applied before its first slice.
            self.post.send(StoreEvent::Stored(result));
        }
    }

    fn compact(&self, slices: &Receiver<(Frame, bool)>) -> io::Result<()> {
        let mut rewrite = self.log().begin_rewrite()?;
        self.post.send(StoreEvent::SliceWanted);
        loop {
            let (frame, last) = slices.recv().map_err(|_| io::Error::other("shutting down"))?;
            rewrite.append(frame)?;
            if last {
                break;
            }
            self.post.send(StoreEvent::SliceWanted);
        }
        // Each round has less to copy, and leaves little for the moment in which writes must wait.
        for _ in 0..3 {
            rewrite.catch_up(self.end.load(Ordering::Relaxed))?;
            rewrite.sync()?;
        }
        let mut log = self.log();
        let old_file = log.adopt(rewrite);
        self.end.store(log.end(), Ordering::Relaxed);
        drop(log);
        old_file.map(drop)
    }

    fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock().expect("a panic while writing leaves the log in an unknown state")
    }
}

impl<T: Send + 'static> Worker<T> {
    fn spawn(name: &str, shared: &Arc<Shared>, run: fn(&Shared, Receiver<T>)) -> io::Result<Self> {
        let (work, receiver) = mpsc::channel();
        let shared = shared.clone();
        Ok(Self {
            work,
            thread: thread::Builder::new().name(name.into()).spawn(move || run(&shared, receiver))?,
        })
    }

    fn join(self) {
        drop(self.work);
        // A panic has been reported by its own thread.
        let _ = self.thread.join();
    }
}
