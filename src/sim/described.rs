//! A pack whose registers are laid out as a profile file says. It cannot show a mistake in that file.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio_modbus::ExceptionCode;

use super::life::{Life, Moment};
use super::{Answer, BROKEN_SENSOR, Device, Options, read};
use crate::model::{AlarmCode, Quantity};
use crate::profile::Table;
use crate::profile::file::{AlarmGroup, Field, Map, When};
use crate::rtu::{Request, pdu};

const USUAL_CELLS: usize = 16;
const CAPACITY_AH: f64 = 100.0;
const MAX_AMPERES: f64 = 40.0;
const NOMINAL_CELL_VOLTS: f64 = 3.3;

pub struct Described {
    map: Arc<Map>,
    address: u8,
    seed: u64,
    life: Life,
    has_broken_sensor: bool,
}

/// Each register or bit that is not 0.
#[derive(Default)]
struct Memory(BTreeMap<(Table, usize), u16>);

impl Memory {
    fn store(&mut self, field: &Field, index: usize, raw: u64) {
        for (position, shift) in field.parts(index) {
            let (place, word) = match field.table.has_bits() {
                true => (position, (raw >> shift & 1) as u16),
                false => (
                    position / 2,
                    u16::from((raw >> shift) as u8) << (8 - position % 2 * 8),
                ),
            };
            *self.0.entry((field.table, place)).or_default() |= word;
        }
    }

    /// Slots without a value get the bits of `rest`.
    fn store_all(
        &mut self,
        field: &Field,
        mut values: impl Iterator<Item = f64>,
        rest: Option<&u64>,
    ) {
        for index in 0..field.count {
            let raw = values.next().map(|value| field.raw_of(value));
            self.store(field, index, raw.or(rest.copied()).unwrap_or(0));
        }
    }
}

impl Described {
    pub fn new(map: Arc<Map>, address: u8, seed: u64, options: &Options) -> Self {
        let (life, has_broken_sensor) = (Life::new(seed, options.traits), options.broken_sensor);
        Self {
            map,
            address,
            seed,
            life,
            has_broken_sensor,
        }
    }

    /// The usual number, unless the file fixes another, or its voltages need another.
    fn cell_count(&self) -> usize {
        let fitting = |volts: &f64| (volts / NOMINAL_CELL_VOLTS) as usize;
        let (least, most) = (
            fitting(self.map.volts.start()) * 9 / 8 + 1,
            fitting(self.map.volts.end()) * 7 / 8,
        );
        let usual = USUAL_CELLS.min(most).max(least);
        match &self.map.cell_voltages {
            Some(cells) if self.map.cell_count.is_none() && cells.unused.is_empty() => {
                cells.field.count
            }
            Some(cells) => usual.min(cells.field.count),
            None => usual,
        }
    }

    fn memory(&mut self, time: Duration) -> Memory {
        let moment = self.life.at(time, self.cell_count());
        let (map, volts, mut memory) = (&self.map, moment.cell_volts(), Memory::default());
        for (quantity, field) in &map.values {
            let is_broken = self.has_broken_sensor && *quantity == Quantity::BoardTemperature;
            let raw = if is_broken {
                BROKEN_SENSOR.into()
            } else {
                field.raw_of(value(*quantity, &moment, &volts))
            };
            memory.store(field, 0, raw);
        }
        if let Some(count) = &map.cell_count {
            let mask = u64::MAX >> 64_usize.saturating_sub(volts.len());
            memory.store(
                &count.field,
                0,
                if count.has_bit_per_cell {
                    mask
                } else {
                    count.field.raw_of(volts.len() as f64)
                },
            );
        }
        let temperatures = || moment.drift.iter().map(|drift| moment.celsius + drift);
        if let Some(cells) = &map.cell_voltages {
            memory.store_all(&cells.field, volts.iter().copied(), cells.unused.first());
        }
        if let Some(cells) = &map.cell_temperatures {
            memory.store_all(&cells.field, temperatures(), cells.unused.first());
        }
        map.probes
            .iter()
            .for_each(|field| memory.store_all(field, temperatures().cycle(), None));
        for field in &map.serials {
            let serial = format!("SIM{:03}PACK1", self.seed % 1000);
            memory.store_all(field, serial.bytes().map(f64::from), None);
        }
        for group in &map.alarms {
            memory.store(&group.field, 0, flags(group, moment.troubled));
        }
        memory
    }
}

