//! The first steps with any logfile, and why one cannot be used.

use std::{io, path::PathBuf, sync::Arc};

use super::{
    Location,
    disk::File,
    format::{HEADER_BYTES, Header, Salt, VERSION},
    reader::Window,
};
use crate::application::DecodeError;

/// In none of these cases has the file been changed.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("it is locked by another ztick; stop that one, or choose another logfile_path")]
    Locked,
    #[error(
        "it is not a ztick logfile, or its header is damaged; check the path, or run `ztick repair` on it"
    )]
    Foreign,
    #[error("nothing in it is an intact write of a ztick logfile")]
    Unsalvageable,
    #[error("its header is damaged; run `ztick repair` on it")]
    DamagedHeader,
    #[error("it has format version {0}, which is newer than this ztick's {VERSION}; upgrade ztick")]
    Newer(u32),
    #[error("it is damaged at offset {0}, and later writes follow; run `ztick repair` on it")]
    Damaged(u64),
    #[error("the write at offset {0} seems to come from a newer ztick ({1}); upgrade ztick")]
    Undecodable(u64, DecodeError),
    #[error(
        "it has the Zig ztick's format, and the entry at offset {0} is damaged while more follows; \
         restore it from a backup, or cut a copy off there with `truncate -s {0}` and use that"
    )]
    DamagedEntry(u64),
    #[error("{path}, which holds its older entries, cannot be read: {cause}", path = .0.display(), cause = .1)]
    Beside(PathBuf, Box<OpenError>),
    #[error("{0}")]
    Io(#[from] io::Error),
}

pub fn lock(location: &Location) -> Result<Arc<dyn File>, OpenError> {
    location.disk.lock(&location.path).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => OpenError::Locked,
        _ => error.into(),
    })
}

pub fn read_header(file: &Arc<dyn File>) -> Result<Salt, OpenError> {
    match Header::parse(Window::new(file.clone()).get(0, HEADER_BYTES)?) {
        Header::Ours(salt) => Ok(salt),
        Header::Newer(version) => Err(OpenError::Newer(version)),
        Header::Damaged => Err(OpenError::DamagedHeader),
        Header::Foreign => Err(OpenError::Foreign),
    }
}
