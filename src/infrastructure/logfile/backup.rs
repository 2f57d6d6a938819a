//! Copies of files that are about to be replaced. One that exists is never changed.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::{Location, disk::File, reader::Window, suffixed};

/// The suffix for a file of the Zig ztick.
pub const ZIG: &str = "v0";
pub const DAMAGED: &str = "damaged";
const STEP_BYTES: usize = 128 << 10;

/// Makes sure of a durable copy of `file`, which is at `path`, and returns the copy's name.
pub fn keep(location: &Location, path: &Path, file: &Arc<dyn File>, suffix: &str) -> io::Result<PathBuf> {
    let (name, exists) = find(location, path, file, suffix)?;
    if !exists {
        // By rename, so that half a copy never has the name.
        let temporary = location.temporary();
        let copied = copy(location, file, &temporary).and_then(|()| location.disk.rename(&temporary, &name));
        copied.inspect_err(|_| drop(location.disk.remove(&temporary)))?;
    } else if let Some(copy) = location.disk.open(&name)? {
        // The operator may have made it a moment ago.
        copy.sync()?;
    }
    location.sync_folder()?;
    Ok(name)
}

pub fn is_kept(location: &Location, path: &Path, file: &Arc<dyn File>, suffix: &str) -> io::Result<bool> {
    find(location, path, file, suffix).map(|(_, exists)| exists)
}

/// The first of `.v0`, `.1.v0` and so on that is either identical (true) or free (false).
fn find(location: &Location, path: &Path, file: &Arc<dyn File>, suffix: &str) -> io::Result<(PathBuf, bool)> {
    let (mut name, mut taken) = (suffixed(path, &format!(".{suffix}")), 0_u64);
    while let Some(other) = location.disk.open(&name)? {
        if identical(file, &other)? {
            return Ok((name, true));
        }
        taken += 1;
        name = suffixed(path, &format!(".{taken}.{suffix}"));
    }
    Ok((name, false))
}

fn identical(one: &Arc<dyn File>, other: &Arc<dyn File>) -> io::Result<bool> {
    let length = one.length()?;
    if length != other.length()? {
        return Ok(false);
    }
    let (mut one, mut other) = (Window::new(one.clone()), Window::new(other.clone()));
    for offset in (0..length).step_by(STEP_BYTES) {
        if one.get(offset, STEP_BYTES)? != other.get(offset, STEP_BYTES)? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn copy(location: &Location, file: &Arc<dyn File>, to: &Path) -> io::Result<()> {
    location.disk.remove(to)?;
    let copy = location.disk.lock(to)?;
    let mut window = Window::new(file.clone());
    for offset in (0..file.length()?).step_by(STEP_BYTES) {
        copy.write_at(window.get(offset, STEP_BYTES)?, offset)?;
    }
    copy.sync()
}
