//! A file whose rows have all been checked. They wait in a temporary file, so memory follows the number of ids alone.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write},
};

use serde::Deserialize;
use tempfile::SpooledTempFile;

use super::{
    super::{payload_option, quoted, write_id_option},
    rows,
};
use crate::{
    application::{Condition, ports::Clock},
    domain::{GivenTime, Id, Invalid, NewJob, Status, Timestamp, duration, excerpt},
    infrastructure::clock::SystemClock,
    interfaces::json,
};

const LISTED_PROBLEMS: usize = 20;
/// Fewer commands need no temporary file.
const IN_MEMORY_BYTES: usize = 4 << 20;

pub struct Checked {
    pub count: usize,
    /// Rows that are marked as finished, or as from a file.
    pub skipped: usize,
    /// The first and the last id in their order, each with its line.
    pub ends: Option<[(Id, usize); 2]>,
    /// A line for each row, with the fields of a `Row` between tabs.
    spool: SpooledTempFile,
}

pub struct Row {
    pub line: usize,
    id: String,
    pub command: String,
}

/// The first few by their lines, and how many there are.
#[derive(Default)]
struct Problems {
    listed: Vec<(usize, String)>,
    count: usize,
}

/// What an export says of a job, beside what it was set with.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Marks {
    status: Option<String>,
    from_file: Option<bool>,
}

impl Checked {
    /// `name` is the file's, for the message that names its bad rows.
    pub fn read(name: &str, file: impl Read, condition: Condition) -> Result<Self, String> {
        let (now, hasher) = (SystemClock.now(), RandomState::new());
        let mut spool = BufWriter::new(SpooledTempFile::new(IN_MEMORY_BYTES));
        let (mut problems, mut skipped, mut written) = (Problems::default(), 0, Ok(()));
        // With 96 bits, two ids of even the largest file are as good as certain to have different hashes.
        // Each hash is followed by its row's place.
        let mut hashes: Vec<(u64, u32, u32)> = Vec::new();
        let mut ends: Option<[(Id, usize); 2]> = None;
        let read = rows::read(file, &mut |line, json| match json
            .map_err(Invalid::value)
            .and_then(|json| read_row(json, condition, now))
        {
            Ok(None) => skipped += 1,
            Ok(Some(new)) => {
                let id = &new.job.id;
                hashes.push((hasher.hash_one(id), hasher.hash_one((0, id)) as u32, hashes.len() as u32));
                let [first, last] = ends.get_or_insert_with(|| [(id.clone(), line), (id.clone(), line)]);
                if *id < first.0 {
                    *first = (id.clone(), line);
                } else if *id > last.0 {
                    *last = (id.clone(), line);
                }
                if written.is_ok() {
                    written = writeln!(spool, "{line}\t{id}\t{}", set_line(&new, condition));
                }
            }
            Err(why) => problems.add(line, why.to_string().replace(" at line 1 column", " at column")),
        });
        let no_room = |error: io::Error| {
            format!("cannot keep the rows in a temporary file: {error}; set TMPDIR to a folder with room")
        };
        let spool = written.and_then(|()| spool.into_inner().map_err(Into::into)).map_err(no_room)?;
        let mut checked = Self { count: hashes.len(), skipped, ends, spool };
        let all = checked.count + problems.count;
        checked.find_repeated_ids(hashes, &mut problems).map_err(no_room)?;
        let count = match read {
            Ok(()) if problems.count == 0 => return Ok(checked),
            Ok(()) if all > 1 => format!("{} of {all} rows cannot be imported; ", problems.count),
            _ => String::new(),
        };
        let listed = problems.listed.into_iter().chain(read.err());
        Err(listed.map(|(line, why)| format!("{name}, line {line}: {why}\n")).collect::<String>()
            + &count
            + "nothing was stored")
    }

    pub fn rows(&mut self) -> io::Result<impl Iterator<Item = io::Result<Row>>> {
        self.spool.rewind()?;
        Ok(BufReader::new(&mut self.spool).split(b'\n').map(|row| {
            let row = String::from_utf8(row?).map_err(io::Error::other)?;
            let mut fields = row.splitn(3, '\t');
            let mut field = || fields.next().unwrap_or_default();
            Ok(Row {
                line: field().parse().map_err(io::Error::other)?,
                id: field().into(),
                command: field().into(),
            })
        }))
    }

    fn find_repeated_ids(
        &mut self,
        mut hashes: Vec<(u64, u32, u32)>,
        problems: &mut Problems,
    ) -> io::Result<()> {
        hashes.sort_unstable();
        let pairs = hashes.windows(2).filter(|pair| (pair[0].0, pair[0].1) == (pair[1].0, pair[1].1));
        let mut repeats: Vec<_> = pairs.map(|pair| (pair[1].2, pair[0].2)).collect();
        repeats.sort_unstable();
        problems.count += repeats.len().saturating_sub(LISTED_PROBLEMS);
        repeats.truncate(LISTED_PROBLEMS);
        let mut found = HashMap::new();
        let last = repeats.last().map_or(0, |(later, _)| later + 1);
        for (place, row) in (0..last).zip(self.rows()?) {
            if repeats.iter().any(|(later, earlier)| [*later, *earlier].contains(&place)) {
                found.insert(place, row?);
            }
        }
        for (Row { line, id, .. }, earlier) in
            repeats.iter().map(|(later, earlier)| (&found[later], &found[earlier]))
        {
            problems.add(*line, format!("the id {} is on line {} too", excerpt(id), earlier.line));
        }
        Ok(())
    }
}

impl Problems {
    fn add(&mut self, line: usize, why: String) {
        self.count += 1;
        self.listed.insert(self.listed.partition_point(|(other, _)| *other <= line), (line, why));
        self.listed.truncate(LISTED_PROBLEMS);
    }
}

/// `None` for a row that is marked as finished, or as from a file.
fn read_row(json: &str, condition: Condition, now: Timestamp) -> Result<Option<NewJob>, Invalid> {
    let Marks { status, from_file } = serde_json::from_str(json).unwrap_or_default();
    if matches!(
        status.as_deref().map(Status::parse).transpose().map_err(|why| why.about("status"))?,
        Some(Status::Executed | Status::Failed)
    ) || from_file == Some(true)
    {
        return Ok(None);
    }
    let new = json::read_job_with_id(json, now)?;
    if let Some(name) = new.job.detail.as_ref().and_then(|detail| detail.options.flow_option()) {
        return Err(invalid!(
            "{name} cannot be imported, since rows take effect in no fixed order; set a flow with POST /jobs, or from a library"
        ));
    }
    condition.check(&new, |_| new.fixed_time(now).is_none()).map(|()| Some(new))
}

fn set_line(new: &NewJob, condition: Condition) -> String {
    let job = &new.job;
    // The daemon must see how a recurring job's time was given, since only a fixed one moves the job.
    let time = match new.time {
        _ if !new.repeats() => job.time.to_string(),
        GivenTime::Fixed(time) => time.to_string(),
        GivenTime::After(delay) => format!("+{}", duration::format(delay)),
    };
    let mut line = format!("SET {} {time}", quoted(&job.id));
    line.extend(job.view().payload().map(payload_option));
    line.extend(job.view().options().map(|(name, value)| format!(" {name}={}", quoted(&value))));
    line.extend(job.view().is_paused().then_some(" paused=true"));
    line.extend(new.ends_pause.then_some(" paused=false"));
    line.extend(condition.name().map(|name| format!(" if={name}")));
    line + &write_id_option()
}
