//! What a rule runs: a runner and its arguments.

use url::Url;

use super::{
    Arguments, Invalid, excerpt, limits,
    masking::{MASK, has_at_after_host, mask_url, mask_webhook_url},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Shell {
        command: String,
    },
    Direct {
        executable: String,
        args: Arguments,
    },
    Awf {
        workflow: String,
        inputs: Arguments,
    },
    Http {
        method: String,
        url: String,
    },
    Amqp {
        dsn: String,
        exchange: String,
        routing_key: String,
    },
    Redis {
        url: String,
        command: String,
        key: String,
    },
    /// Nothing is started: programs claim the jobs.
    Worker,
    /// Of a program that embeds the scheduler. Such rules are never stored.
    Closure,
}

impl Target {
    pub const KINDS: [&str; 7] = ["shell", "direct", "awf", "http", "amqp", "redis", "worker"];

    /// Builds a target from a runner's name and its arguments in command-line order.
    /// Only their number is checked here; `check` looks at the values.
    pub fn from_arguments(kind: &str, words: Arguments) -> Result<Self, Invalid> {
        let usage = |text: &str| invalid!("the runner is written {text}");
        match kind.to_ascii_lowercase().as_str() {
            "shell" => match words.exactly() {
                Some([command]) => Ok(Self::Shell { command }),
                None => Err(usage("shell <command>; quote the command, as in shell \"echo hi\"")),
            },
            "direct" => match words.split_first() {
                Some((executable, args)) => Ok(Self::Direct { executable, args }),
                None => Err(usage("direct <executable> [args ...]")),
            },
            "awf" => {
                let usage = || usage("awf <workflow> [--input key=value ...]");
                let mut words = words.iter();
                let workflow = words.next().ok_or_else(usage)?.into();
                let inputs = std::iter::from_fn(|| {
                    let flag = words.next()?;
                    Some(words.next().filter(|_| flag == "--input").ok_or_else(usage))
                });
                Ok(Self::Awf { workflow, inputs: inputs.collect::<Result<_, _>>()? })
            }
            "http" => match words.exactly() {
                Some([method, url]) => Ok(Self::Http { method: method.to_ascii_uppercase(), url }),
                None => Err(usage("http <GET|POST|PUT|DELETE> <url>")),
            },
            "amqp" => match words.exactly() {
                Some([dsn, exchange, routing_key]) => Ok(Self::Amqp { dsn, exchange, routing_key }),
                None => Err(usage("amqp <dsn> <exchange> <routing key>")),
            },
            "redis" => match words.exactly() {
                Some([url, command, key]) => {
                    Ok(Self::Redis { url, command: command.to_ascii_uppercase(), key })
                }
                None => Err(usage("redis <url> <PUBLISH|RPUSH|LPUSH|SET> <key>")),
            },
            "worker" if words.count() == 0 => Ok(Self::Worker),
            "worker" => Err(usage("worker, with no arguments; a rule's options come before it")),
            _ => Err(invalid!(
                "unknown runner {}; use one of {}",
                excerpt(&mask_url(kind)),
                Self::KINDS.join(", ")
            )),
        }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Shell { .. } => "shell",
            Self::Direct { .. } => "direct",
            Self::Awf { .. } => "awf",
            Self::Http { .. } => "http",
            Self::Amqp { .. } => "amqp",
            Self::Redis { .. } => "redis",
            Self::Worker => "worker",
            Self::Closure => "closure",
        }
    }

    /// The inverse of `from_arguments`. Secrets are included.
    pub fn arguments(&self) -> impl Iterator<Item = &str> {
        let (fixed, list) = self.parts();
        let flag = matches!(self, Self::Awf { .. }).then_some("--input");
        let list =
            list.into_iter().flat_map(Arguments::iter).flat_map(move |word| flag.into_iter().chain([word]));
        fixed.into_iter().chain(list)
    }

    /// How many `arguments` there are, and their bytes, without going through them.
    pub fn arguments_size(&self) -> (usize, usize) {
        let (fixed, list) = self.parts();
        let (count, bytes) = list.map_or((0, 0), |list| (list.count(), list.text().len()));
        let flags = if matches!(self, Self::Awf { .. }) { count } else { 0 };
        (
            fixed.len() + count + flags,
            fixed.iter().map(|word| word.len()).sum::<usize>() + bytes + flags * "--input".len(),
        )
    }

    /// Where a webhook or broker rule connects to. Secrets are included.
    pub fn url(&self) -> Option<&str> {
        match self {
            Self::Http { url, .. } | Self::Amqp { dsn: url, .. } | Self::Redis { url, .. } => Some(url),
            Self::Shell { .. } | Self::Direct { .. } | Self::Awf { .. } | Self::Worker | Self::Closure => {
                None
            }
        }
    }

    /// The target as it may be shown.
    pub fn masked(&self) -> Self {
        let mut masked = self.clone();
        if let Self::Http { url, .. } | Self::Amqp { dsn: url, .. } | Self::Redis { url, .. } = &mut masked {
            *url = mask_url(url).into_owned();
        }
        masked
    }

    /// For one who may only read, and so must not learn how to call a webhook. `None` for any other target.
    pub fn without_location(&self) -> Option<Self> {
        let Self::Http { method, url } = self else { return None };
        Some(Self::Http { method: method.clone(), url: mask_webhook_url(url) })
    }

    pub fn is_process(&self) -> bool {
        matches!(self, Self::Shell { .. } | Self::Direct { .. } | Self::Awf { .. })
    }

    pub fn is_webhook(&self) -> bool {
        matches!(self, Self::Http { .. })
    }

    pub fn is_broker(&self) -> bool {
        matches!(self, Self::Amqp { .. } | Self::Redis { .. })
    }

    pub fn is_worker(&self) -> bool {
        matches!(self, Self::Worker)
    }

    /// Whether each attempt blocks a thread. Brokers and webhooks keep many attempts in flight on one thread.
    pub fn takes_thread(&self) -> bool {
        self.is_process() || *self == Self::Closure
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let (fixed, list) = self.parts();
        let words = fixed.iter().copied().chain(list.into_iter().flat_map(Arguments::iter));
        Invalid::check_size(
            "a runner's argument",
            words.map(str::len).max().unwrap_or(0),
            limits::ARGUMENT_BYTES,
        )?;
        if fixed.into_iter().chain(list.map(Arguments::text)).any(|text| text.contains('\0')) {
            return Err(invalid!("a runner's argument cannot contain a NUL character"));
        }
        match self {
            Self::Worker | Self::Closure => Ok(()),
            Self::Shell { command } => require("the command", command),
            Self::Direct { executable, .. } => require("the executable", executable),
            Self::Awf { workflow, inputs } => check_awf(workflow, inputs),
            Self::Http { method, url } => {
                one_of("method", method, &["GET", "POST", "PUT", "DELETE"])?;
                check_url(url, ["http", "https"]).map(drop)
            }
            Self::Amqp { dsn, exchange, routing_key } => check_amqp(dsn, exchange, routing_key),
            Self::Redis { url, command, key } => {
                let url = check_url(url, ["redis", "rediss"])?;
                check_query(&url, &["db"])?;
                let database = url.path().trim_start_matches('/');
                if !database.is_empty() && url.query_pairs().next().is_some() {
                    return Err(invalid!("a Redis URL names its database in the path or as db, not both"));
                }
                if !database.is_empty() && database.parse::<u16>().is_err() {
                    return Err(invalid!("the path of a Redis URL is a database number, as in /0"));
                }
                one_of("Redis command", command, &["PUBLISH", "RPUSH", "LPUSH", "SET"])?;
                require("the key", key)
            }
        }
    }

    /// The arguments that the runner always has, and the list that follows them.
    fn parts(&self) -> (Vec<&str>, Option<&Arguments>) {
        match self {
            Self::Shell { command } => (vec![command], None),
            Self::Direct { executable: first, args: list } | Self::Awf { workflow: first, inputs: list } => {
                (vec![first], Some(list))
            }
            Self::Http { method, url } => (vec![method, url], None),
            Self::Amqp { dsn, exchange, routing_key } => (vec![dsn, exchange, routing_key], None),
            Self::Redis { url, command, key } => (vec![url, command, key], None),
            Self::Worker | Self::Closure => (Vec::new(), None),
        }
    }
}

