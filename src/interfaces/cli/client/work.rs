//! `ztick work`. Each slot is a thread with a connection of its own, which claims one job at a time.

#![allow(clippy::disallowed_methods, reason = "nothing announces that a daemon is back")]

use std::{
    ffi::OsStr,
    net::{Shutdown, TcpStream},
    process::ExitCode,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::Duration,
};

use clap::Args;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::value::RawValue;
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    iterator::Signals,
};

use super::{
    Options,
    connection::{Connection, Failure},
    quoted, quoted_id, warn,
};
use crate::{
    application::ports::{self, Attempt, AttemptResult, Clock, FailureKind, Live},
    domain::{Id, Payload, Rule, Target, Timestamp, Trace, duration, excerpt, limits},
    infrastructure::{
        clock::SystemClock,
        host,
        runners::{Launcher, Watch, Watcher},
    },
    interfaces::{
        cli::{Outcome, tell},
        config, json,
    },
};

pub const EXAMPLES: &str = "\
Example:
  ztick rule set reports report. worker
  ztick work reports --concurrency 4 -- ./make-report.sh";

/// A leader that is silent for a quarter of the lease is given up, within these bounds. A claim waits as long for a job.
const SHORTEST_SILENCE: Duration = Duration::from_secs(1);
const LONGEST_SILENCE: Duration = Duration::from_secs(5);
/// Between extensions, unless the lease needs them sooner. They also carry the output, and bring news of a cancel.
const EXTEND_PAUSE: Duration = Duration::from_secs(1);
/// For how long a report is tried once it is closing.
const LAST_PATIENCE: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct Work {
    /// The id of a rule whose runner is worker
    rule: String,
    /// Jobs at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1024))]
    concurrency: u16,
    /// How long the daemon waits for a sign of life before it offers a job again
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration::parse)]
    lease: Duration,
    /// Between SIGTERM and SIGKILL, for a process that must stop
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = duration::parse)]
    kill_grace: Duration,
    /// What the daemon shows as the holder of a job [default: HOST:PID]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    options: Options,
    /// The program and its arguments
    #[arg(last = true, required = true)]
    command: Vec<String>,
}

/// What the slots share.
struct Shop<'a> {
    work: &'a Work,
    claim: String,
    /// How long any reply may take.
    silence: Duration,
    /// What the runs are made under here.
    rule: Arc<Rule>,
    launcher: Launcher,
    /// After the first signal no job is claimed, and after the second the processes are stopped.
    is_closing: AtomicBool,
    is_hurried: AtomicBool,
    /// So that an outage is told once.
    is_cut_off: AtomicBool,
    /// By slot, while it waits for a job.
    waiting: Mutex<Vec<Option<TcpStream>>>,
}

struct Slot<'a> {
    shop: &'a Shop<'a>,
    index: usize,
    connection: Option<Connection>,
}

#[derive(Deserialize)]
struct Row {
    token: String,
    job_id: String,
    execution: i64,
    run_id: String,
    attempt: u32,
    timeout_ms: Option<u64>,
    traceparent: Option<String>,
    #[serde(default, deserialize_with = "even_null")]
    payload: Option<Box<RawValue>>,
}

pub fn run(work: &Work) -> Outcome {
    if let Some(status) = host::supervise_as_init() {
        return Ok(status);
    }
    host::prepare_process();
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let name = work.name.clone().unwrap_or_else(|| format!("{host}:{}", std::process::id()));
    let silence =
        Duration::from_millis(work.lease.as_millis() as u64 / 4).clamp(SHORTEST_SILENCE, LONGEST_SILENCE);
    let [wait, lease] = [silence, work.lease].map(duration::format);
    let target = Target::from_arguments("direct", work.command.iter().collect())?;
    // A misspelt name would otherwise fail every due job.
    config::find_executable(work.command[0].as_ref()).map_err(|fault| fault.message)?;
    // If we are killed, about two thirds of each lease are left, and the programs must end within that.
    let watcher = Watcher::new(work.kill_grace.min(work.lease / 3), warn);
    let shop = Shop {
        work,
        claim: format!("CLAIM {} wait={wait} lease={lease} worker={}", quoted_id(&work.rule)?, quoted(&name)),
        silence,
        rule: Arc::new(Rule::new(Id::unchecked(&work.rule), Id::default(), target)),
        launcher: Launcher::new(work.kill_grace, &[], Some(watcher)),
        is_closing: false.into(),
        is_hurried: false.into(),
        is_cut_off: false.into(),
        waiting: Mutex::new((0..work.concurrency).map(|_| None).collect()),
    };
    let (shop, mut signals) = (&shop, Signals::new([SIGTERM, SIGINT])?);
    let end_of_signals = signals.handle();
    thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, || {
            signals.forever().enumerate().for_each(|(earlier, _)| shop.take_signal(earlier))
        })?;
        let start = |index| {
            let serve = move || Slot { shop, index, connection: None }.serve().inspect_err(|_| shop.close());
            thread::Builder::new().spawn_scoped(scope, serve).inspect_err(|_| shop.close())
        };
        let slots: Vec<_> = (0..work.concurrency.into()).map(start).collect();
        let results: Vec<_> = slots
            .into_iter()
            .map(|slot| slot.map(|slot| slot.join().expect("a slot does not panic")))
            .collect();
        end_of_signals.close();
        for result in results {
            result
                .map_err(|error| format!("cannot start a thread: {error}"))?
                .map_err(|failure| failure.naming("rule", &work.rule))?;
        }
        Ok(ExitCode::SUCCESS)
    })
}

