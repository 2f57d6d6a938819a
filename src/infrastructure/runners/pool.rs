//! Threads for attempts that block. They start on demand, and end when they are idle for long or tasks are short.

use std::{
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::Duration,
};

use parking_lot::{Condvar, Mutex};

use crate::{
    application::ports::{Attempt, Finished, Outcome},
    infrastructure::{capacity, mailbox::Post, shortage},
};

const IDLE: Duration = Duration::from_secs(60);

/// An attempt never waits here: it gets a thread at once, or is answered with a shortage.
///
/// Dropping it does not wait for the running attempts, which may be stuck.
pub struct Pool {
    shared: Arc<Shared>,
    stack_bytes: usize,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    make: Box<dyn Fn(&Attempt) -> Outcome + Send + Sync>,
    post: Post<Finished>,
}

#[derive(Default)]
struct State {
    /// Each has a thread on its way.
    handed: VecDeque<Attempt>,
    /// Threads that have no attempt, and that none was handed for.
    idle: usize,
    /// Since the last attempt started, one has met a shortage, so idle threads end.
    is_short: bool,
    is_closed: bool,
}

impl Pool {
    pub fn new(
        stack_bytes: usize,
        post: Post<Finished>,
        make: impl Fn(&Attempt) -> Outcome + Send + Sync + 'static,
    ) -> Self {
        // Its first call reads files, which the loop must not wait for.
        capacity::tasks();
        let shared = Shared { state: Mutex::default(), changed: Condvar::new(), make: Box::new(make), post };
        Self { shared: Arc::new(shared), stack_bytes }
    }

    pub fn start(&self, attempt: Attempt) {
        let mut state = self.shared.state.lock();
        if state.idle > 0 {
            state.idle -= 1;
        } else {
            drop(state);
            let shared = Arc::clone(&self.shared);
            if let Err(error) = shortage::spawn("ztick-worker", self.stack_bytes, 0, move || shared.serve()) {
                let outcome = Outcome::shortage(format!("cannot start a worker: {error}"));
                return self.shared.post.send(Finished { attempt, outcome });
            }
            state = self.shared.state.lock();
        }
        state.is_short = false;
        state.handed.push_back(attempt);
        drop(state);
        self.shared.changed.notify_one();
    }

    /// Threads that have no work end.
    pub fn make_way(&self) {
        self.shared.state.lock().is_short = true;
        self.shared.changed.notify_all();
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.shared.state.lock().is_closed = true;
        self.shared.changed.notify_all();
    }
}

impl Shared {
    fn serve(&self) {
        while let Some(attempt) = self.next() {
            // Every start must be answered, or its job would stay `triggered`.
            let outcome = catch_unwind(AssertUnwindSafe(|| (self.make)(&attempt))).unwrap_or_else(|panic| {
                let text =
                    panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
                Outcome::failure(format!("panicked: {}", text.unwrap_or("no message")))
            });
            // Before the report, so that the attempt which that lets in finds this thread.
            self.state.lock().idle += 1;
            self.post.send(Finished { attempt, outcome });
        }
    }

    /// `None` when this thread should end.
    fn next(&self) -> Option<Attempt> {
        let (mut state, mut has_idled) = (self.state.lock(), false);
        while !state.is_closed {
            if let Some(attempt) = state.handed.pop_front() {
                return Some(attempt);
            }
            if state.idle > 0 && (has_idled || state.is_short) {
                state.idle -= 1;
                break;
            }
            has_idled = self.changed.wait_for(&mut state, IDLE).timed_out();
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use crate::application::ports::AttemptResult;
    use std::{sync::Barrier, thread};

    use super::{
        super::tests::{attempt, wait_until},
        *,
    };
    use crate::infrastructure::mailbox::{Wake, mailbox};

    #[test]
    fn threads_start_on_demand_are_used_again_and_make_way_at_a_shortage() {
        let ((post, finished), together) = (mailbox(Wake::new(|| {})), Barrier::new(2));
        let pool = Pool::new(1 << 20, post, move |attempt| match attempt.number {
            0 => Outcome::shortage("no process"),
            _ => {
                together.wait();
                Outcome::failure(format!("{:?}", thread::current().id()))
            }
        });
        let next = || match finished.recv_timeout(Duration::from_secs(30)).unwrap().outcome.result {
            AttemptResult::Failed(failure) => failure.error,
            AttemptResult::Withdrawn { shortage } => shortage.unwrap(),
            AttemptResult::Snoozed(_) => unreachable!(),
            AttemptResult::Succeeded => unreachable!(),
        };
        let two_threads = || {
            (0..2).for_each(|_| pool.start(attempt("shell", &["x"])));
            std::collections::BTreeSet::from([next(), next()])
        };
        let first = two_threads();
        assert_eq!((first.len(), &two_threads()), (2, &first));

        pool.start(Attempt { number: 0, ..attempt("shell", &["x"]) });
        assert_eq!(next(), "no process");
        pool.make_way();
        wait_until(|| Arc::strong_count(&pool.shared) == 1);
        assert!(two_threads().is_disjoint(&first));
    }
}