fn value(quantity: Quantity, moment: &Moment, cells: &[f64]) -> f64 {
    let volts: f64 = cells.iter().sum();
    match quantity {
        Quantity::Voltage => volts,
        Quantity::Current => moment.flow * MAX_AMPERES,
        Quantity::Soc | Quantity::CellSocMin | Quantity::CellSocMax => moment.charge * 100.0,
        Quantity::Soh => 98.0,
        Quantity::Remaining => moment.charge * CAPACITY_AH,
        Quantity::FullCapacity | Quantity::DesignCapacity => CAPACITY_AH,
        Quantity::Chargeable => (1.0 - moment.charge) * CAPACITY_AH * volts / 1000.0,
        Quantity::Dischargeable => moment.charge * CAPACITY_AH * volts / 1000.0,
        Quantity::CellVoltageMin => cells.iter().copied().fold(f64::MAX, f64::min),
        Quantity::CellVoltageMax => cells.iter().copied().fold(0.0, f64::max),
        Quantity::CellTemperatureMin | Quantity::AmbientTemperature => moment.celsius - 1.0,
        Quantity::CellTemperatureMax | Quantity::BoardTemperature => moment.celsius + 1.0,
        Quantity::ChargeCurrentLimit | Quantity::DischargeCurrentLimit => MAX_AMPERES * 1.25,
        Quantity::ChargePowerLimit | Quantity::DischargePowerLimit => MAX_AMPERES * 1.25 * volts,
        _ => 12.0,
    }
}

/// All is well, unless a cell is in trouble. Its voltage is then too high.
fn flags(group: &AlarmGroup, troubled: Option<usize>) -> u64 {
    let mut raw = 0;
    for sign in group.signs.iter().rev() {
        let is_raised = sign
            .alarm
            .as_ref()
            .zip(troubled)
            .is_some_and(|(alarm, index)| {
                alarm.code == AlarmCode::CellOvervoltage
                    && alarm.cell.is_none_or(|cell| usize::from(cell) == index + 1)
            });
        let is_harmless =
            sign.status.allows_charge() && sign.status.allows_discharge() && sign.alarm.is_none();
        match sign.when {
            When::Set(bit) => raw |= u64::from(is_raised) << bit,
            When::Clear(bit) => raw |= u64::from(!is_raised) << bit,
            When::Equal(value) if is_raised => return value,
            When::Equal(value) if is_harmless => raw = value,
            When::Equal(_) => {}
        }
    }
    raw
}

impl Device for Described {
    fn address(&self) -> u8 {
        self.address
    }

    fn answer(&mut self, request: &Request, time: Duration) -> Option<Answer> {
        let is_known =
            |&(table, _): &(Table, u16)| self.map.reads.iter().any(|it| it.table == table);
        let Some((table, start)) = self.map.addressing.locate(request).filter(is_known) else {
            return Some(Err(ExceptionCode::IllegalFunction));
        };
        let Memory(memory) = self.memory(time);
        let words = read(start, pdu::span(request)?.1, |place| {
            let is_mapped = self
                .map
                .reads
                .iter()
                .any(|it| it.covers(table, place.into()));
            is_mapped.then(|| memory.get(&(table, place.into())).copied().unwrap_or(0))
        });
        Some(words.map(|words| table.answer(words)))
    }

    fn usual_requests(&mut self, _time: Duration) -> Vec<Request> {
        self.map
            .reads
            .iter()
            .map(|read| read.request.clone())
            .collect()
    }

    fn usual_pause(&self) -> Duration {
        self.map.pause.max(Duration::from_millis(150))
    }
}
