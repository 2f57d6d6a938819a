//! From a request to a command, or straight to a response.

use std::sync::LazyLock;

use serde_json::json;

use super::{
    action::{Action, Then},
    dashboard::{self, RecentWrites},
    framing::Head,
    openapi,
    request::{BODY, IDEMPOTENCY_KEY, IF, PREFIX, Request},
    response::{Failure, JSON, Response},
};
use crate::{
    application::{
        BulkAction, Cancel, Code, Command, HistoryRequest, JobAction, JobReport, Refusal, Scheduler, Updates,
        WaitRequest,
    },
    domain::{NeedKind, NewJob, NewRule, Scope, excerpt},
    interfaces::json,
};

/// Those of `LISTED`, and `POST /jobs/{id}/<name>` for each `JobAction` that takes no options, but for the removal.
static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    let actions =
        JobAction::ALL.iter().filter(|action| ![JobAction::Remove, JobAction::Cancel].contains(action));
    let paths = actions.map(|action| format!("/jobs/{{id}}/{}", action.name()).leak());
    LISTED.iter().copied().chain(paths.map(|path| Route::new("POST", path, job_action))).collect()
});

/// In a path, `{id}` or `{name}` stands for any text, slashes included.
const LISTED: &[Route] = &[
    Route::new("GET", "/jobs", |request| request.listing(true).map(Command::ListJobs).and_then(ask)),
    Route::new("GET", "/jobs/{id}", get_job),
    Route::new("PUT", "/jobs/{id}", put_job).obeying(&[IF, IDEMPOTENCY_KEY, BODY]),
    Route::new("DELETE", "/jobs/{id}", |request| ask(Command::Job(JobAction::Remove, request.id()?))),
    Route::new("POST", "/jobs/{id}/cancel", cancel).obeying(&["run_id", "force", BODY]),
    Route::new("POST", "/jobs", post_jobs).obeying(&[IF, IDEMPOTENCY_KEY, BODY]),
    Route::new("GET", "/batches/{name}", |request| ask(Command::ShowBatch(request.id()?))),
    Route::new("POST", "/bulk/retry", |request| bulk(request, BulkAction::Retry)).obeying(&[BODY]),
    Route::new("POST", "/bulk/cancel", |request| bulk(request, BulkAction::Cancel)).obeying(&[BODY]),
    Route::new("POST", "/bulk/remove", |request| bulk(request, BulkAction::Remove)).obeying(&[BODY]),
    Route::new("POST", "/compact", |_| ask(Command::Compact(None))),
    Route::new("GET", "/history", |request| {
        ask_history(HistoryRequest::Search(request.history_query()?.into()))
    }),
    Route::new("DELETE", "/history", forget).obeying(&[PREFIX]),
    Route::new("POST", "/hold", |_| ask(Command::Hold(true))),
    Route::new("DELETE", "/hold", |_| ask(Command::Hold(false))),
    Route::new("GET", "/rules", |request| request.listing(false).map(Command::ListRules).and_then(ask)),
    Route::new("GET", "/rules/{id}", |request| ask(Command::GetRule(request.id()?))),
    Route::new("PUT", "/rules/{id}", put_rule).obeying(&[IF, BODY]),
    Route::new("PATCH", "/rules/{id}", patch_rule).obeying(&[BODY]),
    Route::new("DELETE", "/rules/{id}", |request| ask(Command::RemoveRule(request.id()?))),
    Route::new("POST", "/rules/{id}/pause", |request| ask(Command::PauseRule(request.id()?))),
    Route::new("POST", "/rules/{id}/resume", |request| ask(Command::ResumeRule(request.id()?))),
    Route::new("POST", "/rules/{id}/claim", claim).obeying(&[BODY]),
    Route::new("POST", "/claims", update_claims).obeying(&[BODY]),
    Route::new("GET", "/stats", |_| ask(Command::Stats(None))),
    Route::new("GET", "/metrics", |_| Ok(Action::Ask(Command::Stats(None), Then::Measure))),
    Route::public("/", |request| Ok(to_dashboard(request.head, "ui"))),
    Route::public("/ui", |_| Ok(Action::Respond(dashboard::page()))),
    Route::new("GET", "/ui/api/node", dashboard::node),
    Route::new("GET", "/ui/api/jobs", dashboard::jobs),
    Route::new("GET", "/ui/api/jobs/{id}", |request| {
        Ok(Action::Ask(Command::ShowJob(request.id()?), Then::Describe))
    }),
    Route::new("GET", "/ui/api/plan", dashboard::plan),
    Route::new("GET", "/ui/api/rules", dashboard::rules),
    Route::new("GET", "/ui/api/rules/{id}", |request| {
        Ok(Action::Ask(Command::GetRule(request.id()?), Then::Describe))
    }),
    Route::public("/ui/{id}", dashboard_file),
    Route::public("/health", |_| Ok(Action::Respond(Response::json(&json!({"status": "ok"}))))),
    Route::public("/ready", ready),
    Route::public("/openapi.json", |_| {
        Ok(Action::Respond(Response::new(200, JSON, openapi::DOCUMENT.as_bytes())))
    }),
];

