//! A `[[port.battery]]` table.

use std::sync::Arc;
use std::time::Duration;

use super::{Claims, Device, Port};
use crate::config::profiles::{self, NotFound};
use crate::config::section::Section;
use crate::config::{ConfigError, values};
use crate::model::{Chemistry, Nameplate};
use crate::profile::{CODED_PROFILES, Profile, Role, Setup};

const KEYS: &[&str] = &[
    "name",
    "label",
    "profile",
    "address",
    "channel",
    "unit_id",
    "native_unit_id",
    "poll_interval",
    "stale_after",
    "values_stale_after",
    "current_scale",
    "record_threshold_a",
    "manufacturer",
    "model",
    "chemistry",
    "capacity_ah",
    "energy_kwh",
    "max_charge_w",
    "max_discharge_w",
];
const MAX_LABEL_CHARS: usize = 64;
const DEFAULT_POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Up to this current, no register of the common map overflows, not even the power.
const MAX_AMPERES: f64 = 32_767.0;

#[derive(Debug, Clone)]
pub struct Battery {
    pub name: String,
    pub label: Option<String>,
    /// Its position in [`Port::devices`].
    pub device: usize,
    pub channel: u8,
    pub unit_id: Option<u8>,
    pub native_unit_id: Option<u8>,
    pub poll_interval: Option<Duration>,
    pub stale_after: Option<Duration>,
    pub values_stale_after: Option<Duration>,
    pub current_scale: f64,
    pub record_threshold: Option<f64>,
    pub nameplate: Nameplate,
}

impl Battery {
    pub(super) fn new(name: String, channel: u8) -> Self {
        Self {
            name,
            label: None,
            device: 0,
            channel,
            unit_id: None,
            native_unit_id: None,
            poll_interval: None,
            stale_after: None,
            values_stale_after: None,
            current_scale: 1.0,
            record_threshold: None,
            nameplate: Nameplate::default(),
        }
    }
}

pub(super) fn keys() -> Vec<&'static str> {
    KEYS.iter().copied().chain(option_keys()).collect()
}

fn option_keys() -> impl Iterator<Item = &'static str> {
    CODED_PROFILES
        .iter()
        .flat_map(|profile| profile.options)
        .map(|option| option.key)
}

pub(super) fn add<'a>(
    port: &mut Port,
    section: &Section<'a>,
    claims: &mut Claims<'a>,
) -> Result<(), ConfigError> {
    let name = section.required("name", values::name, "name = \"slot-1\"")?;
    claims.claim(
        format!("the name {name:?}"),
        section,
        "name",
        "give each battery its own",
    )?;
    let profile = read_profile(section, port.role)?;
    let address = section
        .integer("address", port.line.addresses())?
        .unwrap_or(1);
    let channel = section
        .integer("channel", 1..=profile.channels)?
        .unwrap_or(1);
    let place = format!("address {address}, channel {channel} of {}", port.line.path);
    claims.claim(
        place,
        section,
        "address",
        "give each battery its own address or channel",
    )?;

    let mut unit = |key| -> Result<_, ConfigError> {
        let unit = section.integer(key, 0..=u8::MAX)?;
        if unit.is_some_and(|unit| (248..255).contains(&unit)) {
            return Err(section.error(key, "248 to 254 are reserved; write 1 to 247, or 0 or 255"));
        }
        unit.map(|unit| claims.claim(format!("unit id {unit}"), section, key, "give each its own"))
            .transpose()?;
        Ok(unit)
    };
    let day = Duration::from_secs(86_400);
    let poll_interval = section.duration("poll_interval", Duration::ZERO..=day)?;
    let lifetime = |key| section.duration(key, Duration::from_millis(100)..=day * 7);
    let is_written_to = port.role != Role::Master && profile.is_written_to();
    if section.has("values_stale_after") && !is_written_to {
        let problem =
            "it only applies to a pcs on a slave or listen port; remove it, or use stale_after";
        return Err(section.error("values_stale_after", problem));
    }
    let battery = Battery {
        label: section
            .text("label", label)?
            .filter(|label| !label.is_empty()),
        unit_id: unit("unit_id")?,
        native_unit_id: unit("native_unit_id")?,
        poll_interval,
        stale_after: lifetime("stale_after")?,
        values_stale_after: lifetime("values_stale_after")?,
        current_scale: read_current_scale(section, &profile)?,
        record_threshold: section.number("record_threshold_a", 0.01..=MAX_AMPERES)?,
        nameplate: read_nameplate(section)?,
        device: find_device(port, section, profile, address)?,
        ..Battery::new(name, channel)
    };
    let device = &mut port.devices[battery.device];
    let interval = poll_interval.unwrap_or(DEFAULT_POLL_INTERVAL);
    device.poll_interval = Some(
        device
            .poll_interval
            .map_or(interval, |other| other.min(interval)),
    );
    device.setup.channels.push(channel);
    read_options(section, device)?;
    port.batteries.push(battery);
    Ok(())
}

