//! `ztick history`.

use std::{
    io::{self, Write},
    process::ExitCode,
    thread,
    time::Duration,
};

use clap::Args;
use serde::Deserialize;

use super::{
    Options,
    connection::{CLIENT_REPLY_TIMEOUT, Connection, Failure},
    entry_view::{Entry, HEADS},
    quoted, quoted_id,
    table::Table,
};
use crate::{
    application::ports::Clock,
    domain::{Id, terminal},
    infrastructure::clock::SystemClock,
    interfaces::cli::{Outcome, tell},
};

pub const EXAMPLES: &str = "\
Examples:
  ztick history report.acme --since 7d --failed
  ztick history --prefix mail. --follow
  ztick history --by deploy --since 2026-12-01
  ztick history --forget --prefix user.42.";

const PAGE: u64 = 1000;
/// How many entries come first when following, unless an option says otherwise.
const BEFORE_FOLLOWING: u64 = 10;
const LOOK_PAUSE: Duration = Duration::from_millis(250);

#[derive(Args)]
pub struct History {
    /// Only this job or rule, whether it still exists or not
    #[arg(conflicts_with = "prefix")]
    id: Option<String>,
    /// Only ids that start with this
    #[arg(long)]
    prefix: Option<String>,
    /// Only the attempts and the changes of this rule
    #[arg(long)]
    rule: Option<String>,
    /// Only these events, as in removed or attempt,missed
    #[arg(long, value_name = "EVENTS")]
    event: Option<String>,
    /// Only failed attempts and missed runs
    #[arg(long)]
    failed: bool,
    /// Only what this token or local user has changed, or sql or files
    #[arg(long, value_name = "NAME")]
    by: Option<String>,
    /// Only from this time on; 2h means two hours ago
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Only before this time
    #[arg(long, value_name = "TIME", conflicts_with = "follow")]
    before: Option<String>,
    /// At most so many entries, the latest first [default: 100]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    limit: Option<u64>,
    /// Print the last few entries, the oldest first, and then each new one
    #[arg(long, short)]
    follow: bool,
    /// Erase all entries under --prefix
    #[arg(
        long,
        requires = "prefix",
        conflicts_with_all = ["id", "rule", "event", "failed", "by", "since", "before", "limit", "follow"]
    )]
    forget: bool,
    #[command(flatten)]
    options: Options,
}

/// What a reply says after its entries.
#[derive(Deserialize)]
struct PageEnd {
    older: Option<String>,
    newer: String,
    successes_since: String,
    others_since: String,
}

