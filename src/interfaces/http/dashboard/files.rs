//! The page, with its scripts and styles.

use crate::interfaces::http::response::Response;

const HEADERS: &str = "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'\r\nX-Content-Type-Options: nosniff\r\nReferrer-Policy: no-referrer\r\n";

macro_rules! by_name {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("../ui/", $name)))),*] };
}

const FILES: &[(&str, &str)] = by_name![
    "icon.svg",
    "style.css",
    "actions.js",
    "api.js",
    "app.js",
    "batch.js",
    "bulk.js",
    "charts.js",
    "dialogs.js",
    "draw.js",
    "format.js",
    "history.js",
    "job.js",
    "jobs.js",
    "json.js",
    "overview.js",
    "place.js",
    "reads.js",
    "rule.js",
    "rule_form.js",
    "rules.js",
    "schedule.js",
    "widgets.js",
    "words.js",
];

pub fn page() -> Response {
    with_policy("text/html; charset=utf-8", include_str!("../ui/index.html"))
}

pub fn file(name: &str) -> Option<Response> {
    let (_, text) = FILES.iter().find(|(known, _)| *known == name)?;
    let content_type = match name.rsplit_once('.')?.1 {
        "svg" => "image/svg+xml",
        "css" => "text/css; charset=utf-8",
        _ => "text/javascript; charset=utf-8",
    };
    Some(with_policy(content_type, text))
}

fn with_policy(content_type: &'static str, text: &'static str) -> Response {
    Response { headers: HEADERS.into(), ..Response::new(200, content_type, text.as_bytes()) }
}
