//! Reads one table's keys by their exact types, with the environment layered over the file.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::source::Source;
use super::{ConfigError, closest, values};

type Result<T> = std::result::Result<T, ConfigError>;

/// A value's text, and its type where it came from the file.
struct Scalar {
    text: String,
    kind: Option<&'static str>,
}

#[derive(Clone)]
pub struct Section<'a> {
    source: &'a Source,
    name: String,
    table: Option<&'a DeTable<'a>>,
    offset: usize,
    keys: Vec<&'static str>,
}

impl<'a> Section<'a> {
    pub fn root(source: &'a Source, table: &'a DeTable<'a>, keys: &[&'static str]) -> Result<Self> {
        Self {
            source,
            name: String::new(),
            table: Some(table),
            offset: 0,
            keys: keys.to_vec(),
        }
        .checked()
    }

    /// A `[table]`, which may be absent.
    pub fn table(&self, name: &str, keys: &[&'static str]) -> Result<Self> {
        match self.value(name) {
            Some(value) if !value.get_ref().is_table() => {
                Err(self.error(name, format!("write it as [{name}]")))
            }
            value => self.child(name, value, keys),
        }
    }

    /// Each `[[table]]` of this name.
    pub fn tables(&self, name: &str, keys: &[&'static str]) -> Result<Vec<Self>> {
        match self.value(name).map(|value| value.get_ref().as_array()) {
            None => Ok(Vec::new()),
            Some(Some(items)) if items.iter().all(|item| item.get_ref().is_table()) => items
                .iter()
                .map(|item| self.child(name, Some(item), keys))
                .collect(),
            Some(_) => Err(self.error(
                name,
                format!("write it with double brackets: [[{}]]", self.path_of(name)),
            )),
        }
    }

    /// A key that holds one table, or a list of them.
    pub fn one_or_more(
        &self,
        name: &str,
        keys: &[&'static str],
        example: &str,
    ) -> Result<Vec<Self>> {
        match self.value(name) {
            Some(value) if value.get_ref().is_table() => {
                Ok(vec![self.child(name, Some(value), keys)?])
            }
            Some(value)
                if !value
                    .get_ref()
                    .as_array()
                    .is_some_and(|it| it.iter().all(|it| it.get_ref().is_table())) =>
            {
                Err(self.error(name, format!("write it as {example}")))
            }
            _ => self.tables(name, keys),
        }
    }

    /// Whether the file or the environment says anything of this table.
    pub fn is_present(&self) -> bool {
        self.table.is_some() || self.keys.iter().any(|key| self.has(key))
    }

    pub fn has(&self, key: &str) -> bool {
        self.value(key).is_some() || self.variable(key).is_some()
    }

    pub fn is_overridden(&self, key: &str) -> bool {
        self.variable(key).is_some()
    }

    /// The line of a key, or else of its table.
    pub fn line(&self, key: &str) -> usize {
        self.source.line_of(self.offset_of(key))
    }

    pub fn error(&self, key: &str, problem: impl Display) -> ConfigError {
        match self.variable(key) {
            Some((place, _)) => ConfigError {
                place,
                problem: problem.to_string(),
            },
            None => self.source.error_at(
                self.offset_of(key),
                format!("{}: {problem}", self.path_of(key)),
            ),
        }
    }

    /// Reads a text with `parse`. Its error must not quote a value that may be secret.
    pub fn text<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> values::Parsed<T>,
    ) -> Result<Option<T>> {
        self.read(key, &["string"], "a text in double quotes", |text| {
            if text.contains('\u{FFFD}') {
                return Err(
                    "it has letters in an unknown encoding; save the file as UTF-8".to_owned(),
                );
            }
            parse(text)
        })
    }

    /// Reads a text, or a number without quotes, with `parse`.
    pub fn text_or_integer<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> values::Parsed<T>,
    ) -> Result<Option<T>> {
        self.read(
            key,
            &["string", "integer"],
            "a text in double quotes",
            parse,
        )
    }

    pub fn required<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> values::Parsed<T>,
        example: &str,
    ) -> Result<T> {
        self.text(key, parse)?
            .ok_or_else(|| self.missing(key, example))
    }

    pub fn missing(&self, key: &str, example: &str) -> ConfigError {
        self.error(key, format!("it is missing; add a line such as {example}"))
    }

    pub fn path(&self, key: &str) -> Result<Option<PathBuf>> {
        self.text(key, |path| Ok(self.resolve(path)))
    }

    pub fn resolve(&self, path: &str) -> PathBuf {
        self.source.resolve(path)
    }

    /// One of a few words, in any case. A bare `2` or `2.0` counts as the word "2.0".
    pub fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let kinds = ["string", "integer", "float", "boolean"];
        self.read(key, &kinds, "a word in double quotes", |word| {
            values::choice(word, choices)
        })
    }

    pub fn flag(&self, key: &str) -> Result<bool> {
        let parse = |word: &str| values::choice(word, &[("true", true), ("false", false)]);
        Ok(self
            .read(key, &["boolean", "string"], "true or false", parse)?
            .unwrap_or(false))
    }

    pub fn integer<T>(&self, key: &str, range: RangeInclusive<T>) -> Result<Option<T>>
    where
        T: std::str::FromStr + PartialOrd + Display,
    {
        let wanted = format!("a whole number from {} to {}", range.start(), range.end());
        self.read(key, &["integer", "string"], &wanted, |text| {
            values::within(text, &range, &wanted)
        })
    }

    pub fn number(&self, key: &str, range: RangeInclusive<f64>) -> Result<Option<f64>> {
        let wanted = format!("a number from {} to {}", range.start(), range.end());
        self.read(key, &["integer", "float", "string"], &wanted, |text| {
            values::within(text, &range, &wanted)
        })
    }

    pub fn duration(&self, key: &str, range: RangeInclusive<Duration>) -> Result<Option<Duration>> {
        let wanted = "a duration in double quotes, such as \"500ms\" or \"2s\"";
        self.read(key, &["string"], wanted, |text| {
            values::duration(text, &range)
        })
    }

    /// An array of texts; from the environment, a list with commas.
    pub fn list<T>(&self, key: &str, parse: impl Fn(&str) -> values::Parsed<T>) -> Result<Vec<T>> {
        let parse_all = |list: &str| {
            list.split(',')
                .map(str::trim)
                .filter(|item| !item.is_empty())
                .map(&parse)
                .collect()
        };
        Ok(self
            .read(
                key,
                &["array", "string"],
                "a list in square brackets",
                parse_all,
            )?
            .unwrap_or_default())
    }

    /// One whole number, or a list of them.
    pub fn integers(&self, key: &str, range: RangeInclusive<i64>) -> Result<Vec<i64>> {
        let wanted = format!("whole numbers from {} to {}", range.start(), range.end());
        let parse = |list: &str| {
            list.split_terminator(',')
                .map(|it| values::within(it, &range, &wanted))
                .collect()
        };
        Ok(self
            .read(key, &["integer", "array"], &wanted, parse)?
            .unwrap_or_default())
    }

    fn read<T>(
        &self,
        key: &str,
        kinds: &[&str],
        wanted: &str,
        parse: impl FnOnce(&str) -> values::Parsed<T>,
    ) -> Result<Option<T>> {
        let from_variable = self
            .variable(key)
            .map(|(_, text)| Scalar { text, kind: None });
        let Some(scalar) =
            from_variable.or_else(|| self.value(key).map(|value| scalar(value.get_ref())))
        else {
            return Ok(None);
        };
        match scalar.kind {
            Some(kind) if !kinds.contains(&kind) => {
                Err(self.error(key, format!("write {wanted}, not this {kind}")))
            }
            _ => parse(&scalar.text)
                .map(Some)
                .map_err(|problem| self.error(key, problem)),
        }
    }

    fn child(
        &self,
        name: &str,
        value: Option<&'a Spanned<DeValue<'a>>>,
        keys: &[&'static str],
    ) -> Result<Self> {
        Self {
            source: self.source,
            name: self.path_of(name),
            table: value.and_then(|value| value.get_ref().as_table()),
            offset: value.map_or(0, |value| value.span().start),
            keys: keys.to_vec(),
        }
        .checked()
    }

    fn checked(self) -> Result<Self> {
        let keys = self.table.into_iter().flat_map(|table| table.keys());
        match keys
            .filter(|key| !self.keys.contains(&&**key.get_ref()))
            .min_by_key(|key| key.span().start)
        {
            Some(key) => {
                let (name, advice) = (
                    self.path_of(key.get_ref()),
                    closest(key.get_ref(), &self.keys),
                );
                Err(self
                    .source
                    .error_at(key.span().start, format!("unknown key `{name}`; {advice}")))
            }
            None => Ok(self),
        }
    }

    fn value(&self, key: &str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.table?.get(key)
    }

    fn variable(&self, key: &str) -> Option<(String, String)> {
        let is_overridable = !self.name.is_empty() && !self.name.starts_with("port");
        is_overridable.then(|| self.source.variable(&self.name, key))?
    }

    fn offset_of(&self, key: &str) -> usize {
        self.value(key)
            .map_or(self.offset, |value| value.span().start)
    }

    fn path_of(&self, key: &str) -> String {
        if self.name.is_empty() {
            key.to_owned()
        } else {
            format!("{}.{key}", self.name)
        }
    }
}

fn scalar(value: &DeValue<'_>) -> Scalar {
    let text = match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(integer) => i64::from_str_radix(integer.as_str(), integer.radix())
            .map_or_else(|_| integer.to_string(), |integer| integer.to_string()),
        DeValue::Float(float) => float.as_str().to_owned(),
        DeValue::Boolean(flag) => flag.to_string(),
        DeValue::Array(items) => items
            .iter()
            .map(|item| scalar(item.get_ref()).text)
            .collect::<Vec<_>>()
            .join(","),
        DeValue::Datetime(_) | DeValue::Table(_) => value.type_str().to_owned(),
    };
    Scalar {
        text,
        kind: Some(value.type_str()),
    }
}
