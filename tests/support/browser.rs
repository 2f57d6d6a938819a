//! A real Chromium, driven through chromedriver.

use std::{fs, net::TcpStream, path::Path, process::Command, sync::LazyLock};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{PATIENCE, Process, reserved_port, temp_dir, wait_for, wait_until};

pub const DOWN: &str = "\u{e015}";
pub const ENTER: &str = "\u{e007}";
pub const ESCAPE: &str = "\u{e00c}";
pub const TAB: &str = "\u{e004}";

/// The source of axe-core, which is installed if it is missing.
static AXE: LazyLock<String> = LazyLock::new(|| {
    let web = Path::new(env!("CARGO_MANIFEST_DIR")).join("web");
    let path = web.join("node_modules/axe-core/axe.min.js");
    if !path.exists() {
        assert!(Command::new("npm").arg("ci").current_dir(web).status().unwrap().success());
    }
    fs::read_to_string(path).unwrap()
});

/// Dropping it closes the browser.
pub struct Browser {
    agent: ureq::Agent,
    session: String,
    _driver: Process,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let (port, profile) = (reserved_port(), temp_dir());
        let mut driver = Command::new("chromedriver");
        driver.arg(format!("--port={port}"));
        let driver = Process::keeping_output(driver);
        wait_until("chromedriver", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        let options = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
            --disable-component-update --disable-sync --no-proxy-server --window-size=1200,1000";
        let mut args: Vec<_> = options.split_whitespace().map(String::from).collect();
        args.push(format!("--user-data-dir={}", profile.path().display()));
        // Chromium refuses to run as root with its sandbox.
        args.extend(rustix::process::geteuid().is_root().then(|| "--no-sandbox".into()));
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        let agent = config.timeout_global(Some(PATIENCE)).build().new_agent();
        let session = format!("http://127.0.0.1:{port}/session");
        let mut browser = Self { agent, session, _driver: driver, _profile: profile };
        let wanted =
            json!({"goog:chromeOptions": {"args": args}, "goog:loggingPrefs": {"browser": "SEVERE"}});
        let started = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}})).unwrap();
        browser.session += &format!("/{}", started["sessionId"].as_str().unwrap());
        browser.visit(url);
        browser
    }

    pub fn visit(&self, url: &str) {
        self.post("/url", json!({"url": url})).unwrap();
    }

    pub fn reload(&self) {
        self.post("/refresh", json!({})).unwrap();
    }

    pub fn back(&self) {
        self.post("/back", json!({})).unwrap();
    }

    /// The value of a JavaScript expression.
    pub fn eval(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []})).unwrap()
    }

    /// What the element shows; empty if there is none, or it is hidden.
    pub fn text(&self, selector: &str) -> String {
        let element = format!("[document.querySelector({})]", json!(selector));
        let text = self.eval(&format!("{element}.map(e => e?.checkVisibility() ? e.innerText : '')[0]"));
        text.as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn wait_for_text(&self, selector: &str, text: &str) {
        wait_until(&format!("{selector} to show {text:?}"), || self.text(selector).contains(text));
    }

    #[track_caller]
    pub fn wait_for_none(&self, selector: &str) {
        wait_until(&format!("{selector} to go"), || self.find(selector).is_none());
    }

    /// Once there is such an element, and it is not switched off.
    #[track_caller]
    pub fn click(&self, selector: &str) {
        let selector = &format!("{selector}:not([aria-disabled], [data-gone], [data-gone] *)");
        wait_for(selector, || self.post(&format!("{}/click", self.find(selector)?), json!({})).ok());
    }

    /// Moves the mouse onto the element, and leaves it there.
    #[track_caller]
    pub fn point_at(&self, selector: &str) {
        let middle = format!(
            "[document.querySelector({})?.getBoundingClientRect()].map(r => r && [r.x + r.width / 2, r.y + r.height / 2].map(Math.round))[0]",
            json!(selector)
        );
        let point = wait_for(selector, || Some(self.eval(&middle)).filter(Value::is_array));
        self.mouse(json!([{"type": "pointerMove", "x": point[0], "y": point[1]}]));
    }

    /// Clicks so many times where the mouse is, each a little after the last.
    pub fn click_here(&self, times: usize) {
        let click = [
            json!({"type": "pointerDown", "button": 0}),
            json!({"type": "pointerUp", "button": 0}),
            json!({"type": "pause", "duration": 100}),
        ];
        self.mouse(click.iter().cycle().take(3 * times).cloned().collect());
    }

    /// The label of what has the focus, or else its text.
    pub fn focus(&self) -> String {
        let text = self.eval("document.activeElement.ariaLabel ?? document.activeElement.innerText");
        text.as_str().unwrap().to_owned()
    }

    /// What axe-core finds wrong with the page, by all of its rules.
    pub fn accessibility_faults(&self) -> Value {
        self.post("/execute/sync", json!({"script": *AXE, "args": []})).unwrap();
        self.eval("axe.run().then(it => it.violations.map(({ id, nodes }) => `${id}: ${nodes[0].html}`))")
    }

    #[track_caller]
    pub fn fill(&self, selector: &str, text: &str) {
        let element = wait_for(selector, || self.find(selector));
        wait_for(selector, || self.post(&format!("{element}/clear"), json!({})).ok());
        self.post(&format!("{element}/value"), json!({"text": text})).unwrap();
    }

    /// Types at whatever has the focus.
    pub fn press(&self, keys: &str) {
        let strokes =
            keys.chars().flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        let keyboard = json!({"type": "key", "id": "keyboard", "actions": Value::from_iter(strokes)});
        self.post("/actions", json!({"actions": [keyboard]})).unwrap();
    }

    pub fn emulate(&self, width: u32, height: u32, scheme: &str) {
        let screen = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        let media = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        for (command, params) in [("setDeviceMetricsOverride", screen), ("setEmulatedMedia", media)] {
            self.post("/goog/cdp/execute", json!({"cmd": format!("Emulation.{command}"), "params": params}))
                .unwrap();
        }
    }

    /// It loads the page again.
    pub fn set_zone(&self, zone: &str) {
        let command = json!({"cmd": "Emulation.setTimezoneOverride", "params": {"timezoneId": zone}});
        self.post("/goog/cdp/execute", command).unwrap();
        self.reload();
    }

    /// Uncaught errors, breaches of the content security policy and failed requests since the last call.
    pub fn errors(&self) -> Vec<String> {
        let entries = self.post("/se/log", json!({"type": "browser"})).unwrap();
        entries
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["message"].as_str().unwrap().to_owned())
            .collect()
    }

    /// Saves it as `target/tmp/<name>.png`, for a person to look at.
    pub fn screenshot(&self, name: &str) {
        let shot =
            self.post("/goog/cdp/execute", json!({"cmd": "Page.captureScreenshot", "params": {}})).unwrap();
        let png = BASE64_STANDARD.decode(shot["data"].as_str().unwrap()).unwrap();
        fs::write(format!("{}/{name}.png", env!("CARGO_TARGET_TMPDIR")), png).unwrap();
    }

    fn mouse(&self, steps: Value) {
        self.post("/actions", json!({"actions": [{"type": "pointer", "id": "mouse", "actions": steps}]}))
            .unwrap();
    }

    fn find(&self, selector: &str) -> Option<String> {
        let found = self.post("/element", json!({"using": "css selector", "value": selector})).ok()?;
        Some(format!("/element/{}", found.as_object()?.values().next()?.as_str()?))
    }

    fn post(&self, path: &str, body: Value) -> Result<Value, Value> {
        let mut response = self.agent.post(format!("{}{path}", self.session)).send(body.to_string()).unwrap();
        let mut reply: Value = serde_json::from_str(&response.body_mut().read_to_string().unwrap()).unwrap();
        if response.status().is_success() { Ok(reply["value"].take()) } else { Err(reply) }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let page = json!({"script": "return document.body.innerText", "args": []});
            let _ = self.agent.post(format!("{}/execute/sync", self.session)).send(page.to_string()).map(
                |mut reply| {
                    eprintln!("the page showed: {}", reply.body_mut().read_to_string().unwrap_or_default())
                },
            );
        }
        let _ = self.agent.delete(&self.session).call();
    }
}
