//! A bounded pool of threads for work that blocks. They start on demand and sleep while idle.

use std::{
    collections::VecDeque,
    io,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
};

/// Dropping it discards the waiting tasks and does not wait for the running ones, which may be stuck.
pub struct Pool<T> {
    shared: Arc<Shared<T>>,
    threads: usize,
    max_threads: usize,
    stack_bytes: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum Refused {
    #[error("every worker is busy and their queue is full")]
    Full,
    #[error("cannot start a worker thread: {0}")]
    NoThread(io::Error),
}

struct Shared<T> {
    state: Mutex<State<T>>,
    changed: Condvar,
    work: Box<dyn Fn(T) + Send + Sync>,
}

struct State<T> {
    waiting: VecDeque<T>,
    running: usize,
    closed: bool,
}

impl<T: Send + 'static> Pool<T> {
    /// `work` must not panic.
    pub fn new(max_threads: usize, stack_bytes: usize, work: impl Fn(T) + Send + Sync + 'static) -> Self {
        let state = Mutex::new(State { waiting: VecDeque::new(), running: 0, closed: false });
        let shared = Arc::new(Shared { state, changed: Condvar::new(), work: Box::new(work) });
        Self { shared, threads: 0, max_threads, stack_bytes }
    }

    /// Never waits for a worker. A refused task is handed back.
    pub fn submit(&mut self, task: T) -> Result<(), (T, Refused)> {
        let state = self.shared.lock();
        let open = state.waiting.len() + state.running;
        drop(state);
        // A task reports its end just before its thread is free, so each may have a successor waiting.
        if open >= 2 * self.max_threads {
            return Err((task, Refused::Full));
        }
        if open >= self.threads && self.threads < self.max_threads {
            let shared = Arc::clone(&self.shared);
            let builder = thread::Builder::new().name("ztick-worker".into());
            match builder.stack_size(self.stack_bytes).spawn(move || shared.serve()) {
                Ok(_) => self.threads += 1,
                Err(error) => return Err((task, Refused::NoThread(error))),
            }
        }
        self.shared.lock().waiting.push_back(task);
        self.shared.changed.notify_one();
        Ok(())
    }
}

impl<T> Drop for Pool<T> {
    fn drop(&mut self) {
        self.shared.lock().closed = true;
        self.shared.changed.notify_all();
    }
}

impl<T> Shared<T> {
    fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self) {
        let mut state = self.lock();
        while !state.closed {
            if let Some(task) = state.waiting.pop_front() {
                state.running += 1;
                drop(state);
                (self.work)(task);
                state = self.lock();
                state.running -= 1;
            } else {
                state = self.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{sync::mpsc, time::Duration};

    use super::*;

    #[test]
    fn threads_start_on_demand_and_the_queue_is_bounded() {
        let (report, started) = mpsc::channel();
        let mut pool = Pool::new(2, 1 << 20, move |release: mpsc::Receiver<()>| {
            report.send(()).unwrap();
            let _ = release.recv();
        });
        let mut holds = Vec::new();
        for threads_before in [0, 1, 2, 2] {
            assert_eq!(pool.threads, threads_before);
            let (hold, release) = mpsc::channel();
            pool.submit(release).unwrap();
            holds.push(hold);
        }
        assert!(matches!(pool.submit(mpsc::channel().1), Err((_, Refused::Full))));
        let next = || started.recv_timeout(Duration::from_secs(30));
        assert_eq!([next(), next()], [Ok(()), Ok(())]);
        holds.remove(0);
        assert_eq!(next(), Ok(()));

        // Both workers are stuck now, and the fourth task must never start.
        drop(pool);
        drop(holds);
        assert_eq!(next(), Err(mpsc::RecvTimeoutError::Disconnected));
    }
}
