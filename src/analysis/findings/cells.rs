//! Small tools for a battery's array of cells. Values are in the counts of the model.

use crate::model::{Decimal, Spec};

/// Of an even number of values, it is the higher one in the middle.
pub fn median(values: impl IntoIterator<Item = i32>) -> Option<i32> {
    let mut values = Vec::from_iter(values);
    let middle = values.len() / 2;
    (!values.is_empty()).then(|| *values.select_nth_unstable(middle).1)
}

pub fn volts(counts: impl Into<i64>) -> Decimal {
    Decimal::new(counts, Spec::CELL_VOLTAGES.decimals)
}

pub fn celsius(counts: impl Into<i64>) -> Decimal {
    Decimal::new(counts, Spec::CELL_TEMPERATURES.decimals)
}
