//! The net effect of a batch, since one statement may touch a row only once, as the arguments of the functions in store.sql.

use std::sync::Arc;

use foldhash::HashMap;
use tokio_postgres::types::Type;

use super::{
    claims::ClaimRows,
    connection::Parameter,
    group::Batch,
    rows::{JobRow, Options, RuleRow, StateColumns, escape},
};
use crate::{
    application::{Progress, Record},
    domain::{Detail, Id, Job, Rule, RunState, Status, Timestamp, limits},
};

type Texts = Vec<Option<String>>;

/// Rows as JSON arrays, which are empty if there are none, and ids.
#[derive(Default)]
pub struct Changes {
    /// Ids, times, payloads and options of the jobs that have nothing else. The server reads arrays far faster than JSON.
    plain_jobs: (Vec<String>, Vec<i64>, Texts, Texts),
    put_jobs: String,
    removed_jobs: Vec<String>,
    put_rules: String,
    removed_rules: Vec<String>,
    paused: Vec<String>,
    resumed: Vec<String>,
    /// Rules, and when each of them last started a job.
    started: (Vec<String>, Vec<i64>),
    unstarted: Vec<String>,
    /// Ids, and the last call for each that leaves the inbox.
    taken: (Vec<String>, Vec<i64>),
    pub advanced_jobs: AdvancedJobs,
    pub claims: ClaimRows,
}

/// The arguments of `advance_jobs`: an array for each column.
#[derive(Default)]
pub struct AdvancedJobs {
    ids: Vec<String>,
    statuses: Vec<&'static str>,
    times: Vec<i64>,
    failures: Vec<i64>,
    retry_times: Vec<Option<i64>>,
    finish_times: Vec<Option<i64>>,
    errors: Texts,
    claims: Texts,
    run_payloads: Texts,
    results: Texts,
    snoozes: Vec<Option<bool>>,
    needs_met_times: Vec<Option<i64>>,
    attempts: Texts,
}

enum JobChange {
    Put(Job),
    /// Of its detail only the state counts, and attempts to be added.
    Advance(Job),
    Remove,
}

impl Changes {
    pub fn of(Batch { records, taken, claims, is_awaited: _ }: Batch) -> Self {
        let mut jobs = HashMap::<Id, JobChange>::default();
        let mut rules = HashMap::<Id, Option<Arc<Rule>>>::default();
        let mut pauses = HashMap::<Id, bool>::default();
        let mut starts = HashMap::<Id, Option<Timestamp>>::default();
        for record in records {
            match record {
                Record::PutJob(job) | Record::ReviseJob(job) => {
                    _ = jobs.insert(job.id.clone(), JobChange::Put(job))
                }
                Record::RemoveJob(id) => _ = jobs.insert(id, JobChange::Remove),
                Record::Progress(progress) => {
                    let unknown = || JobChange::Advance(Job::planned(progress.id.clone(), progress.time));
                    jobs.entry(progress.id.clone()).or_insert_with(unknown).advance(*progress);
                }
                Record::PutRule(rule) => _ = rules.insert(rule.id.clone(), Some(rule)),
                Record::RemoveRule(id) => {
                    rules.insert(id.clone(), None);
                    starts.insert(id.clone(), None);
                    pauses.insert(id, false);
                }
                Record::RuleStarted { rule, at } => _ = starts.insert(rule, Some(at)),
                Record::Pause { rule, paused } => _ = pauses.insert(rule, paused),
            }
        }

        let (mut changes, mut put) = (Self { claims: ClaimRows::of(claims), ..Self::default() }, Vec::new());
        // In the order of the index, so that the server finds each page where it has just left it.
        let mut jobs: Vec<_> = jobs.iter().collect();
        jobs.sort_unstable_by_key(|(id, _)| *id);
        for (id, change) in jobs {
            match change {
                JobChange::Put(job) if is_plain(job) => {
                    let payload = job.view().payload().map(|payload| escape(payload.json()).into_owned());
                    let options =
                        job.detail.as_deref().and_then(Options::of).map(|options| options.to_json());
                    changes.plain_jobs.extend([(escape(id).into_owned(), job.time.0, payload, options)]);
                }
                JobChange::Put(job) => put.push(JobRow::of(job)),
                JobChange::Advance(job) => changes.advanced_jobs.add(job),
                JobChange::Remove => changes.removed_jobs.push(escape(id).into()),
            }
        }
        changes.put_jobs = json(&put);
        changes.put_rules = json(&rules.values().flatten().map(|rule| RuleRow::of(rule)).collect::<Vec<_>>());
        changes
            .removed_rules
            .extend(rules.iter().filter(|(_, rule)| rule.is_none()).map(|(id, _)| escape(id).into()));
        for (id, paused) in pauses {
            if paused { &mut changes.paused } else { &mut changes.resumed }.push(escape(&id).into());
        }
        for (id, at) in starts {
            match at {
                Some(at) => changes.started.extend([(escape(&id).into_owned(), at.0)]),
                None => changes.unstarted.push(escape(&id).into()),
            }
        }
        // PostgreSQL's text has no NUL, so no call has such an id.
        let taken = taken.into_iter().filter(|receipt| !receipt.id.contains('\0'));
        changes.taken = taken.map(|receipt| (receipt.id.to_string(), receipt.serial)).unzip();
        changes
    }

