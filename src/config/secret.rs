//! Passwords and tokens.

use std::fmt;

use super::section::Section;
use super::{ConfigError, source};

/// A text that no log or message shows.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }

    pub(super) fn new(text: &str) -> Self {
        Self(text.to_owned())
    }

    /// From `key`, or from the file that `file_key` names. The environment wins over the config
    /// file.
    pub(super) fn read(
        section: &Section<'_>,
        key: &str,
        file_key: &str,
    ) -> Result<Option<Self>, ConfigError> {
        let inline = section.text(key, |text| Ok(Self::new(text)))?;
        let file = section
            .path(file_key)?
            .filter(|_| section.is_overridden(file_key) || !section.is_overridden(key));
        let Some(file) = file else { return Ok(inline) };
        if inline.is_some() && section.is_overridden(key) == section.is_overridden(file_key) {
            return Err(section.error(file_key, format!("`{key}` is set too; remove one of them")));
        }
        let bytes = source::read(&file).map_err(|error| section.error(file_key, error))?;
        match crate::text::decode(&bytes) {
            text if text.contains('\u{FFFD}') => {
                Err(section.error(file_key, "save that file as UTF-8"))
            }
            text => Ok(Some(Self::new(text.trim_end_matches('\n')))),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
