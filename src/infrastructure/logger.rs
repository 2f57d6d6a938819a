//! The `log` backend: `[LEVEL] message` or JSON lines on standard error, written by a thread of its own
//! so that a stalled reader never holds up the caller.

use std::{
    fmt::{self, Write as _},
    io, mem,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use log::{Level, LevelFilter, Log, Metadata, Record};
use parking_lot::{Condvar, Mutex};
use rustix::{
    event::{PollFd, PollFlags, poll},
    io::{Errno, retry_on_intr},
};

use super::{clock::SystemClock, shortage::SMALL_STACK_BYTES};
use crate::{application::ports::Clock, domain::terminal};

/// Log lines that wait for a slow standard error. It drops when full: a log must not stop jobs.
const LOG_QUEUE_BYTES: usize = 1 << 20;
/// The keys of a line about a job that are fields in JSON.
const JOB_FIELDS: [&str; 4] = ["job", "rule", "run_id", "attempt"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Text,
    /// One object to a line, with `time`, `level`, `message` and any of `JOB_FIELDS`.
    Json,
}

type Tap = Box<dyn Fn(&Record<'_>) + Send + Sync>;

static INSTALLED: OnceLock<Logger> = OnceLock::new();
static FORMAT: OnceLock<Format> = OnceLock::new();
static TAP: OnceLock<Tap> = OnceLock::new();
/// A `LevelFilter`. The `log` crate's own is higher when only the tap wants warnings.
static STDERR_LEVEL: AtomicUsize = AtomicUsize::new(LevelFilter::Trace as usize);

/// Fails if the thread cannot start or the process has another logger. A second call sets the level.
pub fn install(level: LevelFilter, format: Format) -> io::Result<()> {
    FORMAT.get_or_init(|| format);
    STDERR_LEVEL.store(level as usize, Relaxed);
    admit(level)
}

/// Also hands every warning and error to `tap`, whatever the level, on the thread that logs it.
/// `tap` must neither block nor log. A process has one at most.
pub fn tap_warnings(tap: impl Fn(&Record<'_>) + Send + Sync + 'static) -> io::Result<()> {
    TAP.set(Box::new(tap)).map_err(|_| io::Error::other("the log is tapped already"))?;
    admit(log::max_level())
}

/// Waits until the queued lines are written, but no longer than `timeout`.
pub fn flush(timeout: Duration) {
    if let Some(logger) = INSTALLED.get() {
        logger.wait_until_written(timeout);
    }
}

fn admit(level: LevelFilter) -> io::Result<()> {
    let level = if TAP.get().is_some() { level.max(LevelFilter::Warn) } else { level };
    if level != LevelFilter::Off && INSTALLED.get().is_none() {
        let logger = Logger::start(write_stderr)?;
        log::set_logger(INSTALLED.get_or_init(|| logger)).map_err(io::Error::other)?;
    }
    log::set_max_level(level);
    Ok(())
}

struct Logger(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    filled: Condvar,
    emptied: Condvar,
}

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    /// `lines`, and those that the writer has taken and not finished.
    held_bytes: usize,
    dropped_lines: usize,
}

impl Logger {
    fn start(write: impl FnMut(&[u8]) -> Result<usize, Errno> + Send + 'static) -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let theirs = Arc::clone(&shared);
        let sink = Sink { write, mid_line: false };
        thread::Builder::new()
            .name("ztick-log".into())
            .stack_size(SMALL_STACK_BYTES)
            .spawn(move || theirs.write_forever(sink))?;
        Ok(Self(shared))
    }

    fn wait_until_written(&self, timeout: Duration) {
        self.0.emptied.wait_while_for(&mut self.0.queue.lock(), |queue| queue.held_bytes > 0, timeout);
    }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // Libraries' lines may hold URLs with passwords.
        metadata.target().starts_with("ztick")
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        if let Some(tap) = TAP.get().filter(|_| record.level() <= Level::Warn) {
            tap(record);
        }
        if record.level() as usize > STDERR_LEVEL.load(Relaxed) {
            return;
        }
        let line = format_line(record);
        let mut queue = self.0.queue.lock();
        if queue.held_bytes + line.len() > LOG_QUEUE_BYTES {
            queue.dropped_lines += 1;
            return;
        }
        let writer_is_idle = queue.held_bytes == 0;
        queue.held_bytes += line.len();
        queue.lines.extend_from_slice(line.as_bytes());
        drop(queue);
        if writer_is_idle {
            self.0.filled.notify_one();
        }
    }

    /// Waiting needs a time limit: see the module's `flush`.
    fn flush(&self) {}
}

impl Shared {
    fn write_forever(&self, mut sink: Sink<impl FnMut(&[u8]) -> Result<usize, Errno>>) {
        loop {
            let mut queue = self.queue.lock();
            self.filled.wait_while(&mut queue, |queue| queue.lines.is_empty());
            let lines = mem::take(&mut queue.lines);
            drop(queue);
            let mut lost = sink.send(&lines);
            // The count is tried only after a write that worked, so a dead sink causes no spinning.
            if lost == 0 {
                let dropped = mem::take(&mut self.queue.lock().dropped_lines);
                if dropped > 0 && sink.send(dropped_notice(dropped).as_bytes()) > 0 {
                    lost = dropped;
                }
            }
            let mut queue = self.queue.lock();
            queue.dropped_lines += lost;
            queue.held_bytes -= lines.len();
            if queue.held_bytes == 0 {
                self.emptied.notify_all();
            }
        }
    }
}

struct Sink<W> {
    write: W,
    /// A failure cut the last line short, so the next must not continue it.
    mid_line: bool,
}

impl<W: FnMut(&[u8]) -> Result<usize, Errno>> Sink<W> {
    /// Returns how many of the lines were lost.
    fn send(&mut self, mut lines: &[u8]) -> usize {
        if self.mid_line && (self.write)(b"\n") == Ok(1) {
            self.mid_line = false;
        }
        if !self.mid_line {
            while !lines.is_empty()
                && let Ok(written @ 1..) = (self.write)(lines)
            {
                self.mid_line = lines[written - 1] != b'\n';
                lines = &lines[written..];
            }
        }
        memchr::memchr_iter(b'\n', lines).count()
    }
}

/// Takes no lock, so that a panic message does not wait for a stalled write.
fn write_stderr(bytes: &[u8]) -> Result<usize, Errno> {
    let stderr = io::stderr();
    let write = || retry_on_intr(|| rustix::io::write(&stderr, bytes));
    match write() {
        // Whoever shares the descriptor made it non-blocking. Wait as a blocking one would.
        Err(Errno::AGAIN) => {
            retry_on_intr(|| poll(&mut [PollFd::new(&stderr, PollFlags::OUT)], None))?;
            write()
        }
        result => result,
    }
}

fn dropped_notice(lines: usize) -> String {
    let message = format_args!("dropped {lines} log lines: standard error was stalled or failing");
    format_line(&Record::builder().level(Level::Warn).args(message).build())
}

fn format_line(record: &Record<'_>) -> String {
    let (level, message) = (record.level(), record.args());
    if FORMAT.get() == Some(&Format::Json) {
        let (time, level) = (SystemClock.now(), level.as_str().to_ascii_lowercase());
        let text = |text: String| terminal::json(&serde_json::Value::from(text).to_string()).to_string();
        let fields = JOB_FIELDS.iter().filter_map(|name| {
            let value = record.key_values().get((*name).into())?;
            let json = value.to_u64().map_or_else(|| text(value.to_string()), |number| number.to_string());
            Some(format!(",\"{name}\":{json}"))
        });
        let (message, fields) = (text(message.to_string()), fields.collect::<String>());
        return format!("{{\"time\":\"{time:.6}\",\"level\":\"{level}\",\"message\":{message}{fields}}}\n");
    }
    let mut line = Escaped(String::with_capacity(128));
    // A `Display` that fails leaves what it had written, which is better than no line.
    let _ = write!(line, "[{level}] {message}");
    line.0 + "\n"
}

/// Keeps users' text from starting a line or steering a terminal.
struct Escaped(String);

impl fmt::Write for Escaped {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0 += &terminal::text(text);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENCE: Duration = Duration::from_secs(30);

    /// A file with a size limit. Holding its lock stalls the writer.
    struct Disk {
        bytes: Vec<u8>,
        available_bytes: usize,
    }

    fn logger(available_bytes: usize) -> (Logger, Arc<Mutex<Disk>>) {
        let disk = Arc::new(Mutex::new(Disk { bytes: Vec::new(), available_bytes }));
        let theirs = Arc::clone(&disk);
        let logger = Logger::start(move |bytes| {
            let mut disk = theirs.lock();
            let taken = bytes.len().min(disk.available_bytes);
            disk.available_bytes -= taken;
            disk.bytes.extend(&bytes[..taken]);
            if taken == 0 { Err(Errno::FBIG) } else { Ok(taken) }
        });
        (logger.unwrap(), disk)
    }

    fn say(logger: &Logger, target: &str, text: &str) {
        logger.log(&Record::builder().level(Level::Info).target(target).args(format_args!("{text}")).build());
    }

    fn written(logger: &Logger, disk: &Mutex<Disk>) -> String {
        logger.wait_until_written(PATIENCE);
        String::from_utf8(disk.lock().bytes.clone()).unwrap()
    }

    #[test]
    fn only_our_lines_are_written_and_none_can_be_forged() {
        let (logger, disk) = logger(usize::MAX);
        say(&logger, "rustls", "noise");
        say(&logger, "ztick::a", "é\n[ERROR] \x1b\u{2028}");
        assert_eq!(written(&logger, &disk), "[INFO] é\\n[ERROR] \\u{1b}\\u{2028}\n");
    }

    #[test]
    fn a_stall_drops_what_does_not_fit_and_says_so() {
        let (logger, disk) = logger(usize::MAX);
        let stall = disk.lock();
        let fitting = LOG_QUEUE_BYTES / 1024;
        for _ in 0..fitting + 5 {
            say(&logger, "ztick", &"x".repeat(1024 - "[INFO] \n".len()));
        }
        logger.wait_until_written(Duration::from_millis(1));
        drop(stall);
        let text = written(&logger, &disk);
        assert_eq!(text.lines().count(), fitting + 1);
        assert!(text.contains(&dropped_notice(5)));
    }

    #[test]
    fn failed_writes_are_counted_and_the_cut_line_is_ended() {
        let (logger, disk) = logger(9);
        say(&logger, "ztick", "first");
        say(&logger, "ztick", "second");
        assert_eq!(written(&logger, &disk), "[INFO] fi");
        disk.lock().available_bytes = usize::MAX;
        say(&logger, "ztick", "third");
        assert_eq!(written(&logger, &disk), format!("[INFO] fi\n[INFO] third\n{}", dropped_notice(2)));
    }
}
