//! The example applications, outside the checkout, with only the packages that are built here and no Rust.

use std::process::Command;

use tempfile::TempDir;

use crate::{
    assert_mentions,
    client::succeeds,
    support::{Process, reserved_port},
};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

struct Project {
    folder: TempDir,
    address: String,
}

impl Project {
    /// `files` are copied from the checkout, and `install` finds the packages beside them.
    fn new(files: &str, install: &str) -> Self {
        let (folder, binary) = (tempfile::tempdir().unwrap(), env!("CARGO_BIN_EXE_ztick"));
        let build = format!(
            r#"'{ROOT}/scripts/build-clients' "$PWD"; '{ROOT}/scripts/build-server-packages' . '{binary}'"#
        );
        let script = format!("{build}; cp '{ROOT}'/{files} .; {install}");
        succeeds(Command::new("sh").args(["-ec", &script]).current_dir(&folder));
        Self { folder, address: format!("127.0.0.1:{}", reserved_port()) }
    }

    fn command(&self, script: &str) -> Command {
        let mut command = Command::new("sh");
        let path =
            r#"PATH=$PWD/venv/bin:$PWD/node_modules/.bin:$(dirname "$(command -v node)"):/usr/bin:/bin"#;
        command
            .args(["-c", &format!("{path}; exec {script}")])
            .current_dir(&self.folder)
            .env_remove("ZTICK_TOKEN");
        command.env("ZTICK_CONTROLLER_LISTEN", &self.address).env("ZTICK_ADDR", &self.address);
        command
    }

    fn run(&self, script: &str) -> String {
        succeeds(&mut self.command(script))
    }

    fn start(&self, script: &str) -> Process {
        Process::keeping_output(self.command(script))
    }
}

#[test]
#[ignore = "needs Python and Node"]
fn the_python_example_runs_and_passes_its_tests() {
    let shop =
        Project::new("examples/shop/*.py", "python3 -m venv venv; venv/bin/pip install --quiet *.whl pytest");
    assert_mentions(&shop.run("pytest --quiet"), &["5 passed"]);
    let _running = ["ztick", "python -m ztick worker shop:app"].map(|script| shop.start(script));
    assert_mentions(&shop.run("python shop.py"), &["Welcome, Ada"]);
}

#[test]
#[ignore = "needs Python and Node"]
fn the_typescript_example_runs_and_passes_its_tests() {
    let shop =
        Project::new("examples/shop-node/*.*", "npm install --no-audit --no-fund ./*.tgz; npm run build");
    assert_mentions(&shop.run("vitest run --no-color"), &["3 passed"]);
    let _running = ["ztick", "ztick-worker dist/shop.js"].map(|script| shop.start(script));
    assert_mentions(&shop.run("node dist/sign-up.js"), &["Welcome, Ada"]);
}

#[test]
#[ignore = "needs Python and Node"]
fn a_task_is_enqueued_in_each_language_and_run_in_the_other() {
    let install = "python3 -m venv venv; venv/bin/pip install --quiet *.whl opentelemetry-sdk; echo {} >package.json; \
        npm install --no-audit --no-fund ./*.tgz @opentelemetry/api@1 @opentelemetry/sdk-trace-node@2";
    let mixed = Project::new("tests/libraries/mixed.*", install);
    let workers = ["ztick", "python -m ztick worker mixed --task in_python", "ztick-worker mixed.mjs"];
    let _running = workers.map(|script| mixed.start(script));
    mixed.run("python mixed.py");
    mixed.run("node mixed.mjs call");
}
