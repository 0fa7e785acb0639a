//! Checks on the cells' temperatures.

use std::collections::VecDeque;
use std::time::Duration;

use super::cells::{celsius, median};
use super::verdict::Verdict;
use crate::analysis::records::DEFAULT_RECORD_THRESHOLD;
use crate::model::{Figures, Quantity, Reading, numbered};

const HOT_ABOVE_MEDIAN: f64 = 8.0;
/// For a device that gives only its lowest and highest temperature.
const HOT_ABOVE_COLDEST: f64 = 15.0;
const RISE_CELSIUS: f64 = 5.0;
/// A fast charge warms a healthy pack quickly. So this limit applies while a current flows, and the
/// pack is no warmer than [`WARM_CELSIUS`].
const RISE_CELSIUS_UNDER_LOAD: f64 = 15.0;
const WARM_CELSIUS: f64 = 45.0;
const RISE_WITHIN: Duration = Duration::from_secs(240);
const REMEMBER_EVERY: Duration = Duration::from_secs(5);

pub fn hot_cells(reading: &Reading) -> impl Iterator<Item = Verdict> {
    let verdict = |cell, counts: i64, reference: i64, limit: f64| {
        let figures = Figures::HotCell {
            temperature_c: celsius(counts),
            reference_c: celsius(reference),
        };
        Verdict::new(celsius(counts - reference).to_f64() / limit, cell, figures)
    };
    let cells = &reading.cell_temperatures;
    // This is the lower of two middle values, or one of two sensors could never be hot.
    let median = median(cells.iter().flatten().map(|counts| counts.saturating_neg()))
        .map(i32::saturating_neg);
    let listed = numbered(cells).filter_map(move |(cell, counts)| {
        Some(verdict(
            Some(cell),
            counts.into(),
            median?.into(),
            HOT_ABOVE_MEDIAN,
        ))
    });
    let unlisted = reading
        .get(Quantity::CellTemperatureMax)
        .zip(reading.get(Quantity::CellTemperatureMin))
        .filter(|_| cells.is_empty())
        .map(|(max, min)| verdict(None, max.counts, min.counts, HOT_ABOVE_COLDEST));
    listed.chain(unlisted)
}

/// Watches how fast the highest temperature rises.
#[derive(Default)]
pub struct Rise {
    /// The last three values. Their median is used, so that one glitch is never remembered.
    latest: VecDeque<i32>,
    history: VecDeque<(Duration, i32)>,
    /// When a current last flowed.
    loaded_at: Option<Duration>,
}

impl Rise {
    pub fn judge(&mut self, at: Duration, reading: &Reading) -> Option<Verdict> {
        let current = reading.number(Quantity::Current);
        if current.is_some_and(|amperes| amperes.abs() >= DEFAULT_RECORD_THRESHOLD) {
            self.loaded_at = Some(at);
        }
        let highest = reading.get(Quantity::CellTemperatureMax)?;
        self.latest.push_back(highest.counts.try_into().ok()?);
        if self.latest.len() < 3 {
            return None;
        }
        let now = median(self.latest.iter().copied())?;
        self.latest.pop_front();
        self.remember(at, now);
        let &(since, lowest) = self.history.iter().rev().min_by_key(|(_, counts)| counts)?;
        let rise_c = celsius(i64::from(now) - i64::from(lowest));
        let figures = Figures::TemperatureRise {
            temperature_c: celsius(now),
            rise_c,
            within_s: at.saturating_sub(since).as_secs(),
        };
        let is_explained = self.loaded_at.is_some_and(|then| at <= then + RISE_WITHIN)
            && celsius(now).to_f64() <= WARM_CELSIUS;
        let limit = if is_explained {
            RISE_CELSIUS_UNDER_LOAD
        } else {
            RISE_CELSIUS
        };
        Some(Verdict::new(rise_c.to_f64() / limit, None, figures))
    }

    fn remember(&mut self, at: Duration, counts: i32) {
        self.history.retain(|&(then, _)| at <= then + RISE_WITHIN);
        let is_due = self.history.back().is_none_or(|&(then, last)| {
            // A sudden fall is a failed sensor, and its return must not look like a rise.
            let fall = celsius(i64::from(last) - i64::from(counts)).to_f64();
            at >= then + REMEMBER_EVERY && fall < RISE_CELSIUS
        });
        if is_due {
            self.history.push_back((at, counts));
        }
    }
}
