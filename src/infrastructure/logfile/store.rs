//! The threads that keep the logfile's waiting away from the loop: one writes, one compacts.
//!
//! io_uring would not help: with it one client is 6% to 8% slower, and fifty are no faster.

use std::{
    io,
    path::Path,
    sync::{
        Arc,
        mpsc::{self, Receiver, Sender},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use super::{
    Location, OpenError,
    disk::why_irreplaceable,
    engine::{Compaction, Engine, Slice},
    format::Frame,
    recovery::recover,
};
use crate::{
    application::{
        Loader, Record, Schedule, Settings,
        ports::{Clock, LogStore, Persistence, Space, StoreEvent},
    },
    infrastructure::{
        clock::SystemClock,
        mailbox::{Wake, mailbox},
        shortage::SMALL_STACK_BYTES,
        spin::Spin,
    },
};

/// How long the writer stays awake for the next batch: enough for a local client to answer a reply.
const SPIN_FOR_BATCH: Duration = Duration::from_micros(100);

/// Dropping it waits for the batch under way, abandons a compaction and closes the file.
pub struct Logfile {
    engine: Arc<Engine>,
    events: Receiver<StoreEvent>,
    writer: Option<Background<Task>>,
    /// It is there from the start, since a thread may not be had when the file needs writing again.
    /// `None` asks it for a compaction.
    compactor: Option<Background<Option<Slice>>>,
}

enum Task {
    Store(Frame),
    Inspect,
}

struct Background<T> {
    work: Sender<T>,
    thread: JoinHandle<()>,
}

impl Logfile {
    pub fn open(
        path: &Path,
        fsync: bool,
        settings: &Settings,
        wake: Wake,
    ) -> Result<(Self, Schedule), OpenError> {
        if let Some(why) = why_irreplaceable(path, settings.compaction_interval.is_some()) {
            return Err(io::Error::other(why).into());
        }
        let location = Location::prepare(path)?;
        let (log, schedule) =
            recover(&location, fsync, Loader::new(settings), &mut fastrand::Rng::new(), SystemClock.now())?;
        let (post, events) = mailbox(wake);
        let engine = Arc::new(Engine::new(log, post));
        let writer = Background::spawn("logfile", &engine, write)?;
        let compactor = Background::spawn("compaction", &engine, compact)?;
        Ok((Self { engine, events, writer: Some(writer), compactor: Some(compactor) }, schedule))
    }

    fn tell_compactor(&self, slice: Option<Slice>) {
        let sent = self.compactor.as_ref().is_some_and(|compactor| compactor.work.send(slice).is_ok());
        assert!(sent, "the logfile's compactor has stopped");
    }

    fn ask(&self, task: Task) {
        assert!(
            self.writer.as_ref().is_some_and(|writer| writer.work.send(task).is_ok()),
            "the logfile's writer has stopped"
        );
    }
}

impl Persistence for Logfile {
    fn name(&self) -> &'static str {
        "logfile"
    }

    fn submit(&mut self, records: &[Record]) {
        self.ask(Task::Store(Frame::of(records)));
    }

    fn poll(&mut self) -> Option<StoreEvent> {
        self.events.try_recv().ok()
    }

    fn as_log(&mut self) -> Option<&mut dyn LogStore> {
        Some(self)
    }
}

impl LogStore for Logfile {
    fn space(&self) -> Space {
        self.engine.space()
    }

    fn keep_free(&mut self, bytes: u64, copy_bytes: u64) {
        self.engine.keep_free(bytes, copy_bytes);
    }

    fn inspect(&mut self) {
        self.ask(Task::Inspect);
    }

    fn compact(&mut self) {
        self.tell_compactor(None);
    }

    fn slice(&mut self, records: &[Record], last: bool) {
        self.tell_compactor(Some((Frame::of(records), last)));
    }
}

impl Drop for Logfile {
    fn drop(&mut self) {
        self.compactor.take().into_iter().for_each(Background::join);
        self.writer.take().into_iter().for_each(Background::join);
        if let Err(error) = self.engine.close() {
            log::warn!("the logfile was not closed cleanly; the next start recovers it: {error}");
        }
    }
}

fn write(engine: &Engine, tasks: Receiver<Task>) {
    let (mut failing, mut spin) = (false, Spin::default());
    while let Some(task) = spin.wait(SPIN_FOR_BATCH, || tasks.try_recv().ok()).or_else(|| tasks.recv().ok()) {
        let Task::Store(frame) = task else {
            engine.inspect();
            continue;
        };
        let Some(result) = engine.store(frame) else { continue };
        match (&result, failing) {
            (Err(error), false) => log::error!("cannot write the logfile, so writes are refused: {error}"),
            (Ok(()), true) => log::info!("the logfile takes writes again"),
            _ => {}
        }
        failing = result.is_err();
    }
}

fn compact(engine: &Engine, orders: Receiver<Option<Slice>>) {
    while orders.recv().is_ok() {
        let mut stage = Compaction::Asked;
        while let Some(next) = engine.compact(stage, || orders.recv().ok().flatten()) {
            stage = next;
        }
    }
}

impl<T: Send + 'static> Background<T> {
    fn spawn(name: &str, engine: &Arc<Engine>, run: fn(&Engine, Receiver<T>)) -> io::Result<Self> {
        let (work, receiver) = mpsc::channel();
        let engine = engine.clone();
        let thread = thread::Builder::new()
            .name(name.into())
            .stack_size(SMALL_STACK_BYTES)
            .spawn(move || run(&engine, receiver))?;
        Ok(Self { work, thread })
    }

    fn join(self) {
        drop(self.work);
        // A panic has been reported by its own thread.
        let _ = self.thread.join();
    }
}
