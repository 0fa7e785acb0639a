//! A `[[port.feed]]` table.

use super::{Claims, Port};
use crate::config::section::Section;
use crate::config::{ConfigError, closest, values};
use crate::profile::Role;
use crate::profile::pcs::{self, Limits};

pub const KEYS: &[&str] = &["battery", "address", "channel", "max_charge_a", "max_discharge_a"];

#[derive(Debug, Clone)]
pub struct Feed {
    pub battery: String,
    pub address: u8,
    pub channel: u8,
    pub limits: Limits,
}

pub(super) fn read<'a>(
    ports: &[Port],
    port: &Port,
    section: &Section<'a>,
    claims: &mut Claims<'a>,
) -> Result<Feed, ConfigError> {
    if port.role != Role::Master {
        return Err(section.error("battery", "a feed writes to the PCS; set this port's role = \"master\""));
    }
    let battery = section.required("battery", values::name, "battery = \"slot-1\"")?;
    let address = section.integer("address", 1..=255)?.unwrap_or(1);
    let channel = section.integer("channel", 1..=pcs::PROFILE.channels)?.unwrap_or(1);

    let batteries = || ports.iter().flat_map(|port| port.batteries.iter().map(move |battery| (port, battery)));
    let Some((source_port, source)) = batteries().find(|(_, source)| source.name == battery) else {
        let names: Vec<_> = batteries().map(|(_, battery)| &*battery.name).collect();
        return Err(section.error("battery", format!("no battery is named {battery:?}; {}", closest(&battery, &names))));
    };
    let device = &source_port.devices[source.device];
    if !device.profile.can_feed {
        let problem = format!("{} reports neither SOC nor protection; feed another battery", device.profile.name);
        return Err(section.error("battery", problem));
    }
    let reaches = |other: u8| address == other || address == 255;
    if source_port.line.path == port.line.path && reaches(device.address) && source.channel == channel {
        return Err(section.error("battery", "it would be fed to the block that it is read from; feed another battery"));
    }
    if let Some(other) = port.devices.iter().find(|other| reaches(other.address) && other.profile.name != "pcs") {
        let problem = format!("it would write to this port's {} device; choose another address", other.profile.name);
        return Err(section.error("address", problem));
    }
    if port.feeds.iter().any(|other| other.channel == channel && (other.address == 255) != (address == 255)) {
        return Err(section.error("channel", "a broadcast feed writes this block too; choose another channel"));
    }
    let block = format!("block {channel} of the PCS at address {address} of {}", port.line.path);
    claims.claim(block, section, "channel", "give each feed its own channel")?;

    let limit = |key| section.number(key, 0.0..=6553.4)?.ok_or_else(|| section.missing(key, &format!("{key} = 20")));
    let limits = Limits { charge: limit("max_charge_a")?, discharge: limit("max_discharge_a")? };
    Ok(Feed { battery, address, channel, limits })
}
