//! The `Runner` of an embedded scheduler: Rust closures on the worker pool.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::mpsc,
};

use super::pool::Pool;
use crate::{
    application::ports::{Finished, Outcome, Run, Runner},
    infrastructure::mailbox::{Post, Wake, mailbox},
};

/// The application's code runs on these threads, so they get the stack that Rust's threads have by default.
const STACK_BYTES: usize = 2 << 20;

pub struct Closures {
    pool: Pool<Run>,
    post: Post<Finished>,
    finished: mpsc::Receiver<Finished>,
}

impl Closures {
    pub fn new(
        workers: usize,
        wake: Wake,
        attempt: impl Fn(&Run) -> Outcome + Send + Sync + 'static,
    ) -> Self {
        let (post, finished) = mailbox(wake);
        let theirs = post.clone();
        let pool = Pool::new(workers, STACK_BYTES, move |run: Run| {
            let outcome = catch_unwind(AssertUnwindSafe(|| attempt(&run))).unwrap_or_else(|panic| {
                let text =
                    panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
                Outcome::failure(format!("panicked: {}", text.unwrap_or("no message")))
            });
            theirs.send(Finished { run, outcome });
        });
        Self { pool, post, finished }
    }
}

impl Runner for Closures {
    fn start(&mut self, run: Run) {
        if let Err((run, why)) = self.pool.submit(run) {
            self.post.send(Finished { run, outcome: Outcome::failure(why.to_string()) });
        }
    }

    fn poll(&mut self) -> Option<Finished> {
        self.finished.try_recv().ok()
    }
}
