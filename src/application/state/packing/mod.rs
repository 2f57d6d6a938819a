//! A job's detail as a few bytes, for holding it in memory. Nothing here is stored, so the layout may change freely.
//!
//! A mask says which parts follow. Numbers take as many bytes as they need, each time but the first is the
//! distance from the one before, and what many jobs have in common is a number that `Shared` gives out.

mod shared;
mod shelves;
#[cfg(test)]
pub mod tests;

use std::{num::NonZeroU64, time::Duration};

use thin_vec::ThinVec;

pub use self::{
    shared::Shared,
    shelves::{MOST_SHELVED_BYTES, SHELVES, Shelves, Spot, TAG_BYTES, shelved_bytes},
};
use crate::domain::{
    AttemptRecord, Claim, Detail, Id, JobOptions, Missed, NextAttempt, Payload, Recurrence, Rhythm, RunError,
    RunState, Timestamp, Token, WriteId,
};

/// The usual parts come first, so that their mask is one byte.
mod part {
    pub const PAYLOAD: u64 = 1;
    pub const RECURRENCE: u64 = 1 << 1;
    pub const FINISHED_AT: u64 = 1 << 2;
    pub const HISTORY: u64 = 1 << 3;
    pub const ERROR: u64 = 1 << 4;
    pub const BATCH: u64 = 1 << 5;
    pub const WRITE_ID: u64 = 1 << 6;
    pub const FAILURES: u64 = 1 << 7;
    pub const CLAIM: u64 = 1 << 8;
    pub const RUN_PAYLOAD: u64 = 1 << 9;
    pub const PAUSED: u64 = 1 << 10;
    pub const UNTIL: u64 = 1 << 11;
    pub const FROM_FILE: u64 = 1 << 12;
    pub const RETRY_AT: u64 = 1 << 13;
    pub const OPTIONS: u64 = 1 << 14;
    pub const RESULT: u64 = 1 << 15;
    pub const SNOOZED: u64 = 1 << 16;
    pub const JITTER: u64 = 1 << 17;
    pub const NEEDS_MET_AT: u64 = 1 << 18;
}

mod attempt_part {
    pub const ERROR: u64 = 1;
    pub const OUTPUT: u64 = 1 << 1;
    /// The attempt is not the job's very first, so its serial and its number follow.
    pub const NUMBERS: u64 = 1 << 2;
    pub const HAS_OLDER: u64 = 1 << 3;
}

/// Appends the detail, which holds its share of `shared` until `Shared::release`.
pub fn pack(detail: &Detail, shared: &mut Shared, bytes: &mut Vec<u8>) {
    Packer { out: Bytes(bytes, shared), last_time: None }.detail(detail);
}

/// About what `pack` would append if no attempt had output.
pub fn bytes_without_output(detail: &Detail) -> usize {
    let mut packer = Packer { out: Count(0), last_time: None };
    packer.detail(detail);
    packer.out.0
}

/// Anything may follow the detail in `bytes`.
pub fn unpack(bytes: &[u8], shared: &Shared) -> Detail {
    Unpacker { bytes, shared, last_time: None }.detail()
}

/// Whether an unfinished job with this detail is queued like a plain one: at its own time, and without a priority.
pub fn is_queued_plainly(bytes: &[u8]) -> bool {
    number(&mut { bytes }) & (part::RETRY_AT | part::JITTER | part::PAUSED | part::OPTIONS) == 0
}

pub fn has_options(bytes: &[u8]) -> bool {
    number(&mut { bytes }) & (part::BATCH | part::OPTIONS) != 0
}

/// The name of its batch, which comes first so that it is found without unpacking.
pub fn batch<'a>(mut bytes: &[u8], shared: &'a Shared) -> Option<&'a str> {
    (number(&mut bytes) & part::BATCH != 0).then(|| &**shared.batches.get(number(&mut bytes) as u32))
}

pub fn has_history(bytes: &[u8]) -> bool {
    number(&mut { bytes }) & part::HISTORY != 0
}

