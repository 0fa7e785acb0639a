//! Makes a reading of the registers that have been read, by what the file says.

use super::{CellCount, Cells, Field, Map, alarms};
use crate::model::{
    Decimal, Doubts, MaxVolts, Quantity, Reading, Spec, Unit, is_possible_temperature,
};
use crate::profile::serial::serial_text;
use crate::profile::{NoReading, Registers};

/// No battery carries more. Such a value is a marker, or has its words in the wrong order.
const MAX_AMPERES: f64 = 20_000.0;

impl Map {
    /// Values that have not been read are absent.
    pub fn decode(&self, registers: &Registers) -> Result<Reading, NoReading> {
        let mut reading = Reading::default();
        reading.serial = self.serial(registers);
        (reading.alarms, reading.status) = alarms::decode(&self.alarms, registers);
        let mut unfit = Doubts::default();
        for (quantity, field) in &self.values {
            let value = field.raw(registers, 0).and_then(|raw| field.value(raw));
            let spec = quantity.spec();
            let counts = value.and_then(|value| counts(spec, value, &mut unfit));
            reading.set(*quantity, counts, spec.decimals);
        }
        let has_right_count = self.add_cells(registers, &mut reading, &mut unfit);
        let is_all_zero = reading.number(Quantity::Voltage) == Some(0.0)
            && reading.cell_voltages.iter().all(|&cell| cell == Some(0));
        if is_all_zero {
            let reason = "the pack reports 0 V. Is it still starting, and is the profile right?";
            return Err(NoReading::impossible(&reading, reason.to_owned()));
        }

        let mut doubts = reading.remove_impossible(MaxVolts {
            battery: *self.volts.end(),
            cell: self.max_cell_volts,
        });
        doubts.extend(unfit);
        let matches_cells = reading.voltage_matches_cells();
        if let Some(volts) = reading
            .get(Quantity::Voltage)
            .filter(|_| matches_cells != Some(true))
        {
            let is_too_low = volts.to_f64() < *self.volts.start();
            if is_too_low || matches_cells.is_some() {
                doubts.add_value(Quantity::Voltage.spec(), volts);
            }
            if is_too_low {
                reading.remove(Quantity::Voltage);
            }
        }
        // Cells that add up to the voltage prove the profile right, whatever else is broken.
        if (doubts.suggest_another_device() || !has_right_count) && matches_cells != Some(true) {
            return Err(NoReading::impossible(&reading, doubts.reason()));
        }
        self.add_extremes(registers, &mut reading);
        Ok(reading)
    }

    /// The first serial that is not blank.
    pub fn serial(&self, registers: &Registers) -> Option<String> {
        let mut texts = self
            .serials
            .iter()
            .map_while(|field| field.all_raw(registers));
        texts.find_map(|raw| serial_text(&Vec::from_iter(raw.into_iter().map(|byte| byte as u8))))
    }

    /// Returns false if the device's cell count is impossible.
    fn add_cells(&self, registers: &Registers, reading: &mut Reading, unfit: &mut Doubts) -> bool {
        let told = self.cell_count.as_ref().map(|count| count.read(registers));
        if let Some(count) = told
            .flatten()
            .filter(|count| !(1..=self.max_cells()).contains(count))
        {
            unfit.add_value(Quantity::CellCount.spec(), Decimal::new(count as i64, 0));
            return false;
        }
        let mut read = |cells: &Option<Cells>, spec| {
            let cells = cells.as_ref()?;
            let raws = match told {
                Some(count) => cells.first(registers, count?),
                None => cells.used(registers),
            }?;
            Some(Vec::from_iter(
                raws.into_iter()
                    .map(|raw| counts(spec, cells.field.value(raw)?, unfit)),
            ))
        };
        reading.cell_voltages = read(&self.cell_voltages, &Spec::CELL_VOLTAGES).unwrap_or_default();
        reading.cell_temperatures =
            read(&self.cell_temperatures, &Spec::CELL_TEMPERATURES).unwrap_or_default();
        let count = told.unwrap_or(Some(reading.cell_voltages.len()).filter(|&count| count > 0));
        reading.set(Quantity::CellCount, count.map(|count| count as i64), 0);
        true
    }

