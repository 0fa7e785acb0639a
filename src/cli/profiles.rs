//! `cellbridge profiles`, and the `--profile` of other commands.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use clap::builder::{PossibleValue, TypedValueParser};

use super::{Done, Failure, print};
use crate::config::profiles::{self, NotFound};
use crate::profile::Profile;
use crate::text;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cellbridge profiles
  cellbridge profiles pace > my-bms.toml    a file to start from
  cellbridge profiles my-bms.toml           check it")]
pub struct Args {
    /// A built-in profile to print, or a profile file to check
    #[arg(value_name = "NAME", value_parser = ProfileParser)]
    profile: Option<Arc<Profile>>,
}

impl Args {
    pub fn run(self) -> Done {
        let Some(profile) = &self.profile else {
            return print(table(profiles::built_in()));
        };
        match &profile.map {
            Some(map) if map.path.is_none() => print(&map.text),
            Some(_) => print(table([profile].into_iter())),
            None => Err(Failure::Usage(format!(
                "{} is written in code, and has no file; start from pace, jk, seplos or eg4",
                profile.name
            ))),
        }
    }
}

fn table<'a>(profiles: impl Iterator<Item = &'a Arc<Profile>>) -> String {
    let row = |profile: &Arc<Profile>| {
        let (source, can_feed) = (
            if profile.map.is_some() {
                "file"
            } else {
                "code"
            },
            if profile.can_feed { "yes" } else { "no" },
        );
        [
            &profile.name,
            &profile.title,
            &profile.line.baud.to_string(),
            source,
            can_feed,
        ]
        .map(String::from)
    };
    let header = ["profile", "device", "baud", "written as", "can feed a PCS"].map(String::from);
    text::columns(&Vec::from_iter(
        [header].into_iter().chain(profiles.map(row)),
    ))
}

pub fn find(text: &str) -> Result<Arc<Profile>, String> {
    profiles::find(text, Path::new("")).map_err(|error| match error {
        NotFound::Unknown(advice) => advice,
        NotFound::Invalid(error) => error.to_string(),
    })
}

/// It offers the built-in names in the help and in completions, and also takes a path.
#[derive(Clone)]
pub struct ProfileParser;

impl TypedValueParser for ProfileParser {
    type Value = Arc<Profile>;

    fn parse_ref(
        &self,
        command: &clap::Command,
        arg: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<Self::Value, clap::Error> {
        find.parse_ref(command, arg, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(profiles::names().map(PossibleValue::new)))
    }
}
