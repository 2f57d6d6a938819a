//! Holding each command to its token's scope.

use crate::{
    application::{
        api::{Command, HistoryRequest, Listing, Refusal},
        ports::HistoryQuery,
        scheduler::storage::WriteQueue,
        state::Schedule,
    },
    domain::{Job, Reach, Rule, Scope, excerpt},
};

/// Refuses what is outside the scope whether or not it exists, and narrows listings and new rules to it.
pub fn authorize(
    scope: &Scope,
    command: &mut Command,
    schedule: &Schedule,
    queue: &mut WriteQueue,
) -> Result<(), Refusal> {
    if scope.read_only && command.is_write() {
        return Err(refusal!(AuthDenied, "this token is read-only"));
    }
    match command {
        Command::SetJob(job) => authorize_job(scope, "the id", job),
        Command::SetJobs { jobs, .. } => {
            jobs.iter().try_for_each(|new| authorize_job(scope, "every id", &new.job))
        }
        Command::ShowBatch(name) => inside(scope, "the batch's name", name),
        Command::Job(_, id) | Command::Cancel(id, _) | Command::GetJob(id) | Command::ShowJob(id) => {
            inside(scope, "the id", id)
        }
        Command::Wait(request) => inside(scope, "the id", &request.id),
        Command::ListJobs(listing) | Command::ListRules(listing) => {
            confine_listing(scope, listing, schedule, queue)
        }
        Command::SetRule(new) => {
            let rule = &mut new.rule;
            authorize_rule_id(scope, &rule.id, schedule, queue)?;
            authorize_new_rule(scope, rule)?;
            confine_reach(scope, rule)
        }
        // The rule that results is held to the scope once it is known.
        Command::PatchRule(patch) => authorize_rule_id(scope, &patch.id, schedule, queue),
        Command::Claim(request) => {
            request.rules().try_for_each(|rule| authorize_rule_id(scope, rule, schedule, queue))
        }
        Command::PauseRule(id) | Command::ResumeRule(id) | Command::GetRule(id) | Command::RemoveRule(id) => {
            authorize_rule_id(scope, id, schedule, queue)
        }
        Command::Bulk(bulk) => {
            confine_listing(scope, &mut bulk.listing, schedule, queue)?;
            inside(scope, "the prefix", &bulk.listing.prefix)
        }
        Command::History(request) => match &mut **request {
            HistoryRequest::Search(query) => confine_search(scope, query),
            HistoryRequest::Forget(_) if !scope.namespace.is_empty() => {
                Err(refusal!(AuthDenied, "erasing history takes a token for all namespaces"))
            }
            HistoryRequest::Forget(_) | HistoryRequest::Asked { .. } => Ok(()),
        },
        Command::Compact(_) | Command::Hold(_) if !scope.namespace.is_empty() => {
            Err(refusal!(AuthDenied, "{} takes a token for all namespaces", command.name()))
        }
        // A claim outside the namespace is lost, as if it did not exist.
        Command::Stats(_) | Command::Compact(_) | Command::Hold(_) | Command::UpdateClaims(_) => Ok(()),
    }
}

fn authorize_job(scope: &Scope, what: &str, job: &Job) -> Result<(), Refusal> {
    inside(scope, what, &job.id)?;
    if job.detail.is_none() || scope.namespace.is_empty() {
        return Ok(());
    }
    job.view().needs().try_for_each(|(_, id)| inside(scope, "all that a job needs", id))?;
    authorize_batch(scope, job.view().batch())
}

fn authorize_batch(scope: &Scope, name: Option<&str>) -> Result<(), Refusal> {
    name.into_iter().try_for_each(|name| inside(scope, "the batch's name", name))
}

fn confine_listing(
    scope: &Scope,
    listing: &mut Listing,
    schedule: &Schedule,
    queue: &mut WriteQueue,
) -> Result<(), Refusal> {
    listing.confine(scope);
    listing.filter.rule.iter().try_for_each(|rule| authorize_rule_id(scope, rule, schedule, queue))?;
    authorize_batch(scope, listing.filter.batch.as_deref())
}

fn confine_search(scope: &Scope, query: &mut HistoryQuery) -> Result<(), Refusal> {
    if scope.namespace.starts_with(&*query.prefix) {
        query.prefix = scope.namespace.clone();
    }
    query.namespace = scope.namespace.clone();
    query.id.iter().try_for_each(|id| inside(scope, "the id", id))?;
    query.rule.iter().try_for_each(|rule| inside(scope, "the rule's id", rule))?;
    inside(scope, "the prefix", &query.prefix)
}

/// A wider token may have given a rule inside the namespace a pattern outside it.
fn authorize_rule_id(
    scope: &Scope,
    id: &str,
    schedule: &Schedule,
    queue: &mut WriteQueue,
) -> Result<(), Refusal> {
    inside(scope, "the rule's id", id)?;
    // A rule from a file hides a stored one, and so also one that is being stored.
    let coming = queue.pending_rule(id).flatten().filter(|_| !schedule.rules().is_from_file(id));
    if schedule.rules().get(id).into_iter().chain(&coming).all(|rule| scope.reaches_rule(rule)) {
        return Ok(());
    }
    Err(refusal!(AuthDenied, "the rule's pattern is outside this token's namespace"))
}

fn authorize_new_rule(scope: &Scope, rule: &Rule) -> Result<(), Refusal> {
    inside(scope, "the pattern", &rule.pattern)?;
    for (name, prefix) in [("on_failure", &rule.options.on_failure), ("on_success", &rule.options.on_success)]
    {
        prefix.iter().try_for_each(|prefix| inside(scope, name, prefix))?;
    }
    let runner = rule.target.kind();
    if scope.may_use(runner) {
        return Ok(());
    }
    Err(refusal!(
        AuthDenied,
        "this token may not use the {runner} runner; for that, its `runners` in the auth file must list it"
    ))
}

/// The restriction becomes part of the rule, so it holds for every attempt, whatever becomes of the token.
fn confine_reach(scope: &Scope, rule: &mut Rule) -> Result<(), Refusal> {
    let Some(url) = rule.target.url().filter(|_| scope.reach == Reach::Public) else { return Ok(()) };
    if rule.options.asks_for_any_reach() || Reach::Public.check_url(url).is_err() {
        return Err(refusal!(
            AuthDenied,
            "this token's rules may reach only public addresses; for others, it needs reach = \"any\" in the auth file"
        ));
    }
    rule.restrict_to_public();
    Ok(())
}

fn inside(scope: &Scope, what: &str, text: &str) -> Result<(), Refusal> {
    if scope.reaches(text) {
        return Ok(());
    }
    Err(refusal!(AuthDenied, "{what} must start with {}, this token's namespace", excerpt(&scope.namespace)))
}
