//! The China Tower swap-cabinet pack, V1.1 and V2.0.

mod decode;
mod driver;
mod identify;
mod pack;

use std::time::Duration;

use self::decode::{CELL_COUNT, Options};
use super::tap::{Lasting, Tap};
use super::{FullScale, Observer, Profile, ProfileOption, Report, Role, STANDARD_EXCEPTIONS, Setup};
use crate::model::Reading;
use crate::rtu::{Request, Seed};

const ID_START: u16 = 1000;
/// Longest first, since a short read cuts the serial silently.
const ID_LENGTHS: [u16; 3] = [14, 13, 12];
const ANALOG_V2: u16 = 30;
const ANALOG_V1: u16 = 29;
const COILS: u16 = 52;

pub static PROFILE: Profile = Profile {
    name: "tower",
    title: "China Tower swap-cabinet pack",
    channels: 1,
    roles: &[Role::Master, Role::Listen],
    options: &[
        ProfileOption { key: "revision", values: &["auto", "1.1", "2.0"], meaning: "the protocol's revision" },
        ProfileOption { key: "register_4", values: &["soh", "discharge_current"], meaning: "what register 4 holds" },
        ProfileOption {
            key: "negative_temperatures",
            values: &["signed", "above_100"],
            meaning: "whether -5 °C is sent as -5 or as 105",
        },
    ],
    alarm_codes: decode::ALARM_CODES,
    full_scale: FullScale { volts: 655.0, cell_volts: 65.0, amperes: 327.67, watts: 32e3 },
    spacing: Duration::ZERO,
    silence_limit: None,
    input_mirrors_holding: false,
    exceptions: STANDARD_EXCEPTIONS,
    settings: None,
    can_feed: true,
    seeds: |_| &[Seed::Standard],
    longest_poll: |setup| pack::Part::ALL.map(|part| part.read(part.lengths(Options::of(setup))[0])).into(),
    resemblance,
    probes: &[read_analog(ANALOG_V1), read_analog(ANALOG_V2)],
    is_probe_answer: is_analog,
    driver: |setup| Box::new(driver::TowerDriver::new(Options::of(setup))),
    observer,
};

fn read_id(count: u16) -> Request {
    Request::ReadHoldingRegisters(ID_START, count)
}

const fn read_analog(count: u16) -> Request {
    Request::ReadHoldingRegisters(0, count)
}

fn read_coils(count: u16) -> Request {
    Request::ReadCoils(0, count)
}

fn resemblance(request: &Request, answer: &[u16]) -> u8 {
    match request {
        Request::ReadHoldingRegisters(ID_START, _) => 3,
        Request::ReadHoldingRegisters(0, ..=34) if is_analog(answer) => 3,
        Request::ReadCoils(..COILS, _) => 2,
        _ => 0,
    }
}

/// Whether registers begin with a pack voltage, a cell count and a state of charge.
fn is_analog(words: &[u16]) -> bool {
    matches!(words, [0 | 1000..=0xFFFF, 1..=32, ..=100, ..])
}

fn observer(setup: &Setup) -> Box<dyn Observer> {
    let options = Options::of(setup);
    let id = Lasting { registers: ID_START..ID_START + 16, is_identity: true, fingerprint: Some(CELL_COUNT) };
    Box::new(Tap::new(id, setup.stale_after, move |registers, read_at| {
        let reading = decode::reading(registers, options, options.revision);
        let is_empty = |reading: &Reading| reading.values().next().is_none() && reading.alarms.is_none();
        Vec::from_iter((!reading.as_ref().is_ok_and(is_empty)).then(|| Report::new(1, read_at, reading)))
    }))
}

#[cfg(test)]
mod tests;
