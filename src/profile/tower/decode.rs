//! What a Tower pack's registers and coils mean.

use std::fmt::Write;

use super::{COILS, ID_LENGTHS, ID_START};
use crate::model::AlarmCode::{self, *};
use crate::model::{Alarm, MAX_SERIAL_LEN, Quantity, Reading, Status};
use crate::profile::{Registers, Setup, Table};

const VOLTAGE: u16 = 0;
pub const CELL_COUNT: u16 = 1;
const SOC: u16 = 2;
const REMAINING: u16 = 3;
const SOH_OR_DISCHARGE_CURRENT: u16 = 4;
const CHARGE_CURRENT: u16 = 5;
const AMBIENT_TEMPERATURE: u16 = 6;
const CELL_TEMPERATURE_MIN: u16 = 7;
const BOARD_TEMPERATURE: u16 = 8;
const CELL_VOLTAGES: u16 = 9;
const CELL_TEMPERATURE_MAX: u16 = 29;
const CELL_SLOTS: u16 = 20;

/// Coils 1 to 11, and then the two runs of one coil a cell.
pub const ALARM_CODES: &[AlarmCode] = &[
    CellImbalance,
    ChargeOvercurrent,
    DischargeOvercurrent,
    ShortCircuit,
    ChargeOvertemperature,
    DischargeOvertemperature,
    ChargeUndertemperature,
    DischargeUndertemperature,
    ChargeMosFault,
    DischargeMosFault,
    InternalCommunication,
    CellOvervoltage,
    CellUndervoltage,
];
const PACK_ALARMS: usize = 11;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Revision {
    V1,
    V2,
}

#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub revision: Option<Revision>,
    register_4_is_current: bool,
}

impl Options {
    pub fn of(setup: &Setup) -> Self {
        let revision = match setup.option("revision") {
            Some("1.1") => Some(Revision::V1),
            Some("2.0") => Some(Revision::V2),
            _ => None,
        };
        Self { revision, register_4_is_current: setup.option("register_4") == Some("discharge_current") }
    }
}

/// What register 29 proves. A 0 there proves nothing while the lowest temperature is not above it.
pub fn revision_shown(registers: &Registers) -> Option<Revision> {
    match (registers.signed(CELL_TEMPERATURE_MIN)?, registers.signed(CELL_TEMPERATURE_MAX)?) {
        (1.., 0) => Some(Revision::V1),
        (lowest, highest) => (highest != 0 && highest >= lowest).then_some(Revision::V2),
    }
}

pub fn reading(registers: &Registers, options: Options, revision: Option<Revision>) -> Reading {
    let revision = revision.or_else(|| revision_shown(registers));
    let percent = |address| registers.word(address).filter(|&percent| percent <= 100);
    let mut reading = Reading::default();
    reading.serial = serial(&registers.run(Table::Holding, ID_START, ID_LENGTHS[0]));
    reading.revision = revision.map(|revision| if revision == Revision::V1 { "1.1" } else { "2.0" });
    reading.set(Quantity::Voltage, registers.word(VOLTAGE), 2);
    reading.set(Quantity::Soc, percent(SOC), 0);
    reading.set(Quantity::Remaining, registers.word(REMAINING), 2);
    reading.set(Quantity::AmbientTemperature, registers.signed(AMBIENT_TEMPERATURE), 0);
    reading.set(Quantity::BoardTemperature, registers.signed(BOARD_TEMPERATURE), 0);

    let charge = registers.signed(CHARGE_CURRENT).map(i32::from);
    if options.register_4_is_current {
        let discharge = registers.word(SOH_OR_DISCHARGE_CURRENT).map(i32::from);
        reading.set(Quantity::Current, charge.zip(discharge).map(|(charge, discharge)| charge - discharge), 2);
    } else {
        reading.set(Quantity::Current, charge, 2);
        reading.set(Quantity::Soh, percent(SOH_OR_DISCHARGE_CURRENT), 0);
    }

    let lowest = registers.signed(CELL_TEMPERATURE_MIN);
    let highest = registers.signed(CELL_TEMPERATURE_MAX).filter(|&highest| Some(highest) >= lowest);
    let highest = match revision {
        Some(Revision::V1) => lowest,
        Some(Revision::V2) => highest,
        None => highest.filter(|_| highest == lowest),
    };
    reading.set(Quantity::CellTemperatureMin, lowest, 0);
    reading.set(Quantity::CellTemperatureMax, highest, 0);

    let cell_count = registers.word(CELL_COUNT);
    reading.set(Quantity::CellCount, cell_count, 0);
    if let Some(count) = cell_count {
        let voltages = registers.all(Table::Holding, CELL_VOLTAGES, count.min(CELL_SLOTS));
        reading.cell_voltages = voltages.into_iter().flatten().map(i32::from).collect();
        if count <= CELL_SLOTS {
            reading.derive_cell_extremes();
        }
    }

    // Coil 0 is reserved.
    reading.alarms = registers.all(Table::Coils, 1, COILS - 1).map(|coils| alarms(&coils));
    reading.status = reading.alarms.as_deref().map(status);
    reading
}

/// A protection bit beyond the cell count is kept: hiding it would show a tripped pack as normal.
fn alarms(coils_from_1: &[u16]) -> Vec<Alarm> {
    let (of_pack, of_cell) = ALARM_CODES.split_at(PACK_ALARMS);
    let of_cell = of_cell.iter().flat_map(|&code| (1..=CELL_SLOTS).map(move |cell| Alarm::of_cell(code, cell)));
    let all = of_pack.iter().copied().map(Alarm::of_battery).chain(of_cell);
    all.zip(coils_from_1).filter(|&(_, &coil)| coil != 0).map(|(alarm, _)| alarm).collect()
}

fn status(alarms: &[Alarm]) -> Status {
    let any = |codes: &[AlarmCode]| alarms.iter().any(|alarm| codes.contains(&alarm.code));
    let no_charge = any(&[ChargeOvercurrent, ChargeOvertemperature, ChargeUndertemperature, CellOvervoltage]);
    let no_discharge =
        any(&[DischargeOvercurrent, DischargeOvertemperature, DischargeUndertemperature, CellUndervoltage]);
    match (no_charge, no_discharge) {
        _ if any(&[ShortCircuit, ChargeMosFault, DischargeMosFault, InternalCommunication]) => Status::Fault,
        (true, true) => Status::Standby,
        (true, false) => Status::NoCharge,
        (false, true) => Status::NoDischarge,
        (false, false) if alarms.is_empty() => Status::Normal,
        (false, false) => Status::Warning,
    }
}

/// The id as printable text, without its padding. Other bytes are escaped, so that two ids never become one.
pub fn serial(words: &[u16]) -> Option<String> {
    let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
    let end = bytes.iter().rposition(|byte| !matches!(byte, 0x00 | b' ' | 0xFF))? + 1;
    if words.len() < usize::from(ID_LENGTHS[2]) && bytes.last() != Some(&0) {
        return None;
    }
    let mut text = String::with_capacity(end);
    for &byte in &bytes[..end] {
        match byte {
            b' '..=b'~' => text.push(byte.into()),
            _ => write!(text, "\\x{byte:02X}").ok()?,
        }
    }
    if text.len() > MAX_SERIAL_LEN {
        text = bytes[..end].iter().fold("0x".to_owned(), |hex, byte| format!("{hex}{byte:02X}"));
    }
    Some(text)
}
