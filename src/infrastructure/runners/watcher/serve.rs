//! The watcher's own side. It has one thread, and sleeps until a message or output comes.

#![allow(clippy::disallowed_methods, reason = "the watcher has no Clock port, and paces itself")]

use std::{
    collections::{HashMap, HashSet},
    env, fs, io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    path::PathBuf,
    process::ExitCode,
    sync::Arc,
    thread,
    time::Duration,
};

use rustix::{
    buffer::spare_capacity,
    event::{Timespec, epoll},
    io::{Errno, read},
};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::{
    super::session::{self, PROCESS_CHECK_PAUSE, Session},
    message::{AttemptKey, Message, Received},
};
use crate::infrastructure::host;

/// What `ps` shows. It has no "ztick" in it, so that `pkill -9 ztick` spares the watcher.
pub const NAME: &str = "job-watcher";
/// After some messages, more may gather for this long. That saves a busy parent the cost of waking us for each.
const GATHER_PAUSE: Duration = Duration::from_millis(5);
/// The kernel's usual ceiling.
const WANTED_DESCRIPTORS: u64 = 1 << 20;
/// Descriptors that no pipe may take, since stopping the attempts needs some to read `/proc`.
const OWN_DESCRIPTORS: u64 = 16;
/// As much as a pipe holds.
const READ_BYTES: usize = 64 << 10;

