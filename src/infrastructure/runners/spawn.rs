//! Starting a program in a session of its own.
//!
//! The standard library can only do that in a forked copy of this process, at a cost that grows with our memory.
//! `posix_spawn` copies nothing.

#![allow(unsafe_code, reason = "posix_spawn has no safe wrapper that starts a session")]

use std::{
    env,
    ffi::{CStr, CString, OsStr},
    io, iter,
    mem::MaybeUninit,
    os::{
        fd::{AsRawFd, BorrowedFd},
        unix::{ffi::OsStrExt, process::ExitStatusExt},
    },
    path::{Path, PathBuf},
    process::ExitStatus,
    ptr,
};

use libc::{c_char, c_int, c_short};
use rustix::{
    fs::{Access, access},
    io::{Errno, retry_on_intr},
    process::{Pid, WaitId, WaitIdOptions, WaitOptions, waitid, waitpid},
};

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

        let mut actions = MaybeUninit::uninit();
        let mut actions = Actions::new(&mut actions)?;
        actions.set_stream(libc::STDIN_FILENO, input)?;
        actions.set_stream(libc::STDOUT_FILENO, output)?;
        actions.set_stream(libc::STDERR_FILENO, output)?;
        if let Some(folder) = self.folder {
            actions.enter(&c_string(folder.as_os_str().as_bytes())?)?;
        }
        let mut attributes = MaybeUninit::uninit();
        let attributes = Attributes::for_new_session(&mut attributes)?;

        let mut pid = 0;
        // SAFETY: both lists end in a null pointer, and all that is pointed to outlives the call.
        check(unsafe {
            libc::posix_spawn(
                &mut pid,
                executable.as_ptr(),
                actions.0,
                attributes.0,
                pointers(words.iter()).as_ptr(),
                pointers(self.variables.iter().map(|variable| &variable.text)).as_ptr(),
            )
        })?;
        Ok(Child(Pid::from_raw(pid).expect("a started process has an id")))
    }

    /// `posix_spawnp` would search our own `PATH`, and not the one that a rule has set.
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

/// What the new process does to its descriptors and its working directory before it becomes the program.
struct Actions<'a>(&'a mut libc::posix_spawn_file_actions_t);

struct Attributes<'a>(&'a mut libc::posix_spawnattr_t);

impl<'a> Actions<'a> {
    fn new(place: &'a mut MaybeUninit<libc::posix_spawn_file_actions_t>) -> io::Result<Self> {
        // SAFETY: the call initialises `place` if it succeeds.
        unsafe {
            check(libc::posix_spawn_file_actions_init(place.as_mut_ptr()))?;
            Ok(Self(place.assume_init_mut()))
        }
    }

    fn set_stream(&mut self, stream: c_int, source: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let null = c"/dev/null".as_ptr();
        // SAFETY: the actions are initialised, and the path is a C string.
        check(unsafe {
            match source {
                Some(source) => libc::posix_spawn_file_actions_adddup2(self.0, source.as_raw_fd(), stream),
                None => libc::posix_spawn_file_actions_addopen(self.0, stream, null, libc::O_RDWR, 0),
            }
        })
    }

    fn enter(&mut self, folder: &CStr) -> io::Result<()> {
        // SAFETY: the actions are initialised, and keep a copy of the path.
        check(unsafe { libc::posix_spawn_file_actions_addchdir_np(self.0, folder.as_ptr()) })
    }
}

impl Drop for Actions<'_> {
    fn drop(&mut self) {
        // SAFETY: they are initialised, and are not used again.
        unsafe { libc::posix_spawn_file_actions_destroy(self.0) };
    }
}

impl<'a> Attributes<'a> {
    /// They also give SIGPIPE its default action back, since Rust programs ignore it.
    fn for_new_session(place: &'a mut MaybeUninit<libc::posix_spawnattr_t>) -> io::Result<Self> {
        let flags = libc::POSIX_SPAWN_SETSID as c_short | libc::POSIX_SPAWN_SETSIGDEF as c_short;
        let mut signals = MaybeUninit::uninit();
        // SAFETY: `place` and `signals` are each initialised by the first call that takes them.
        unsafe {
            check(libc::posix_spawnattr_init(place.as_mut_ptr()))?;
            let attributes = Self(place.assume_init_mut());
            libc::sigemptyset(signals.as_mut_ptr());
            libc::sigaddset(signals.as_mut_ptr(), libc::SIGPIPE);
            check(libc::posix_spawnattr_setsigdefault(attributes.0, signals.as_ptr()))?;
            check(libc::posix_spawnattr_setflags(attributes.0, flags))?;
            Ok(attributes)
        }
    }
}

impl Drop for Attributes<'_> {
    fn drop(&mut self) {
        // SAFETY: they are initialised, and are not used again.
        unsafe { libc::posix_spawnattr_destroy(self.0) };
    }
}

/// These calls return an error's number instead of setting `errno`.
fn check(result: c_int) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(result)) }
}

fn c_string(bytes: impl Into<Vec<u8>>) -> io::Result<CString> {
    Ok(CString::new(bytes)?)
}

fn pointers<'a>(strings: impl Iterator<Item = &'a CString>) -> Vec<*mut c_char> {
    strings.map(|string| string.as_ptr().cast_mut()).chain(iter::once(ptr::null_mut())).collect()
}
