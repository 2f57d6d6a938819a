//! Runs one child to its end on the calling thread: feeds it, drains it, and times it out.

#![allow(clippy::disallowed_methods, reason = "a child's timeout is kept by the worker that waits for it")]

use std::{
    io::{self, ErrorKind, PipeReader, PipeWriter, Read, Write},
    os::{
        fd::{AsFd, OwnedFd},
        unix::process::ExitStatusExt,
    },
    process::ExitStatus,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    io::{Errno, ioctl_fionbio, ioctl_fionread},
    process::{PidfdFlags, pidfd_open},
};

use super::{
    STOPPED,
    children::{Children, Leader},
    session::{self, PROCESS_CHECK_PAUSE},
    spawn::Program,
    timed_out,
    watch::Watch,
};
use crate::{
    application::ports::{Failure, FailureKind, Outcome},
    domain::excerpt,
    infrastructure::shortage,
};

/// One read of a child's output, into a buffer on the worker's stack.
const READ_BYTES: usize = 32 << 10;

/// What a process runs under.
#[derive(Clone, Copy)]
pub struct Keeper<'a> {
    pub children: &'a Children,
    pub watch: &'a Watch,
    /// Between SIGTERM and SIGKILL for its session.
    pub kill_grace: Duration,
}

pub fn run(program: &Program<'_>, stdin: &[u8], timeout: Option<Duration>, keeper: Keeper<'_>) -> Outcome {
    if keeper.watch.is_stopped() {
        return stopped();
    }
    let _tasks = match shortage::reserve_for_process() {
        Ok(tasks) => tasks,
        Err(cause) => return Outcome::shortage(cause),
    };
    match Process::start(program, stdin, keeper) {
        Ok(process) => process.finish(timeout),
        Err(error) => {
            let outcome = if shortage::is_cause_of(&error) { Outcome::shortage } else { Outcome::failure };
            outcome(format!("cannot start {}: {error}", excerpt(&program.executable.to_string_lossy())))
        }
    }
}

struct Process<'a> {
    leader: Leader,
    keeper: Keeper<'a>,
    /// Readable once the attempt is to be stopped.
    bell: Option<Arc<OwnedFd>>,
    /// Readable once the child has exited. Old kernels and some sandboxes have none.
    pidfd: Option<OwnedFd>,
    input: Option<PipeWriter>,
    unsent: &'a [u8],
    /// The watcher has it too, and goes on reading when the attempt has ended.
    output: Option<Arc<PipeReader>>,
}

impl<'a> Process<'a> {
    fn start(program: &Program<'_>, stdin: &'a [u8], keeper: Keeper<'a>) -> io::Result<Self> {
        let (output, their_output) = io::pipe()?;
        ioctl_fionbio(&output, true)?;
        let output = Arc::new(output);
        let (their_input, input) = (!stdin.is_empty()).then(io::pipe).transpose()?.unzip();
        if let Some(input) = &input {
            ioctl_fionbio(input, true)?;
        }
        let leader = keeper.children.spawn(
            program,
            their_input.as_ref().map(AsFd::as_fd),
            their_output.as_fd(),
            &output,
        )?;
        drop((their_input, their_output));
        let pid = leader.child.pid();
        let pidfd = pidfd_open(pid, PidfdFlags::empty()).ok();
        let bell = keeper.watch.begin(pid.as_raw_pid().cast_unsigned());
        Ok(Self { leader, keeper, bell, pidfd, input, unsent: stdin, output: Some(output) })
    }