    /// For `store_batch`, after those of the lease.
    pub fn arguments(&self) -> [Parameter<'_>; 15] {
        [
            (&self.plain_jobs.0, Type::TEXT_ARRAY),
            (&self.plain_jobs.1, Type::INT8_ARRAY),
            (&self.plain_jobs.2, Type::TEXT_ARRAY),
            (&self.plain_jobs.3, Type::TEXT_ARRAY),
            (&self.put_jobs, Type::TEXT),
            (&self.removed_jobs, Type::TEXT_ARRAY),
            (&self.put_rules, Type::TEXT),
            (&self.removed_rules, Type::TEXT_ARRAY),
            (&self.paused, Type::TEXT_ARRAY),
            (&self.resumed, Type::TEXT_ARRAY),
            (&self.started.0, Type::TEXT_ARRAY),
            (&self.started.1, Type::INT8_ARRAY),
            (&self.unstarted, Type::TEXT_ARRAY),
            (&self.taken.0, Type::TEXT_ARRAY),
            (&self.taken.1, Type::INT8_ARRAY),
        ]
    }
}

impl AdvancedJobs {
    /// `None` if there is no job.
    pub fn arguments(&self) -> Option<[Parameter<'_>; 14]> {
        const KEPT_ATTEMPTS: &i32 = &(limits::HISTORY_ATTEMPTS as i32);
        (!self.ids.is_empty()).then_some([
            (&self.ids, Type::TEXT_ARRAY),
            (&self.statuses, Type::TEXT_ARRAY),
            (&self.times, Type::INT8_ARRAY),
            (&self.failures, Type::INT8_ARRAY),
            (&self.retry_times, Type::INT8_ARRAY),
            (&self.finish_times, Type::INT8_ARRAY),
            (&self.errors, Type::TEXT_ARRAY),
            (&self.claims, Type::TEXT_ARRAY),
            (&self.run_payloads, Type::TEXT_ARRAY),
            (&self.results, Type::TEXT_ARRAY),
            (&self.snoozes, Type::BOOL_ARRAY),
            (&self.needs_met_times, Type::INT8_ARRAY),
            (&self.attempts, Type::TEXT_ARRAY),
            (KEPT_ATTEMPTS, Type::INT4),
        ])
    }

    fn add(&mut self, job: &Job) {
        let detail = job.detail.as_deref().expect("each step gives the job a detail");
        let StateColumns {
            failures,
            retry_ns,
            finished_ns,
            error,
            attempts,
            claim,
            run_payload,
            result,
            snoozed,
            needs_met_ns,
        } = StateColumns::of(detail);
        self.ids.push(escape(&job.id).into());
        self.statuses.push(job.status.name());
        self.times.push(job.time.0);
        self.failures.push(failures.into());
        self.retry_times.push(retry_ns);
        self.finish_times.push(finished_ns);
        self.errors.push(error.map(Into::into));
        self.claims.push(claim.map(|claim| serde_json::to_string(&claim).expect("a claim serializes")));
        self.run_payloads.push(run_payload.map(Into::into));
        self.results.push(result.map(Into::into));
        self.snoozes.push(snoozed.then_some(true));
        self.needs_met_times.push(needs_met_ns);
        self.attempts.push(attempts.map(|attempts| json(&attempts)));
    }
}

impl JobChange {
    fn advance(&mut self, progress: Progress) {
        let (Self::Put(job) | Self::Advance(job)) = self else { return };
        job.time = progress.time;
        job.status = progress.status;
        let detail = job.detail.get_or_insert_default();
        detail.state = progress.state;
        progress.attempt.into_iter().for_each(|attempt| detail.remember(attempt));
    }
}

fn is_plain(job: &Job) -> bool {
    let has_only_payload =
        |Detail { payload: _, options: _, write_id: _, recurrence, is_paused, state, history }: &Detail| {
            !is_paused && recurrence.is_none() && *state == RunState::default() && history.is_empty()
        };
    job.status == Status::Planned && job.detail.as_deref().is_none_or(has_only_payload)
}

fn json(rows: &[impl serde::Serialize]) -> String {
    if rows.is_empty() { String::new() } else { serde_json::to_string(rows).expect("rows serialize") }
}
