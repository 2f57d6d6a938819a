//! The commands that talk to a running daemon, in the line protocol.

mod actions;
mod bar;
pub mod batch;
mod connection;
mod entry_view;
pub mod history;
pub(super) mod import;
pub mod job;
mod job_view;
mod logs;
mod many;
mod option_args;
pub mod rule;
mod table;
mod wait;
pub mod work;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::Args;
use serde_json::Value;

use self::{connection::Connection, table::Table};
use super::Outcome;
use crate::domain::{Id, Invalid, Payload, terminal};

#[derive(Args)]
#[command(next_help_heading = "Connection and output")]
pub struct Options {
    /// The daemon's line protocol; of several, separated by commas, the leader is used
    #[arg(
        long,
        global = true,
        env = "ZTICK_ADDR",
        value_name = "HOST:PORT",
        default_value = "127.0.0.1:5678"
    )]
    addr: String,
    /// A file that holds a token's secret [default: the variable ZTICK_TOKEN]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, and trust the system's authorities
    #[arg(long, global = true)]
    tls: bool,
    /// Use TLS, and trust this authority, or exactly this self-signed certificate
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Print JSON, in the shapes of the HTTP API
    #[arg(long, global = true)]
    json: bool,
}

impl Options {
    fn addresses(&self) -> impl Iterator<Item = &str> {
        self.addr.trim_end_matches([',', ' ']).split(',').map(str::trim)
    }
}

pub fn stat(options: &Options) -> Outcome {
    let figures = Connection::to_node(options)?.figures()?;
    if options.json {
        let value = |text: &str| text.parse::<u64>().map_or(Value::from(text), Value::from);
        let members = figures.iter().map(|(key, text)| format!("{}:{}", Value::from(&**key), value(text)));
        writeln!(io::stdout(), "{{{}}}", terminal::json(&Vec::from_iter(members).join(",")))?;
    } else {
        let mut table = Table::default();
        figures.into_iter().try_for_each(|(key, value)| table.row([key, value]))?;
        table.finish()?;
    }
    Ok(ExitCode::SUCCESS)
}

pub fn tell_leader(options: &Options, command: &str) -> Outcome {
    Connection::to_leader(options)?.ask_patiently(command)?;
    Ok(ExitCode::SUCCESS)
}

fn warn(message: &str) {
    super::tell(&format!("ztick: warning: {message}"));
}

/// Prints the rows of a `format=json` listing as they come, as an array or as a table.
fn print_listing<const N: usize>(
    options: &Options,
    command: &str,
    (heads, nothing): ([&str; N], &str),
    cells: impl Fn(&str) -> serde_json::Result<[String; N]>,
) -> Outcome {
    let (mut table, mut out, mut rows) = (Table::default(), io::BufWriter::new(io::stdout()), 0);
    Connection::to_leader(options)?.list(command, |row| {
        rows += 1;
        if options.json {
            return Ok(write!(out, "{}\n{}", if rows == 1 { "[" } else { "," }, terminal::json(row))?);
        }
        if rows == 1 {
            table.row(heads.map(String::from))?;
        }
        Ok(table.row(cells(row)?)?)
    })?;
    match (options.json, rows) {
        (true, 0) => writeln!(out, "[]")?,
        (true, _) => writeln!(out, "\n]")?,
        (false, 0) => super::tell(nothing),
        (false, _) => table.finish()?,
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

/// One word of a request. A line break, which no word can hold, becomes a space.
fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', " "))
}

/// As JSON, in which a raw line break can only be spacing.
fn payload_option(payload: &Payload) -> String {
    format!(" json={}", quoted(payload.json()))
}

/// With it, sending the same `SET` again changes nothing.
fn write_id_option() -> String {
    format!(" write_id={:016x}", fastrand::u64(..))
}

/// Checked here, since an id with a line break would reach the daemon as another one.
fn quoted_id(id: &str) -> Result<String, Invalid> {
    Id::parse(id).map(|id| quoted(&id))
}
