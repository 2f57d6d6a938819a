//! Showing a URL without its secrets, even one that is malformed or was stored under older checks.

use std::borrow::Cow;

use url::Url;

/// Stands for a secret wherever one would be shown.
pub const MASK: &str = "***";
/// The only parameters of a broker's URL that are shown.
const PLAIN_PARAMETERS: [&str; 3] = ["channel_max", "db", "heartbeat"];

/// Hides the password, or a user that comes without one and so is probably a key. Of a query, only a well-formed
/// webhook's is shown. The rest stays as written.
pub fn mask_url(url: &str) -> Cow<'_, str> {
    let (scheme, rest) = split_scheme(url);
    let is_webhook = is_webhook(url);
    let (authority, tail) = split_authority(rest);
    let login_end = if is_webhook && !may_hide_login(url) && !may_cut_login(url) {
        authority.rfind('@')
    } else {
        rest.rfind('@')
    };
    let (login, rest) = match login_end.map(|at| rest.split_at(at)) {
        // The @ may be part of a secret in the query.
        Some((login, _)) if !is_webhook && login.contains('?') => return format!("{scheme}{MASK}").into(),
        Some((login, rest)) => match login.split_once(':') {
            Some((user, password)) if !password.is_empty() => (format!("{user}:{MASK}"), rest),
            _ => (MASK.into(), rest),
        },
        // What reads as the port may be a password, whose @ was encoded or left out.
        None if !scheme.is_empty() && has_text_for_port(authority) => {
            return format!("{scheme}{}:{MASK}", authority.split(':').next().unwrap_or_default()).into();
        }
        None if tail.is_empty() || is_webhook => return url.into(),
        None => (String::new(), rest),
    };
    let is_plain = |pair: &str| {
        pair.split_once('=')
            .is_some_and(|(name, value)| PLAIN_PARAMETERS.contains(&name) && value.parse::<u16>().is_ok())
    };
    match rest.find(['?', '#']).map(|at| rest.split_at(at + 1)) {
        Some((start, query)) if !is_webhook && !scheme.is_empty() && !query.split('&').all(is_plain) => {
            format!("{scheme}{login}{start}{MASK}").into()
        }
        _ => format!("{scheme}{login}{rest}").into(),
    }
}

/// Also hides the path and the query, which are all the credentials that many webhooks have.
pub fn mask_webhook_url(url: &str) -> String {
    let Some(parsed) = Url::parse(url).ok().filter(|_| !may_hide_login(url) && !may_cut_login(url)) else {
        return format!("{}{MASK}", split_scheme(url).0);
    };
    let origin = parsed.origin().ascii_serialization();
    if split_authority(split_scheme(url).1).1.len() > 1 { format!("{origin}/{MASK}") } else { origin }
}

/// Whether what reads as the host may be a user, since a `/`, `?` or `#` in the password has ended it early. A
/// webhook's path or query often has an @ of its own, so there it takes a further sign.
pub fn may_hide_login(url: &str) -> bool {
    let (authority, tail) = split_authority(split_scheme(url).1);
    tail.contains('@') && (!is_webhook(url) || authority.ends_with(':') || tail.starts_with('#'))
}

/// Whether a login may go on to an @ after what reads as the host. Such a URL is valid, and so is not refused. No
/// sign is certain: the host of `app:123/pw@host` may be a user, and that of `app:123/users/ada@example.com` hardly is.
pub fn may_cut_login(url: &str) -> bool {
    let (authority, tail) = split_authority(split_scheme(url).1);
    let (has_login, peer) = authority.rsplit_once('@').map_or((false, authority), |(_, peer)| (true, peer));
    let (name, port) = peer.split_once(':').map_or((peer, None), |(name, port)| (name, Some(port)));
    let is_address = name == "localhost" || name.starts_with('[') || is_ipv4(name);
    // Not one of the usual ones, in `/@me` or `?to=a@b`, nor past the path's first segment.
    let is_odd = |before: &str| {
        let (path, query) = before.split_once('?').unwrap_or((before, ""));
        !before.ends_with('/') && !query.contains('=') && path.matches('/').count() < 2
    };
    let has_odd = tail.match_indices('@').any(|(at, _)| is_odd(&tail[..at]));
    match (has_login, name.contains('.')) {
        _ if is_address || matches!(port, Some("80" | "443")) => false,
        (true, false) => tail.contains('@'),
        (false, true) => has_odd && port.is_some(),
        _ => has_odd,
    }
}

/// Only the usual spelling. A URL may also have `123` for an address, but that is more likely a user.
fn is_ipv4(name: &str) -> bool {
    name.split('.').count() == 4 && name.split('.').all(|part| part.parse::<u8>().is_ok())
}

