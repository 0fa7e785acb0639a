//! Where a line is and how it is set.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::section::Section;
use super::values::Parsed;
use super::{ConfigError, Endpoint};
use crate::profile::{LineSettings, Profile};
use crate::rtu::{Parity, Timing};

pub const KEYS: [&str; 9] = [
    "path",
    "baud",
    "parity",
    "stop_bits",
    "timeout",
    "max_lateness",
    "frame_gap",
    "echo",
    "rs485",
];
pub const BAUD_RATES: RangeInclusive<u32> = 300..=4_000_000;

/// The level of RTS while sending, in the kernel's RS-485 mode.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rs485 {
    RtsHigh,
    RtsLow,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Line {
    /// As configured; it names the port everywhere.
    pub path: Arc<str>,
    pub endpoint: Endpoint,
    pub timing: Timing,
    /// Whether the adapter hears what it sends; found out if `None`.
    pub echo: Option<bool>,
    pub rs485: Option<Rs485>,
}

impl Line {
    /// A line with the default settings.
    pub fn at(path: &str) -> Parsed<Self> {
        Self::at_base(path, Path::new(""))
    }

    fn at_base(path: &str, base: &Path) -> Parsed<Self> {
        let endpoint = Endpoint::parse(path.trim(), base)?;
        Ok(Self {
            path: path.trim().into(),
            endpoint,
            timing: Timing::DEFAULT,
            echo: None,
            rs485: None,
        })
    }

    pub(super) fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let parse = |path: &str| Self::at_base(path, &section.resolve(""));
        let mut line = section.required("path", parse, "path = \"/dev/ttyUSB0\"")?;
        let millis = Duration::from_millis;
        let timeout = section.duration("timeout", millis(10)..=millis(60_000))?;
        let default = timeout.map_or(Timing::DEFAULT, |timeout| {
            Timing::DEFAULT.with_timeout(timeout)
        });
        line.timing = Timing {
            baud: section.integer("baud", BAUD_RATES)?.unwrap_or(default.baud),
            parity: section
                .choice("parity", &Parity::ALL)?
                .unwrap_or(default.parity),
            stop_bits: section
                .integer("stop_bits", 1..=2)?
                .unwrap_or(default.stop_bits),
            extra_gap: section
                .duration("frame_gap", millis(0)..=millis(1000))?
                .unwrap_or_default(),
            timeout: default.timeout,
            max_lateness: section
                .duration("max_lateness", default.timeout..=millis(120_000))?
                .unwrap_or(default.max_lateness),
        };
        line.echo = section
            .choice(
                "echo",
                &[("auto", None), ("true", Some(true)), ("false", Some(false))],
            )?
            .flatten();
        let modes = [
            ("false", None),
            ("true", Some(Rs485::RtsHigh)),
            ("inverted", Some(Rs485::RtsLow)),
        ];
        line.rs485 = section.choice("rs485", &modes)?.flatten();
        if line.rs485.is_some() && line.endpoint.is_server() {
            return Err(section.error("rs485", "it only applies to a serial device; remove it"));
        }
        Ok(line)
    }

    /// Takes the settings that the port's table leaves out from the profiles of its devices.
    pub(super) fn take_defaults<'a>(
        &mut self,
        section: &Section<'_>,
        profiles: impl Iterator<Item = &'a Profile>,
    ) -> Result<(), ConfigError> {
        let defaults = Defaults {
            section,
            profiles: profiles.collect(),
            must_agree: !self.endpoint.is_server(),
        };
        defaults.take("baud", &mut self.timing.baud, |it| it.baud)?;
        defaults.take("parity", &mut self.timing.parity, |it| it.parity)?;
        defaults.take("stop_bits", &mut self.timing.stop_bits, |it| it.stop_bits)
    }

    /// The same `tcp://` server, spoken to in Modbus TCP.
    pub fn as_modbus_tcp(&self) -> Option<Self> {
        let Endpoint::Tcp(address) = &self.endpoint else {
            return None;
        };
        let (path, endpoint) = (
            format!("modbus-tcp://{address}").into(),
            Endpoint::ModbusTcp(address.clone()),
        );
        Some(Self {
            path,
            endpoint,
            ..self.clone()
        })
    }

    /// On an RTU line, 0 and 255 are broadcasts. A Modbus TCP server may take either for itself.
    pub fn addresses(&self) -> RangeInclusive<u8> {
        if let Endpoint::ModbusTcp(_) = self.endpoint {
            0..=255
        } else {
            1..=254
        }
    }

    /// A text that is the same for two paths to one device.
    pub(super) fn identity(&self) -> String {
        match &self.endpoint {
            Endpoint::Serial(path) => path
                .canonicalize()
                .as_ref()
                .unwrap_or(path)
                .display()
                .to_string(),
            Endpoint::Tcp(address) | Endpoint::ModbusTcp(address) => address.to_lowercase(),
        }
    }
}

struct Defaults<'a, 'b> {
    section: &'a Section<'b>,
    profiles: Vec<&'a Profile>,
    /// A device server's line is set at the server, so there the settings only give the timing.
    must_agree: bool,
}

impl Defaults<'_, '_> {
    fn take<T: PartialEq>(
        &self,
        key: &str,
        value: &mut T,
        of: impl Fn(LineSettings) -> T,
    ) -> Result<(), ConfigError> {
        let Some(first) = self.profiles.first().filter(|_| !self.section.has(key)) else {
            return Ok(());
        };
        match self
            .profiles
            .iter()
            .find(|other| of(other.line) != of(first.line))
        {
            Some(other) if self.must_agree => {
                let (first, other) = (&first.name, &other.name);
                let problem = format!(
                    "{first} and {other} have different defaults; set all devices alike, and add `{key}` to this [[port]]"
                );
                return Err(self.section.error(key, problem));
            }
            Some(_) => {}
            None => *value = of(first.line),
        }
        Ok(())
    }
}
