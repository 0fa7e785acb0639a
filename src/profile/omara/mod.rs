//! The OMARA OM-BOD-1000S string monitor.

mod decode;
mod driver;
mod layout;
mod settings;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::time::Instant;

use super::tap::{Tap, Tapped};
use super::{
    Addressing, Driver, LineSettings, Observer, Profile, ProfileOption, Protocol, Registers,
    Report, Role, Setup, Table,
};
use crate::model::AlarmCode::*;
use crate::model::FullScale;
use crate::model::Quantity::*;
use crate::rtu::{Dialect, Request, Seed, pdu};

/// The CRC routine that the maker prints starts from this value.
pub const SEED: Seed = Seed {
    name: "omara",
    initial: 0x4141,
};
/// The function that reads one value straight from its sensor.
pub const READ_LIVE: u8 = 0x20;
/// A module may send this exception under its own address when a request was for another device.
const WRONG_ADDRESS: u8 = 0x04;

const TEMPERATURES: u16 = 0x0000;
const VOLTAGES: u16 = 0x0100;
const ALARMS: u16 = 0x0200;
const SYSTEM: u16 = 0x0300;
const MODULE_SETTINGS: u16 = 0x1500;
const MODULE_SETTINGS_LEN: u16 = 16;
const READ_SETTINGS: Request = Request::ReadHoldingRegisters(MODULE_SETTINGS, MODULE_SETTINGS_LEN);
const READ_SYSTEM: Request = Request::ReadHoldingRegisters(SYSTEM, 8);
const BLOCKS_A_CHANNEL: u16 = 65;
/// One passage of the document allows 65 and another 64.
const MAX_READ_LEN: u16 = 64;

pub static PROFILE: LazyLock<Arc<Profile>> = LazyLock::new(|| {
    Arc::new(Profile {
        name: "omara".to_owned(),
        title: "OMARA OM-BOD-1000S string monitor".to_owned(),
        cell_noun: "block",
        channels: 2,
        roles: &[Role::Master, Role::Listen],
        options: &[ProfileOption {
            key: "crc",
            values: &["auto", "standard", "omara"],
            meaning: "the CRC seed",
        }],
        quantities: vec![
            Voltage,
            Current,
            Power,
            CellCount,
            CellVoltageMin,
            CellVoltageMax,
            CellTemperatureMin,
            CellTemperatureMax,
            CurrentSensorRaw,
            FirmwareVersion,
        ],
        alarm_codes: vec![
            CellOvervoltage,
            CellUndervoltage,
            CellOvertemperature,
            CellUndertemperature,
            CurrentHigh,
            CurrentLow,
        ],
        full_scale: FullScale {
            volts: 6553.0,
            cell_volts: 655.0,
            amperes: 3.2767,
            watts: 6.4e3,
        },
        // The rule is 500 ms. The rest is for a request that an adapter delivers a little later
        // than the next.
        spacing: Duration::from_millis(505),
        silence_limit: None,
        pause: Duration::ZERO,
        line: LineSettings::DEFAULT,
        addressing: Addressing::Mirrored,
        map: None,
        exceptions: &[
            "unknown function",
            "invalid address",
            "invalid value",
            "wrong device address",
            "no answer from the sensor",
            "busy",
            "write failed",
            "CRC error",
        ],
        settings: Some(&settings::CATALOG),
        can_feed: false,
        dialect: Dialect {
            other_seeds: vec![SEED],
            read_functions: vec![READ_LIVE],
            misdirected_exceptions: vec![WRONG_ADDRESS],
        },
        protocol: Box::new(Omara),
    })
});

#[derive(Debug)]
struct Omara;

impl Protocol for Omara {
    fn seeds(&self, setup: &Setup) -> Vec<Seed> {
        match setup.option("crc") {
            Some("standard") => vec![Seed::STANDARD],
            Some("omara") => vec![SEED],
            _ => vec![Seed::STANDARD, SEED],
        }
    }

    fn longest_poll(&self, setup: &Setup) -> Vec<Request> {
        layout::Layout::largest(&setup.channels).poll(&setup.channels)
    }

    fn resemblance(&self, request: &Request, _answer: &[u16]) -> u8 {
        match pdu::span(request) {
            _ if request.function_code().value() == READ_LIVE => 3,
            Some((0x0100..=0x0181 | 0x0200..=0x0281 | 0x0300..=0x0307 | 0x1000..=0x1881, _)) => 3,
            _ => 0,
        }
    }

    fn probes(&self) -> Vec<Request> {
        vec![READ_SETTINGS]
    }

    fn is_probe_answer(&self, words: &[u16]) -> bool {
        matches!(words, [_, _, _, first @ ..=65, second @ ..=65, .., 0 | 1] if [words[0], *first, *second] != [0; 3])
    }

    fn driver(&self, setup: &Setup) -> Box<dyn Driver> {
        Box::new(driver::OmaraDriver::new(setup.channels.clone()))
    }

    fn observer(&self, setup: &Setup) -> Box<dyn Observer> {
        Box::new(Tap::new(OmaraTap, setup))
    }
}

struct OmaraTap;

impl Tapped for OmaraTap {
    fn is_static(&self, table: Table, start: u16) -> bool {
        table == Table::Holding && settings::CATALOG.layout.contains(&start)
    }

    fn decode(&self, registers: &Registers, channels: &[u8], read_at: Instant) -> Vec<Report> {
        let layout = layout::Layout::overheard(registers);
        let reports = channels
            .iter()
            .map(|&channel| decode::report(registers, layout, channel, read_at));
        reports
            .filter(|report| {
                report
                    .reading
                    .as_ref()
                    .map_or(true, decode::has_measurements)
            })
            .collect()
    }
}

#[cfg(test)]
mod tests;
