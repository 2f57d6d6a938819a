//! Starting a program in a session of its own.
//!
//! The standard library can only do that in a forked copy of this process, at a cost that grows with our memory, and
//! `posix_spawn` cannot set a limit. So, like `posix_spawn`, this starts a process that borrows our memory until its `exec`.

#![allow(unsafe_code, reason = "no safe wrapper starts a process that way")]

use std::{
    env,
    ffi::{CString, OsStr},
    fs::File,
    io, iter,
    mem::{self, MaybeUninit},
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd},
        unix::{ffi::OsStrExt, process::ExitStatusExt},
    },
    path::{Path, PathBuf},
    process::ExitStatus,
    ptr,
};

use libc::{c_char, c_int, c_void};
use rustix::{
    fs::{Access, access},
    io::{Errno, retry_on_intr},
    process::{
        Pid, Resource, Rlimit, WaitId, WaitIdOptions, WaitOptions, chdir, setrlimit, setsid, waitid, waitpid,
    },
};

use crate::infrastructure::host;

/// For the new process until its `exec`, in units that keep it aligned.
const STACK_UNITS: usize = (32 << 10) / size_of::<u128>();
/// Where the C library looks for a program if there is no `PATH`.
const DEFAULT_PATH: &str = "/bin:/usr/bin";

pub struct Program<'a> {
    /// A name without a slash is looked up on the `PATH` of `variables`.
    pub executable: &'a OsStr,
    /// The first is the name that the program sees as its own.
    pub words: &'a [&'a OsStr],
    /// Its whole environment, with no name twice.
    pub variables: &'a [&'a Variable],
    /// Its working directory, if that is not ours.
    pub folder: Option<&'a Path>,
}

/// A variable of an environment, kept as the `NAME=value` that the kernel takes.
pub struct Variable {
    text: CString,
    name_bytes: usize,
}

/// A started program. No other process or session can get its id until `wait` is called.
pub struct Child(Pid);

impl Program<'_> {
    /// `output` takes standard error too. A stream that is `None` is `/dev/null`.
    pub fn spawn(&self, input: Option<BorrowedFd<'_>>, output: Option<BorrowedFd<'_>>) -> io::Result<Child> {
        let executable = c_string(self.find_executable()?.as_os_str().as_bytes())?;
        let words = self.words.iter().map(|word| c_string(word.as_bytes()));
        let words = words.collect::<io::Result<Vec<_>>>()?;

        let null = (input.is_none() || output.is_none())
            .then(|| File::options().read(true).write(true).open("/dev/null"))
            .transpose()?;
        let streams = [input, output, output].map(|stream| stream.or(null.as_ref().map(AsFd::as_fd)));
        let mut start = Start {
            executable,
            words: pointers(words.iter()),
            variables: pointers(self.variables.iter().map(|variable| &variable.text)),
            streams: streams.map(|stream| stream.expect("/dev/null stands in").as_raw_fd()),
            folder: self.folder.map(|folder| c_string(folder.as_os_str().as_bytes())).transpose()?,
            open_files: host::inherited_descriptor_limit(),
            // SAFETY: all zeros are a valid set of signals.
            blocked: unsafe { mem::zeroed() },
            error: None,
        };
        let child = start.run()?;
        match start.error {
            Some(error) => child.wait().and(Err(error)),
            None => Ok(child),
        }
    }

    /// `execvp` would search our own `PATH`, and not the one that a rule has set.
    fn find_executable(&self) -> io::Result<PathBuf> {
        if self.executable.as_bytes().contains(&b'/') {
            return Ok(self.executable.into());
        }
        let path = self.variables.iter().find(|variable| variable.name() == b"PATH");
        let path = path.map_or(DEFAULT_PATH.as_ref(), |variable| variable.value());
        let mut error = Errno::NOENT;
        for candidate in env::split_paths(path).map(|folder| folder.join(self.executable)) {
            let from_here = self.folder.unwrap_or(Path::new("")).join(&candidate);
            if from_here.is_file() {
                match access(&from_here, Access::EXEC_OK) {
                    Ok(()) => return Ok(candidate),
                    Err(refusal) => error = refusal,
                }
            }
        }
        Err(error.into())
    }
}

