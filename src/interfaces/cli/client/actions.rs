//! A subcommand of `ztick job` for each `JobAction`.

use clap::{Arg, ArgMatches, Args, Command, Error, FromArgMatches, Subcommand};

use super::{
    Options,
    many::{self, Selection},
};
use crate::{
    application::{BulkAction, JobAction},
    interfaces::cli::Outcome,
};

pub enum Act {
    OnIds(JobAction, Vec<String>),
    /// For the actions that also take a prefix and filters.
    OnSelection(BulkAction, Selection),
}

impl Act {
    pub fn run(&self, options: &Options) -> Outcome {
        match self {
            Self::OnIds(action, ids) => {
                // These keywords alone are for rules.
                let noun = if matches!(action, JobAction::Pause | JobAction::Resume) { " JOB" } else { "" };
                many::each(&format!("{}{noun}", action.name().to_uppercase()), ids, options)
            }
            Self::OnSelection(action, selection) => many::run(*action, selection, options),
        }
    }
}

impl Subcommand for Act {
    fn augment_subcommands(job: Command) -> Command {
        job.subcommands(JobAction::ALL.map(|action| {
            let command = Command::new(action.name());
            match BulkAction::named(action.name()) {
                Some(_) => Selection::augment_args(command),
                None => command.arg(Arg::new("ids").value_name("ID").required(true).num_args(1..)),
            }
            .about(action.help())
        }))
    }

    fn augment_subcommands_for_update(job: Command) -> Command {
        Self::augment_subcommands(job)
    }

    fn has_subcommand(name: &str) -> bool {
        JobAction::named(name).is_some()
    }
}

impl FromArgMatches for Act {
    fn from_arg_matches(job: &ArgMatches) -> Result<Self, Error> {
        let (name, given) = job.subcommand().expect("`has_subcommand` has been asked");
        if let Some(action) = BulkAction::named(name) {
            return Ok(Self::OnSelection(action, Selection::from_arg_matches(given)?));
        }
        let ids = given.get_many("ids").into_iter().flatten().cloned().collect();
        Ok(Self::OnIds(JobAction::named(name).expect("`has_subcommand` has been asked"), ids))
    }

    fn update_from_arg_matches(&mut self, job: &ArgMatches) -> Result<(), Error> {
        Self::from_arg_matches(job).map(|act| *self = act)
    }
}
