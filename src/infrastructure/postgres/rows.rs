//! Jobs and rules as rows. They are written as JSON, which PostgreSQL spreads over the columns.

use std::{borrow::Cow, collections::BTreeMap, error::Error, num::NonZeroU64, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio_postgres::Row;

use crate::{
    application::Record,
    domain::{
        AttemptRecord, Claim, Cron, Detail, Id, Job, JobOptions, Missed, NextAttempt, Payload, Recurrence,
        Rhythm, Rule, RunError, RunState, Status, Target, Timestamp, Token, WriteId, duration,
    },
};

pub type Read = fn(&Row) -> Result<Record, Box<dyn Error>>;

/// These are all NULL for most jobs, and one flag that says so is quicker to read than they are.
const DETAIL_COLUMNS: &str = "every, cron, tz, first_ns, until_ns, failures, retry_ns, finished_ns, error, attempts, claim, \
    run_payload, jitter, missed, from_file, paused, result, snoozed, needs_met_ns";

/// For each table of a schema of that version: its query, and how to read its rows.
pub fn tables(version: i32) -> Vec<(String, Read)> {
    let added = if version >= 2 {
        "claim::text, run_payload, jitter, missed, from_file, paused"
    } else {
        "NULL::text, NULL::text, NULL::text, NULL::text, NULL::bool, NULL::bool"
    };
    let options = if version >= 3 {
        "options::text, result, snoozed, needs_met_ns"
    } else {
        "NULL::text, NULL::text, NULL::bool, NULL::bigint"
    };
    let is_bare = if version >= 3 { format!("num_nonnulls({DETAIL_COLUMNS}) = 0") } else { "false".into() };
    let jobs = format!(
        "SELECT id, status, execution_ns, payload, every, cron, tz, first_ns, until_ns, failures, retry_ns, \
         finished_ns, error, attempts::text, {added}, {options}, {is_bare} FROM jobs"
    );
    let all: [(i32, &str, Read); 4] = [
        (1, "SELECT id, pattern, runner, arguments::text, options::text FROM rules", read_rule),
        (1, "SELECT id FROM paused_rules", |row| Ok(Record::Pause { rule: read_id(row)?, paused: true })),
        (2, "SELECT id, started_ns FROM rule_starts", |row| {
            Ok(Record::RuleStarted { rule: read_id(row)?, at: Timestamp(row.try_get(1)?) })
        }),
        (1, &jobs, read_job),
    ];
    all.into_iter()
        .filter(|(since, ..)| *since <= version)
        .map(|(_, query, read)| (query.into(), read))
        .collect()
}

#[derive(Serialize)]
pub struct JobRow<'a> {
    id: Cow<'a, str>,
    status: &'static str,
    execution_ns: i64,
    #[serde(flatten)]
    detail: Option<DetailColumns<'a>>,
}

#[derive(Serialize)]
struct DetailColumns<'a> {
    payload: Option<Cow<'a, str>>,
    every: Option<&'a str>,
    cron: Option<&'a str>,
    tz: Option<&'a str>,
    first_ns: Option<i64>,
    until_ns: Option<i64>,
    #[serde(flatten)]
    extras: Option<Extras>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    paused: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    options: Option<Options>,
    #[serde(flatten)]
    state: StateColumns<'a>,
}

/// The columns that a run changes.
#[derive(Serialize)]
pub struct StateColumns<'a> {
    pub failures: u32,
    pub retry_ns: Option<i64>,
    pub finished_ns: Option<i64>,
    pub error: Option<Cow<'a, str>>,
    pub attempts: Option<Vec<AttemptItem<'a>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claim: Option<ClaimItem<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub run_payload: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub snoozed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub needs_met_ns: Option<i64>,
}

/// The column `options`: the texts of the job's `JobOptions` by name, and its write id in hexadecimal.
#[derive(Default, Deserialize, Serialize)]
pub struct Options {
    #[serde(skip_serializing_if = "Option::is_none")]
    write_id: Option<String>,
    #[serde(flatten)]
    others: BTreeMap<String, String>,
}

