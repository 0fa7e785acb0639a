//! Adds up the current and the power.

use std::time::Duration;

use crate::model::{Quantity, Reading, Totals};

#[derive(Clone, Copy)]
struct Point {
    at: Duration,
    amperes: f64,
    kilowatts: Option<f64>,
}

/// Takes the current and the power to change in a straight line from one reading to the next.
#[derive(Default)]
pub struct Integrator {
    pub totals: Totals,
    last: Option<Point>,
    lacked_current: bool,
}

impl Integrator {
    /// Two readings in a row without a current are a gap.
    pub fn add(&mut self, at: Duration, reading: &Reading) {
        let point = reading.number(Quantity::Current).map(|amperes| Point {
            at,
            amperes,
            kilowatts: reading
                .number(Quantity::Voltage)
                .map(|volts| volts * amperes / 1000.0),
        });
        let lacked_before = std::mem::replace(&mut self.lacked_current, point.is_none());
        let Some(to) = point else {
            self.last.take_if(|_| lacked_before);
            return;
        };
        // The first reading adds nothing, but it starts the totals at 0.
        let from = self.last.replace(to).unwrap_or(to);
        let hours = to.at.saturating_sub(from.at).as_secs_f64() / 3600.0;
        for (amount, sign) in [
            (&mut self.totals.charged, 1.0),
            (&mut self.totals.discharged, -1.0),
        ] {
            *amount.ah.get_or_insert(0.0) +=
                hours * mean_above_zero(sign * from.amperes, sign * to.amperes);
            if let Some((first, second)) = from.kilowatts.zip(to.kilowatts) {
                *amount.kwh.get_or_insert(0.0) +=
                    hours * mean_above_zero(sign * first, sign * second);
            }
        }
    }

    pub fn gap(&mut self) {
        self.last = None;
    }
}

/// The mean of a straight line, of which the part below zero counts as zero.
fn mean_above_zero(from: f64, to: f64) -> f64 {
    let (low, high) = (from.min(to), from.max(to));
    if high <= 0.0 {
        0.0
    } else if low >= 0.0 {
        (low + high) / 2.0
    } else {
        high / 2.0 * high / (high - low)
    }
}
