//! Recovery, on real files.

mod conversion;
mod every_byte;
mod following;

use std::{fs, ops::Bound, os::unix::fs::PermissionsExt, path::Path};

use super::{Location, OpenError, format::Frame, log::Log, recovery::recover};
use crate::{
    application::{Loader, Record},
    domain::{Id, Job, Timestamp},
};

fn open(path: &Path) -> Result<(Log, Vec<String>), OpenError> {
    let (log, schedule) = recover(
        &Location::prepare(path)?,
        true,
        Loader::default(),
        &mut fastrand::Rng::with_seed(7),
        Timestamp(0),
    )?;
    Ok((log, schedule.handles_from(Bound::Unbounded).map(|(id, _)| id.to_owned()).collect()))
}

fn set(ids: &[&str]) -> Frame {
    let jobs = ids.iter().map(|id| Record::PutJob(Job::planned(Id::unchecked(id), Timestamp(5))));
    Frame::of(&jobs.collect::<Vec<_>>())
}

/// A log of three writes as a crash leaves it, and where each write ends.
fn three_writes(path: &Path) -> (Vec<u8>, Vec<usize>) {
    let (mut log, _) = open(path).unwrap();
    let mut ends = vec![log.end() as usize];
    for batch in [&["a"][..], &["b", "c"], &["d", "e"]] {
        log.append(set(batch)).unwrap();
        ends.push(log.end() as usize);
    }
    (fs::read(path).unwrap()[..ends[3]].to_vec(), ends)
}

#[test]
fn a_last_write_cut_at_any_byte_is_dropped_and_the_log_goes_on() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    let (bytes, ends) = three_writes(&path);
    // The record's last bytes are zeros, so a cut among them with zeros appended is no cut.
    let last_set_byte = bytes.iter().rposition(|byte| *byte != 0).unwrap();
    for (cut, zeros) in
        (ends[2]..ends[3]).map(|cut| (cut, 0)).chain((ends[2]..=last_set_byte).map(|cut| (cut, 700)))
    {
        fs::write(&path, [&bytes[..cut], &vec![0; zeros]].concat()).unwrap();
        let (mut log, ids) = open(&path).unwrap();
        assert_eq!(ids, ["a", "b", "c"], "cut at {cut}");
        log.append(set(&["z"])).unwrap();
        drop(log);
        assert_eq!(open(&path).unwrap().1, ["a", "b", "c", "z"], "cut at {cut}");
    }
}

#[test]
fn damage_before_a_later_write_stops_the_start_and_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    let (mut bytes, ends) = three_writes(&path);
    bytes[ends[1] + 20] ^= 1;
    fs::write(&path, &bytes).unwrap();
    assert!(matches!(open(&path), Err(OpenError::Damaged(offset)) if offset == ends[1] as u64));
    assert_eq!(fs::read(&path).unwrap(), bytes);
}

#[test]
fn a_newer_or_foreign_file_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    let mut newer = b"ZTICKLOG\x02\0\0\0salt".to_vec();
    newer.extend(crc32fast::hash(&newer).to_le_bytes());
    for (bytes, cause) in
        [(&newer[..], "version 2"), (b"dear diary", "not a ztick logfile"), (b"ZTICKLOG\x01", "header")]
    {
        fs::write(&path, bytes).unwrap();
        let message = open(&path).err().unwrap().to_string();
        assert!(message.contains(cause), "{message}");
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }
}

#[test]
fn a_rewrite_gets_later_writes_and_stays_locked_and_private() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("new/folders/log");
    let (mut log, _) = open(&path).unwrap();
    log.append(set(&["dead", "live"])).unwrap();
    let mut rewrite = log.begin_rewrite().unwrap();
    log.append(set(&["during"])).unwrap();
    rewrite.append(set(&["live"])).unwrap();
    log.adopt(rewrite).unwrap();
    log.append(set(&["after"])).unwrap();
    assert!(matches!(open(&path), Err(OpenError::Locked)));
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    drop(log);
    assert_eq!(open(&path).unwrap().1, ["after", "during", "live"]);
}

/// Damage makes the copy fail here, as a want of space would.
#[test]
fn a_log_in_doubt_that_cannot_be_copied_is_mended_by_a_rewrite() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    let (mut bytes, ends) = three_writes(&path);
    let (mut log, _) = open(&path).unwrap();
    bytes[ends[1] + 20] ^= 1;
    fs::write(&path, &bytes).unwrap();
    log.copy_before_next_write();
    log.append(set(&["before"])).unwrap_err();
    let mut rewrite = log.begin_rewrite().unwrap();
    rewrite.append(set(&["live"])).unwrap();
    assert!(log.append(set(&["during"])).unwrap_err().to_string().contains("being written again"));
    log.adopt(rewrite).unwrap();
    log.end_rewrite();
    log.append(set(&["after"])).unwrap();
    drop(log);
    assert_eq!(open(&path).unwrap().1, ["after", "live"]);
}
