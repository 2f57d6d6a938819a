//! Reading the form that schedules a job: which fields of the API it comes to, and when that job would run.

use serde_json::{Map, Value, json};

use crate::{
    domain::{Id, Invalid, JobInput, JobView, Rhythm, Timestamp, check_zone, dates, excerpt},
    interfaces::http::{
        action::Action,
        request::Request,
        response::{Failure, Response},
    },
};

const SHOWN_RUNS: usize = 3;
const MOST_COUNTED_RUNS: usize = 100;
const CRON_FIELDS: usize = 5;

/// The field of the form that is wrong, and why.
type Mistake = (&'static str, Invalid);

pub fn plan(request: &mut Request<'_>) -> Result<Action, Failure> {
    let typed = |field| request.parameter(field).ok().flatten().unwrap_or_default().trim().to_owned();
    let reply = read(typed, request.scheduler.now()).unwrap_or_else(|(field, invalid)| {
        let message = invalid.to_string();
        // The API's messages begin with its own name for the field.
        let is_name = |name: &str| name.bytes().all(|byte| byte.is_ascii_lowercase());
        let cause =
            message.split_once(": ").filter(|(name, _)| is_name(name)).map_or(&*message, |(_, cause)| cause);
        json!({"field": field, "mistake": cause.trim_end_matches("; quote it on the line protocol")})
    });
    Ok(Action::Respond(Response::json(&reply)))
}

/// Each field is tried together with those before it, so that a mistake is laid at the field that has made it.
fn read(typed: impl Fn(&'static str) -> String, now: Timestamp) -> Result<Value, Mistake> {
    let (time, zone, repeat) = (typed("time"), typed("zone"), typed("repeat"));
    let time = if time.is_empty() { "now".into() } else { time };
    check_zone(&zone).map_err(|invalid| ("zone", invalid))?;
    Timestamp::parse_in(&time, now, Some(&zone))
        .map_err(|invalid| ("time", in_the_forms_words(&time, invalid)))?;
    let is_cron =
        repeat.starts_with('@') || repeat.split_whitespace().count() >= CRON_FIELDS || repeat.contains('*');
    let keeps_time_of_day = Rhythm::every(&repeat, Some(&zone)).is_ok_and(|rhythm| rhythm.zone().is_some());
    let has_use_for_zone = is_cron || keeps_time_of_day || dates::starts_with_date(&time);

    let mut input = JobInput::default();
    let mut fields = Map::from_iter([("execution".into(), json!(time))]);
    if has_use_for_zone {
        input.tz = Some(zone.as_str().into());
        fields.insert("tz".into(), json!(zone));
    }
    let mut job = None;
    let rhythm = if is_cron { "cron" } else { "every" };
    for (field, option) in
        [("repeat", rhythm), ("jitter", "jitter"), ("missed", "missed"), ("priority", "priority")]
    {
        let value = typed(field);
        if !value.is_empty() && (!repeat.is_empty() || field == "priority") {
            input.set(option, &value).map_err(|invalid| (field, invalid))?;
            let number = value.parse::<i64>().ok().filter(|_| field == "priority");
            fields.insert(option.into(), number.map_or(json!(value), Value::from));
        }
        let mut input = input.clone();
        let tried = input.time(&time, now).and_then(|at| input.job(Id::default(), at, None, now));
        job = Some(tried.map_err(|invalid| (field, invalid))?.job);
    }
    let job = job.expect("there are fields");
    let (at_once, later) = runs(job.view(), now);
    let later = Value::from_iter(later.iter().map(Timestamp::to_string));
    Ok(json!({"fields": fields, "at": job.time.to_string(), "runs_at_once": at_once, "later_runs": later}))
}

/// How many runs are due at once, and the first ones after now.
fn runs(job: JobView<'_>, now: Timestamp) -> (u64, Vec<Timestamp>) {
    let Some(recurrence) = job.recurrence() else {
        return if job.time <= now { (1, Vec::new()) } else { (0, vec![job.time]) };
    };
    let first = (job.time <= now).then(|| recurrence.catch_up(job.id, job.time, now, None)).flatten();
    let at_once =
        first.map_or(0, |first| recurrence.count_before(first, Timestamp(now.0 + 1), MOST_COUNTED_RUNS));
    let next = |time: &Timestamp| recurrence.next_after(*time).ok()?;
    (at_once, std::iter::successors(next(&now), next).take(SHOWN_RUNS).collect())
}

fn in_the_forms_words(time: &str, invalid: Invalid) -> Invalid {
    if !invalid.to_string().contains("is not a time") {
        return invalid;
    }
    invalid!(
        "{} is not a time; write a date such as 2030-04-10 09:00, a delay such as +90s, or now",
        excerpt(time)
    )
}
