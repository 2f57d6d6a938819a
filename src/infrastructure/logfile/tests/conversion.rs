//! Conversion, cut short and on damaged input.

use std::{
    fs, io,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicIsize, Ordering},
    },
};

use super::{
    super::{
        Location, OpenError,
        disk::{Disk, File, SystemDisk},
        format::Frame,
        recovery::recover,
    },
    open, set,
};
use crate::{
    application::Record,
    domain::{Id, Timestamp},
};

const ZIG: &[u8] = include_bytes!("../../../../tests/fixtures/zig-0.1.0/logfile");

/// Does so many operations on names, and then none, as if the process had died.
struct Dying(AtomicIsize);

impl Dying {
    fn step(&self) -> io::Result<SystemDisk> {
        if self.0.fetch_sub(1, Ordering::Relaxed) > 0 {
            Ok(SystemDisk)
        } else {
            Err(io::Error::other("dead"))
        }
    }
}

impl Disk for Dying {
    fn create_folders(&self, path: &Path) -> io::Result<()> {
        SystemDisk.create_folders(path)
    }

    fn find(&self, path: &Path) -> io::Result<Option<((u64, u64), u64)>> {
        SystemDisk.find(path)
    }

    fn lock(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        self.step()?.lock(path)
    }

    fn open(&self, path: &Path) -> io::Result<Option<Arc<dyn File>>> {
        self.step()?.open(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.step()?.rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.step()?.remove(path)
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        self.step()?.sync_folder(path)
    }
}

/// The state and the file names that `prepare` leads to, which must not depend on where a first start died.
fn outcome_of_every_death(prepare: impl Fn(&Path)) -> (Vec<Record>, Vec<String>) {
    let mut outcomes = Vec::new();
    for steps in 0.. {
        let folder = tempfile::tempdir().unwrap();
        prepare(folder.path());
        let start = |steps| {
            let location =
                Location { disk: Arc::new(Dying(AtomicIsize::new(steps))), path: folder.path().join("log") };
            let recovered = recover(
                &location,
                true,
                Default::default(),
                &mut fastrand::Rng::with_seed(1),
                Timestamp(1 << 61),
            );
            recovered.map(|(_, schedule)| schedule.records_after(None).collect::<Vec<_>>())
        };
        let survived = start(steps).is_ok();
        let state = start(isize::MAX).unwrap();
        let names =
            fs::read_dir(&folder).unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
        let mut names: Vec<_> = names.collect();
        names.sort();
        outcomes.push((state, names));
        assert_eq!(outcomes.last(), outcomes.first(), "after {steps} steps");
        if survived {
            break;
        }
    }
    assert!(outcomes.len() > 5);
    outcomes.remove(0)
}

#[test]
fn a_conversion_that_dies_at_any_step_ends_the_same() {
    let (state, names) = outcome_of_every_death(|folder| {
        fs::write(folder.join("log.compressed"), &ZIG[..0x70]).unwrap();
        fs::write(folder.join("log.to_compress"), &ZIG[0x70..0x189]).unwrap();
        fs::write(folder.join("log"), &ZIG[0x189..]).unwrap();
        fs::write(folder.join("log.v0"), "something else").unwrap();
    });
    assert_eq!(names, ["log", "log.1.v0", "log.compressed.v0", "log.to_compress.v0", "log.v0"]);
    assert_eq!(state.iter().filter(|record| matches!(record, Record::Pause { .. })).count(), 6);
    assert_eq!(state.len(), 6 + 6 + 4);
}

#[test]
fn older_entries_of_ours_are_folded_in_without_undoing_a_removal() {
    let (state, names) = outcome_of_every_death(|folder| {
        open(&folder.join("log.to_compress")).unwrap().0.append(set(&["gone", "old"])).unwrap();
        let (mut log, _) = open(&folder.join("newer")).unwrap();
        log.append(Frame::of(&[Record::RemoveJob(Id::unchecked("gone"))])).unwrap();
        fs::rename(folder.join("newer"), folder.join("log")).unwrap();
    });
    assert_eq!(names, ["log"]);
    assert!(matches!(&state[..], [Record::PutJob(job)] if &*job.id == "old"), "{state:?}");
}

#[test]
fn a_last_entry_cut_at_any_byte_is_left_out() {
    for cut in 0x248..ZIG.len() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        fs::write(&path, &ZIG[..cut]).unwrap();
        assert_eq!(open(&path).unwrap().1.len(), 3, "cut at {cut}");
    }
}

#[test]
fn a_damaged_length_or_kind_in_the_middle_changes_nothing() {
    for at in 0x32..=0x36 {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let mut bytes = ZIG.to_vec();
        bytes[at] ^= 0x40;
        fs::write(&path, &bytes).unwrap();
        assert!(matches!(open(&path), Err(OpenError::DamagedEntry(0x32))), "byte {at}");
        assert_eq!(fs::read(&path).unwrap(), bytes);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    }
}
