//! Stores and reads which pack was in which slot.

use rusqlite::Row;

use super::File;
use crate::archive::entry::Sighting;
use crate::database::Result;

const SELECT_PACKS: &str = "SELECT packs.serial, name, first_seen, end, packs.visits
    FROM packs JOIN visits ON visits.id = last_visit JOIN batteries ON batteries.id = battery";

pub struct Pack {
    pub serial: String,
    /// Where it was seen last.
    pub battery: String,
    pub first_seen: i64,
    pub last_seen: i64,
    pub visit_count: u64,
}

pub struct Visit {
    pub battery: String,
    pub start: i64,
    pub end: i64,
}

impl Pack {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let (serial, battery, first_seen, last_seen, visit_count) = row.try_into()?;
        Ok(Self {
            serial,
            battery,
            first_seen,
            last_seen,
            visit_count,
        })
    }
}

impl File {
    /// The packs that were seen last, up to the time `to`, newest first.
    pub fn packs(&self, to: i64, limit: usize) -> Result<Vec<Pack>> {
        let query = format!("{SELECT_PACKS} WHERE end <= ? ORDER BY end DESC LIMIT ?");
        self.rows(&query, (to, limit), Pack::read)
    }

    pub fn pack(&self, serial: &str) -> Result<Option<Pack>> {
        self.row(
            &format!("{SELECT_PACKS} WHERE packs.serial = ?"),
            [serial],
            Pack::read,
        )
    }

    /// The pack's visits that began up to the time `to`, newest first.
    pub fn visits(&self, serial: &str, to: i64, limit: usize) -> Result<Vec<Visit>> {
        let query = "SELECT name, start, end FROM visits JOIN batteries ON batteries.id = battery
            WHERE serial = ? AND start <= ? ORDER BY visits.id DESC LIMIT ?";
        self.rows(query, (serial, to, limit), |row| {
            let (battery, start, end) = row.try_into()?;
            Ok(Visit {
                battery,
                start,
                end,
            })
        })
    }

    pub(super) fn add_sighting(&self, it: &Sighting) -> Result<()> {
        let battery = self.enter_battery(&it.battery)?;
        let open_visit = self.value(
            "SELECT id FROM packs JOIN visits ON id = last_visit
             WHERE packs.serial = ? AND battery = ? AND abs(end - ?) <= ?",
            (&it.serial, battery, it.start, Sighting::MAX_ABSENCE),
        )?;
        if let Some(id) = open_visit.filter(|_| !it.follows_other) {
            return self.execute(
                "UPDATE visits SET end = max(end, ?) WHERE id = ?",
                [it.end, id],
            );
        }
        self.execute(
            "INSERT INTO visits (battery, serial, start, end) VALUES (?, ?, ?, ?)",
            (battery, &it.serial, it.start, it.end),
        )?;
        self.execute(
            "INSERT INTO packs VALUES (?, ?, last_insert_rowid(), 1)
             ON CONFLICT DO UPDATE SET last_visit = excluded.last_visit, visits = visits + 1",
            (&it.serial, it.start),
        )
    }
}
