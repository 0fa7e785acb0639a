//! Stores and reads which pack was in which slot.

use rusqlite::Row;

use super::File;
use crate::archive::entry::Sighting;
use crate::database::Result;

const SELECT_PACKS: &str = "SELECT packs.serial, name, first_seen, end, packs.visits
    FROM packs JOIN visits ON visits.id = last_visit JOIN batteries ON batteries.id = battery";

/// How many slots can show one serial at the same time, and still have whole visits.
const MAX_TWINS: usize = 64;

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
        // Some makers give many packs the same serial, so another slot's visit may overlap this one.
        let open_visit = self.value(
            "WITH latest AS (SELECT * FROM visits WHERE serial = ?1 ORDER BY id DESC LIMIT ?5)
             SELECT max(id) FROM latest AS own WHERE battery = ?2 AND abs(end - ?3) <= ?4 AND NOT EXISTS
                (SELECT 1 FROM latest WHERE id > own.id AND start > own.end AND end < ?3)",
            (&it.serial, battery, it.start, Sighting::MAX_ABSENCE, MAX_TWINS),
        )?;
        if let Some(id) = open_visit.filter(|_| !it.follows_other) {
            self.execute(
                "UPDATE visits SET end = max(end, ?) WHERE id = ?",
                [it.end, id],
            )?;
            return self.execute(
                "UPDATE packs SET last_visit = ?1 WHERE serial = ?2 AND last_visit != ?1",
                (id, &it.serial),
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
