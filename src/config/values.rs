//! Single values from their text.

use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use humantime::format_duration;
use ipnet::IpNet;

use super::section::Section;
use super::{ConfigError, closest, source};

/// A value, or what to write instead.
pub type Parsed<T> = Result<T, String>;

const MAX_NAME_LEN: usize = 64;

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

    /// From `key`, or from the file that `file_key` names. The environment wins over the config file.
    pub(super) fn read(section: &Section<'_>, key: &str, file_key: &str) -> Result<Option<Self>, ConfigError> {
        let inline = section.text(key, |text| Ok(Self::new(text)))?;
        let file = section.path(file_key)?.filter(|_| section.is_overridden(file_key) || !section.is_overridden(key));
        let Some(file) = file else { return Ok(inline) };
        if inline.is_some() && section.is_overridden(key) == section.is_overridden(file_key) {
            return Err(section.error(file_key, format!("`{key}` is set too; remove one of them")));
        }
        let bytes = source::read(&file).map_err(|error| section.error(file_key, error))?;
        match crate::text::decode(&bytes) {
            text if text.contains('\u{FFFD}') => Err(section.error(file_key, "save that file as UTF-8")),
            text => Ok(Some(Self::new(text.trim_end_matches('\n')))),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// Whether `text` is safe as a topic level, as a label and in a URL.
pub fn is_name(text: &str) -> bool {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    is_plain && (1..=MAX_NAME_LEN).contains(&text.len())
}

pub fn name(text: &str) -> Parsed<String> {
    if is_name(text) {
        return Ok(text.to_owned());
    }
    Err(format!("{text:?} is no name; use 1 to {MAX_NAME_LEN} of A-Z, a-z, 0-9, _ and -"))
}

pub fn choice<T: Copy>(word: &str, choices: &[(&str, T)]) -> Parsed<T> {
    let number = |text: &str| text.trim().parse::<f64>().ok();
    let is_meant =
        |name: &str| name.eq_ignore_ascii_case(word.trim()) || number(name).is_some_and(|it| Some(it) == number(word));
    let found = choices.iter().find(|(name, _)| is_meant(name));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        format!("{word:?} is not known; {}", closest(word, &names))
    })
}

pub fn within<T: FromStr + PartialOrd>(text: &str, range: &RangeInclusive<T>, wanted: &str) -> Parsed<T> {
    let value = text.trim().parse().ok().filter(|value| range.contains(value));
    value.ok_or_else(|| format!("write {wanted}, not {text}"))
}

pub fn duration(text: &str, range: &RangeInclusive<Duration>) -> Parsed<Duration> {
    // Not lower-cased as a whole, since "1M" is a month.
    let duration = humantime::parse_duration(&text.trim().replace("MS", "ms").replace('S', "s"))
        .map_err(|_| format!("{text:?} is no duration; write a number and a unit, such as \"500ms\" or \"2s\""))?;
    if range.contains(&duration) {
        return Ok(duration);
    }
    Err(format!("write {} to {}, not {text:?}", format_duration(*range.start()), format_duration(*range.end())))
}

pub fn size(text: &str) -> Parsed<u64> {
    const UNITS: [(&str, u64); 6] =
        [("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30), ("kB", 1000), ("MB", 1_000_000), ("GB", 1_000_000_000)];
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let bytes = number.parse::<u64>().ok().and_then(|number| number.checked_mul(choice(unit, &UNITS).ok()?));
    bytes
        .filter(|&bytes| bytes >= 1 << 18)
        .ok_or_else(|| format!("write \"256KiB\" or more, such as \"2GiB\", not {text:?}"))
}

pub fn network(text: &str) -> Parsed<IpNet> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| format!("{text:?} is no network; write an address or a range such as \"192.168.1.0/24\""))
}

/// Splits `host:port` or `[v6]:port`. The host keeps its brackets.
pub fn host_and_port(text: &str) -> Option<(&str, Option<u16>)> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, Some(port.parse().ok().filter(|&port| port != 0)?)),
        _ => (text, None),
    };
    let is_name = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    let v6 = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')?.parse::<std::net::Ipv6Addr>().ok());
    ((is_name && !host.is_empty()) || v6.is_some()).then_some((host, port))
}
