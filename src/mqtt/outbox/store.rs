//! Keeps the backlog in the file, or in bounded memory for as long as the file cannot take it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{error, info, warn};

use super::file::{File, MAX_FETCHED};
use super::memory::{MEMORY_BYTES, Memory};
use super::record::{Correction, Kind, MAX_DELIVERED, Record};
use crate::database::{self, FileError, RETRY_INTERVAL};
use crate::hub::MqttHealth;

const DROP_LOG_INTERVAL: Duration = Duration::from_secs(600);

pub struct Store {
    path: PathBuf,
    capacity: u64,
    health: Arc<MqttHealth>,
    file: Option<File>,
    overflow: Memory,
    /// The records that the broker has acknowledged, and that are still in the file.
    delivered: BTreeSet<(Kind, i64)>,
    /// After a failure, the disk is left alone until then.
    retry_at: Option<Instant>,
    logged_drops: (u64, Option<Instant>),
}

impl Store {
    /// This is quick for a file of any size. Call [`Self::count`] next.
    pub fn open(path: PathBuf, capacity: u64, health: Arc<MqttHealth>) -> Self {
        let (file, overflow, delivered, retry_at, logged_drops) = Default::default();
        let mut store = Self {
            path,
            capacity,
            health,
            file,
            overflow,
            delivered,
            retry_at,
            logged_drops,
        };
        store.open_file();
        store.report();
        store
    }

    pub fn count(&mut self) {
        self.with_file(File::count);
        self.sync();
    }

    pub fn last_id(&mut self) -> i64 {
        self.with_file(|file| file.last_id()).unwrap_or(0)
    }

    pub fn put(&mut self, records: Memory) {
        records
            .records
            .into_iter()
            .flat_map(BTreeMap::into_values)
            .for_each(|record| self.overflow.insert(record));
        self.sync();
    }

    /// Brings the file up to date, unless the disk is being left alone.
    pub fn sync(&mut self) {
        if self.retry_at.is_none_or(|at| Instant::now() >= at) {
            self.save();
        }
        self.overflow.trim(&self.health);
        self.report();
    }

    pub fn remove(&mut self, delivered: &[(Kind, i64)]) {
        for &(kind, id) in delivered {
            if !self.overflow.remove(kind, id) && self.delivered.len() < MAX_DELIVERED {
                self.delivered.insert((kind, id));
            }
        }
        self.sync();
    }

    /// If the disk fails meanwhile, the remaining records keep their times. One that cannot be
    /// right is marked when it is sent.
    pub fn correct(&mut self, Correction { ids, step }: Correction) {
        let correct = |record: &mut Record| step.correct(&mut record.payload);
        for kind in Kind::ALL {
            let mut cursor = ids.start() - 1;
            while let Some(mut batch) = self.with_file(|file| file.fetch(kind, cursor)) {
                batch.retain(|record| ids.contains(&record.id));
                let Some(last) = batch.last() else { break };
                cursor = last.id;
                batch.iter_mut().for_each(correct);
                self.with_file(|file| file.update(&batch));
            }
            let in_memory = self.overflow.records[kind as usize]
                .values()
                .filter(|record| ids.contains(&record.id));
            for mut record in in_memory.cloned().collect::<Vec<_>>() {
                correct(&mut record);
                self.overflow.insert(record);
            }
        }
    }

    pub fn fetch(&mut self, kind: Kind, after: i64) -> Vec<Record> {
        let (mut records, mut cursor) = (Vec::new(), Some(after));
        while let Some(after) = cursor.filter(|_| records.is_empty()) {
            records = self
                .with_file(|file| file.fetch(kind, after))
                .unwrap_or_default();
            cursor = records.last().map(|record| record.id);
            records.retain(|record| !self.delivered.contains(&(kind, record.id)));
        }
        // The file may have more behind this batch, which newer records in memory must not
        // overtake.
        let limit = records.last().map_or(i64::MAX, |record| record.id);
        let in_memory = self.overflow.records[kind as usize].range(after.saturating_add(1)..);
        records.extend(
            in_memory
                .take_while(|&(&id, _)| id < limit)
                .take(MAX_FETCHED)
                .map(|(_, record)| record.clone()),
        );
        records.sort_by_key(|record| record.id);
        records.truncate(MAX_FETCHED);
        self.report();
        records
    }

