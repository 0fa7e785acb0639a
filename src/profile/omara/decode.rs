//! What an OMARA module's measurements mean.

use std::ops::Range;

use tokio::time::Instant;

use super::layout::Layout;
use super::{ALARMS, SYSTEM, TEMPERATURES, VOLTAGES};
use crate::model::{Alarm, AlarmCode, MaxVolts, Quantity, Reading, Status};
use crate::profile::{NoReading, Registers, Report, Table};

/// Channel 2's register follows channel 1's.
pub const STRING_VOLTAGE: u16 = SYSTEM;
pub const CURRENT: u16 = SYSTEM + 2;
pub const CURRENT_ALARMS: u16 = SYSTEM + 4;
pub const CURRENT_RAW: u16 = SYSTEM + 5;
pub const VERSION: u16 = SYSTEM + 7;
const MILLIVOLTS_A_COUNT: i32 = 10;

/// A block that has failed open carries much more than its own 12 V.
const MAX_VOLTS: MaxVolts = MaxVolts {
    battery: 3000.0,
    cell: 100.0,
};

pub fn report(registers: &Registers, layout: Layout, channel: u8, read_at: Instant) -> Report {
    let blocks = layout.blocks(channel).map_err(NoReading::NotInUse);
    let reading =
        blocks.and_then(|blocks| checked(unchecked_reading(registers, layout, channel, &blocks)));
    Report::new(channel, read_at, reading)
}

fn checked(mut reading: Reading) -> Result<Reading, NoReading> {
    let doubts = reading.remove_impossible(MAX_VOLTS);
    if doubts.suggest_another_device() {
        return Err(NoReading::impossible(&reading, doubts.reason()));
    }
    reading.derive_cell_extremes();
    Ok(reading)
}

/// Whether a reading has any measurement, and not only the module's settings.
pub fn has_measurements(reading: &Reading) -> bool {
    reading.alarms.is_some()
        || reading
            .values()
            .any(|(quantity, _)| quantity != Quantity::CellCount)
}

fn unchecked_reading(
    registers: &Registers,
    layout: Layout,
    channel: u8,
    blocks: &[Range<u16>],
) -> Reading {
    let index = u16::from(channel - 1);
    let array = |base: u16| -> Option<Vec<u16>> {
        let runs = blocks
            .iter()
            .map(|run| registers.all(Table::Holding, base + run.start, run.end - run.start));
        Some(runs.collect::<Option<Vec<_>>>()?.concat()).filter(|words| !words.is_empty())
    };
    let mut reading = Reading::default();
    reading.set(Quantity::Voltage, registers.word(STRING_VOLTAGE + index), 1);
    reading.set(Quantity::Current, registers.signed(CURRENT + index), 4);
    reading.set(
        Quantity::CurrentSensorRaw,
        registers.word(CURRENT_RAW + index),
        0,
    );
    reading.set(Quantity::FirmwareVersion, registers.word(VERSION), 0);
    let count: u16 = blocks.iter().map(|run| run.end - run.start).sum();
    reading.set(Quantity::CellCount, layout.is_reported.then_some(count), 0);

    let (voltages, temperatures) = (array(VOLTAGES).into_iter(), array(TEMPERATURES).into_iter());
    reading.cell_voltages = voltages
        .flatten()
        .map(|word| Some(i32::from(word) * MILLIVOLTS_A_COUNT))
        .collect();
    reading.cell_temperatures = temperatures
        .flatten()
        .map(|word| Some(word.cast_signed().into()))
        .collect();

    // Each current input has two bits. Both inputs belong to a merged string.
    let own_bits = |bits: u16| {
        if layout.merged {
            bits | bits >> 2
        } else {
            bits >> (2 * index)
        }
    };
    let current_bits = registers.word(CURRENT_ALARMS).map(own_bits);
    reading.alarms = array(ALARMS)
        .zip(current_bits)
        .map(|(blocks, current)| alarms(&blocks, current));
    reading.status = reading.alarms.as_ref().map(|alarms| {
        if alarms.is_empty() {
            Status::Normal
        } else {
            Status::Warning
        }
    });
    reading
}

fn alarms(block_bits: &[u16], current_bits: u16) -> Vec<Alarm> {
    fn set_in<const N: usize>(bits: u16, codes: [AlarmCode; N]) -> impl Iterator<Item = AlarmCode> {
        codes
            .into_iter()
            .enumerate()
            .filter(move |(bit, _)| bits >> bit & 1 == 1)
            .map(|(_, code)| code)
    }
    let of_string = set_in(
        current_bits,
        [AlarmCode::CurrentHigh, AlarmCode::CurrentLow],
    )
    .map(Alarm::of_battery);
    let of_blocks = (1..).zip(block_bits).flat_map(|(cell, &bits)| {
        set_in(bits, AlarmCode::PER_CELL).map(move |code| Alarm::of_cell(code, cell))
    });
    of_string.chain(of_blocks).collect()
}