#[derive(Serialize)]
struct Extras {
    jitter: String,
    missed: &'static str,
    from_file: bool,
}

#[derive(Deserialize, Serialize)]
pub struct ClaimItem<'a> {
    token: String,
    rule: Cow<'a, str>,
    worker: Cow<'a, str>,
    started_ns: i64,
    lease_ns: u64,
    at_most_once: bool,
    terms: Option<Cow<'a, str>>,
}

/// Its fields are in the order of `jsonb`, the shortest name first, which saves the server a sort.
#[derive(Deserialize, Serialize)]
pub struct AttemptItem<'a> {
    rule: Cow<'a, str>,
    error: Option<Cow<'a, str>>,
    number: u32,
    output: Cow<'a, str>,
    serial: u64,
    started_ns: i64,
    duration_ns: u64,
}

#[derive(Serialize)]
pub struct RuleRow<'a> {
    id: Cow<'a, str>,
    pattern: Cow<'a, str>,
    runner: &'static str,
    arguments: Vec<Cow<'a, str>>,
    /// Pairs of name and value, since `header` repeats.
    options: &'a [(&'static str, String)],
}

impl<'a> JobRow<'a> {
    pub fn of(job: &'a Job) -> Self {
        let detail = job.detail.as_deref().map(DetailColumns::of);
        Self { id: escape(&job.id), status: job.status.name(), execution_ns: job.time.0, detail }
    }
}

impl<'a> DetailColumns<'a> {
    fn of(
        detail @ Detail { payload, recurrence, is_paused, options: _, write_id: _, state: _, history: _ }: &'a Detail,
    ) -> Self {
        let (every, cron, tz) = match recurrence.as_ref().map(|recurrence| &recurrence.rhythm) {
            Some(Rhythm::Every(interval)) => (Some(&*interval.text), None, interval.zone.as_deref()),
            Some(Rhythm::Cron(cron)) => (None, Some(&*cron.expression), cron.zone.as_deref()),
            None => (None, None, None),
        };
        Self {
            payload: payload.as_ref().map(|payload| escape(payload.json())),
            every,
            cron,
            tz,
            first_ns: recurrence.as_ref().map(|recurrence| recurrence.start.0),
            until_ns: recurrence.as_ref().and_then(|recurrence| Some(recurrence.until?.0)),
            extras: recurrence.as_ref().filter(|recurrence| recurrence.has_extras()).map(|recurrence| {
                Extras {
                    jitter: duration::format(recurrence.jitter()),
                    missed: recurrence.missed.name(),
                    from_file: recurrence.is_from_file,
                }
            }),
            paused: *is_paused,
            options: Options::of(detail),
            state: StateColumns::of(detail),
        }
    }
}

impl<'a> StateColumns<'a> {
    pub fn of(Detail { state, history, .. }: &'a Detail) -> Self {
        let attempt = |attempt: &'a AttemptRecord| AttemptItem {
            serial: attempt.serial,
            number: attempt.number,
            rule: escape(&attempt.rule),
            started_ns: attempt.started_at.0,
            duration_ns: attempt.duration_ns,
            error: attempt.error.as_deref().map(escape),
            output: escape(&attempt.output),
        };
        Self {
            failures: state.next_attempt.failures(),
            retry_ns: state.next_attempt.time().map(|time| time.0),
            finished_ns: state.finished_at.map(|time| time.0),
            error: state.error_text().map(escape),
            attempts: (!history.is_empty()).then(|| history.iter().map(attempt).collect()),
            claim: state.claim.as_deref().map(ClaimItem::of),
            run_payload: state
                .run_payload
                .as_deref()
                .map(|payload| escape(payload.as_ref().map_or("", Payload::json))),
            result: state.result.as_ref().map(|result| escape(result.json())),
            snoozed: state.next_attempt.is_snoozed(),
            needs_met_ns: state.needs_met_at.map(|time| time.0),
        }
    }
}

