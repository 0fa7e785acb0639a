//! The minimum, mean and maximum of each of a battery's values over some time.

use std::collections::BTreeMap;

use crate::model::{Decimal, Quantity, Reading, Spec, numbered};

/// These describe the device and not the battery's state.
const WITHOUT_TREND: [Quantity; 4] = [
    Quantity::DesignCapacity,
    Quantity::CellCount,
    Quantity::CurrentSensorRaw,
    Quantity::FirmwareVersion,
];

/// The values are in counts of their [`Spec`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stats {
    pub count: u64,
    pub min: i32,
    pub max: i32,
    pub sum: i64,
}

impl Stats {
    fn merge(&mut self, other: Self) {
        self.count = self.count.saturating_add(other.count);
        self.sum = self.sum.saturating_add(other.sum);
        (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
    }

    /// The minimum, the mean and the maximum. The mean has one more decimal.
    pub fn decimals(self, spec: &Spec) -> [Decimal; 3] {
        let tenths = (self.sum as f64 * 10.0 / self.count as f64).round();
        [
            Decimal::new(self.min, spec.decimals),
            Decimal::new(tenths as i64, spec.decimals + 1),
            Decimal::new(self.max, spec.decimals),
        ]
    }
}

/// A value's key is its address in the register map, since those are never renumbered.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Summary(pub(super) BTreeMap<u16, Stats>);

impl Summary {
    /// The most cells that an array has room for.
    const CELL_KEYS: u16 = 1000;

    pub fn add_reading(&mut self, reading: &Reading) {
        let values = reading
            .values()
            .filter(|(quantity, _)| !WITHOUT_TREND.contains(quantity))
            .map(|(quantity, value)| (quantity.spec().register, value.counts as i32));
        let cells = reading.cells().into_iter().flat_map(|(spec, cells)| {
            numbered(cells).map(|(cell, counts)| (spec.register + cell - 1, counts))
        });
        for (key, counts) in values.chain(cells) {
            let stats = Stats {
                count: 1,
                min: counts,
                max: counts,
                sum: counts.into(),
            };
            self.add(key, stats);
        }
    }

    pub fn add(&mut self, key: u16, stats: Stats) {
        let entry = self.0.entry(key);
        entry.and_modify(|old| old.merge(stats)).or_insert(stats);
    }

    pub fn merge(&mut self, other: &Self) {
        other
            .0
            .iter()
            .for_each(|(&key, &stats)| self.add(key, stats));
    }

    pub fn value_count(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, quantity: Quantity) -> Option<Stats> {
        self.0.get(&quantity.spec().register).copied()
    }

    /// The array of that spec, up to its last known cell.
    pub fn cells(&self, spec: &Spec) -> Vec<Option<Stats>> {
        let mut cells = Vec::new();
        for (key, &stats) in self.0.range(spec.register..spec.register + Self::CELL_KEYS) {
            cells.resize(usize::from(key - spec.register), None);
            cells.push(Some(stats));
        }
        cells
    }
}
