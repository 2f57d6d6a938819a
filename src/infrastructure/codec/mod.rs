//! Records as bytes. docs/logfile.md describes the layout.
//!
//! A record is its kind, its fixed fields, and then optional fields, each with a tag and a length.
//! Kinds and tags are only ever added.

mod primitives;

use std::sync::Arc;

pub use primitives::DecodeError;

use self::primitives::{Reader, Writer};
use crate::{
    application::{Progress, Record},
    domain::{Attempt, Detail, Job, Rule, RunState, Status, Target},
};

mod kind {
    pub const JOB: u8 = 1;
    pub const PROGRESS: u8 = 2;
    pub const JOB_REMOVED: u8 = 3;
    pub const RULE: u8 = 4;
    pub const RULE_REMOVED: u8 = 5;
    pub const PAUSE: u8 = 6;
}

mod job_tag {
    pub const FINISHED_AT: u8 = 1;
    pub const ERROR: u8 = 2;
    pub const ATTEMPT: u8 = 3;
}

pub fn encode(record: &Record, out: &mut Vec<u8>) {
    let mut out = Writer(out);
    match record {
        Record::PutJob(job) => {
            out.byte(kind::JOB).text(&job.id).time(job.time).byte(job.status as u8);
            if let Some(detail) = &job.detail {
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
    }
}

pub fn decode(bytes: &[u8]) -> Result<Record, DecodeError> {
    let mut input = Reader(bytes);
    let record = match input.byte()? {
        kind::JOB => Record::PutJob(read_job(&mut input)?),
        kind::PROGRESS => {
            let Job { id, time, status, detail } = read_job(&mut input)?;
            let Detail { state, mut history } = detail.map_or_else(Detail::default, |detail| *detail);
            Record::Progress(Box::new(Progress { id, time, status, state, attempt: history.pop() }))
        }
        kind::JOB_REMOVED => Record::RemoveJob(input.id()?),
        kind::RULE => Record::PutRule(Arc::new(read_rule(&mut input)?)),
        kind::RULE_REMOVED => Record::RemoveRule(input.id()?),
        kind::PAUSE => Record::Pause { rule: input.id()?, paused: input.byte()? != 0 },
        kind => return Err(DecodeError::Unknown("record kind", kind)),
    };
    match input.field()? {
        Some((tag, _)) => Err(DecodeError::Unknown("field", tag)),
        None => Ok(record),
    }
}

fn write_progress(out: &mut Writer<'_>, state: &RunState, attempts: &[Attempt]) {
    if let Some(time) = state.finished_at {
        out.field(job_tag::FINISHED_AT, |out| out.time(time));
    }
    if let Some(error) = &state.error {
        out.field(job_tag::ERROR, |out| out.text(error));
    }
    for attempt in attempts {
        out.field(job_tag::ATTEMPT, |out| {
            out.number(attempt.serial).number(attempt.number.into()).text(&attempt.rule);
            out.time(attempt.started_at).duration(attempt.duration).text(&attempt.output);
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
            job_tag::ERROR => detail.state.error = Some(field.text()?.into()),
            job_tag::ATTEMPT => detail.remember(read_attempt(&mut field)?),
            tag => return Err(DecodeError::Unknown("job field", tag)),
        }
    }
    Ok(job)
}

fn read_attempt(input: &mut Reader<'_>) -> Result<Attempt, DecodeError> {
    Ok(Attempt {
        serial: input.number()?,
        number: input.small_number()?,
        rule: input.id()?,
        started_at: input.time()?,
        duration: input.duration()?,
        output: input.text()?.into(),
        error: if input.byte()? == 0 { None } else { Some(input.text()?.into()) },
    })
}

fn write_rule(out: &mut Writer<'_>, rule: &Rule) {
    let arguments = rule.target.arguments();
    out.text(&rule.id).text(&rule.pattern).text(rule.target.kind()).number(arguments.len() as u64);
    for argument in arguments {
        out.text(argument);
    }
}

fn read_rule(input: &mut Reader<'_>) -> Result<Rule, DecodeError> {
    let (id, pattern, runner) = (input.id()?, input.id()?, input.text()?);
    let arguments = (0..input.number()?).map(|_| input.text().map(String::from)).collect::<Result<_, _>>()?;
    let target =
        Target::from_arguments(runner, arguments).map_err(|why| DecodeError::Unusable(why.to_string()))?;
    Ok(Rule::new(id, pattern, target))
}
