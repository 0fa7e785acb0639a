//! The outbox's SQLite file. Its format is a promise to users: change it only with a new version
//! and a tested migration.

use std::collections::BTreeSet;
use std::path::Path;

use rusqlite::{Connection, ErrorCode, params};

use super::record::{Kind, Record};

const FORMAT_VERSION: i64 = 1;
/// "CBOX", which tells our file from another program's.
const APPLICATION_ID: i64 = 0x4342_4F58;
const PAGE_BYTES: u64 = 4096;
pub const MAX_FETCHED: usize = 500;

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("it is damaged ({0})")]
    Damaged(String),
    #[error("it has format {0}, from a newer cellbridge; upgrade, or move the file away")]
    Newer(i64),
    #[error("another process has it open; is this gateway already running?")]
    Locked,
    #[error("{0}; check that data_dir is writable and that its disk has room")]
    Unavailable(String),
}

impl From<rusqlite::Error> for FileError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => Self::Locked,
            // An error without a code means a value of the wrong type. The generic code means a
            // missing table.
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown)
            | None => Self::Damaged(error.to_string()),
            Some(_) => Self::Unavailable(error.to_string()),
        }
    }
}

type Result<T> = std::result::Result<T, FileError>;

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

fn number(connection: &Connection, query: &str) -> Result<i64> {
    Ok(connection
        .prepare_cached(query)?
        .query_row([], |row| row.get(0))?)
}

fn used_bytes(connection: &Connection) -> Result<u64> {
    let pages =
        number(connection, "PRAGMA page_count")? - number(connection, "PRAGMA freelist_count")?;
    Ok(pages.unsigned_abs() * PAGE_BYTES)
}

impl File {
    pub fn open(path: &Path, capacity: u64) -> Result<Self> {
        let directory = path.parent().unwrap_or(Path::new(""));
        std::fs::create_dir_all(directory)
            .map_err(|error| FileError::Unavailable(error.to_string()))?;
        let connection = Connection::open(path)?;
        connection.busy_timeout(std::time::Duration::ZERO)?;
        // An exclusive lock keeps a second gateway out, and spares the shared-memory file.
        connection.execute_batch(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA cache_size = -256; PRAGMA temp_store = MEMORY",
        )?;
        let is_new = number(&connection, "PRAGMA schema_version")? == 0;
        match (number(&connection, "PRAGMA application_id")?, number(&connection, "PRAGMA user_version")?) {
            (APPLICATION_ID, FORMAT_VERSION) => {}
            (APPLICATION_ID, newer) if newer > FORMAT_VERSION => return Err(FileError::Newer(newer)),
            _ if is_new => connection.execute_batch(&format!(
                "PRAGMA page_size = {PAGE_BYTES}; PRAGMA auto_vacuum = FULL; BEGIN;
                 CREATE TABLE events (id INTEGER PRIMARY KEY, battery TEXT NOT NULL, payload TEXT NOT NULL);
                 CREATE TABLE readings (id INTEGER PRIMARY KEY, battery TEXT NOT NULL, payload TEXT NOT NULL);
                 PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION}; COMMIT"
            ))?,
            _ => return Err(FileError::Damaged("it is no cellbridge outbox".to_owned())),
        }
        if connection.is_readonly(rusqlite::MAIN_DB)? {
            return Err(FileError::Unavailable("it is read-only".to_owned()));
        }
        let log_bytes = (capacity / 8).min(1 << 20);
        // A full sync, because edge computers lose power.
        connection.execute_batch(&format!(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
             PRAGMA wal_autocheckpoint = {}; PRAGMA journal_size_limit = {log_bytes}",
            log_bytes / PAGE_BYTES
        ))?;
        let bytes = used_bytes(&connection)?;
        Ok(Self {
            connection,
            room: capacity - 2 * log_bytes,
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

    /// Frees the space of the write-ahead log. On a full disk, that may be enough for the next
    /// write.
    pub fn shrink_log(&self) -> Result<()> {
        number(&self.connection, "PRAGMA wal_checkpoint(TRUNCATE)").map(drop)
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
            transaction.pragma_update(None, "user_version", FORMAT_VERSION)?;
        }
        for kind in [Kind::Reading, Kind::Event] {
            let drop_oldest = format!(
                "DELETE FROM {0} WHERE id IN (SELECT id FROM {0} ORDER BY id LIMIT 8)",
                table(kind)
            );
            while used_bytes(&transaction)? > self.room {
                match transaction.prepare_cached(&drop_oldest)?.execute([])? {
                    0 => break,
                    count => dropped[kind as usize] += count as u64,
                }
            }
        }
        transaction.commit()?;
        self.messages = (self.messages + added).saturating_sub(dropped.iter().sum());
        self.bytes = used_bytes(&self.connection)?;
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
        self.bytes = used_bytes(&self.connection)?;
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
