//! Readings and findings for people.

use std::fmt::Display;

use super::Finding;
use crate::model::{Decimal, Reading};
use crate::profile::{Profile, Role};
use crate::rtu::{Parity, Seed};
use crate::{config, text};

const CELLS_A_ROW: usize = 10;

pub fn spaced(items: impl Iterator<Item = impl Display>) -> String {
    items
        .map(|item| item.to_string())
        .collect::<Vec<_>>()
        .join(" ")
}

pub fn place(profile: &Profile, address: u8, channel: u8) -> String {
    let channel = if profile.channels > 1 {
        format!(", channel {channel}")
    } else {
        String::new()
    };
    format!("{} at address {address}{channel}", profile.name)
}

/// Each thing that a reading has, as a name and a value.
pub fn fields(reading: &Reading) -> Vec<[String; 2]> {
    let texts = [
        ("Serial", reading.serial.as_deref()),
        ("Revision", reading.revision),
        ("Status", reading.status.map(|status| status.key())),
    ];
    let mut fields: Vec<_> = texts
        .into_iter()
        .filter_map(|(name, text)| Some([name, text?].map(String::from)))
        .collect();
    fields.extend(reading.values().map(|(quantity, value)| {
        let spec = quantity.spec();
        [
            spec.title.to_owned(),
            format!("{value} {}", spec.unit.symbol())
                .trim_end()
                .to_owned(),
        ]
    }));
    for (spec, cells) in reading
        .cells()
        .into_iter()
        .filter(|(_, cells)| !cells.is_empty())
    {
        let decimals = usize::from(spec.decimals);
        for (row, cells) in cells.chunks(CELLS_A_ROW).enumerate() {
            let text = |counts| format!("{:.decimals$}", Decimal::new(counts, spec.decimals));
            let values = spaced(
                cells
                    .iter()
                    .map(|cell| cell.map_or_else(|| "-".to_owned(), text)),
            );
            let (first, last) = (row * CELLS_A_ROW + 1, row * CELLS_A_ROW + cells.len());
            fields.push([
                format!("{}s {first}-{last}", spec.title),
                format!("{values} {}", spec.unit.symbol()),
            ]);
        }
    }
    let advice = |example| {
        [
            "Doubt".to_owned(),
            format!("{example}; check its address, type, scale and offset"),
        ]
    };
    fields.extend(reading.doubts.iter().map(advice));
    match reading.alarms.as_deref() {
        Some([]) => fields.push(["Alarms", "none"].map(String::from)),
        alarms => fields.extend(
            alarms
                .into_iter()
                .flatten()
                .map(|alarm| ["Alarm".to_owned(), alarm.to_string()]),
        ),
    }
    fields
}

pub fn table(reading: &Reading) -> String {
    text::columns(
        &fields(reading)
            .into_iter()
            .map(|[name, value]| [format!("  {name}"), value])
            .collect::<Vec<_>>(),
    )
}

/// A config that serves all that was found on these lines.
pub fn config_for(lines: &[(config::Line, Role, Vec<Finding>)]) -> String {
    let mut out = vec![
        "[gateway]\nname = \"site-1\"\n".to_owned(),
        "# [mqtt]\n# url = \"mqtt://127.0.0.1:1883\"\n".to_owned(),
        "[modbus_tcp]\nlisten = \"127.0.0.1:5020\"\n".to_owned(),
        "[archive]\nsize = \"512MiB\"\n".to_owned(),
        "[http]\nlisten = \"127.0.0.1:9502\"".to_owned(),
    ];
    let mut number = 0;
    for (line, role, findings) in lines {
        // A relative path would be taken from wherever the config is saved.
        let path = match &line.endpoint {
            config::Endpoint::Serial(path) => std::path::absolute(path)
                .as_ref()
                .unwrap_or(path)
                .display()
                .to_string(),
            _ => line.path.to_string(),
        };
        let timing = line.timing;
        out.push(format!(
            "\n[[port]]\npath = {}\nbaud = {}\nrole = {:?}",
            serde_json::Value::from(path),
            timing.baud,
            role.key()
        ));
        let parity = Parity::ALL
            .iter()
            .find(|&&(_, parity)| parity == timing.parity && parity != Parity::None);
        out.extend(parity.map(|(parity, _)| format!("parity = {parity:?}")));
        out.extend((timing.stop_bits == 2).then(|| "stop_bits = 2".to_owned()));
        out.extend((line.echo == Some(true)).then(|| "echo = true".to_owned()));
        out.extend(line.rs485.map(|_| "rs485 = true".to_owned()));
        for finding in findings {
            out.push(format!("\n# {finding}"));
            let channels = finding
                .readings
                .keys()
                .copied()
                .chain(finding.readings.is_empty().then_some(1));
            for (index, channel) in channels.enumerate() {
                out.extend((index > 0).then(String::new));
                number += 1;
                let (profile, address) = (&finding.profile.name, finding.address);
                out.push(format!(
                    "[[port.battery]]\nname = \"{profile}-{number}\"\nprofile = {}\naddress = {address}",
                    serde_json::Value::from(finding.profile.reference())
                ));
                out.extend((finding.profile.channels > 1).then(|| format!("channel = {channel}")));
                out.extend(
                    (finding.seed != Seed::STANDARD)
                        .then(|| format!("crc = {:?}", finding.seed.name)),
                );
                out.extend((number <= 247).then(|| format!("unit_id = {number}")));
            }
        }
    }
    out.join("\n") + "\n"
}
