//! Cuts the readings into charges and discharges.
//!
//! A current above the threshold opens a *run*. A run that lasts for [`CONFIRM_AFTER`] becomes the
//! open record, with the start that it had as a run. The record goes on through short pauses and
//! short runs the other way. It ends after a longer pause, or when a run the other way is
//! confirmed. Its end is then the last reading at which its own current flowed. Its amounts include
//! the interval before its start and after its end, in which the current rose and fell.

use std::collections::BTreeSet;
use std::time::Duration;

use super::curves::Curves;
use super::moment::Moment;
use crate::model::{
    Alarm, Amount, Decimal, Direction, Ending, EventKind, Quantity, Reading, Record, Spec,
    Timestamp, Totals, numbered,
};

/// In amperes. It is above the float current of a string, and below the current of a slow charger.
pub const DEFAULT_RECORD_THRESHOLD: f64 = 1.0;
const CONFIRM_AFTER: Duration = Duration::from_secs(10);
const REST_AFTER: Duration = Duration::from_secs(30);
/// An open record goes on down to this share of the threshold, so that noise does not split it.
const HOLD_SHARE: f64 = 0.7;
/// A larger step from one reading to the next may be a glitch, so it must be seen twice.
const MAX_CELL_DROP_SHARE: f64 = 0.3;
const MAX_CELSIUS_STEP: f64 = 10.0;

/// The state of the battery at one end of a run.
#[derive(Clone, Copy)]
struct Mark {
    at: Moment,
    totals: Totals,
    soc: Option<Decimal>,
}

#[derive(Clone, Copy, Default)]
struct Extremes {
    /// The voltage, and the cell's number if the device lists its cells.
    lowest: Option<(Decimal, Option<u16>)>,
    hottest: Option<Decimal>,
}

impl Extremes {
    fn of(reading: &Reading) -> Self {
        let lowest_listed = numbered(&reading.cell_voltages)
            .min_by_key(|&(_, counts)| counts)
            .map(|(cell, counts)| {
                (
                    Decimal::new(counts, Spec::CELL_VOLTAGES.decimals),
                    Some(cell),
                )
            });
        Self {
            lowest: lowest_listed.or_else(|| Some((reading.get(Quantity::CellVoltageMin)?, None))),
            hottest: reading.get(Quantity::CellTemperatureMax),
        }
    }

    /// Leaves out what is too far from the reading before, or has no such reading.
    fn confirmed_by(self, before: Self) -> Self {
        let floor = before
            .lowest
            .map(|(volts, _)| volts.to_f64() * (1.0 - MAX_CELL_DROP_SHARE));
        let ceiling = before
            .hottest
            .map(|celsius| celsius.to_f64() + MAX_CELSIUS_STEP);
        Self {
            lowest: self
                .lowest
                .filter(|(volts, _)| floor.is_some_and(|floor| volts.to_f64() >= floor)),
            hottest: self
                .hottest
                .filter(|celsius| ceiling.is_some_and(|ceiling| celsius.to_f64() <= ceiling)),
        }
    }

    fn widen(&mut self, other: Self) {
        let lowest = self.lowest.into_iter().chain(other.lowest);
        self.lowest = lowest.min_by_key(|(volts, _)| volts.counts);
        let hottest = self.hottest.into_iter().chain(other.hottest);
        self.hottest = hottest.max_by_key(|celsius| celsius.counts);
    }
}

struct Run {
    direction: Direction,
    first: Mark,
    last: Mark,
    peak_amperes: f64,
    extremes: Extremes,
    alarms: Option<BTreeSet<Alarm>>,
    curves: Curves,
}

impl Run {
    fn new(direction: Direction, mark: Mark) -> Self {
        Self {
            direction,
            first: mark,
            last: mark,
            peak_amperes: 0.0,
            extremes: Extremes::default(),
            alarms: None,
            curves: Curves::default(),
        }
    }

    fn extend(&mut self, mark: Mark, amperes: f64, extremes: Extremes, cells: &[Option<i32>]) {
        self.last = mark;
        self.peak_amperes = self.peak_amperes.max(amperes.abs());
        self.extremes.widen(extremes);
        if self.direction == Direction::Discharge {
            self.curves.add(self.duration(), cells);
        }
    }

    fn duration(&self) -> Duration {
        self.last.at.elapsed.saturating_sub(self.first.at.elapsed)
    }

    /// It counts back from the end, since the wall clock may have been set in between.
    fn start(&self) -> Timestamp {
        Timestamp::from_epoch(
            self.last
                .at
                .time
                .since_epoch()
                .saturating_sub(self.duration()),
        )
    }

    fn amount_at(&self, mark: Mark) -> Amount {
        match self.direction {
            Direction::Charge => mark.totals.charged,
            Direction::Discharge => mark.totals.discharged,
        }
    }

