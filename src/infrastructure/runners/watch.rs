//! What a worker shares with the loop about its process: the output so far, and whether to stop.

use std::{os::fd::OwnedFd, sync::Arc};

use foldhash::HashMap;
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, eventfd};

use crate::{
    application::ports::Live,
    domain::{Id, limits},
};

/// By job, from the start of an attempt until the loop has taken its outcome.
#[derive(Default)]
pub struct Watches(Mutex<HashMap<Id, Watch>>);

#[derive(Clone, Default)]
pub struct Watch(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    live: Live,
    is_stopped: bool,
    bell: Option<Arc<OwnedFd>>,
}

impl Watches {
    pub fn open(&self, job: &Id) {
        self.0.lock().insert(job.clone(), Watch::default());
    }

    pub fn get(&self, job: &str) -> Option<Watch> {
        self.0.lock().get(job).cloned()
    }

    pub fn close(&self, job: &str) {
        self.0.lock().remove(job);
    }
}

impl Watch {
    /// Returns a descriptor that becomes readable at a `stop`, if the system has one to spare.
    pub fn begin(&self, pid: u32) -> Option<Arc<OwnedFd>> {
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).ok().map(Arc::new);
        let mut state = self.0.lock();
        state.live.pid = Some(pid);
        state.bell = bell.clone();
        bell
    }

    pub fn add_output(&self, bytes: &[u8]) {
        let Live { output, output_bytes, .. } = &mut self.0.lock().live;
        let fresh = &bytes[bytes.len().saturating_sub(limits::OUTPUT_BYTES)..];
        output.drain(..(output.len() + fresh.len()).saturating_sub(limits::OUTPUT_BYTES));
        output.extend_from_slice(fresh);
        *output_bytes += bytes.len() as u64;
    }

    /// Returns the output.
    pub fn end(&self) -> Vec<u8> {
        let mut state = self.0.lock();
        state.bell = None;
        state.live.output.clone()
    }

    pub fn live(&self) -> Live {
        self.0.lock().live.clone()
    }

    pub fn stop(&self) {
        let mut state = self.0.lock();
        state.is_stopped = true;
        // It fails only if it has been rung very often.
        state.bell.iter().for_each(|bell| _ = rustix::io::write(bell, &1_u64.to_ne_bytes()));
    }

    pub fn is_stopped(&self) -> bool {
        self.0.lock().is_stopped
    }
}
