//! The options of a job or a rule as flags, which follow from their tables.

use clap::{Arg, ArgAction, ArgMatches, Args, Command, Error, FromArgMatches};

use crate::domain::{JOB_OPTIONS, OptionInfo, OptionKind, RULE_OPTIONS};

/// The values that were given, in the order of the table.
pub struct OptionArgs<const OF_RULE: bool>(pub Vec<(&'static OptionInfo, String)>);

impl<const OF_RULE: bool> OptionArgs<OF_RULE> {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(option, _)| option.name == name).map(|(_, value)| &**value)
    }

    fn table() -> Vec<&'static OptionInfo> {
        if OF_RULE {
            RULE_OPTIONS.iter().map(|option| &option.info).collect()
        } else {
            JOB_OPTIONS.iter().map(|option| &option.info).collect()
        }
    }
}

impl<const OF_RULE: bool> Args for OptionArgs<OF_RULE> {
    fn augment_args(command: Command) -> Command {
        command.args(Self::table().into_iter().map(flag))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl<const OF_RULE: bool> FromArgMatches for OptionArgs<OF_RULE> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, Error> {
        let given = |option: &'static OptionInfo| {
            matches
                .get_many::<String>(option.name)
                .into_iter()
                .flatten()
                .map(move |value| (option, value.clone()))
        };
        Ok(Self(Self::table().into_iter().flat_map(given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), Error> {
        Self::from_arg_matches(matches).map(|given| *self = given)
    }
}

fn flag(option: &OptionInfo) -> Arg {
    let flag = Arg::new(option.name)
        .long(option.name.replace('_', "-"))
        .value_name(option.value_name)
        .help(option.help);
    match option.kind {
        OptionKind::Choice(words) => flag.ignore_case(true).value_parser(words.to_vec()),
        OptionKind::Number => flag.allow_negative_numbers(true),
        _ if option.may_repeat() => flag.action(ArgAction::Append),
        _ => flag,
    }
}