impl Variable {
    /// Fails if it holds a zero byte.
    pub fn new(name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> io::Result<Self> {
        let name = name.as_ref().as_bytes();
        Ok(Self { text: c_string([name, value.as_ref().as_bytes()].join(&b'='))?, name_bytes: name.len() })
    }

    pub fn name(&self) -> &[u8] {
        &self.text.as_bytes()[..self.name_bytes]
    }

    fn value(&self) -> &OsStr {
        OsStr::from_bytes(&self.text.as_bytes()[self.name_bytes + 1..])
    }
}

impl Child {
    pub fn pid(&self) -> Pid {
        self.0
    }

    pub fn has_exited(&self) -> io::Result<bool> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        Ok(waitid(WaitId::Pid(self.0), options)?.is_some())
    }

    /// Blocks until it has exited, and frees its id.
    pub fn wait(self) -> io::Result<ExitStatus> {
        let (_, status) =
            retry_on_intr(|| waitpid(Some(self.0), WaitOptions::empty()))?.ok_or(Errno::CHILD)?;
        Ok(ExitStatus::from_raw(status.as_raw()))
    }
}

/// All that the new process needs to become the program. It may not allocate or lock, since other threads go on in its memory.
struct Start {
    executable: CString,
    words: Vec<*const c_char>,
    variables: Vec<*const c_char>,
    /// Standard input, output and error.
    streams: [c_int; 3],
    folder: Option<CString>,
    open_files: Option<Rlimit>,
    /// The signals that the starting thread had blocked.
    blocked: libc::sigset_t,
    /// Set by the new process if it could not become the program.
    error: Option<io::Error>,
}

impl Start {
    /// Returns once the new process has become the program, or has ended.
    fn run(&mut self) -> io::Result<Child> {
        extern "C" fn enter(start: *mut c_void) -> c_int {
            // SAFETY: `run` passes its `self`, and sleeps until this has no more use for it.
            let start = unsafe { &mut *start.cast::<Start>() };
            start.error = start.become_program().err();
            127
        }
        let mut stack = MaybeUninit::<[u128; STACK_UNITS]>::uninit();
        let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
        // SAFETY: the stack grows down from its end, and outlives its use. With all signals blocked, none of our
        // handlers runs in the new process.
        unsafe {
            let mut all = mem::zeroed();
            libc::sigfillset(&mut all);
            libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut self.blocked);
            let pid = check(libc::clone(
                enter,
                stack.as_mut_ptr().add(1).cast(),
                flags,
                ptr::from_mut(self).cast(),
            ));
            libc::pthread_sigmask(libc::SIG_SETMASK, &self.blocked, ptr::null_mut());
            Ok(Child(Pid::from_raw(pid?).expect("a started process has an id")))
        }
    }

    /// Returns only if it fails.
    fn become_program(&self) -> io::Result<c_int> {
        setsid()?;
        for (stream, source) in (0..).zip(self.streams) {
            // SAFETY: it changes only the new process's own table of descriptors.
            check(unsafe { libc::dup2(source, stream) })?;
        }
        self.folder.as_deref().map(chdir).transpose()?;
        // It stays as it is if the daemon's hard limit has been lowered since.
        let _ = self.open_files.map(|limit| setrlimit(Resource::Nofile, limit));
        // SAFETY: all zeros are a valid action, which is the default one. Both lists end in a null pointer.
        unsafe {
            let (default, mut found): (libc::sigaction, libc::sigaction) = mem::zeroed();
            for signal in 1..=libc::SIGRTMAX() {
                let is_caught = libc::sigaction(signal, ptr::null(), &mut found) == 0
                    && ![libc::SIG_DFL, libc::SIG_IGN].contains(&found.sa_sigaction);
                // Rust programs ignore SIGPIPE, and others rely on it.
                if is_caught || signal == libc::SIGPIPE {
                    libc::sigaction(signal, &default, ptr::null_mut());
                }
            }
            libc::sigprocmask(libc::SIG_SETMASK, &self.blocked, ptr::null_mut());
            check(libc::execve(self.executable.as_ptr(), self.words.as_ptr(), self.variables.as_ptr()))
        }
    }
}

fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

fn c_string(bytes: impl Into<Vec<u8>>) -> io::Result<CString> {
    Ok(CString::new(bytes)?)
}

fn pointers<'a>(strings: impl Iterator<Item = &'a CString>) -> Vec<*const c_char> {
    strings.map(|string| string.as_ptr()).chain(iter::once(ptr::null())).collect()
}
