//! A subcommand of `ztick job` for each `JobAction`.

use clap::{Arg, ArgMatches, Args, Command, Error, FromArgMatches, Subcommand};

use super::{
    Options,
    many::{self, Selection},
    quoted,
};
use crate::{
    application::{BulkAction, JobAction},
    interfaces::cli::Outcome,
};

pub enum Act {
    OnIds(JobAction, Vec<String>),
    /// For the actions that also take a prefix and filters.
    OnSelection(BulkAction, Selection),
    Cancel(Selection, CancelArgs),
}

#[derive(Args)]
pub struct CancelArgs {
    /// Cancel only if this is the job's current run
    #[arg(long, conflicts_with_all = ["prefix", "all"])]
    run_id: Option<String>,
    /// Also end a worker's claim at once, as for a worker that has died with a long lease
    #[arg(long, conflicts_with_all = ["prefix", "all"])]
    force: bool,
}

impl Act {
    pub fn run(&self, options: &Options) -> Outcome {
        match self {
            Self::OnIds(action, ids) => {
                // These keywords alone are for rules.
                let noun = if matches!(action, JobAction::Pause | JobAction::Resume) { " JOB" } else { "" };
                many::each(&format!("{}{noun}", action.name().to_uppercase()), ids, "", options)
            }
            Self::OnSelection(action, selection) => many::run(*action, selection, "", options),
            Self::Cancel(selection, CancelArgs { run_id, force }) => {
                let run_id = run_id.as_ref().map(|id| format!(" run_id={}", quoted(id))).unwrap_or_default();
                many::run(BulkAction::Cancel, selection, &format!("{run_id} force={force}"), options)
            }
        }
    }
}

impl Subcommand for Act {
    fn augment_subcommands(job: Command) -> Command {
        job.subcommands(JobAction::ALL.map(|action| {
            let command = Command::new(action.name());
            match BulkAction::named(action.name()) {
                Some(BulkAction::Cancel) => CancelArgs::augment_args(Selection::augment_args(command)),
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
        if name == JobAction::Cancel.name() {
            return Ok(Self::Cancel(
                Selection::from_arg_matches(given)?,
                CancelArgs::from_arg_matches(given)?,
            ));
        }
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
