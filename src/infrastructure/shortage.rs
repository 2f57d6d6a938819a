//! Telling the system's want of threads, processes, descriptors or memory from a failure of the work itself.

use std::{io, thread};

use parking_lot::Mutex;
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

/// Of the system's limit on tasks, what is left for the threads that the daemon always has, and its watcher.
const OWN_TASKS: u64 = 8;
/// A job's process, and two that this starts. A shell that cannot fork would fail its job.
const TASKS_PER_PROCESS: u64 = 3;

/// What all reservations have together.
static TAKEN: Mutex<Share> = Mutex::new(Share { tasks: 0, bytes: 0 });

/// A part of the system's limits, until it is dropped.
pub struct Reservation(Share);

#[derive(Clone, Copy)]
struct Share {
    tasks: u64,
    bytes: u64,
}

/// For an error from starting a thread or a process, or from opening a descriptor.
pub fn is_cause_of(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::AGAIN | Errno::MFILE | Errno::NFILE | Errno::NOMEM))
}

/// For libraries whose errors do not say: fails if descriptors cannot be had now.
pub fn probe_descriptors() -> io::Result<()> {
    let descriptors = (0..PROBED_DESCRIPTORS).map(|_| eventfd(0, EventfdFlags::CLOEXEC));
    Ok(descriptors.collect::<Result<Vec<_>, _>>().map(drop)?)
}

/// The same, for a thread.
#[cfg(feature = "amqp")]
pub fn probe_thread() -> io::Result<()> {
    thread::Builder::new().stack_size(SMALL_STACK_BYTES).spawn(|| {}).map(|thread| drop(thread.join()))
}

/// How many processes can run at once within the limits, leaving some threads for brokers and lookups.
pub fn most_slots() -> usize {
    let by_tasks = capacity::tasks().map(|limit| limit.saturating_sub(OWN_TASKS) / (1 + TASKS_PER_PROCESS));
    let by_memory =
        capacity::mapped_bytes().map(|limit| limit / 5 / (SMALL_STACK_BYTES as u64 + THREAD_BYTES));
    by_tasks
        .into_iter()
        .chain(by_memory)
        .min()
        .map_or(usize::MAX, |most| most.max(1).try_into().unwrap_or(usize::MAX))
}

/// Starts a thread for a run, which may itself start so many `helpers`.
pub fn spawn(
    name: &str,
    stack_bytes: usize,
    helpers: u64,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<()> {
    let tasks = 1 + helpers;
    let reservation = reserve(Share { tasks, bytes: tasks * (stack_bytes as u64 + THREAD_BYTES) })?;
    let work = move || {
        work();
        drop(reservation);
    };
    thread::Builder::new().name(name.into()).stack_size(stack_bytes).spawn(work).map(drop)
}

pub fn reserve_for_process() -> io::Result<Reservation> {
    reserve(Share { tasks: TASKS_PER_PROCESS, bytes: 0 })
}

/// Threads get a quarter of the process's memory limit: if the kernel were left to refuse one, the next allocation
/// would fail too, and end the process. Whatever the limits are, one attempt may always try.
fn reserve(share: Share) -> io::Result<Reservation> {
    let (most_tasks, most_bytes) = (capacity::tasks(), capacity::mapped_bytes());
    let mut taken = TAKEN.lock();
    let then = Share { tasks: taken.tasks + share.tasks, bytes: taken.bytes + share.bytes };
    if let Some(limit) =
        most_tasks.filter(|limit| then.tasks > limit.saturating_sub(OWN_TASKS).max(1 + TASKS_PER_PROCESS))
    {
        return Err(io::Error::other(format!(
            "the limit of {limit} threads and processes leaves room for no more"
        )));
    }
    if let Some(limit) =
        most_bytes.filter(|limit| taken.bytes > 0 && share.bytes > 0 && then.bytes > limit / 4)
    {
        return Err(io::Error::other(format!("threads have their share of {} MiB of memory", limit >> 20)));
    }
    *taken = then;
    Ok(Reservation(share))
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut taken = TAKEN.lock();
        *taken = Share { tasks: taken.tasks - self.0.tasks, bytes: taken.bytes - self.0.bytes };
    }
}
