//! The `Runner` of an embedded scheduler: Rust closures on the worker pool.

use std::sync::mpsc;

use super::pool::Pool;
use crate::{
    application::ports::{Attempt, Finished, Outcome, Runner},
    infrastructure::{
        mailbox::{Wake, mailbox},
        shortage::USUAL_STACK_BYTES,
    },
};

pub struct Closures {
    pool: Pool,
    finished: mpsc::Receiver<Finished>,
}

impl Closures {
    pub fn new(wake: Wake, make: impl Fn(&Attempt) -> Outcome + Send + Sync + 'static) -> Self {
        let (post, finished) = mailbox(wake);
        // The application's code runs on these threads, so they get the stack that it expects.
        Self { pool: Pool::new(USUAL_STACK_BYTES, post, make), finished }
    }
}

impl Runner for Closures {
    fn start(&mut self, attempt: Attempt) {
        self.pool.start(attempt);
    }

    fn poll(&mut self) -> Option<Finished> {
        self.finished.try_recv().ok()
    }
}
