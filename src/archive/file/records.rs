//! Stores and reads the records of charges and discharges.

use std::ops::RangeInclusive;

use rusqlite::Row;

use super::File;
use crate::archive::codec;
use crate::archive::entry::RecordEntry;
use crate::database::Result;
use crate::model::CurvePoint;

const SELECT: &str = "SELECT records.id, name, serial, start, end, json, record IS NOT NULL
    FROM records JOIN batteries ON batteries.id = battery LEFT JOIN curves ON record = records.id";

#[derive(Clone, Copy)]
pub enum Owner<'a> {
    Battery(&'a str),
    Pack(&'a str),
}

pub struct StoredRecord {
    pub id: i64,
    pub battery: String,
    pub serial: Option<String>,
    pub start: i64,
    pub end: i64,
    /// The record as its event had it. The event's times may have been wrong.
    pub json: String,
    pub has_curves: bool,
}

impl StoredRecord {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let (id, battery, serial, start, end, json, has_curves) = row.try_into()?;
        Ok(Self {
            id,
            battery,
            serial,
            start,
            end,
            json,
            has_curves,
        })
    }
}

impl File {
    /// The newest records that ended within the range, newest first.
    pub fn records(
        &self,
        owner: Owner<'_>,
        range: RangeInclusive<i64>,
        limit: usize,
    ) -> Result<Vec<StoredRecord>> {
        let (column, key) = match owner {
            Owner::Battery(name) => ("name", name),
            Owner::Pack(serial) => ("serial", serial),
        };
        let query = format!(
            "{SELECT} WHERE {column} = ? AND end BETWEEN ? AND ? ORDER BY end DESC LIMIT ?"
        );
        let params = (key, range.start(), range.end(), limit);
        self.rows(&query, params, StoredRecord::read)
    }

    pub fn record(&self, id: i64) -> Result<Option<StoredRecord>> {
        self.row(
            &format!("{SELECT} WHERE records.id = ?"),
            [id],
            StoredRecord::read,
        )
    }

    pub fn curves(&self, record: i64) -> Result<Option<Vec<CurvePoint>>> {
        let query = "SELECT points FROM curves WHERE record = ?";
        let bytes: Option<Vec<u8>> = self.row(query, [record], |row| row.get(0))?;
        Ok(bytes.and_then(|bytes| codec::decode_curves(&bytes)))
    }

    /// Makes records of the charges and discharges that the last run could not finish.
    pub fn recover_unfinished(&self) -> Result<()> {
        let query = "SELECT battery, serial, start, end, json, curves FROM unfinished";
        let records = self.rows(query, [], |row| {
            let (battery, serial, start, end, json, curves) = row.try_into()?;
            Ok(RecordEntry {
                battery,
                serial,
                start,
                end,
                json,
                curves,
            })
        })?;
        records.iter().try_for_each(|it| self.add_record(it))?;
        self.set_unfinished(std::iter::empty())
    }

    pub(super) fn add_record(&self, it: &RecordEntry) -> Result<()> {
        self.execute(
            "INSERT INTO records (battery, serial, start, end, json) VALUES (?, ?, ?, ?, ?)",
            (
                self.enter_battery(&it.battery)?,
                &it.serial,
                it.start,
                it.end,
                &it.json,
            ),
        )?;
        it.curves.as_ref().map_or(Ok(()), |curves| {
            self.execute(
                "REPLACE INTO curves VALUES (last_insert_rowid(), ?)",
                [curves],
            )
        })
    }
}