trait Out {
    const TAKES_OUTPUT: bool;
    fn put(&mut self, bytes: &[u8]);
    fn rule(&mut self, rule: &Id) -> u32;
    fn rhythm(&mut self, rhythm: &Rhythm) -> u32;
    fn batch(&mut self, name: &str) -> u32;
}

struct Bytes<'a>(&'a mut Vec<u8>, &'a mut Shared);

struct Count(usize);

struct Packer<O> {
    out: O,
    last_time: Option<i64>,
}

struct Unpacker<'a> {
    bytes: &'a [u8],
    shared: &'a Shared,
    last_time: Option<i64>,
}

impl Out for Bytes<'_> {
    const TAKES_OUTPUT: bool = true;

    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn rule(&mut self, rule: &Id) -> u32 {
        self.1.rules.hold(rule)
    }

    fn rhythm(&mut self, rhythm: &Rhythm) -> u32 {
        self.1.rhythms.hold(rhythm)
    }

    fn batch(&mut self, name: &str) -> u32 {
        self.1.batches.hold(&Id::unchecked(name))
    }
}

impl Out for Count {
    const TAKES_OUTPUT: bool = false;

    fn put(&mut self, bytes: &[u8]) {
        self.0 += bytes.len();
    }

    fn rule(&mut self, _: &Id) -> u32 {
        0
    }

    fn rhythm(&mut self, _: &Rhythm) -> u32 {
        0
    }

    fn batch(&mut self, _: &str) -> u32 {
        0
    }
}

impl<O: Out> Packer<O> {
    fn detail(
        &mut self,
        Detail { payload, recurrence, options, is_paused, write_id, state, history }: &Detail,
    ) {
        let RunState { next_attempt, finished_at, error, claim, run_payload, result, needs_met_at } = state;
        let (batch, other_options) = (options.batch(), options.beside_batch().count());
        let (retry_at, failures) = (next_attempt.time(), next_attempt.failures());
        let recurs_with = |has: fn(&Recurrence) -> bool| recurrence.as_deref().is_some_and(has);
        self.mask([
            (part::PAYLOAD, payload.is_some()),
            (part::RECURRENCE, recurrence.is_some()),
            (part::FINISHED_AT, finished_at.is_some()),
            (part::HISTORY, !history.is_empty()),
            (part::ERROR, error.is_some()),
            (part::RETRY_AT, retry_at.is_some()),
            (part::JITTER, recurs_with(|it| it.jitter_ms > 0)),
            (part::WRITE_ID, write_id.is_some()),
            (part::FAILURES, failures > 0),
            (part::CLAIM, claim.is_some()),
            (part::RUN_PAYLOAD, run_payload.is_some()),
            (part::PAUSED, *is_paused),
            (part::UNTIL, recurs_with(|it| it.until.is_some())),
            (part::FROM_FILE, recurs_with(|it| it.is_from_file)),
            (part::BATCH, batch.is_some()),
            (part::OPTIONS, other_options > 0),
            (part::NEEDS_MET_AT, needs_met_at.is_some()),
            (part::RESULT, result.is_some()),
            (part::SNOOZED, next_attempt.is_snoozed()),
        ]);
        if let Some(name) = batch {
            let number = self.out.batch(name);
            self.number(number.into());
        }
        payload.iter().for_each(|payload| self.text(payload.json()));
        recurrence.iter().for_each(|recurrence| self.recurrence(recurrence));
        self.number_unless_zero(other_options as u64);
        for (place, value) in options.beside_batch() {
            self.number(place as u64);
            self.text(value);
        }
        write_id.iter().for_each(|WriteId(id)| self.out.put(&id.get().to_ne_bytes()));
        self.number_unless_zero(failures.into());
        retry_at.iter().chain(needs_met_at).chain(finished_at).for_each(|time| self.time(*time));
        error.iter().for_each(|error| self.text(error.text()));
        claim.iter().for_each(|claim| self.claim(claim));
        if let Some(kept) = run_payload.as_deref() {
            self.text(kept.as_ref().map_or("", Payload::json));
        }
        result.iter().for_each(|result| self.text(result.json()));
        // The newest first, since it ended when the job did.
        for (older, attempt) in history.iter().enumerate().rev() {
            self.attempt(attempt, older > 0);
        }
    }

