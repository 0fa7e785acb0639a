//! The config's text, however it was saved, and the environment that is layered over it.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use toml::de::DeTable;

use super::ConfigError;
use crate::text;

const MAX_FILE_BYTES: u64 = 1 << 20;
const PREFIX: &str = "CELLBRIDGE";

pub fn read(path: &Path) -> Result<Vec<u8>, ConfigError> {
    let error = |problem| ConfigError {
        place: path.display().to_string(),
        problem,
    };
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| {
            error(format!(
                "cannot read it: {cause}; check the path and its permissions"
            ))
        })?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(error(
            "it is larger than 1 MiB; check that this is the right file".to_owned(),
        ));
    }
    Ok(bytes)
}

pub fn environment() -> Vec<(String, String)> {
    let lossy = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
    std::env::vars_os()
        .map(|(name, value)| (lossy(name), lossy(value)))
        .collect()
}

pub struct Source {
    path: PathBuf,
    text: String,
    overrides: config::Config,
    /// The variables with our prefix that no key has asked for yet.
    unused: RefCell<BTreeSet<String>>,
}

impl Source {
    pub fn new(
        path: &Path,
        bytes: &[u8],
        mut environment: Vec<(String, String)>,
    ) -> Result<Self, ConfigError> {
        // Compose sets a variable that has no value to "", which means that there is no override.
        environment
            .retain(|(name, value)| !value.is_empty() && (is_override(name) || is_near_miss(name)));
        let unused = RefCell::new(environment.iter().map(|(name, _)| name.clone()).collect());
        environment.retain(|(name, _)| is_override(name));
        // Values stay text here: the crate's own parsing would turn the password 007 into 7.
        let layer = config::Environment::with_prefix(PREFIX)
            .prefix_separator("_")
            .separator("__")
            .source(Some(environment.into_iter().collect()));
        let overrides = config::Config::builder()
            .add_source(layer)
            .build()
            .map_err(|cause| ConfigError {
                place: "the environment".to_owned(),
                problem: cause.to_string(),
            })?;
        Ok(Self {
            path: path.to_owned(),
            text: text::decode(bytes)
                .split_inclusive('\n')
                .map(with_plain_spaces)
                .collect(),
            overrides,
            unused,
        })
    }

    /// The message never quotes the file, which may hold a password.
    pub fn parse(&self) -> Result<DeTable<'_>, ConfigError> {
        DeTable::parse(&self.text).map(toml::Spanned::into_inner).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = self.text.lines().nth(self.line_of(offset) - 1).unwrap_or_default();
            let setting = line.split('#').next().unwrap_or_default();
            let fix = if setting.contains(['“', '”', '‘', '’', '＝', '\u{FFFD}']) {
                "retype its quotes and equals sign as plain ASCII"
            } else if setting.contains('\\') {
                "write a text with backslashes in single quotes"
            } else if error.message().contains("duplicate") {
                "remove one of the two; a table that repeats, such as [[port]] or [[read]], has double brackets"
            } else {
                "a line is `key = value`, with text and durations in double quotes"
            };
            self.error_at(offset, format!("{}; {fix}", error.message().trim_end().replace('\n', "; ")))
        })
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn line_of(&self, offset: usize) -> usize {
        1 + self
            .text
            .bytes()
            .take(offset)
            .filter(|&byte| byte == b'\n')
            .count()
    }

    pub fn error_at(&self, offset: usize, problem: String) -> ConfigError {
        ConfigError {
            place: format!("{}:{}", self.path.display(), self.line_of(offset)),
            problem,
        }
    }

    /// Relative paths start at the config file.
    pub fn resolve(&self, path: &str) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// The variable that overrides a key, and its value.
    pub fn variable(&self, table: &str, key: &str) -> Option<(String, String)> {
        let value = self.overrides.get_string(&format!("{table}.{key}")).ok()?;
        let name = format!("{PREFIX}_{table}__{key}").to_uppercase();
        self.unused.borrow_mut().remove(&name);
        Some((name, value))
    }

    pub fn unused_variables(&self) -> Vec<String> {
        let warning = |name| {
            format!(
                "the variable {name} names no config key, and is ignored; the form is {PREFIX}_TABLE__KEY"
            )
        };
        self.unused.borrow().iter().map(warning).collect()
    }
}

/// Warns of variables that no key has used. Otherwise a token with one underscore too few would be
/// ignored silently.
fn is_near_miss(name: &str) -> bool {
    [
        "GATEWAY",
        "MQTT",
        "SPARKPLUG",
        "MODBUS_TCP",
        "HTTP",
        "ARCHIVE",
    ]
    .iter()
    .any(|table| name.starts_with(&format!("{PREFIX}_{table}_")))
}

/// Web pages indent with no-break spaces. Those within a text are left as they are.
fn with_plain_spaces(line: &str) -> String {
    let (start, rest) = line.split_at(line.find(['"', '\'']).unwrap_or(line.len()));
    start.replace(['\u{A0}', '\u{3000}'], " ") + rest
}

fn is_override(name: &str) -> bool {
    let is_word = |word: &str| {
        !word.is_empty()
            && word
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    let parts = name
        .strip_prefix(PREFIX)
        .and_then(|rest| rest.strip_prefix('_')?.split_once("__"));
    parts.is_some_and(|(table, key)| is_word(table) && is_word(key) && !key.contains("__"))
}
