//! The outbox's SQLite file. Its format is a promise to users: change it only with a new version
//! and a tested migration.

use std::collections::BTreeSet;
use std::path::Path;

use rusqlite::{Connection, params};

use super::record::{Kind, Record};
use crate::database::{self, FileError, Format, Result, number};

const FORMAT: Format = Format {
    name: "outbox",
    // These are the letters "CBOX".
    application_id: 0x4342_4F58,
    version: 1,
    page_bytes: 4096,
    vacuum: "FULL",
    schema: "
        CREATE TABLE events (id INTEGER PRIMARY KEY, battery TEXT NOT NULL, payload TEXT NOT NULL);
        CREATE TABLE readings (id INTEGER PRIMARY KEY, battery TEXT NOT NULL, payload TEXT NOT NULL);",
};
pub const MAX_FETCHED: usize = 500;

pub struct File {
    connection: Connection,
    /// What the tables may take: the cap, less the write-ahead log's share.
    room: u64,
    pub messages: u64,
    pub bytes: u64,
}

fn table(kind: Kind) -> &'static str {
    match kind {
        Kind::Event => "events",
        Kind::Reading => "readings",
    }
}

impl File {
    pub fn open(path: &Path, capacity: u64) -> Result<Self> {
        let (connection, room) = FORMAT.open(path, capacity)?;
        let bytes = FORMAT.used_bytes(&connection)?;
        Ok(Self {
            connection,
            room,
            messages: 0,
            bytes,
        })
    }

    /// Reads the whole file, which can take seconds on an SD card.
    pub fn count(&mut self) -> Result<()> {
        let count = "SELECT (SELECT count(*) FROM events) + (SELECT count(*) FROM readings)";
        self.messages = number(&self.connection, count)?.unsigned_abs();
        Ok(())
    }

    pub fn shrink_log(&self) -> Result<()> {
        database::shrink_log(&self.connection)
    }

    pub fn last_id(&self) -> Result<i64> {
        let last = |kind| {
            number(
                &self.connection,
                &format!("SELECT coalesce(max(id), 0) FROM {}", table(kind)),
            )
        };
        Ok(last(Kind::Event)?.max(last(Kind::Reading)?))
    }

    /// In one commit. Returns how many of each [`Kind`] had to make way.
    pub fn put<'a>(&mut self, records: impl Iterator<Item = &'a Record>) -> Result<[u64; 2]> {
        let transaction = self.connection.transaction()?;
        let (mut added, mut dropped) = (0, [0; 2]);
        for Record {
            id,
            kind,
            battery,
            payload,
        } in records
        {
            let insert = format!("INSERT OR IGNORE INTO {} VALUES (?, ?, ?)", table(*kind));
            added += transaction
                .prepare_cached(&insert)?
                .execute(params![id, &**battery, payload])? as u64;
        }
        if added == 0 {
            // Writes a page all the same, so that success proves a writable disk.
            transaction.pragma_update(None, "user_version", FORMAT.version)?;
        }
        for kind in [Kind::Reading, Kind::Event] {
            let drop_oldest = format!(
                "DELETE FROM {0} WHERE id IN (SELECT id FROM {0} ORDER BY id LIMIT 8)",
                table(kind)
            );
            while FORMAT.used_bytes(&transaction)? > self.room {
                match transaction.prepare_cached(&drop_oldest)?.execute([])? {
                    0 => break,
                    count => dropped[kind as usize] += count as u64,
                }
            }
        }
        transaction.commit()?;
        self.messages = (self.messages + added).saturating_sub(dropped.iter().sum());
        self.bytes = FORMAT.used_bytes(&self.connection)?;
        Ok(dropped)
    }

    pub fn remove(&mut self, delivered: &BTreeSet<(Kind, i64)>) -> Result<()> {
        let transaction = self.connection.transaction()?;
        let mut removed = 0;
        for kind in Kind::ALL {
            let mut delete =
                transaction.prepare_cached(&format!("DELETE FROM {} WHERE id = ?", table(kind)))?;
            for (_, id) in delivered.iter().filter(|(of, _)| *of == kind) {
                removed += delete.execute([id])? as u64;
            }
        }
        transaction.commit()?;
        self.messages = self.messages.saturating_sub(removed);
        self.bytes = FORMAT.used_bytes(&self.connection)?;
        Ok(())
    }

    /// Replaces the payloads of these records, in one commit.
    pub fn update(&mut self, records: &[Record]) -> Result<()> {
        let transaction = self.connection.transaction()?;
        for Record {
            id, kind, payload, ..
        } in records
        {
            let update = format!("UPDATE {} SET payload = ? WHERE id = ?", table(*kind));
            transaction
                .prepare_cached(&update)?
                .execute(params![payload, id])?;
        }
        Ok(transaction.commit()?)
    }

    pub fn fetch(&self, kind: Kind, after: i64) -> Result<Vec<Record>> {
        let select = format!(
            "SELECT id, battery, payload FROM {} WHERE id > ? ORDER BY id LIMIT {MAX_FETCHED}",
            table(kind)
        );
        let mut select = self.connection.prepare_cached(&select)?;
        let rows = select.query_map([after], |row| {
            Ok(Record {
                id: row.get(0)?,
                kind,
                battery: row.get(1)?,
                payload: row.get(2)?,
            })
        })?;
        let records: Vec<_> = rows.collect::<rusqlite::Result<_>>()?;
        // SQLite has no checksums. A name that is no topic level would have the broker hang up on
        // every replay.
        let is_sound = |record: &Record| {
            crate::config::is_name(&record.battery)
                && serde_json::from_str::<serde::de::IgnoredAny>(&record.payload).is_ok()
        };
        if records.iter().all(is_sound) {
            Ok(records)
        } else {
            Err(FileError::Damaged("a message is garbled".to_owned()))
        }
    }
}
