//! The archive's SQLite file. `schema.sql` describes its tables.

mod cap;
mod packs;
mod records;
mod tiers;
mod trend;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Params, Row};

pub use self::packs::{Pack, Visit};
pub use self::records::{Owner, StoredRecord};
pub use self::trend::Trend;
use super::codec;
use super::entry::{Entry, RecordEntry};
use super::timeline::{Position, Shift};
use crate::database::{self, Format, Result};
use crate::hub::SavedTotals;

const FORMAT: Format = Format {
    name: "archive",
    application_id: 0x4342_4152,
    version: 1,
    // Each save writes a few pages, so small ones are kinder to a card.
    page_bytes: 2048,
    vacuum: "INCREMENTAL",
    schema: include_str!("schema.sql"),
};

pub struct File {
    connection: Connection,
    /// The bytes that the tables may take.
    room: u64,
}

impl File {
    pub fn open(path: &Path, capacity: u64) -> Result<Self> {
        let (connection, room) = FORMAT.open(path, capacity)?;
        // A trial must not reach the disk, however large it is.
        connection.execute_batch("PRAGMA cache_spill = OFF")?;
        connection.set_prepared_statement_cache_capacity(32);
        Ok(Self { connection, room })
    }

    /// An empty stand-in for a file that cannot be opened.
    pub fn in_memory() -> Result<Self> {
        let connection = Connection::open_in_memory()?;
        connection.execute_batch(FORMAT.schema)?;
        Ok(Self {
            connection,
            room: 0,
        })
    }

    /// Stores all that `change` does, or none of it.
    pub fn commit<T>(&self, change: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let transaction = self.connection.unchecked_transaction()?;
        let result = change(self)?;
        transaction.commit()?;
        Ok(result)
    }

    /// Undoes all that `work` does. With this, a query sees entries that are not saved yet.
    pub fn trial<T>(&self, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let _rolled_back_when_dropped = self.connection.unchecked_transaction()?;
        work(self)
    }

    pub fn shrink_log(&self) -> Result<()> {
        database::shrink_log(&self.connection)
    }

    pub fn used_bytes(&self) -> Result<u64> {
        FORMAT.used_bytes(&self.connection)
    }

    pub fn add(&self, entry: &Entry) -> Result<()> {
        match entry {
            Entry::Minute {
                battery,
                time,
                summary,
            } => self.add_minute(battery, *time, summary),
            Entry::Record(record) => self.add_record(record),
            Entry::Sighting(sighting) => self.add_sighting(sighting),
            Entry::Shift(shift) => self.shift(*shift),
        }
    }

    pub fn position(&self) -> Result<Position> {
        let query = "SELECT reached, gap_start, gap_end FROM position";
        let position = self.row(query, [], |row| {
            let (reached, start, end) = row.try_into()?;
            Ok(Position {
                reached,
                gap: start..end,
            })
        })?;
        Ok(position.unwrap_or_default())
    }

    pub fn set_position(&self, Position { reached, gap }: &Position) -> Result<()> {
        let statement = "REPLACE INTO position VALUES (1, ?, ?, ?)";
        self.execute(statement, (reached, gap.start, gap.end))
    }

    pub fn totals(&self) -> Result<HashMap<Arc<str>, SavedTotals>> {
        let query = "SELECT name, totals FROM batteries WHERE totals IS NOT NULL";
        let rows = self.rows(query, [], |row| <(Arc<str>, Vec<u8>)>::try_from(row))?;
        let decode = |(name, bytes): (_, Vec<u8>)| Some((name, codec::decode_totals(&bytes)?));
        Ok(rows.into_iter().filter_map(decode).collect())
    }

    pub fn set_totals(&self, battery: &str, totals: &SavedTotals) -> Result<()> {
        self.execute(
            "UPDATE batteries SET totals = ?1 WHERE id = ?2 AND totals IS NOT ?1",
            (codec::encode_totals(totals), self.enter_battery(battery)?),
        )
    }

    pub fn set_unfinished<'a>(&self, records: impl Iterator<Item = &'a RecordEntry>) -> Result<()> {
        self.execute("DELETE FROM unfinished", [])?;
        for it in records {
            self.execute(
                "INSERT INTO unfinished VALUES (?, ?, ?, ?, ?, ?)",
                (
                    &it.battery,
                    &it.serial,
                    it.start,
                    it.end,
                    &it.json,
                    &it.curves,
                ),
            )?;
        }
        Ok(())
    }

    pub fn has_battery(&self, name: &str) -> Result<bool> {
        Ok(self.battery_id(name)?.is_some())
    }

    fn shift(&self, Shift { from, by }: Shift) -> Result<()> {
        // A record's start is counted back from its end, so both move. A visit may span the jump.
        let statements = [
            "UPDATE recent SET time = time + ?2 WHERE time >= ?1",
            "UPDATE records SET start = start + ?2, end = end + ?2 WHERE end >= ?1",
            "UPDATE visits SET start = start + iif(start >= ?1, ?2, 0), end = end + ?2 WHERE end >= ?1",
            "UPDATE packs SET first_seen = first_seen + ?2 WHERE first_seen >= ?1",
        ];
        statements
            .into_iter()
            .try_for_each(|statement| self.execute(statement, (from, by)))
    }

    fn battery_id(&self, name: &str) -> Result<Option<i64>> {
        self.value("SELECT id FROM batteries WHERE name = ?", [name])
    }

    fn enter_battery(&self, name: &str) -> Result<i64> {
        if let Some(id) = self.battery_id(name)? {
            return Ok(id);
        }
        self.execute("INSERT INTO batteries (name) VALUES (?)", [name])?;
        Ok(self.connection.last_insert_rowid())
    }

    fn execute(&self, statement: &str, params: impl Params) -> Result<()> {
        self.connection.prepare_cached(statement)?.execute(params)?;
        Ok(())
    }

    /// It is `None` if there is no row, or the value is NULL.
    fn value(&self, query: &str, params: impl Params) -> Result<Option<i64>> {
        Ok(self.row(query, params, |row| row.get(0))?.flatten())
    }

    fn row<T>(
        &self,
        query: &str,
        params: impl Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        let mut statement = self.connection.prepare_cached(query)?;
        Ok(statement.query_row(params, read).optional()?)
    }

    fn rows<T>(
        &self,
        query: &str,
        params: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        let mut statement = self.connection.prepare_cached(query)?;
        let rows = statement.query_map(params, read)?;
        Ok(rows.collect::<rusqlite::Result<_>>()?)
    }
}
