//! The dashboard, in a real browser.

mod actions;
mod forms;
mod lists;
mod outages;
mod pages;
mod tokens;
mod usability;

use serde_json::{Value, json};

use crate::support::{Browser, Client, Daemon};

const HTTP: &str = "http.listen = '127.0.0.1:0'";
/// The button of the open question that agrees.
pub const AGREE: &str = "#confirm[open] .danger";

fn url(daemon: &Daemon, query: &str) -> String {
    format!("http://{}/ui{query}", daemon.http_address())
}

fn open(daemon: &Daemon, query: &str) -> Browser {
    Browser::open(&url(daemon, query))
}

fn labelled(label: &str) -> String {
    format!("[aria-label={}]", json!(label))
}

/// The link to a job, a rule or a batch.
fn link_to(id: &str) -> String {
    format!("a[title={}]", json!(id))
}

/// The first line of each row of the list.
fn listed(browser: &Browser, card: &str) -> Vec<String> {
    let rows = format!(
        "[...document.querySelectorAll('{card} tbody tr')].map(row => row.innerText.trim().split('\\n')[0])"
    );
    serde_json::from_value(browser.eval(&rows)).unwrap()
}

/// Has the worker ada claim the rule's next job. Returns the claim's token.
fn claim(client: &mut Client, rule: &str) -> String {
    let row: Value =
        serde_json::from_str(&client.list(&format!("CLAIM {rule} worker=ada lease=1h wait=60s"))[0]).unwrap();
    row["token"].as_str().unwrap().to_owned()
}

/// Moves the mouse off the list, which then follows its jobs again.
fn point_away(browser: &Browser) {
    browser.point_at(".brand");
}