fn require(what: &str, text: &str) -> Result<(), Invalid> {
    if text.trim().is_empty() {
        return Err(invalid!("{what} cannot be empty"));
    }
    Ok(())
}

fn one_of(what: &str, text: &str, allowed: &[&str]) -> Result<(), Invalid> {
    if allowed.contains(&text) {
        return Ok(());
    }
    let text = excerpt(&mask_url(text));
    Err(invalid!("unknown {what} {text}; use one of {}", allowed.join(", ")))
}

fn check_awf(workflow: &str, inputs: &Arguments) -> Result<(), Invalid> {
    require("the workflow", workflow)?;
    if workflow.starts_with('-') {
        return Err(invalid!("the workflow's name comes first, and cannot start with '-'"));
    }
    match inputs.iter().find(|input| input.split_once('=').is_none_or(|(key, _)| key.is_empty())) {
        Some(input) => Err(invalid!("the input {} is not key=value", excerpt(input))),
        None => Ok(()),
    }
}

fn check_amqp(dsn: &str, exchange: &str, routing_key: &str) -> Result<(), Invalid> {
    const SHORT_STRING_BYTES: usize = 255;
    let url = check_url(dsn, ["amqp", "amqps"])?;
    check_query(&url, &["heartbeat", "channel_max"])?;
    let vhost = url.path().strip_prefix('/').unwrap_or_default();
    for (what, name) in [("the vhost", vhost), ("the exchange", exchange), ("the routing key", routing_key)] {
        if name.len() > SHORT_STRING_BYTES {
            return Err(invalid!("{what} is longer than the {SHORT_STRING_BYTES} bytes that AMQP allows"));
        }
    }
    Ok(())
}