    fn recurrence(&mut self, recurrence: &Recurrence) {
        let Recurrence { start, rhythm, until, jitter_ms, missed, is_from_file: _ } = recurrence;
        let rhythm = self.out.rhythm(rhythm);
        self.number(rhythm.into());
        self.number(*missed as u64);
        self.number_unless_zero(*jitter_ms);
        self.time(*start);
        until.iter().for_each(|until| self.time(*until));
    }

    fn claim(&mut self, Claim { token, rule, worker, started_at, lease, at_most_once, terms }: &Claim) {
        self.out.put(&token.0.to_ne_bytes());
        self.rule(rule);
        self.text(worker);
        self.time(*started_at);
        self.number(lease.as_secs());
        self.number(lease.subsec_nanos().into());
        self.number((*at_most_once).into());
        self.number(terms.is_some().into());
        terms.iter().for_each(|terms| self.text(terms));
    }

    fn attempt(&mut self, attempt: &AttemptRecord, has_older: bool) {
        let AttemptRecord { serial, number, rule, started_at, duration_ns, error, output } = attempt;
        let (has_numbers, has_output) = ((*serial, *number) != (0, 1), O::TAKES_OUTPUT && !output.is_empty());
        self.mask([
            (attempt_part::ERROR, error.is_some()),
            (attempt_part::OUTPUT, has_output),
            (attempt_part::NUMBERS, has_numbers),
            (attempt_part::HAS_OLDER, has_older),
        ]);
        if has_numbers {
            self.number(*serial);
            self.number((*number).into());
        }
        self.rule(rule);
        self.number(*duration_ns);
        self.time(Timestamp(started_at.0.wrapping_add_unsigned(*duration_ns)));
        error.iter().chain(has_output.then_some(output)).for_each(|text| self.text(text));
    }

    fn rule(&mut self, rule: &Id) {
        let number = self.out.rule(rule);
        self.number(number.into());
    }

    #[inline]
    fn mask<const N: usize>(&mut self, parts: [(u64, bool); N]) {
        self.number(parts.iter().fold(0, |mask, (part, has)| mask | if *has { *part } else { 0 }));
    }

    fn time(&mut self, Timestamp(time): Timestamp) {
        match self.last_time.replace(time).map(|last| time.wrapping_sub(last)) {
            // The sign goes last, so that a small distance is a small number either way.
            Some(distance) => self.number((distance << 1 ^ distance >> 63) as u64),
            None => self.out.put(&time.to_ne_bytes()),
        }
    }

    fn text(&mut self, text: &str) {
        self.number(text.len() as u64);
        self.out.put(text.as_bytes());
    }

    fn number_unless_zero(&mut self, number: u64) {
        if number > 0 {
            self.number(number);
        }
    }

    fn number(&mut self, mut number: u64) {
        while number > 0x7f {
            self.out.put(&[number as u8 | 0x80]);
            number >>= 7;
        }
        self.out.put(&[number as u8]);
    }
}

