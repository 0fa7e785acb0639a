//! What a Tower pack's registers and coils mean.

use super::reads::{COILS, ID_LENGTHS, ID_START};
use crate::model::AlarmCode::{self, *};
use crate::model::{
    Alarm, MAX_CELLS, MaxVolts, Quantity, Reading, Status, is_possible_temperature,
};
use crate::profile::serial::serial_text;
use crate::profile::{NoReading, Registers, Setup, Table};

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

/// A broken sense wire can show two cells as one.
const MAX_VOLTS: MaxVolts = MaxVolts {
    battery: 600.0,
    cell: 10.0,
};
/// No pack's voltage is above this for each of its cells.
const MAX_MEAN_CELL_VOLTS: f64 = 6.0;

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
    /// Whether 101 to 200 stand for -1 to -100 °C. It cannot be detected, since 105 may be a real
    /// fire.
    frost_is_above_100: bool,
}

impl Options {
    pub fn of(setup: &Setup) -> Self {
        let revision = match setup.option("revision") {
            Some("1.1") => Some(Revision::V1),
            Some("2.0") => Some(Revision::V2),
            _ => None,
        };
        Self {
            revision,
            register_4_is_current: setup.option("register_4") == Some("discharge_current"),
            frost_is_above_100: setup.option("negative_temperatures") == Some("above_100"),
        }
    }

    fn temperature(self, registers: &Registers, address: u16) -> Option<i16> {
        let celsius = registers.signed(address)?;
        Some(
            if self.frost_is_above_100 && (101..=200).contains(&celsius) {
                100 - celsius
            } else {
                celsius
            },
        )
    }

    /// The lowest and the highest cell temperature. With more than 20 cells, register 29 may be the
    /// voltage of cell 21.
    fn cell_temperatures(self, registers: &Registers) -> [Option<i16>; 2] {
        let may_be_a_cell = registers
            .word(CELL_COUNT)
            .is_some_and(|count| count > CELL_SLOTS);
        let highest = self
            .temperature(registers, CELL_TEMPERATURE_MAX)
            .filter(|_| !may_be_a_cell);
        [self.temperature(registers, CELL_TEMPERATURE_MIN), highest]
    }
}

fn possible(celsius: Option<i16>) -> Option<i16> {
    celsius.filter(|&celsius| is_possible_temperature(celsius.into()))
}

/// The revision that register 29 proves. A V1.1 pack may pad it with 0, which only shows while the
/// pack is above 0 °C.
pub fn revision_shown(registers: &Registers, options: Options) -> Option<Revision> {
    match options.cell_temperatures(registers).map(possible) {
        [Some(1..), Some(0)] => Some(Revision::V1),
        [lowest, Some(highest)] if highest != 0 && Some(highest) >= lowest => Some(Revision::V2),
        _ => None,
    }
}

pub fn reading(
    registers: &Registers,
    options: Options,
    revision: Option<Revision>,
) -> Result<Reading, NoReading> {
    let mut reading = unchecked_reading(
        registers,
        options,
        revision.or_else(|| revision_shown(registers, options)),
    );
    let cell_count = registers.word(CELL_COUNT);
    if cell_count == Some(0) && registers.word(VOLTAGE) == Some(0) {
        let reason =
            "the pack reports 0 V and 0 cells. Is it still starting, and is the profile right?";
        return Err(NoReading::impossible(&reading, reason.to_owned()));
    }
    let by_count = cell_count
        .filter(|&count| count > 0)
        .map(|count| f64::from(count) * MAX_MEAN_CELL_VOLTS);
    let battery = by_count.map_or(MAX_VOLTS.battery, |volts| volts.min(MAX_VOLTS.battery));
    let mut doubts = reading.remove_impossible(MaxVolts {
        battery,
        ..MAX_VOLTS
    });
    let wrong_count = reading
        .get(Quantity::CellCount)
        .filter(|count| !(1..=MAX_CELLS as i64).contains(&count.counts));
    if let Some(count) = wrong_count {
        doubts.add_value(Quantity::CellCount.spec(), count);
        reading.remove(Quantity::CellCount);
        reading.cell_voltages.clear();
    }
    if (wrong_count.is_some() || doubts.suggest_another_device()) && !cells_add_up(registers) {
        return Err(NoReading::impossible(&reading, doubts.reason()));
    }
    if cell_count.is_some_and(|count| count <= CELL_SLOTS) {
        reading.derive_cell_extremes();
    }
    Ok(reading)
}

