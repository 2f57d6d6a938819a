//! What the targets in `fuzz/` do with their bytes. Each panics at a breach of what it checks.

use std::{io, rc::Rc, sync::Arc, time::Duration};

use super::{cli, config, http::HttpService, line::LineService, testing::Harness};
use crate::{
    application::{Loader, Record, decode_record, encode_record},
    domain::{Cron, Timestamp, duration},
    infrastructure::{
        logfile::{
            OpenError,
            disk::File,
            format::{self, Frame, Salt},
            salvage::salvage,
            source::{Format, Item, Source},
        },
        reactor::{Peer, Service},
        runners::webhooks::response::read_in_pieces,
        socket_owners::Owner,
    },
};

/// A conversation in the line protocol. Replies are whole lines of text.
pub fn line(input: &[u8]) {
    let replies = converse(&LineService(Rc::default()), input);
    assert!(str::from_utf8(&replies).is_ok_and(|text| text.is_empty() || text.ends_with('\n')));
}

/// A conversation in HTTP, which never has a fault of the server's in it.
pub fn http(input: &[u8]) {
    let replies = converse(&HttpService::new(Rc::default(), Vec::new()), input);
    assert!(replies.is_empty() || replies.starts_with(b"HTTP/1.1 "));
    assert!(!replies.starts_with(b"HTTP/1.1 5"));
}

/// What a webhook's receiver sends. The first byte says in what pieces the rest arrives, which changes no verdict.
pub fn response(input: &[u8]) {
    let Some((piece_bytes, input)) = input.split_first() else { return };
    let verdict = |piece_bytes| {
        let outcome = read_in_pieces(input, piece_bytes).ok()?.outcome()?;
        Some(outcome.result)
    };
    assert_eq!(verdict(usize::from(*piece_bytes) + 1), verdict(usize::MAX));
}

/// A time, a duration or a cron expression. What is read can be printed and read again.
pub fn time(input: &[u8]) {
    let (Ok(text), now) = (str::from_utf8(input), Timestamp(1_775_822_400_000_000_000)) else { return };
    if let Ok(time) = Timestamp::parse(text, now) {
        assert_eq!(Timestamp::parse(&time.to_string(), now), Ok(time));
    }
    if let Ok(length) = duration::parse(text) {
        assert_eq!(duration::parse(&duration::format(length)), Ok(length));
    }
    if let Ok(cron) = (Cron { expression: text.into(), zone: Some("Europe/Paris".into()) }).compile()
        && let Some(next) = cron.next_after(now)
    {
        assert!(next > now);
        assert_eq!(cron.latest(next), Some(next));
    }
}

/// A crontab, a file to import, or one of rules and jobs. What a crontab becomes is a sound file, and each row is JSON.
pub fn text_file(input: &[u8]) {
    // Only the rows of JSON Lines are handed on as they were given.
    let _ = cli::read_rows(input, &mut |_, row| {
        let is_json = |json: &str| serde_json::from_str::<&serde_json::value::RawValue>(json).is_ok();
        assert!(row.as_ref().map_or(true, |json| is_json(json) || input.contains(&b'{')), "{row:?}");
    });
    let (Ok(text), now) = (str::from_utf8(input), Timestamp(1_775_822_400_000_000_000)) else { return };
    if let Some(toml) = cli::convert_crontab(text) {
        assert_eq!(
            config::files_of_text(&toml, now).err().map(|problems| problems.to_string()),
            None,
            "{toml}"
        );
    }
    let _ = config::files_of_text(text, now);
}

/// A logfile of ours. Few inputs have right checksums, so it is also taken for records that are given them.
pub fn logfile(input: &[u8]) {
    let salt = Salt::draw(&mut fastrand::Rng::with_seed(1));
    let mut sealed = salt.header();
    for record in input.split(|byte| *byte == 0xfe) {
        let body = [&(record.len() as u32).to_le_bytes(), &[0; 4], record].concat();
        sealed.extend(Frame::copy_of(&body).seal(salt));
    }
    for file in [input, &sealed, &[&sealed, input].concat()] {
        let loaded = load(file);
        // Repair leaves a file of the Zig ztick alone, even if something in it looks like a frame of ours.
        let is_zig = source(file).is_ok_and(|source| source.format() == Format::Zig);
        if let (Ok(loaded), Ok(salvage), false) = (loaded, salvage(file), is_zig) {
            let kept = salvage.kept.iter().flat_map(|body| format::records(body)).flatten();
            assert_eq!(kept.take(loaded.len()).collect::<Vec<_>>(), loaded, "repair keeps all that loads");
        }
    }
}

