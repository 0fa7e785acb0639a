//! Tells the values that a battery can have from those that none can.
//!
//! A device of another make answers the same requests with other meanings, and a broken sensor
//! sends a marker such as 0x7FFF. Neither may be published as a measurement. The bounds are wide on
//! purpose: 0 V from a dead cell and 900 °C from a fire are possible values, and must be shown.

use std::ops::RangeInclusive;

use super::{Decimal, Quantity, Reading, Spec, Unit};

/// From below the coldest climate to above a battery fire.
const POSSIBLE_CELSIUS: RangeInclusive<f64> = -90.0..=1200.0;
/// One kind of impossible value is a broken sensor. This many kinds are another device's registers.
const DOUBTS_TO_REJECT: usize = 2;
/// How far the battery's voltage may be from the sum of its cells, as a share of that sum.
const CELL_SUM_TOLERANCE: f64 = 0.1;

/// The highest voltages that one kind of battery can have, even when it is damaged.
#[derive(Debug, Clone, Copy)]
pub struct MaxVolts {
    pub battery: f64,
    pub cell: f64,
}

/// What was impossible about a reading, in words. It holds one example for each unit, since one
/// broken sensor can spoil several values.
#[derive(Debug, Default)]
pub struct Doubts(Vec<(Unit, String)>);

impl Doubts {
    pub fn add(&mut self, unit: Unit, example: String) {
        if self.0.iter().all(|&(known, _)| known != unit) {
            self.0.push((unit, example));
        }
    }

    pub fn add_value(&mut self, spec: &Spec, value: Decimal) {
        let example = format!(
            "{} {value} {}",
            spec.title.to_lowercase(),
            spec.unit.symbol()
        );
        self.add(spec.unit, example.trim_end().to_owned());
    }

    pub fn extend(&mut self, other: Self) {
        other
            .0
            .into_iter()
            .for_each(|(unit, example)| self.add(unit, example));
    }

    pub fn into_examples(self) -> Vec<String> {
        self.0.into_iter().map(|(_, example)| example).collect()
    }

    pub fn suggest_another_device(&self) -> bool {
        self.0.len() >= DOUBTS_TO_REJECT
    }

    /// Why the whole reading is rejected.
    pub fn reason(&self) -> String {
        let examples: Vec<_> = self.0.iter().map(|(_, example)| example.as_str()).collect();
        format!(
            "no battery gives such values ({}); is the profile right for this device?",
            examples.join(", ")
        )
    }
}

pub fn is_possible_temperature(celsius: f64) -> bool {
    POSSIBLE_CELSIUS.contains(&celsius)
}

impl MaxVolts {
    fn allows(self, spec: &Spec, value: Decimal) -> bool {
        let value = value.to_f64();
        match spec.unit {
            Unit::Volt if spec.key == Quantity::Voltage.spec().key => value <= self.battery,
            Unit::Volt => value <= self.cell,
            Unit::Celsius => is_possible_temperature(value),
            Unit::Percent => value <= 100.0,
            _ => true,
        }
    }
}

impl Reading {
    /// Makes each impossible value absent. A cell keeps its place in its array.
    pub fn remove_impossible(&mut self, max: MaxVolts) -> Doubts {
        let mut doubts = Doubts::default();
        for &quantity in Quantity::ALL {
            if let Some(value) = self
                .get(quantity)
                .filter(|&value| !max.allows(quantity.spec(), value))
            {
                doubts.add_value(quantity.spec(), value);
                self.remove(quantity);
            }
        }
        for (spec, cells) in [
            (&Spec::CELL_VOLTAGES, &mut self.cell_voltages),
            (&Spec::CELL_TEMPERATURES, &mut self.cell_temperatures),
        ] {
            let value = |counts: i32| Decimal::new(counts, spec.decimals);
            let removed: Vec<_> = cells
                .iter_mut()
                .filter_map(|cell| cell.take_if(|counts| !max.allows(spec, value(*counts))))
                .collect();
            // A long string may well have a few broken sensors.
            if removed.len() * 2 > cells.len() {
                doubts.add_value(spec, value(removed[0]));
            }
        }
        // Such a string has no temperature sensors. Its voltages stay, since a feed must see that
        // they are unknown.
        if self.cell_temperatures.iter().all(Option::is_none) {
            self.cell_temperatures.clear();
        }
        doubts
    }

    /// Whether the voltage agrees with the sum of the cells, or `None` if one of them is unknown.
    /// Cells that the device counts but does not list are taken to be like the others.
    pub fn voltage_matches_cells(&self) -> Option<bool> {
        let listed = self.cell_voltages.len() as f64;
        let cell_count = self.number(Quantity::CellCount).unwrap_or(listed);
        let sum = self.cell_sum()?.to_f64() * cell_count / listed;
        Some(sum > 0.0 && (self.number(Quantity::Voltage)? - sum).abs() <= sum * CELL_SUM_TOLERANCE)
    }
}
