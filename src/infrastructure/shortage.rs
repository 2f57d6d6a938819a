//! Telling the system's want of threads, processes, descriptors or memory from a failure of the work itself.

use std::{
    io,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
};

use rustix::{
    event::{EventfdFlags, eventfd},
    io::Errno,
};

use super::capacity;

/// Room for a name lookup and a TLS handshake, yet small enough for thousands of threads.
pub const SMALL_STACK_BYTES: usize = 512 << 10;
/// What Rust's threads have by default.
pub const USUAL_STACK_BYTES: usize = 2 << 20;
/// What a thread maps beside its stack: buffers, and a stack for signals.
const THREAD_BYTES: u64 = 192 << 10;
/// As many as a name lookup, a socket and a file of certificates take at once.
const PROBED_DESCRIPTORS: usize = 4;

/// Of the threads that `spawn` has started, and that still run.
static MAPPED_BYTES: AtomicU64 = AtomicU64::new(0);

struct Reservation(u64);

/// For an error from starting a thread or a process, or from opening a descriptor.
pub fn is_cause_of(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::AGAIN | Errno::MFILE | Errno::NFILE | Errno::NOMEM))
}

/// For libraries whose errors do not say: fails if descriptors or a thread cannot be had now.
pub fn probe() -> io::Result<()> {
    let descriptors = (0..PROBED_DESCRIPTORS).map(|_| eventfd(0, EventfdFlags::CLOEXEC));
    drop(descriptors.collect::<Result<Vec<_>, _>>()?);
    thread::Builder::new().stack_size(SMALL_STACK_BYTES).spawn(|| {}).map(|thread| drop(thread.join()))
}

/// Starts a thread for a run. Such threads get a quarter of the process's memory limit: if the kernel were left to
/// refuse one, the next allocation would fail too, and end the process.
pub fn spawn(name: &str, stack_bytes: usize, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let reservation = Reservation(stack_bytes as u64 + THREAD_BYTES);
    let before = MAPPED_BYTES.fetch_add(reservation.0, Relaxed);
    if let Some(limit) =
        capacity::mapped_bytes().filter(|limit| before > 0 && before + reservation.0 > limit / 4)
    {
        return Err(io::Error::other(format!("threads have their share of {} MiB of memory", limit >> 20)));
    }
    let work = move || {
        work();
        drop(reservation);
    };
    thread::Builder::new().name(name.into()).stack_size(stack_bytes).spawn(work).map(drop)
}

impl Drop for Reservation {
    fn drop(&mut self) {
        MAPPED_BYTES.fetch_sub(self.0, Relaxed);
    }
}
