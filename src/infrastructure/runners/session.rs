//! Finding and stopping all processes of an attempt.
//!
//! Each attempt has a session of its own. What it starts stays in that session, also in a new process group such as
//! `timeout` makes. The kernel can signal a group but not a session, so the groups are looked up in `/proc`.

#![allow(clippy::disallowed_methods, reason = "the kernel does not announce the end of a session")]

use std::{
    collections::{HashMap, HashSet},
    fs, io,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process_group};

/// Between looks at a process or a session whose end the kernel does not announce.
pub const PROCESS_CHECK_PAUSE: Duration = Duration::from_millis(10);
/// Between SIGTERM and SIGKILL once ztick itself ends or has died. It is well below the shortest lease of a leader,
/// after which another daemon repeats the jobs.
pub const EXIT_KILL_GRACE: Duration = Duration::from_millis(250);
/// How long to wait for processes after SIGKILL. One that hangs in the kernel, or has changed its user, may never end.
const KILL_PATIENCE: Duration = Duration::from_secs(1);

/// Its id is that of its first process, the leader, and of the leader's process group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Session(pub Pid);

/// Sends SIGTERM to all processes of the `sessions`, and SIGKILL to those that are left after `grace`. Returns when
/// they have ended. `pause` is called between looks, and should take about `PROCESS_CHECK_PAUSE`.
pub fn stop(sessions: impl IntoIterator<Item = Session>, grace: Duration, mut pause: impl FnMut()) {
    let mut members = Members(sessions.into_iter().map(|session| (session, Vec::new())).collect());
    members.look_up();
    // A suspended process acts on SIGTERM only once it runs.
    members.signal(&[Signal::TERM, Signal::CONT]);
    let deadline = Instant::now() + grace;
    while members.any_is_left() && Instant::now() < deadline {
        pause();
    }
    // Again and again, since a new group may appear between a look and the signal.
    let deadline = Instant::now() + KILL_PATIENCE;
    while members.any_is_left() && Instant::now() < deadline {
        members.look_up();
        members.signal(&[Signal::KILL]);
        pause();
    }
}

/// The ids of all processes that we can see.
pub fn all_processes() -> io::Result<impl Iterator<Item = Pid>> {
    let entries = fs::read_dir("/proc")?;
    Ok(entries.filter_map(|entry| Pid::from_raw(entry.ok()?.file_name().to_str()?.parse().ok()?)))
}

impl Session {
    #[allow(unsafe_code, reason = "rustix cannot return the id 0, which the kernel's own threads have")]
    pub fn of(process: Pid) -> Option<Self> {
        // SAFETY: it takes and returns an integer.
        Pid::from_raw(unsafe { libc::getsid(process.as_raw_pid()) }.max(0)).map(Self)
    }

    /// Needs no `/proc`, and so also reaches processes that are hidden there.
    pub fn kill_leaders_group(self) {
        let _ = kill_process_group(self.0, Signal::KILL);
    }

    /// Whether `process` is in this session and has not exited.
    fn has_running(self, process: Pid) -> bool {
        Self::of(process) == Some(self) && !is_zombie(process)
    }
}

/// The processes of each session, as of the last look.
struct Members(HashMap<Session, Vec<Pid>>);

impl Members {
    fn look_up(&mut self) {
        if self.0.is_empty() {
            return;
        }
        // The leaders count even if `/proc` hides them.
        let mut processes: HashSet<_> = self.0.keys().map(|session| session.0).collect();
        let Ok(listed) = all_processes() else {
            // Most likely there is no descriptor to spare. Nothing is known to have ended, and a later look may work.
            return self.0.iter_mut().for_each(|(session, members)| *members = vec![session.0]);
        };
        processes.extend(listed);
        self.0.values_mut().for_each(Vec::clear);
        for process in processes {
            if let Some(members) = Session::of(process).and_then(|session| self.0.get_mut(&session))
                && !is_zombie(process)
            {
                members.push(process);
            }
        }
        // The id of an empty session may go to a stranger, so it must not be looked for again.
        self.0.retain(|_, members| !members.is_empty());
    }

    /// Goes through all processes only when a session has lost all its known members.
    fn any_is_left(&mut self) -> bool {
        if !self.0.iter().all(|(session, members)| members.iter().any(|member| session.has_running(*member)))
        {
            self.look_up();
        }
        !self.0.is_empty()
    }

    /// Signals whole groups, which also reaches a process that was forked since the last look.
    fn signal(&self, signals: &[Signal]) {
        for (&session, members) in &self.0 {
            let members = members.iter().copied().filter(|member| Session::of(*member) == Some(session));
            let groups: HashSet<_> = members.filter_map(group_of).chain([session.0]).collect();
            for group in groups {
                // It fails only if the group is gone or runs as another user, and neither has a remedy.
                signals.iter().for_each(|signal| _ = kill_process_group(group, *signal));
            }
        }
    }
}

#[allow(unsafe_code, reason = "rustix cannot return the id 0, which the kernel's own threads have")]
fn group_of(process: Pid) -> Option<Pid> {
    // SAFETY: it takes and returns an integer.
    Pid::from_raw(unsafe { libc::getpgid(process.as_raw_pid()) }.max(0))
}

/// Whether it has exited, and only waits for its parent to take its status.
fn is_zombie(process: Pid) -> bool {
    let stat = fs::read(format!("/proc/{}/stat", process.as_raw_pid())).unwrap_or_default();
    // The fields are those of proc_pid_stat(5). They follow the program's name, which may hold any byte.
    let after_name = stat.rsplit(|byte| *byte == b')').next().unwrap_or_default();
    let mut fields = after_name.trim_ascii_start().split(|byte| *byte == b' ');
    let state = fields.next();
    let threads = fields.nth(16);
    // A process whose first thread has ended has the same state while its other threads run.
    state == Some(b"Z") && threads == Some(b"1")
}
