//! What a request says in its path, query, headers and body.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::{framing::Head, openapi, response::Failure};
use crate::{
    application::{Condition, Listing, Scheduler, ports::HistoryQuery},
    domain::{Id, Invalid, Scope, WriteId, excerpt},
    interfaces::text_file,
};

// What a route that writes may obey.
pub const IF: &str = "if";
pub const IDEMPOTENCY_KEY: &str = "Idempotency-Key";
pub const PREFIX: &str = "prefix";
pub const BODY: &str = "body";

pub struct Request<'a> {
    pub head: &'a Head,
    /// Still percent-encoded.
    pub id: &'a str,
    pub query: &'a str,
    pub body: &'a [u8],
    pub scheduler: &'a mut Scheduler,
    pub scope: Option<&'a Scope>,
}

impl Request<'_> {
    /// Browsers and proxies tidy `//` and `..` away in a path, even percent-encoded, and leave a query alone.
    pub fn id(&self) -> Result<Id, Invalid> {
        let in_query =
            self.query.split('&').find_map(|pair| pair.strip_prefix("id=")).filter(|_| self.id == "-");
        Id::parse(&decode(&in_query.map_or(self.id.into(), |id| Cow::from(id.replace('+', " "))))?)
    }

    /// Refuses a write that says something which means something in the API, and which is not among what its route `obeys`.
    pub fn check_obeyed(&self, obeys: &[&str]) -> Result<(), Invalid> {
        let refuse = |cause: String| Err(invalid!("{cause}; nothing was changed"));
        let takes_body = obeys.contains(&BODY);
        let mut takes_id = self.id == "-";
        for pair in self.query.split('&').filter(|pair| !pair.is_empty()) {
            let name = pair.split('=').next().unwrap_or_default();
            let is_obeyed = name.eq_ignore_ascii_case(IF) && obeys.contains(&IF)
                || ![BODY, IDEMPOTENCY_KEY].contains(&name) && obeys.contains(&name)
                || pair.starts_with("id=") && std::mem::take(&mut takes_id);
            if !is_obeyed && openapi::has_name(&percent_decode_str(name).decode_utf8_lossy()) {
                let remedy = if takes_body { "; options go in the body, or in a header" } else { "" };
                return refuse(format!("this route does not take {} in the URL{remedy}", excerpt(name)));
            }
        }
        if self.head.idempotency_key.is_some() && !obeys.contains(&IDEMPOTENCY_KEY) {
            return refuse(format!("{IDEMPOTENCY_KEY} goes only with setting jobs"));
        }
        let is_empty = |text: &str| ["", "{}", "null"].contains(&&*text.replace(char::is_whitespace, ""));
        if !takes_body && !is_empty(&self.text()?) {
            return refuse("this route takes no body".into());
        }
        Ok(())
    }

    /// The value of one parameter, whatever others there are.
    pub fn parameter(&self, name: &str) -> Result<Option<String>, Invalid> {
        let pairs = self.query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        match pairs.filter(|(given, _)| *given == name).collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [(_, value)] => Ok(Some(decode(&value.replace('+', " "))?.into_owned())),
            _ => Err(invalid!("{name} is given twice")),
        }
    }

    pub fn condition(&self) -> Result<Condition, Invalid> {
        let pairs = self.query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let given =
            pairs.filter(|(name, _)| name.eq_ignore_ascii_case(IF)).map(|(_, value)| Condition::parse(value));
        let mut all = given.chain(self.is_create_only()?.then_some(Ok(Condition::Absent)));
        let first = all.next().unwrap_or(Ok(Condition::Usual))?;
        all.all(|other| other == Ok(first))
            .then_some(first)
            .ok_or_else(|| invalid!("give one condition; nothing was changed"))
    }

    pub fn write_id(&self) -> Result<Option<WriteId>, Invalid> {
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
    pub fn text(&self) -> Result<Cow<'_, str>, Invalid> {
        match str::from_utf8(self.body) {
            Ok(text) if !text.contains('\0') => Ok(text.trim_start_matches('\u{feff}').into()),
            _ => text_file::decode(self.body).map(Cow::from).map_err(|why| invalid!("the body: {why}")),
        }
    }

    pub fn listing(&self, is_of_jobs: bool) -> Result<Box<Listing>, Failure> {
        self.listing_beside(if is_of_jobs { &Listing::OPTIONS } else { &["limit", "after"] }, &[])
    }

    /// A listing that takes these `options`, from a query that may also have the parameters `others`.
    pub fn listing_beside(&self, options: &[&str], others: &[&str]) -> Result<Box<Listing>, Failure> {
        let mut listing = Listing::default();
        let prefix = self.read_query(&[options, others].concat(), |name, value| {
            if others.contains(&name) { Ok(()) } else { listing.set(name, value, self.scheduler.now()) }
        })?;
        listing.check()?;
        Ok(Box::new(Listing { prefix: prefix.unwrap_or_default(), ..listing }))
    }

    pub fn history_query(&self) -> Result<HistoryQuery, Invalid> {
        let mut query = HistoryQuery::default();
        let prefix = self
            .read_query(&HistoryQuery::OPTIONS, |name, value| query.set(name, value, self.scheduler.now()))?;
        query.check().map(|()| HistoryQuery { prefix: prefix.unwrap_or_default(), ..query })
    }

    /// Gives each `known` parameter to `set`, and returns `prefix`. Any other is refused.
    pub fn read_query(
        &self,
        known: &[&str],
        mut set: impl FnMut(&str, &str) -> Result<(), Invalid>,
    ) -> Result<Option<Id>, Invalid> {
        let (mut prefix, mut seen) = (None, Vec::new());
        for pair in self.query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let value = decode(&value.replace('+', " "))?.into_owned();
            match name {
                _ if seen.contains(&name) => return Err(invalid!("{name} is given twice")),
                PREFIX => prefix = Some(Id::parse_pattern(&value).map_err(|invalid| invalid.about(name))?),
                _ if known.contains(&name) => set(name, &value)?,
                _ => {
                    return Err(invalid!(
                        "unknown parameter {}; use {}",
                        excerpt(name),
                        [&[PREFIX], known].concat().join(", ")
                    ));
                }
            }
            seen.push(name);
        }
        Ok(prefix)
    }
}

fn decode(text: &str) -> Result<Cow<'_, str>, Invalid> {
    let is_escape =
        |rest: &str| rest.as_bytes().get(..2).is_some_and(|pair| pair.iter().all(u8::is_ascii_hexdigit));
    let decoded =
        percent_decode_str(text).decode_utf8().ok().filter(|_| text.split('%').skip(1).all(is_escape));
    decoded.ok_or_else(|| invalid!("{} is not percent-encoded UTF-8; write %25 for %", excerpt(text)))
}
