//! Simulated devices, for the demo and for rehearsing a site. The registers of a device with a
//! coded profile are laid out afresh from the maker's document, and not taken from the profile, so
//! that a mistake in either one makes a test fail.

mod attach;
mod bus;
mod converter;
mod described;
mod faults;
mod life;
mod omara;
mod pcs;
mod tower;

use std::num::NonZeroU32;
use std::time::Duration;

pub use attach::{Attachment, Place};
pub use bus::Bus;
pub use described::Described;
pub use faults::Faults;
#[cfg(feature = "demo")]
pub use life::CYCLE;
use tokio_modbus::ExceptionCode;
#[cfg(test)]
pub use tower::Refusal;

use crate::rtu::{Request, Response, Seed};

/// What a broken temperature sensor sends.
const BROKEN_SENSOR: u16 = 0x7FFF;

type Answer = Result<Response, ExceptionCode>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Model {
    /// A swap-cabinet slot
    Tower,
    /// A string monitor
    Omara,
    /// A PCS, to poll or to feed
    Pcs,
    /// A BMS, which writes to a `slave` port
    Bms,
}

#[derive(Debug, Clone, Default, clap::Args)]
pub struct Options {
    /// One temperature sensor sends 0x7FFF: a pack's board, or a string's second block
    #[arg(long, help_heading = "Devices")]
    pub broken_sensor: bool,
    /// A BMS writes its whole blocks only once in this many rounds, and the status words alone in
    /// between
    #[arg(long, value_name = "ROUNDS", help_heading = "Devices")]
    pub whole_blocks_every: Option<NonZeroU32>,
    #[command(flatten)]
    pub traits: life::Traits,
    #[command(flatten, next_help_heading = "Tower")]
    pub tower: tower::TowerOptions,
    #[command(flatten, next_help_heading = "OMARA")]
    pub omara: omara::OmaraOptions,
}

/// `time` counts from the start of the simulation.
pub trait Device: Send {
    fn address(&self) -> u8;

    fn seed(&self) -> Seed {
        Seed::STANDARD
    }

    /// Returns `None` if the device does not answer.
    fn answer(&mut self, request: &Request, time: Duration) -> Option<Answer>;

    /// Answers a second client of a device server, which keeps to no rules of pacing.
    fn answer_second_client(&mut self, request: &Request, time: Duration) -> Option<Answer> {
        self.answer(request, time)
    }

    /// What its usual master would send in one round.
    fn usual_requests(&mut self, time: Duration) -> Vec<Request>;

    /// How long that master pauses after each.
    fn usual_pause(&self) -> Duration;
}

impl Model {
    /// The profile that reads it.
    pub fn profile(self) -> &'static str {
        match self {
            Self::Tower => "tower",
            Self::Omara => "omara",
            Self::Pcs | Self::Bms => "pcs",
        }
    }

    /// Devices with different seeds have different values.
    pub fn device(self, address: u8, seed: u64, options: &Options) -> Box<dyn Device> {
        match self {
            Self::Tower => Box::new(tower::Slot::new(address, seed, options.clone())),
            Self::Omara => Box::new(omara::Module::new(address, seed, options)),
            Self::Pcs | Self::Bms => {
                Box::new(pcs::Pcs::new(address, seed, self == Self::Pcs, options))
            }
        }
    }
}

/// The registers of a read, if `register` knows them all.
fn read(
    start: u16,
    count: u16,
    register: impl FnMut(u16) -> Option<u16>,
) -> Result<Vec<u16>, ExceptionCode> {
    let end = start
        .checked_add(count)
        .ok_or(ExceptionCode::IllegalDataAddress)?;
    (start..end)
        .map(register)
        .collect::<Option<_>>()
        .ok_or(ExceptionCode::IllegalDataAddress)
}

/// A measurement as a register, in two's complement.
fn word(value: f64, counts_per_unit: f64) -> u16 {
    (value * counts_per_unit).round() as i32 as u16
}

#[cfg(test)]
mod tests;
