//! A write obeys or refuses all that its request says. The cases come from the OpenAPI document.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::{
    Daemon,
    http::{DOCUMENT, Http},
};

/// One of the document's operations, with a request for it that changes something.
struct Write {
    method: String,
    target: String,
    parameters: Vec<Value>,
    /// Of its body, or of each item if that is an array.
    schema: Option<&'static Value>,
    body: Value,
}

fn writes() -> Vec<Write> {
    let mut writes = Vec::new();
    for (path, item) in DOCUMENT["paths"].as_object().unwrap() {
        let operations = item.as_object().unwrap().iter();
        for (method, operation) in
            operations.filter(|(key, _)| !["get", "parameters"].contains(&key.as_str()))
        {
            let schema = &operation["requestBody"]["content"]["application/json"]["schema"];
            let name = schema["$ref"].as_str().or(schema["items"]["$ref"].as_str());
            let body = match name.and_then(|name| name.rsplit('/').next()) {
                None | Some("ClaimRequest" | "CancelRequest" | "RulePatch") => json!({}),
                Some("JobRequest") => json!({"execution": "2091-01-01"}),
                Some("JobWithId") => json!([{"id": "a", "execution": "2091-01-01"}]),
                Some("RuleRequest") => json!({"pattern": "b.", "runner": {"type": "worker"}}),
                Some("BulkRequest") => json!({"prefix": ""}),
                Some("ClaimUpdate") => json!([{"token": "0".repeat(32), "action": "fail"}]),
                Some(other) => panic!("this test needs a body for {other}"),
            };
            writes.push(Write {
                method: method.to_uppercase(),
                target: path.replace("{id}", "a"),
                parameters: operation["parameters"].as_array().cloned().unwrap_or_default(),
                schema: name
                    .map(|name| DOCUMENT.pointer(&name[1..].replace("RulePatch", "RuleRequest")).unwrap()),
                body,
            });
        }
    }
    writes
}

impl Write {
    fn takes(&self, name: &str) -> bool {
        self.parameters.iter().any(|parameter| parameter["name"] == name)
    }

    fn send(&self, http: &mut Http, query: &str, headers: &[&str], field: Option<(&str, Value)>) -> u16 {
        let mut body = self.body.clone();
        if let Some((name, value)) = field {
            (if body.is_array() { &mut body[0] } else { &mut body })[name] = value;
        }
        http.request(&self.method, &format!("{}{query}", self.target), headers, &body.to_string()).status
    }
}

fn is_read_only(field: &Value) -> bool {
    field["description"].as_str().is_some_and(|text| text.starts_with("Read-only"))
}

