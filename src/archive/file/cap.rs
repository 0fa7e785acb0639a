//! Keeps the file within its size. The finest detail goes first, and of that the oldest.

use super::tiers::{Tier, floor};
use super::{FORMAT, File};
use crate::archive::timeline::{DAY, HOUR};
use crate::database::{Result, number};

/// The rows that one step drops. It bounds the time for which a query waits.
const ROWS_IN_A_STEP: i64 = 32;
const PAGES_IN_A_STEP: u32 = 256;

impl File {
    /// Takes one step toward the cap. Returns whether it did anything.
    pub fn shrink(&self) -> Result<bool> {
        if self.used_bytes()? <= self.room {
            return self.release_pages();
        }
        Ok(self.drop_oldest(Tier::Minutes, HOUR)?
            || self.fold_early()?
            || self.drop_oldest_curves()?
            || self.drop_oldest(Tier::Hours, DAY)?
            || self.drop_oldest_days_and_records()?)
    }

    /// Free pages are used again, so they only go back to the disk after the cap was lowered.
    fn release_pages(&self) -> Result<bool> {
        let pages = number(&self.connection, "PRAGMA page_count")?.unsigned_abs();
        let is_too_large = pages * FORMAT.page_bytes > self.room + self.room / 16;
        if is_too_large {
            let statement = format!("PRAGMA incremental_vacuum({PAGES_IN_A_STEP})");
            self.rows(&statement, [], |_| Ok(()))?;
        }
        Ok(is_too_large)
    }

    /// Recent minutes may take an eighth of the room.
    fn fold_early(&self) -> Result<bool> {
        let bytes = self.value("SELECT sum(length(summary)) FROM recent", [])?;
        Ok(bytes.unwrap_or(0).unsigned_abs() > self.room / 8 && self.fold(-1..=-1)?)
    }

    fn batteries(&self) -> Result<Vec<i64>> {
        self.rows("SELECT id FROM batteries", [], |row| row.get(0))
    }

    fn oldest_time(&self, tier: Tier) -> Result<Option<i64>> {
        let firsts = self
            .batteries()?
            .into_iter()
            .map(|it| self.first_time(tier, it));
        Ok(firsts
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .flatten()
            .min())
    }

    /// Drops the oldest `period` of a tier, for all batteries.
    fn drop_oldest(&self, tier: Tier, period: i64) -> Result<bool> {
        let Some(oldest) = self.oldest_time(tier)? else {
            return Ok(false);
        };
        for battery in self.batteries()? {
            self.drop_before(tier, battery, floor(oldest, period) + period)?;
        }
        Ok(true)
    }

    fn drop_oldest_curves(&self) -> Result<bool> {
        self.execute(
            "DELETE FROM curves WHERE record IN (SELECT record FROM curves ORDER BY record LIMIT ?)",
            [ROWS_IN_A_STEP],
        )?;
        Ok(self.connection.changes() > 0)
    }

    /// Days, records and visits are worth the same, so the oldest of them goes.
    fn drop_oldest_days_and_records(&self) -> Result<bool> {
        let first_end =
            |table| self.value(&format!("SELECT end FROM {table} ORDER BY id LIMIT 1"), []);
        let ends = [
            self.oldest_time(Tier::Days)?.map(|start| start + DAY),
            first_end("records")?,
            first_end("visits")?,
        ];
        let Some(oldest) = ends.into_iter().flatten().min() else {
            return Ok(false);
        };
        let first_rows =
            |table| format!("SELECT id FROM {table} ORDER BY id LIMIT {ROWS_IN_A_STEP}");
        if Some(oldest) == ends[0] {
            self.drop_oldest(Tier::Days, DAY)?;
        } else if Some(oldest) == ends[1] {
            self.execute(
                &format!(
                    "DELETE FROM records WHERE id IN ({})",
                    first_rows("records")
                ),
                [],
            )?;
        } else {
            let visits = first_rows("visits");
            self.execute(
                &format!("DELETE FROM packs WHERE last_visit IN ({visits})"),
                [],
            )?;
            self.execute(&format!("DELETE FROM visits WHERE id IN ({visits})"), [])?;
        }
        Ok(true)
    }
}
