//! Start-up: load what the logfile holds, and leave it ready for appending.

use std::{io, path::PathBuf, sync::Arc};

use super::{
    Location, conversion,
    disk::File,
    format::{self, HEADER_BYTES, Header, Salt, VERSION},
    log::Log,
    reader::{Frames, Tail, Window},
};
use crate::{application::Schedule, domain::Timestamp, infrastructure::codec::DecodeError};

/// In none of these cases has the file been changed.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("it is locked by another ztick; stop that one, or choose another logfile_path")]
    Locked,
    #[error("it is not a ztick logfile, or its header is damaged; check logfile_path")]
    Foreign,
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

/// `now` decides which jobs of a Zig logfile count as already due.
pub fn recover(
    location: &Location,
    fsync: bool,
    rng: &mut fastrand::Rng,
    now: Timestamp,
) -> Result<(Log, Schedule), OpenError> {
    let file = location.disk.lock(&location.path).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => OpenError::Locked,
        _ => error.into(),
    })?;
    let (file, spent) = conversion::bring_up_to_date(location, file, rng, now)?;
    let mut schedule = Schedule::default();
    let salt = read_header(&file)?;
    let (end, capped) = load(location, &file, salt, &mut schedule)?;
    location.disk.remove(&location.temporary())?;
    // After a crash of the process alone, what was just read may not be on the disk yet.
    file.truncate(end)?;
    file.sync()?;
    location.sync_folder()?;
    // Only now is what they held durable in the logfile. Their removal must be too, before a compaction
    // forgets the later writes that override them.
    for path in spent {
        location.disk.remove(&path)?;
        location.sync_folder()?;
    }
    Ok((Log::new(location.clone(), file, salt, end, capped, fsync), schedule))
}

pub fn read_header(file: &Arc<dyn File>) -> Result<Salt, OpenError> {
    match Header::parse(Window::new(file.clone()).get(0, HEADER_BYTES)?) {
        Header::Ours(salt) => Ok(salt),
        Header::Newer(version) => Err(OpenError::Newer(version)),
        Header::Damaged => Err(OpenError::DamagedHeader),
        Header::Foreign => Err(OpenError::Foreign),
    }
}

/// Returns the end of the last intact frame, and whether that frame is empty.
fn load(
    location: &Location,
    file: &Arc<dyn File>,
    salt: Salt,
    schedule: &mut Schedule,
) -> Result<(u64, bool), OpenError> {
    let mut frames = Frames::new(file.clone(), salt);
    let (mut end, mut capped) = (frames.offset, true);
    while let Some(body) = frames.next()? {
        for record in format::records(body) {
            schedule.apply(record.map_err(|error| OpenError::Undecodable(end, error))?);
        }
        capped = body.is_empty();
        end = frames.offset;
    }
    match frames.tail()? {
        Tail::Clean => {}
        Tail::Torn { bytes } => {
            log::warn!("{}: cut off a torn write of {bytes} bytes at offset {end}", location.path.display());
        }
        Tail::Damaged => return Err(OpenError::Damaged(end)),
    }
    Ok((end, capped))
}
