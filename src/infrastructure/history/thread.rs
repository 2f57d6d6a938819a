//! The `History` port: a bounded queue, and the thread that works it off.

use std::{
    sync::{Arc, mpsc::Receiver},
    thread,
    time::Duration,
};

use parking_lot::{Condvar, Mutex};

use super::{
    keeper::{HistorySettings, Keeper},
    sql::Place,
};
use crate::{
    application::ports::{Clock, History, HistoryNews, HistoryTask, Importance, Space},
    domain::{Entry, Timestamp},
    infrastructure::{
        clock::SystemClock,
        mailbox::{Post, Wake, mailbox},
        shortage::SMALL_STACK_BYTES,
    },
};

/// The most that waiting entries take, with those that are being stored.
const QUEUE_BYTES: usize = 16 << 20;
/// Entries gather for so long, or until there are so many, and then share one transaction.
const GATHERING: Duration = Duration::from_millis(200);
const GATHERED_ENTRIES: usize = 4096;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// After so long without work, a connection to a server is closed.
const IDLE: Duration = Duration::from_secs(1);
const WARNING_PAUSE: Duration = Duration::from_secs(60);
/// A gap is stored once no entry has been left out for so long, or once it has lasted `WARNING_PAUSE`.
const GAP_END: Duration = Duration::from_secs(1);
/// What the last entries get to be stored at a stop.
const LAST_WRITES: Duration = Duration::from_secs(5);
/// The disk is looked at again when its figures have moved by so much.
const SPACE_STEP_BYTES: u64 = 4 << 20;

/// Dropping it stores what is left.
pub struct HistoryThread {
    shared: Arc<(Mutex<Queue>, Condvar)>,
    news: Receiver<HistoryNews>,
    most_bytes: usize,
    space: Space,
}

#[derive(Default)]
struct Queue {
    entries: Vec<Entry>,
    bytes: usize,
    /// When the first and the last entry were left out, since the last gap was stored.
    left_out: Option<(Timestamp, Timestamp)>,
    tasks: Vec<(u64, HistoryTask)>,
    /// So many have gathered that they should be stored at once.
    is_urgent: bool,
    must_begin: bool,
    must_prune: bool,
    wants_caught_up: bool,
    is_failing: bool,
    is_stopping: bool,
    has_stopped: bool,
}

impl HistoryThread {
    /// The queue takes at most a sixteenth of `budget_bytes`, which is the memory budget.
    pub fn start(
        place: Box<dyn Place>,
        settings: HistorySettings,
        budget_bytes: u64,
        wake: Wake,
    ) -> std::io::Result<Self> {
        let (shared, (post, news)) = (Arc::<(Mutex<Queue>, Condvar)>::default(), mailbox(wake));
        let mut worker = Worker {
            keeper: Keeper::new(place, settings),
            shared: shared.clone(),
            post,
            batch: Vec::new(),
            batch_bytes: 0,
            must_prune: false,
            retry_at: None,
            next_warning: Duration::ZERO,
        };
        thread::Builder::new()
            .name("history".into())
            .stack_size(SMALL_STACK_BYTES)
            .spawn(move || worker.run())?;
        let most_bytes = QUEUE_BYTES.min(usize::try_from(budget_bytes / 16).unwrap_or(usize::MAX));
        Ok(Self { shared, news, most_bytes, space: Space::default() })
    }

    fn tell(&self, change: impl FnOnce(&mut Queue)) {
        change(&mut self.shared.0.lock());
        self.shared.1.notify_all();
    }
}

impl History for HistoryThread {
    fn begin(&mut self) {
        self.tell(|queue| queue.must_begin = true);
    }

    fn has_room(&mut self, importance: Importance, now: Timestamp) -> bool {
        let eighths = match importance {
            Importance::Low => 6,
            Importance::Middle => 7,
            Importance::High => 8,
        };
        let mut queue = self.shared.0.lock();
        let has_room = queue.bytes < self.most_bytes / 8 * eighths;
        if !has_room {
            queue.left_out.get_or_insert((now, now)).1 = now;
        }
        has_room
    }

    fn record(&mut self, entry: Entry) {
        let mut queue = self.shared.0.lock();
        let before = queue.bytes;
        queue.bytes += memory_bytes(&entry);
        queue.entries.push(entry);
        let is_filling = (before..queue.bytes).contains(&(self.most_bytes / 4));
        if matches!(queue.entries.len(), 1 | GATHERED_ENTRIES) || is_filling {
            queue.is_urgent |= queue.entries.len() > 1;
            self.shared.1.notify_all();
        }
    }

    fn is_behind(&mut self) -> bool {
        let mut queue = self.shared.0.lock();
        let is_behind = !queue.is_failing && queue.bytes > self.most_bytes / 4;
        queue.wants_caught_up |= is_behind;
        is_behind
    }

    fn note_space(&mut self, space: Space) {
        let moved = space.available_bytes.abs_diff(self.space.available_bytes)
            + space.log_bytes.abs_diff(self.space.log_bytes);
        if moved > SPACE_STEP_BYTES {
            self.space = space;
            self.tell(|queue| queue.must_prune = true);
        }
    }

    fn ask(&mut self, ticket: u64, task: HistoryTask) {
        self.tell(|queue| queue.tasks.push((ticket, task)));
    }

    fn poll(&mut self) -> Option<HistoryNews> {
        self.news.try_recv().ok()
    }
}