impl Shop<'_> {
    fn take_signal(&self, earlier: usize) {
        if earlier == 0 {
            tell("ztick: finishing the jobs that have begun; a second signal stops them");
        }
        self.is_hurried.store(earlier > 0, Relaxed);
        self.close();
    }

    /// A claim whose connection sends no more is answered at once.
    fn close(&self) {
        self.is_closing.store(true, Relaxed);
        let waiting = self.waiting.lock();
        waiting.iter().flatten().for_each(|socket| _ = socket.shutdown(Shutdown::Write));
    }

    fn note_waiting(&self, slot: usize, socket: Option<TcpStream>) {
        self.waiting.lock()[slot] = socket;
        if self.is_closing.load(Relaxed) {
            self.close();
        }
    }
}

impl Slot<'_> {
    fn serve(&mut self) -> Result<(), Failure> {
        let (shop, index) = (self.shop, self.index);
        while !shop.is_closing.load(Relaxed) {
            let claimed = self.talk(2 * shop.silence, |connection| {
                connection.send([&shop.claim])?;
                shop.note_waiting(index, connection.socket());
                connection.rows()
            });
            shop.note_waiting(index, None);
            let rows = match claimed {
                Err(failure) if may_pass(&failure) => Vec::new(),
                rows => rows?,
            };
            for row in rows {
                let row: Row =
                    serde_json::from_str(&row).map_err(|error| Failure::Mismatch(error.to_string()))?;
                if shop.is_closing.load(Relaxed) {
                    self.connection = None;
                    self.report(&row, &format!("RELEASE {}", row.token), false);
                } else {
                    self.attempt(&row);
                }
            }
        }
        Ok(())
    }

    fn attempt(&mut self, row: &Row) {
        let (shop, token, watch) = (self.shop, &row.token, Watch::default());
        let words: Vec<_> = shop.work.command.iter().map(OsStr::new).collect();
        let ((post, ended), mut has_timed_out) = (mpsc::channel(), false);
        let outcome = thread::scope(|scope| {
            let attempt = || post.send(shop.launcher.run(&words, &row.run(&shop.rule), &row.run_id, &watch));
            if let Err(error) = thread::Builder::new().spawn_scoped(scope, attempt) {
                return ports::Outcome::shortage(error);
            }
            let timeout = row.timeout_ms.map(Duration::from_millis);
            // `None` once the timeout has passed.
            let mut times_out = timeout.map(|timeout| SystemClock.monotonic() + timeout);
            loop {
                let left = times_out.map_or(EXTEND_PAUSE, |at| at.saturating_sub(SystemClock.monotonic()));
                match ended.recv_timeout(EXTEND_PAUSE.min(shop.work.lease / 3).min(left)) {
                    Ok(mut outcome) => {
                        if let AttemptResult::Failed(failure) = &mut outcome.result
                            && let Some(timeout) = timeout
                                .filter(|_| failure.kind == FailureKind::Stopped && times_out.is_none())
                        {
                            failure.error = ports::timed_out(timeout);
                            has_timed_out = true;
                        }
                        return outcome;
                    }
                    Err(_) if times_out.take_if(|at| *at <= SystemClock.monotonic()).is_some() => {
                        watch.stop()
                    }
                    Err(_) if shop.is_hurried.load(Relaxed) => watch.stop(),
                    Err(_) => {}
                }
                let Live { output, output_bytes, .. } = watch.live();
                let extension =
                    format!("EXTEND {token} output={} output_bytes={output_bytes}", text(&output));
                if let Err(failure) = self.talk(shop.silence, |connection| connection.ask(&extension))
                    && !may_pass(&failure)
                {
                    // The daemon counts the timeout from a little earlier.
                    times_out.take_if(|at| {
                        failure.has_code("lost") && *at <= SystemClock.monotonic() + shop.silence
                    });
                    watch.stop();
                }
            }
        });
        let (output, job) = (text(&outcome.output), excerpt(&row.job_id));
        let report = match &outcome.result {
            // As after a crash, it is offered again unless it is made at most once.
            AttemptResult::Failed(failure)
                if failure.kind == FailureKind::Stopped && shop.is_hurried.load(Relaxed) =>
            {
                format!("EXTEND {token} lease=1ms output={output}")
            }
            AttemptResult::Succeeded => format!("DONE {token} output={output}"),
            AttemptResult::Snoozed(_) => unreachable!("no program can ask for that"),
            AttemptResult::Withdrawn { shortage } => {
                warn(&format!("the job {job} is handed back: {}", shortage.as_deref().unwrap_or_default()));
                thread::sleep(RETRY_PAUSE);
                format!("RELEASE {token}")
            }
            AttemptResult::Failed(ports::Failure { error, status, .. }) => {
                warn(&format!("the job {job} has failed: {error}"));
                let status = status.map(|status| format!(" status={status}")).unwrap_or_default();
                format!("FAIL {token} error={} output={output}{status}", json::to_text(error))
            }
        };
        self.report(row, &report, has_timed_out);
    }

    /// It outlasts any outage, unless it is closing. An attempt that has timed out, the daemon ends by itself.
    fn report(&mut self, row: &Row, line: &str, has_timed_out: bool) {
        let mut gives_up_at = Duration::MAX;
        loop {
            if self.shop.is_closing.load(Relaxed) {
                gives_up_at = gives_up_at.min(SystemClock.monotonic() + LAST_PATIENCE);
            }
            let goes_on = !self.shop.is_hurried.load(Relaxed) && SystemClock.monotonic() < gives_up_at;
            match self.talk(self.shop.silence, |connection| connection.ask(line)) {
                Err(failure) if may_pass(&failure) && goes_on => {}
                Err(failure) if failure.has_code("lost") && has_timed_out => return,
                Err(failure) => {
                    return warn(&format!(
                        "the end of the job {} may not be recorded: {failure}",
                        excerpt(&row.job_id)
                    ));
                }
                Ok(_) => return,
            }
        }
    }

    /// After a failure that may pass it pauses, and the next call looks for the leader again.
    fn talk<T>(
        &mut self,
        timeout: Duration,
        exchange: impl FnOnce(&mut Connection) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let connection = self
            .connection
            .take()
            .map_or_else(|| Connection::to_leader_within(&self.shop.work.options, self.shop.silence), Ok);
        let result = connection
            .and_then(|connection| exchange(self.connection.insert(connection.with_timeout(timeout)?)));
        let failure = result.as_ref().err().filter(|failure| may_pass(failure));
        match (self.shop.is_cut_off.swap(failure.is_some(), Relaxed), failure) {
            (false, Some(failure)) => warn(&format!("{failure}; trying again")),
            (true, None) => tell("ztick: the daemon answers again"),
            _ => {}
        }
        if failure.is_some() {
            self.connection = None;
            thread::sleep(RETRY_PAUSE);
        }
        result
    }
}

impl Row {
    fn run(&self, rule: &Arc<Rule>) -> Attempt {
        Attempt {
            job: Id::unchecked(&self.job_id),
            execution: Timestamp(self.execution),
            payload: self.payload.as_ref().map(|json| Payload::unchecked(json.get())),
            rule: rule.clone(),
            number: self.attempt,
            due: None,
            started_at: SystemClock.now(),
            started: SystemClock.monotonic(),
            trace: self.traceparent.as_deref().and_then(|text| Trace::parse(text).ok()),
            origin: None,
            lease: None,
        }
    }
}

/// Unlike some commands, a report is safe to repeat when its outcome is unknown.
fn may_pass(failure: &Failure) -> bool {
    failure.may_pass() || failure.is_unknown()
}

fn even_null<'de, D: serde::Deserializer<'de>>(field: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Deserialize::deserialize(field).map(Some)
}

/// As one word. A byte that is not UTF-8 becomes a `?`, so that the sizes stay right.
fn text(output: &[u8]) -> String {
    let chunks =
        output.utf8_chunks().map(|chunk| [chunk.valid(), &"?".repeat(chunk.invalid().len())].concat());
    json::to_text(&limits::tail(&chunks.collect::<String>(), limits::OUTPUT_BYTES))
}