/// A logfile of the Zig ztick.
pub fn zig_logfile(input: &[u8]) {
    let _ = load(input);
}

/// The first byte says in what pieces the rest arrives. Whatever it stores is the same after a restart.
fn converse(service: &dyn Service, input: &[u8]) -> Vec<u8> {
    let Some((piece_bytes, input)) = input.split_first() else { return Vec::new() };
    let mut ztick = Harness::new();
    let peer = Peer { address: ([127, 0, 0, 1], 0).into(), came_to_loopback: true, owner: Owner::Root };
    let mut protocol = service.accept(peer, Duration::ZERO);
    let replies = ztick.converse(&mut *protocol, input, usize::from(*piece_bytes) + 1);
    let state = |ztick: &mut Harness| {
        // A restart forgets which workers were heard from.
        let rules = ztick.send("a LISTRULES format=json");
        let rules: String = rules.lines().flat_map(|rule| rule.split(",\"workers\":[").next()).collect();
        rules + &ztick.send("b QUERY format=json")
    };
    let before = state(&mut ztick);
    // A restart forgets how far a rate has come.
    if !before.contains("\"rate\"") && !has_stray_claim(&mut ztick) {
        ztick.crash_and_restart(Duration::ZERO);
        assert_eq!(state(&mut ztick), before);
    }
    replies
}

/// The claim of a job that was replaced or removed holds back the job's successor. It is not stored, so a restart ends it.
fn has_stray_claim(ztick: &mut Harness) -> bool {
    let stats = ztick.send("s STAT");
    let count = |key| stats.lines().find_map(|line| line.strip_prefix(key)?.parse::<u64>().ok()).expect(key);
    count("s executions_inflight ") > count("s jobs_triggered ")
}

fn source(file: &[u8]) -> Result<Source, OpenError> {
    Source::new(Arc::new(InMemory(file.to_vec())))
}

/// Every record that is read can be written, and the schedule takes it.
fn load(file: &[u8]) -> Result<Vec<Record>, OpenError> {
    let (mut loaded, mut loader) = (Vec::new(), Loader::default());
    source(file)?.read(|item| {
        let Item::Write { records, .. } = item else { return Ok::<_, OpenError>(()) };
        for record in records {
            let mut bytes = Vec::new();
            encode_record(&record, &mut bytes);
            assert_eq!(decode_record(&bytes).as_ref(), Ok(&record));
            loader.add(record.clone());
            loaded.push(record);
        }
        Ok(())
    })?;
    loader.finish().open();
    Ok(loaded)
}

struct InMemory(Vec<u8>);

impl File for InMemory {
    fn length(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        io::Read::read(&mut self.0.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn write_at(&self, _bytes: &[u8], _offset: u64) -> io::Result<()> {
        unreachable!("reading changes nothing")
    }

    fn truncate(&self, _length: u64) -> io::Result<()> {
        unreachable!("reading changes nothing")
    }

    fn sync(&self) -> io::Result<()> {
        unreachable!("reading changes nothing")
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    /// The fuzzer starts from these, and what it finds joins them.
    #[test]
    fn every_seed_passes_its_target() {
        let targets = [
            ("line", super::line as fn(&[u8])),
            ("http", super::http),
            ("response", super::response),
            ("time", super::time),
            ("text_file", super::text_file),
            ("logfile", super::logfile),
            ("zig_logfile", super::zig_logfile),
        ];
        for (name, target) in targets {
            let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/fuzz").join(name);
            let seeds = fs::read_dir(folder).unwrap().map(|seed| fs::read(seed.unwrap().path()).unwrap());
            assert!(seeds.map(|seed| target(&seed)).count() > 0, "no seeds for {name}");
        }
    }
}
