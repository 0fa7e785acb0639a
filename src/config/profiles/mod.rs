//! Finds a profile by its name, or reads it from a file.

mod alarms;
mod field;
mod file;
mod values;

use std::path::Path;
use std::sync::{Arc, LazyLock};

pub use self::file::parse;
use super::{ConfigError, closest, source};
use crate::profile::{CODED_PROFILES, Profile};

macro_rules! files {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("built_in/", $name, ".toml")))),*] };
}

const FILES: [(&str, &str); 4] = files!["pace", "jk", "seplos", "eg4"];

/// A test makes sure that none is left out for a mistake.
static FROM_FILES: LazyLock<Vec<Arc<Profile>>> = LazyLock::new(|| {
    let maps = FILES
        .iter()
        .filter_map(|(name, text)| parse(Path::new(name), text.as_bytes()).ok());
    maps.map(|map| Arc::new(map.into_profile())).collect()
});

pub enum NotFound {
    /// The name or the path is wrong. This is the advice.
    Unknown(String),
    Invalid(ConfigError),
}

/// The coded profiles come first. The others are only parsed when they are reached.
pub fn built_in() -> impl Iterator<Item = &'static Arc<Profile>> {
    let from_files = std::iter::once(&FROM_FILES).flat_map(|profiles| profiles.iter());
    CODED_PROFILES.iter().chain(from_files)
}

pub fn names() -> impl Iterator<Item = &'static str> {
    let coded = CODED_PROFILES.iter().map(|profile| profile.name.as_str());
    coded.chain(FILES.map(|(name, _)| name))
}

/// `text` is a built-in profile's name, or a path that starts at `base`.
pub fn find(text: &str, base: &Path) -> Result<Arc<Profile>, NotFound> {
    let (text, path) = (text.trim(), base.join(text.trim()));
    if let Some(profile) = built_in().find(|profile| profile.name.eq_ignore_ascii_case(text)) {
        return Ok(Arc::clone(profile));
    }
    if !text.contains(['/', '.']) && !path.is_file() {
        let advice = closest(text, &Vec::from_iter(names()));
        return Err(NotFound::Unknown(format!(
            "{text:?} is not known, and is no profile file; {advice}"
        )));
    }
    let bytes = source::read(&path).map_err(|error| NotFound::Unknown(error.to_string()))?;
    let mut map = parse(&path, &bytes).map_err(NotFound::Invalid)?;
    map.path = Some(std::path::absolute(&path).unwrap_or(path));
    Ok(Arc::new(map.into_profile()))
}

#[cfg(test)]
mod tests;