    fn record(&self, reason: Ending) -> Record {
        let (first, last) = (self.amount_at(self.first), self.amount_at(self.last));
        Record {
            direction: self.direction,
            start: self.start(),
            end: self.last.at.time,
            duration_s: self.duration().as_secs(),
            ah: Decimal::round(last.ah.unwrap_or(0.0) - first.ah.unwrap_or(0.0), 4),
            kwh: last
                .kwh
                .map(|kwh| Decimal::round(kwh - first.kwh.unwrap_or(0.0), 5)),
            start_soc_percent: self.first.soc,
            end_soc_percent: self.last.soc,
            peak_current_a: Decimal::round(self.peak_amperes, Quantity::Current.spec().decimals),
            max_temperature_c: self.extremes.hottest,
            lowest_cell: self.extremes.lowest.and_then(|(_, cell)| cell),
            lowest_cell_v: self.extremes.lowest.map(|(volts, _)| volts),
            alarms: self.alarms.clone(),
            reason,
            ended_at: self.last.at.elapsed,
            curves: self.curves.points(),
        }
    }
}

pub struct Recorder {
    pub threshold: f64,
    open: Option<Run>,
    unconfirmed: Option<Run>,
    /// Since when the open record's current has not flowed.
    paused_since: Option<Duration>,
    /// The extremes of the last reading.
    before: Extremes,
    totals_before: Totals,
}

impl Recorder {
    pub fn new(threshold: f64) -> Self {
        Self {
            threshold,
            open: None,
            unconfirmed: None,
            paused_since: None,
            before: Extremes::default(),
            totals_before: Totals::default(),
        }
    }

    pub fn observe(&mut self, at: Moment, reading: &Reading, totals: Totals) -> Vec<EventKind> {
        let seen = Extremes::of(reading);
        let extremes = seen.confirmed_by(std::mem::replace(&mut self.before, seen));
        let Some(amperes) = reading.number(Quantity::Current) else {
            return self.without_current(at).into_iter().collect();
        };
        let mark = Mark {
            at,
            totals,
            soc: reading.get(Quantity::Soc),
        };
        self.extend_runs(mark, amperes, extremes, &reading.cell_voltages);
        self.totals_before = totals;
        // The alarm that stops a discharge comes with no current, so a pause counts here too.
        if let Some(alarms) = &reading.alarms {
            for run in self.open.iter_mut().chain(&mut self.unconfirmed) {
                run.alarms
                    .get_or_insert_default()
                    .extend(alarms.iter().cloned());
            }
        }
        if let Some(run) = self
            .unconfirmed
            .take_if(|run| run.duration() >= CONFIRM_AFTER)
        {
            return self.confirm(run);
        }
        let is_resting = self.unconfirmed.is_none()
            && self
                .paused_since
                .is_some_and(|since| at.elapsed >= since + REST_AFTER);
        is_resting
            .then(|| self.close(Ending::Rest))
            .flatten()
            .into_iter()
            .collect()
    }

    /// The open record, as it would be if no more readings came.
    pub fn unfinished(&self) -> Option<Record> {
        Some(self.open.as_ref()?.record(Ending::Offline))
    }

    /// Ends the open record. If its current had stopped already, the reason is `rest`.
    pub fn interrupt(&mut self, reason: Ending) -> Option<EventKind> {
        self.before = Extremes::default();
        let is_resting = self.unconfirmed.take().is_none() && self.paused_since.is_some();
        self.close(if is_resting { Ending::Rest } else { reason })
    }

    /// A few readings without a current do not split a record.
    fn without_current(&mut self, at: Moment) -> Option<EventKind> {
        self.unconfirmed = None;
        let last = self.open.as_ref()?.last.at.elapsed;
        (at.elapsed >= last + REST_AFTER).then(|| self.interrupt(Ending::Offline))?
    }

    fn extend_runs(&mut self, mark: Mark, amperes: f64, extremes: Extremes, cells: &[Option<i32>]) {
        let direction = if amperes > 0.0 {
            Direction::Charge
        } else {
            Direction::Discharge
        };
        if let Some(open) = &mut self.open {
            if open.direction == direction && amperes.abs() >= self.threshold * HOLD_SHARE {
                open.extend(mark, amperes, extremes, cells);
                (self.unconfirmed, self.paused_since) = (None, None);
                return;
            }
            if self.paused_since.is_none() {
                (self.paused_since, open.last.totals) = (Some(mark.at.elapsed), mark.totals);
            }
        }
        let flows = amperes.abs() >= self.threshold;
        self.unconfirmed
            .take_if(|run| !flows || run.direction != direction);
        if flows {
            let first = Mark {
                totals: self.totals_before,
                ..mark
            };
            self.unconfirmed
                .get_or_insert_with(|| Run::new(direction, first))
                .extend(mark, amperes, extremes, cells);
        }
    }

    fn confirm(&mut self, run: Run) -> Vec<EventKind> {
        let started = (run.direction == Direction::Discharge)
            .then_some(EventKind::DischargeStarted { start: run.start() });
        let ended = self.close(Ending::Reversal);
        self.open = Some(run);
        ended.into_iter().chain(started).collect()
    }

    fn close(&mut self, reason: Ending) -> Option<EventKind> {
        self.paused_since = None;
        Some(EventKind::Record(Box::new(
            self.open.take()?.record(reason),
        )))
    }
}
