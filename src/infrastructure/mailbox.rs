//! How other threads hand results to the loop.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
    mpsc,
};

/// Wakes the loop. Wakes that come before it has noticed the first cost no system call.
#[derive(Clone)]
pub struct Wake(Arc<Shared<dyn Fn() + Send + Sync>>);

struct Shared<F: ?Sized> {
    pending: AtomicBool,
    ring: F,
}

impl Wake {
    pub fn new(ring: impl Fn() + Send + Sync + 'static) -> Self {
        Self(Arc::new(Shared { pending: AtomicBool::new(false), ring }))
    }

    pub fn wake(&self) {
        if !self.0.pending.swap(true, Ordering::AcqRel) {
            (self.0.ring)();
        }
    }

    /// The loop calls this before it looks into its mailboxes.
    pub fn rearm(&self) {
        self.0.pending.swap(false, Ordering::AcqRel);
    }
}

/// The sending end of a mailbox.
pub struct Post<T> {
    sender: mpsc::Sender<T>,
    wake: Wake,
}

/// It needs no limit of its own: each message answers work that was limited when it was handed out.
pub fn mailbox<T>(wake: Wake) -> (Post<T>, mpsc::Receiver<T>) {
    let (sender, receiver) = mpsc::channel();
    (Post { sender, wake }, receiver)
}

impl<T> Post<T> {
    /// Does nothing once the loop has stopped.
    pub fn send(&self, message: T) {
        if self.sender.send(message).is_ok() {
            self.wake.wake();
        }
    }

    /// With one wake for them all.
    pub fn send_all(&self, messages: impl Iterator<Item = T>) {
        if messages.filter_map(|message| self.sender.send(message).ok()).count() > 0 {
            self.wake.wake();
        }
    }
}

impl<T> Clone for Post<T> {
    fn clone(&self) -> Self {
        Self { sender: self.sender.clone(), wake: self.wake.clone() }
    }
}
