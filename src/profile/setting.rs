//! A device's settings and live values, by name and in engineering units.

use std::ops::{Range, RangeInclusive};

use crate::model::{Decimal, Unit};

type Runs = Vec<Range<u16>>;

#[derive(Debug)]
pub struct Catalog {
    pub settings: &'static [Setting],
    /// The values that can be read straight from a sensor, and the function that reads them.
    pub live: &'static [Setting],
    pub live_function: u8,
    /// The registers that say how cells are laid out.
    pub layout: Range<u16>,
    /// The runs of register offsets that hold a channel's cells, given the layout registers.
    pub cells: fn(&[u16], u8) -> Result<Runs, String>,
    /// The most registers that one request may read.
    pub max_read_len: u16,
    /// A live value that a sensor at this address answers, given the register that set the address.
    pub sensor_probe: fn(u16, u16) -> u16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// One register for each cell, at the cell's offset.
    Cell,
    /// Channel 2's register lies this far behind channel 1's.
    Channel(u16),
    Device,
}

/// What a write does beyond changing a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    None,
    MovesAddress,
    MovesBaud,
    MovesSensor,
}

#[derive(Debug, PartialEq)]
pub struct Setting {
    pub name: &'static str,
    pub register: u16,
    pub scope: Scope,
    pub unit: Unit,
    pub decimals: u8,
    /// In counts. A register whose range reaches below zero is signed.
    pub range: RangeInclusive<i32>,
    /// If any, the only counts allowed.
    pub choices: &'static [i32],
    pub effect: Effect,
    pub meaning: &'static str,
}

impl Setting {
    /// The value of a register. `current_scale` applies to currents alone.
    pub fn value(&self, word: u16, current_scale: f64) -> Decimal {
        let counts = if *self.range.start() < 0 {
            word.cast_signed().into()
        } else {
            word.into()
        };
        self.value_of_counts(counts, current_scale)
    }

    /// The register for a value, or what is wrong with the value.
    pub fn word(&self, value: f64, current_scale: f64) -> Result<u16, String> {
        let step = self.value_of_counts(1, current_scale);
        let exact = value / step.to_f64();
        let counts = exact.round() as i32;
        if !exact.is_finite() || !self.range.contains(&counts) || !self.is_choice(counts) {
            return Err(format!(
                "{value} is out of range: {} takes {}",
                self.name,
                self.limits(current_scale)
            ));
        }
        if (exact - f64::from(counts)).abs() > 1e-3 {
            let nearest = self.value_of_counts(counts, current_scale);
            return Err(format!(
                "{} goes in steps of {step}: the nearest to {value} is {nearest}",
                self.name
            ));
        }
        Ok(counts as u16)
    }

    /// The values allowed, in words.
    pub fn limits(&self, current_scale: f64) -> String {
        if !self.choices.is_empty() {
            let choices: Vec<_> = self.choices.iter().map(i32::to_string).collect();
            return format!("one of {}", choices.join(", "));
        }
        let [low, high] = [self.range.start(), self.range.end()]
            .map(|&end| self.value_of_counts(end, current_scale));
        format!("{low} to {high} {}", self.unit.symbol())
            .trim_end()
            .to_owned()
    }

    fn is_choice(&self, counts: i32) -> bool {
        self.choices.is_empty() || self.choices.contains(&counts)
    }

    fn value_of_counts(&self, counts: i32, current_scale: f64) -> Decimal {
        const SCALE_DECIMALS: u8 = 6;
        let value = Decimal::new(counts, self.decimals);
        if self.unit != Unit::Ampere {
            return value;
        }
        value.times(Decimal::new(
            (current_scale * 10_f64.powi(SCALE_DECIMALS.into())).round() as i64,
            SCALE_DECIMALS,
        ))
    }
}
