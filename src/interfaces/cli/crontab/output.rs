//! Writing the converted file. A crontab's commands and variables often hold passwords, so other users cannot read it.

use std::{
    fs::{self, File, Metadata, Permissions},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown},
    path::Path,
};

use rustix::process::getegid;

use crate::interfaces::cli::tell;

const OWNER_BITS: u32 = 0o700;
const GROUP_BITS: u32 = 0o070;
const READABLE_BY_OTHERS: u32 = 0o004;

/// Replaces the file at once, by way of a name that the daemon does not read.
pub fn replace(path: &Path, text: &str) -> io::Result<()> {
    let old = fs::metadata(path).ok();
    let draft = path.with_extension("converting");
    // Someone may have a draft open that an interrupted run has left.
    let _ = fs::remove_file(&draft);
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    old.iter()
        .try_for_each(|old| keep_access(&file, old))
        .and_then(|()| writeln!(file, "{text}"))
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&draft, path))
        .inspect_err(|_| _ = fs::remove_file(&draft))?;
    if old.is_some_and(|old| old.mode() & READABLE_BY_OTHERS != 0) {
        tell(&format!(
            "ztick: warning: {} is now closed to other users; if the daemon runs as one, give it the file with chown",
            path.display()
        ));
    }
    Ok(())
}

/// Gives `file` the owner and the group's access of the `old` one, through which the daemon's user may read it.
fn keep_access(file: &File, old: &Metadata) -> io::Result<()> {
    // Only root may give a file away. Anyone else becomes its owner.
    let _ = fchown(file, Some(old.uid()), None);
    // A file that all can read and that has our own group got both by default, and not by anyone's choice.
    let is_group_chosen = old.gid() != getegid().as_raw() || old.mode() & READABLE_BY_OTHERS == 0;
    let group_access = if is_group_chosen { old.mode() & GROUP_BITS } else { 0 };
    if group_access != 0 {
        fchown(file, None, Some(old.gid()))
            .map_err(|error| io::Error::other(format!("its group cannot be kept: {error}")))?;
    }
    file.set_permissions(Permissions::from_mode(old.mode() & OWNER_BITS | group_access))
}
