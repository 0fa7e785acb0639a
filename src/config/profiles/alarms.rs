//! Reads a profile file's `[[alarms]]`.

use super::field::{self, Layout};
use super::file::words;
use crate::config::ConfigError;
use crate::config::section::Section;
use crate::model::{Alarm, AlarmCode, Level, Status};
use crate::profile::file::{AlarmGroup, Sign, Type, When};

const GROUP_KEYS: [&str; 6] = ["type", "count", "mask", "level", "bits", "values"];
const MEANING_KEYS: [&str; 4] = ["code", "name", "level", "status"];
const LEVELS: [(&str, Level); 2] = [
    ("warning", Level::Warning),
    ("protection", Level::Protection),
];
const MAX_GROUPS: usize = 64;
const MAX_SIGNS: usize = 256;

pub fn read(root: &Section<'_>, layout: &Layout) -> Result<Vec<AlarmGroup>, ConfigError> {
    let sections = root.tables("alarms", &[&field::KEYS[..], &GROUP_KEYS].concat())?;
    if let Some(extra) = sections.get(MAX_GROUPS) {
        return Err(extra.error(
            "address",
            format!("there are more than {MAX_GROUPS} [[alarms]]; join some"),
        ));
    }
    sections
        .iter()
        .map(|section| group(section, layout))
        .collect()
}

fn group(section: &Section<'_>, layout: &Layout) -> Result<AlarmGroup, ConfigError> {
    let table = layout.table(section, true)?;
    let kind = match table.has_bits() {
        true if section.has("type") => {
            return Err(section.error(
                "type",
                "coils have no type; write their number, as in count = 8",
            ));
        }
        true => Type::Bits(section.integer("count", 1..=64)?.unwrap_or(1)),
        false if section.has("count") => {
            return Err(section.error(
                "count",
                "only coils have a count; write type = \"u32\" for two registers",
            ));
        }
        false => Type::Unsigned(field::kind(section)?.width() as u8),
    };
    let mut group = AlarmGroup {
        field: layout.field(section, (table, kind, 1), false)?,
        address: field::address(section)?,
        mask: section
            .integer("mask", 1..=kind.all_bits())?
            .unwrap_or(kind.all_bits()),
        level: section
            .choice("level", &LEVELS)?
            .ok_or_else(|| section.missing("level", "level = \"protection\""))?,
        signs: Vec::new(),
    };
    if section.has("bits") && section.has("values") {
        return Err(section.error(
            "values",
            "use either bits or values; for both, write two [[alarms]] with a mask each",
        ));
    }
    let entries = |key, own_keys: &[_], example| {
        section.one_or_more(key, &[&MEANING_KEYS[..], own_keys].concat(), example)
    };
    for entry in entries(
        "bits",
        &["bit", "cells", "inverted"],
        "[{ bit = 0, code = \"cell_overvoltage\" }]",
    )? {
        add_bits(&mut group, &entry)?;
    }
    for entry in entries("values", &["value"], "[{ value = 4, name = \"locked\" }]")? {
        let value = entry
            .integer("value", 0..=kind.all_bits())?
            .ok_or_else(|| entry.missing("value", "value = 4"))?;
        if value & !group.mask != 0 {
            return Err(entry.error(
                "value",
                "it has bits outside the mask, so it can never come; change one of the two",
            ));
        }
        group
            .signs
            .push(sign(&entry, When::Equal(value), group.level, None)?);
    }
    if group.signs.len() > MAX_SIGNS {
        return Err(section.error(
            "address",
            format!("it has more than {MAX_SIGNS} bits or values; remove some"),
        ));
    }
    Ok(group)
}

fn add_bits(group: &mut AlarmGroup, entry: &Section<'_>) -> Result<(), ConfigError> {
    let bit_count = group.field.kind.bit_count() as u8;
    let first = entry
        .integer("bit", 0..=bit_count - 1)?
        .ok_or_else(|| entry.missing("bit", "bit = 0"))?;
    let cells = entry.integer("cells", 1..=bit_count - first)?;
    let when = if entry.flag("inverted")? {
        When::Clear
    } else {
        When::Set
    };
    for index in 0..cells.unwrap_or(1) {
        if group.mask >> (first + index) & 1 == 0 {
            return Err(entry.error(
                "bit",
                "it is outside the mask, so it would never count; change one of the two",
            ));
        }
        let cell = cells.map(|_| u16::from(index) + 1);
        group
            .signs
            .push(sign(entry, when(first + index), group.level, cell)?);
    }
    Ok(())
}

fn sign(
    entry: &Section<'_>,
    when: When,
    group_level: Level,
    cell: Option<u16>,
) -> Result<Sign, ConfigError> {
    let codes = Vec::from_iter(AlarmCode::ALL.iter().map(|&code| (code.key(), code)));
    let (code, name) = (entry.choice("code", &codes)?, entry.text("name", words)?);
    let own_level = entry.choice("level", &LEVELS)?;
    let status = entry.choice("status", &Status::ALL.map(|status| (status.key(), status)))?;
    if cell.is_some() && !code.is_some_and(|code| AlarmCode::PER_CELL.contains(&code)) {
        let codes = AlarmCode::PER_CELL.map(AlarmCode::key).join(", ");
        return Err(entry.error(
            "cells",
            format!("it needs a code that names a cell: {codes}"),
        ));
    }
    if code.is_none() && name.is_none() {
        if matches!(when, When::Clear(_)) && status.is_none() {
            return Err(entry.error(
                "inverted",
                "it changes nothing here; add a code, a name or a status",
            ));
        }
        if own_level.is_some() {
            return Err(entry.error("level", "only an alarm has a level; add a code or a name"));
        }
        return Ok(Sign {
            when,
            alarm: None,
            status: status.unwrap_or(Status::Normal),
        });
    }
    let level = own_level.unwrap_or(group_level);
    let code = code.unwrap_or(AlarmGroup::other_code(level));
    let usual = Sign::of(
        when,
        Alarm {
            code,
            cell,
            level: Some(level),
            name: name.map(Into::into),
        },
    );
    let status = status.unwrap_or(usual.status);
    if level == Level::Protection && status.allows_charge() && status.allows_discharge() {
        let problem = "a protection must stop a current; write no_charge, no_discharge, standby or fault, or level = \"warning\"";
        return Err(entry.error("status", problem));
    }
    Ok(Sign { status, ..usual })
}
