//! `ztick job logs`.

use std::{
    io::{self, Write},
    process::ExitCode,
    thread,
    time::Duration,
};

use super::{
    Options,
    connection::{Connection, Failure},
    history::entries_of,
    job_view::{Job, Running},
    quoted_id,
};
use crate::{
    domain::{excerpt, limits, terminal},
    interfaces::cli::{Outcome, tell},
};

const LOOK_PAUSE: Duration = Duration::from_millis(50);

/// What a later look adds to an earlier one, and whether some may lie between the two.
#[derive(Debug, PartialEq)]
struct Addition<'a> {
    text: &'a str,
    has_gap: bool,
}

#[allow(clippy::disallowed_methods, reason = "the protocol has no way to be told")]
pub fn run(options: &Options, id: &str, follows: bool) -> Outcome {
    let (show, mut connection) = (format!("SHOW {}", quoted_id(id)?), Connection::to_leader(options)?);
    let mut seen: Option<Running> = None;
    loop {
        let job: Job = match connection.ask(&show) {
            Err(Failure::NotFound) if seen.is_some() => return Ok(print(Addition::LOST)?),
            Err(Failure::NotFound) => {
                return Ok(print_from_history(&mut connection, id)
                    .ok_or_else(|| Failure::NotFound.naming("job", id))??);
            }
            reply => serde_json::from_str(&reply.map_err(|failure| failure.naming("job", id))?)?,
        };
        match (job.running, seen.take()) {
            (Some(now), before) if before.as_ref().is_none_or(|seen| seen.started_at == now.started_at) => {
                let addition = while_running(before.as_ref().map_or(0, |seen| seen.output_bytes), &now);
                // An attempt shows no output while its outcome is being stored.
                let is_ending = before.as_ref().is_some_and(|seen| seen.output_bytes > now.output_bytes);
                print(Addition { has_gap: addition.has_gap && follows, ..addition })?;
                if !follows {
                    return Ok(ExitCode::SUCCESS);
                }
                seen = if is_ending { before } else { Some(now) };
            }
            (None, Some(before))
                if job.status == "triggered"
                    && job.attempts.iter().all(|ended| ended.started_at != before.started_at) =>
            {
                seen = Some(before);
            }
            (_, Some(seen)) => {
                let ended = job.attempts.iter().rfind(|attempt| attempt.started_at == seen.started_at);
                let output = ended.map(|attempt| attempt.output.replace('\u{fffd}', "?"));
                return Ok(print(
                    output.as_ref().map_or(Addition::LOST, |output| at_the_end(&seen, output)),
                )?);
            }
            (_, None) => match job.attempts.last() {
                Some(attempt) => {
                    let has_gap = follows && is_cut(&attempt.output);
                    return Ok(print(Addition { text: &attempt.output, has_gap })?);
                }
                None if follows && matches!(&*job.status, "planned" | "triggered") => {}
                None => {
                    if let Some(printed) = print_from_history(&mut connection, id) {
                        return Ok(printed?);
                    }
                    tell(&format!("the job {} has had no attempt", excerpt(id)));
                    return Ok(ExitCode::SUCCESS);
                }
            },
        }
        thread::sleep(LOOK_PAUSE);
    }
}

/// `None` if the history has no attempt of that id either.
fn print_from_history(connection: &mut Connection, id: &str) -> Option<io::Result<ExitCode>> {
    let entry = entries_of(connection, id, "event=attempt limit=1").pop()?;
    let cut = if entry.error.is_none() { ", which keeps only the last 256 bytes of a success" } else { "" };
    tell(&format!("ztick: this is from the history{cut}: {}", entry.sentence()));
    Some(print(Addition { text: &entry.output, has_gap: false }))
}

impl Addition<'_> {
    const LOST: Self = Self { text: "", has_gap: true };
}

fn while_running(seen_bytes: u64, now: &Running) -> Addition<'_> {
    let new_bytes = now.output_bytes.saturating_sub(seen_bytes) as usize;
    let text = now.output.get(now.output.len().saturating_sub(new_bytes)..).unwrap_or(&now.output);
    Addition { text, has_gap: new_bytes > text.len() }
}

/// An attempt that has ended does not tell how much it has printed, so the two texts are laid over each other.
fn at_the_end<'a>(seen: &Running, output: &'a str) -> Addition<'a> {
    if let Some(text) = output.strip_prefix(&seen.output).filter(|_| !is_cut(output)) {
        return Addition { text, has_gap: false };
    }
    let mut overlaps = (1..=output.len())
        .rev()
        .filter(|length| output.get(..*length).is_some_and(|start| seen.output.ends_with(start)));
    // A short overlap may be chance, and a text that repeats itself fits in several ways.
    let (longest, next) =
        (overlaps.next().filter(|length| *length >= seen.output.len().min(64)), overlaps.next());
    Addition { text: &output[longest.unwrap_or(0)..], has_gap: longest.is_none() || next >= Some(64) }
}

/// A cut may also have taken a part of a character.
fn is_cut(output: &str) -> bool {
    output.len() + 3 >= limits::OUTPUT_BYTES
}

fn print(Addition { text, has_gap }: Addition<'_>) -> io::Result<ExitCode> {
    if has_gap {
        tell("ztick: some output may have been missed here, since only its last 4 KiB are kept");
    }
    let mut out = io::stdout().lock();
    for piece in text.split_inclusive(['\n', '\t']) {
        let body = piece.trim_end_matches(['\n', '\t']);
        write!(out, "{}{}", terminal::text(body), &piece[body.len()..])?;
    }
    out.flush().map(|()| ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn look(all: &str) -> Running {
        let output = all[all.len().saturating_sub(limits::OUTPUT_BYTES)..].into();
        Running {
            attempt: 1,
            started_at: String::new(),
            output,
            output_bytes: all.len() as u64,
            pid: None,
            worker: None,
            progress: None,
        }
    }

    #[test]
    fn each_look_adds_exactly_what_is_new_or_says_that_it_has_missed_some() {
        let all: String = (0..4000).map(|n| format!("line {n}\n")).collect();
        for (seen, now) in
            [(0, 0), (0, 10), (10, 500), (4000, 5000), (9000, 9000), (9000, 13_000), (10, 9000)]
        {
            let (before, after) = (look(&all[..seen]), look(&all[..now]));
            let expected =
                Addition { text: &all[seen.max(now - after.output.len())..now], has_gap: now - seen > 4096 };
            assert_eq!(while_running(before.output_bytes, &after), expected, "{seen} to {now}");
            assert_eq!(at_the_end(&before, &after.output), expected, "{seen} to {now}");
        }
        assert!(at_the_end(&look(&"y\n".repeat(3000)), &"y\n".repeat(2048)).has_gap);
    }
}