/// A broker's URL may have each of the `known` parameters once, with a number. No message shows a value, which may be
/// a password.
fn check_query(url: &Url, known: &[&str]) -> Result<(), Invalid> {
    let mut seen = Vec::new();
    for (name, value) in url.query_pairs() {
        let cause = if !known.contains(&&*name) {
            format!("has a parameter that ztick does not use; it takes only {}", known.join(" and "))
        } else if seen.contains(&name) {
            format!("has {name} twice")
        } else if value.parse::<u16>().is_err() {
            format!("needs a whole number from 0 to 65535 for {name}")
        } else {
            seen.push(name);
            continue;
        };
        return Err(invalid!("the URL {cause}"));
    }
    Ok(())
}

fn check_url(text: &str, [plain, secure]: [&str; 2]) -> Result<Url, Invalid> {
    let refuse = |why: &str| {
        let shown = mask_url(text);
        invalid!("the URL {} {why}", excerpt(shown.split('?').next().unwrap_or_default()))
    };
    let scheme = text.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
    if !scheme.is_some_and(|scheme| scheme == plain || scheme == secure) {
        return Err(refuse(&format!("must start with {plain}:// or {secure}://")));
    }
    if text.chars().any(|c| c.is_whitespace() || c.is_control() || c == '\\') {
        return Err(refuse("has a space, a backslash or a control character; percent-encode it"));
    }
    let url = Url::parse(text).map_err(|error| refuse(&format!("is not valid: {error}")))?;
    if url.host_str().is_none_or(str::is_empty) || text[url.scheme().len() + 3..].starts_with('/') {
        return Err(refuse("has no host"));
    }
    // Only a webhook's path or query has a use for an @. An empty port is what is left of a password that starts with /.
    let host_and_port = text.split(['/', '?', '#']).nth(2).unwrap_or_default();
    let may_have_at = plain == "http"
        && !host_and_port.ends_with(':')
        && url.fragment().is_none_or(|end| !end.contains('@'));
    if has_at_after_host(text) && !may_have_at {
        return Err(refuse(
            "has an @ after its host; write that as %40, or in a password / as %2F, ? as %3F and # as %23",
        ));
    }
    if url.host_str() == Some(MASK) {
        return Err(refuse("is masked; give the real one"));
    }
    if url.password() == Some(MASK) || url.username() == MASK {
        return Err(refuse("has a masked password; give the real one"));
    }
    if url.path().strip_prefix('/') == Some(MASK) {
        return Err(refuse("has a masked path; give the real one"));
    }
    Ok(url)
}