/// Whether the cells up to the first empty slot add up to the voltage. That proves a Tower pack,
/// whatever else is broken.
fn cells_add_up(registers: &Registers) -> bool {
    let slots = registers
        .run(Table::Holding, CELL_VOLTAGES, CELL_SLOTS)
        .into_iter();
    let mut pack = Reading::default();
    pack.set(Quantity::Voltage, registers.word(VOLTAGE), 2);
    pack.cell_voltages = slots
        .take_while(|&millivolts| millivolts > 0)
        .map(|millivolts| Some(millivolts.into()))
        .collect();
    // Another make may have small numbers, such as temperatures, behind its cells.
    pack.cell_voltages.iter().all(|&cell| cell >= Some(1000))
        && pack.voltage_matches_cells() == Some(true)
}

fn unchecked_reading(
    registers: &Registers,
    options: Options,
    revision: Option<Revision>,
) -> Reading {
    let mut reading = Reading::default();
    reading.serial = serial(&registers.run(Table::Holding, ID_START, ID_LENGTHS[0]));
    reading.revision = revision.map(|revision| {
        if revision == Revision::V1 {
            "1.1"
        } else {
            "2.0"
        }
    });
    reading.set(Quantity::Voltage, registers.word(VOLTAGE), 2);
    reading.set(Quantity::Soc, registers.word(SOC), 0);
    reading.set(Quantity::Remaining, registers.word(REMAINING), 2);
    reading.set(
        Quantity::AmbientTemperature,
        options.temperature(registers, AMBIENT_TEMPERATURE),
        0,
    );
    reading.set(
        Quantity::BoardTemperature,
        options.temperature(registers, BOARD_TEMPERATURE),
        0,
    );

    let charge = registers.signed(CHARGE_CURRENT).map(i32::from);
    if options.register_4_is_current {
        let discharge = registers.signed(SOH_OR_DISCHARGE_CURRENT).map(i32::from);
        reading.set(
            Quantity::Current,
            charge
                .zip(discharge)
                .map(|(charge, discharge)| charge - discharge),
            2,
        );
    } else {
        reading.set(Quantity::Current, charge, 2);
        // The V1.1 example has 1234 here, so a value above 100 casts no doubt on the others.
        reading.set(
            Quantity::Soh,
            registers
                .word(SOH_OR_DISCHARGE_CURRENT)
                .filter(|&percent| percent <= 100),
            0,
        );
    }

    let [lowest, highest] = options.cell_temperatures(registers);
    // In a frost, 0 is either a V2.0 pack's highest temperature or a V1.1 pack's padding. Either
    // way no cell is warmer.
    reading.max_celsius_at_most =
        highest.filter(|&highest| revision.is_none() && highest == 0 && lowest <= Some(0));
    let highest = match revision {
        Some(Revision::V1) => lowest,
        Some(Revision::V2) => highest.filter(|_| highest >= possible(lowest)),
        None => highest.filter(|_| highest == lowest),
    };
    reading.set(Quantity::CellTemperatureMin, lowest, 0);
    reading.set(Quantity::CellTemperatureMax, highest, 0);

    let cell_count = registers.word(CELL_COUNT);
    reading.set(Quantity::CellCount, cell_count, 0);
    let voltages = cell_count
        .and_then(|count| registers.all(Table::Holding, CELL_VOLTAGES, count.min(CELL_SLOTS)));
    reading.cell_voltages = voltages
        .into_iter()
        .flatten()
        .map(|millivolts| Some(millivolts.into()))
        .collect();

    // Coil 0 is reserved.
    reading.alarms = registers
        .all(Table::Coils, 1, COILS - 1)
        .map(|coils| alarms(&coils));
    reading.status = reading.alarms.as_deref().map(status);
    reading
}

/// A protection bit beyond the cell count is kept: hiding it would show a tripped pack as normal.
fn alarms(coils_from_1: &[u16]) -> Vec<Alarm> {
    let (of_pack, of_cell) = ALARM_CODES.split_at(PACK_ALARMS);
    let of_cell = of_cell
        .iter()
        .flat_map(|&code| (1..=CELL_SLOTS).map(move |cell| Alarm::of_cell(code, cell)));
    let all = of_pack
        .iter()
        .copied()
        .map(Alarm::of_battery)
        .chain(of_cell);
    all.zip(coils_from_1)
        .filter(|&(_, &coil)| coil != 0)
        .map(|(alarm, _)| alarm)
        .collect()
}

/// Each of the pack's alarms is a protection. V2.0 says so of imbalance too.
fn status(alarms: &[Alarm]) -> Status {
    alarms
        .iter()
        .map(|alarm| alarm.code.status_as_protection())
        .fold(Status::Normal, Status::and)
}

pub fn serial(words: &[u16]) -> Option<String> {
    let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_be_bytes()).collect();
    let is_cut = words.len() < usize::from(ID_LENGTHS[2]) && bytes.last() != Some(&0);
    serial_text(&bytes).filter(|_| !is_cut)
}
