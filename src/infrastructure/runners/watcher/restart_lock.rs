//! Holds a restarted daemon back until the watcher of the one before it has stopped that one's processes.
//!
//! The lock on the logfile cannot do that: a compaction replaces the file, and a daemon that finds it locked gives up.
//! This lock is a name for an abstract Unix socket, which nothing can connect to. It leaves no file behind, and the
//! kernel frees it when the last process that has the socket closes it or dies.

#![allow(clippy::disallowed_methods, reason = "the kernel does not announce that a name is free")]

use std::{
    fs, io,
    os::{fd::OwnedFd, unix::fs::MetadataExt},
    path::Path,
    thread,
    time::{Duration, Instant},
};

use rustix::{
    io::Errno,
    net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, bind, socket_with},
};

use super::super::session::PROCESS_CHECK_PAUSE;

/// Several times what a watcher needs. Any user can take the name, so the wait must end.
const PATIENCE: Duration = Duration::from_secs(5);

pub fn take(logfile: &Path) -> io::Result<OwnedFd> {
    let address = SocketAddrUnix::new_abstract_name(name(logfile)?.as_bytes())?;
    let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    let deadline = Instant::now() + PATIENCE;
    loop {
        match bind(&socket, &address) {
            Ok(()) => return Ok(socket),
            Err(Errno::ADDRINUSE) if Instant::now() < deadline => thread::sleep(PROCESS_CHECK_PAUSE),
            Err(Errno::ADDRINUSE) => return Err(io::Error::other("its watcher has not finished")),
            Err(error) => return Err(error.into()),
        }
    }
}

/// Goes by the folder's identity and not by its path, which other containers may use for other folders.
fn name(logfile: &Path) -> io::Result<String> {
    let logfile = fs::canonicalize(logfile)?;
    let folder = fs::metadata(logfile.parent().unwrap_or(&logfile))?;
    let file = crc32fast::hash(logfile.file_name().unwrap_or_default().as_encoded_bytes());
    Ok(format!("ztick/{:x}/{:x}/{file:x}", folder.dev(), folder.ino()))
}
