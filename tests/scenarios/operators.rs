//! Cancelling one run, freeing a dead worker's claim, and changing a part of a rule.

use crate::{
    workers::{claim, token, with_workers},
    *,
};

#[test]
fn a_cancel_with_a_run_id_never_reaches_another_run() {
    let mut ztick = with_workers("");
    ok(&mut ztick, "SET a now every=1d");
    let run_id = |ztick: &mut Harness| show(ztick, "a")["run_id"].as_str().unwrap().to_owned();
    let (today, row) = (run_id(&mut ztick), claim(&mut ztick, "all").remove(0));
    assert_eq!(row["run_id"], today);
    ok(&mut ztick, &format!("DONE {}", row["token"].as_str().unwrap()));
    refused(&mut ztick, &format!("CANCEL a run_id={today}"), "conflict", "not the job's current run");
    refused(&mut ztick, "CANCEL a run_id=today", "invalid_args", "32 hex digits");
    for _ in 0..2 {
        let next = run_id(&mut ztick);
        ok(&mut ztick, &format!("CANCEL a run_id={next}"));
    }
    assert_eq!(show(&mut ztick, "a")["execution_at"], "2026-01-04T00:00:00Z");
}

#[test]
fn a_forced_cancel_frees_a_claim_at_once_whatever_came_before() {
    for before in ["", "CANCEL a", "REMOVE a", "SET a +1h"] {
        let mut ztick = with_workers("concurrency=1");
        ok(&mut ztick, "SET a now\nSET b +1s");
        let held = token(&mut ztick, "all lease=1d");
        ztick.advance(SECOND);
        ok(&mut ztick, format!("{before}\nCANCEL a force=true").trim_start());
        assert!(!ztick.send("s SHOW a").contains("running"), "{before}");
        refused(&mut ztick, &format!("DONE {held}"), "lost", "");
        assert_eq!(claim(&mut ztick, "all")[0]["job_id"], "b", "{before}");
    }
}

#[test]
fn a_patch_changes_what_it_names_and_sends_no_secret_elsewhere() {
    let mut ztick = Harness::new();
    let rule = json!({"pattern": "a.", "runner": {"type": "http", "method": "POST", "url": "http://u:pw@host/"},
        "headers": {"A": "one", "B": "two"}, "secret": "whsec_c2VjcmV0c2VjcmV0c2VjcmV0c2VjcmV0", "rate": "9/s", "retries": 2});
    ok(&mut ztick, &format!("RULE PUT r {rule}\nPAUSE r"));
    let patch = |patch: Value| format!("RULE PATCH r {patch}");
    ok(
        &mut ztick,
        &[json!({"rate": "1/s"}), json!({"retries": null, "headers": {"a": "1", "b": null, "C": "3"}})]
            .map(patch)
            .join("\n"),
    );
    let shown = ztick.send("r LISTRULES format=json");
    let shown: Value = serde_json::from_str(&shown.lines().next().unwrap()[2..]).unwrap();
    assert_eq!(
        ["rate", "retries", "headers", "secret", "paused"].map(|name| shown[name].clone()),
        [json!("1/s"), Value::Null, json!({"A": "***", "C": "***"}), json!("***"), json!(true)]
    );
    let url = json!({"url": "http://other/"});
    for (bad, cause) in [
        (json!({"runner": url}), "must give headers anew"),
        (json!({"runner": url, "headers": {"A": "x"}, "secret": null}), "must give headers.C anew"),
        (json!({"runner": "worker", "headers": null}), "secret"),
        (json!({"runner": {"method": "PUT"}, "headers": null, "secret": null}), "must give runner.url anew"),
        (json!({"runner": url, "headers": null, "secret": "***"}), "masked"),
        (json!({"rtae": null}), "unknown field"),
        (json!({"rate": "fast"}), "rate"),
        (json!({"pattern": null}), "pattern"),
        (json!([]), "JSON object"),
    ] {
        refused(&mut ztick, &patch(bad), "invalid_args", cause);
    }
    ok(&mut ztick, &patch(json!({"runner": {"type": "worker"}, "headers": null, "secret": null})));
    assert_eq!(ztick.send("r LISTRULES\nr RULE PATCH none {}"), "r r a. rate=1/s worker\nr OK\nr ERROR");
}

#[test]
fn a_rule_can_be_set_only_if_it_is_absent() {
    let mut ztick = Harness::new();
    ok(&mut ztick, "RULE SET r a. if=absent worker");
    refused(&mut ztick, "RULE SET r b. if=absent worker", "conflict", "exists already");
    refused(
        &mut ztick,
        r#"RULE PUT r if=absent {"pattern":"b.","runner":"worker"}"#,
        "conflict",
        "exists already",
    );
    refused(&mut ztick, "RULE SET r b. if=changed worker", "invalid_args", "only if=absent");
}
