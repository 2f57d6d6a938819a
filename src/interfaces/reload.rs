//! Reading the rule files again, on a thread of its own, since many or slow files must hold up no job.

use std::{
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

type Read = Result<Files, String>;

pub struct Reload {
    config: Arc<Config>,
    post: Post<Read>,
    inbox: Receiver<Read>,
    read: Option<Read>,
    /// Signals that are not answered yet. The files may have changed again since the reading for the first began.
    asked: usize,
    has_problems: bool,
}

impl Reload {
    pub fn new(config: &Config, wake: Wake) -> Self {
        let (post, inbox) = mailbox(wake);
        Self { config: Arc::new(config.clone()), post, inbox, read: None, asked: 0, has_problems: false }
    }

    /// `problems` are those of the other files.
    pub fn begin(&mut self, problems: Vec<String>) {
        systemd::notify("RELOADING=1");
        self.has_problems = !problems.is_empty();
        problems.iter().for_each(|problem| complain(problem));
        self.asked += 1;
        if self.asked == 1 {
            self.start_reading();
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
        let Some(read) = self.read.take() else { return };
        scheduler.follow_zone_rules();
        scheduler.go_on_without_files();
        let is_whole =
            read.map(|files| scheduler.set_files(files)).inspect_err(|problems| complain(problems)).is_ok();
        self.asked = usize::from(self.asked > 1);
        if self.asked > 0 {
            return self.start_reading();
        }
        log::info!("reloaded{}", if is_whole && !self.has_problems { "" } else { " the other files" });
        systemd::notify("READY=1");
    }

    /// Where no thread can be had, it reads on this one.
    fn start_reading(&self) {
        let (config, post) = (self.config.clone(), self.post.clone());
        let read = move || {
            // The list of zones is read here too, so that the scheduler's thread does not wait for it.
            jiff::tz::db().reset();
            _ = jiff::tz::db().available();
            post.send(config.files().map_err(|problems| problems.to_string()));
        };
        if thread::Builder::new().name("reload".into()).spawn(read.clone()).is_err() {
            read();
        }
    }
}

fn complain(problems: &str) {
    problems.lines().for_each(|line| log::error!("not reloaded: {line}"));
}
