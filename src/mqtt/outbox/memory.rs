//! Records that are not on the disk, within a bound.

use std::collections::BTreeMap;

use super::record::{Kind, Record};
use crate::hub::MqttHealth;

pub const MEMORY_BYTES: u64 = 4 << 20;

/// Records by [`Kind`] and id.
#[derive(Default)]
pub struct Memory {
    pub records: [BTreeMap<i64, Record>; 2],
    pub bytes: u64,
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
        for (kind, dropped) in [
            (Kind::Reading, &health.dropped_at_cap.readings),
            (Kind::Event, &health.dropped_at_cap.events),
        ] {
            while self.bytes > MEMORY_BYTES
                && let Some(&oldest) = self.records[kind as usize].keys().next()
            {
                self.remove(kind, oldest);
                dropped.add(1);
            }
        }
    }

    /// Whether it was there.
    pub fn remove(&mut self, kind: Kind, id: i64) -> bool {
        let record = self.records[kind as usize].remove(&id);
        self.bytes -= record.as_ref().map_or(0, size_of_record);
        record.is_some()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().flat_map(BTreeMap::values)
    }
}

fn size_of_record(record: &Record) -> u64 {
    (size_of::<Record>() + record.payload.len()) as u64
}
