//! The China Tower swap-cabinet pack, V1.1 and V2.0.

mod decode;
mod driver;
mod identify;
mod listen;
mod pack;
mod reads;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use self::decode::Options;
use self::reads::{ANALOG_V1, ANALOG_V2, COILS, ID_START, read_analog};
use super::tap::Tap;
use super::{
    Addressing, Driver, LineSettings, Observer, Profile, ProfileOption, Protocol, Role,
    STANDARD_EXCEPTIONS, Setup,
};
use crate::model::FullScale;
use crate::model::Quantity::*;
use crate::rtu::{Dialect, Request};

pub static PROFILE: LazyLock<Arc<Profile>> = LazyLock::new(|| {
    Arc::new(Profile {
        name: "tower".to_owned(),
        title: "China Tower swap-cabinet pack".to_owned(),
        cell_noun: "cell",
        channels: 1,
        roles: &[Role::Master, Role::Listen],
        options: &[
            ProfileOption {
                key: "revision",
                values: &["auto", "1.1", "2.0"],
                meaning: "the protocol's revision",
            },
            ProfileOption {
                key: "register_4",
                values: &["soh", "discharge_current"],
                meaning: "what register 4 holds",
            },
            ProfileOption {
                key: "negative_temperatures",
                values: &["signed", "above_100"],
                meaning: "whether -5 °C is sent as -5 or as 105",
            },
        ],
        quantities: vec![
            Voltage,
            Current,
            Power,
            Soc,
            Soh,
            Remaining,
            CellCount,
            CellVoltageMin,
            CellVoltageMax,
            CellTemperatureMin,
            CellTemperatureMax,
            AmbientTemperature,
            BoardTemperature,
        ],
        alarm_codes: decode::ALARM_CODES.to_vec(),
        full_scale: FullScale {
            volts: 655.0,
            cell_volts: 65.0,
            amperes: 327.67,
            watts: 32e3,
        },
        spacing: Duration::ZERO,
        silence_limit: None,
        pause: Duration::ZERO,
        line: LineSettings::DEFAULT,
        addressing: Addressing::Standard,
        map: None,
        exceptions: STANDARD_EXCEPTIONS,
        settings: None,
        can_feed: true,
        dialect: Dialect::default(),
        protocol: Box::new(Tower),
    })
});

#[derive(Debug)]
struct Tower;

impl Protocol for Tower {
    fn longest_poll(&self, setup: &Setup) -> Vec<Request> {
        pack::Part::ALL
            .map(|part| part.read(part.lengths(Options::of(setup))[0]))
            .into()
    }

    fn resemblance(&self, request: &Request, answer: &[u16]) -> u8 {
        match request {
            Request::ReadHoldingRegisters(ID_START, _) => 3,
            Request::ReadHoldingRegisters(0, ..=34) if is_analog(answer) => 3,
            Request::ReadCoils(..COILS, _) => 2,
            _ => 0,
        }
    }

    fn probes(&self) -> Vec<Request> {
        vec![read_analog(ANALOG_V1), read_analog(ANALOG_V2)]
    }

    fn is_probe_answer(&self, words: &[u16]) -> bool {
        is_analog(words)
    }

    fn driver(&self, setup: &Setup) -> Box<dyn Driver> {
        Box::new(driver::TowerDriver::new(Options::of(setup)))
    }

    fn observer(&self, setup: &Setup) -> Box<dyn Observer> {
        Box::new(Tap::new(listen::TowerTap::new(Options::of(setup)), setup))
    }
}

/// Whether registers begin with a pack voltage, a cell count and a state of charge.
fn is_analog(words: &[u16]) -> bool {
    matches!(words, [0 | 1000..=0xFFFF, 1..=32, ..=100, ..])
}

#[cfg(test)]
mod tests;
