//! `ztick job import`, with files as real tools write them.

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::{
    assert_mentions,
    client::{command, fails, succeeds},
    support::{Daemon, Postgres, postgres::program},
};

/// The payloads by id, or the message if nothing was stored.
fn import(daemon: &Daemon, bytes: impl AsRef<[u8]>) -> Result<Value, String> {
    daemon.client().send("BULK REMOVE \"\"");
    fs::write(daemon.path("rows"), bytes).unwrap();
    let output = command(daemon, &["job", "import", "rows"]).output().unwrap();
    let jobs = daemon.client().list("QUERY format=json");
    if !output.status.success() {
        assert_eq!(jobs, [""; 0]);
        return Err(String::from_utf8(output.stderr).unwrap());
    }
    let jobs = jobs.iter().map(|job| serde_json::from_str::<Value>(job).unwrap());
    Ok(jobs.map(|job| (job["id"].as_str().unwrap().to_owned(), job["payload"].clone())).collect())
}

/// Each way to export each table gives the rows that were meant, or a refusal with its line and remedy. The first
/// `right` ways are never refused, and the next `plain` ones not for plain text.
fn check_exports(export: impl Fn(&str, usize) -> Option<String>, right: usize, plain: usize) {
    let daemon = Daemon::start();
    let tables = [
        json!({"a": "plain", "b": "é and ü", "c": "10"}),
        json!({"a": null, "b": "x"}),
        json!({"a": "one\ntwo", "b": "x"}),
        json!({"a": "\"Big sale", "b": "plain", "c": "TV 40\""}),
        json!({"a": "\"Hi\" she said"}),
        json!({"a": "\"Hi\""}),
        json!({"a": "a\tb", "b": "C:\\temp\\new"}),
        json!({"a": "one\r\ntwo\rthree", "b": "x"}),
        json!({"a": "a|b", "b": "c,d;e"}),
        json!({"a": "{\n  \"a\": [1, 0, 2],\n  \"b\": 3\n}"}),
    ];
    for (number, table) in tables.iter().enumerate() {
        let rows = table.as_object().unwrap().iter().map(|(id, payload)| {
            let payload = payload.as_str().map_or("NULL".into(), |text| format!("'{text}'"));
            format!("SELECT '{id}' AS id, '2090-01-01 09:00:00+00' AS time, {payload} AS payload")
        });
        let query = rows.collect::<Vec<_>>().join(" UNION ALL ");
        for (way, file) in (0..).map_while(|way| Some((way, export(&query, way)?))) {
            match import(&daemon, &file) {
                Ok(found) => assert_eq!(found, *table, "{file}"),
                Err(why) => {
                    assert!(way >= right + if number == 0 { plain } else { 0 }, "{file}{why}");
                    assert_mentions(&why, &["rows, line ", "; ", "nothing was stored"]);
                }
            }
        }
    }
}

#[test]
fn an_export_is_imported_without_its_finished_jobs() {
    let (from, to) = (Daemon::start(), Daemon::start());
    let mut client = from.client();
    client.all_ok(
        ["SET done now", "SET later +1h json=[1]", "SET beat 2020-01-01 every=1d missed=all paused=true"]
            .map(String::from),
    );
    client.ok("CANCEL done");
    fs::write(to.path("export"), succeeds(&mut command(&from, &["job", "list", "--json"]))).unwrap();
    let output = command(&to, &["job", "import", "export", "--if", "changed"]).output().unwrap();
    assert_mentions(
        &String::from_utf8_lossy(&[output.stdout, output.stderr].concat()),
        &["imported 2 jobs", "skipped 1"],
    );
    assert_eq!(to.client().list("QUERY format=json"), client.list("QUERY status=planned format=json"));
}

