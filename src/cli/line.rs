//! The options that say how a line is set, and which device on it is meant.

use std::sync::Arc;
use std::time::Duration;

use clap::builder::TypedValueParser;

use super::Failure;
use super::options::ProfileOptions;
use crate::config::{self, BAUD_RATES, Rs485};
use crate::profile::{LineSettings, Profile, Setup};
use crate::rtu::{Parity, Timing};
use crate::text::duration;

pub fn baud_parser() -> impl TypedValueParser<Value = u32> {
    clap::value_parser!(u32).range(i64::from(*BAUD_RATES.start())..=i64::from(*BAUD_RATES.end()))
}

/// The line's settings without the baud rate, because a scan takes several baud rates.
#[derive(clap::Args)]
#[command(next_help_heading = "Line")]
pub struct Framing {
    /// [default: none, or the profile's]
    #[arg(long, value_parser = Parity::ALL.map(|(name, _)| name), ignore_case = true)]
    parity: Option<String>,
    /// [default: 1, or the profile's]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=2))]
    stop_bits: Option<u8>,
    /// How long to wait for an answer to start
    #[arg(long, default_value = "500ms", value_parser = duration)]
    timeout: Duration,
    /// Use the kernel's RS-485 mode, for a board's own port
    #[arg(long)]
    rs485: bool,
}

impl Framing {
    /// What the flags leave out is the profile's default.
    pub fn line(
        &self,
        path: &str,
        baud: Option<u32>,
        profile: Option<&Profile>,
    ) -> Result<config::Line, Failure> {
        let default = profile.map_or(LineSettings::DEFAULT, |profile| profile.line);
        let is_chosen = |name: &str| {
            self.parity
                .as_ref()
                .is_some_and(|it| it.eq_ignore_ascii_case(name))
        };
        let parity = Parity::ALL.iter().find(|(name, _)| is_chosen(name));
        let timing = Timing {
            baud: baud.unwrap_or(default.baud),
            parity: parity.map_or(default.parity, |&(_, parity)| parity),
            stop_bits: self.stop_bits.unwrap_or(default.stop_bits),
            ..Timing::DEFAULT.with_timeout(self.timeout)
        };
        let rs485 = self.rs485.then_some(Rs485::RtsHigh);
        Ok(config::Line {
            timing,
            rs485,
            ..config::Line::at(path).map_err(Failure::Usage)?
        })
    }
}

#[derive(clap::Args)]
pub struct Target {
    /// 1 to 254; on modbus-tcp:// it is the unit id, 0 to 255
    #[arg(long, default_value_t = 1)]
    pub address: u8,
    /// omara: 1-2; pcs: block 1-4
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    pub channel: u8,
    /// Multiply the current by this; a negative value reverses its direction
    #[arg(long, default_value_t = 1.0, allow_negative_numbers = true)]
    pub current_scale: f64,
    /// [default: 9600, or the profile's]
    #[arg(long, value_parser = baud_parser(), help_heading = "Line")]
    baud: Option<u32>,
    #[command(flatten)]
    framing: Framing,
    #[command(flatten)]
    pub options: ProfileOptions,
}

impl Target {
    pub fn timeout(&self) -> Duration {
        self.framing.timeout
    }

    pub fn line(&self, path: &str, profile: Option<&Profile>) -> Result<config::Line, Failure> {
        let line = self.framing.line(path, self.baud, profile)?;
        if !line.addresses().contains(&self.address) {
            return Err(Failure::Usage(format!(
                "--address {} is a broadcast; write 1 to 254",
                self.address
            )));
        }
        Ok(line)
    }

    pub fn device(
        &self,
        profile: Arc<Profile>,
        poll_interval: Option<Duration>,
    ) -> Result<config::Device, Failure> {
        if self.channel > profile.channels {
            return Err(Failure::Usage(format!(
                "--channel of {} is 1 to {}",
                profile.name, profile.channels
            )));
        }
        config::check_current_scale(self.current_scale, &profile)
            .map_err(|why| Failure::Usage(format!("--current-scale: {why}")))?;
        self.options.warn_unless_for(&profile);
        let setup = Setup {
            channels: vec![self.channel],
            options: self.options.pairs(),
            ..Setup::default()
        };
        Ok(config::Device {
            profile,
            address: self.address,
            setup,
            poll_interval,
        })
    }
}
