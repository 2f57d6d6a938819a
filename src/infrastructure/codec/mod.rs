//! Records as bytes. docs/logfile.md describes the layout.
//!
//! A record is its kind, its fixed fields, and then optional fields, each with a tag and a length.
//! Kinds and tags are only ever added.

mod primitives;

use std::{num::NonZeroU64, sync::Arc};

pub use primitives::DecodeError;

use self::primitives::{Reader, Writer};
use crate::{
    application::{Progress, Record},
    domain::{
        AttemptRecord, Claim, Cron, Detail, Job, Missed, NextAttempt, Payload, Recurrence, Rhythm, Rule,
        RunError, RunState, Status, Target, Token, WriteId,
    },
};

mod kind {
    pub const JOB: u8 = 1;
    pub const PROGRESS: u8 = 2;
    pub const JOB_REMOVED: u8 = 3;
    pub const RULE: u8 = 4;
    pub const RULE_REMOVED: u8 = 5;
    pub const PAUSE: u8 = 6;
    pub const RULE_STARTED: u8 = 7;
}

mod job_tag {
    pub const FINISHED_AT: u8 = 1;
    pub const ERROR: u8 = 2;
    pub const ATTEMPT: u8 = 3;
    pub const RETRY: u8 = 4;
    pub const PAYLOAD: u8 = 5;
    pub const EVERY: u8 = 6;
    pub const CRON: u8 = 7;
    pub const CLAIM: u8 = 8;
    pub const RECURRENCE_EXTRAS: u8 = 9;
    pub const PAUSED: u8 = 10;
    pub const RUN_PAYLOAD: u8 = 11;
    pub const WRITE_ID: u8 = 12;
    pub const OPTION: u8 = 13;
}

mod rule_tag {
    pub const OPTION: u8 = 1;
}

pub fn encode(record: &Record, out: &mut Vec<u8>) {
    let mut out = Writer(out);
    match record {
        Record::PutJob(job) | Record::ReviseJob(job) => {
            out.byte(kind::JOB).text(&job.id).time(job.time).byte(job.status as u8);
            if let Some(detail) = &job.detail {
                write_options(&mut out, detail);
                write_progress(&mut out, &detail.state, &detail.history);
            }
        }
        Record::Progress(progress) => {
            out.byte(kind::PROGRESS).text(&progress.id).time(progress.time).byte(progress.status as u8);
            write_progress(&mut out, &progress.state, progress.attempt.as_slice());
        }
        Record::RemoveJob(id) => drop(out.byte(kind::JOB_REMOVED).text(id)),
        Record::PutRule(rule) => write_rule(out.byte(kind::RULE), rule),
        Record::RemoveRule(id) => drop(out.byte(kind::RULE_REMOVED).text(id)),
        Record::Pause { rule, paused } => drop(out.byte(kind::PAUSE).text(rule).byte(u8::from(*paused))),
        Record::RuleStarted { rule, at } => drop(out.byte(kind::RULE_STARTED).text(rule).time(*at)),
    }
}

pub fn decode(bytes: &[u8]) -> Result<Record, DecodeError> {
    let mut input = Reader(bytes);
    let record = match input.byte()? {
        kind::JOB => Record::PutJob(read_job(&mut input)?),
        kind::PROGRESS => {
            let Job { id, time, status, detail } = read_job(&mut input)?;
            let Detail { state, mut history, .. } = detail.map_or_else(Detail::default, |detail| *detail);
            Record::Progress(Box::new(Progress { id, time, status, state, attempt: history.pop() }))
        }
        kind::JOB_REMOVED => Record::RemoveJob(input.id()?),
        kind::RULE => Record::PutRule(Arc::new(read_rule(&mut input)?)),
        kind::RULE_REMOVED => Record::RemoveRule(input.id()?),
        kind::PAUSE => Record::Pause { rule: input.id()?, paused: input.byte()? != 0 },
        kind::RULE_STARTED => Record::RuleStarted { rule: input.id()?, at: input.time()? },
        kind => return Err(DecodeError::Unknown("record kind", kind)),
    };
    match input.field()? {
        Some((tag, _)) => Err(DecodeError::Unknown("field", tag)),
        None => Ok(record),
    }
}