/// If this process was started as a watcher, does that work to its end and returns the exit status.
pub fn run_if_watcher() -> Option<ExitCode> {
    let mut words = env::args_os();
    words.next().filter(|name| name == NAME)?;
    let kill_grace = Duration::from_millis(words.next()?.to_str()?.parse().ok()?);
    Some(run(kill_grace).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
}

fn run(kill_grace: Duration) -> io::Result<()> {
    // A signal that is sent to all of a service's processes is meant for the parent, which we must outlast.
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    // The kernel has named us "exe", after the link that we were started by.
    let _ = fs::write("/proc/self/comm", NAME);
    let most_pipes = host::raise_descriptor_limit(WANTED_DESCRIPTORS).saturating_sub(OWN_DESCRIPTORS);
    let mut discard = Discard::new()?;
    let Parent { attempts, restart_lock } = Parent::follow(io::stdin().as_fd(), &mut discard, most_pipes)?;

    let sessions = sessions_of(&attempts);
    // What they write as they end must not get them a SIGPIPE before they have cleaned up.
    attempts.into_values().filter_map(|attempt| attempt.output).for_each(|pipe| discard.add(pipe));
    session::stop(sessions, kill_grace, || {
        thread::sleep(PROCESS_CHECK_PAUSE);
        let _ = discard.read_ready(Some(&Timespec::default()));
    });
    drop(restart_lock);

    while !discard.pipes.is_empty() {
        discard.read_ready(None)?;
    }
    Ok(())
}

/// What the parent has told us.
#[derive(Default)]
struct Parent {
    /// Those that have not ended.
    attempts: HashMap<AttemptKey, Attempt>,
    restart_lock: Option<OwnedFd>,
}

struct Attempt {
    /// The parent reads it until the attempt ends.
    output: Option<OwnedFd>,
    session: Option<Session>,
}

impl Parent {
    /// Takes messages until the parent is gone.
    fn follow(socket: BorrowedFd<'_>, discard: &mut Discard, most_pipes: u64) -> io::Result<Self> {
        let mut parent = Self::default();
        let mut has_taken_any = false;
        discard.wake_for(socket)?;
        loop {
            match Message::receive(socket)? {
                Received::Message(message, descriptor) => {
                    let has_room = ((parent.attempts.len() + discard.pipes.len()) as u64) < most_pipes;
                    parent.take(message, descriptor.filter(|_| has_room), discard);
                    has_taken_any = true;
                }
                Received::NothingYet => {
                    if std::mem::take(&mut has_taken_any) {
                        thread::sleep(GATHER_PAUSE);
                    }
                    discard.read_ready(None)?;
                }
                Received::Closed => {
                    epoll::delete(&discard.epoll, socket)?;
                    return Ok(parent);
                }
            }
        }
    }

    fn take(&mut self, message: Message, descriptor: Option<OwnedFd>, discard: &mut Discard) {
        match message {
            Message::RestartLock => self.restart_lock = descriptor,
            Message::Starting(key) => {
                _ = self.attempts.insert(key, Attempt { output: descriptor, session: None })
            }
            Message::Started(key, session) => {
                self.attempts.entry(key).and_modify(|attempt| attempt.session = Some(session));
            }
            Message::Ended(key) => {
                if let Some(pipe) = self.attempts.remove(&key).and_then(|attempt| attempt.output) {
                    discard.add(pipe);
                }
            }
        }
    }
}

/// If the parent died before it could name an attempt's session, that is found by who writes to the attempt's pipe.
fn sessions_of(attempts: &HashMap<AttemptKey, Attempt>) -> HashSet<Session> {
    // The link names a pipe by its number, and reads the same for both ends.
    let link = |process: &str, descriptor| fs::read_link(format!("/proc/{process}/fd/{descriptor}")).ok();
    let mut sessions: HashSet<_> = attempts.values().filter_map(|attempt| attempt.session).collect();
    let unnamed = attempts.values().filter(|attempt| attempt.session.is_none());
    let pipes: HashSet<PathBuf> =
        unnamed.filter_map(|attempt| link("self", attempt.output.as_ref()?.as_raw_fd())).collect();
    if !pipes.is_empty() {
        let writers = session::all_processes().into_iter().flatten().filter(|process| {
            let streams = [libc::STDOUT_FILENO, libc::STDERR_FILENO].into_iter();
            streams.filter_map(|stream| link(&process.to_string(), stream)).any(|pipe| pipes.contains(&pipe))
        });
        sessions.extend(writers.filter_map(Session::of));
    }
    sessions
}

/// Reads pipes and throws the bytes away, each until its last writer has closed it.
struct Discard {
    epoll: OwnedFd,
    /// By descriptor number, which is also what `epoll` reports.
    pipes: HashMap<u64, OwnedFd>,
    buffer: Vec<u8>,
}

impl Discard {
    fn new() -> io::Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        Ok(Self { epoll, pipes: HashMap::new(), buffer: vec![0; READ_BYTES] })
    }

    /// Most pipes have no writer left, and are closed at once.
    fn add(&mut self, pipe: OwnedFd) {
        if read_once(&pipe, &mut self.buffer) && self.wake_for(pipe.as_fd()).is_ok() {
            self.pipes.insert(pipe.as_raw_fd() as u64, pipe);
        }
    }

    /// Makes `read_ready` return when `descriptor` can be read.
    fn wake_for(&self, descriptor: BorrowedFd<'_>) -> io::Result<()> {
        let number = epoll::EventData::new_u64(descriptor.as_raw_fd() as u64);
        Ok(epoll::add(&self.epoll, descriptor, number, epoll::EventFlags::IN)?)
    }

    /// Waits for output, at most for `timeout`, and reads once from each pipe that has some.
    fn read_ready(&mut self, timeout: Option<&Timespec>) -> io::Result<()> {
        let mut events = Vec::with_capacity(64);
        match epoll::wait(&self.epoll, spare_capacity(&mut events), timeout) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        for number in events.iter().map(|event| event.data.u64()) {
            if let Some(pipe) = self.pipes.get(&number)
                && !read_once(pipe, &mut self.buffer)
            {
                // Closing is not enough while the parent still has its copy of the descriptor.
                epoll::delete(&self.epoll, pipe)?;
                self.pipes.remove(&number);
            }
        }
        Ok(())
    }
}

/// Returns whether more may come. It does not block, since the parent has set the pipe up that way.
fn read_once(pipe: &OwnedFd, buffer: &mut [u8]) -> bool {
    matches!(read(pipe, buffer), Ok(1..) | Err(Errno::AGAIN | Errno::INTR))
}

#[cfg(test)]
mod tests {
    use super::{super::super::spawn::Program, *};

    #[test]
    fn an_attempt_whose_session_was_never_named_is_found_by_its_pipe() {
        let start = || {
            let (reader, writer) = io::pipe().unwrap();
            let words = ["sleep", "60"].map(AsRef::as_ref);
            let program = Program { executable: words[0], words: &words, variables: &[], folder: None };
            (program.spawn(None, Some(writer.as_fd())).unwrap(), reader)
        };
        let (unnamed, pipe) = start();
        let (stranger, _its_pipe) = start();
        let attempts = [(0, Attempt { output: Some(pipe.into()), session: None })].into();
        assert_eq!(sessions_of(&attempts), [Session(unnamed.pid())].into());
        for child in [unnamed, stranger] {
            Session(child.pid()).kill_leaders_group();
            child.wait().unwrap();
        }
    }
}
