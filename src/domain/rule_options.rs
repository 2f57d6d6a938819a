//! How a rule retries, limits and delivers. Every interface and the store spell these the same way.

use std::{num::NonZeroU32, time::Duration};

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};

use super::{Id, Invalid, Reach, Target, Timestamp, duration, excerpt, limits, masking::MASK};

const DEFAULT_BACKOFF: Duration = Duration::from_secs(1);
const DEFAULT_MAX_BACKOFF: Duration = Duration::from_secs(3600);

/// Headers that frame the request, or that receivers trust to come from ztick.
const OWN_HEADERS: [&str; 10] = [
    "connection",
    "content-length",
    "expect",
    "transfer-encoding",
    "upgrade",
    "webhook-id",
    "webhook-signature",
    "webhook-timestamp",
    "ztick-attempt",
    "ztick-job-id",
];

const OWN_VARIABLES: [&str; 5] =
    ["ZTICK_ATTEMPT", "ZTICK_EXECUTION", "ZTICK_JOB_ID", "ZTICK_RULE_ID", "ZTICK_RUN_ID"];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RuleOptions {
    pub retries: u32,
    backoff: Option<Duration>,
    max_backoff: Option<Duration>,
    pub timeout: Option<Duration>,
    pub concurrency: Option<NonZeroU32>,
    pub key_concurrency: Option<NonZeroU32>,
    /// Between two starts, from `rate`.
    pub spacing: Option<Duration>,
    pub max_late: Option<Duration>,
    pub at_most_once: bool,
    pub body: Option<Body>,
    pub headers: Vec<(String, String)>,
    /// A request is signed with each, so that a receiver can change to a new one without missing any.
    pub signing_keys: Vec<Vec<u8>>,
    /// For a process: further variables, and its working directory.
    pub env: Vec<(String, String)>,
    pub cwd: Option<String>,
    /// The start of the id of the job that follows a run which ends that way.
    pub on_failure: Option<Id>,
    pub on_success: Option<Id>,
    /// HTTP or exit statuses that fail a run at once.
    pub no_retry: Vec<u16>,
    pub reach: Reach,
    /// What was set, as it was written, in the order of `NAMES`.
    given: Vec<(&'static str, String)>,
}

/// What a runner is handed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    /// A JSON object with the job's id, time and payload.
    Envelope,
    Payload,
    Id,
}

impl RuleOptions {
    pub const NAMES: [&str; 18] = [
        "retries",
        "backoff",
        "max_backoff",
        "timeout",
        "concurrency",
        "key_concurrency",
        "rate",
        "max_late",
        "delivery",
        "body",
        "header",
        "secret",
        "no_retry",
        "on_failure",
        "on_success",
        "env",
        "cwd",
        "reach",
    ];
    /// Those whose value is a number in JSON.
    pub const NUMBERS: [&str; 3] = ["retries", "concurrency", "key_concurrency"];

