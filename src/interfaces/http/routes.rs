//! From a request to a command, or straight to a response.

use std::{borrow::Cow, sync::LazyLock};

use percent_encoding::percent_decode_str;
use serde_json::json;

use super::{
    dashboard::{self, Overview},
    framing::Head,
    response::{Failure, JSON, Response},
};
use crate::{
    application::{
        BulkAction, Code, Command, Condition, JobAction, JobReport, Listing, Refusal, Scheduler, Updates,
    },
    domain::{Id, Invalid, NewJob, Scope, WriteId, duration, excerpt},
    interfaces::{json, text_file},
};

static OPENAPI: LazyLock<String> =
    LazyLock::new(|| include_str!("openapi.json").replace("{version}", env!("CARGO_PKG_VERSION")));

/// Those of `LISTED`, and `POST /jobs/{id}/<name>` for each `JobAction` but the removal.
static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    let actions = JobAction::ALL.iter().filter(|action| **action != JobAction::Remove);
    let paths = actions.map(|action| format!("/jobs/{{id}}/{}", action.name()).leak());
    LISTED.iter().copied().chain(paths.map(|path| Route::new("POST", path, job_action))).collect()
});

/// In a path, `{id}` stands for any text, slashes included.
const LISTED: &[Route] = &[
    Route::new("GET", "/jobs", |request| request.listing(true).map(Command::ListJobs).and_then(ask)),
    Route::new("GET", "/jobs/{id}", |request| ask(Command::ShowJob(request.id()?))),
    Route::new("PUT", "/jobs/{id}", put_job),
    Route::new("DELETE", "/jobs/{id}", |request| ask(Command::Job(JobAction::Remove, request.id()?))),
    Route::new("POST", "/jobs", post_jobs),
    Route::new("POST", "/bulk/retry", |request| bulk(request, BulkAction::Retry)),
    Route::new("POST", "/bulk/cancel", |request| bulk(request, BulkAction::Cancel)),
    Route::new("POST", "/bulk/remove", |request| bulk(request, BulkAction::Remove)),
    Route::new("POST", "/compact", |_| ask(Command::Compact(None))),
    Route::new("GET", "/rules", |request| request.listing(false).map(Command::ListRules).and_then(ask)),
    Route::new("GET", "/rules/{id}", |request| ask(Command::GetRule(request.id()?))),
    Route::new("PUT", "/rules/{id}", put_rule),
    Route::new("DELETE", "/rules/{id}", |request| ask(Command::RemoveRule(request.id()?))),
    Route::new("POST", "/rules/{id}/pause", |request| ask(Command::PauseRule(request.id()?))),
    Route::new("POST", "/rules/{id}/resume", |request| ask(Command::ResumeRule(request.id()?))),
    Route::new("POST", "/rules/{id}/claim", claim),
    Route::new("POST", "/claims", update_claims),
    Route::new("GET", "/stats", |_| ask(Command::Stats(None))),
    Route::new("GET", "/metrics", |_| Ok(Action::Ask(Command::Stats(None), Then::Measure))),
    Route::public("/", |request| Ok(to_dashboard(request.head, "ui"))),
    Route::public("/ui", |_| Ok(Action::Respond(dashboard::page()))),
    Route::new("GET", "/ui/api/overview", overview),
    Route::new("GET", "/ui/api/running", running),
    Route::new("GET", "/ui/api/rules/{id}", rule_states),
    Route::public("/ui/{id}", dashboard_file),
    Route::public("/health", |_| Ok(Action::Respond(Response::json(&json!({"status": "ok"}))))),
    Route::public("/ready", ready),
    Route::public("/openapi.json", |_| Ok(Action::Respond(Response::new(200, JSON, OPENAPI.as_bytes())))),
];

#[derive(Clone, Copy)]
pub struct Route {
    method: &'static str,
    path: &'static str,
    pub is_public: bool,
    handle: Handler,
}