impl History {
    pub fn run(&self) -> Outcome {
        let prefix = quoted(&Id::parse_pattern(self.prefix.as_deref().unwrap_or_default())?);
        if self.forget && self.prefix.as_deref() == Some("") {
            fail!("--prefix is empty, as from an unset variable, and would erase the whole history");
        }
        let mut connection = Connection::to_leader(&self.options)?;
        if self.forget {
            let count = connection.ask_patiently(&format!("FORGET {prefix}"))?;
            let said = if self.options.json {
                format!(r#"{{"count":{count}}}"#)
            } else {
                format!("{count} entries erased")
            };
            writeln!(io::stdout(), "{said}")?;
            return Ok(ExitCode::SUCCESS);
        }
        let search = format!("HISTORY {prefix}{}", self.filters()?);
        if self.follow { self.follow(&search, connection) } else { self.list(&search, &mut connection) }
    }

    fn filters(&self) -> Result<String, Box<dyn std::error::Error>> {
        self.id.iter().try_for_each(|id| quoted_id(id).map(drop))?;
        let failed = self.failed.then(|| "true".to_owned());
        let filters = [
            ("id", &self.id),
            ("rule", &self.rule),
            ("event", &self.event),
            ("failed", &failed),
            ("by", &self.by),
            ("since", &self.since),
            ("before", &self.before),
        ];
        Ok(filters
            .iter()
            .filter_map(|(name, value)| Some(format!(" {name}={}", quoted(value.as_ref()?))))
            .collect())
    }

    fn list(&self, search: &str, connection: &mut Connection) -> Outcome {
        let (limit, mut table, mut out) = (self.limit.unwrap_or(100), Table::default(), io::stdout());
        let (mut count, mut older) = (0, String::new());
        let end = loop {
            let (rows, end) =
                page(connection, &format!("{search} limit={}{older}", PAGE.min(limit - count)))?;
            for row in rows {
                count += 1;
                if self.options.json {
                    write!(out, "{}\n{}", if count == 1 { "[" } else { "," }, terminal::json(&row))?;
                    continue;
                }
                if count == 1 {
                    table.row(HEADS.map(String::from))?;
                }
                table.row(serde_json::from_str::<Entry>(&row)?.cells())?;
            }
            match &end.older {
                Some(cursor) if count < limit => older = format!(" older={cursor}"),
                _ => break end,
            }
        };
        table.finish()?;
        let PageEnd { older, successes_since, others_since, .. } = end;
        match count {
            0 if self.options.json => writeln!(out, "[]")?,
            _ if self.options.json => writeln!(out, "\n]")?,
            0 => tell(&format!(
                "no entries; successes are kept since {successes_since}, and others since {others_since}"
            )),
            _ if older.is_some() && self.limit.is_none() => tell("there may be older entries; see --limit"),
            _ => {}
        }
        Ok(ExitCode::SUCCESS)
    }

    /// It outlasts a restart or a failover.
    #[allow(clippy::disallowed_methods, reason = "the daemon does not announce entries")]
    fn follow(&self, search: &str, mut connection: Connection) -> Outcome {
        let mut table = Table::default();
        let mut print = |rows: Vec<String>| {
            for row in rows {
                if self.options.json {
                    writeln!(io::stdout(), "{}", terminal::json(&row))?;
                } else {
                    table.row(serde_json::from_str::<Entry>(&row)?.cells())?;
                }
            }
            table.finish()
        };
        let mut newer = "0".to_owned();
        if self.since.is_none() || self.limit.is_some() {
            let limit = self.limit.unwrap_or(BEFORE_FOLLOWING).min(PAGE);
            let (rows, end) = page(&mut connection, &format!("{search} limit={limit}"))?;
            print(rows.into_iter().rev().collect())?;
            newer = end.newer;
        }
        let (mut connection, mut last_seen) = (Ok::<_, Failure>(connection), SystemClock.monotonic());
        loop {
            let next = format!("{search} limit={PAGE} newer={newer}");
            connection = match connection
                .and_then(|mut connection| Ok((page(&mut connection, &next)?, connection)))
            {
                Ok(((rows, end), connection)) => {
                    let has_caught_up = rows.is_empty();
                    print(rows)?;
                    newer = end.newer;
                    last_seen = SystemClock.monotonic();
                    thread::sleep(if has_caught_up { LOOK_PAUSE } else { LOOK_PAUSE / 25 });
                    Ok(connection)
                }
                Err(failure)
                    if failure.may_pass() && SystemClock.monotonic() < last_seen + CLIENT_REPLY_TIMEOUT =>
                {
                    thread::sleep(LOOK_PAUSE);
                    Connection::to_leader(&self.options)
                }
                Err(failure) => return Err(failure.into()),
            };
        }
    }
}

/// The latest entries of one id that pass these filters, for the commands about a job. Those work without the history,
/// so there are none if it is off or failing.
pub fn entries_of(connection: &mut Connection, id: &str, filters: &str) -> Vec<Entry> {
    let rows = page(connection, &format!("HISTORY id={} {filters}", quoted(id))).map(|(rows, _)| rows);
    rows.unwrap_or_default().iter().filter_map(|row| serde_json::from_str(row).ok()).collect()
}

fn page(connection: &mut Connection, search: &str) -> Result<(Vec<String>, PageEnd), Failure> {
    let (rows, end) = connection.rows_and_end(search)?;
    Ok((
        rows,
        serde_json::from_str(&end)
            .map_err(|_| Failure::Mismatch(format!("the reply {end} is not a history's")))?,
    ))
}
