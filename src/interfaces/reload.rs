//! Reading the rule files and the config again, on a thread of its own, since many or slow files must hold up no job.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, mpsc::Receiver},
    thread,
};

use super::config::Config;
use crate::{
    application::{Files, Scheduler},
    infrastructure::{
        mailbox::{Post, Wake, mailbox},
        systemd,
    },
};

/// What the thread has found. An error is the problems of its files, one to a line.
struct Read {
    files: Result<Files, String>,
    /// The keys that differ from those that the daemon started with. None of them takes effect before a restart.
    changed_keys: Result<Vec<String>, String>,
}

pub struct Reload {
    config: Arc<Config>,
    config_path: Option<PathBuf>,
    post: Post<Read>,
    inbox: Receiver<Read>,
    read: Option<Read>,
    /// Signals that are not answered yet. The files may have changed again since the reading for the first began.
    asked: usize,
    has_problems: bool,
}

impl Reload {
    pub fn new(config: &Config, config_path: Option<&Path>, wake: Wake) -> Self {
        let (post, inbox) = mailbox(wake);
        // A pipe, as in `-c <(...)`, cannot be read twice.
        let config_path = config_path.filter(|path| path.is_file()).map(PathBuf::from);
        Self {
            config: Arc::new(config.clone()),
            config_path,
            post,
            inbox,
            read: None,
            asked: 0,
            has_problems: false,
        }
    }

    /// `problems` are those of the other files.
    pub fn begin(&mut self, problems: Vec<String>, scheduler: &Scheduler) {
        systemd::notify("RELOADING=1");
        self.has_problems = !problems.is_empty();
        problems.iter().for_each(|problem| complain(problem));
        self.asked += 1;
        if self.asked == 1 {
            self.start_reading(scheduler.room_for_files());
        }
    }

    /// Whether the scheduler needs the files, and no reading is under way.
    pub fn is_wanted_by(&self, scheduler: &Scheduler) -> bool {
        self.asked == 0 && scheduler.awaits_files()
    }

    pub fn has_read(&mut self) -> bool {
        self.read =
            self.read.take().or_else(|| (self.asked > 0).then(|| self.inbox.try_recv().ok()).flatten());
        self.read.is_some()
    }

    pub fn end(&mut self, scheduler: &mut Scheduler) {
        let Some(Read { files, changed_keys }) = self.read.take() else { return };
        scheduler.follow_zone_rules();
        scheduler.go_on_without_files();
        let is_whole =
            files.map(|files| scheduler.set_files(files)).inspect_err(|problems| complain(problems)).is_ok();
        self.asked = usize::from(self.asked > 1);
        if self.asked > 0 {
            return self.start_reading(scheduler.room_for_files());
        }
        let changed_keys = changed_keys.inspect_err(|problems| complain(problems));
        let is_whole = is_whole && !self.has_problems && changed_keys.is_ok();
        let what = if is_whole { "" } else { " the other files" };
        match changed_keys.unwrap_or_default().join(", ").as_str() {
            "" => log::info!("reloaded{what}"),
            keys => log::warn!(
                "reloaded{what}, but these keys of the config have changed and need a restart: {keys}"
            ),
        }
        systemd::notify("READY=1");
    }

    /// Where no thread can be had, it reads on this one.
    fn start_reading(&self, room_bytes: usize) {
        let config = self.config.clone();
        let config_path = self.config_path.clone();
        let post = self.post.clone();
        let read = move || {
            // The list of zones is read here too, so that the scheduler's thread does not wait for it.
            jiff::tz::db().reset();
            _ = jiff::tz::db().available();
            let changed_keys = config_path.as_ref().map_or(Ok(Vec::new()), |path| config.changed_keys(path));
            post.send(Read {
                files: config.files(room_bytes).map_err(|problems| problems.to_string()),
                changed_keys: changed_keys.map_err(|problems| problems.to_string()),
            });
        };
        if thread::Builder::new().name("reload".into()).spawn(read.clone()).is_err() {
            read();
        }
    }
}

fn complain(problems: &str) {
    problems.lines().for_each(|line| log::error!("not reloaded: {line}"));
}