#[derive(Clone, Copy)]
pub struct Route {
    method: &'static str,
    path: &'static str,
    pub is_public: bool,
    /// For a write, which refuses whatever else a request says.
    obeys: &'static [&'static str],
    handle: Handler,
}

type Handler = fn(&mut Request<'_>) -> Result<Action, Failure>;

impl Route {
    pub fn find(head: &Head) -> Result<&'static Self, Failure> {
        let (path, _) = path_and_query(head);
        let method = if head.method == "HEAD" { "GET" } else { &head.method };
        let at_path = || ROUTES.iter().filter(|route| route.id_in(path).is_some());
        if let Some(route) = at_path().find(|route| route.method == method) {
            return Ok(route);
        }
        let allowed = at_path().map(|route| if route.method == "GET" { "GET, HEAD" } else { route.method });
        let mut allowed: Vec<_> = allowed.collect();
        allowed.dedup();
        match allowed.join(", ").as_str() {
            "" => Err(Failure::not_found(format!("no route {}; see /openapi.json", excerpt(path)))),
            allowed => {
                let message = format!("this route takes {allowed}");
                Err(Failure::new(405, "method_not_allowed", message).with_header("Allow", allowed))
            }
        }
    }

    pub fn handle(
        &self,
        head: &Head,
        body: &[u8],
        scheduler: &mut Scheduler,
        scope: Option<&Scope>,
        recent_writes: &RecentWrites,
    ) -> Result<Action, Failure> {
        self.check_conditions(head)?;
        let (path, query) = path_and_query(head);
        let id = self.id_in(path).unwrap_or_default();
        let mut request = Request { head, id, query, body, scheduler, scope };
        if self.method != "GET" {
            request.check_obeyed(self.obeys)?;
            recent_writes.check_is_new(&request)?;
        }
        (self.handle)(&mut request)
    }

    /// A write is never made with a condition ignored. Nothing here has an entity tag, so none can match.
    fn check_conditions(&self, head: &Head) -> Result<(), Refusal> {
        let creates = self.obeys.contains(&IF);
        let message = match self.method {
            "GET" => return Ok(()),
            _ if head.if_match.is_some() => "If-Match is not supported, so nothing was changed",
            _ if head.if_none_match.as_deref() == Some("*") && !creates => {
                "If-None-Match: * goes only with setting jobs or a rule, so nothing was changed"
            }
            _ => return Ok(()),
        };
        Err(Refusal::new(Code::Exists, message))
    }

    const fn new(method: &'static str, path: &'static str, handle: Handler) -> Self {
        Self { method, path, is_public: false, obeys: &[], handle }
    }

    const fn obeying(self, obeys: &'static [&'static str]) -> Self {
        Self { obeys, ..self }
    }

    const fn public(path: &'static str, handle: Handler) -> Self {
        Self { is_public: true, ..Self::new("GET", path, handle) }
    }

    /// What stands for `{id}` or `{name}`, if `path` is this route's.
    fn id_in<'a>(&self, path: &'a str) -> Option<&'a str> {
        match self.path.split_once('{') {
            Some((before, rest)) => path.strip_prefix(before)?.strip_suffix(rest.split_once('}')?.1),
            None => (path == self.path).then_some(""),
        }
    }
}

fn ask(command: Command) -> Result<Action, Failure> {
    Ok(Action::Ask(command, Then::Send))
}

fn path_and_query(head: &Head) -> (&str, &str) {
    head.target.split_once('?').unwrap_or((&head.target, ""))
}

fn get_job(request: &mut Request<'_>) -> Result<Action, Failure> {
    let id = request.id()?;
    Ok(match request.parameter("wait")? {
        None => Action::Ask(Command::ShowJob(id), Then::Send),
        Some(time) => Action::Ask(Command::Wait(WaitRequest::new(id.clone(), Some(&time))?), Then::Show(id)),
    })
}

fn cancel(request: &mut Request<'_>) -> Result<Action, Failure> {
    let (mut cancel, mut is_in_url) = (Cancel::default(), false);
    for name in Cancel::OPTIONS {
        if let Some(value) = request.parameter(name)? {
            cancel.set(name, &value)?;
            is_in_url = true;
        }
    }
    let in_url = cancel;
    json::read_cancel(&request.text()?, &mut cancel)?;
    if is_in_url && in_url != cancel {
        return Err(Failure::invalid("give the options in the URL or in the body, not in both"));
    }
    ask(Command::cancel(request.id()?, cancel))
}

