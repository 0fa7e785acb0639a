//! Keeps the cells' voltages over a discharge of any length, in bounded memory.

use std::time::Duration;

use crate::model::CurvePoint;

/// When there are this many points, every second one is dropped, and the interval is doubled.
const MAX_POINTS: usize = 48;

#[derive(Default)]
pub struct Curves {
    points: Vec<CurvePoint>,
    interval_s: u32,
    /// The latest reading, if it is not among the points. A weak block shows most at the very end.
    latest: Option<CurvePoint>,
}

impl Curves {
    pub fn add(&mut self, elapsed: Duration, cells: &[Option<i32>]) {
        if cells.is_empty() {
            return;
        }
        let millivolts = cells.iter().map(|&cell| u16::try_from(cell?).ok());
        let point = CurvePoint {
            elapsed_s: elapsed.as_secs().try_into().unwrap_or(u32::MAX),
            millivolts: millivolts.collect(),
        };
        let is_due =
            |last: &CurvePoint| point.elapsed_s > last.elapsed_s.saturating_add(self.interval_s);
        if !self.points.last().is_none_or(is_due) {
            self.latest = Some(point);
            return;
        }
        if self.points.len() == MAX_POINTS {
            let points = std::mem::take(&mut self.points);
            self.points = points.into_iter().step_by(2).collect();
            self.interval_s = (point.elapsed_s / self.points.len() as u32).saturating_sub(1);
        }
        self.points.push(point);
        self.latest = None;
    }

    pub fn points(&self) -> Vec<CurvePoint> {
        self.points.iter().chain(&self.latest).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_discharge_keeps_both_ends_and_evenly_spaced_points() {
        for seconds in [100, 1000, 40_000] {
            let mut curves = Curves::default();
            for second in 0..=seconds {
                curves.add(Duration::from_secs(second), &[Some(second as i32), None]);
            }
            let points = curves.points();
            assert!((MAX_POINTS / 2..=MAX_POINTS + 1).contains(&points.len()));
            assert_eq!(points[0].millivolts, [Some(0), None]);
            assert_eq!(points.last().unwrap().millivolts[0], Some(seconds as u16));
            let steps = points
                .windows(2)
                .map(|it| it[1].elapsed_s - it[0].elapsed_s);
            assert!(u64::from(steps.max().unwrap()) <= seconds / 20);
        }
    }
}
