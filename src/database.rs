//! What the outbox and the archive share: opening a versioned SQLite file, and naming its failures.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use rusqlite::{Connection, ErrorCode};

use crate::model::Timestamp;

/// After a failure, the disk is left alone for this long.
pub const RETRY_INTERVAL: Duration = Duration::from_secs(5);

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

pub type Result<T> = std::result::Result<T, FileError>;

/// One kind of file.
pub struct Format {
    pub name: &'static str,
    /// It tells our file from another program's.
    pub application_id: i64,
    pub version: i64,
    pub page_bytes: u64,
    /// The value of SQLite's `auto_vacuum`.
    pub vacuum: &'static str,
    pub schema: &'static str,
}

impl Format {
    /// Opens or creates the file. Also returns what its tables may take, which is `capacity` less
    /// the share of the write-ahead log.
    pub fn open(&self, path: &Path, capacity: u64) -> Result<(Connection, u64)> {
        let directory = path.parent().unwrap_or(Path::new(""));
        fs::create_dir_all(directory).map_err(|error| FileError::Unavailable(error.to_string()))?;
        let connection = Connection::open(path)?;
        connection.busy_timeout(Duration::ZERO)?;
        // An exclusive lock keeps a second gateway out, and spares the shared-memory file.
        connection.execute_batch(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA cache_size = -256; PRAGMA temp_store = MEMORY",
        )?;
        self.check_or_create(&connection)?;
        if connection.is_readonly(rusqlite::MAIN_DB)? {
            return Err(FileError::Unavailable("it is read-only".to_owned()));
        }
        let log_bytes = (capacity / 8).min(1 << 20);
        // Each commit is synced, because edge computers lose power.
        connection.execute_batch(&format!(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
             PRAGMA wal_autocheckpoint = {}; PRAGMA journal_size_limit = {log_bytes}",
            log_bytes / self.page_bytes
        ))?;
        Ok((connection, capacity - 2 * log_bytes))
    }

    fn check_or_create(&self, connection: &Connection) -> Result<()> {
        let Self {
            name,
            application_id,
            version,
            page_bytes,
            vacuum,
            schema,
        } = *self;
        let is_new = number(connection, "PRAGMA schema_version")? == 0;
        let is_ours = number(connection, "PRAGMA application_id")? == application_id;
        match number(connection, "PRAGMA user_version")? {
            found if is_ours && found == version => Ok(()),
            found if is_ours && found > version => Err(FileError::Newer(found)),
            _ if is_new => Ok(connection.execute_batch(&format!(
                "PRAGMA page_size = {page_bytes}; PRAGMA auto_vacuum = {vacuum}; BEGIN; {schema}
                 PRAGMA application_id = {application_id}; PRAGMA user_version = {version}; COMMIT"
            ))?),
            _ => Err(FileError::Damaged(format!("it is no cellbridge {name}"))),
        }
    }

    pub fn used_bytes(&self, connection: &Connection) -> Result<u64> {
        let pages =
            number(connection, "PRAGMA page_count")? - number(connection, "PRAGMA freelist_count")?;
        Ok(pages.unsigned_abs() * self.page_bytes)
    }
}

pub fn number(connection: &Connection, query: &str) -> Result<i64> {
    Ok(connection
        .prepare_cached(query)?
        .query_row([], |row| row.get(0))?)
}

/// Frees the space of the write-ahead log. On a full disk, that may be enough for the next write.
pub fn shrink_log(connection: &Connection) -> Result<()> {
    number(connection, "PRAGMA wal_checkpoint(TRUNCATE)").map(drop)
}

/// Renames a damaged file, so that it can still be examined. Returns the new name.
pub fn set_aside(path: &Path) -> io::Result<String> {
    let (shown, time) = (path.display(), Timestamp::now().since_epoch().as_millis());
    let name = format!("{shown}.damaged-{time}");
    fs::rename(path, &name)?;
    // There may be no log.
    let _ = fs::rename(format!("{shown}-wal"), format!("{name}-wal"));
    Ok(name)
}
