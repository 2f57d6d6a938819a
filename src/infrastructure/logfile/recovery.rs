//! Start-up: load what the logfile holds, and leave it ready for appending.

use std::{io, sync::Arc};

use super::{
    Location,
    disk::File,
    format::{self, HEADER_BYTES, Header, Salt, VERSION},
    log::Log,
    reader::{Frames, Tail, Window},
    rewrite::Rewrite,
};
use crate::{application::Schedule, infrastructure::codec::DecodeError};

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
    #[error("{0}")]
    Io(#[from] io::Error),
}

pub fn recover(
    location: &Location,
    fsync: bool,
    rng: &mut fastrand::Rng,
) -> Result<(Log, Schedule), OpenError> {
    let file = location.disk.lock(&location.path).map_err(|error| match error.kind() {
        io::ErrorKind::WouldBlock => OpenError::Locked,
        _ => error.into(),
    })?;
    let mut schedule = Schedule::default();
    let (file, salt, end, capped) = if file.length()? == 0 {
        // The header arrives by rename, so a crash leaves either all of it or an empty file.
        let (file, salt, end) = Rewrite::create(location, Salt::draw(rng), None)?.install()?;
        (file, salt, end, true)
    } else {
        let salt = read_header(&file)?;
        let (end, capped) = load(location, &file, salt, &mut schedule)?;
        location.disk.remove(&location.temporary())?;
        // After a crash of the process alone, what was just read may not be on the disk yet.
        file.truncate(end)?;
        file.sync()?;
        (file, salt, end, capped)
    };
    location.sync_folder()?;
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
