//! Which cells a command is for, and what it gives back.

use std::str::FromStr;

use serde::Serialize;

use crate::model::{Decimal, MAX_CELLS};
use crate::profile::Setting;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cells {
    /// Counts from 1 within the battery.
    One(usize),
    All,
}

impl FromStr for Cells {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(cell @ 1..=MAX_CELLS) => Ok(Self::One(cell)),
            _ if text.eq_ignore_ascii_case("all") => Ok(Self::All),
            _ => Err(format!(
                "cell is a number from 1 to {MAX_CELLS}, or \"all\", and not {text}"
            )),
        }
    }
}

#[derive(Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Value {
    One(Decimal),
    EachCell(Vec<Decimal>),
    #[serde(serialize_with = "as_object")]
    EachSetting(Vec<(&'static Setting, Value)>),
}

fn as_object<S: serde::Serializer>(
    settings: &[(&Setting, Value)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(
        settings
            .iter()
            .map(|(setting, value)| (setting.name, value)),
    )
}

/// Why a command failed, and what it had written by then.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct CommandError {
    pub message: String,
    /// For a write to several cells that stopped part-way, the cells that have the new value.
    pub written: Option<Vec<usize>>,
}

impl From<String> for CommandError {
    fn from(message: String) -> Self {
        Self {
            message,
            written: None,
        }
    }
}
