//! Start-up: load what the logfile holds, and leave it ready for appending.

use std::{io, ops::Range, sync::Arc};

use super::{
    Location, conversion,
    disk::File,
    format::{self, FRAME_HEAD_BYTES, Salt},
    log::Log,
    opening::{OpenError, lock, read_header},
    reader::{Frames, Tail, Window},
    reserve::is_precious,
};
use crate::{
    application::{Loader, Schedule},
    domain::Timestamp,
};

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
    let (last_frame, is_torn) = load(location, &file, salt, &mut loader)?;
    // One that was restored from a backup has whatever mode the copy gave it, and rules may hold secrets.
    if let Err(error) = file.close_to_others() {
        log::warn!("cannot close {} to other users: {error}", location.path.display());
    }
    location.disk.remove(&location.temporary())?;
    // After a crash of the process alone, what was just read may not be on the disk yet.
    let is_durable = write_again(&file, last_frame.clone())?;
    // A write that was taken back may still be on the disk. Zeros over its head undo it as well as a cut does.
    let undo_in_place = || file.write_at(&[0; FRAME_HEAD_BYTES], last_frame.end).is_ok();
    if is_torn || !is_precious(&*file, last_frame.end) || !undo_in_place() {
        file.truncate(last_frame.end)?;
    }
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

/// Returns where the last intact frame lies, and whether more than zeros follows it.
fn load(
    location: &Location,
    file: &Arc<dyn File>,
    salt: Salt,
    loader: &mut Loader,
) -> Result<(Range<u64>, bool), OpenError> {
    let mut frames = Frames::new(file.clone(), salt);
    let (mut start, mut end) = (frames.offset, frames.offset);
    while let Some(body) = frames.next()? {
        for record in format::records(body) {
            loader.add(record.map_err(|error| OpenError::Undecodable(end, error))?);
        }
        start = end;
        end = frames.offset;
    }
    match frames.tail()? {
        Tail::Clean => Ok((start..end, false)),
        Tail::Torn { bytes } => {
            log::warn!("{}: cut off a torn write of {bytes} bytes at offset {end}", location.path.display());
            Ok((start..end, true))
        }
        Tail::Damaged => Err(OpenError::Damaged(end)),
    }
}