type Handler = fn(&mut Request<'_>) -> Result<Action, Failure>;

pub enum Action {
    Respond(Response),
    Ask(Command, Then),
    /// To be read in slices and then set.
    ReadJobs(Box<json::JobsReader>),
}

/// What is made of a command's reply.
#[derive(Default)]
pub enum Then {
    #[default]
    Send,
    /// This response is sent for `Done`.
    Respond(Response),
    /// After `Done`, the job with this id is shown as it then is.
    Show(Id),
    /// The listing is counted.
    Survey(Box<Overview>),
    /// The statistics are sent as metrics.
    Measure,
}

struct Request<'a> {
    head: &'a Head,
    /// Still percent-encoded.
    id: &'a str,
    query: &'a str,
    body: &'a [u8],
    scheduler: &'a mut Scheduler,
    scope: Option<&'a Scope>,
}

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
    ) -> Result<Action, Failure> {
        self.check_conditions(head)?;
        let (path, query) = path_and_query(head);
        let id = self.id_in(path).unwrap_or_default();
        (self.handle)(&mut Request { head, id, query, body, scheduler, scope })
    }

    /// A write is never made with a condition ignored. Nothing here has an entity tag, so none can match.
    fn check_conditions(&self, head: &Head) -> Result<(), Refusal> {
        let creates = self.method == "PUT" || self.path == "/jobs";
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
        Self { method, path, is_public: false, handle }
    }

    const fn public(path: &'static str, handle: Handler) -> Self {
        Self { method: "GET", path, is_public: true, handle }
    }

    /// What stands for `{id}`, if `path` is this route's.
    fn id_in<'a>(&self, path: &'a str) -> Option<&'a str> {
        match self.path.split_once('{') {
            Some((before, rest)) => path.strip_prefix(before)?.strip_suffix(&rest["id}".len()..]),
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

fn put_job(request: &mut Request<'_>) -> Result<Action, Failure> {
    let (write_id, condition) = (request.write_id()?, request.condition()?);
    let new =
        json::read_job(&request.text()?, request.id()?, request.scheduler.now())?.with_write_id(write_id);
    // The job that is there may stay as it is.
    if condition.is_changed_for(&new) || write_id.is_some() {
        let id = new.job.id.clone();
        return Ok(Action::Ask(Command::set_job(new, condition), Then::Show(id)));
    }
    let rule =
        request.scope.and_then(|scope| request.scheduler.reads().rule_for(&new.job.id, &scope.namespace));
    let report = JobReport { job: new.job, rule, waiting: None, running: None };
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
    let rule = Box::new(json::read_rule(&request.text()?, request.id()?)?);
    ask(if request.is_create_only()? { Command::CreateRule(rule) } else { Command::SetRule(rule) })
}

fn bulk(request: &mut Request<'_>, action: BulkAction) -> Result<Action, Failure> {
    // Ignoring `?dry_run=true` would do what was only to be counted.
    if !request.query.is_empty() {
        return Err(Failure::invalid(
            "the filters and dry_run go in the body, not in the URL; nothing was changed",
        ));
    }
    let bulk = json::read_bulk(&request.text()?, action, request.scheduler.now())?;
    ask(Command::Bulk(Box::new(bulk)))
}

fn claim(request: &mut Request<'_>) -> Result<Action, Failure> {
    if request.query.split('&').any(|pair| !pair.is_empty() && !pair.starts_with("id=")) {
        return Err(Failure::invalid("the options go in the body, not in the URL; nothing was claimed"));
    }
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
    let headers = format!("Location: {location}\r\n").into();
    Action::Respond(Response { headers, ..Response::new(302, "text/plain", Vec::new()) })
}

fn dashboard_file(request: &mut Request<'_>) -> Result<Action, Failure> {
    match request.id {
        "" => Ok(to_dashboard(request.head, "../ui")),
        name => dashboard::file(name).map(Action::Respond).ok_or_else(|| Failure::not_found("no such file")),
    }
}

fn overview(request: &mut Request<'_>) -> Result<Action, Failure> {
    let span = duration::parse(request.query.strip_prefix("span=").unwrap_or("1h"))?;
    let is_read_only = request.scope.is_some_and(|scope| scope.read_only);
    let overview = Box::new(Overview::new(request.scheduler.now(), span, is_read_only));
    Ok(Action::Ask(Command::ListJobs(Listing::default()), Then::Survey(overview)))
}

fn running(request: &mut Request<'_>) -> Result<Action, Failure> {
    let Listing { prefix, limit, .. } = request.listing(false)?;
    let attempts = request.scope.map(|scope| {
        request.scheduler.reads().running(scope, &prefix, limit.unwrap_or(1).min(1000) as usize)
    });
    Ok(Action::Respond(dashboard::running(&attempts.unwrap_or_default())))
}

/// From the rule with that id on: more than a page of the dashboard has.
fn rule_states(request: &mut Request<'_>) -> Result<Action, Failure> {
    let first = request.id()?;
    let states = request.scope.map(|scope| request.scheduler.reads().rule_states(scope, &first, 100));
    Ok(Action::Respond(dashboard::rules(&states.unwrap_or_default())))
}

impl Request<'_> {
    /// Browsers and proxies tidy `//` and `..` away in a path, even percent-encoded, and leave a query alone.
    fn id(&self) -> Result<Id, Invalid> {
        let in_query =
            self.query.split('&').find_map(|pair| pair.strip_prefix("id=")).filter(|_| self.id == "-");
        Id::parse(&decode(&in_query.map_or(self.id.into(), |id| Cow::from(id.replace('+', " "))))?)
    }

    fn condition(&self) -> Result<Condition, Invalid> {
        let pairs = self.query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let given = pairs
            .filter(|(name, _)| name.eq_ignore_ascii_case("if"))
            .map(|(_, value)| Condition::parse(value));
        let mut all = given.chain(self.is_create_only()?.then_some(Ok(Condition::Absent)));
        let first = all.next().unwrap_or(Ok(Condition::Usual))?;
        all.all(|other| other == Ok(first))
            .then_some(first)
            .ok_or_else(|| invalid!("give one condition; nothing was changed"))
    }

    fn write_id(&self) -> Result<Option<WriteId>, Invalid> {
        match self.head.idempotency_key.as_deref() {
            None => Ok(None),
            Some("") => Err(invalid!("Idempotency-Key is empty; give a word that is new for each write")),
            Some(key) => Ok(Some(WriteId::of(&[key.as_bytes(), self.head.target.as_bytes(), self.body]))),
        }
    }

    fn is_create_only(&self) -> Result<bool, Invalid> {
        match self.head.if_none_match.as_deref() {
            None => Ok(false),
            Some("*") => Ok(true),
            Some(_) => Err(invalid!("If-None-Match can only be *, for create only")),
        }
    }

    /// Whatever the `Content-Type` says, since `curl -d` sends another.
    fn text(&self) -> Result<Cow<'_, str>, Invalid> {
        match str::from_utf8(self.body) {
            Ok(text) if !text.contains('\0') => Ok(text.trim_start_matches('\u{feff}').into()),
            _ => text_file::decode(self.body).map(Cow::from).map_err(|why| invalid!("the body: {why}")),
        }
    }

    fn listing(&self, is_of_jobs: bool) -> Result<Listing, Failure> {
        let known = if is_of_jobs { &Listing::OPTIONS[..] } else { &["limit", "after"] };
        let mut listing = Listing::default();
        let mut seen = Vec::new();
        for pair in self.query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let value = decode(&value.replace('+', " "))?.into_owned();
            match name {
                _ if seen.contains(&name) => return Err(Failure::invalid(format!("{name} is given twice"))),
                "prefix" => {
                    listing.prefix = Id::parse_pattern(&value).map_err(|invalid| invalid.about(name))?
                }
                _ if known.contains(&name) => listing.set(name, &value, self.scheduler.now())?,
                _ => {
                    let known = known.join(", ");
                    return Err(Failure::invalid(format!(
                        "unknown parameter {}; use prefix, {known}",
                        excerpt(name)
                    )));
                }
            }
            seen.push(name);
        }
        listing.check()?;
        Ok(listing)
    }
}

fn decode(text: &str) -> Result<Cow<'_, str>, Invalid> {
    let is_escape =
        |rest: &str| rest.as_bytes().get(..2).is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit));
    let decoded =
        percent_decode_str(text).decode_utf8().ok().filter(|_| text.split('%').skip(1).all(is_escape));
    decoded.ok_or_else(|| invalid!("{} is not percent-encoded UTF-8; write %25 for %", excerpt(text)))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_openapi_document_has_exactly_the_routes() {
        let document: serde_json::Value = serde_json::from_str(&OPENAPI).unwrap();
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
