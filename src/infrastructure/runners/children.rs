//! The processes of running attempts, so that all of them are stopped when ztick ends, or is killed.

#![allow(clippy::disallowed_methods, reason = "the kernel does not announce the end of a session")]

use std::{
    collections::HashSet,
    io::{self, PipeReader},
    os::fd::BorrowedFd,
    process::ExitStatus,
    sync::Arc,
    thread,
};

use parking_lot::{Condvar, Mutex};

use super::{
    session::{self, EXIT_KILL_GRACE, PROCESS_CHECK_PAUSE, Session},
    spawn::{Child, Program},
    watcher::{AttemptKey, Watcher},
};

pub struct Children {
    state: Mutex<State>,
    /// Notified when `spawning` falls after `stop` has begun.
    spawned: Condvar,
    watcher: Option<Watcher>,
}

/// An attempt's first process, from `Children::spawn` to `Children::wait`.
pub struct Leader {
    pub child: Child,
    key: Option<AttemptKey>,
}

#[derive(Default)]
struct State {
    running: HashSet<Session>,
    /// Children that may exist and are not in `running` yet.
    spawning: usize,
    is_stopped: bool,
}

impl Children {
    pub fn new(watcher: Option<Watcher>) -> Self {
        Self { state: Mutex::default(), spawned: Condvar::new(), watcher }
    }

    /// Starts `program` in a new session. `output` and `output_reader` are the two ends of one pipe.
    pub fn spawn(
        &self,
        program: &Program<'_>,
        input: Option<BorrowedFd<'_>>,
        output: BorrowedFd<'_>,
        output_reader: &Arc<PipeReader>,
    ) -> io::Result<Leader> {
        let key = self.watcher.as_ref().map(|watcher| watcher.starting(output_reader)).transpose()?;
        let spawned = self.spawn_unless_stopped(|| program.spawn(input, Some(output)));
        if let Some((watcher, key)) = self.watcher.as_ref().zip(key) {
            match &spawned {
                Ok(child) => watcher.started(key, Session(child.pid())),
                Err(_) => watcher.ended(key),
            }
        }
        Ok(Leader { child: spawned?, key })
    }

    /// Ends the attempt, and returns its leader's status. Whatever still runs in its session is left alone from now on.
    pub fn wait(&self, leader: Leader) -> io::Result<ExitStatus> {
        // First, since the wait frees the session's id for other processes.
        self.state.lock().running.remove(&leader.session());
        if let Some((watcher, key)) = self.watcher.as_ref().zip(leader.key) {
            watcher.ended(key);
        }
        leader.child.wait()
    }

    /// Stops every session and refuses new ones. It does not depend on any attempt's thread making progress.
    pub fn stop(&self) {
        let mut state = self.state.lock();
        state.is_stopped = true;
        self.spawned.wait_while_for(&mut state, |state| state.spawning > 0, EXIT_KILL_GRACE);
        let running = std::mem::take(&mut state.running);
        drop(state);
        session::stop(running, EXIT_KILL_GRACE, || thread::sleep(PROCESS_CHECK_PAUSE));
    }

    fn spawn_unless_stopped(&self, spawn: impl FnOnce() -> io::Result<Child>) -> io::Result<Child> {
        let mut state = self.state.lock();
        if state.is_stopped {
            return Err(io::Error::other("the scheduler is stopping"));
        }
        state.spawning += 1;
        drop(state);
        let spawned = spawn();
        let mut state = self.state.lock();
        state.spawning -= 1;
        let session = spawned.as_ref().ok().map(|child| Session(child.pid()));
        state.running.extend(session);
        if state.is_stopped {
            // `stop` may have given up waiting for this one.
            session.into_iter().for_each(Session::kill_leaders_group);
            self.spawned.notify_all();
        }
        spawned
    }
}

impl Leader {
    pub fn session(&self) -> Session {
        Session(self.child.pid())
    }
}