#[test]
fn a_spreadsheet_gives_the_same_jobs_as_a_clean_file_or_names_the_line() {
    let daemon = Daemon::start();
    let import = |bytes: &[u8]| {
        daemon.client().send("BULK REMOVE \"\"");
        fs::write(daemon.path("rows"), bytes).unwrap();
        command(&daemon, &["job", "import", "rows"])
    };
    let text = "id,time,payload\na,2090-04-10 09:00,\"é \"\"x\"\"\"\nb,2090-04-11,\n";
    succeeds(&mut import(text.as_bytes()));
    let clean = daemon.client().list("QUERY format=json");
    assert_mentions(&clean.concat(), &[r#""payload":"é \"x\"""#, "2090-04-11T00:00:00Z"]);
    let utf_16: Vec<_> =
        format!("\u{feff}{}", text.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let titled = format!("Jobs for April,,\n,,\n{}\n,,\n", text.replace("id,time", "ID, Time "));
    for bytes in [
        utf_16,
        text.replace(',', ";").replace('\n', "\r\n").into(),
        titled.into(),
        text.replace(',', ", ").into(),
    ] {
        succeeds(&mut import(&bytes));
        assert_eq!(daemon.client().list("QUERY format=json"), clean);
    }
    for (row, cause) in [
        ("c,04/10/2027,", "04/10/2027"),
        ("c,now,x,y", "no column"),
        ("c,now,\"x", "quote"),
        ("a,now,", "line 2"),
    ] {
        fails(&mut import(format!("{text}{row}\n").as_bytes()), 1, &["line 4", cause]);
        assert_eq!(daemon.client().stat("jobs_total"), "0");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn what_psql_prints_is_read_rightly_or_refused() {
    let server = Postgres::start();
    let export = |query: &str, way: usize| {
        let copy = |options| format!("COPY ({query}) TO STDOUT {options}");
        let ways = [
            ("--csv", query.into()),
            ("-q", copy("csv header")),
            ("-q", copy("(header)")),
            ("-A", query.into()),
            ("-q", copy("")),
            ("-q", query.into()),
        ];
        let (flag, statement) = ways.get(way)?;
        Some(succeeds(
            Command::new(program("psql"))
                .args(["-X", flag, "-c", statement, &server.url()])
                .env("PGCLIENTENCODING", "UTF8"),
        ))
    };
    check_exports(export, 2, 2);
}

#[test]
#[ignore = "needs sqlite3"]
fn what_sqlite3_prints_is_read_rightly_or_refused() {
    let ways = ["-csv", "-json", "-list", "-tabs", "-column", "-table", "-markdown", "-box"];
    let export = |query: &str, way: usize| {
        Some(succeeds(Command::new("sqlite3").args(["-header", ways.get(way)?, ":memory:", query])))
    };
    check_exports(export, 2, 2);
}

#[test]
fn other_tools_files_give_their_rows_or_name_the_cause_and_the_remedy() {
    let daemon = Daemon::start();
    for file in [
        ",id,time,payload\n0,a,2090-01-01,x\n",
        "Unnamed: 0,id,time,payload\n0,a,2090-01-01,x\n",
        "\"\",\"id\",\"time\",\"payload\"\n\"1\",\"a\",2090-01-01,\"x\"\n",
        "\"id\"\t\"time\"\t\"payload\"\n\"a\"\t2090-01-01\t\"x\"\n",
        "sep=;\rid;time;payload\ra;2090-01-01;x\r",
        "id|time|payload\na|2090-01-01|x\n(1 row)\n",
        r#"{"id":"a","time":"2090-01-01","payload":"x"}"#,
        "\n\n [\r\n{\"id\":\"a\",\"time\":\"2090-01-01\",\"payload\":\"x\"}\r\n]\r\n",
    ] {
        assert_eq!(import(&daemon, file), Ok(json!({"a": "x"})), "{file}");
    }
    let blank = import(&daemon, "id,time,payload\na,+1h,\"\"\nb,+1h,\" \"\nc,+1h,\n");
    assert_eq!(blank, Ok(json!({"a": "", "b": " ", "c": null})));
    let tabs = |rows: &str| format!("id\ttime\tpayload\n{}", rows.replace(' ', "\t2090-01-01\t"));
    for (file, causes) in [
        (tabs("a \\N\n"), ["line 2", "no value", "csv header"]),
        (tabs("a x\nb NULL\n"), ["line 3", "no value", "empty"]),
        (tabs("a one\\ntwo\n"), ["line 2", "escape", "csv header"]),
        (tabs("a one\\\ntwo\n"), ["line 2", "escape", "line 3"]),
        (tabs("a \"Big\nb plain\nc 40\"\n"), ["line 2", "takes in line 3", "double them"]),
        (tabs("a \"Big\nb plain\nc 40\"\n").replace('\t', ","), ["line 2", "takes in line 3", "double them"]),
        ("id,time,payload\na,now,\"say \\\"hi\\\"\"\n".into(), ["line 2", "closing quote", "double them"]),
        ("a,2090-01-01\nid,time\nb,2090-01-01\n".into(), ["line 1", "looks like a row", "move the header"]),
        (
            "id,time,payload\na,2090-01-01 09:00,x\nb,2090-01-01".into(),
            ["line 3", "ends in the middle", "line break"],
        ),
        (",id,time\nada,a,now\n".into(), ["line 2", "column 1", "name it"]),
        ("PK\u{3}\u{4}\u{14}\0".into(), ["line 1", "spreadsheet", "save it as CSV"]),
        ("a,now,x\n".repeat(500_000), ["line 1", "header row", "add"]),
        (
            "[\n{\"id\":\"a\",\n\"time\":\"now\"},\n{\"id\":\"b\"},{\"id\":\"a\",\"time\":\"now\"}]".into(),
            ["line 4: the time", "line 4: the id 'a' is on line 2", "2 of 3"],
        ),
    ] {
        assert_mentions(&import(&daemon, file).unwrap_err(), &causes);
    }
}

#[test]
fn a_row_can_pause_a_job_that_is_otherwise_unchanged() {
    let daemon = Daemon::start();
    for (file, is_paused) in [
        (r#"{"id":"a","time":"2090-01-01"}"#, false),
        (r#"{"id":"a","time":"2090-01-01","paused":true}"#, true),
        ("id,time,paused\na,2090-01-01,", true),
        ("id,time,paused\na,2090-01-01,f", false),
    ] {
        fs::write(daemon.path("rows"), file).unwrap();
        succeeds(&mut command(&daemon, &["job", "import", "rows", "--if", "changed"]));
        assert_eq!(daemon.client().send("SHOW a").contains(r#""paused":true"#), is_paused, "{file}");
    }
}

#[test]
fn a_file_may_be_larger_than_the_memory_that_its_import_may_take() {
    let (daemon, payload) = (Daemon::start(), "x".repeat(20_000));
    let rows: String = (0..2500).map(|n| format!("a.{n},2090-01-01,{payload}\n")).collect();
    fs::write(daemon.path("rows"), format!("id,time,payload\n{rows}")).unwrap();
    let mut limited = Command::new("prlimit");
    limited.args(["--data=40000000", env!("CARGO_BIN_EXE_ztick"), "job", "import", "-", "--addr"]);
    limited.arg(daemon.address().to_string()).stdin(fs::File::open(daemon.path("rows")).unwrap());
    assert_eq!(succeeds(&mut limited), "imported 2500 jobs\n");
}