fn write_options(out: &mut Writer<'_>, detail: &Detail) {
    if let Some(payload) = &detail.payload {
        out.field(job_tag::PAYLOAD, |out| out.text(payload.json()));
    }
    for (name, value) in detail.options.iter() {
        out.field(job_tag::OPTION, |out| out.text(name).text(value));
    }
    if detail.is_paused {
        out.field(job_tag::PAUSED, |out| out);
    }
    if let Some(WriteId(id)) = detail.write_id {
        out.field(job_tag::WRITE_ID, |out| out.eight_bytes(id.get()));
    }
    if let Some(recurrence @ Recurrence { start, rhythm, until, .. }) = detail.recurrence.as_deref() {
        let (tag, text) = match rhythm {
            Rhythm::Every(interval) => (job_tag::EVERY, &interval.text),
            Rhythm::Cron(cron) => (job_tag::CRON, &cron.expression),
        };
        out.field(tag, |out| {
            out.time(*start).text(text).text(rhythm.zone().unwrap_or_default());
            match until {
                Some(until) => out.byte(1).time(*until),
                None => out.byte(0),
            }
        });
        if recurrence.has_extras() {
            let Recurrence { missed, is_from_file, .. } = *recurrence;
            out.field(job_tag::RECURRENCE_EXTRAS, |out| {
                out.duration(recurrence.jitter()).byte(missed as u8).byte(is_from_file.into())
            });
        }
    }
}

fn read_extras(input: &mut Reader<'_>, recurrence: Option<&mut Recurrence>) -> Result<(), DecodeError> {
    let recurrence = recurrence.ok_or(DecodeError::Unknown("job field", job_tag::RECURRENCE_EXTRAS))?;
    let (jitter, missed) = (input.duration()?, input.byte()?);
    recurrence.missed =
        *Missed::ALL.get(usize::from(missed)).ok_or(DecodeError::Unknown("value of missed", missed))?;
    (recurrence.jitter_ms, recurrence.is_from_file) = (jitter.as_millis() as u64, input.byte()? != 0);
    Ok(())
}

fn read_recurrence(tag: u8, input: &mut Reader<'_>) -> Result<Recurrence, DecodeError> {
    let (start, text, zone) = (input.time()?, input.text()?, input.text()?);
    let zone = Some(zone).filter(|zone| !zone.is_empty());
    let rhythm = match tag {
        job_tag::EVERY => Rhythm::every(text, zone)?,
        _ => Rhythm::Cron(Cron { expression: text.into(), zone: zone.map(Into::into) }),
    };
    Ok(Recurrence {
        until: if input.byte()? == 0 { None } else { Some(input.time()?) },
        ..Recurrence::new(start, rhythm)
    })
}

fn write_progress(out: &mut Writer<'_>, state: &RunState, attempts: &[AttemptRecord]) {
    if let Some(time) = state.next_attempt.time() {
        out.field(job_tag::RETRY, |out| out.number(state.next_attempt.failures().into()).time(time));
    }
    if let Some(time) = state.finished_at {
        out.field(job_tag::FINISHED_AT, |out| out.time(time));
    }
    if let Some(error) = state.error_text() {
        out.field(job_tag::ERROR, |out| out.text(error));
    }
    if let Some(Claim { token, rule, worker, started_at, lease, at_most_once }) = state.claim.as_deref() {
        out.field(job_tag::CLAIM, |out| {
            out.number((token.0 >> 64) as u64).number(token.0 as u64).text(rule).text(worker);
            out.time(*started_at).duration(*lease).byte(u8::from(*at_most_once))
        });
    }
    if let Some(payload) = state.run_payload.as_deref() {
        out.field(job_tag::RUN_PAYLOAD, |out| out.text(payload.as_ref().map_or("", Payload::json)));
    }
    for attempt in attempts {
        out.field(job_tag::ATTEMPT, |out| {
            out.number(attempt.serial).number(attempt.number.into()).text(&attempt.rule);
            out.time(attempt.started_at).duration(attempt.duration()).text(&attempt.output);
            match &attempt.error {
                Some(error) => out.byte(1).text(error),
                None => out.byte(0),
            }
        });
    }
}