#[test]
fn no_parameter_or_field_is_accepted_and_then_ignored() {
    let daemon = Daemon::with_http();
    let mut http = daemon.http();
    http.put("/rules/a", r#"{"pattern":"a","runner":"worker"}"#).ok();
    http.put("/jobs/a", r#"{"execution":"2020-01-01"}"#).ok();
    let state = |http: &mut Http| (http.get("/jobs").ok(), http.get("/rules").ok());
    let (before, writes) = (state(&mut http), writes());

    let fields = writes.iter().filter_map(|write| write.schema?["properties"].as_object());
    let filters = DOCUMENT["paths"]["/jobs"]["get"]["parameters"].as_array().unwrap();
    let parameters = writes.iter().flat_map(|write| &write.parameters).chain(filters);
    let parameters = parameters.map(|parameter| parameter["name"].as_str().unwrap());
    let names: BTreeSet<_> = fields.flat_map(|it| it.keys().map(String::as_str)).chain(parameters).collect();
    assert!(writes.len() >= 18 && names.len() >= 60, "{} writes, {} names", writes.len(), names.len());

    for write in &writes {
        let mut expect_refusal = |query: &str, headers: &[&str], field: Option<(&str, Value)>| {
            let case = format!("{} {}{query} {headers:?} {field:?}", write.method, write.target);
            assert!(matches!(write.send(&mut http, query, headers, field), 400 | 412), "{case}");
        };
        for name in &names {
            // No option takes these values, so only a write that ignores them would succeed.
            expect_refusal(&format!("?_=1&{name}=nonsense"), &[], None);
            let is_free = |field: &Value| is_read_only(field) || *name == "payload";
            if !write.schema.is_some_and(|schema| schema["properties"].get(name).is_some_and(is_free)) {
                expect_refusal("", &[], Some((name, json!([[7]]))));
            }
        }
        for query in ["?dryRun=true", "?dry-run", "?write_id=k", "?%69f=absent", "?if=absent"] {
            expect_refusal(query, &[], None);
        }
        expect_refusal("", &["If-None-Match: *"], None);
        if !write.takes("Idempotency-Key") {
            expect_refusal("", &["Idempotency-Key: k"], None);
        }
        assert_eq!(state(&mut http), before, "{} {}", write.method, write.target);
    }
    for write in &writes {
        // Where the query says what to erase, an unknown parameter may be a filter that the client counts on.
        let query = if write.takes("prefix") { "?prefix=a" } else { "?_=123&utm_source=mail" };
        assert_ne!(write.send(&mut http, query, &[], None), 400, "{}", write.target);
    }
}

#[test]
fn each_field_of_a_job_or_rule_shows_in_what_is_stored() {
    let job = json!({"execution_at": "2090-01-01T00:00:00Z", "payload": [1], "every": "1d", "tz": "Asia/Tokyo",
        "until": "2091-01-01T00:00:00Z", "jitter": "1m", "missed": "all", "paused": true, "priority": -3,
        "traceparent": format!("00-{:032}-{:016}-00", 1, 2)});
    let webhook = json!({"pattern": "a.", "runner": {"type": "http", "method": "PUT", "url": "http://h"},
        "retries": 1, "backoff": "2s", "max_backoff": "3s", "timeout": "4s", "concurrency": 5, "key_concurrency": 2,
        "rate": "6/s", "max_late": "7s", "delivery": "at_least_once", "body": "id", "no_retry": [404], "paused": true,
        "on_failure": "f.", "on_success": "s.", "reach": "any"});
    let daemon = Daemon::with_http();
    let mut http = daemon.http();
    for (target, given) in [("/jobs/a", job), ("/rules/a", webhook)] {
        assert_eq!(http.put(target, &given.to_string()).ok()["paused"], true);
        let mut stored = http.get(target).ok();
        for (name, value) in given.as_object().unwrap() {
            assert_eq!(&stored[name], value, "{name}");
        }
        stored.as_object_mut().unwrap().remove("paused");
        assert_eq!(http.put(target, &stored.to_string()).ok()["paused"], true, "a pause is kept");
        stored["paused"] = false.into();
        assert_ne!(http.put(target, &stored.to_string()).ok()["paused"], true, "{target}");
    }
}

#[test]
fn a_job_that_differs_only_in_its_pause_keeps_its_run() {
    let daemon = Daemon::with_http();
    let mut http = daemon.http();
    http.put("/rules/w", r#"{"pattern":"","runner":"worker"}"#).ok();
    http.put("/jobs/a", r#"{"time":"2020-01-01"}"#).ok();
    let token = http.post("/rules/w/claim", "").ok()[0]["token"].clone();
    let paused = http.put("/jobs/a?if=changed", r#"{"time":"2020-01-01","paused":true}"#).ok();
    assert_eq!((&paused["paused"], &paused["status"]), (&json!(true), &json!("triggered")));
    http.post("/claims", &json!([{"token": token, "action": "done"}]).to_string()).ok();
    assert_eq!(http.get("/jobs/a").ok()["status"], "executed");
    http.put("/jobs/a", r#"{"time":"now","execution":"now"}"#).refused(400, "not both");
}
