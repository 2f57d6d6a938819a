//! From a record to bytes.

use super::{
    primitives::Writer,
    tags::{job_tag, kind, rule_tag},
};
use crate::{
    application::state::record::Record,
    domain::{AttemptRecord, Claim, Detail, JobView, Payload, Recurrence, Rhythm, Rule, RunState, WriteId},
};

pub fn encode_record(record: &Record, out: &mut impl Writer) {
    match record {
        Record::PutJob(job) | Record::ReviseJob(job) => write_job(out, job.view()),
        Record::Progress(progress) => {
            out.byte(kind::PROGRESS).text(&progress.id).time(progress.time).byte(progress.status as u8);
            write_progress(out, &progress.state, progress.attempt.as_slice());
        }
        Record::RemoveJob(id) => drop(out.byte(kind::JOB_REMOVED).text(id)),
        Record::PutRule(rule) => write_rule(out, rule),
        Record::RemoveRule(id) => drop(out.byte(kind::RULE_REMOVED).text(id)),
        Record::Pause { rule, paused } => drop(out.byte(kind::PAUSE).text(rule).byte(u8::from(*paused))),
        Record::RuleStarted { rule, at } => drop(out.byte(kind::RULE_STARTED).text(rule).time(*at)),
    }
}

#[inline]
pub fn write_job(out: &mut impl Writer, job: JobView<'_>) {
    out.byte(kind::JOB).text(job.id).time(job.time).byte(job.status as u8);
    job.detail.into_iter().for_each(|detail| write_detail(out, detail));
}

pub fn write_detail(out: &mut impl Writer, detail: &Detail) {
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
    write_progress(out, &detail.state, &detail.history);
}

pub fn write_progress(out: &mut impl Writer, state: &RunState, attempts: &[AttemptRecord]) {
    if let Some(time) = state.next_attempt.time() {
        out.field(job_tag::RETRY, |out| out.number(state.next_attempt.failures().into()).time(time));
    }
    if state.next_attempt.is_snoozed() {
        out.field(job_tag::SNOOZED, |out| out);
    }
    if let Some(time) = state.needs_met_at {
        out.field(job_tag::NEEDS_MET_AT, |out| out.time(time));
    }
    if let Some(result) = &state.result {
        out.field(job_tag::RESULT, |out| out.text(result.json()));
    }
    if let Some(time) = state.finished_at {
        out.field(job_tag::FINISHED_AT, |out| out.time(time));
    }
    if let Some(error) = state.error_text() {
        out.field(job_tag::ERROR, |out| out.text(error));
    }
    if let Some(Claim { token, rule, worker, started_at, lease, at_most_once, terms }) =
        state.claim.as_deref()
    {
        out.field(job_tag::CLAIM, |out| {
            out.number((token.0 >> 64) as u64).number(token.0 as u64).text(rule).text(worker);
            out.time(*started_at).duration(*lease).byte(u8::from(*at_most_once));
            terms.iter().fold(out, |out, terms| out.text(terms))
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

pub fn write_rule(out: &mut impl Writer, rule: &Rule) {
    let (count, _) = rule.target.arguments_size();
    out.byte(kind::RULE).text(&rule.id).text(&rule.pattern).text(rule.target.kind()).number(count as u64);
    rule.target.arguments().for_each(|argument| _ = out.text(argument));
    for (name, value) in rule.options.given() {
        out.field(rule_tag::OPTION, |out| out.text(name).text(value));
    }
}
