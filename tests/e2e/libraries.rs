//! The client libraries, installed from their packages outside the checkout.

use std::{collections::HashMap, fs, path::Path, process::Command};

use tempfile::TempDir;

use crate::support::{Daemon, Process, Signal, reserved_port, wait_until};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const JOBS: usize = 10_000;

struct Library {
    /// Its folder under `clients`, and what its code blocks are marked with.
    name: &'static str,
    fence: &'static str,
    extension: &'static str,
    install: &'static str,
    interpreter: &'static str,
}

const PYTHON: Library = Library {
    name: "python",
    fence: "python",
    extension: "py",
    install: "python3 -m venv venv && venv/bin/pip install --quiet ztick-*.whl",
    interpreter: "venv/bin/python -u",
};
const NODE: Library = Library {
    name: "typescript",
    fence: "js",
    extension: "mjs",
    install: "echo {} >package.json && npm install --offline --no-audit ./ztick-*.tgz && node -e 'new (require(\"ztick\").Client)()'",
    interpreter: "node",
};

struct Installed {
    library: Library,
    dir: TempDir,
}

impl Installed {
    fn new(library: Library) -> Self {
        let installed = Self { library, dir: tempfile::tempdir().unwrap() };
        let script = format!("'{ROOT}/scripts/build-clients' \"$PWD\" && {}", installed.library.install);
        let output = Command::new("sh").args(["-c", &script]).current_dir(&installed.dir).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        installed
    }

    fn start(&self, source: &str, argument: &str, addresses: &str) -> Process {
        let file = format!("program-{argument}.{}", self.library.extension);
        fs::write(self.dir.path().join(&file), source).unwrap();
        self.interpret(&format!("{file} {argument}"), addresses)
    }

    fn interpret(&self, arguments: &str, addresses: &str) -> Process {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("exec {} {arguments}", self.library.interpreter)]);
        command.current_dir(&self.dir).env("ZTICK_ADDR", addresses).env_remove("ZTICK_TOKEN");
        Process::keeping_output(command)
    }

    fn notes(&self, worker: &str) -> Vec<String> {
        fs::read_to_string(self.dir.path().join(worker))
            .unwrap_or_default()
            .lines()
            .map(String::from)
            .collect()
    }

    /// Two workers at any time, of which one is killed. Then comes the `outage`, which gives the daemon that leads after it.
    fn works_through<'a>(&self, addresses: &str, outage: impl FnOnce() -> &'a Daemon) {
        let source =
            fs::read_to_string(format!("{ROOT}/tests/libraries/crew.{}", self.library.extension)).unwrap();
        let [mut killed, mut steady] = {
            assert!(self.start(&source, "set", addresses).wait().success());
            ["killed", "steady"].map(|name| self.start(&source, name, addresses))
        };
        wait_until("both to work", || self.notes("killed").len().min(self.notes("steady").len()) > 200);
        killed.kill();
        let mut late = self.start(&source, "late", addresses);
        wait_until("the new one to work", || self.notes("late").len() > 200);
        let mut client = outage().client();
        wait_until("every job", || client.stat("jobs_executed") == JOBS.to_string());
        for worker in [&mut steady, &mut late] {
            worker.signal(Signal::TERM);
            assert!(worker.wait().success());
            assert!(worker.output().contains("trying again"), "the outage came too late to matter");
        }
        let mut runs = HashMap::<_, Vec<_>>::new();
        for worker in ["killed", "steady", "late"] {
            self.notes(worker).into_iter().for_each(|job| runs.entry(job).or_default().push(worker));
        }
        assert_eq!(runs.len(), JOBS);
        assert_eq!(runs.iter().find(|(_, by)| !matches!(by[..], [_] | ["killed", "steady" | "late"])), None);
    }
}

fn loses_and_repeats_nothing(library: Library) {
    let installed = Installed::new(library);
    let mut daemon = Daemon::with_config(&format!("controller.listen = '127.0.0.1:{}'", reserved_port()));
    installed.works_through(&daemon.address().to_string(), || {
        daemon.restart();
        &daemon
    });

    #[cfg(feature = "postgres")]
    {
        ["killed", "steady", "late"]
            .iter()
            .for_each(|notes| fs::remove_file(installed.dir.path().join(notes)).unwrap());
        let server = crate::support::Postgres::start();
        let [mut leader, standby] = [(); 2].map(|()| Daemon::with_config(&server.config()));
        // They know only the standby, and follow its pointer.
        installed.works_through(&standby.address().to_string(), || {
            leader.kill();
            &standby
        });
    }
}

fn readmes_are_true(library: Library) {
    let installed = Installed::new(library);
    let Library { name, fence, .. } = installed.library;
    for readme in
        [Path::new(ROOT).join("README.md"), Path::new(ROOT).join(format!("clients/{name}/README.md"))]
    {
        let (daemon, text) = (Daemon::start(), fs::read_to_string(readme).unwrap());
        let source = text.split(&format!("```{fence}\n")).nth(1).unwrap().split("```").next().unwrap();
        let (address, worker) = (daemon.address().to_string(), "-m ztick worker shop:app");
        let program = if fence == "python" && text.contains(worker) {
            fs::write(installed.dir.path().join("shop.py"), source).unwrap();
            installed.interpret(worker, &address)
        } else {
            installed.start(source, "readme", &address)
        };
        assert!(program.wait_for_line("sending to ada@example.com").is_some());
        wait_until("the outcome", || daemon.client().stat("jobs_executed") == "1");
    }
}

#[test]
#[ignore = "needs Python, Node and PostgreSQL"]
fn python_loses_and_repeats_nothing() {
    loses_and_repeats_nothing(PYTHON);
}

#[test]
#[ignore = "needs Python, Node and PostgreSQL"]
fn node_loses_and_repeats_nothing() {
    loses_and_repeats_nothing(NODE);
}

#[test]
#[ignore = "needs Python and Node"]
fn the_readmes_examples_work() {
    readmes_are_true(PYTHON);
    readmes_are_true(NODE);
}
