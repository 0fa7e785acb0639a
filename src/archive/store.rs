//! Keeps entries in bounded memory until they are saved, and deals with a disk that fails.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use tracing::{error, info};

use super::entry::Entry;
use super::file::File;
use crate::database::{self, FileError, RETRY_INTERVAL, Result};
use crate::hub::ArchiveHealth;

/// About half a day of 12 packs.
const MAX_UNSAVED_BYTES: usize = 4 << 20;

pub struct Store {
    path: PathBuf,
    capacity: u64,
    health: Arc<ArchiveHealth>,
    file: Option<File>,
    /// It stays false until what an earlier run left unfinished is in the records.
    has_recovered: bool,
    unsaved: VecDeque<Entry>,
    unsaved_bytes: usize,
    /// After a failure, the disk is left alone until then.
    retry_at: Option<Instant>,
}

impl Store {
    pub fn open(path: PathBuf, capacity: u64, health: Arc<ArchiveHealth>) -> Self {
        let (file, has_recovered, unsaved, unsaved_bytes, retry_at) = Default::default();
        let mut store = Self {
            path,
            capacity,
            health,
            file,
            has_recovered,
            unsaved,
            unsaved_bytes,
            retry_at,
        };
        store.write(|_| Ok(()));
        store
    }

    pub fn set_capacity(&mut self, capacity: u64) {
        (self.capacity, self.file) = (capacity, None);
        self.write(|_| Ok(()));
    }

    pub fn is_failing(&self) -> bool {
        self.retry_at.is_some()
    }

    pub fn is_retry_due(&self) -> bool {
        self.retry_at.is_some_and(|at| Instant::now() >= at)
    }

    pub fn unsaved_count(&self) -> usize {
        self.unsaved.len()
    }

    /// At the bound, the oldest minutes go before any record or visit.
    pub fn push(&mut self, entry: Entry) {
        self.unsaved_bytes += entry.bytes();
        self.unsaved.push_back(entry);
        while self.unsaved_bytes > MAX_UNSAVED_BYTES {
            let minute = self
                .unsaved
                .iter()
                .position(|it| matches!(it, Entry::Minute { .. }));
            let dropped = self.unsaved.remove(minute.unwrap_or(0));
            self.unsaved_bytes -= dropped.map_or(self.unsaved_bytes, |entry| entry.bytes());
            self.health.dropped.add(1);
        }
    }

    /// Saves the entries, together with what `also` writes. Returns whether that worked.
    pub fn save(&mut self, also: impl FnOnce(&File) -> Result<()>) -> bool {
        let unsaved = std::mem::take(&mut self.unsaved);
        let saved = self.write(|file| {
            unsaved.iter().try_for_each(|entry| file.add(entry))?;
            also(file)
        });
        if saved.is_none() {
            self.unsaved = unsaved;
            return false;
        }
        (self.unsaved_bytes, self.retry_at) = (0, None);
        if self.health.problem.clear() {
            info!("the archive can be written again");
        }
        true
    }

    /// Makes one change to the file. It is `None` if that failed.
    pub fn write<T>(&mut self, change: impl FnOnce(&File) -> Result<T>) -> Option<T> {
        self.health.capacity.set(self.capacity);
        self.try_write(change)
            .inspect_err(|error| self.fail(error))
            .ok()
    }

    /// Runs a query that also sees the unsaved entries, and `latest` after them.
    pub fn read<T>(
        &mut self,
        latest: &[Entry],
        query: impl FnOnce(&File) -> Result<T>,
    ) -> Result<T> {
        let trial = |file: &File| {
            let mut entries = self.unsaved.iter().chain(latest);
            entries.try_for_each(|entry| file.add(entry))?;
            query(file)
        };
        let result = match &self.file {
            Some(file) => file.trial(trial),
            None => File::in_memory()?.trial(trial),
        };
        if let Err(error @ FileError::Damaged(_)) = &result
            && self.file.is_some()
        {
            self.fail(error);
        }
        result
    }

    fn try_write<T>(&mut self, change: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        let file = match self.file.take() {
            Some(file) => file,
            None => File::open(&self.path, self.capacity)?,
        };
        let file = self.file.insert(file);
        if self.retry_at.is_some() {
            // If it does not help, the write that follows says why.
            let _ = file.shrink_log();
        }
        if !self.has_recovered {
            file.commit(File::recover_unfinished)?;
            self.has_recovered = true;
        }
        let result = file.commit(change)?;
        self.health.bytes.set(file.used_bytes().unwrap_or(0));
        Ok(result)
    }

    fn fail(&mut self, error: &FileError) {
        let mut problem = format!(
            "the archive {} cannot be used: {error}",
            self.path.display()
        );
        if matches!(error, FileError::Damaged(_)) {
            self.file = None;
            match database::set_aside(&self.path) {
                Ok(name) => {
                    // The next save starts the new file, and puts the totals in it.
                    self.retry_at = Some(Instant::now());
                    return error!(
                        "{problem}; it is set aside as {name}, and a new one is started"
                    );
                }
                Err(cause) => problem = format!("{problem}, nor set aside: {cause}"),
            }
        }
        self.retry_at = Some(Instant::now() + RETRY_INTERVAL);
        if self.health.problem.raise(&problem) {
            error!("{problem}; until then, new history is held in memory only");
        }
    }
}
