//! Reading and filling a logfile that no daemon has open.

use std::{io, path::Path};

use super::{Location, OpenError, format::Frame, log::Log, recovery::recover};
use crate::{
    application::{Allowance, Loader, Record, Schedule, ports::Clock},
    infrastructure::clock::SystemClock,
};

/// What a daemon would load.
pub fn read_all(path: &Path) -> Result<Schedule, OpenError> {
    // Opening would create it, and a wrong path would pass for an empty store.
    if !path.exists() {
        return Err(io::Error::other(format!("there is no logfile {}", path.display())).into());
    }
    open(path).map(|(_, schedule)| schedule)
}

/// By a rename, so an interrupted one leaves the logfile empty.
pub fn fill(path: &Path, mut records: impl Iterator<Item = Record>) -> Result<(), OpenError> {
    let (mut log, schedule) = open(path)?;
    if schedule.records_after(None).next().is_some() {
        return Err(io::Error::other("it is not empty; choose another logfile_path").into());
    }
    let mut rewrite = log.begin_rewrite()?;
    loop {
        let slice = Record::take_slice(&mut records, Allowance::default());
        if slice.is_empty() {
            return Ok(log.adopt(rewrite).map(drop)?);
        }
        rewrite.append(Frame::of(&slice))?;
    }
}

fn open(path: &Path) -> Result<(Log, Schedule), OpenError> {
    recover(&Location::prepare(path)?, true, Loader::default(), &mut fastrand::Rng::new(), SystemClock.now())
}