    pub fn close(mut self) {
        self.save();
        if !self.overflow.is_empty() {
            error!(
                "{} messages are lost, because the outbox cannot be written",
                self.overflow.iter().count()
            );
        }
    }

    fn save(&mut self) {
        if self.file.is_none() {
            self.open_file();
            self.with_file(File::count);
        }
        let Some(file) = &self.file else { return };
        if self.retry_at.is_some() {
            // If it does not help, the write that follows says why.
            let _ = file.shrink_log();
        }
        let delivered = std::mem::take(&mut self.delivered);
        if !delivered.is_empty() && self.with_file(|file| file.remove(&delivered)).is_none() {
            self.delivered = delivered;
            return;
        }
        let overflow = std::mem::take(&mut self.overflow);
        if !overflow.is_empty() || self.retry_at.is_some() {
            let Some(dropped) = self.with_file(|file| file.put(overflow.iter())) else {
                self.overflow = overflow;
                return;
            };
            self.health
                .dropped_at_cap
                .events
                .add(dropped[Kind::Event as usize]);
            self.health
                .dropped_at_cap
                .readings
                .add(dropped[Kind::Reading as usize]);
        }
        self.retry_at = None;
        if self.health.outbox_problem.clear() {
            self.health.outbox_recoveries.add(1);
            info!("the outbox can be written again");
        }
    }

    fn open_file(&mut self) {
        // A damaged file is set aside by the first attempt, so the second makes a new one.
        for _ in 0..2 {
            self.file = File::open(&self.path, self.capacity)
                .inspect_err(|error| self.fail(error))
                .ok();
            if self.file.is_some() {
                return;
            }
        }
    }

    fn with_file<T>(&mut self, work: impl FnOnce(&mut File) -> Result<T, FileError>) -> Option<T> {
        work(self.file.as_mut()?)
            .inspect_err(|error| self.fail(error))
            .ok()
    }

    fn fail(&mut self, error: &FileError) {
        let mut problem = format!("the outbox {} cannot be used: {error}", self.path.display());
        if matches!(error, FileError::Damaged(_)) {
            self.file = None;
            match database::set_aside(&self.path) {
                Ok(name) => {
                    return error!(
                        "{problem}; it is set aside as {name}, and a new one is started"
                    );
                }
                Err(cause) => problem = format!("{problem}, nor set aside: {cause}"),
            }
        }
        self.retry_at = Some(Instant::now() + RETRY_INTERVAL);
        if self.health.outbox_problem.raise(&problem) {
            error!("{problem}; until then, a backlog is held in memory only");
        }
    }

    fn report(&mut self) {
        let (health, file) = (
            &self.health,
            self.file.as_ref().filter(|file| file.messages > 0),
        );
        let in_memory = self
            .overflow
            .records
            .iter()
            .map(BTreeMap::len)
            .sum::<usize>() as u64;
        health.outbox_messages.set(
            in_memory
                + file.map_or(0, |file| {
                    file.messages.saturating_sub(self.delivered.len() as u64)
                }),
        );
        let on_disk = file.map_or(0, |file| file.bytes);
        health.outbox_bytes.set(self.overflow.bytes + on_disk);
        health.outbox_capacity.set(if self.retry_at.is_none() {
            self.capacity
        } else {
            on_disk + MEMORY_BYTES
        });

        let (readings, events) = (
            health.dropped_at_cap.readings.get(),
            health.dropped_at_cap.events.get(),
        );
        let (logged, logged_at) = self.logged_drops;
        if readings + events > logged
            && logged_at.is_none_or(|at| at.elapsed() >= DROP_LOG_INTERVAL)
        {
            warn!(
                readings,
                events,
                "the outbox is full, and its oldest messages are dropped; raise mqtt.outbox_size, or sparkplug.outbox_size"
            );
            self.logged_drops = (readings + events, Some(Instant::now()));
        }
    }
}
