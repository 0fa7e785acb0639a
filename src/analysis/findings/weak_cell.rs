//! Finds a cell that stays below its neighbours.
//!
//! A comparison with the whole pack would mislead. Cells are measured in groups, and a whole group
//! can read tens of millivolts low. So a cell's *deficit* is how far it is below the cells on both
//! of its sides. The *spread* is how much the pack's other cells usually differ from the next one.
//! A cell is weak if its deficit is many times the spread.
//!
//! For example, take 3.31, 3.31, 3.31, 3.26, 3.29, 3.29 and 3.29 V. The fourth cell's deficit is
//! 0.03 V. The fifth cell has none, although it is below the first three.

use std::time::Duration;

use super::cells::{median, volts};
use super::verdict::Verdict;
use crate::model::{Decimal, Figures, Reading, Spec, numbered};

/// Each verdict rests on the median of this many readings, which removes glitches and load steps.
const READINGS_IN_A_VERDICT: usize = 5;
const READING_EVERY: Duration = Duration::from_secs(4);
const MIN_CELLS: usize = 4;
/// With three on a side, a second weak cell among them does not hide the first.
const NEIGHBOURS_ON_A_SIDE: usize = 3;
/// The deficit, in spreads, at which a cell is weak. Normal scatter practically never reaches it.
const SPREADS_TO_BE_WEAK: f64 = 6.0;
/// The median difference of two normally distributed values, in standard deviations.
const MEDIAN_DIFFERENCE: f64 = 0.954;
/// A share of the cell's voltage. A smaller spread is below the accuracy of the measurement.
const MIN_SPREAD_SHARE: f64 = 0.0005;
/// With this, a deficit of one step of the device's resolution is not enough, and two are.
const MIN_SPREAD_STEPS: f64 = 0.25;

#[derive(Default)]
pub struct WeakCells {
    readings: Vec<Vec<Option<i32>>>,
    next_at: Duration,
}

impl WeakCells {
    pub fn judge(&mut self, at: Duration, reading: &Reading) -> Vec<Verdict> {
        if at < self.next_at || reading.cell_voltages.is_empty() {
            return Vec::new();
        }
        self.next_at = at + READING_EVERY;
        self.readings.push(reading.cell_voltages.clone());
        if self.readings.len() < READINGS_IN_A_VERDICT {
            return Vec::new();
        }
        let cells = typical_voltages(&std::mem::take(&mut self.readings));
        if cells.len() < MIN_CELLS {
            return Vec::new();
        }
        let step = resolution(&cells);
        (0..cells.len())
            .filter_map(|index| verdict(&cells, index, step))
            .collect()
    }
}

/// Each cell's number and its typical voltage. The load moves all cells together, so each reading
/// is first shifted to the same level.
fn typical_voltages(readings: &[Vec<Option<i32>>]) -> Vec<(u16, i32)> {
    let levels = Vec::from_iter(
        readings
            .iter()
            .map(|cells| median(cells.iter().flatten().copied())),
    );
    let level = median(levels.iter().flatten().copied());
    let typical = |index: usize| {
        let offsets = readings
            .iter()
            .zip(&levels)
            .filter_map(|(cells, &level)| Some((*cells.get(index)?)?.saturating_sub(level?)));
        let offsets = Vec::from_iter(offsets);
        let is_known = offsets.len() * 2 > readings.len();
        Some(level?.saturating_add(median(offsets).filter(|_| is_known)?))
    };
    let count = readings.iter().map(Vec::len).max().unwrap_or(0);
    numbered(&Vec::from_iter((0..count).map(typical))).collect()
}

/// The device's resolution in counts, as far as the values show it. No device is coarser than 1%.
fn resolution(cells: &[(u16, i32)]) -> i32 {
    let fits = |&step: &i32| {
        cells.iter().all(|(_, counts)| counts % step == 0)
            && cells.iter().any(|&(_, counts)| counts >= 100 * step)
    };
    [100, 10].into_iter().find(fits).unwrap_or(1)
}

fn verdict(cells: &[(u16, i32)], index: usize, step: i32) -> Option<Verdict> {
    let (before, rest) = cells.split_at_checked(index)?;
    let (&(cell, counts), after) = rest.split_first()?;
    let voltage = |&(_, counts): &(u16, i32)| counts;
    let left = median(before.iter().rev().take(NEIGHBOURS_ON_A_SIDE).map(voltage));
    let right = median(after.iter().take(NEIGHBOURS_ON_A_SIDE).map(voltage));
    let neighbours = left
        .into_iter()
        .chain(right)
        .min()
        .filter(|&counts| counts > 0)?;
    let deficit = neighbours.saturating_sub(counts);
    let spread = spread(before.iter().chain(after).map(voltage))?
        .max(f64::from(neighbours) * MIN_SPREAD_SHARE)
        .max(f64::from(step) * MIN_SPREAD_STEPS);
    let figures = Figures::WeakCell {
        deficit_v: volts(deficit),
        spread_v: Decimal::new(
            (spread * 10.0).round() as i64,
            Spec::CELL_VOLTAGES.decimals + 1,
        ),
    };
    Some(Verdict::new(
        f64::from(deficit) / (spread * SPREADS_TO_BE_WEAK),
        Some(cell),
        figures,
    ))
}

/// A standard deviation that ignores steps between groups, and other weak cells.
fn spread(cells: impl Iterator<Item = i32> + Clone) -> Option<f64> {
    let steps = cells
        .clone()
        .zip(cells.skip(1))
        .map(|(one, next)| one.saturating_sub(next).saturating_abs());
    let steps = Vec::from_iter(steps);
    // A few cells can agree by chance, so a short string gets a margin.
    let margin = 1.0 + 4.0 / steps.len() as f64;
    Some(f64::from(median(steps)?) / MEDIAN_DIFFERENCE * margin)
}