impl Drop for HistoryThread {
    fn drop(&mut self) {
        self.tell(|queue| queue.is_stopping = true);
        self.shared.1.wait_while_for(&mut self.shared.0.lock(), |queue| !queue.has_stopped, LAST_WRITES);
    }
}

/// Its times are by the monotonic clock.
struct Worker {
    keeper: Keeper,
    shared: Arc<(Mutex<Queue>, Condvar)>,
    post: Post<HistoryNews>,
    /// The entries that are being stored, and what `Queue::bytes` counts of them.
    batch: Vec<Entry>,
    batch_bytes: usize,
    must_prune: bool,
    /// After a fault, nothing is stored or pruned before this.
    retry_at: Option<Duration>,
    next_warning: Duration,
}

impl Worker {
    fn run(&mut self) {
        while !self.take_work() {
            if self.retry_at.is_none() {
                self.store();
            }
            if let Some((ticket, answer)) = self.keeper.continue_task(SystemClock.now()) {
                self.post.send(HistoryNews::Answer(ticket, answer));
            }
            if self.must_prune && self.retry_at.is_none() {
                let goes_on = self.keeper.prune(SystemClock.now());
                self.must_prune = self.note(goes_on).unwrap_or(false);
            }
        }
        // A batch that had failed comes first, and then the rest of the queue.
        if self.store() && self.take_work() && self.store() {
            self.keeper.end(SystemClock.now());
        }
        self.keeper.close();
        self.shared.0.lock().has_stopped = true;
        self.shared.1.notify_all();
    }

    /// Waits until there is something to do, and takes it from the queue. Returns whether the thread is to end.
    fn take_work(&mut self) -> bool {
        let (queue, news) = &*self.shared;
        let (mut queue, mut gathers_until) = (queue.lock(), None);
        loop {
            let (now, wall) = (SystemClock.monotonic(), SystemClock.now());
            self.retry_at.take_if(|at| *at <= now);
            self.must_prune |= std::mem::take(&mut queue.must_prune);
            let has_entries = !queue.entries.is_empty() || queue.left_out.is_some();
            let waits = [
                (self.must_prune || !self.batch.is_empty() || queue.is_urgent).then_some(Duration::ZERO),
                has_entries.then(|| gathers_until.get_or_insert(now + GATHERING).saturating_sub(now)),
                self.keeper.next_pruning.map(|at| at.since(wall)),
            ];
            let pause = self.retry_at.map_or(Duration::ZERO, |at| at - now);
            let is_asked =
                queue.is_stopping || queue.must_begin || !queue.tasks.is_empty() || self.keeper.has_tasks();
            match waits.into_iter().flatten().min().map(|wait| wait.max(pause)) {
                _ if is_asked => break,
                Some(Duration::ZERO) => break,
                wait if self.keeper.has_connection() && wait.is_none_or(|wait| wait > IDLE) => {
                    if news.wait_for(&mut queue, IDLE).timed_out() {
                        self.keeper.let_go();
                    }
                }
                Some(wait) => drop(news.wait_for(&mut queue, wait)),
                None => news.wait(&mut queue),
            }
        }
        if std::mem::take(&mut queue.must_begin) {
            self.keeper.begin(SystemClock.now());
            self.must_prune = true;
        }
        let wall = SystemClock.now();
        self.must_prune |= self.keeper.next_pruning.is_some_and(|at| at <= wall);
        queue.tasks.drain(..).for_each(|(ticket, task)| self.keeper.ask(ticket, task));
        if self.batch.is_empty() {
            self.batch = std::mem::take(&mut queue.entries);
            self.batch_bytes = queue.bytes;
            queue.is_urgent = false;
            let is_stopping = queue.is_stopping;
            let is_over = |(first, last): &mut _| {
                is_stopping
                    || wall.since(*last) >= GAP_END
                    || wall.since(*first) >= WARNING_PAUSE
                    || wall < *last
            };
            if let Some((first, last)) = queue.left_out.take_if(is_over) {
                log::warn!("the history could not keep up, and has left out entries from {first} to {last}");
                self.batch.push(Entry::gap(first, last, "the history could not keep up"));
            }
        }
        queue.is_stopping
    }

    /// Returns whether the batch is stored.
    fn store(&mut self) -> bool {
        if !self.batch.is_empty() {
            let stored = self.keeper.append(&self.batch, SystemClock.now());
            if self.note(stored).is_some() {
                self.batch = Vec::new();
                self.must_prune = true;
            }
        }
        let mut queue = self.shared.0.lock();
        queue.is_failing = !self.batch.is_empty();
        if self.batch.is_empty() {
            queue.bytes -= std::mem::take(&mut self.batch_bytes);
        }
        if std::mem::take(&mut queue.wants_caught_up) {
            self.post.send(HistoryNews::CaughtUp);
        }
        self.batch.is_empty()
    }

    fn note<T>(&mut self, result: Result<T, String>) -> Option<T> {
        let now = SystemClock.monotonic();
        if let Err(cause) = &result {
            self.retry_at = Some(now + RETRY_PAUSE);
            if self.next_warning <= now {
                self.next_warning = now + WARNING_PAUSE;
                log::warn!("the history cannot be kept for now, which harms no job: {cause}");
            }
        }
        result.ok()
    }
}

/// With the room that the queue keeps for growing.
fn memory_bytes(entry: &Entry) -> usize {
    size_of::<Entry>() * 3 / 2 + entry.text_bytes()
}