    /// A rack may count more cells than it lists, but each has at least 1 V.
    fn max_cells(&self) -> usize {
        let slots = self
            .cell_voltages
            .as_ref()
            .map_or(1, |cells| cells.field.count);
        slots.max(*self.volts.end() as usize)
    }

    /// A lowest or highest value that the device gives itself is kept.
    fn add_extremes(&self, registers: &Registers, reading: &mut Reading) {
        use Quantity::{CellTemperatureMax, CellTemperatureMin, CellVoltageMax, CellVoltageMin};
        let count = reading
            .get(Quantity::CellCount)
            .map_or(0, |count| count.counts as usize);
        let if_whole = |cells: &[Option<i32>]| {
            Vec::from_iter(
                cells
                    .iter()
                    .flatten()
                    .copied()
                    .filter(|_| cells.len() >= count),
            )
        };
        let mut temperatures = if_whole(&reading.cell_temperatures);
        temperatures.extend(self.probes(registers).into_iter().flatten());
        for (values, min, max) in [
            (
                if_whole(&reading.cell_voltages),
                CellVoltageMin,
                CellVoltageMax,
            ),
            (temperatures, CellTemperatureMin, CellTemperatureMax),
        ] {
            for (quantity, value) in [(min, values.iter().min()), (max, values.iter().max())] {
                if reading.get(quantity).is_none() {
                    reading.set(quantity, value.copied(), quantity.spec().decimals);
                }
            }
        }
    }

    /// The probes that work, or `None` unless all have been read.
    fn probes(&self, registers: &Registers) -> Option<Vec<i32>> {
        let of_field = |field: &Field| {
            let values = field
                .all_raw(registers)?
                .into_iter()
                .filter_map(|raw| field.value(raw));
            let possible = values.filter(|&celsius| is_possible_temperature(celsius));
            let decimals = Spec::CELL_TEMPERATURES.decimals;
            Some(Vec::from_iter(possible.map(|celsius| {
                Decimal::round(celsius, decimals).counts as i32
            })))
        };
        Some(
            self.probes
                .iter()
                .map(of_field)
                .collect::<Option<Vec<_>>>()?
                .concat(),
        )
    }
}

impl CellCount {
    fn read(&self, registers: &Registers) -> Option<usize> {
        let raw = self.field.raw(registers, 0)?;
        let value = self.field.value(raw)?;
        Some(if self.has_bit_per_cell {
            (u64::BITS - raw.leading_zeros()) as usize
        } else {
            value as usize
        })
    }
}

impl Cells {
    fn first(&self, registers: &Registers, count: usize) -> Option<Vec<u64>> {
        (0..count.min(self.field.count))
            .map(|index| self.field.raw(registers, index))
            .collect()
    }

    /// All slots but the unused ones at the end. The same value between two cells is a dead cell.
    fn used(&self, registers: &Registers) -> Option<Vec<u64>> {
        let mut raws = self.field.all_raw(registers)?;
        while raws.pop_if(|raw| self.unused.contains(raw)).is_some() {}
        Some(raws)
    }
}

/// The value in counts of its spec, unless it cannot be one of that quantity.
fn counts(spec: &Spec, value: f64, unfit: &mut Doubts) -> Option<i32> {
    let decimal = Decimal::round(value, spec.decimals);
    let is_possible = (spec.signed || decimal.counts >= 0)
        && (spec.unit != Unit::Ampere || value.abs() <= MAX_AMPERES);
    let counts = decimal.counts.try_into().ok().filter(|_| is_possible);
    if counts.is_none() {
        unfit.add_value(spec, decimal);
    }
    counts
}