    /// `header` takes `Name: value`, and `env` takes `NAME=value`. They and `secret` may repeat.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        // A URL that has a = in it reads as an option, and what comes before the = may end in a part of its password.
        if name.contains("://") {
            return Err(Invalid::value("a URL comes after its runner, as in http POST <url>"));
        }
        let rank = |name: &str| Self::NAMES.iter().position(|known| known.eq_ignore_ascii_case(name));
        let name = rank(name).map(|rank| Self::NAMES[rank]).ok_or_else(|| {
            Invalid::value(format!("unknown option {}; use one of {}", excerpt(name), Self::NAMES.join(", ")))
        })?;
        if !["header", "secret", "env"].contains(&name) && self.is_given(name) {
            return Err(Invalid::value(format!("the option {name} is given twice")));
        }
        self.parse(name, value).map_err(|invalid| invalid.about(name))?;
        let at = self.given.partition_point(|(given, _)| rank(given) <= rank(name));
        self.given.insert(at, (name, value.to_owned()));
        Ok(())
    }

    /// Whether `reach=any` was written out, and is not merely the default.
    pub fn asks_for_any_reach(&self) -> bool {
        self.reach == Reach::Any && self.given.iter().any(|(name, _)| *name == "reach")
    }

    /// Sets `reach=public`, in place of any `reach` that was given.
    pub(super) fn restrict_to_public(&mut self) {
        self.given.retain(|(name, _)| *name != "reach");
        self.set("reach", "public").expect("it is valid, and no longer given");
    }

    /// Secrets are included.
    pub fn given(&self) -> &[(&'static str, String)] {
        &self.given
    }

    pub fn is_given(&self, name: &str) -> bool {
        self.given.iter().any(|(given, _)| *given == name)
    }

    /// What was set, as it may be shown.
    pub fn masked(&self) -> impl Iterator<Item = (&'static str, String)> {
        self.given.iter().map(|(name, value)| match (*name, value.split_once(':')) {
            ("header", Some((header, _))) => (*name, format!("{header}: {MASK}")),
            ("env", _) => (*name, format!("{}={MASK}", value.split('=').next().unwrap_or_default())),
            ("secret", _) => (*name, MASK.to_owned()),
            _ => (*name, value.clone()),
        })
    }

    /// Whether the options make sense together.
    pub fn check(&self, target: &Target) -> Result<(), Invalid> {
        let cause = if self.at_most_once && self.retries > 0 {
            "delivery=at_most_once cannot go with retries"
        } else if self.backoff.zip(self.max_backoff).is_some_and(|(first, most)| first > most) {
            "backoff is longer than max_backoff"
        } else if !target.is_process() && (!self.env.is_empty() || self.cwd.is_some()) {
            "env and cwd go only with the shell, direct and awf runners"
        } else if self.body.is_some() && target.is_worker() {
            "body does not go with the worker runner, whose workers get the payload as it is"
        } else if !target.is_webhook() && (!self.headers.is_empty() || !self.signing_keys.is_empty()) {
            "headers and secret go only with the http runner"
        } else if target.url().is_none() && self.is_given("reach") {
            "reach goes only with the http, amqp and redis runners"
        } else {
            return Ok(());
        };
        Err(Invalid::value(cause))
    }

    /// Whether its starts are far enough apart to be worth storing, so that a restart does not bring the next one early.
    pub fn has_slow_rate(&self) -> bool {
        self.spacing >= Some(Duration::from_secs(1))
    }

    pub fn has_follow_ups(&self) -> bool {
        self.on_failure.is_some() || self.on_success.is_some()
    }

    /// Whether it is past `max_late` for an attempt that could have started at `due`.
    pub fn is_too_late(&self, due: Timestamp, now: Timestamp) -> bool {
        self.max_late.is_some_and(|late| now > due.plus(late))
    }

    /// The wait after a run's `failures`th failure. `chance` is from 0 to 1, and `asked` is a
    /// receiver's `Retry-After`.
    pub fn retry_wait(&self, failures: u32, chance: f64, asked: Option<Duration>) -> Duration {
        let first = self.backoff.unwrap_or(DEFAULT_BACKOFF);
        let most = self.max_backoff.unwrap_or(DEFAULT_MAX_BACKOFF.max(first));
        let doubled = (1..failures.min(64)).fold(first, |wait, _| wait.saturating_mul(2));
        let full = doubled.min(most);
        (full - full.mul_f64(chance / 2.0)).max(asked.unwrap_or_default().min(most))
    }

    fn parse(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        let expected = |what: &str| Invalid::value(format!("{} is not {what}", excerpt(value)));
        match name {
            "retries" => self.retries = value.parse().map_err(|_| expected("a whole number from 0"))?,
            "backoff" => self.backoff = Some(duration::parse(value)?),
            "max_backoff" => self.max_backoff = Some(duration::parse(value)?),
            "timeout" => self.timeout = Some(positive(value)?),
            "concurrency" => {
                self.concurrency = Some(value.parse().map_err(|_| expected("a whole number from 1"))?)
            }
            "key_concurrency" => {
                self.key_concurrency = Some(value.parse().map_err(|_| expected("a whole number from 1"))?)
            }
            "rate" => {
                self.spacing =
                    Some(spacing(value).ok_or_else(|| expected("a rate such as 100/s, 20/m or 1/5s"))?)
            }
            "max_late" => self.max_late = Some(positive(value)?),
            "delivery" => match value.to_ascii_lowercase().as_str() {
                "at_least_once" => self.at_most_once = false,
                "at_most_once" => self.at_most_once = true,
                _ => return Err(expected("at_least_once or at_most_once")),
            },
            "body" => match value.to_ascii_lowercase().as_str() {
                "json" => self.body = Some(Body::Envelope),
                "payload" => self.body = Some(Body::Payload),
                "id" => self.body = Some(Body::Id),
                _ => return Err(expected("json, payload or id")),
            },
            "no_retry" => {
                self.no_retry =
                    statuses(value).ok_or_else(|| expected("a list of different statuses such as 400,404"))?
            }
            "on_failure" => self.on_failure = Some(follow_up_prefix(value)?),
            "on_success" => self.on_success = Some(follow_up_prefix(value)?),
            "env" => self.add_variable(value)?,
            "cwd" if value.is_empty() || value.len() > limits::PATH_BYTES || value.contains('\0') => {
                return Err(expected("the path of a folder"));
            }
            "cwd" => self.cwd = Some(value.into()),
            "reach" => self.reach = Reach::parse(value)?,
            "header" => self.add_header(value)?,
            "secret" if self.signing_keys.len() == limits::SIGNING_SECRETS => {
                return Err(Invalid::value(format!("a rule has at most {}", limits::SIGNING_SECRETS)));
            }
            "secret" => self.signing_keys.push(signing_key(value)?),
            _ => unreachable!("the option {name} is in NAMES, and has no parser"),
        }
        Ok(())
    }

    /// No message quotes the value, which may be a secret.
    fn add_variable(&mut self, text: &str) -> Result<(), Invalid> {
        let split =
            text.split_once('=').filter(|(name, _)| !name.is_empty() && !name.contains(char::is_whitespace));
        let (name, value) =
            split.ok_or_else(|| Invalid::value("write NAME=value, with no spaces in the name"))?;
        let bytes =
            self.env.iter().map(|(name, value)| name.len() + value.len() + 32).sum::<usize>() + text.len();
        Invalid::check_size("the list of variables", bytes, limits::RULE_VARIABLES_BYTES)?;
        let cause = if OWN_VARIABLES.contains(&name) {
            "is set by ztick itself"
        } else if self.env.iter().any(|(other, _)| other == name) {
            "is given twice"
        } else if text.contains('\0') {
            "cannot contain a NUL character"
        } else if value == MASK {
            "has a masked value; give the real one"
        } else {
            self.env.push((name.into(), value.into()));
            return Ok(());
        };
        Err(Invalid::value(format!("{} {cause}", excerpt(name))))
    }

    /// As `add_variable`.
    fn add_header(&mut self, line: &str) -> Result<(), Invalid> {
        if line.contains(['\r', '\n']) {
            return Err(Invalid::value("a header cannot contain a line break"));
        }
        let is_token = |name: &str| {
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte))
        };
        let split = line.split_once(':').filter(|(name, _)| !name.is_empty() && is_token(name));
        let (name, value) =
            split.ok_or_else(|| Invalid::value("write \"Name: value\", with no spaces in the name"))?;
        let bytes = self.headers.iter().map(|(name, value)| name.len() + value.len() + 32).sum::<usize>()
            + line.len();
        Invalid::check_size("the list of headers", bytes, limits::RULE_HEADERS_BYTES)?;
        let cause = if OWN_HEADERS.iter().any(|own| own.eq_ignore_ascii_case(name)) {
            "is set by ztick itself"
        } else if self.headers.iter().any(|(other, _)| other.eq_ignore_ascii_case(name)) {
            "is given twice; join its values with a comma"
        } else if !value.bytes().all(|byte| matches!(byte, b'\t' | b' '..=b'~')) {
            "must be printable ASCII"
        } else if value.trim() == MASK {
            "has a masked value; give the real one"
        } else {
            self.headers.push((name.to_owned(), value.trim().to_owned()));
            return Ok(());
        };
        Err(Invalid::value(format!("{} {cause}", excerpt(name))))
    }
}

