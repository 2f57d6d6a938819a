//! A page of jobs with the counts around it, and on request the charts.

use std::{ops::Range, sync::Arc, time::Duration};

use serde::Serialize;
use serde_json::{Value, json};

use super::{milliseconds, places};
use crate::{
    application::{Command, JobReport, Listing, Reply, Scheduler, Survey, Timeline},
    domain::{Id, Scope, Status, Timestamp, duration},
    infrastructure::telemetry::{Activity, activity},
    interfaces::{
        http::{
            action::{Action, Then},
            request::Request,
            response::{Failure, Response},
            walk::Walk,
        },
        json::JobJson,
        node::Node,
    },
};

/// Beside a listing's options: `page`; `attempts`, to list the attempts under way; and `span`, for the charts.
const OWN_PARAMETERS: [&str; 3] = ["page", "attempts", "span"];
const LAST_LINE_BYTES: usize = 200;
const TIMELINE_STEPS: u32 = 60;

struct JobsPage {
    places: Range<usize>,
    lists_attempts: bool,
    span: Option<Duration>,
    /// Set by `begin`.
    survey: Option<Survey>,
}

/// A job as the API shows it, with two more facts.
#[derive(Serialize)]
struct Described<'a> {
    #[serde(flatten)]
    job: JobJson<'a>,
    /// When its next attempt may start, with its jitter.
    due_at: String,
    /// Only an attempt is left of it.
    is_removed: bool,
}

pub fn jobs(request: &mut Request<'_>) -> Result<Action, Failure> {
    let listing = request.listing_beside(&Listing::OPTIONS, &OWN_PARAMETERS)?;
    let lists_attempts = request.parameter("attempts")?.is_some();
    let page = JobsPage {
        places: places(request.parameter("page")?.as_deref(), listing.ranking.is_some() || lists_attempts)?,
        lists_attempts,
        span: request.parameter("span")?.as_deref().map(duration::parse).transpose()?,
        survey: None,
    };
    Ok(Action::Ask(Command::ListJobs(listing), Then::Walk(Box::new(page))))
}

impl Walk for JobsPage {
    fn begin(&mut self, listing: Listing, now: Timestamp) {
        let survey = self.survey.insert(Survey::new(listing, self.places.clone(), now));
        survey.timeline = self.span.map(|span| Timeline::new(span, TIMELINE_STEPS));
    }

    fn advance(&mut self, scheduler: &Scheduler, node: &Node, scope: &Scope) -> Option<Value> {
        let (reads, survey) = (scheduler.reads(), self.survey.as_mut()?);
        if !reads.survey(survey) {
            return None;
        }
        let (attempts, running) = reads.running(survey.counted(), self.places.clone());
        let (total, page) = if self.lists_attempts {
            (attempts, running)
        } else {
            (survey.counts.listed, survey.take_page())
        };
        let counts = &survey.counts;
        Some(json!({
            "rows": Value::from_iter(page.iter().filter_map(|id| row(id, scheduler, scope))),
            "total": total,
            "recurring": counts.listed_recurring,
            "from_files": counts.listed_from_files,
            "triggered": counts.listed_running,
            "in_batches": counts.listed_in_batches,
            "by_status": Value::from_iter(Status::ALL.map(Status::name).into_iter().zip(counts.by_status)),
            "by_view": {
                "all": counts.by_status.iter().sum::<u64>(),
                "running": attempts,
                "failing": counts.failing,
                "late": counts.late,
                "next": counts.by_status[Status::Planned as usize],
            },
            "charts": survey.timeline.as_ref().map(|it| charts(it, &node.activity, scope, scheduler.now())),
        }))
    }
}

pub fn job(report: &JobReport, scheduler: &Scheduler) -> Response {
    Response::json(&Described::new(report, scheduler))
}

impl<'a> Described<'a> {
    fn new(report: &'a JobReport, scheduler: &Scheduler) -> Self {
        Self {
            job: JobJson::report(report),
            due_at: report.job.view().due().to_string(),
            is_removed: !scheduler.reads().has_job(&report.job.id),
        }
    }
}

/// The job as its page has it, without what is large. Of the output of its attempt, there is only the last line.
fn row(id: &Id, scheduler: &Scheduler, scope: &Scope) -> Option<Value> {
    let Reply::Job(report) = scheduler.reads().job(id, &scope.namespace) else { return None };
    let mut report = Arc::unwrap_or_clone(report);
    if let Some(detail) = &mut report.job.detail {
        detail.payload = None;
        detail.state.result = None;
        detail.history.iter_mut().for_each(|attempt| attempt.output = Default::default());
    }
    if let Some(live) = report.running.as_mut().map(|running| &mut running.live) {
        let line = live.output.trim_ascii_end().rsplit(|byte| b"\r\n".contains(byte)).next()?;
        live.output = line[..line.len().min(LAST_LINE_BYTES)].to_vec();
    }
    let mut row = json!(Described::new(&report, scheduler));
    // A run id follows from the payload.
    row.as_object_mut()?.retain(|name, _| !["attempts", "run_id"].contains(&&**name));
    Some(row)
}

fn charts(timeline: &Timeline, activity: &Activity, scope: &Scope, now: Timestamp) -> Value {
    let steps = activity.recent(&scope.namespace, now);
    let recent = steps.iter().map(|step| {
        json!({
            "succeeded": step.succeeded,
            "failed": step.failed,
            "median_ms": activity::median_lateness(std::slice::from_ref(step)).map(milliseconds),
            "worst_ms": step.worst_lateness.map(milliseconds),
        })
    });
    json!({
        "timeline": timeline.steps,
        "timeline_step_ms": milliseconds(timeline.step),
        "overdue": timeline.overdue,
        "next_at": timeline.next.map(|at| at.to_string()),
        "recent": Value::from_iter(recent),
        "recent_step_ms": milliseconds(activity::STEP),
        "median_ms": activity::median_lateness(&steps).map(milliseconds),
    })
}
