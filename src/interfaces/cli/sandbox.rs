//! `ztick sandbox`: the daemon for an application's tests.

use std::{process, thread, time::Duration};

use clap::Args;
use rustix::process::getppid;

use super::{Outcome, server};
use crate::{
    application::ports::Clock,
    domain::Timestamp,
    infrastructure::{
        clock::{SandboxClock, SystemClock},
        host,
    },
    interfaces::{config::Config, daemon::Start},
};

/// The history is kept for ever, since it is pruned by the system's clock.
const CONFIG: &str = r#"
log.level = "error"
controller.listen = "127.0.0.1:0"
database.persistence = "memory"
history.retain = "forever"
"#;
const LOOK_PAUSE: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct Options {
    /// Where its clock starts
    #[arg(long, value_name = "TIME", default_value = "now")]
    at: String,
}

pub fn run(options: &Options) -> Outcome {
    let start = Timestamp::parse(&options.at, SystemClock.now()).map_err(|invalid| invalid.about("--at"))?;
    if start < Timestamp(0) {
        fail!("--at: the clock cannot start before 1970");
    }
    host::prepare_process();
    end_with_parent()?;
    let mut config = Config::of_text(CONFIG)?;
    // Here a sync costs nothing, so no outcome waits to share one.
    config.scheduler.outcome_spacing = Duration::ZERO;
    server::serve(&config, Start { sandbox_clock: Some(SandboxClock::new(start)), ..Start::default() })
}

#[allow(
    clippy::disallowed_methods,
    reason = "the kernel's own signal would come when the parent's thread ends"
)]
fn end_with_parent() -> std::io::Result<()> {
    let parent = getppid();
    let watch = move || {
        while getppid() == parent {
            thread::sleep(LOOK_PAUSE);
        }
        process::exit(0)
    };
    thread::Builder::new().spawn(watch).map(drop)
}
