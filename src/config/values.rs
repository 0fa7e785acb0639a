//! Single values from their text.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use humantime::format_duration;
use hyper::http::uri::Authority;
use ipnet::IpNet;

use super::closest;

/// A value, or a sentence that tells the user what to write.
pub type Parsed<T> = Result<T, String>;

const MAX_NAME_LEN: usize = 64;

/// Whether `text` is safe as a topic level, as a label and in a URL.
pub fn is_name(text: &str) -> bool {
    let is_plain = text
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    is_plain && (1..=MAX_NAME_LEN).contains(&text.len())
}

pub fn name(text: &str) -> Parsed<String> {
    if is_name(text) {
        return Ok(text.to_owned());
    }
    Err(format!(
        "{text:?} is not a valid name; use 1 to {MAX_NAME_LEN} of A-Z, a-z, 0-9, _ and -"
    ))
}

pub fn choice<T: Copy>(word: &str, choices: &[(&str, T)]) -> Parsed<T> {
    let number = |text: &str| text.trim().parse::<f64>().ok();
    let is_meant = |name: &str| {
        name.eq_ignore_ascii_case(word.trim())
            || number(name).is_some_and(|it| Some(it) == number(word))
    };
    let found = choices.iter().find(|(name, _)| is_meant(name));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        format!("{word:?} is not known; {}", closest(word, &names))
    })
}

pub fn within<T: FromStr + PartialOrd>(
    text: &str,
    range: &RangeInclusive<T>,
    wanted: &str,
) -> Parsed<T> {
    let value = text
        .trim()
        .parse()
        .ok()
        .filter(|value| range.contains(value));
    value.ok_or_else(|| format!("write {wanted}, not {text}"))
}

pub fn duration(text: &str, range: &RangeInclusive<Duration>) -> Parsed<Duration> {
    // The text is not changed to lower case as a whole, since "1M" is a month and "1m" a minute.
    let duration = humantime::parse_duration(&text.trim().replace("MS", "ms").replace('S', "s"))
        .map_err(|_| {
            format!(
                "{text:?} is not a duration; write a number and a unit, such as \"500ms\" or \"2s\""
            )
        })?;
    if range.contains(&duration) {
        return Ok(duration);
    }
    Err(format!(
        "write {} to {}, not {text:?}",
        format_duration(*range.start()),
        format_duration(*range.end())
    ))
}

pub fn size(text: &str) -> Parsed<u64> {
    // A number without a unit is more likely a mistake than a count of bytes.
    let has_unit = text.contains(char::is_alphabetic);
    let size = text.trim().parse::<ByteSize>().ok().filter(|_| has_unit);
    size.map(|size| size.as_u64())
        .filter(|bytes| (1 << 18..u64::MAX).contains(bytes))
        .ok_or_else(|| format!("write \"256KiB\" or more, such as \"2GiB\", not {text:?}"))
}

pub fn network(text: &str) -> Parsed<IpNet> {
    let network = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| {
        format!("{text:?} is not a network; write an address or a range such as \"192.168.1.0/24\"")
    })
}

/// Splits `host:port` or `[v6]:port`. The host keeps its brackets.
pub fn host_and_port(text: &str) -> Option<(String, Option<u16>)> {
    let authority: Authority = text.parse().ok()?;
    let (host, port) = (
        authority.host(),
        authority.port_u16().filter(|&port| port != 0),
    );
    let is_name = !host.is_empty()
        && host
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    let is_v6 = host.starts_with('[')
        && host
            .trim_matches(['[', ']'])
            .parse::<std::net::Ipv6Addr>()
            .is_ok();
    // The parser also takes a user name, and ignores a port that is no number.
    let is_whole = text.starts_with(host) && (port.is_some() || text == host);
    ((is_name || is_v6) && is_whole).then(|| (host.to_owned(), port))
}
