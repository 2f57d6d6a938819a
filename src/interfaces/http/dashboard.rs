//! The dashboard's files, and the replies that it needs beyond the API.

use std::time::Duration;

use serde_json::{Value, json};

use super::response::Response;
use crate::{
    application::{Listing, RuleState, Running, Scheduler},
    domain::{Id, Status, Timestamp},
    infrastructure::telemetry::{Activity, activity},
};

const HEADERS: &str = "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'\r\nX-Content-Type-Options: nosniff\r\nReferrer-Policy: no-referrer\r\n";
const SCRIPT: &str = "text/javascript; charset=utf-8";
/// Name, type and contents.
const FILES: [(&str, &str, &str); 14] = [
    ("icon.svg", "image/svg+xml", include_str!("ui/icon.svg")),
    ("style.css", "text/css; charset=utf-8", include_str!("ui/style.css")),
    ("actions.js", SCRIPT, include_str!("ui/actions.js")),
    ("api.js", SCRIPT, include_str!("ui/api.js")),
    ("app.js", SCRIPT, include_str!("ui/app.js")),
    ("charts.js", SCRIPT, include_str!("ui/charts.js")),
    ("dom.js", SCRIPT, include_str!("ui/dom.js")),
    ("format.js", SCRIPT, include_str!("ui/format.js")),
    ("job.js", SCRIPT, include_str!("ui/job.js")),
    ("jobs.js", SCRIPT, include_str!("ui/jobs.js")),
    ("pages.js", SCRIPT, include_str!("ui/pages.js")),
    ("place.js", SCRIPT, include_str!("ui/place.js")),
    ("rules.js", SCRIPT, include_str!("ui/rules.js")),
    ("schedule.js", SCRIPT, include_str!("ui/schedule.js")),
];
const LAST_LINE_BYTES: usize = 200;
const TIMELINE_STEPS: u32 = 60;

/// A count of one namespace's jobs, made a slice at a time.
#[derive(Default)]
pub struct Overview {
    pub listing: Listing,
    is_read_only: bool,
    now: Timestamp,
    step: Duration,
    counts: [u64; 4],
    /// Planned jobs by the step in which they are next due.
    timeline: Vec<u64>,
    overdue: u64,
    failing: u64,
    next: Option<Timestamp>,
}

pub fn page() -> Response {
    with_policy("text/html; charset=utf-8", include_str!("ui/index.html"))
}

pub fn file(name: &str) -> Option<Response> {
    FILES.iter().find(|(known, ..)| *known == name).map(|(_, kind, text)| with_policy(kind, text))
}

/// Each with the last line of its output.
pub fn running(attempts: &[(&Id, Running)]) -> Response {
    Response::json(&Value::from_iter(attempts.iter().map(|(id, Running { attempt, started_at, live })| {
        let last_line =
            live.output.trim_ascii_end().rsplit(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
        let output = String::from_utf8_lossy(&last_line[..last_line.len().min(LAST_LINE_BYTES)]);
        json!({"id": ***id, "attempt": attempt, "started_at": started_at.to_string(), "output": output, "worker": live.worker.as_deref()})
    })))
}

pub fn rules(states: &[(Id, RuleState)]) -> Response {
    Response::json(&Value::from_iter(states.iter().map(|(id, state)| {
        json!({
            "id": **id,
            "from_file": state.is_from_file,
            "recent_failures": state.recent_failures,
            "last_success_at": state.last_success_at.map(|at| at.to_string()),
        })
    })))
}

fn with_policy(content_type: &'static str, text: &'static str) -> Response {
    Response { headers: HEADERS.into(), ..Response::new(200, content_type, text.as_bytes()) }
}

impl Overview {
    /// The timeline covers `span` from `now`.
    pub fn new(now: Timestamp, span: Duration, is_read_only: bool) -> Self {
        let step = (span / TIMELINE_STEPS).max(Duration::from_millis(1));
        Self { is_read_only, now, step, timeline: vec![0; TIMELINE_STEPS as usize], ..Self::default() }
    }

    /// Counts one slice. The response, once all are counted.
    pub fn advance(&mut self, scheduler: &Scheduler, activity: &Activity) -> Option<Response> {
        let ended = scheduler.reads().list_jobs(&mut self.listing, |job| {
            self.counts[job.status as usize] += 1;
            self.failing += u64::from(job.status == Status::Failed || job.error().is_some());
            match job.due() {
                _ if job.status != Status::Planned || job.is_paused() => {}
                due if due <= self.now => self.overdue += 1,
                due => {
                    self.next = Some(self.next.map_or(due, |next| next.min(due)));
                    let step = due.0.abs_diff(self.now.0) / self.step.as_nanos() as u64;
                    self.timeline.get_mut(step as usize).into_iter().for_each(|count| *count += 1);
                }
            }
            true
        });
        ended.then(|| Response::json(&self.json(activity)))
    }

    fn json(&self, activity: &Activity) -> Value {
        let ms = |duration: Duration| duration.as_secs_f64() * 1000.0;
        let since_1970 = |time: Timestamp| time.0 / 1_000_000;
        let steps = activity.recent(&self.listing.namespace, self.now);
        let recent = steps.iter().map(|step| {
            json!({
                "succeeded": step.succeeded,
                "failed": step.failed,
                "median_ms": activity::median_lateness(std::slice::from_ref(step)).map(ms),
                "worst_ms": step.worst_lateness.map(ms),
            })
        });
        json!({
            "namespace": *self.listing.namespace,
            "read_only": self.is_read_only,
            "now_ms": since_1970(self.now),
            "counts": Value::from_iter(Status::ALL.map(Status::name).into_iter().zip(self.counts)),
            "failing": self.failing,
            "median_ms": activity::median_lateness(&steps).map(ms),
            "overdue": self.overdue,
            "next_ms": self.next.map(since_1970),
            "timeline": self.timeline,
            "timeline_step_ms": ms(self.step),
            "recent": Value::from_iter(recent),
            "recent_step_ms": ms(activity::STEP),
        })
    }
}
