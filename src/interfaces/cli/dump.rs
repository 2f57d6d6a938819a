//! `ztick dump`: a logfile's entries, one to a line.

use std::{
    fs,
    io::{self, BufWriter, StdoutLock, Write},
    path::PathBuf,
    process::ExitCode,
    sync::{Arc, atomic::AtomicBool},
};

use clap::Args;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::{Outcome, dump_shapes::Shape, tell};
use crate::{
    application::{Record, Schedule},
    domain::terminal,
    infrastructure::logfile::{
        OpenError,
        disk::open_to_read,
        follow,
        follow::FOLLOW_PAUSE,
        source::{Item, Source},
    },
};

const EXAMPLES: &str = "\
Examples:
  ztick dump logfile --compact                The jobs and rules that it holds now
  ztick dump logfile --follow --format json   Every write, as it happens";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Options {
    /// A logfile, which may be one of the Zig ztick
    file: PathBuf,
    /// How each line is written
    #[arg(long, value_enum, default_value = "text")]
    format: Shape,
    /// Print only the final state
    #[arg(long)]
    compact: bool,
    /// Go on printing new writes until interrupted
    #[arg(long)]
    follow: bool,
}

pub fn run(options: &Options) -> Outcome {
    if options.follow {
        // Each line is written at once, so there is nothing to finish, even while the reader is stalled.
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_shutdown(signal, 0, Arc::new(AtomicBool::new(true)))?;
        }
    }
    let mut dump =
        Dump { options, out: BufWriter::new(io::stdout().lock()), line: Vec::new(), torn_at: None };
    match dump.run() {
        Ok(()) => Ok(ExitCode::SUCCESS),
        Err(Failure::Output(error)) => Err(error.into()),
        Err(Failure::Input(error)) => Err(format!("cannot read {}: {error}", options.file.display()).into()),
    }
}

struct Dump<'a> {
    options: &'a Options,
    out: BufWriter<StdoutLock<'static>>,
    line: Vec<u8>,
    /// The torn write that has been reported.
    torn_at: Option<u64>,
}

#[derive(derive_more::From)]
enum Failure {
    Input(OpenError),
    Output(io::Error),
}

impl Dump<'_> {
    fn run(&mut self) -> Result<(), Failure> {
        let path = &self.options.file;
        let file = Arc::new(open_to_read(path).map_err(OpenError::Io)?);
        let mut source = Source::new(file.clone())?;
        let successors = self.options.follow.then(|| follow::watch(path.clone(), file));
        let successors = successors.transpose().map_err(OpenError::Io)?;
        if self.options.compact {
            self.print_state(&mut source)?;
        } else {
            source.read(|item| self.show(item))?;
        }
        self.out.flush()?;
        let Some(successors) = successors else { return Ok(()) };
        for round in 0_u64.. {
            match successors.try_recv() {
                Ok(next) => source = self.move_on(source, next.map_err(OpenError::Io)?)?,
                Err(_) => self.wait()?,
            }
            // Telling the end from damage means reading all the zeros after it, so that is done seldom.
            if round % 20 == 0 {
                source.read(|item| self.show(item))?;
            }
            while let Some(item) = source.next()? {
                self.show(item)?;
            }
        }
        Ok(())
    }

    fn print_state(&mut self, source: &mut Source) -> Result<(), Failure> {
        let mut schedule = Schedule::default();
        source.read(|item| match item {
            Item::Write { records, .. } => {
                records.into_iter().for_each(|record| schedule.apply(record));
                Ok(())
            }
            other => self.show(other),
        })?;
        schedule.records_after(None).try_for_each(|record| self.print(&record))
    }

    /// `old` has lost its name, so nothing more is written to it.
    fn move_on(&mut self, mut old: Source, next: Arc<fs::File>) -> Result<Source, Failure> {
        old.read(|item| self.show(item))?;
        let (new, changes) = follow::succeed(&old, next)?;
        changes.iter().try_for_each(|record| self.print(record))?;
        self.torn_at = None;
        Ok(new)
    }

    fn show(&mut self, item: Item) -> Result<(), Failure> {
        let warning = match item {
            Item::Write { records, .. } => return records.iter().try_for_each(|record| self.print(record)),
            Item::Torn { offset, .. } if self.torn_at.replace(offset) == Some(offset) => return Ok(()),
            Item::Torn { offset, bytes } => {
                format!("left out {bytes} bytes at offset {offset}: a torn write, or one still under way")
            }
            Item::TakenBack { offset } => {
                format!("the write at offset {offset}, already read, failed and was taken back")
            }
        };
        self.out.flush()?;
        tell(&format!("ztick: warning: {}: {warning}", self.options.file.display()));
        Ok(())
    }

    fn print(&mut self, record: &Record) -> Result<(), Failure> {
        self.line.clear();
        self.options.format.write(&mut self.line, record);
        self.out.write_all(terminal::json(&String::from_utf8_lossy(&self.line)).as_bytes())?;
        if self.options.follow { Ok(self.out.flush()?) } else { Ok(()) }
    }

    /// Pauses, and notices a closed pipe even if there is never another line to write.
    fn wait(&self) -> io::Result<()> {
        let pause = Timespec::try_from(FOLLOW_PAUSE).map_err(io::Error::other)?;
        match poll(&mut [PollFd::new(self.out.get_ref(), PollFlags::empty())], Some(&pause)) {
            Ok(0) | Err(rustix::io::Errno::INTR) => Ok(()),
            Ok(_) => Err(io::ErrorKind::BrokenPipe.into()),
            Err(error) => Err(error.into()),
        }
    }
}