fn read_job(input: &mut Reader<'_>) -> Result<Job, DecodeError> {
    let (id, time, status) = (input.id()?, input.time()?, input.byte()?);
    let status = *Status::ALL.get(usize::from(status)).ok_or(DecodeError::Unknown("status", status))?;
    let mut job = Job { id, time, status, detail: None };
    while let Some((tag, mut field)) = input.field()? {
        let detail = job.detail.get_or_insert_default();
        match tag {
            job_tag::FINISHED_AT => detail.state.finished_at = Some(field.time()?),
            job_tag::ERROR => detail.state.error = Some(RunError::from_text(field.text()?)),
            job_tag::ATTEMPT => detail.remember(read_attempt(&mut field)?),
            job_tag::RETRY => {
                let failures = field.small_number()?;
                detail.state.next_attempt = NextAttempt::from_parts(Some(field.time()?), failures);
            }
            job_tag::CLAIM => detail.state.claim = Some(Box::new(read_claim(&mut field)?)),
            job_tag::RECURRENCE_EXTRAS => read_extras(&mut field, detail.recurrence.as_deref_mut())?,
            job_tag::WRITE_ID => detail.write_id = NonZeroU64::new(field.eight_bytes()?).map(WriteId),
            job_tag::OPTION => detail.options.restore(field.text()?, field.text()?)?,
            job_tag::PAUSED => detail.is_paused = true,
            job_tag::RUN_PAYLOAD => {
                detail.state.run_payload = Some(Box::new(Payload::unless_empty(field.text()?)))
            }
            job_tag::PAYLOAD => detail.payload = Some(Payload::unchecked(field.text()?)),
            job_tag::EVERY | job_tag::CRON => {
                detail.recurrence = Some(Box::new(read_recurrence(tag, &mut field)?))
            }
            tag => return Err(DecodeError::Unknown("job field", tag)),
        }
    }
    Ok(job)
}

fn read_claim(input: &mut Reader<'_>) -> Result<Claim, DecodeError> {
    Ok(Claim {
        token: Token(u128::from(input.number()?) << 64 | u128::from(input.number()?)),
        rule: input.id()?,
        worker: input.id()?,
        started_at: input.time()?,
        lease: input.duration()?,
        at_most_once: input.byte()? != 0,
    })
}

fn read_attempt(input: &mut Reader<'_>) -> Result<AttemptRecord, DecodeError> {
    Ok(AttemptRecord {
        serial: input.number()?,
        number: input.small_number()?,
        rule: input.id()?,
        started_at: input.time()?,
        duration_ns: input.duration()?.as_nanos() as u64,
        output: input.text()?.into(),
        error: if input.byte()? == 0 { None } else { Some(input.text()?.into()) },
    })
}

fn write_rule(out: &mut Writer<'_>, rule: &Rule) {
    let (count, _) = rule.target.arguments_size();
    out.text(&rule.id).text(&rule.pattern).text(rule.target.kind()).number(count as u64);
    rule.target.arguments().for_each(|argument| _ = out.text(argument));
    for (name, value) in rule.options.given() {
        out.field(rule_tag::OPTION, |out| out.text(name).text(value));
    }
}

fn read_rule(input: &mut Reader<'_>) -> Result<Rule, DecodeError> {
    let (id, pattern, runner) = (input.id()?, input.id()?, input.text()?);
    let arguments = (0..input.number()?).map(|_| input.text()).collect::<Result<_, _>>()?;
    let mut rule = Rule::new(id, pattern, Target::from_arguments(runner, arguments)?);
    while let Some((tag, mut field)) = input.field()? {
        match tag {
            rule_tag::OPTION => rule.options.restore(field.text()?, field.text()?)?,
            tag => return Err(DecodeError::Unknown("rule field", tag)),
        }
    }
    Ok(rule)
}
