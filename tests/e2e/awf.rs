//! The awf runner, against a stand-in that records its arguments.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
};

use crate::{
    assert_mentions,
    support::{Daemon, temp_dir},
};

#[test]
fn awf_is_found_on_the_path_and_gets_literal_arguments() {
    let bin = temp_dir();
    let daemon = Daemon::setup().env("PATH", bin.path().to_str().unwrap()).start();
    let mut client = daemon.client();
    client.ok(r#"RULE SET good good. awf review --input "title=a $HOME" --input n=1"#);
    client.ok("RULE SET bad bad. awf broken");
    client.ok("SET good.early now");
    assert_mentions(&daemon.wait_for_log("good.early"), &["cannot start 'awf'"]);

    let awf = bin.path().join("awf");
    fs::write(&awf, "#!/bin/sh\nprintf '%s\\n' \"$ZTICK_JOB_ID\" \"$@\" > call\n[ \"$2\" != broken ]\n")
        .unwrap();
    fs::set_permissions(&awf, Permissions::from_mode(0o755)).unwrap();
    client.ok("SET good.1 now");
    client.wait_for_status("good.1", "executed");
    assert_eq!(daemon.read("call"), "good.1\nrun\nreview\n--input\ntitle=a $HOME\n--input\nn=1\n");
    client.ok("SET bad.1 now");
    assert_mentions(&daemon.wait_for_log("bad.1"), &["exit status 1"]);
}
