//! Reading the values of rule options, and the further checks of new ones. No message quotes what may be a secret.

use std::{num::NonZeroU32, time::Duration};

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};

use super::RuleOptions;
use crate::domain::{Id, Invalid, MASK, duration, excerpt, limits};

const STATUSES: &str = "a list of different statuses such as 400,404";
const VARIABLE: &str = "write NAME=value, with no spaces in the name";
const HEADER: &str = "write \"Name: value\", with no spaces in the name";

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

pub fn expected(text: &str, what: &str) -> Invalid {
    invalid!("{} is not {what}", excerpt(text))
}

pub fn count(text: &str) -> Result<Option<NonZeroU32>, Invalid> {
    text.parse().map(Some).map_err(|_| expected(text, "a whole number from 1"))
}

/// The time between two starts at this rate.
pub fn spacing(rate: &str) -> Result<Duration, Invalid> {
    let spacing = rate.split_once('/').and_then(|(count, period)| {
        let one = if period.starts_with(|c: char| c.is_ascii_digit()) { "" } else { "1" };
        let period = duration::parse(&format!("{one}{period}")).ok().filter(|period| !period.is_zero())?;
        Some(period / count.parse::<NonZeroU32>().ok()?.get())
    });
    spacing.ok_or_else(|| expected(rate, "a rate such as 100/s, 20/m or 1/5s"))
}

pub fn is_at_most_once(delivery: &str) -> Result<bool, Invalid> {
    match delivery.to_ascii_lowercase().as_str() {
        "at_least_once" => Ok(false),
        "at_most_once" => Ok(true),
        _ => Err(expected(delivery, "at_least_once or at_most_once")),
    }
}

pub fn statuses(list: &str) -> Result<Vec<u16>, Invalid> {
    list.split(',').map(|word| word.trim().parse().map_err(|_| expected(list, STATUSES))).collect()
}

pub fn follow_up_prefix(text: &str) -> Result<Option<Id>, Invalid> {
    Invalid::check_size("the prefix", text.len(), limits::FOLLOW_UP_PREFIX_BYTES)?;
    Ok(Some(Id::unchecked(text)))
}

pub fn variable(text: &str) -> Result<(String, String), Invalid> {
    let (name, value) = text.split_once('=').ok_or_else(|| Invalid::value(VARIABLE))?;
    Ok((name.into(), value.into()))
}

/// A header goes into requests as it is, so even a stored one must not be able to end its line.
pub fn header(line: &str) -> Result<(String, String), Invalid> {
    if line.contains(['\r', '\n']) {
        return Err(invalid!("a header cannot contain a line break"));
    }
    let (name, value) = line.split_once(':').ok_or_else(|| Invalid::value(HEADER))?;
    Ok((name.into(), value.trim().into()))
}

pub fn signing_key(secret: &str) -> Result<Vec<u8>, Invalid> {
    let any_padding = GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    let base64 = GeneralPurpose::new(&alphabet::STANDARD, any_padding);
    let key = secret.strip_prefix("whsec_").and_then(|key| base64.decode(key).ok());
    key.filter(|key| !key.is_empty()).ok_or_else(|| invalid!("write whsec_ and then the key in base64"))
}

pub fn check_positive(_: &RuleOptions, text: &str) -> Result<(), Invalid> {
    require(!duration::parse(text)?.is_zero(), "it cannot be zero")
}

pub fn check_secret(options: &RuleOptions, secret: &str) -> Result<(), Invalid> {
    let most = limits::SIGNING_SECRETS;
    require(options.signing_keys.len() < most, &format!("a rule has at most {most}"))?;
    require(secret != MASK, "it is masked; give the real one")?;
    let remedy = "its key must have 24 to 64 bytes; make one with: echo whsec_$(openssl rand -base64 32)";
    require((24..=64).contains(&signing_key(secret)?.len()), remedy)
}

/// Each may come only once, which also bounds their number.
pub fn check_statuses(_: &RuleOptions, list: &str) -> Result<(), Invalid> {
    let all = statuses(list)?;
    let is_good =
        |(index, status): (usize, &u16)| (1..1000).contains(status) && !all[..index].contains(status);
    all.iter().enumerate().all(is_good).then_some(()).ok_or_else(|| expected(list, STATUSES))
}

pub fn check_follow_up_prefix(_: &RuleOptions, text: &str) -> Result<(), Invalid> {
    follow_up_prefix(text)?;
    require(!text.is_empty(), "give the start of the follow-ups' ids, such as alert.")?;
    Id::parse(text).map(drop)
}

pub fn check_folder(_: &RuleOptions, path: &str) -> Result<(), Invalid> {
    let is_good = (1..=limits::PATH_BYTES).contains(&path.len()) && !path.contains('\0');
    is_good.then_some(()).ok_or_else(|| expected(path, "the path of a folder"))
}

pub fn check_variable(options: &RuleOptions, text: &str) -> Result<(), Invalid> {
    let (name, value) = variable(text)?;
    require(!name.is_empty() && !name.contains(char::is_whitespace), VARIABLE)?;
    Invalid::check_size(
        "the list of variables",
        bytes_of(&options.env) + text.len(),
        limits::RULE_VARIABLES_BYTES,
    )?;
    let cause = if OWN_VARIABLES.contains(&&*name) {
        "is set by ztick itself"
    } else if options.env.iter().any(|(other, _)| *other == name) {
        "is given twice"
    } else if text.contains('\0') {
        "cannot contain a NUL character"
    } else if value == MASK {
        "has a masked value; give the real one"
    } else {
        return Ok(());
    };
    Err(invalid!("{} {cause}", excerpt(&name)))
}

pub fn check_header(options: &RuleOptions, line: &str) -> Result<(), Invalid> {
    let (name, value) = header(line)?;
    let is_of_token = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    require(!name.is_empty() && name.bytes().all(is_of_token), HEADER)?;
    Invalid::check_size(
        "the list of headers",
        bytes_of(&options.headers) + line.len(),
        limits::RULE_HEADERS_BYTES,
    )?;
    let cause = if OWN_HEADERS.iter().any(|own| own.eq_ignore_ascii_case(&name)) {
        "is set by ztick itself"
    } else if options.headers.iter().any(|(other, _)| other.eq_ignore_ascii_case(&name)) {
        "is given twice; join its values with a comma"
    } else if !line.bytes().all(|byte| matches!(byte, b'\t' | b' '..=b'~')) {
        "must be printable ASCII"
    } else if value == MASK {
        "has a masked value; give the real one"
    } else {
        return Ok(());
    };
    Err(invalid!("{} {cause}", excerpt(&name)))
}

fn bytes_of(pairs: &[(String, String)]) -> usize {
    pairs.iter().map(|(name, value)| name.len() + value.len() + 32).sum()
}

fn require(holds: bool, otherwise: &str) -> Result<(), Invalid> {
    holds.then_some(()).ok_or_else(|| Invalid::value(otherwise))
}