fn positive(text: &str) -> Result<Duration, Invalid> {
    Some(duration::parse(text)?)
        .filter(|duration| !duration.is_zero())
        .ok_or_else(|| Invalid::value("it cannot be zero"))
}

fn spacing(rate: &str) -> Option<Duration> {
    let (count, period) = rate.split_once('/')?;
    let one = if period.starts_with(|c: char| c.is_ascii_digit()) { "" } else { "1" };
    Some(positive(&format!("{one}{period}")).ok()? / count.parse::<NonZeroU32>().ok()?.get())
}

/// Each only once, which also bounds their number.
fn statuses(list: &str) -> Option<Vec<u16>> {
    let mut statuses = Vec::new();
    for word in list.split(',') {
        let status = word.trim().parse().ok();
        statuses.push(status.filter(|status| (1..1000).contains(status) && !statuses.contains(status))?);
    }
    Some(statuses)
}

fn follow_up_prefix(text: &str) -> Result<Id, Invalid> {
    Invalid::check_size("the prefix", text.len(), limits::FOLLOW_UP_PREFIX_BYTES)?;
    if text.is_empty() {
        return Err(Invalid::value("give the start of the follow-ups' ids, such as alert."));
    }
    Id::parse(text)
}

fn signing_key(secret: &str) -> Result<Vec<u8>, Invalid> {
    if secret == MASK {
        return Err(Invalid::value("it is masked; give the real one"));
    }
    let any_padding = GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    let base64 = GeneralPurpose::new(&alphabet::STANDARD, any_padding);
    let key = secret.strip_prefix("whsec_").and_then(|key| base64.decode(key).ok());
    key.filter(|key| !key.is_empty()).ok_or_else(|| Invalid::value("write whsec_ and then the key in base64"))
}
