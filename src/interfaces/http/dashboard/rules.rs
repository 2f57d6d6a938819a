//! A page of rules, and one rule with what its form needs.

use std::{cmp::Reverse, collections::BTreeSet, ops::Range, time::Duration};

use serde_json::{Value, json};

use super::places;
use crate::{
    application::{Command, Listing, Reply, RuleState, RuleView, Scheduler},
    domain::{Id, OptionInfo, OptionKind, RULE_OPTIONS, Scope, Target, Timestamp},
    interfaces::{
        http::{
            action::{Action, Then},
            request::Request,
            response::{Failure, Response},
            walk::Walk,
        },
        json::RuleJson,
        node::Node,
    },
};

/// A failure's entry in the history may be stamped this much earlier than the rule has counted it.
const STAMP_MARGIN: Duration = Duration::from_secs(1);

/// The greater comes first: rules with recent failures, and then those with the most work.
type Busyness = (u64, u64, Option<Timestamp>);

#[derive(Default)]
struct RulesPage {
    listing: Listing,
    places: Range<usize>,
    is_busiest_first: bool,
    total: usize,
    /// The rules up to the end of the page, or in id order only those on it.
    best: BTreeSet<(Reverse<Busyness>, Id)>,
}

pub fn rules(request: &mut Request<'_>) -> Result<Action, Failure> {
    let listing = request.listing_beside(&[], &["page", "busiest"])?;
    let is_busiest_first = request.parameter("busiest")?.is_some();
    let places = places(request.parameter("page")?.as_deref(), is_busiest_first)?;
    let page = RulesPage { places, is_busiest_first, ..RulesPage::default() };
    Ok(Action::Ask(Command::ListRules(listing), Then::Walk(Box::new(page))))
}

pub fn rule(view: &RuleView, scheduler: &Scheduler, scope: &Scope) -> Response {
    let options = RULE_OPTIONS.iter().map(|option| &option.info);
    let fields = options.filter(|option| suits(option.name, &view.rule.target)).map(form_field);
    let mut rule = describe(view, scheduler, scope);
    rule["fields"] = fields.collect();
    Response::json(&rule)
}

impl Walk for RulesPage {
    fn begin(&mut self, listing: Listing, _: Timestamp) {
        self.listing = listing;
    }

    fn advance(&mut self, scheduler: &Scheduler, _: &Node, scope: &Scope) -> Option<Value> {
        let Self { listing, places, is_busiest_first, total, best } = self;
        let has_ended = scheduler.reads().list_rules(listing, |RuleView { rule, state, .. }| {
            if *is_busiest_first || places.contains(total) {
                let rank = if *is_busiest_first { busyness(state) } else { Busyness::default() };
                best.insert((Reverse(rank), rule.id.clone()));
            }
            if best.len() > places.end {
                best.pop_last();
            }
            *total += 1;
            true
        });
        let page = has_ended.then(|| best.iter().skip(if *is_busiest_first { places.start } else { 0 }))?;
        let rows = page.filter_map(|(_, id)| match scheduler.reads().rule(id, scope.read_only) {
            Reply::Rule(view) if scope.reaches_rule(&view.rule) => Some(describe(&view, scheduler, scope)),
            _ => None,
        });
        Some(json!({"rows": Value::from_iter(rows), "total": total}))
    }
}

fn busyness(state: &RuleState) -> Busyness {
    (state.recent_failures, state.pending + state.running, state.last_success_at)
}

fn describe(view: &RuleView, scheduler: &Scheduler, scope: &Scope) -> Value {
    let (outlook, state) = (scheduler.reads().outlook(&view.rule, scope), &view.state);
    let counted_from = scheduler.now().minus(state.recent_span + STAMP_MARGIN);
    json!({
        "rule": RuleJson(view),
        "from_file": state.is_from_file,
        "recent_failures": state.recent_failures,
        "failures_since": format!("{counted_from:.0}"),
        "last_success_at": state.last_success_at.map(|at| at.to_string()),
        "oldest_due_at": outlook.oldest_due.map(|at| at.to_string()),
        "hidden_by": outlook.hidden_by.as_deref(),
        "successor": outlook.successor.as_deref(),
    })
}

/// Whether the form offers the option for that runner. `RuleOptions::check` has the last word.
fn suits(option: &str, target: &Target) -> bool {
    match option {
        "env" | "cwd" => target.is_process(),
        "header" | "secret" => target.is_webhook(),
        "reach" => target.url().is_some(),
        "body" => !target.is_worker(),
        "no_retry" => !target.is_broker(),
        _ => true,
    }
}

fn form_field(option: &OptionInfo) -> Value {
    let (kind, separator) = match option.kind {
        OptionKind::Text | OptionKind::Choice(_) | OptionKind::Time | OptionKind::Numbers => ("text", None),
        OptionKind::Number => ("number", None),
        OptionKind::Texts | OptionKind::Ids(_) => ("lines", None),
        OptionKind::Pairs { separator, .. } => ("pairs", Some(separator)),
    };
    json!({"option": option.name, "name": option.field(), "help": option.help, "kind": kind, "separator": separator})
}