    fn finish(mut self, timeout: Option<Duration>) -> Outcome {
        let cut_short =
            match self.wait_for_exit(timeout.and_then(|timeout| Instant::now().checked_add(timeout))) {
                Ok(true) => None,
                Ok(false) if self.keeper.watch.is_stopped() => Some(stopped()),
                Ok(false) => Some(Outcome::failure(timed_out(timeout.unwrap_or_default()))),
                Err(error) => Some(cannot_wait(error)),
            };
        if cut_short.is_some() {
            self.stop_session();
        }
        // Only what is in the pipe now: a grandchild may go on writing for ever.
        let mut left_bytes = self.output.as_ref().and_then(|pipe| ioctl_fionread(pipe).ok()).unwrap_or(0);
        while left_bytes > 0
            && let read_bytes @ 1.. = self.drain()
        {
            left_bytes = left_bytes.saturating_sub(read_bytes as u64);
        }
        let status = self.keeper.children.wait(self.leader);
        // A process that was signalled may have left its work undone, whatever its exit status.
        let outcome = cut_short.unwrap_or_else(|| status.map_or_else(cannot_wait, describe));
        Outcome { output: self.keeper.watch.end(), ..outcome }
    }

    /// Returns false if the deadline or a stop came first.
    fn wait_for_exit(&mut self, deadline: Option<Instant>) -> io::Result<bool> {
        loop {
            if self.leader.child.has_exited()? {
                return Ok(true);
            }
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) || self.keeper.watch.is_stopped() {
                return Ok(false);
            }
            let pause = (self.pidfd.is_none() || self.bell.is_none()).then_some(PROCESS_CHECK_PAUSE);
            self.exchange(left.into_iter().chain(pause).min())?;
        }
    }

    /// The grace is the whole session's: a grandchild may outlast the child.
    fn stop_session(&mut self) {
        // They would stay readable.
        self.pidfd = None;
        self.bell = None;
        let session = self.leader.session();
        session::stop([session], self.keeper.kill_grace, || {
            if self.exchange(Some(PROCESS_CHECK_PAUSE)).is_err() {
                thread::sleep(PROCESS_CHECK_PAUSE);
            }
        });
        session.kill_leaders_group();
    }

    /// Sleeps until a pipe is ready, the child exits or `limit` passes, then moves what it can.
    fn exchange(&mut self, limit: Option<Duration>) -> io::Result<()> {
        let mut watched = Vec::with_capacity(4);
        watched.extend(self.bell.as_ref().map(|bell| PollFd::new(bell, PollFlags::IN)));
        watched.extend(self.pidfd.as_ref().map(|pidfd| PollFd::new(pidfd, PollFlags::IN)));
        watched.extend(self.output.as_ref().map(|pipe| PollFd::new(pipe, PollFlags::IN)));
        watched.extend(self.input.as_ref().map(|pipe| PollFd::new(pipe, PollFlags::OUT)));
        match poll(&mut watched, limit.and_then(|limit| Timespec::try_from(limit).ok()).as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        self.feed();
        self.drain();
        Ok(())
    }

    fn feed(&mut self) {
        let Some(pipe) = &mut self.input else { return };
        match pipe.write(self.unsent) {
            Ok(written) => self.unsent = &self.unsent[written..],
            Err(error) if is_transient(&error) => {}
            // The child closed its input, as it may.
            Err(_) => self.unsent = &[],
        }
        if self.unsent.is_empty() {
            self.input = None;
        }
    }

    /// One read; returns its size.
    fn drain(&mut self) -> usize {
        let Some(mut pipe) = self.output.as_deref() else { return 0 };
        let mut buffer = [0; READ_BYTES];
        match pipe.read(&mut buffer) {
            Ok(read_bytes @ 1..) => {
                self.keeper.watch.add_output(&buffer[..read_bytes]);
                return read_bytes;
            }
            Err(error) if is_transient(&error) => {}
            Ok(0) | Err(_) => self.output = None,
        }
        0
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

fn stopped() -> Outcome {
    Outcome::failure_of_kind(FailureKind::Stopped, STOPPED)
}

fn cannot_wait(error: io::Error) -> Outcome {
    Outcome::failure(format!("cannot wait for the process: {error}"))
}

fn describe(status: ExitStatus) -> Outcome {
    match status.code() {
        Some(0) => Outcome::default(),
        Some(code) => Failure {
            error: format!("exit status {code}"),
            status: code.try_into().ok(),
            ..Failure::default()
        }
        .into(),
        None => Outcome::failure(format!("killed by signal {}", status.signal().unwrap_or_default())),
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use super::{
        super::tests::{is_running, wait_until},
        *,
    };
    use crate::domain::limits;

    fn keeper() -> Keeper<'static> {
        Keeper {
            children: Box::leak(Box::new(Children::new(None))),
            watch: Box::leak(Box::default()),
            kill_grace: Duration::from_secs(2),
        }
    }

    fn program<'a>(words: &[&'a str]) -> Program<'a> {
        let words = words.iter().map(|word| OsStr::new(*word)).collect::<Vec<_>>().leak();
        Program { executable: words[0], words, variables: &[], folder: None }
    }

    fn shell(script: &str) -> Program<'_> {
        program(&["/bin/sh", "-c", script])
    }

    fn outcome(script: &str, stdin: &[u8]) -> Outcome {
        run(&shell(script), stdin, Some(Duration::from_secs(30)), keeper())
    }

    #[test]
    fn failures_say_how_the_child_ended() {
        let failed = outcome("echo a; echo b >&2; cat; exit 7", b"");
        let failure = Failure { error: "exit status 7".into(), status: Some(7), ..Failure::default() };
        assert_eq!(failed, Outcome { output: b"a\nb\n".into(), ..failure.into() });
        assert_eq!(outcome("kill -9 $$", b""), Outcome::failure("killed by signal 9"));
        let error = run(&program(&["/no/x"]), b"", None, keeper()).error().unwrap().to_owned();
        assert!(error.starts_with("cannot start '/no/x': No such file"), "{error}");
    }

    #[test]
    fn large_input_and_output_flow_and_the_tail_is_kept() {
        let input: Vec<u8> = (0..300_000u32).map(|n| (n % 251) as u8).collect();
        let tail = input[input.len() - limits::OUTPUT_BYTES..].to_vec();
        assert_eq!(outcome("cat", &input), Outcome { output: tail, ..Outcome::default() });
        for script in ["head -c 10000000 /dev/zero; printf end", "exec <&-; sleep 0.05; printf end"] {
            let unread = outcome(script, &input);
            assert!(unread.error().is_none() && unread.output.ends_with(b"end"), "{script}");
        }
    }

    #[test]
    fn the_attempt_ends_with_the_child_with_or_without_a_pidfd() {
        for script in ["sleep 60 & echo $!; sleep 0.05", "yes & sleep 0.05"] {
            for with_pidfd in [true, false] {
                let mut process = Process::start(&shell(script), b"", keeper()).unwrap();
                process.pidfd.take_if(|_| !with_pidfd);
                let session = process.leader.session();
                let outcome = process.finish(Some(Duration::from_secs(30)));
                assert_eq!(outcome.error(), None);
                if script.starts_with("sleep") {
                    assert!(is_running(str::from_utf8(&outcome.output).unwrap()));
                    session.kill_leaders_group();
                }
            }
        }
    }

    #[test]
    fn a_timeout_ends_the_whole_session() {
        let stubborn = "sh -c 'trap \"\" TERM; echo $$; exec sleep 60' & wait";
        let deaf_leader = format!("trap '' TERM; {stubborn}");
        let in_another_group = format!("timeout 60 {stubborn}");
        for script in ["sleep 60 & echo $!; wait", stubborn, &deaf_leader, &in_another_group] {
            let mut process = Process::start(&shell(script), b"", keeper()).unwrap();
            wait_until(|| process.drain() > 0);
            let outcome = process.finish(Some(Duration::from_millis(20)));
            assert_eq!(outcome.error(), Some("timed out after 20ms"));
            let grandchild = String::from_utf8(outcome.output).unwrap();
            assert!(!is_running(&grandchild), "{script}");
        }
    }
}
