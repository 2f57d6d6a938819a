//! Making one logfile of ours from whatever start-up finds: nothing, the Zig ztick's files, or older
//! entries of ours beside it.
//!
//! The `.v0` copies become durable first, then the new file takes the name by rename, and only once that
//! is durable do the older files go. So after a crash either all inputs are there, or the result is.

use std::{path::PathBuf, sync::Arc};

use super::{
    Location, OpenError, backup,
    disk::File,
    findings::{Findings, Origin},
    format::{Frame, Salt},
    rewrite::Rewrite,
    source::{Format, Item, Source},
};
use crate::application::StoredSize;
use crate::{application::Record, domain::Timestamp};

/// Oldest first.
const OLDER_SUFFIXES: [&str; 2] = [".compressed", ".to_compress"];
/// Bytes of records after which a frame ends. A reader holds each frame in memory whole.
const FRAME_BYTES: usize = 512 << 10;

/// `file` is the locked logfile. Returns it or its locked replacement, and the files for the caller to
/// remove once that is durable under its name.
pub fn bring_up_to_date(
    location: &Location,
    file: Arc<dyn File>,
    rng: &mut fastrand::Rng,
    now: Timestamp,
) -> Result<(Arc<dyn File>, Vec<PathBuf>), OpenError> {
    let format = Source::new(file.clone())?.format();
    let (mut inputs, mut spent) = (Vec::new(), Vec::new());
    for path in OLDER_SUFFIXES.map(|suffix| location.with_suffix(suffix)) {
        let beside = |error| OpenError::Beside(path.clone(), Box::new(error));
        let Some(file) = location.disk.open(&path).map_err(|error| beside(error.into()))? else { continue };
        match Source::new(file.clone()).map(|source| source.format()) {
            Ok(Format::Empty) => {}
            Ok(Format::Zig) | Err(OpenError::Foreign) if format == Format::Ours => {
                if !backup::is_kept(location, &path, &file, backup::ZIG)? {
                    log::warn!(
                        "{} is not read, since the logfile is converted already; see what it holds with \
                         `ztick dump`, then move it away",
                        path.display()
                    );
                    continue;
                }
            }
            Ok(format) => inputs.push(Input { path: path.clone(), file, format, older: true }),
            Err(error) => return Err(beside(error)),
        }
        spent.push(path);
    }
    if format == Format::Ours && inputs.is_empty() {
        return Ok((file, spent));
    }
    inputs.push(Input { path: location.path.clone(), file, format, older: false });
    Ok((merge(location, &inputs, Salt::draw(rng), now)?, spent))
}

struct Input {
    path: PathBuf,
    file: Arc<dyn File>,
    format: Format,
    older: bool,
}

fn merge(
    location: &Location,
    inputs: &[Input],
    salt: Salt,
    now: Timestamp,
) -> Result<Arc<dyn File>, OpenError> {
    let findings = survey(inputs)?;
    for input in inputs {
        let path = input.path.display();
        if input.format == Format::Zig {
            let copy = backup::keep(location, &input.path, &input.file, backup::ZIG)?;
            log::warn!("converting {path} from the Zig ztick's format; it is kept as {}", copy.display());
        } else if input.older {
            log::warn!("folding the older entries of {path} into the logfile");
        }
    }
    // Before the rename, since after a crash no later start would say it.
    findings.warn(now);

    // Every record is kept, removals too. So an older file that outlives a crash can be folded in again
    // without bringing anything back.
    let mut output =
        Output { rewrite: Rewrite::create(location, salt, None)?, records: Vec::new(), bytes: 0 };
    for input in inputs {
        Source::new(input.file.clone())?.read(|item| match item {
            Item::Write { records, .. } => output.extend(records),
            _ => Ok(()),
        })?;
    }
    output.extend(findings.amendments(now))?;
    output.flush()?;
    Ok(output.rewrite.install()?.0)
}

/// Reads everything once, so that damage stops the start before any change.
fn survey(inputs: &[Input]) -> Result<Findings, OpenError> {
    let mut findings = Findings::default();
    for Input { path, file, format, older } in inputs {
        let read = Source::new(file.clone())?.read(|item| {
            match item {
                Item::Write { records, escaped } => {
                    let origin = (*format == Format::Zig).then_some(Origin { older: *older, escaped });
                    records.into_iter().for_each(|record| findings.note(record, origin));
                }
                Item::Torn { offset, bytes } => {
                    log::warn!(
                        "{}: left out a torn last entry of {bytes} bytes at offset {offset}",
                        path.display()
                    );
                }
                Item::TakenBack { .. } => return Err(OpenError::Locked),
            }
            Ok(())
        });
        read.map_err(|error| if *older { OpenError::Beside(path.clone(), Box::new(error)) } else { error })?;
    }
    Ok(findings)
}

struct Output {
    rewrite: Rewrite,
    records: Vec<Record>,
    bytes: usize,
}

impl Output {
    fn extend(&mut self, records: impl IntoIterator<Item = Record>) -> Result<(), OpenError> {
        for record in records {
            self.bytes += record.stored_bytes();
            self.records.push(record);
            if self.bytes >= FRAME_BYTES {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), OpenError> {
        self.bytes = 0;
        Ok(self.rewrite.append(Frame::of(&std::mem::take(&mut self.records)))?)
    }
}