fn put_job(request: &mut Request<'_>) -> Result<Action, Failure> {
    let (write_id, condition) = (request.write_id()?, request.condition()?);
    let new =
        json::read_job(&request.text()?, request.id()?, request.scheduler.now())?.with_write_id(write_id);
    // The job that is there may stay as it is, and what a job needs is looked up.
    if condition.revises(&new) || write_id.is_some() || new.job.view().has_needs() {
        let id = new.job.id.clone();
        return Ok(Action::Ask(Command::set_job(new, condition), Then::Show(id)));
    }
    let (reads, id) = (request.scheduler.reads(), &new.job.id);
    let rule = request.scope.and_then(|scope| reads.rule_for(id, &scope.namespace));
    let needed_by =
        request.scope.map_or_else(Vec::new, |scope| reads.needed_by((NeedKind::Job, id), &scope.namespace));
    let report =
        JobReport { job: new.job, rule, waiting: None, running: None, needs_status: Vec::new(), needed_by };
    let response = Response::json(&json::JobJson::report(&report));
    Ok(Action::Ask(Command::set_job(NewJob { job: report.job, ..new }, condition), Then::Respond(response)))
}

fn post_jobs(request: &mut Request<'_>) -> Result<Action, Failure> {
    let (text, now) = (request.text()?.into_owned(), request.scheduler.now());
    let reader = json::JobsReader::new(text, request.condition()?, request.write_id()?, now)?;
    Ok(Action::ReadJobs(Box::new(reader)))
}

fn job_action(request: &mut Request<'_>) -> Result<Action, Failure> {
    let name = path_and_query(request.head).0.rsplit('/').next();
    let action = name.and_then(JobAction::named).expect("the route's path ends in it");
    Ok(Action::Ask(Command::Job(action, request.id()?), Then::Show(request.id()?)))
}

fn put_rule(request: &mut Request<'_>) -> Result<Action, Failure> {
    let if_absent = request.condition()?.is_absent_for_rule()?;
    let new = json::read_rule(&request.text()?, request.id()?)?;
    ask(Command::SetRule(Box::new(NewRule { if_absent, ..new })))
}

fn patch_rule(request: &mut Request<'_>) -> Result<Action, Failure> {
    ask(Command::PatchRule(Box::new(json::read_rule_patch(&request.text()?, request.id()?)?)))
}

fn bulk(request: &mut Request<'_>, action: BulkAction) -> Result<Action, Failure> {
    let bulk = json::read_bulk(&request.text()?, action, request.scheduler.now())?;
    ask(Command::Bulk(Box::new(bulk)))
}

fn ask_history(request: HistoryRequest) -> Result<Action, Failure> {
    ask(Command::History(Box::new(request)))
}

fn forget(request: &mut Request<'_>) -> Result<Action, Failure> {
    let missing = || Failure::invalid("the parameter prefix is missing; to erase all entries, give it empty");
    ask_history(HistoryRequest::Forget(request.read_query(&[], |_, _| Ok(()))?.ok_or_else(missing)?))
}

fn claim(request: &mut Request<'_>) -> Result<Action, Failure> {
    ask(Command::Claim(Box::new(json::read_claim_request(&request.text()?, request.id()?)?)))
}

fn update_claims(request: &mut Request<'_>) -> Result<Action, Failure> {
    ask(Command::UpdateClaims(Updates::new(json::read_updates(&request.text()?)?)))
}

fn ready(request: &mut Request<'_>) -> Result<Action, Failure> {
    request.scheduler.check_ready()?;
    Ok(Action::Respond(Response::json(&json!({"status": "ready"}))))
}

/// Behind a proxy that does not name its prefix, only the `relative` way there is right.
fn to_dashboard(head: &Head, relative: &str) -> Action {
    let location = if head.may_be_proxied && head.prefix.is_empty() {
        relative.into()
    } else {
        format!("{}/ui", head.prefix)
    };
    let query = head.target.find('?').map_or("", |at| &head.target[at..]);
    let headers = format!("Location: {location}{query}\r\n").into();
    Action::Respond(Response { headers, ..Response::new(302, "text/plain", Vec::new()) })
}

fn dashboard_file(request: &mut Request<'_>) -> Result<Action, Failure> {
    match request.id {
        "" => Ok(to_dashboard(request.head, "../ui")),
        name => dashboard::file(name).map(Action::Respond).ok_or_else(|| Failure::not_found("no such file")),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_openapi_document_has_exactly_the_routes() {
        let document: serde_json::Value = serde_json::from_str(&openapi::DOCUMENT).unwrap();
        let mut documented = BTreeSet::new();
        for (path, item) in document["paths"].as_object().unwrap() {
            for (method, operation) in
                item.as_object().unwrap().iter().filter(|(key, _)| *key != "parameters")
            {
                documented.insert((method.to_uppercase(), path.as_str(), operation["security"] == json!([])));
            }
        }
        // What lies under /ui/ is not promised.
        let served = ROUTES
            .iter()
            .filter(|route| !route.path.starts_with("/ui/"))
            .map(|route| (route.method.to_owned(), route.path, route.is_public));
        assert_eq!(documented, served.collect());
    }
}
