//! The backend that keeps nothing: every batch succeeds at once.

use super::mailbox::Wake;
use crate::application::{
    Record,
    ports::{Persistence, StoreEvent},
};

pub struct Memory {
    wake: Wake,
    submitted: bool,
}

impl Memory {
    pub fn new(wake: Wake) -> Self {
        Self { wake, submitted: false }
    }
}

impl Persistence for Memory {
    fn name(&self) -> &'static str {
        "memory"
    }

    fn submit(&mut self, _records: &[Record]) {
        self.submitted = true;
        self.wake.wake();
    }

    fn poll(&mut self) -> Option<StoreEvent> {
        std::mem::take(&mut self.submitted).then_some(StoreEvent::Stored(Ok(())))
    }
}
