//! Checks on the voltages of one reading.

use super::cells::{median, volts};
use super::verdict::Verdict;
use crate::model::{Figures, Quantity, Reading, numbered};

/// A share of the median. A 12 V block that has lost one of its six cells is 17% low.
const BLOCK_COLLAPSE_SHARE: f64 = 0.15;
/// The first lithium cell to reach the end of a discharge can be a fifth below the others.
const CELL_COLLAPSE_SHARE: f64 = 0.25;
const MAX_CELL_VOLTS: f64 = 5.0;
/// A share of the sum of the cells. It is more than the tolerance of two sensors and the cables.
const MISMATCH_SHARE: f64 = 0.03;

pub fn collapses(reading: &Reading) -> impl Iterator<Item = Verdict> {
    let cells = &reading.cell_voltages;
    let median = median(cells.iter().flatten().copied()).filter(|&median| median > 0);
    numbered(cells).filter_map(move |(cell, counts)| {
        let median = median?;
        let is_block = volts(median).to_f64() > MAX_CELL_VOLTS;
        let limit = if is_block {
            BLOCK_COLLAPSE_SHARE
        } else {
            CELL_COLLAPSE_SHARE
        };
        let level = (1.0 - f64::from(counts) / f64::from(median)) / limit;
        let figures = Figures::CellCollapse {
            cell_voltage_v: volts(counts),
            median_v: volts(median),
        };
        Some(Verdict::new(level, Some(cell), figures))
    })
}

/// It needs the voltage of every cell.
pub fn mismatch(reading: &Reading) -> Option<Verdict> {
    let (cell_sum_v, voltage_v) = (reading.cell_sum()?, reading.get(Quantity::Voltage)?);
    let (count, listed) = (
        reading.number(Quantity::CellCount),
        reading.cell_voltages.len(),
    );
    if cell_sum_v.counts <= 0 || count.is_some_and(|count| count != listed as f64) {
        return None;
    }
    let level = (voltage_v.to_f64() / cell_sum_v.to_f64() - 1.0).abs() / MISMATCH_SHARE;
    Some(Verdict::new(
        level,
        None,
        Figures::VoltageMismatch {
            voltage_v,
            cell_sum_v,
        },
    ))
}
