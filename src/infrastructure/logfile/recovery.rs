//! Start-up: load what the logfile holds, and leave it ready for appending.

use std::{io, ops::Range, path::PathBuf, sync::Arc};

use super::{
    Location, conversion,
    disk::File,
    format::{self, FRAME_HEAD_BYTES, HEADER_BYTES, Header, Salt, VERSION},
    log::Log,
    reader::{Frames, Tail, Window},
};
use crate::{
    application::{Loader, Schedule},
    domain::Timestamp,
    infrastructure::codec::DecodeError,
};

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

/// `now` decides which jobs of a Zig logfile count as already due.
pub fn recover(
    location: &Location,
    fsync: bool,
    mut loader: Loader,
    rng: &mut fastrand::Rng,
    now: Timestamp,
) -> Result<(Log, Schedule), OpenError> {
    let file = lock(location)?;
    let (file, spent) = conversion::bring_up_to_date(location, file, rng, now)?;
    let salt = read_header(&file)?;
    let last_frame = load(location, &file, salt, &mut loader)?;
    location.disk.remove(&location.temporary())?;
    // After a crash of the process alone, what was just read may not be on the disk yet.
    let is_durable = write_again(&file, last_frame.clone())?;
    file.truncate(last_frame.end)?;
    file.sync()?;
    location.sync_folder()?;
    // Only now is what they held durable in the logfile. Their removal must be too, before a compaction
    // forgets the later writes that override them.
    for path in spent {
        location.disk.remove(&path)?;
        location.sync_folder()?;
    }
    let capped = last_frame.end - last_frame.start <= FRAME_HEAD_BYTES as u64;
    let mut log = Log::new(location.clone(), file, salt, last_frame.end, capped, fsync);
    if !is_durable {
        log.copy_before_next_write();
    }
    Ok((log, loader.finish()))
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

/// The last frame's sync may have failed just before a crash. Linux then keeps it readable, but no later
/// sync writes it. False if there is no room even for that, which must not keep stored jobs from running.
fn write_again(file: &Arc<dyn File>, frame: Range<u64>) -> io::Result<bool> {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    let mut window = Window::new(file.clone());
    match file.write_at(window.get(frame.start, (frame.end - frame.start) as usize)?, frame.start) {
        Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge) => Ok(false),
        result => result.map(|()| true),
    }
}

/// Returns where the last intact frame lies.
fn load(
    location: &Location,
    file: &Arc<dyn File>,
    salt: Salt,
    loader: &mut Loader,
) -> Result<Range<u64>, OpenError> {
    let mut frames = Frames::new(file.clone(), salt);
    let (mut start, mut end) = (frames.offset, frames.offset);
    while let Some(body) = frames.next()? {
        for record in format::records(body) {
            loader.add(record.map_err(|error| OpenError::Undecodable(end, error))?);
        }
        (start, end) = (end, frames.offset);
    }
    match frames.tail()? {
        Tail::Clean => {}
        Tail::Torn { bytes } => {
            log::warn!("{}: cut off a torn write of {bytes} bytes at offset {end}", location.path.display());
        }
        Tail::Damaged => return Err(OpenError::Damaged(end)),
    }
    Ok(start..end)
}
