//! The parts of a target's URL, decoded.

use percent_encoding::percent_decode_str;
use url::Url;

pub struct Address {
    /// Without the user and password, so that no library's error can show them.
    pub url: Url,
    pub user: Vec<u8>,
    pub password: Option<Vec<u8>>,
}

impl Address {
    /// A stored rule may be older than the checks that a new one passes.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut url = Url::parse(text).map_err(|error| format!("the rule's URL is not valid: {error}"))?;
        let user = percent_decode_str(url.username()).collect();
        let password = url.password().map(|password| percent_decode_str(password).collect());
        url.set_password(None).and(url.set_username("")).map_err(|()| "the rule's URL has no host")?;
        Ok(Self { url, user, password })
    }

    /// As a resolver or a certificate spells it: an IPv6 address has no brackets.
    pub fn host(&self) -> &str {
        self.url.host_str().unwrap_or_default().trim_matches(['[', ']'])
    }

    /// A broker's vhost or database. Empty if there is none.
    pub fn path(&self) -> String {
        let path = self.url.path();
        percent_decode_str(path.strip_prefix('/').unwrap_or(path)).decode_utf8_lossy().into_owned()
    }

    /// A number in a broker URL's query. A stored rule may be older than the check for one.
    pub fn parameter(&self, name: &str) -> Option<u16> {
        self.url.query_pairs().find(|(given, _)| given == name)?.1.parse().ok()
    }

    pub fn is_tls(&self) -> bool {
        matches!(self.url.scheme(), "https" | "amqps" | "rediss")
    }

    /// Names the peer in an error. A path or a query may hold a token, and is left out.
    pub fn peer(&self) -> &str {
        self.url.authority()
    }
}
