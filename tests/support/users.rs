//! Running a program as another Unix user.

use std::{process::Command, sync::LazyLock};

/// The words in front of a command that run it as this user. Only root may use them.
pub fn as_user(id: u32) -> Vec<String> {
    words(&format!("setpriv --reuid={id} --regid={id} --clear-groups"))
}

/// A command for `program` whose user is neither root nor the one that runs the tests.
pub fn as_other_user(program: &str) -> Command {
    static LAUNCHER: LazyLock<Vec<String>> = LazyLock::new(|| {
        let ways = [
            as_user(54_321),
            // One of the subordinate ids that most systems give each user.
            words("unshare --map-auto --map-root-user --setuid=1 --setgid=1"),
            [words("sudo --non-interactive"), as_user(54_321)].concat(),
        ];
        let works = |way: &Vec<String>| {
            Command::new(&way[0])
                .args(&way[1..])
                .arg("true")
                .output()
                .is_ok_and(|trial| trial.status.success())
        };
        ways.into_iter()
            .find(works)
            .expect("a second user takes root, subordinate ids with newuidmap, or sudo")
    });
    let mut command = Command::new(&LAUNCHER[0]);
    command.args(&LAUNCHER[1..]).arg(program).current_dir("/");
    command
}

fn words(line: &str) -> Vec<String> {
    line.split(' ').map(String::from).collect()
}
