//! The options of a rule. The line protocol, JSON, rule files, the command line and both stores follow from this table.

use super::{RuleOptions, values::*};
use crate::domain::{Invalid, OptionInfo, OptionKind::*, Reach, duration, limits};

pub struct RuleOption {
    pub info: OptionInfo,
    /// What only new input must meet, given the options that the rule has so far.
    pub(super) check: fn(&RuleOptions, &str) -> Result<(), Invalid>,
    /// Puts a new or a stored value in its field.
    pub(super) read: fn(&mut RuleOptions, &str) -> Result<(), Invalid>,
}

pub const RULE_OPTIONS: &[RuleOption] = &[
    RuleOption {
        info: OptionInfo::new("retries", Number, "N", "Further attempts after a failure [default: 0]"),
        check: any,
        read: |it, text| {
            into(&mut it.retries, text.parse().map_err(|_| expected(text, "a whole number from 0")))
        },
    },
    RuleOption {
        info: OptionInfo::new(
            "backoff",
            Text,
            "DURATION",
            "The wait before the first retry, which then doubles [default: 1s]",
        ),
        check: any,
        read: |it, text| into(&mut it.backoff, duration::parse(text).map(Some)),
    },
    RuleOption {
        info: OptionInfo::new(
            "max_backoff",
            Text,
            "DURATION",
            "The longest wait before a retry [default: 1h]",
        ),
        check: any,
        read: |it, text| into(&mut it.max_backoff, duration::parse(text).map(Some)),
    },
    RuleOption {
        info: OptionInfo::new(
            "timeout",
            Text,
            "DURATION",
            "For each attempt [default: none for processes and workers, else 30s]",
        ),
        check: check_positive,
        read: |it, text| into(&mut it.timeout, duration::parse(text).map(Some)),
    },
    RuleOption {
        info: OptionInfo::new("concurrency", Number, "N", "Attempts at once"),
        check: any,
        read: |it, text| into(&mut it.concurrency, count(text)),
    },
    RuleOption {
        info: OptionInfo::new(
            "key_concurrency",
            Number,
            "N",
            "Attempts at once for each key, as acme is of mail.acme.42 under the pattern mail.",
        ),
        check: any,
        read: |it, text| into(&mut it.key_concurrency, count(text)),
    },
    RuleOption {
        info: OptionInfo::new("rate", Text, "RATE", "Starts per period, as in 100/s"),
        check: any,
        read: |it, text| into(&mut it.spacing, spacing(text).map(Some)),
    },
    RuleOption {
        info: OptionInfo::new(
            "max_late",
            Text,
            "DURATION",
            "Fail a run that cannot start within this long of its time",
        ),
        check: check_positive,
        read: |it, text| into(&mut it.max_late, duration::parse(text).map(Some)),
    },
    RuleOption {
        info: OptionInfo::new("delivery", Text, "DELIVERY", "at_least_once or at_most_once"),
        check: any,
        read: |it, text| into(&mut it.at_most_once, is_at_most_once(text)),
    },
    RuleOption {
        info: OptionInfo::new("body", Text, "BODY", "What the runner is handed: json, payload or id"),
        check: any,
        read: |it, text| into(&mut it.body, body(text).map(Some)),
    },
    RuleOption {
        info: OptionInfo::new(
            "header",
            Pairs { field: "headers", separator: ": ", most_bytes: limits::RULE_HEADERS_BYTES },
            "HEADER",
            "A webhook's header, as 'Name: value'; may repeat",
        ),
        check: check_header,
        read: |it, text| header(text).map(|header| it.headers.push(header)),
    },
    RuleOption {
        info: OptionInfo::new(
            "secret",
            Texts,
            "SECRET",
            "The key that signs webhooks, as whsec_<base64>; may repeat",
        ),
        check: check_secret,
        read: |it, text| signing_key(text).map(|key| it.signing_keys.push(key)),
    },
    RuleOption {
        info: OptionInfo::new(
            "no_retry",
            Numbers,
            "STATUSES",
            "HTTP or exit statuses that fail a run at once, as in 400,404",
        ),
        check: check_statuses,
        read: |it, text| into(&mut it.no_retry, statuses(text)),
    },
    RuleOption {
        info: OptionInfo::new(
            "on_failure",
            Text,
            "PREFIX",
            "When a run fails for good, set a job whose id starts with this",
        ),
        check: check_follow_up_prefix,
        read: |it, text| into(&mut it.on_failure, follow_up_prefix(text)),
    },
    RuleOption {
        info: OptionInfo::new(
            "on_success",
            Text,
            "PREFIX",
            "When a run succeeds, set a job whose id starts with this",
        ),
        check: check_follow_up_prefix,
        read: |it, text| into(&mut it.on_success, follow_up_prefix(text)),
    },
    RuleOption {
        info: OptionInfo::new(
            "env",
            Pairs { field: "env", separator: "=", most_bytes: limits::RULE_VARIABLES_BYTES },
            "NAME=VALUE",
            "A process's variable, as NAME=value; may repeat",
        ),
        check: check_variable,
        read: |it, text| variable(text).map(|variable| it.env.push(variable)),
    },
    RuleOption {
        info: OptionInfo::new("cwd", Text, "FOLDER", "A process's working directory"),
        check: check_folder,
        read: |it, text| into(&mut it.cwd, Ok(Some(text.into()))),
    },
    RuleOption {
        info: OptionInfo::new(
            "reach",
            Text,
            "REACH",
            "The addresses that a webhook or broker rule may connect to: public or any [default: any]",
        ),
        check: any,
        read: |it, text| into(&mut it.reach, Reach::parse(text)),
    },
];

fn any(_: &RuleOptions, _: &str) -> Result<(), Invalid> {
    Ok(())
}

fn into<T>(field: &mut T, value: Result<T, Invalid>) -> Result<(), Invalid> {
    value.map(|value| *field = value)
}
