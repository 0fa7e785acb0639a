//! Every profile's own config keys, as flags.

use clap::builder::PossibleValuesParser;
use clap::{Arg, ArgMatches, Command};

use super::failure::tell;
use crate::profile::{CODED_PROFILES, Profile, ProfileOption};

/// The flags that were given another value than their default, each with the profile that it
/// belongs to.
#[derive(Debug, Default)]
pub struct ProfileOptions(Vec<(&'static Profile, &'static str, &'static str)>);

fn all() -> impl Iterator<Item = (&'static Profile, &'static ProfileOption)> {
    CODED_PROFILES.iter().flat_map(|profile| {
        profile
            .options
            .iter()
            .map(move |option| (&**profile, option))
    })
}

fn flag(key: &str) -> String {
    key.replace('_', "-")
}

impl ProfileOptions {
    /// The options of all profiles. Each profile takes only its own.
    pub fn pairs(&self) -> Vec<(&'static str, &'static str)> {
        self.0.iter().map(|&(_, key, value)| (key, value)).collect()
    }

    /// A flag that would be ignored gets a warning, since the values would not be read as the user
    /// expects.
    pub fn warn_unless_for(&self, profile: &Profile) {
        for (owner, key, _) in self
            .0
            .iter()
            .filter(|(owner, ..)| owner.name != profile.name)
        {
            tell(format_args!(
                "warning: --{} is for {}, and is ignored for {}\n",
                flag(key),
                owner.name,
                profile.name
            ));
        }
    }
}

impl clap::Args for ProfileOptions {
    fn augment_args(command: Command) -> Command {
        command.args(all().map(|(profile, option)| {
            Arg::new(option.key)
                .long(flag(option.key))
                .aliases(option.key.contains('_').then_some(option.key))
                .value_name("VALUE")
                .value_parser(PossibleValuesParser::new(option.values))
                .ignore_case(true)
                .default_value(option.values[0])
                .help(format!("{}: {}", profile.name, option.meaning))
                .help_heading("Profile options")
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for ProfileOptions {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = all().filter_map(|(profile, option)| {
            let word = matches.get_one::<String>(option.key)?;
            let value = option.values[1..]
                .iter()
                .find(|value| value.eq_ignore_ascii_case(word))?;
            Some((profile, option.key, *value))
        });
        Ok(Self(given.collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|options| *self = options)
    }
}
