//! Conversions for `Table::get`. Their messages say what is wanted, not what was given, which may be a secret.

use std::{
    env,
    fmt::Display,
    net::SocketAddr,
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::Duration,
};

use rustix::fs::{Access, access};
use toml::de::DeValue;

use super::problem::Fault;
use crate::domain::{duration, excerpt, mask_url};

pub fn text(value: &DeValue<'_>) -> Result<String, Fault> {
    match value.as_str() {
        Some(text) if text.contains('\0') => Err(Fault::invalid("cannot hold a NUL character; remove it")),
        Some(text) => Ok(text.to_owned()),
        None => Err(Fault::invalid("write text in quotes")),
    }
}

pub fn texts(value: &DeValue<'_>) -> Result<Vec<String>, Fault> {
    let items = value.as_array().filter(|items| items.iter().all(|item| item.get_ref().is_str()));
    let items =
        items.ok_or_else(|| Fault::invalid("write a list of texts in quotes, as in [\"a\", \"b\"]"))?;
    items.iter().map(|item| text(item.get_ref())).collect()
}

pub fn boolean(value: &DeValue<'_>) -> Result<bool, Fault> {
    value.as_bool().ok_or_else(|| Fault::invalid("write true or false, without quotes"))
}

pub fn integer<T>(range: RangeInclusive<T>) -> impl Fn(&DeValue<'_>) -> Result<T, Fault>
where
    T: TryFrom<i64> + PartialOrd + Display,
{
    move |value| {
        (value.as_integer())
            .and_then(|number| i64::from_str_radix(number.as_str(), number.radix()).ok())
            .and_then(|number| T::try_from(number).ok())
            .filter(|number| range.contains(number))
            .ok_or_else(|| {
                let quotes = if value.is_str() { ", without quotes" } else { "" };
                Fault::invalid(format!(
                    "write a whole number from {} to {}{quotes}",
                    range.start(),
                    range.end()
                ))
            })
    }
}

/// One of a few words, in any letter case and with any spaces around it.
/// In bytes.
pub fn mebibytes(value: &DeValue<'_>) -> Result<u64, Fault> {
    integer(1..=u32::MAX)(value).map(|mib| u64::from(mib) << 20)
}

pub fn choice<T: Copy>(options: &[(&str, T)]) -> impl Fn(&DeValue<'_>) -> Result<T, Fault> {
    move |value| {
        let word = value.as_str().unwrap_or_default().trim();
        let found = options.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
        found.map(|(_, option)| *option).ok_or_else(|| {
            let names: Vec<_> = options.iter().map(|(name, _)| format!("\"{name}\"")).collect();
            Fault::invalid(format!("write one of {}", names.join(", ")))
        })
    }
}

/// A duration, or `None` for "forever".
pub fn retention(value: &DeValue<'_>) -> Result<Option<Duration>, Fault> {
    match value.as_str().unwrap_or_default().trim() {
        text if text.eq_ignore_ascii_case("forever") => Ok(None),
        text => duration::parse(text)
            .map(Some)
            .map_err(|_| Fault::invalid("write a duration such as \"7d\" or \"12h\", or \"forever\"")),
    }
}

pub fn grace(value: &DeValue<'_>) -> Result<Duration, Fault> {
    duration::parse(value.as_str().unwrap_or_default().trim())
        .map_err(|_| Fault::invalid("write a duration such as \"30s\" or \"15m\""))
}

pub fn path(value: &DeValue<'_>) -> Result<PathBuf, Fault> {
    let text = text(value)?;
    if text.trim().is_empty() {
        return Err(Fault::invalid("cannot be empty; write a path, or remove the key"));
    }
    Ok(text.into())
}

/// A host and a port. Only the syntax is checked: a name is looked up when it is bound.
pub fn address(value: &DeValue<'_>) -> Result<String, Fault> {
    let text = value.as_str().unwrap_or_default().trim();
    let is_port = |port: &str| !port.starts_with('+') && port.parse::<u16>().is_ok();
    let named = text.split_once(':').is_some_and(|(host, port)| is_host_name(host) && is_port(port));
    if named || text.parse::<SocketAddr>().is_ok() {
        return Ok(text.to_owned());
    }
    Err(Fault::invalid(
        "write a host and a port from 0 to 65535, as in \"127.0.0.1:5678\", \"[::1]:5678\" or \"localhost:5678\"",
    ))
}

/// It is returned without a slash at its end.
pub fn web_address(value: &DeValue<'_>) -> Result<String, Fault> {
    let is_plain = |url: &url::Url| {
        ["http", "https"].contains(&url.scheme())
            && url.username().is_empty()
            && url.password().or(url.query()).or(url.fragment()).is_none()
    };
    let url = url::Url::parse(value.as_str().unwrap_or_default()).ok().filter(is_plain);
    url.map(|url| url.as_str().trim_end_matches('/').to_owned()).ok_or_else(|| {
        Fault::invalid("write a URL without a password or a query, as in \"https://node1.example.com:5680\"")
    })
}

/// Names without a scheme. A port after one is allowed, and ignored.
pub fn host_names(value: &DeValue<'_>) -> Result<Vec<String>, Fault> {
    let names: Vec<_> = texts(value)?.iter().map(|name| name.trim().to_owned()).collect();
    if names.iter().any(|name| name.is_empty() || name.contains(['/', '*', ' '])) {
        return Err(Fault::invalid("write whole host names, as in [\"ztick.example.com\"]"));
    }
    Ok(names)
}

/// Where a program is. A bare name is looked up on `PATH`.
pub fn find_executable(program: &Path) -> Result<PathBuf, Fault> {
    let runnable = |path: &Path| path.is_file() && access(path, Access::EXEC_OK).is_ok();
    let name = program.to_string_lossy();
    let cause = if !name.contains('/') {
        let folders = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
        // An empty entry is the working directory; the dot keeps the result from being a bare name.
        let mut candidates =
            env::split_paths(&folders).map(|folder| Path::new(".").join(folder).join(program));
        match candidates.find(|path| runnable(path)) {
            Some(path) => return Ok(path),
            None => "is not on PATH",
        }
    } else if runnable(program) {
        return Ok(program.to_owned());
    } else if program.exists() {
        "is not an executable file"
    } else {
        "does not exist"
    };
    Err(Fault::invalid(format!("{} {cause}; write the path of a program", excerpt(&mask_url(&name)))))
}

fn is_host_name(host: &str) -> bool {
    let host = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && !label.starts_with('-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'))
    };
    // Digits and dots alone are a mistyped IPv4 address.
    host.split('.').all(is_label) && !host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
}
