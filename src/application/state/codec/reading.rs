//! From bytes to a record.

use std::{num::NonZeroU64, sync::Arc};

use super::{
    primitives::{DecodeError, Reader},
    tags::{job_tag, kind, rule_tag},
};
use crate::{
    application::state::record::{Progress, Record},
    domain::{
        AttemptRecord, Claim, Cron, Detail, Job, Missed, NextAttempt, Payload, Recurrence, Rhythm, Rule,
        RunError, Status, Target, Token, WriteId,
    },
};

pub fn decode_record(bytes: &[u8]) -> Result<Record, DecodeError> {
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

fn read_extras(input: &mut Reader<'_>, recurrence: Option<&mut Recurrence>) -> Result<(), DecodeError> {
    let recurrence = recurrence.ok_or(DecodeError::Unknown("job field", job_tag::RECURRENCE_EXTRAS))?;
    let (jitter, missed) = (input.duration()?, input.byte()?);
    recurrence.missed =
        *Missed::ALL.get(usize::from(missed)).ok_or(DecodeError::Unknown("value of missed", missed))?;
    recurrence.jitter_ms = jitter.as_millis() as u64;
    recurrence.is_from_file = input.byte()? != 0;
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
            job_tag::SNOOZED => detail.state.next_attempt = detail.state.next_attempt.snoozed_if(true),
            job_tag::NEEDS_MET_AT => detail.state.needs_met_at = Some(field.time()?),
            job_tag::RESULT => detail.state.result = Some(Payload::unchecked(field.text()?)),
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
        terms: (!input.0.is_empty()).then(|| input.text()).transpose()?.map(Into::into),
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
