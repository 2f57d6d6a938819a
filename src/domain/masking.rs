//! Showing a URL without its secrets, even one that is malformed or was stored under older checks.
//!
//! A URL is shown without its password, or as its scheme alone if a password could be elsewhere in it.

use std::borrow::Cow;

use url::Url;

/// Stands for a secret wherever one would be shown.
pub const MASK: &str = "***";
/// The parameters that a broker's URL may have. Any other could be a password.
const BROKER_PARAMETERS: [&str; 3] = ["channel_max", "db", "heartbeat"];

/// Hides a URL's password, or a user that comes without one and so is probably a key. Hides all but the scheme of a
/// URL that `parse_unambiguous_url` does not take. Text with neither `://` nor `@` is no URL, and stays as it is.
pub fn mask_url(text: &str) -> Cow<'_, str> {
    if !text.contains("://") && !text.contains('@') {
        return text.into();
    }
    let Some(url) = parse_unambiguous_url(text) else { return scheme_only(text).into() };
    let Some((_, place)) = text.rsplit_once('@') else { return text.into() };
    match url.password() {
        Some(_) => format!("{}://{}:{MASK}@{place}", url.scheme(), url.username()).into(),
        None => format!("{}://{MASK}@{place}", url.scheme()).into(),
    }
}

/// Also hides the path and the query, which are all the credentials that many webhooks have.
pub fn mask_webhook_url(text: &str) -> String {
    let Some(url) = parse_unambiguous_url(text) else { return scheme_only(text) };
    let origin = url.origin().ascii_serialization();
    let is_bare = url.path() == "/" && url.query().is_none() && url.fragment().is_none();
    if is_bare { origin } else { format!("{origin}/{MASK}") }
}

/// Parses a URL whose password, if it has one, is certainly where the parser finds it. Only the parts of such a URL may
/// be shown.
pub fn parse_unambiguous_url(text: &str) -> Option<Url> {
    let url = Url::parse(text).ok().filter(Url::has_host)?;
    // The parser forgives missing slashes, and the host's end could then not be found in the text.
    text.split_once("://").filter(|(scheme, _)| scheme.eq_ignore_ascii_case(url.scheme()))?;
    let is_known = |(name, value): (Cow<'_, str>, Cow<'_, str>)| {
        BROKER_PARAMETERS.contains(&&*name) && value.parse::<u16>().is_ok()
    };
    let is_webhook = matches!(url.scheme(), "http" | "https");
    let has_plain_end = is_webhook || url.fragment().is_none() && url.query_pairs().all(is_known);
    (has_plain_end && !has_at_after_host(text)).then_some(url)
}

/// Whether a `/`, `?` or `#` in a password may have ended the host early, as in `http://app:123/pw@host`. It looks at
/// the text, since the parser drops a part of the path that `..` follows.
pub fn has_at_after_host(text: &str) -> bool {
    let rest = text.split_once("://").map_or(text, |(_, rest)| rest);
    rest.rsplit_once('@').is_some_and(|(before, _)| before.contains(['/', '\\', '?', '#']))
}

fn scheme_only(text: &str) -> String {
    match text.split_once("://") {
        Some((scheme, _)) if scheme.bytes().all(|byte| byte.is_ascii_alphanumeric()) => {
            format!("{scheme}://{MASK}")
        }
        _ => MASK.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_usual_url_loses_only_its_password() {
        for (url, shown) in [
            (
                "amqp://u:pw@host:1/v?heartbeat=5&channel_max=9",
                "amqp://u:***@host:1/v?heartbeat=5&channel_max=9",
            ),
            ("redis://:p@w@host", "redis://:***@host"),
            ("http://KEY@host", "http://***@host"),
            ("https://KEY:@host/a?b", "https://***@host/a?b"),
            ("http://[::1]:123/a%40b?c=d#e", "http://[::1]:123/a%40b?c=d#e"),
            ("no url", "no url"),
        ] {
            assert_eq!(mask_url(url), shown);
        }
    }

    #[test]
    fn a_url_that_could_have_a_password_elsewhere_shows_only_its_scheme() {
        for url in [
            "http://app:123/a/b@host",
            "http://app:123?a=b@host",
            "http://localhost:80/@host",
            "http://app:123/pw@host/../",
            "http://app:123\\pw@host",
            "http://u:p@ss/word@host/",
            "http://u:pw%40host/",
            "http://example.com/users/ada@example.com",
            "http://host:99999?key=x",
            "redis://u:pw",
            "redis://host?password=1",
            "redis://u:pw@host/1#x",
            "postgres://host/db?password=x",
        ] {
            let scheme = url.split(':').next().unwrap();
            assert_eq!(mask_url(url), format!("{scheme}://***"));
            assert_eq!(mask_webhook_url(url), format!("{scheme}://***"));
        }
        for url in ["u:pw@host", "http:u:pw@host", "u:pw@http://host", "http:u:pw@host/?next=http://a"] {
            assert_eq!(mask_url(url), MASK);
        }
    }

    #[test]
    fn no_password_is_shown_whatever_it_holds() {
        let pieces =
            ["/", "?", "#", "@", ":", "\\", "=", "&", ".", "..", "80", "%", "[", "]", "\t", "://", "hush"];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut noise =
                || -> String { (0..random.usize(..5)).map(|_| random.choice(pieces).unwrap()).collect() };
            let password = format!("{}hush{}", noise(), noise());
            for start in ["http://app", "redis://", "amqp://localhost", "http:app", "app"] {
                let url = format!("{start}:{password}@host/path");
                assert!(
                    !mask_url(&url).contains("hush") && !mask_webhook_url(&url).contains("hush"),
                    "{url}"
                );
            }
        }
    }

    #[test]
    fn of_a_webhook_only_the_origin_may_be_left() {
        for (url, shown) in [
            ("https://u:pw@host:8443/services/KEY?a=b", "https://host:8443/***"),
            ("http://host?KEY", "http://host/***"),
            ("http://host/", "http://host"),
        ] {
            assert_eq!(mask_webhook_url(url), shown);
        }
    }
}