fn has_text_for_port(authority: &str) -> bool {
    let port = authority.split_once(':').filter(|_| !authority.starts_with('['));
    port.is_some_and(|(_, port)| !port.bytes().all(|byte| byte.is_ascii_digit()))
}

fn is_webhook(url: &str) -> bool {
    Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https"))
}

/// The first is empty, or ends in all the slashes that follow it.
fn split_scheme(url: &str) -> (&str, &str) {
    let is_scheme = |(scheme, _): &(&str, &str)| scheme.bytes().all(|byte| byte.is_ascii_alphanumeric());
    let rest = url.split_once("://").filter(is_scheme).map_or(url, |(_, rest)| rest.trim_start_matches('/'));
    url.split_at(url.len() - rest.len())
}

fn split_authority(rest: &str) -> (&str, &str) {
    rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_masked_and_the_rest_is_kept() {
        for (url, shown) in [
            ("amqp://u:pw@host:1/v", "amqp://u:***@host:1/v"),
            ("redis://:p@w@host", "redis://:***@host"),
            ("http://u:p/w@host/", "http://u:***@host/"),
            ("http://host:80/a@b?c=d:e@f", "http://host:80/a@b?c=d:e@f"),
            ("http://KEY@host", "http://***@host"),
            ("http://KEY@host.com/users/@me", "http://***@host.com/users/@me"),
            ("http://u:pw@host.com/hook?to=a@b", "http://u:***@host.com/hook?to=a@b"),
            ("http://u:pw@host.com/users/a@b.com", "http://u:***@host.com/users/a@b.com"),
            ("http://host.com/package@1.2", "http://host.com/package@1.2"),
            ("http://app:8080/hook?to=a@b", "http://app:8080/hook?to=a@b"),
            ("http://u:p@ss/word@host/hook?to=a@b", "http://u:***@b"),
            ("http://u:p@ss/@host/", "http://u:***@host/"),
            ("http://u:p@ss?wo=rd@host/", "http://u:***@host/"),
            ("http://u:p@s.s/word@host/", "http://u:***@host/"),
            ("http://u.v:123/pw@host/users/@me", "http://u.v:***@me"),
            ("http://u:123?p/w/x@host", "http://u:***@host"),
            ("http://us/er:pw@host/", "http://us/er:***@host/"),
            ("http://KE/Y@host/", "http://***@host/"),
            ("http://u:pw%40host/", "http://u:***"),
            ("redis://u:pw", "redis://u:***"),
            ("http://host/#/a@b", "http://host/#/a@b"),
            ("https://KEY:@host/a?b", "https://***@host/a?b"),
            ("http://u:/pw@host/", "http://u:***@host/"),
            ("http://u:1#pw@host/", "http://u:***@host/"),
            ("http://u:p@ss/word@host/", "http://u:***@host/"),
            ("http://app:123/pw@host", "http://app:***@host"),
            ("https://app:123?pw@host/a", "https://app:***@host/a"),
            ("http://app:123/users/ada@example.com", "http://app:123/users/ada@example.com"),
            ("http://localhost:123/a@b", "http://localhost:123/a@b"),
            ("http://10.0.0.1:123/a@b", "http://10.0.0.1:123/a@b"),
            ("http://10:123/a@b", "http://10:***@b"),
            ("http://[::1]:123/a@b", "http://[::1]:123/a@b"),
            ("amqp://app:/pw@host/", "amqp://app:***@host/"),
            ("amqp://app:12/pw@host/", "amqp://app:***@host/"),
            ("redis://host?password=x", "redis://host?***"),
            ("redis://host?password=x@y", "redis://***"),
            ("redis://u:pw@host/1#x", "redis://u:***@host/1#***"),
            ("amqp://host?heartbeat=5&channel_max=9", "amqp://host?heartbeat=5&channel_max=9"),
            ("http://host:99999?key=x", "http://host:99999?***"),
            ("u:pw@host", "u:***@host"),
        ] {
            assert_eq!(mask_url(url), shown);
        }
    }

    #[test]
    fn of_a_webhook_only_the_origin_may_be_left() {
        for (url, shown) in [
            ("https://u:pw@host:8443/services/KEY?a=b", "https://host:8443/***"),
            ("http://host?KEY", "http://host/***"),
            ("http://host/", "http://host"),
            ("http://u:/pw@host/", "http://***"),
            ("http://u:p@ss/word@host/", "http://***"),
            ("http://app:123/pw@host", "http://***"),
        ] {
            assert_eq!(mask_webhook_url(url), shown);
        }
    }
}
