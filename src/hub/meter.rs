//! A battery's totals as the outputs show them, across restarts.
//!
//! Prometheus and Home Assistant take any fall of a total for a restart from 0, and then count the
//! whole total again. So a total must not fall after a crash, although the disk is behind. For
//! that, each save stores a *ceiling* a little above the count, and no more than the saved ceiling
//! is ever shown. After a crash the total stands at the ceiling until the count has caught up.
//!
//! For example, 500.0 Ah is saved with a ceiling of 500.1 Ah, and the gateway crashes at 500.06 Ah.
//! The next run counts on from 500.0 Ah, and shows 500.1 Ah until it has passed that.

use std::array::from_fn;
use std::time::Duration;

use crate::model::{Quantity, Reading, Totals};

/// Each array is in the order of [`Totals::SPECS`].
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct SavedTotals {
    pub counted: [Option<f64>; 4],
    pub ceilings: [f64; 4],
}

#[derive(Debug, Default)]
pub struct Meter {
    /// It shows nothing until it knows the earlier totals.
    is_waiting: bool,
    earlier: SavedTotals,
    this_run: [Option<f64>; 4],
    /// What the last reading added, and what the next second will add.
    last_step: [f64; 4],
    per_second: [f64; 4],
    /// It is `None` while the totals are not being saved.
    ceilings: Option<[f64; 4]>,
}

impl Meter {
    pub(super) fn new(is_waiting: bool) -> Self {
        Self {
            is_waiting,
            ..Self::default()
        }
    }

    pub(super) fn update(&mut self, this_run: Totals, reading: &Reading) {
        let this_run = this_run.to_array();
        let before = std::mem::replace(&mut self.this_run, this_run);
        self.last_step = from_fn(|i| this_run[i].unwrap_or(0.0) - before[i].unwrap_or(0.0));
        let number = |quantity| reading.number(quantity).unwrap_or(0.0);
        let (amperes, kilowatts) = (number(Quantity::Current), number(Quantity::Power) / 1000.0);
        self.per_second = [amperes, -amperes, kilowatts, -kilowatts].map(|it| it.max(0.0) / 3600.0);
    }

    pub fn shown(&self) -> Totals {
        let (counted, ceilings) = (self.counted(), self.ceilings.unwrap_or([f64::MAX; 4]));
        Totals::from_array(from_fn(|i| {
            let counted = counted[i].filter(|_| !self.is_waiting)?;
            Some(counted.min(ceilings[i]).max(self.earlier.ceilings[i]))
        }))
    }

    /// Goes on from the totals of an earlier run. A meter that has shown totals from 0 keeps them,
    /// because a jump would look like energy.
    pub fn resume(&mut self, earlier: SavedTotals) {
        if std::mem::take(&mut self.is_waiting) {
            (self.earlier, self.ceilings) = (earlier, Some(earlier.ceilings));
        }
    }

    /// Whether a total will reach its ceiling within that time after the next reading.
    pub fn needs_saving(&self, within: Duration) -> bool {
        let expected = self.expected(within);
        self.ceilings
            .is_none_or(|ceilings| (0..4).any(|i| expected[i] > ceilings[i]))
    }

    /// What to save, with ceilings that last for `headroom` at the present current. Until
    /// [`Self::set_ceilings`], the lower of the old and the new ceiling holds.
    pub fn prepare_save(&mut self, headroom: Duration) -> SavedTotals {
        let counted = self.counted();
        let expected = match headroom {
            Duration::ZERO => counted.map(|it| it.unwrap_or(0.0)),
            _ => self.expected(headroom),
        };
        let ceilings = from_fn(|i| expected[i].max(self.earlier.ceilings[i]));
        let old = self.ceilings.unwrap_or(ceilings);
        self.ceilings = Some(from_fn(|i| old[i].min(ceilings[i])));
        SavedTotals { counted, ceilings }
    }

    /// `None` lets the totals run freely. A disk that fails must not stop them.
    pub fn set_ceilings(&mut self, ceilings: Option<[f64; 4]>) {
        self.ceilings = ceilings;
    }

    fn counted(&self) -> [Option<f64>; 4] {
        from_fn(|i| {
            let parts = [self.earlier.counted[i], self.this_run[i]];
            parts.into_iter().flatten().reduce(|sum, part| sum + part)
        })
    }

    fn expected(&self, after: Duration) -> [f64; 4] {
        let (counted, seconds) = (self.counted(), after.as_secs_f64());
        from_fn(|i| counted[i].unwrap_or(0.0) + self.last_step[i] + self.per_second[i] * seconds)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HEADROOM: Duration = Duration::from_secs(20);

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        /// Each step is a second with a current, and then some part of a save, or a crash.
        #[test]
        fn no_crash_makes_a_total_fall_or_run_ahead(
            steps in prop::collection::vec((0..100_i32, 0..6_u8), 1..200),
        ) {
            let (mut disk, mut meter) = (SavedTotals::default(), Meter::new(true));
            meter.resume(disk);
            let (mut truth, mut this_run, mut shown) = (0.0, 0.0, 0.0);
            for (amperes, action) in steps {
                let mut reading = Reading::default();
                reading.set(Quantity::Current, Some(amperes), 0);
                truth += f64::from(amperes) / 3600.0;
                this_run += f64::from(amperes) / 3600.0;
                meter.update(Totals::from_array([Some(this_run); 4]), &reading);
                let before = meter.shown().charged.ah.unwrap();
                match action {
                    0 => {
                        disk = meter.prepare_save(HEADROOM);
                        meter.set_ceilings(Some(disk.ceilings));
                    }
                    1 => disk = meter.prepare_save(HEADROOM),
                    2 => _ = meter.prepare_save(HEADROOM),
                    3 => {
                        (meter, this_run) = (Meter::new(true), 0.0);
                        prop_assert_eq!(meter.shown().charged.ah, None);
                        meter.resume(disk);
                    }
                    _ => {}
                }
                let after = meter.shown().charged.ah.unwrap_or(0.0);
                prop_assert!(shown <= before && before <= after);
                prop_assert!(after <= truth + 21.0 * 100.0 / 3600.0);
                shown = after;
            }
        }
    }
}
