//! A `[[port.feed]]` table.

use super::{Battery, Claims, Port};
use crate::config::section::Section;
use crate::config::{ConfigError, closest, values};
use crate::profile::Role;
use crate::profile::pcs::{self, FeedRules, MAX_READING_AGE, TemperatureWindow};

pub const KEYS: &[&str] = &[
    "battery",
    "address",
    "channel",
    "max_charge_a",
    "max_discharge_a",
    "max_soc_percent",
    "min_soc_percent",
    "max_cell_v",
    "min_cell_v",
    "charge_temperature_c",
    "discharge_temperature_c",
    "current_scale",
];

#[derive(Debug, Clone)]
pub struct Feed {
    pub battery: String,
    pub address: u8,
    pub channel: u8,
    pub rules: FeedRules,
}

pub(super) fn read<'a>(
    ports: &[Port],
    port: &Port,
    section: &Section<'a>,
    claims: &mut Claims<'a>,
) -> Result<Feed, ConfigError> {
    if port.role != Role::Master {
        return Err(section.error(
            "battery",
            "a feed writes to the PCS; set this port's role = \"master\"",
        ));
    }
    let battery = section.required("battery", values::name, "battery = \"slot-1\"")?;
    let address = section.integer("address", 1..=255)?.unwrap_or(1);
    let channel = section
        .integer("channel", 1..=pcs::PROFILE.channels)?
        .unwrap_or(1);

    let Some((source_port, source)) = batteries(ports).find(|(_, source)| source.name == battery)
    else {
        let names: Vec<_> = batteries(ports)
            .map(|(_, battery)| &*battery.name)
            .collect();
        return Err(section.error(
            "battery",
            format!(
                "no battery is named {battery:?}; {}",
                closest(&battery, &names)
            ),
        ));
    };
    let device = &source_port.devices[source.device];
    if !device.profile.can_feed {
        let name = &device.profile.name;
        let problem = match device.profile.map {
            Some(_) => format!(
                "profile {name} does not say that it maps every protection, so a PCS might run on a tripped pack; \
                 map them all, and add maps_every_protection = true to its file"
            ),
            None => format!("{name} reports neither SOC nor protection; feed another battery"),
        };
        return Err(section.error("battery", problem));
    }
    let reaches = |other: u8| address == other || address == 255;
    if source_port.line.path == port.line.path
        && reaches(device.address)
        && source.channel == channel
    {
        return Err(section.error(
            "battery",
            "it would be fed to the block that it is read from; feed another battery",
        ));
    }
    if let Some(other) = port
        .devices
        .iter()
        .find(|other| reaches(other.address) && other.profile != *pcs::PROFILE)
    {
        let problem = format!(
            "it would write to this port's {} device; choose another address",
            other.profile.name
        );
        return Err(section.error("address", problem));
    }
    if port
        .feeds
        .iter()
        .any(|other| other.channel == channel && (other.address == 255) != (address == 255))
    {
        return Err(section.error(
            "channel",
            "a broadcast feed writes this block too; choose another channel",
        ));
    }
    let block = format!(
        "block {channel} of the PCS at address {address} of {}",
        port.line.path
    );
    claims.claim(block, section, "channel", "give each feed its own channel")?;

    Ok(Feed {
        battery,
        address,
        channel,
        rules: read_rules(section)?,
    })
}

fn batteries(ports: &[Port]) -> impl Iterator<Item = (&Port, &Battery)> {
    ports
        .iter()
        .flat_map(|port| port.batteries.iter().map(move |battery| (port, battery)))
}

fn read_rules(section: &Section<'_>) -> Result<FeedRules, ConfigError> {
    let amperes = |key| {
        section
            .number(key, 0.0..=6553.4)?
            .ok_or_else(|| section.missing(key, &format!("{key} = 20")))
    };
    let default = FeedRules::new(amperes("max_charge_a")?, amperes("max_discharge_a")?);
    let rules = FeedRules {
        max_soc_percent: section
            .number("max_soc_percent", 0.0..=100.0)?
            .unwrap_or(default.max_soc_percent),
        min_soc_percent: section
            .number("min_soc_percent", 0.0..=100.0)?
            .unwrap_or(default.min_soc_percent),
        max_cell_v: section.number("max_cell_v", 0.5..=20.0)?,
        min_cell_v: section.number("min_cell_v", 0.5..=20.0)?,
        charge_temperature: read_window(section, "charge_temperature_c")?,
        discharge_temperature: read_window(section, "discharge_temperature_c")?,
        current_scale: section
            .number("current_scale", -1.0..=1.0)?
            .unwrap_or(default.current_scale),
        ..default
    };
    if rules.min_soc_percent >= rules.max_soc_percent {
        let key = if section.has("min_soc_percent") {
            "min_soc_percent"
        } else {
            "max_soc_percent"
        };
        return Err(section.error(key, "min_soc_percent must be below max_soc_percent"));
    }
    if rules
        .min_cell_v
        .zip(rules.max_cell_v)
        .is_some_and(|(min, max)| min >= max)
    {
        return Err(section.error("min_cell_v", "it must be below max_cell_v"));
    }
    if rules.current_scale.abs() != 1.0 {
        return Err(section.error(
            "current_scale",
            "write 1, or -1 for a PCS that counts discharge as positive",
        ));
    }
    Ok(rules)
}

fn read_window(section: &Section<'_>, key: &str) -> Result<TemperatureWindow, ConfigError> {
    let celsius =
        |text: &str| values::within(text, &(-90.0..=150.0), "temperatures from -90 to 150");
    match section.list(key, celsius)?[..] {
        _ if !section.has(key) => Ok(TemperatureWindow::Default),
        [] => Ok(TemperatureWindow::Off),
        [lowest, highest] if lowest < highest => Ok(TemperatureWindow::Between(lowest, highest)),
        _ => Err(section.error(
            key,
            "write the lowest and then the highest temperature, such as [0, 50]",
        )),
    }
}

/// The feeds whose source cannot give them a reading that is recent enough.
pub(in crate::config) fn warnings(ports: &[Port]) -> Vec<String> {
    let is_fed = |name: &str| {
        ports
            .iter()
            .flat_map(|port| &port.feeds)
            .any(|feed| feed.battery == name)
    };
    let mut warnings = Vec::new();
    for (port, Battery { name, device, .. }) in
        batteries(ports).filter(|(_, battery)| is_fed(&battery.name))
    {
        let device = &port.devices[*device];
        let age = port.oldest_reading(device) + port.line.timing.timeout;
        if age >= MAX_READING_AGE {
            warnings.push(format!(
                "{name} is too slow to feed a PCS: its reading can be {:.1} s old, and a feed writes standby after {} s; \
                 lower its poll_interval",
                age.as_secs_f64(),
                MAX_READING_AGE.as_secs()
            ));
        }
        if port.role == Role::Master && device.profile.is_written_to() {
            warnings.push(format!(
                "{name} feeds a PCS, but is polled from another PCS, which keeps its old values if the BMS stops; \
                 read the BMS itself, with role = \"listen\" or \"slave\""
            ));
        }
    }
    warnings
}
