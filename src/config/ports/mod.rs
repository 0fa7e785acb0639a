//! The `[[port]]` tables, and what must be unique among them.

mod battery;
mod feed;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

pub use battery::{Battery, check_current_scale};
pub use feed::Feed;
pub(super) use feed::warnings as feed_warnings;

use super::section::Section;
use super::{ConfigError, Endpoint, Line, line};
use crate::profile::{Lifetimes, Options, Profile, Role, Setup};

#[derive(Debug, Clone)]
pub struct Port {
    pub line: Line,
    pub role: Role,
    pub devices: Vec<Device>,
    pub batteries: Vec<Battery>,
    pub feeds: Vec<Feed>,
}

/// A device holds the batteries that have the same address on a port.
#[derive(Debug, Clone)]
pub struct Device {
    pub profile: Arc<Profile>,
    pub address: u8,
    pub setup: Setup,
    /// The shortest interval of its batteries. It is `None` if the device is not polled, and only
    /// takes commands.
    pub poll_interval: Option<Duration>,
}

impl Device {
    /// Whether all that is known of `self` also holds for `other`.
    pub fn is_same_device(&self, other: &Self) -> bool {
        (&self.profile, self.address, self.setup.chosen_options())
            == (&other.profile, other.address, other.setup.chosen_options())
    }
}

/// The settings that decide what a battery's readings say.
#[derive(Debug, PartialEq)]
pub struct Source {
    path: Arc<str>,
    profile: Arc<Profile>,
    options: Options,
    address: u8,
    channel: u8,
    current_scale: f64,
}

impl Port {
    pub fn source_of(&self, battery: &Battery) -> Source {
        let Device {
            profile,
            address,
            setup,
            ..
        } = &self.devices[battery.device];
        let (path, profile, options) = (
            Arc::clone(&self.line.path),
            Arc::clone(profile),
            setup.chosen_options(),
        );
        Source {
            path,
            profile,
            options,
            address: *address,
            channel: battery.channel,
            current_scale: battery.current_scale,
        }
    }

    /// One device, as a command line names it.
    pub fn for_device(line: Line, role: Role, device: Device, current_scale: f64) -> Self {
        let battery = |&channel: &u8| Battery {
            current_scale,
            ..Battery::new(device.profile.name.to_owned(), channel)
        };
        let batteries = device.setup.channels.iter().map(battery).collect();
        Self {
            line,
            role,
            devices: vec![device],
            batteries,
            feeds: Vec::new(),
        }
        .with_staleness()
    }

    fn with_staleness(mut self) -> Self {
        for index in 0..self.devices.len() {
            let batteries = self
                .batteries
                .iter()
                .filter(|battery| battery.device == index);
            let lifetimes: Vec<_> = batteries
                .map(|it| {
                    (
                        it.channel,
                        Lifetimes::new(self.longest_stale_after(it), it.values_stale_after),
                    )
                })
                .collect();
            let setup = &mut self.devices[index].setup;
            setup.stale_after = lifetimes
                .iter()
                .map(|(_, lifetimes)| lifetimes.status)
                .min()
                .unwrap_or_default();
            setup.lifetimes = lifetimes;
        }
        self
    }
}

/// Where each thing that must be unique was first used.
#[derive(Default)]
struct Claims<'a>(HashMap<String, Claim<'a>>);
type Claim<'a> = (Section<'a>, &'static str);

impl<'a> Claims<'a> {
    fn claim(
        &mut self,
        what: String,
        section: &Section<'a>,
        key: &'static str,
        fix: &str,
    ) -> Result<(), ConfigError> {
        match self.0.insert(what.clone(), (section.clone(), key)) {
            Some((first, first_key)) => Err(section.error(
                key,
                format!(
                    "{what} is already used on line {}; {fix}",
                    first.line(first_key)
                ),
            )),
            None => Ok(()),
        }
    }
}

pub(super) fn read(root: &Section<'_>) -> Result<Vec<Port>, ConfigError> {
    let sections = root.tables(
        "port",
        &[&line::KEYS[..], &["role", "battery", "feed"]].concat(),
    )?;
    if sections.is_empty() {
        return Err(root.error(
            "port",
            "there is none; add a [[port]] with a [[port.battery]]",
        ));
    }
    let mut claims = Claims::default();
    let mut ports = Vec::new();
    for section in &sections {
        let line = Line::read(section)?;
        let fix = "put all of a line's batteries under one [[port]]";
        claims.claim(
            format!("the path {}", line.identity()),
            section,
            "path",
            fix,
        )?;
        let role = section
            .choice("role", &Role::ALL.map(|role| (role.key(), role)))?
            .unwrap_or(Role::Master);
        if role != Role::Master && matches!(line.endpoint, Endpoint::ModbusTcp(_)) {
            return Err(section.error(
                "role",
                "the gateway is the client of a modbus-tcp:// port; remove `role`",
            ));
        }
        let mut port = Port {
            line,
            role,
            devices: Vec::new(),
            batteries: Vec::new(),
            feeds: Vec::new(),
        };
        for battery in section.tables("battery", &battery::keys())? {
            battery::add(&mut port, &battery, &mut claims)?;
        }
        port.line
            .take_defaults(section, port.devices.iter().map(|device| &*device.profile))?;
        ports.push(port);
    }
    for (index, section) in sections.iter().enumerate() {
        for feed in section.tables("feed", feed::KEYS)? {
            let feed = feed::read(&ports, &ports[index], &feed, &mut claims)?;
            ports[index].feeds.push(feed);
        }
        if ports[index].batteries.is_empty() && ports[index].feeds.is_empty() {
            return Err(section.error(
                "path",
                "nothing is on this port; add a [[port.battery]] or [[port.feed]]",
            ));
        }
    }
    Ok(ports.into_iter().map(Port::with_staleness).collect())
}
