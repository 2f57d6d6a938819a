//! `ztick repair`: making a damaged logfile usable again.

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::Args;

use super::{Outcome, dump_shapes::Shape};
use crate::infrastructure::logfile::{
    Location, OpenError,
    disk::open_to_read,
    repair::{Repair, repair},
};

#[derive(Args)]
#[command(after_help = "Example:\n  ztick repair logfile   With the daemon stopped")]
pub struct Options {
    /// The logfile; a copy is kept as FILE.damaged
    file: PathBuf,
}

pub fn run(Options { file }: &Options) -> Outcome {
    let attempt = || -> Result<_, OpenError> {
        // Locking would create a file that is missing.
        open_to_read(file)?;
        repair(&Location::prepare(file)?, &mut fastrand::Rng::new())
    };
    let (name, mut out) = (file.display(), io::stdout().lock());
    let Some(Repair { copy, records, lost }) =
        attempt().map_err(|error| format!("cannot repair {name}: {error}"))?
    else {
        writeln!(out, "{name} needs no repair")?;
        return Ok(ExitCode::SUCCESS);
    };
    writeln!(
        out,
        "repaired {name} with {records} intact records; the damaged file is kept as {}",
        copy.display()
    )?;
    for loss in &lost {
        let mut line = format!("lost {} bytes at offset {}", loss.bytes.len(), loss.bytes.start).into_bytes();
        match &loss.reads_as {
            Some(record) => {
                line.extend(b", which read, wrongly in some part: ");
                Shape::Text.write(&mut line, record);
            }
            None => line.push(b'\n'),
        }
        out.write_all(&line)?;
    }
    if lost.is_empty() {
        writeln!(out, "no record was lost")?;
    } else {
        writeln!(
            out,
            "Where a removal or an outcome was lost, that job runs again. Check with: ztick dump {name} --compact"
        )?;
    }
    Ok(ExitCode::SUCCESS)
}
