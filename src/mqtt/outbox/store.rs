//! Keeps the backlog in the file, or in bounded memory for as long as the file cannot take it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use tracing::{error, info, warn};

use super::file::{FILE_NAME, File, FileError, MOST_FETCHED};
use super::{Kind, Record};
use crate::hub::MqttHealth;
use crate::model::Timestamp;

pub const RETRY_INTERVAL: Duration = Duration::from_secs(5);
const MEMORY_BYTES: u64 = 4 << 20;
const DROP_LOG_INTERVAL: Duration = Duration::from_secs(600);

/// Records by [`Kind`] and id.
#[derive(Default)]
pub struct Memory {
    records: [BTreeMap<i64, Record>; 2],
    bytes: u64,
}

impl Memory {
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    pub fn insert(&mut self, record: Record) {
        self.remove(record.kind, record.id);
        self.bytes += size_of_record(&record);
        self.records[record.kind as usize].insert(record.id, record);
    }

    /// Drops the oldest readings, and then the oldest events, until the rest fits.
    pub fn trim(&mut self, health: &MqttHealth) {
        for (kind, dropped) in [(Kind::Reading, &health.dropped_readings), (Kind::Event, &health.dropped_events)] {
            while self.bytes > MEMORY_BYTES
                && let Some(&oldest) = self.records[kind as usize].keys().next()
            {
                self.remove(kind, oldest);
                dropped.add(1);
            }
        }
    }

    fn remove(&mut self, kind: Kind, id: i64) {
        self.bytes -= self.records[kind as usize].remove(&id).as_ref().map_or(0, size_of_record);
    }

    fn iter(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().flat_map(BTreeMap::values)
    }
}

fn size_of_record(record: &Record) -> u64 {
    (size_of::<Record>() + record.payload.len()) as u64
}

pub struct Store {
    directory: PathBuf,
    capacity: u64,
    health: Arc<MqttHealth>,
    file: Option<File>,
    overflow: Memory,
    /// After a failure, the disk is left alone until then.
    retry_at: Option<Instant>,
    logged_drops: (u64, Option<Instant>),
}

impl Store {
    pub fn open(directory: PathBuf, capacity: u64, health: Arc<MqttHealth>) -> Self {
        let (file, overflow, retry_at, logged_drops) = Default::default();
        let mut store = Self { directory, capacity, health, file, overflow, retry_at, logged_drops };
        store.put(Memory::default());
        store
    }

    pub fn last_id(&mut self) -> i64 {
        self.with_file(|file| file.last_id()).unwrap_or(0)
    }

    pub fn put(&mut self, records: Memory) {
        records.records.into_iter().flat_map(BTreeMap::into_values).for_each(|record| self.overflow.insert(record));
        if self.retry_at.is_none_or(|at| Instant::now() >= at) {
            self.save();
        }
        self.overflow.trim(&self.health);
        self.report();
    }

    pub fn remove(&mut self, delivered: &[(Kind, i64)]) {
        delivered.iter().for_each(|&(kind, id)| self.overflow.remove(kind, id));
        if self.file.as_ref().is_some_and(|file| file.messages > 0) {
            self.with_file(|file| file.remove(delivered));
        }
        self.report();
    }

    pub fn fetch(&mut self, kind: Kind, after: i64) -> Vec<Record> {
        let mut records = self.with_file(|file| file.fetch(kind, after)).unwrap_or_default();
        let in_memory = self.overflow.records[kind as usize].range(after.saturating_add(1)..);
        records.extend(in_memory.take(MOST_FETCHED).map(|(_, record)| record.clone()));
        records.sort_by_key(|record| record.id);
        records.truncate(MOST_FETCHED);
        self.report();
        records
    }

    pub fn close(mut self) {
        self.save();
        if !self.overflow.is_empty() {
            error!("{} messages are lost, because the outbox cannot be written", self.overflow.iter().count());
        }
    }

    fn save(&mut self) {
        if self.file.is_none() && !self.open_file() {
            return;
        }
        let overflow = std::mem::take(&mut self.overflow);
        if !overflow.is_empty() || self.retry_at.is_some() {
            let Some(dropped) = self.with_file(|file| file.put(overflow.iter())) else {
                self.overflow = overflow;
                return;
            };
            self.health.dropped_events.add(dropped[Kind::Event as usize]);
            self.health.dropped_readings.add(dropped[Kind::Reading as usize]);
        }
        self.retry_at = None;
        if self.health.outbox_problem.clear() {
            info!("the outbox can be written again");
        }
    }

    fn open_file(&mut self) -> bool {
        // A damaged file is set aside by the first attempt, so the second makes a new one.
        for _ in 0..2 {
            match File::open(&self.directory, self.capacity) {
                Ok(file) => {
                    self.file = Some(file);
                    self.health.outbox_opens.add(1);
                    return true;
                }
                Err(error) => self.fail(&error),
            }
        }
        false
    }

    fn with_file<T>(&mut self, work: impl FnOnce(&mut File) -> Result<T, FileError>) -> Option<T> {
        work(self.file.as_mut()?).inspect_err(|error| self.fail(error)).ok()
    }

    fn fail(&mut self, error: &FileError) {
        let path = self.directory.join(FILE_NAME);
        let mut problem = format!("the outbox {} cannot be used: {error}", path.display());
        if matches!(error, FileError::Damaged(_)) {
            self.file = None;
            match self.set_aside() {
                Ok(name) => return error!("{problem}; it is set aside as {name}, and a new one is started"),
                Err(cause) => problem = format!("{problem}, nor set aside: {cause}"),
            }
        }
        self.retry_at = Some(Instant::now() + RETRY_INTERVAL);
        if self.health.outbox_problem.raise(&problem) {
            error!("{problem}; until then, a backlog is held in memory only");
        }
    }

    fn set_aside(&self) -> io::Result<String> {
        let name = format!("{FILE_NAME}.damaged-{}", Timestamp::now().since_epoch().as_millis());
        fs::rename(self.directory.join(FILE_NAME), self.directory.join(&name))?;
        // There may be no log.
        let _ = fs::rename(self.directory.join(format!("{FILE_NAME}-wal")), self.directory.join(format!("{name}-wal")));
        Ok(name)
    }

    fn report(&mut self) {
        let (health, file) = (&self.health, self.file.as_ref().filter(|file| file.messages > 0));
        let in_memory = self.overflow.records.iter().map(BTreeMap::len).sum::<usize>() as u64;
        health.outbox_messages.set(in_memory + file.map_or(0, |file| file.messages));
        let on_disk = file.map_or(0, |file| file.bytes);
        health.outbox_bytes.set(self.overflow.bytes + on_disk);
        health.outbox_capacity.set(if self.retry_at.is_none() { self.capacity } else { on_disk + MEMORY_BYTES });

        let (readings, events) = (health.dropped_readings.get(), health.dropped_events.get());
        let (logged, logged_at) = self.logged_drops;
        if readings + events > logged && logged_at.is_none_or(|at| at.elapsed() >= DROP_LOG_INTERVAL) {
            warn!(readings, events, "the outbox is full, and its oldest messages are dropped; raise mqtt.outbox_size");
            self.logged_drops = (readings + events, Some(Instant::now()));
        }
    }
}
