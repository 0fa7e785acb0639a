//! Reads a profile file: its head and its reads.

use std::path::Path;
use std::time::Duration;

use super::field::{Layout, ORDERS};
use super::{alarms, values};
use crate::config::section::Section;
use crate::config::source::Source;
use crate::config::{BAUD_RATES, ConfigError, is_name};
use crate::model::{Level, Quantity};
use crate::profile::file::{Map, Read};
use crate::profile::{Addressing, LineSettings, Table};
use crate::rtu::Parity;

const KEYS: [&str; 16] = [
    "name",
    "title",
    "baud",
    "parity",
    "stop_bits",
    "pause",
    "address_unit",
    "word_order",
    "byte_order",
    "min_voltage_v",
    "max_voltage_v",
    "max_cell_voltage_v",
    "maps_every_protection",
    "read",
    "values",
    "alarms",
];
/// The register map has room for this many characters.
const MAX_NAME_LEN: usize = 32;
const MAX_READS: usize = 32;
const MAX_WORDS_CHARS: usize = 64;

pub fn parse(path: &Path, bytes: &[u8]) -> Result<Map, ConfigError> {
    let source = Source::new(path, bytes, Vec::new())?;
    let document = source.parse()?;
    let root = Section::root(&source, &document, &KEYS)?;
    let units = [
        ("register", Addressing::Standard),
        ("byte", Addressing::Bytes),
    ];
    let addressing = root.choice("address_unit", &units)?.unwrap_or_default();
    let layout = Layout {
        reads: reads(&root, addressing)?,
        addressing,
        has_low_word_first: root.choice("word_order", &ORDERS)?.unwrap_or(false),
        has_low_byte_first: root.choice("byte_order", &ORDERS)?.unwrap_or(false),
    };
    let name = root
        .text("name", name)?
        .unwrap_or_else(|| name_of_file(path));
    let max_volts = root
        .number("max_voltage_v", 2.0..=6000.0)?
        .unwrap_or(2000.0);
    let default = LineSettings::DEFAULT;
    let mut map = Map {
        text: source.text().to_owned(),
        path: None,
        title: root.text("title", words)?.unwrap_or_else(|| name.clone()),
        name,
        line: LineSettings {
            baud: root.integer("baud", BAUD_RATES)?.unwrap_or(default.baud),
            parity: root
                .choice("parity", &Parity::ALL)?
                .unwrap_or(default.parity),
            stop_bits: root
                .integer("stop_bits", 1..=2)?
                .unwrap_or(default.stop_bits),
        },
        pause: root
            .duration("pause", Duration::ZERO..=Duration::from_secs(5))?
            .unwrap_or_default(),
        addressing,
        maps_every_protection: root.flag("maps_every_protection")?,
        volts: root
            .number("min_voltage_v", 0.0..=max_volts)?
            .unwrap_or(1.0)..=max_volts,
        max_cell_volts: root
            .number("max_cell_voltage_v", 1.0..=65.0)?
            .unwrap_or(20.0),
        alarms: alarms::read(&root, &layout)?,
        reads: layout.reads.clone(),
        values: Vec::new(),
        cell_count: None,
        cell_voltages: None,
        cell_temperatures: None,
        probes: Vec::new(),
        serials: Vec::new(),
    };
    values::add(&mut map, &root, &layout)?;
    if map.maps_every_protection && !can_feed(&map) {
        let problem = "a feed needs voltage_v, soc_percent and [[alarms]] with protections; add them, or remove this line";
        return Err(root.error("maps_every_protection", problem));
    }
    Ok(map)
}

fn can_feed(map: &Map) -> bool {
    let signs = map.alarms.iter().flat_map(|group| &group.signs);
    let mut levels = signs
        .filter_map(|sign| sign.alarm.as_ref()?.level)
        .chain(map.alarms.iter().map(|it| it.level));
    levels.any(|level| level == Level::Protection)
        && [Quantity::Voltage, Quantity::Soc]
            .iter()
            .all(|&it| map.field(it).is_some())
}

fn name(text: &str) -> Result<String, String> {
    let is_valid = is_name(text) && text.len() <= MAX_NAME_LEN;
    let advice = || format!("use 1 to {MAX_NAME_LEN} of A-Z, a-z, 0-9, _ and -");
    is_valid.then(|| text.to_owned()).ok_or_else(advice)
}

fn name_of_file(path: &Path) -> String {
    let stem = path
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .replace([' ', '.'], "-");
    let plain = String::from_iter(
        stem.chars()
            .filter(|it| is_name(&it.to_string()))
            .take(MAX_NAME_LEN),
    );
    name(&plain).unwrap_or_else(|_| "custom".to_owned())
}

/// A short text for people.
pub fn words(text: &str) -> Result<String, String> {
    let fits =
        (1..=MAX_WORDS_CHARS).contains(&text.chars().count()) && !text.contains(char::is_control);
    fits.then(|| text.to_owned())
        .ok_or_else(|| format!("write 1 to {MAX_WORDS_CHARS} characters, on one line"))
}

/// The reads of every poll come first.
fn reads(root: &Section<'_>, addressing: Addressing) -> Result<Vec<Read>, ConfigError> {
    let sections = root.tables("read", &["function", "address", "count", "every"])?;
    if let Some(extra) = sections.get(MAX_READS) {
        return Err(extra.error(
            "address",
            format!("there are more than {MAX_READS} reads; join some"),
        ));
    }
    let mut reads = sections
        .iter()
        .map(|it| read(it, addressing))
        .collect::<Result<Vec<_>, _>>()?;
    reads.sort_by_key(|read| read.every.is_some());
    if reads.first().is_none_or(|read| read.every.is_some()) {
        let problem = "nothing is read in every poll; add a [[read]] with function, address and count, and without `every`";
        return Err(root.error("read", problem));
    }
    Ok(reads)
}

fn read(section: &Section<'_>, addressing: Addressing) -> Result<Read, ConfigError> {
    let table = section
        .integer("function", 1..=4)?
        .and_then(Table::of_function)
        .unwrap_or(Table::Holding);
    let address = section
        .integer("address", 0..=u16::MAX)?
        .ok_or_else(|| section.missing("address", "address = 0"))?;
    let most = if table.has_bits() { 2000 } else { 125 };
    let count = section
        .integer("count", 1..=most)?
        .ok_or_else(|| section.missing("count", "count = 10"))?;
    if address.checked_add(count - 1).is_none() {
        return Err(section.error("count", "the read runs past address 65535; shorten it"));
    }
    let request = table.read(address, count);
    let odd = || {
        section.error(
            "address",
            "a read starts at a whole register; write an even address",
        )
    };
    let (_, start) = addressing.locate(&request).ok_or_else(odd)?;
    let every = section.duration(
        "every",
        Duration::from_secs(1)..=Duration::from_secs(86_400),
    )?;
    Ok(Read {
        request,
        table,
        start,
        count,
        every,
    })
}
