//! The recovery table and `repair`, with a small log cut or a bit flipped at each of its bytes.

use std::{fs, ops::Range, path::Path};

use super::{
    super::{
        Location, OpenError,
        format::{FRAME_HEAD_BYTES, HEADER_BYTES, MAGIC},
        repair::repair,
    },
    open, three_writes,
};

const WRITES: [&[&str]; 3] = [&["a"], &["b", "c"], &["d", "e"]];
const IDS: [&str; 5] = ["a", "b", "c", "d", "e"];

struct Sample {
    folder: tempfile::TempDir,
    bytes: Vec<u8>,
    /// Where each frame starts, the empty ones included.
    frames: Vec<usize>,
    /// In the order of `IDS`.
    records: Vec<Range<usize>>,
}

impl Sample {
    /// As a crash leaves it, and as a clean stop does.
    fn both() -> [Self; 2] {
        [false, true].map(|is_closed| {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("log");
            let (mut bytes, ends) = three_writes(&path);
            let mut frames = [&[HEADER_BYTES], &ends[..3]].concat();
            if is_closed {
                open(&path).unwrap().0.close().unwrap();
                bytes = fs::read(&path).unwrap();
                frames.push(ends[3]);
            }
            let size = ends[1] - ends[0] - FRAME_HEAD_BYTES;
            let starts = WRITES.iter().zip(&ends).flat_map(|(ids, start)| {
                (0..ids.len()).map(move |index| start + FRAME_HEAD_BYTES + index * size)
            });
            Self { records: starts.map(|start| start..start + size).collect(), folder, bytes, frames }
        })
    }

    fn with(&self, bytes: &[u8], test: impl FnOnce(&Path)) {
        let folder = tempfile::tempdir_in(&self.folder).unwrap();
        fs::write(folder.path().join("log"), bytes).unwrap();
        test(&folder.path().join("log"));
    }

    /// The start of the frame that holds this byte.
    fn frame_of(&self, offset: usize) -> usize {
        self.frames.iter().copied().rfind(|start| *start <= offset).unwrap()
    }

    fn ids_where(&self, is_kept: impl Fn(&Range<usize>) -> bool) -> Vec<&'static str> {
        IDS.into_iter().zip(&self.records).filter(|(_, bytes)| is_kept(bytes)).map(|(id, _)| id).collect()
    }

    fn flips(&self) -> impl Iterator<Item = (usize, Vec<u8>)> {
        (0..self.bytes.len()).flat_map(|at| [0, 7, 1 + at % 6].map(|bit| (at, bit))).map(|(at, bit)| {
            let mut bytes = self.bytes.clone();
            bytes[at] ^= 1 << bit;
            (at, bytes)
        })
    }
}

/// The error, with which nothing may have changed.
fn refusal(path: &Path) -> OpenError {
    let before = fs::read(path).unwrap();
    let error = open(path).err().expect("a refusal");
    assert_eq!(fs::read(path).unwrap(), before);
    error
}

fn expect_header_refused(path: &Path, at: usize) {
    match refusal(path) {
        OpenError::Foreign if at < MAGIC.len() => {}
        OpenError::DamagedHeader if at >= MAGIC.len() => {}
        error => panic!("at {at}: {error}"),
    }
}

/// Returns where it says that bytes were lost.
fn repaired(path: &Path) -> Vec<Range<usize>> {
    let before = fs::read(path).unwrap();
    let repair = repair(&Location::prepare(path).unwrap(), &mut fastrand::Rng::with_seed(8)).unwrap();
    repair.map_or(Vec::new(), |repair| {
        assert_eq!(fs::read(repair.copy).unwrap(), before);
        repair.lost.into_iter().map(|loss| loss.bytes).collect()
    })
}

#[test]
fn a_cut_loads_every_whole_write_before_it() {
    for sample in Sample::both() {
        for cut in 1..sample.bytes.len() {
            sample.with(&sample.bytes[..cut], |path| match cut {
                ..HEADER_BYTES => expect_header_refused(path, cut),
                _ => {
                    let whole = sample.ids_where(|record| record.end <= sample.frame_of(cut));
                    assert_eq!(open(path).unwrap().1, whole, "cut at {cut}");
                }
            });
        }
    }
}

#[test]
fn a_flipped_bit_stops_the_start_unless_it_is_in_the_last_write() {
    for sample in Sample::both() {
        let last = *sample.frames.last().unwrap();
        for (at, bytes) in sample.flips() {
            sample.with(&bytes, |path| match at {
                ..HEADER_BYTES => expect_header_refused(path, at),
                _ if at >= last => assert_eq!(open(path).unwrap().1, sample.ids_where(|record| record.end <= last)),
                _ => assert!(
                    matches!(refusal(path), OpenError::Damaged(offset) if offset == sample.frame_of(at) as u64),
                    "at {at}"
                ),
            });
        }
    }
}

#[test]
fn any_part_of_an_interrupted_compaction_is_discarded() {
    let [sample, _] = Sample::both();
    for cut in 0..=sample.bytes.len() {
        sample.with(&sample.bytes, |path| {
            let leftover = path.with_extension("compacting");
            fs::write(&leftover, &sample.bytes[..cut]).unwrap();
            assert_eq!(open(path).unwrap().1, IDS);
            assert!(!leftover.exists());
        });
    }
}

#[test]
fn repair_loses_only_the_record_with_the_flipped_bit_and_says_so() {
    for sample in Sample::both() {
        for (at, bytes) in sample.flips() {
            sample.with(&bytes, |path| {
                let hit = sample.records.iter().find(|record| record.contains(&at));
                let lost: Vec<_> = repaired(path).iter().map(|bytes| bytes.start).collect();
                assert_eq!(lost, Vec::from_iter(hit.map(|record| record.start)), "at {at}");
                assert_eq!(open(path).unwrap().1, sample.ids_where(|record| Some(record) != hit), "at {at}");
            });
        }
    }
}

#[test]
fn repair_keeps_every_whole_record_before_a_cut() {
    for sample in Sample::both() {
        for cut in MAGIC.len()..sample.bytes.len() {
            sample.with(&sample.bytes[..cut], |path| {
                let lost = repaired(path);
                assert_eq!(
                    open(path).unwrap().1,
                    sample.ids_where(|record| record.end <= cut),
                    "cut at {cut}"
                );
                let is_in_a_body = sample.records.iter().any(|record| record.contains(&cut));
                assert!(!is_in_a_body || !lost.is_empty(), "cut at {cut}");
            });
        }
    }
}

#[test]
fn repair_does_without_the_header_and_the_first_writes() {
    let [_, sample] = Sample::both();
    let mut bytes = sample.bytes.clone();
    bytes[..sample.records[1].end].fill(0xaa);
    sample.with(&bytes, |path| {
        assert_eq!(repaired(path), vec![HEADER_BYTES..sample.records[1].end]);
        assert_eq!(open(path).unwrap().1, ["c", "d", "e"]);
    });
}