impl<'a> Unpacker<'a> {
    fn detail(&mut self) -> Detail {
        let mask = self.number();
        let has = |part| mask & part != 0;
        let batch = has(part::BATCH).then(|| self.shared.batches.get(self.number() as u32));
        Detail {
            payload: has(part::PAYLOAD).then(|| Payload::unchecked(self.text())),
            recurrence: has(part::RECURRENCE).then(|| {
                Box::new(Recurrence {
                    rhythm: self.shared.rhythms.get(self.number() as u32).clone(),
                    missed: Missed::ALL[self.number() as usize],
                    jitter_ms: if has(part::JITTER) { self.number() } else { 0 },
                    start: self.time(),
                    until: has(part::UNTIL).then(|| self.time()),
                    is_from_file: has(part::FROM_FILE),
                })
            }),
            options: self.options(has(part::OPTIONS), batch),
            is_paused: has(part::PAUSED),
            write_id: has(part::WRITE_ID).then(|| {
                WriteId(NonZeroU64::new(u64::from_ne_bytes(self.fixed())).expect("it was packed from one"))
            }),
            state: RunState {
                next_attempt: {
                    let failures = if has(part::FAILURES) { self.number() as u32 } else { 0 };
                    NextAttempt::from_parts(has(part::RETRY_AT).then(|| self.time()), failures)
                        .snoozed_if(has(part::SNOOZED))
                },
                needs_met_at: has(part::NEEDS_MET_AT).then(|| self.time()),
                finished_at: has(part::FINISHED_AT).then(|| self.time()),
                error: has(part::ERROR).then(|| RunError::from_text(self.text())),
                claim: has(part::CLAIM).then(|| Box::new(self.claim())),
                run_payload: has(part::RUN_PAYLOAD).then(|| Box::new(Payload::unless_empty(self.text()))),
                result: has(part::RESULT).then(|| Payload::unchecked(self.text())),
            },
            history: if has(part::HISTORY) { self.history() } else { ThinVec::new() },
        }
    }

    fn options(&mut self, has_others: bool, batch: Option<&Id>) -> JobOptions {
        let mut options = JobOptions::default();
        if has_others {
            (0..self.number()).for_each(|_| options.put(self.number() as usize, self.text()));
        }
        batch.into_iter().for_each(|name| options.set_batch(name));
        options
    }

    fn claim(&mut self) -> Claim {
        Claim {
            token: Token(u128::from_ne_bytes(self.fixed())),
            rule: self.rule(),
            worker: Id::unchecked(self.text()),
            started_at: self.time(),
            lease: Duration::new(self.number(), self.number() as u32),
            at_most_once: self.number() != 0,
            terms: (self.number() != 0).then(|| self.text().into()),
        }
    }

    fn history(&mut self) -> ThinVec<AttemptRecord> {
        let (mut history, mut has_older) = (ThinVec::with_capacity(1), true);
        while has_older {
            let mask = self.number();
            let has = |part| mask & part != 0;
            let (serial, number) =
                if has(attempt_part::NUMBERS) { (self.number(), self.number() as u32) } else { (0, 1) };
            let (rule, duration_ns) = (self.rule(), self.number());
            let started_at = Timestamp(self.time().0.wrapping_sub_unsigned(duration_ns));
            let error = has(attempt_part::ERROR).then(|| self.text().into());
            let output = if has(attempt_part::OUTPUT) { self.text().into() } else { Box::default() };
            history.push(AttemptRecord { serial, number, rule, started_at, duration_ns, error, output });
            has_older = has(attempt_part::HAS_OLDER);
        }
        history.reverse();
        history
    }

    fn rule(&mut self) -> Id {
        self.shared.rules.get(self.number() as u32).clone()
    }

    fn time(&mut self) -> Timestamp {
        let time = match self.last_time {
            Some(last) => {
                let distance = self.number();
                last.wrapping_add((distance >> 1) as i64 ^ -((distance & 1) as i64))
            }
            None => i64::from_ne_bytes(self.fixed()),
        };
        Timestamp(*self.last_time.insert(time))
    }

    fn text(&mut self) -> &'a str {
        let length = self.number() as usize;
        str::from_utf8(self.take(length)).expect("it was packed from a string")
    }

    fn fixed<const N: usize>(&mut self) -> [u8; N] {
        self.take(N).try_into().expect("it has that length")
    }

    fn take(&mut self, length: usize) -> &'a [u8] {
        self.bytes.split_off(..length).expect("it was packed whole")
    }

    fn number(&mut self) -> u64 {
        number(&mut self.bytes)
    }
}

fn number(bytes: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = *bytes.split_off_first().expect("it was packed whole");
        number |= u64::from(byte & 0x7f) << shift;
        if byte <= 0x7f {
            return number;
        }
        shift += 7;
    }
}
