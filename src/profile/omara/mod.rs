//! The OMARA OM-BOD-1000S string monitor.

mod decode;
mod driver;
mod layout;
mod settings;

use std::time::Duration;

use super::tap::{Lasting, Tap};
use super::{FullScale, Observer, Profile, ProfileOption, Role, Setup};
use crate::model::AlarmCode::*;
use crate::rtu::{Request, Seed, pdu};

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
const MOST_A_READ: u16 = 64;

pub static PROFILE: Profile = Profile {
    name: "omara",
    title: "OMARA OM-BOD-1000S string monitor",
    channels: 2,
    roles: &[Role::Master, Role::Listen],
    options: &[ProfileOption { key: "crc", values: &["auto", "standard", "omara"], meaning: "the CRC seed" }],
    alarm_codes: &[
        CellOvervoltage,
        CellUndervoltage,
        CellOvertemperature,
        CellUndertemperature,
        CurrentHigh,
        CurrentLow,
    ],
    full_scale: FullScale { volts: 6553.0, cell_volts: 655.0, amperes: 3.2767, watts: 6.4e3 },
    // The rule is 500 ms. The rest is for a request that an adapter delivers a little later than the next.
    spacing: Duration::from_millis(505),
    silence_limit: None,
    input_mirrors_holding: true,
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
    seeds: |setup| match setup.option("crc") {
        Some("standard") => &[Seed::Standard],
        Some("omara") => &[Seed::Omara],
        _ => &Seed::ALL,
    },
    longest_poll: |setup| layout::Layout::largest(&setup.channels).poll(&setup.channels),
    resemblance,
    probes: &[READ_SETTINGS],
    is_probe_answer: |words| matches!(words, [_, _, _, first @ ..=65, second @ ..=65, .., 0 | 1] if [words[0], *first, *second] != [0; 3]),
    driver: |setup| Box::new(driver::OmaraDriver::new(setup.channels.clone())),
    observer,
};

fn resemblance(request: &Request, _answer: &[u16]) -> u8 {
    match pdu::span(request) {
        _ if request.function_code().value() == pdu::READ_LIVE => 3,
        Some((0x0100..=0x0181 | 0x0200..=0x0281 | 0x0300..=0x0307 | 0x1000..=0x1881, _)) => 3,
        Some((0x0041..=0x0081, _)) => 1,
        _ => 0,
    }
}

fn observer(setup: &Setup) -> Box<dyn Observer> {
    let channels = setup.channels.clone();
    let settings = Lasting { registers: settings::CATALOG.layout.clone(), is_identity: false, fingerprint: None };
    Box::new(Tap::new(settings, setup.stale_after, move |registers, read_at| {
        let layout = layout::Layout::overheard(registers);
        let reports = channels.iter().map(|&channel| decode::report(registers, layout, channel, read_at));
        reports.filter(|report| report.reading.as_ref().map_or(true, decode::has_measurements)).collect()
    }))
}

#[cfg(test)]
mod tests;
