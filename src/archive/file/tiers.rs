//! Stores summaries by the minute, the hour and the day.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::File;
use crate::archive::codec;
use crate::archive::summary::Summary;
use crate::archive::timeline::{DAY, HOUR, MINUTE};
use crate::database::Result;

/// A week, and the hours that are begun. They are counted and not dated, so that no jump of the
/// clock removes them.
const HOURS_WITH_MINUTES: i64 = 7 * 24 + 2;
/// It bounds the memory and the time of one step.
const MAX_FOLDED: i64 = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    Minutes,
    Hours,
    Days,
}

impl Tier {
    pub const ALL: [Self; 3] = [Self::Minutes, Self::Hours, Self::Days];

    pub fn table(self) -> &'static str {
        ["minutes", "hours", "days"][self as usize]
    }

    pub fn period(self) -> i64 {
        [MINUTE, HOUR, DAY][self as usize]
    }
}

pub fn row_id(battery: i64, time: i64) -> i64 {
    battery << 32 | (time / MINUTE).clamp(0, u32::MAX.into())
}

pub fn time_of(row_id: i64) -> i64 {
    (row_id & i64::from(u32::MAX)) * MINUTE
}

/// The first and the last id that a battery's rows can have.
pub fn all_ids(battery: i64) -> [i64; 2] {
    [row_id(battery, 0), row_id(battery, i64::MAX)]
}

/// The start of the period that `time` is in.
pub fn floor(time: i64, period: i64) -> i64 {
    time - time.rem_euclid(period)
}

impl File {
    pub(super) fn add_minute(&self, battery: &str, time: i64, summary: &[u8]) -> Result<()> {
        self.execute(
            "INSERT INTO recent (battery, time, summary) VALUES (?, ?, ?)",
            (self.enter_battery(battery)?, time, summary),
        )
    }

    /// Moves some recent minutes to the tiers, except those in `kept`. Returns whether there were
    /// any.
    pub fn fold(&self, kept: RangeInclusive<i64>) -> Result<bool> {
        let rows = self.rows(
            "SELECT id, battery, time, summary FROM recent WHERE time NOT BETWEEN ? AND ? LIMIT ?",
            (kept.start(), kept.end(), MAX_FOLDED),
            |row| <(i64, i64, i64, Vec<u8>)>::try_from(row),
        )?;
        let mut parts = BTreeMap::<_, Vec<&[u8]>>::new();
        for (id, battery, time, summary) in &rows {
            for tier in Tier::ALL {
                let id = row_id(*battery, floor(*time, tier.period()));
                parts.entry((tier, id)).or_default().push(summary);
            }
            self.execute("DELETE FROM recent WHERE id = ?", [id])?;
        }
        for ((tier, id), parts) in parts {
            self.merge_into(tier, id, &parts)?;
        }
        for battery in BTreeSet::from_iter(rows.iter().map(|row| row.1)) {
            self.drop_old_minutes(battery)?;
        }
        Ok(!rows.is_empty())
    }

    /// The start of a battery's first period in a tier.
    pub(super) fn first_time(&self, tier: Tier, battery: i64) -> Result<Option<i64>> {
        let query = format!(
            "SELECT min(id) FROM {} WHERE id BETWEEN ? AND ?",
            tier.table()
        );
        Ok(self.value(&query, all_ids(battery))?.map(time_of))
    }

    pub(super) fn drop_before(&self, tier: Tier, battery: i64, time: i64) -> Result<()> {
        let statement = format!("DELETE FROM {} WHERE id >= ? AND id < ?", tier.table());
        self.execute(&statement, [row_id(battery, 0), row_id(battery, time)])
    }

    fn merge_into(&self, tier: Tier, id: i64, parts: &[&[u8]]) -> Result<()> {
        let table = tier.table();
        let query = format!("SELECT summary FROM {table} WHERE id = ?");
        let old: Option<Vec<u8>> = self.row(&query, [id], |row| row.get(0))?;
        let mut summary = Summary::default();
        for part in parts.iter().copied().chain(old.as_deref()) {
            codec::add_summary(&mut summary, part);
        }
        let statement = format!("REPLACE INTO {table} VALUES (?, ?)");
        self.execute(&statement, (id, codec::encode_summary(&summary)))
    }

    fn drop_old_minutes(&self, battery: i64) -> Result<()> {
        let [first, last] = all_ids(battery);
        let query =
            "SELECT id FROM hours WHERE id BETWEEN ? AND ? ORDER BY id DESC LIMIT 1 OFFSET ?";
        match self.value(query, [first, last, HOURS_WITH_MINUTES - 1])? {
            Some(id) => self.drop_before(Tier::Minutes, battery, time_of(id)),
            None => Ok(()),
        }
    }
}