impl Options {
    /// `None` if the job has none.
    pub fn of(detail: &Detail) -> Option<Self> {
        let others = detail.options.iter().map(|(name, value)| (name.into(), escape(value).into()));
        let options = Self { write_id: detail.write_id.map(|id| id.to_string()), others: others.collect() };
        (options.write_id.is_some() || !options.others.is_empty()).then_some(options)
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("options serialize")
    }
}

impl<'a> ClaimItem<'a> {
    fn of(claim: &'a Claim) -> Self {
        Self {
            token: claim.token.to_string(),
            rule: escape(&claim.rule),
            worker: escape(&claim.worker),
            started_ns: claim.started_at.0,
            lease_ns: claim.lease.as_nanos().try_into().unwrap_or(u64::MAX),
            at_most_once: claim.at_most_once,
            terms: claim.terms.as_deref().map(escape),
        }
    }
}

fn read_claim(json: &str) -> Result<Box<Claim>, Box<dyn Error>> {
    let item: ClaimItem<'_> = serde_json::from_str(json)?;
    Ok(Box::new(Claim {
        token: Token::parse(&item.token).ok_or("its claim has no valid token")?,
        rule: Id::unchecked(&unescape(&item.rule)),
        worker: Id::unchecked(&unescape(&item.worker)),
        started_at: Timestamp(item.started_ns),
        lease: Duration::from_nanos(item.lease_ns),
        at_most_once: item.at_most_once,
        terms: item.terms.map(|terms| unescape(&terms).into()),
    }))
}

impl<'a> RuleRow<'a> {
    pub fn of(rule: &'a Rule) -> Self {
        Self {
            id: escape(&rule.id),
            pattern: escape(&rule.pattern),
            runner: rule.target.kind(),
            arguments: rule.target.arguments().map(escape).collect(),
            options: rule.options.given(),
        }
    }
}

fn read_job(row: &Row) -> Result<Record, Box<dyn Error>> {
    let Options { write_id, others } =
        row.try_get::<_, Option<&str>>(20)?.map(serde_json::from_str).transpose()?.unwrap_or_default();
    let mut options = JobOptions::default();
    others.iter().try_for_each(|(name, value)| options.restore(name, &unescape(value)))?;
    let write_id = write_id.map(|hex| u64::from_str_radix(&hex, 16)).transpose()?;
    let mut detail = Detail {
        options,
        write_id: write_id.and_then(NonZeroU64::new).map(WriteId),
        payload: row.try_get::<_, Option<&str>>(3)?.map(|json| Payload::unchecked(&unescape(json))),
        ..Detail::default()
    };
    if !row.try_get::<_, bool>(24)? {
        detail = read_detail_columns(row, detail)?;
    }
    let detail = (detail != Detail::default()).then(|| Box::new(detail));
    let (status, time) = (Status::parse(row.try_get(1)?)?, Timestamp(row.try_get(2)?));
    Ok(Record::PutJob(Job { id: read_id(row)?, time, status, detail }))
}

