//! A connection string in either of libpq's two forms, as its keys and values. No message here quotes a value.

use std::{collections::BTreeMap, env};

use percent_encoding::percent_decode_str;

pub const FORM: &str = "write postgres://user:password@host:5432/database, or host=... dbname=...";

/// As in libpq, a later value replaces an earlier one, and an empty one counts as none.
pub type Parameters = BTreeMap<String, String>;

/// As in libpq, `PGSSLMODE` and `PGSSLROOTCERT` fill in what the text leaves out.
pub fn parse(text: &str) -> Result<Parameters, String> {
    let url = ["postgres://", "postgresql://"].iter().find_map(|scheme| text.strip_prefix(scheme));
    let mut parameters = url.map_or_else(|| parse_pairs(text), parse_url)?;
    parameters.retain(|_, value| !value.is_empty());
    if !parameters.contains_key("sslmode") {
        parameters.extend(variable("PGSSLMODE")?.map(|mode| ("sslmode".into(), mode)));
    }
    if !parameters.contains_key("sslrootcert")
        && let Some(authorities) = variable("PGSSLROOTCERT")?
    {
        // It would otherwise override the mode, which may be the URL's own.
        if authorities == "system" && parameters.get("sslmode").is_some_and(|mode| mode != "verify-full") {
            return Err("sslrootcert=system goes only with sslmode=verify-full".into());
        }
        parameters.insert("sslrootcert".into(), authorities);
    }
    Ok(parameters)
}

/// An empty one counts as unset.
fn variable(name: &str) -> Result<Option<String>, String> {
    let value = env::var_os(name).filter(|value| !value.is_empty());
    value.map(|value| value.into_string().map_err(|_| format!("{name} is not valid UTF-8"))).transpose()
}

fn parse_url(url: &str) -> Result<Parameters, String> {
    // The rest of the password would be taken for the host, which messages name.
    if url.split_once('@').is_some_and(|(before, after)| before.contains('?') || after.contains('@')) {
        return Err("has an @ or a ? in a user or password; write %40 and %3F for those".into());
    }
    let (login, rest) = url.split_once('@').unwrap_or(("", url));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (servers, dbname) = rest.split_once('/').unwrap_or((rest, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(host_and_port).unzip();
    let (host, port) =
        (hosts.join(","), if ports.concat().is_empty() { String::new() } else { ports.join(",") });
    let fixed =
        [("user", user), ("password", password), ("host", &host), ("port", &port), ("dbname", dbname)];
    let query = query.split('&').filter(|pair| !pair.is_empty());
    let query =
        query.map(|pair| pair.split_once('=').ok_or_else(|| format!("has a parameter without =; {FORM}")));
    let decode = |text| {
        percent_decode_str(text)
            .decode_utf8()
            .map(String::from)
            .map_err(|_| "is not UTF-8 once it is decoded".to_owned())
    };
    fixed
        .into_iter()
        .map(Ok)
        .chain(query)
        .map(|pair| pair.and_then(|(key, value)| Ok((decode(key)?, decode(value)?))))
        .collect()
}

fn host_and_port(server: &str) -> (&str, &str) {
    match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, port)) => (host, port.strip_prefix(':').unwrap_or(port)),
        None => server.split_once(':').unwrap_or((server, "")),
    }
}

/// A value may be in single quotes, and a backslash takes the next character as it is.
fn parse_pairs(mut text: &str) -> Result<Parameters, String> {
    let mut parameters = Parameters::new();
    while !text.trim().is_empty() {
        let is_key = |key: &str| key.trim().bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
        let (key, rest) = text.split_once('=').filter(|(key, _)| is_key(key)).ok_or(FORM)?;
        let quoted = rest.trim_start().strip_prefix('\'');
        let (mut chars, mut value) = (quoted.unwrap_or(rest.trim_start()).chars(), String::new());
        loop {
            match (chars.next(), quoted) {
                (None, Some(_)) => return Err("has a quote that is not closed".into()),
                (None, None) | (Some('\''), Some(_)) => break,
                (Some(c), None) if c.is_whitespace() => break,
                (Some('\\'), _) => value.extend(chars.next()),
                (Some(c), _) => value.push(c),
            }
        }
        parameters.insert(key.trim().into(), value);
        text = chars.as_str();
    }
    Ok(parameters)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_say_the_same() {
        let pairs = parse(r"host = ::1,b port=1, user=u password='p \'@' dbname='' dbname=d\ 1").unwrap();
        assert_eq!(pairs["password"], "p '@");
        for url in [
            "postgres://u:p%20'%40@[::1]:1,b/d%201",
            "postgresql://other:9/x?host=::1,b&port=1,&user=u&password=p%20'%40&dbname=d%201",
        ] {
            assert_eq!(parse(url).as_ref(), Ok(&pairs));
        }
    }
}
