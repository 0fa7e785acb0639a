//! Reads a battery's values over a range of time, at a step that fits the range.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::File;
use super::tiers::{Tier, all_ids, floor, row_id, time_of};
use crate::archive::codec;
use crate::archive::summary::Summary;
use crate::archive::timeline::{DAY, HOUR, MINUTE};
use crate::database::Result;

/// A longer step is a whole number of days.
const STEPS: [i64; 11] = [
    MINUTE,
    2 * MINUTE,
    5 * MINUTE,
    10 * MINUTE,
    15 * MINUTE,
    30 * MINUTE,
    HOUR,
    2 * HOUR,
    3 * HOUR,
    6 * HOUR,
    12 * HOUR,
];
/// These bound the memory and the time of a query, for a battery with any number of cells. They
/// count each value of each point that is answered, and of each row that is read.
const MAX_ANSWERED_VALUES: usize = 60_000;
const MAX_READ_VALUES: i64 = 500_000;

pub struct Trend {
    pub step: i64,
    /// By the start of their step. A step without readings has no point.
    pub points: BTreeMap<i64, Summary>,
}

impl File {
    pub fn trend(
        &self,
        name: &str,
        range: RangeInclusive<i64>,
        max_points: usize,
    ) -> Result<Trend> {
        let battery = self.battery_id(name)?.unwrap_or(0);
        let (from, to) = range.into_inner();
        let recent = self.row(
            "SELECT min(time), max(time) FROM recent WHERE battery = ?",
            [battery],
            |row| <(Option<i64>, Option<i64>)>::try_from(row),
        )?;
        let (first_recent, last_recent) = recent.unwrap_or_default();
        let (finest, first) = self.finest_tier(battery, from, first_recent)?;
        let last = last_recent.max(self.last_time(battery)?).unwrap_or(0);
        let span = (to.min(last) - from.max(first)).max(0);
        let width = self.values_in_a_row(battery, from, to)?.max(1);
        let max_points = max_points.min(MAX_ANSWERED_VALUES / width).max(1);
        let step = step_for(span, max_points as i64, |tier| {
            tier >= finest && span / tier.period() * width as i64 <= MAX_READ_VALUES
        });

        let (from, tier) = (floor(from, step), tier_for(step));
        let mut points = BTreeMap::<i64, Summary>::new();
        let mut add = |time: i64, row: &rusqlite::Row<'_>| {
            let point = points.entry(floor(time, step)).or_default();
            codec::add_summary(point, row.get_ref(1)?.as_blob()?);
            Ok(())
        };
        let query = format!(
            "SELECT id, summary FROM {} WHERE id BETWEEN ? AND ?",
            tier.table()
        );
        let ids = [row_id(battery, from), row_id(battery, to)];
        self.rows(&query, ids, |row| add(time_of(row.get(0)?), row))?;
        let query = "SELECT time, summary FROM recent WHERE battery = ? AND time BETWEEN ? AND ?";
        let end = floor(to, tier.period()) + tier.period() - 1;
        self.rows(query, [battery, from, end], |row| add(row.get(0)?, row))?;
        points.retain(|_, summary| summary.value_count() > 0);
        Ok(Trend { step, points })
    }

    /// The finest tier that still has everything from `from` on, and the start of that tier's data.
    fn finest_tier(
        &self,
        battery: i64,
        from: i64,
        first_recent: Option<i64>,
    ) -> Result<(Tier, i64)> {
        let first_of = |tier| -> Result<i64> {
            let firsts = self
                .first_time(tier, battery)?
                .into_iter()
                .chain(first_recent);
            Ok(firsts.min().unwrap_or(i64::MAX))
        };
        let (mut finest, mut start) = (Tier::Days, first_of(Tier::Days)?);
        for tier in [Tier::Hours, Tier::Minutes] {
            // A tier loses whole periods of the next coarser one.
            let first = first_of(tier)?;
            if floor(first, finest.period()) > from.max(start) {
                break;
            }
            (finest, start) = (tier, first);
        }
        Ok((finest, start))
    }

    /// The end of the battery's last period in any tier.
    fn last_time(&self, battery: i64) -> Result<Option<i64>> {
        for tier in Tier::ALL {
            let query = format!(
                "SELECT max(id) FROM {} WHERE id BETWEEN ? AND ?",
                tier.table()
            );
            if let Some(id) = self.value(&query, all_ids(battery))? {
                return Ok(Some(time_of(id) + tier.period() - 1));
            }
        }
        Ok(None)
    }

    /// It is taken from the largest row, since a slot may hold packs of several sizes.
    fn values_in_a_row(&self, battery: i64, from: i64, to: i64) -> Result<usize> {
        let largest: Option<Vec<u8>> = self.row(
            "SELECT summary FROM (
                SELECT summary FROM days WHERE id BETWEEN ? AND ?
                UNION ALL SELECT summary FROM recent WHERE battery = ?
            ) ORDER BY length(summary) DESC LIMIT 1",
            [
                row_id(battery, floor(from, DAY)),
                row_id(battery, to),
                battery,
            ],
            |row| row.get(0),
        )?;
        let mut summary = Summary::default();
        codec::add_summary(&mut summary, &largest.unwrap_or_default());
        Ok(summary.value_count())
    }
}

fn tier_for(step: i64) -> Tier {
    let fitting = Tier::ALL.into_iter().rfind(|tier| tier.period() <= step);
    fitting.unwrap_or(Tier::Minutes)
}

/// The shortest step that gives at most `max_points`, and whose tier can be used.
fn step_for(span: i64, max_points: i64, can_use: impl Fn(Tier) -> bool) -> i64 {
    // Each end of the range may lie in a step that is only partly within it.
    let whole_steps = (max_points - 2).max(1);
    let fits = |&step: &i64| span / step <= whole_steps && can_use(tier_for(step));
    let days = span / DAY / (whole_steps + 1) + 1;
    STEPS.into_iter().find(fits).unwrap_or(days * DAY)
}