/// Adds the `DETAIL_COLUMNS`.
fn read_detail_columns(row: &Row, bare: Detail) -> Result<Detail, Box<dyn Error>> {
    let text = |column: usize| row.try_get::<_, Option<&str>>(column).map(|text| text.map(unescape));
    let time = |column: usize| row.try_get::<_, Option<i64>>(column).map(|time| time.map(Timestamp));
    let rhythm = match (text(4)?, text(5)?) {
        (Some(_), Some(_)) => return Err("it has both every and cron".into()),
        (Some(every), None) => Some(Rhythm::every(&every, text(6)?.as_deref())?),
        (_, Some(cron)) => {
            Some(Rhythm::Cron(Cron { expression: cron.into(), zone: text(6)?.map(Into::into) }))
        }
        (None, None) => None,
    };
    // A row made by hand may leave its first occurrence out.
    let (start, until) = (time(7)?.or(time(2)?), time(8)?);
    if rhythm.is_none() && (until.is_some() || text(6)?.is_some()) {
        return Err("it has until_ns or tz, and neither every nor cron".into());
    }
    let attempts =
        row.try_get::<_, Option<&str>>(13)?.map(serde_json::from_str::<Vec<AttemptItem<'_>>>).transpose()?;
    let attempt = |item: AttemptItem<'_>| AttemptRecord {
        serial: item.serial,
        number: item.number,
        rule: Id::unchecked(&unescape(&item.rule)),
        started_at: Timestamp(item.started_ns),
        duration_ns: item.duration_ns,
        error: item.error.as_deref().map(|error| unescape(error).into()),
        output: unescape(&item.output).into(),
    };
    let flag = |column: usize| row.try_get::<_, Option<bool>>(column).map(Option::unwrap_or_default);
    let jitter = text(16)?.as_deref().map(duration::parse).transpose()?.unwrap_or_default();
    let (missed, is_from_file) =
        (text(17)?.as_deref().map(Missed::parse).transpose()?.unwrap_or_default(), flag(18)?);
    let jitter_ms = jitter.as_millis() as u64;
    let recurrence = |(rhythm, start)| Recurrence { start, rhythm, until, jitter_ms, missed, is_from_file };
    let failures = row.try_get::<_, Option<i64>>(9)?.unwrap_or(0).try_into()?;
    Ok(Detail {
        is_paused: flag(19)?,
        recurrence: rhythm.zip(start).map(recurrence).map(Box::new),
        state: RunState {
            next_attempt: NextAttempt::from_parts(time(10)?, failures).snoozed_if(flag(22)?),
            result: text(21)?.as_deref().map(Payload::unchecked),
            needs_met_at: time(23)?,
            finished_at: time(11)?,
            error: text(12)?.as_deref().map(RunError::from_text),
            claim: row.try_get::<_, Option<&str>>(14)?.map(read_claim).transpose()?,
            run_payload: text(15)?.map(|json| Box::new(Payload::unless_empty(&json))),
        },
        history: attempts.into_iter().flatten().map(attempt).collect(),
        ..bare
    })
}

fn read_rule(row: &Row) -> Result<Record, Box<dyn Error>> {
    let arguments: Vec<String> = serde_json::from_str(row.try_get(3)?)?;
    let target =
        Target::from_arguments(row.try_get(2)?, arguments.iter().map(|word| unescape(word)).collect())?;
    let mut rule = Rule::new(read_id(row)?, Id::unchecked(&unescape(row.try_get(1)?)), target);
    for (name, value) in serde_json::from_str::<Vec<(String, String)>>(row.try_get(4)?)? {
        rule.options.restore(&name, &value)?;
    }
    Ok(Record::PutRule(Arc::new(rule)))
}

fn read_id(row: &Row) -> Result<Id, Box<dyn Error>> {
    let id = unescape(row.try_get(0)?);
    u16::try_from(id.len()).map_err(|_| "its id is too long")?;
    Ok(Id::unchecked(&id))
}

/// PostgreSQL's text cannot hold NUL, which a job's output may. It becomes U+0001 and `0`, and U+0001
/// itself becomes U+0001 and `1`.
pub fn escape(text: &str) -> Cow<'_, str> {
    match memchr::memchr2(0, 1, text.as_bytes()) {
        Some(_) => text.replace('\u{1}', "\u{1}1").replace('\0', "\u{1}0").into(),
        None => text.into(),
    }
}

pub fn unescape(text: &str) -> Cow<'_, str> {
    if text.contains('\u{1}') {
        text.replace("\u{1}0", "\0").replace("\u{1}1", "\u{1}").into()
    } else {
        text.into()
    }
}
