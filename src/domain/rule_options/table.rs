//! The options of a rule. The line protocol, JSON, rule files, the command line and both stores follow from this table.

use super::{Body, RuleOptions, values::*};
use crate::domain::{Invalid, OptionInfo, OptionKind, OptionKind::*, Reach, duration, limits};

pub struct RuleOption {
    pub info: OptionInfo,
    /// What only new input must meet, given the options that the rule has so far.
    pub(super) check: Check,
    /// Puts a new or a stored value in its field.
    pub(super) read: Read,
}

type Str = &'static str;
type Check = fn(&RuleOptions, &str) -> Result<(), Invalid>;
type Read = fn(&mut RuleOptions, &str) -> Result<(), Invalid>;

pub const RULE_OPTIONS: &[RuleOption] = &[
    option("retries", Number, "N", "Further attempts after a failure [default: 0]", |it, text| {
        into(&mut it.retries, text.parse().map_err(|_| expected(text, "a whole number from 0")))
    }),
    option(
        "backoff",
        Text,
        "DURATION",
        "The wait before the first retry, which then doubles [default: 1s]",
        |it, text| into(&mut it.backoff, duration::parse(text).map(Some)),
    ),
    option("max_backoff", Text, "DURATION", "The longest wait before a retry [default: 1h]", |it, text| {
        into(&mut it.max_backoff, duration::parse(text).map(Some))
    }),
    option(
        "timeout",
        Text,
        "DURATION",
        "For each attempt [default: none for processes and workers, else 30s]",
        |it, text| into(&mut it.timeout, duration::parse(text).map(Some)),
    )
    .checked_by(check_positive),
    option("concurrency", Number, "N", "Attempts at once", |it, text| into(&mut it.concurrency, count(text))),
    option(
        "key_concurrency",
        Number,
        "N",
        "Attempts at once for each key, as acme is of mail.acme.42 under the pattern mail.",
        |it, text| into(&mut it.key_concurrency, count(text)),
    ),
    option("rate", Text, "RATE", "Starts per period, as in 100/s", |it, text| {
        into(&mut it.spacing, spacing(text).map(Some))
    }),
    option("key_rate", Text, "RATE", "Starts per period for each key, as in 10/s", |it, text| {
        into(&mut it.key_spacing, spacing(text).map(Some))
    }),
    option(
        "max_late",
        Text,
        "DURATION",
        "Fail a run that cannot start within this long of its time",
        |it, text| into(&mut it.max_late, duration::parse(text).map(Some)),
    )
    .checked_by(check_positive),
    option("delivery", Text, "DELIVERY", "at_least_once or at_most_once", |it, text| {
        into(&mut it.at_most_once, is_at_most_once(text))
    }),
    option("body", Text, "BODY", "What the runner is handed: json, payload or id", |it, text| {
        into(&mut it.body, Body::parse(text).map(Some))
    }),
    option(
        "header",
        Pairs { field: "headers", separator: ": ", most_bytes: limits::RULE_HEADERS_BYTES },
        "HEADER",
        "A webhook's header, as 'Name: value'; may repeat",
        |it, text| header(text).map(|header| it.headers.push(header)),
    )
    .checked_by(check_header),
    option(
        "secret",
        Texts,
        "SECRET",
        "The key that signs webhooks, as whsec_<base64>; may repeat",
        |it, text| signing_key(text).map(|key| it.signing_keys.push(key)),
    )
    .checked_by(check_secret),
    option(
        "no_retry",
        Numbers,
        "STATUSES",
        "HTTP or exit statuses that fail a run at once, as in 400,404",
        |it, text| into(&mut it.no_retry, statuses(text)),
    )
    .checked_by(check_statuses),
    option(
        "on_failure",
        Text,
        "PREFIX",
        "When a run fails for good, set a job whose id starts with this",
        |it, text| into(&mut it.on_failure, follow_up_prefix(text)),
    )
    .checked_by(check_follow_up_prefix),
    option(
        "on_success",
        Text,
        "PREFIX",
        "When a run succeeds, set a job whose id starts with this",
        |it, text| into(&mut it.on_success, follow_up_prefix(text)),
    )
    .checked_by(check_follow_up_prefix),
    option(
        "env",
        Pairs { field: "env", separator: "=", most_bytes: limits::RULE_VARIABLES_BYTES },
        "NAME=VALUE",
        "A process's variable, as NAME=value; may repeat",
        |it, text| variable(text).map(|variable| it.env.push(variable)),
    )
    .checked_by(check_variable),
    option("cwd", Text, "FOLDER", "A process's working directory", |it, text| {
        into(&mut it.cwd, Ok(Some(text.into())))
    })
    .checked_by(check_folder),
    option(
        "reach",
        Text,
        "REACH",
        "The addresses that a webhook or broker rule may connect to: public or any [default: any]",
        |it, text| into(&mut it.reach, Reach::parse(text)),
    ),
];

const fn option(name: Str, kind: OptionKind, value_name: Str, help: Str, read: Read) -> RuleOption {
    RuleOption { info: OptionInfo::new(name, kind, value_name, help), check: |_, _| Ok(()), read }
}

impl RuleOption {
    const fn checked_by(self, check: Check) -> Self {
        Self { check, ..self }
    }
}

fn into<T>(field: &mut T, value: Result<T, Invalid>) -> Result<(), Invalid> {
    value.map(|value| *field = value)
}
