//! Fixed-point numbers, so that 3.325 never becomes 3.3250000000000002.

use std::fmt;

use serde::{Serialize, Serializer};

/// `counts` × 10^-`decimals`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Decimal {
    pub counts: i64,
    pub decimals: u8,
}

impl Decimal {
    pub fn new(counts: impl Into<i64>, decimals: u8) -> Self {
        Self {
            counts: counts.into(),
            decimals,
        }
    }

    /// The nearest number with that many decimals.
    pub fn round(value: f64, decimals: u8) -> Self {
        Self::new(
            (value * power_of_ten(decimals) as f64).round() as i64,
            decimals,
        )
    }

    /// The counts at another resolution, rounded half away from zero.
    pub fn counts_at(self, decimals: u8) -> i64 {
        if decimals >= self.decimals {
            return self
                .counts
                .saturating_mul(power_of_ten(decimals - self.decimals));
        }
        let step = power_of_ten(self.decimals - decimals);
        self.counts
            .saturating_add(self.counts.signum() * (step / 2))
            / step
    }

    pub fn times(self, other: Self) -> Self {
        Self::new(
            self.counts.saturating_mul(other.counts),
            self.decimals + other.decimals,
        )
    }

    /// The nearest float. It comes from one division of two exact integers, so it prints as the
    /// same decimal.
    pub fn to_f64(self) -> f64 {
        self.counts as f64 / power_of_ten(self.decimals) as f64
    }
}

fn power_of_ten(exponent: u8) -> i64 {
    10_i64.saturating_pow(exponent.into())
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_f64().fmt(f)
    }
}

impl Serialize for Decimal {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let one = power_of_ten(self.decimals);
        if self.counts % one == 0 {
            serializer.serialize_i64(self.counts / one)
        } else {
            serializer.serialize_f64(self.to_f64())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_millivolt_prints_as_its_own_decimals() {
        for millivolts in 0..=u16::MAX {
            let exact = format!("{}.{:03}", millivolts / 1000, millivolts % 1000);
            let printed = serde_json::to_string(&Decimal::new(millivolts, 3)).unwrap();
            assert_eq!(printed, exact.trim_end_matches('0').trim_end_matches('.'));
        }
    }

    #[test]
    fn rounding_is_the_same_in_both_directions() {
        assert_eq!(Decimal::new(125, 2).counts_at(1), 13);
        assert_eq!(Decimal::new(-125, 2).counts_at(1), -13);
        assert_eq!(Decimal::new(-124, 2).counts_at(1), -12);
        assert_eq!(Decimal::new(-124, 2).counts_at(4), -12400);
    }
}
