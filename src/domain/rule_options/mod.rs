//! How a rule retries, limits and delivers. Every interface and the store spell these the same way.

mod table;
mod values;

use std::{num::NonZeroU32, time::Duration};

use compact_str::CompactString;

pub use self::table::{RULE_OPTIONS, RuleOption};
use super::{Id, Invalid, OptionInfo, OptionKind, Reach, Target, Timestamp, excerpt, masking::MASK};

const DEFAULT_BACKOFF: Duration = Duration::from_secs(1);
const DEFAULT_MAX_BACKOFF: Duration = Duration::from_secs(3600);
/// The options that decide how an attempt ends, and what follows from that.
const OF_OUTCOME: [&str; 8] =
    ["retries", "backoff", "max_backoff", "timeout", "delivery", "no_retry", "on_failure", "on_success"];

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
    /// Between two starts of one key, from `key_rate`.
    pub key_spacing: Option<Duration>,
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
    /// What was set, as it was written, in the order of `RULE_OPTIONS`.
    given: Vec<(&'static str, String)>,
}

words! {
    /// What a runner is handed.
    pub enum Body {
        /// A JSON object with the job's id, time and payload.
        Envelope = "json",
        Payload = "payload",
        Id = "id",
    }
}

impl RuleOptions {
    /// Takes a value from a client or a file.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        // A URL that has a = in it reads as an option, and what comes before the = may end in a part of its password.
        if name.contains("://") {
            return Err(invalid!("a URL comes after its runner, as in http POST <url>"));
        }
        let RuleOption { info, check, .. } = &RULE_OPTIONS[place_of(name)?];
        if !info.may_repeat() && self.is_given(info.name) {
            return Err(invalid!("the option {} is given twice", info.name));
        }
        check(self, value).map_err(|invalid| invalid.about(info.name))?;
        self.restore(name, value)
    }

    /// Takes a stored value. It checks only what the code relies on, so a stricter `set` leaves old stores readable.
    pub fn restore(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        let place = place_of(name)?;
        let RuleOption { info, read, .. } = &RULE_OPTIONS[place];
        read(self, value).map_err(|invalid| invalid.about(info.name))?;
        let at = self.given.partition_point(|(given, _)| place_of(given).is_ok_and(|other| other <= place));
        self.given.insert(at, (info.name, value.to_owned()));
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

    /// Those of `OF_OUTCOME` that are given, as lines of `name=value`.
    pub fn outcome_terms(&self) -> CompactString {
        let terms = self.given.iter().filter(|(name, _)| OF_OUTCOME.contains(name));
        terms.flat_map(|(name, value)| [name, "=", value, "\n"]).collect()
    }

    /// These options, with the `outcome_terms` of others in place of their own.
    pub fn with_outcome_terms(&self, terms: &str) -> Result<Self, Invalid> {
        let own = self.given.iter().map(|(name, value)| (*name, &**value));
        let kept = own.filter(|(name, _)| !OF_OUTCOME.contains(name));
        let mut options = Self::default();
        for (name, value) in kept.chain(terms.lines().filter_map(|line| line.split_once('='))) {
            options.restore(name, value)?;
        }
        Ok(options)
    }

    /// What was set, as it may be shown.
    pub fn masked(&self) -> impl Iterator<Item = (&'static OptionInfo, String)> {
        self.unmasked().filter_map(|(info, value)| {
            let shown = match info.kind {
                OptionKind::Pairs { separator, .. } => {
                    format!("{}{separator}{MASK}", value.split(separator.trim()).next()?)
                }
                _ if info.name == "secret" => MASK.into(),
                _ => value,
            };
            Some((info, shown))
        })
    }

    pub fn unmasked(&self) -> impl Iterator<Item = (&'static OptionInfo, String)> {
        self.given
            .iter()
            .filter_map(|(name, value)| Some((&RULE_OPTIONS[place_of(name).ok()?].info, value.clone())))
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
        } else if self.body.is_some()
            && matches!(target, Target::Http { method, .. } if ["GET", "DELETE"].contains(&&**method))
        {
            "body does not go with GET and DELETE, which send none"
        } else if target.is_broker() && !self.no_retry.is_empty() {
            "no_retry does not go with the amqp and redis runners, which have no statuses"
        } else if target.is_process() && self.no_retry.iter().any(|status| *status > 255) {
            "no_retry: an exit status is from 1 to 255"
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
}

fn place_of(name: &str) -> Result<usize, Invalid> {
    let names = || RULE_OPTIONS.iter().map(|option| option.info.name);
    names().position(|known| known.eq_ignore_ascii_case(name)).ok_or_else(|| {
        invalid!("unknown option {}; use one of {}", excerpt(name), Vec::from_iter(names()).join(", "))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_value_is_loaded_even_if_a_new_one_would_be_refused() {
        let refused = [
            ("timeout", "0s"),
            ("header", "Ztick-Attempt: 1"),
            ("env", "ZTICK_JOB_ID=1"),
            ("no_retry", "404,404,1000"),
            ("on_failure", ""),
            ("cwd", ""),
            ("secret", "whsec_YQ=="),
        ];
        for (name, value) in refused {
            let mut options = RuleOptions::default();
            assert!(options.set(name, value).is_err(), "{name}");
            assert_eq!(options.restore(name, value), Ok(()));
            assert_eq!(options.given(), [(name, value.into())]);
        }
        assert!(RuleOptions::default().restore("header", "A: b\r\nC: d").is_err());
    }
}