fn label(text: &str) -> values::Parsed<String> {
    if text.chars().count() > MAX_LABEL_CHARS || text.contains(char::is_control) {
        return Err(format!(
            "write at most {MAX_LABEL_CHARS} characters, on one line"
        ));
    }
    Ok(text.trim().to_owned())
}

fn read_profile(section: &Section<'_>, role: Role) -> Result<Arc<Profile>, ConfigError> {
    let text = section.required("profile", |text| Ok(text.to_owned()), "profile = \"tower\"")?;
    let profile = profiles::find(&text, &section.resolve("")).map_err(|error| match error {
        NotFound::Unknown(advice) => section.error("profile", advice),
        NotFound::Invalid(error) => error,
    })?;
    if profile.roles.contains(&role) {
        return Ok(profile);
    }
    let roles: Vec<_> = profile
        .roles
        .iter()
        .map(|role| format!("{:?}", role.key()))
        .collect();
    let (name, role, roles) = (&profile.name, role.key(), roles.join(" or "));
    Err(section.error(
        "profile",
        format!("{name} cannot be on a port with role {role:?}; set role = {roles}"),
    ))
}

fn find_device(
    port: &mut Port,
    section: &Section<'_>,
    profile: Arc<Profile>,
    address: u8,
) -> Result<usize, ConfigError> {
    let Some(index) = port
        .devices
        .iter()
        .position(|device| device.address == address)
    else {
        port.devices.push(Device {
            profile,
            address,
            setup: Setup::default(),
            poll_interval: None,
        });
        return Ok(port.devices.len() - 1);
    };
    match &port.devices[index].profile.name {
        same if *same == profile.name => Ok(index),
        other => Err(section.error(
            "address",
            format!("{address} is this port's {other} device; choose another"),
        )),
    }
}

fn read_options(section: &Section<'_>, device: &mut Device) -> Result<(), ConfigError> {
    for key in option_keys().filter(|key| section.has(key)) {
        let Some(option) = device
            .profile
            .options
            .iter()
            .find(|option| option.key == key)
        else {
            return Err(section.error(
                key,
                format!(
                    "it does not apply to profile {}; remove it",
                    device.profile.name
                ),
            ));
        };
        let choices: Vec<_> = option.values.iter().map(|&word| (word, word)).collect();
        match (section.choice(key, &choices)?, device.setup.option(key)) {
            (Some(word), Some(other)) if word != other => {
                return Err(section.error(
                    key,
                    format!("this device's other battery says {other:?}; make them agree"),
                ));
            }
            (word, _) => device.setup.options.extend(word.map(|word| (key, word))),
        }
    }
    Ok(())
}

fn read_current_scale(section: &Section<'_>, profile: &Profile) -> Result<f64, ConfigError> {
    let scale = section.number("current_scale", -1e6..=1e6)?.unwrap_or(1.0);
    check_current_scale(scale, profile)
        .map_err(|problem| section.error("current_scale", problem))?;
    Ok(scale)
}

pub fn check_current_scale(scale: f64, profile: &Profile) -> values::Parsed<()> {
    let most = (MAX_AMPERES / profile.full_scale.amperes).round();
    if (1e-4..=most).contains(&scale.abs()) {
        return Ok(());
    }
    Err(format!(
        "for {}, write 0.0001 to {most}, or its negative to flip the direction",
        profile.name
    ))
}

fn read_nameplate(section: &Section<'_>) -> Result<Nameplate, ConfigError> {
    let text = |key| {
        let fits = |text: &str| text.len() <= 32 && !text.contains(char::is_control);
        section.text(key, |text| {
            if fits(text) {
                Ok(text.to_owned())
            } else {
                Err("write at most 32 bytes".to_owned())
            }
        })
    };
    let chemistries = [
        ("lead_acid", Chemistry::LeadAcid),
        ("lithium_ion", Chemistry::LithiumIon),
    ];
    Ok(Nameplate {
        manufacturer: text("manufacturer")?,
        model: text("model")?,
        chemistry: section.choice("chemistry", &chemistries)?,
        capacity_ah: section.number("capacity_ah", 0.01..=1e6)?,
        energy_kwh: section.number("energy_kwh", 0.001..=1e6)?,
        max_charge_w: section.number("max_charge_w", 1.0..=1e9)?,
        max_discharge_w: section.number("max_discharge_w", 1.0..=1e9)?,
    })
}
