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
        for &quantity in Quantity::ALL {
            let parts = self
                .fields(quantity)
                .map(|field| field.value(field.raw(registers, 0)?));
            let value = parts.reduce(|sum, part| Some(sum? + part?)).flatten();
            let counts = value.and_then(|value| counts(quantity.spec(), value, &mut unfit));
            reading.set(quantity, counts, quantity.spec().decimals);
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
        let probes = self.probes(registers, &mut doubts);
        let matches_cells = reading.voltage_matches_cells();
        if let Some(volts) = reading
            .get(Quantity::Voltage)
            .filter(|_| matches_cells != Some(true))
        {
            let is_too_low = volts.to_f64() < *self.volts.start();
            if is_too_low {
                doubts.add_value(Quantity::Voltage.spec(), volts);
                reading.remove(Quantity::Voltage);
            } else if matches_cells.is_some() {
                doubts.add(Unit::Volt, format!("cells that do not add up to {volts} V"));
            }
        }
        // Cells that add up to the voltage prove the profile right, whatever else is broken.
        if (doubts.suggest_another_device() || !has_right_count) && matches_cells != Some(true) {
            return Err(NoReading::impossible(&reading, doubts.reason()));
        }
        add_extremes(&mut reading, probes.unwrap_or_default());
        reading.lacks_safety_values = self.lacks_safety_values(registers, &reading);
        reading.doubts = doubts.into_examples();
        Ok(reading)
    }

    /// Only a limit's own `absent` marker means that there is no limit.
    fn lacks_safety_values(&self, registers: &Registers, reading: &Reading) -> bool {
        use Quantity::*;
        let is_unknown = |quantity| reading.get(quantity).is_none();
        let has_temperatures = self.cell_temperatures.is_some() || !self.probes.is_empty();
        let lacks_limit = |limit| {
            let is_marked = |field: &Field| {
                field
                    .raw(registers, 0)
                    .is_some_and(|raw| field.absent.contains(&raw))
            };
            is_unknown(limit) && self.field(limit).is_some_and(|field| !is_marked(field))
        };
        let lacks_extreme = |(extreme, has_cells): (_, bool)| {
            is_unknown(extreme) && (has_cells || self.field(extreme).is_some())
        };
        let has_voltages = self.cell_voltages.is_some();
        [
            ChargeCurrentLimit,
            DischargeCurrentLimit,
            ChargePowerLimit,
            DischargePowerLimit,
        ]
        .into_iter()
        .any(lacks_limit)
            || [
                (CellVoltageMin, has_voltages),
                (CellVoltageMax, has_voltages),
                (CellTemperatureMin, has_temperatures),
                (CellTemperatureMax, has_temperatures),
            ]
            .into_iter()
            .any(lacks_extreme)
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
            if raws.is_empty() {
                unfit.add(Unit::Volt, "no cells".to_owned());
            }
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

    /// The probes that work, or `None` unless all have been read.
    fn probes(&self, registers: &Registers, doubts: &mut Doubts) -> Option<Vec<i32>> {
        let (spec, mut values) = (&Spec::CELL_TEMPERATURES, Vec::new());
        for field in &self.probes {
            let raws = field.all_raw(registers)?.into_iter();
            values.extend(
                raws.filter_map(|raw| Some(Decimal::round(field.value(raw)?, spec.decimals))),
            );
        }
        let (working, broken): (Vec<_>, Vec<_>) = values
            .into_iter()
            .partition(|it| is_possible_temperature(it.to_f64()));
        if let Some(&example) = broken.first().filter(|_| working.is_empty()) {
            doubts.add_value(spec, example);
        }
        Some(working.into_iter().map(|it| it.counts as i32).collect())
    }
}

/// A lowest or highest value that the device gives itself is kept.
fn add_extremes(reading: &mut Reading, probes: Vec<i32>) {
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
    temperatures.extend(probes);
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
