//! The watcher: a small process that does for jobs what their parent, the daemon or `ztick work`, cannot do once it is gone.
//!
//! - If the parent dies, it stops the attempts that were running, so that none overlaps its own repeat.
//! - It reads and throws away what background programs write after their attempt has ended, so they get no SIGPIPE.
//!
//! It is this same executable under another name, in a session of its own, so that what kills the parent by its name
//! or its process group spares it. It starts with the first attempt, and ends when its parent and all those
//! background programs have. This file is the parent's side, and `serve` is the watcher's.

mod message;
mod restart_lock;
pub mod serve;

use std::{
    collections::HashMap,
    env,
    io::{self, PipeReader},
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    path::Path,
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use rustix::{
    net::{
        AddressFamily, SocketFlags, SocketType, socketpair,
        sockopt::{Timeout, set_socket_timeout},
    },
    process::{Signal, kill_process},
};

pub use self::message::AttemptKey;
use self::message::Message;
use super::{
    session::{EXIT_KILL_GRACE, Session},
    spawn::{Child, Program, Variable},
};
use crate::infrastructure::shortage;

/// A watcher that takes no message for this long is replaced.
const SEND_PATIENCE: Duration = Duration::from_secs(5);
/// The one variable that a watcher inherits, since the executable may not load without it.
const LIBRARY_PATH: &str = "LD_LIBRARY_PATH";

/// Only for the `ztick` binary, whose `main` calls `serve::run_if_watcher`.
pub struct Watcher {
    kill_grace: Duration,
    restart_lock: Option<OwnedFd>,
    warn: fn(&str),
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    process: Option<WatcherProcess>,
    /// Kept to tell a new watcher, if this one is killed.
    attempts: HashMap<AttemptKey, Attempt>,
    next_key: AttemptKey,
    /// A watcher that cannot run fails at every attempt, which must not flood the log.
    has_warned: bool,
}

struct Attempt {
    output: Arc<PipeReader>,
    session: Option<Session>,
}

struct WatcherProcess {
    child: Child,
    socket: OwnedFd,
}

impl Watcher {
    /// After our death, processes get `kill_grace` between SIGTERM and SIGKILL, but `EXIT_KILL_GRACE` at most.
    pub fn new(kill_grace: Duration, warn: fn(&str)) -> Self {
        Self {
            kill_grace: kill_grace.min(EXIT_KILL_GRACE),
            restart_lock: None,
            warn,
            state: Mutex::default(),
        }
    }

    /// Waits until the processes of the previous daemon on this logfile have been stopped, and will make the next
    /// daemon wait for ours. Other stores need none of this: they repeat a job only after a lease has run out.
    pub fn take_over_from_last_daemon(&mut self, logfile: &Path) {
        match restart_lock::take(logfile) {
            Ok(lock) => self.restart_lock = Some(lock),
            Err(error) => (self.warn)(&format!(
                "cannot tell whether the processes of the last daemon on this logfile have ended: {error}"
            )),
        }
    }

    /// Announces an attempt before its process exists, so that there is no moment at which our death would leave
    /// it running. Fails if the system is short of what a watcher needs.
    pub fn starting(&self, output: &Arc<PipeReader>) -> io::Result<AttemptKey> {
        let mut state = self.state.lock();
        let key = state.next_key;
        state.next_key = key.wrapping_add(1);
        self.tell(&mut state, Message::Starting(key), Some(output.as_fd()))?;
        state.attempts.insert(key, Attempt { output: Arc::clone(output), session: None });
        Ok(key)
    }

    pub fn started(&self, key: AttemptKey, session: Session) {
        let mut state = self.state.lock();
        state.attempts.entry(key).and_modify(|attempt| attempt.session = Some(session));
        // After a shortage, the next message tries again.
        let _ = self.tell(&mut state, Message::Started(key, session), None);
    }

    pub fn ended(&self, key: AttemptKey) {
        let mut state = self.state.lock();
        // If it fails, there is no watcher that could take the attempt to be running.
        let _ = self.tell(&mut state, Message::Ended(key), None);
        state.attempts.remove(&key);
    }

    /// Starts a watcher if there is none that listens. Only a shortage is an error, since that passes: for any
    /// other cause, jobs run without a watcher rather than not at all.
    fn tell(
        &self,
        state: &mut State,
        message: Message,
        descriptor: Option<BorrowedFd<'_>>,
    ) -> io::Result<()> {
        if let Some(Err(error)) =
            state.process.as_ref().map(|process| message.send(&process.socket, descriptor))
        {
            state.process.take().into_iter().for_each(WatcherProcess::kill);
            self.warn_once(state, &format!("the process {} is started again: {error}", serve::NAME));
        }
        if state.process.is_some() {
            return Ok(());
        }
        let started = WatcherProcess::start(self.kill_grace).and_then(|process| {
            let told =
                self.tell_all(&process, state).and_then(|()| message.send(&process.socket, descriptor));
            match told {
                Ok(()) => state.process = Some(process),
                Err(_) => process.kill(),
            }
            told
        });
        match started {
            Err(error) if shortage::is_cause_of(&error) => return Err(error),
            Err(error) => self.warn_once(
                state,
                &format!("cannot start the process {}, so jobs would outlive a crash: {error}", serve::NAME),
            ),
            Ok(()) => {}
        }
        Ok(())
    }

    /// Brings a new watcher up to date.
    fn tell_all(&self, WatcherProcess { socket, .. }: &WatcherProcess, state: &State) -> io::Result<()> {
        if let Some(lock) = &self.restart_lock {
            Message::RestartLock.send(socket, Some(lock.as_fd()))?;
        }
        for (&key, attempt) in &state.attempts {
            Message::Starting(key).send(socket, Some(attempt.output.as_fd()))?;
            if let Some(session) = attempt.session {
                Message::Started(key, session).send(socket, None)?;
            }
        }
        Ok(())
    }

    fn warn_once(&self, state: &mut State, warning: &str) {
        if !std::mem::replace(&mut state.has_warned, true) {
            (self.warn)(warning);
        }
    }
}

impl WatcherProcess {
    fn start(kill_grace: Duration) -> io::Result<Self> {
        let (socket, theirs) =
            socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        set_socket_timeout(&socket, Timeout::Send, Some(SEND_PATIENCE))?;
        let grace_ms = kill_grace.as_millis().to_string();
        // It may outlive us by far, so it keeps neither our secrets nor our folder.
        let libraries =
            env::var_os(LIBRARY_PATH).map(|path| Variable::new(LIBRARY_PATH, path)).transpose()?;
        let program = Program {
            // This is the running executable even after an upgrade has replaced its file.
            executable: "/proc/self/exe".as_ref(),
            words: &[serve::NAME.as_ref(), grace_ms.as_ref()],
            variables: &Vec::from_iter(&libraries),
            folder: Some(Path::new("/")),
        };
        Ok(Self { child: program.spawn(Some(theirs.as_fd()), None)?, socket })
    }

    /// The socket closes last, since a watcher would take that for our death.
    fn kill(self) {
        let _ = kill_process(self.child.pid(), Signal::KILL);
        let _ = self.child.wait();
        drop(self.socket);
    }
}
