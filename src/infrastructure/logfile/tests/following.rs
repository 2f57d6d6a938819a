//! Reading beside a writer.

use std::{fs, path::Path, sync::Arc};

use super::{
    super::{
        OpenError,
        follow::succeed,
        format::Frame,
        source::{Item, Source},
    },
    open, set,
};
use crate::{application::Record, domain::Id};

fn source(path: &Path) -> Source {
    Source::new(Arc::new(fs::File::open(path).unwrap())).unwrap()
}

fn name(record: &Record) -> String {
    match record {
        Record::PutJob(job) => job.id.to_string(),
        Record::RemoveJob(id) => format!("-{id}"),
        other => panic!("{other:?}"),
    }
}

fn news(source: &mut Source) -> Vec<String> {
    let mut seen = Vec::new();
    let read = source.read(|item| {
        match item {
            Item::Write { records, .. } => seen.extend(records.iter().map(name)),
            Item::TakenBack { .. } => seen.push("taken back".into()),
            Item::Torn { .. } => seen.push("torn".into()),
        }
        Ok::<_, OpenError>(())
    });
    read.map(|()| seen).unwrap()
}

#[test]
fn the_write_that_replaces_one_taken_back_is_not_missed() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    let (mut log, _) = open(&path).unwrap();
    let good_end = log.end();
    log.append(set(&["a"])).unwrap();
    let mut source = source(&path);
    assert_eq!(news(&mut source), ["a"]);
    drop(log);
    fs::File::options().write(true).open(&path).unwrap().set_len(good_end).unwrap();
    let (mut log, _) = open(&path).unwrap();
    log.append(set(&["b"])).unwrap();
    log.append(set(&["c"])).unwrap();
    assert_eq!(news(&mut source), ["taken back", "b", "c"]);
}

#[test]
fn a_missed_file_shows_as_its_net_effect() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    let (mut log, _) = open(&path).unwrap();
    log.append(set(&["gone", "stays"])).unwrap();
    let old = source(&path);
    for live in [&["gone", "stays"][..], &["missed", "stays"]] {
        let mut rewrite = log.begin_rewrite().unwrap();
        rewrite.append(set(live)).unwrap();
        log.adopt(rewrite).unwrap();
        log.append(Frame::of(&[Record::RemoveJob(Id::unchecked(live[0]))])).unwrap();
    }
    let (mut new, changes) = succeed(&old, source(&path).file().clone()).unwrap();
    assert_eq!(changes.iter().map(name).collect::<Vec<_>>(), ["-gone", "missed"]);
    assert_eq!(news(&mut new), ["-missed"]);
}
