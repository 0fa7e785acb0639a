//! The archive on a real file, with clocks that a test sets.

mod clock;
mod disk;
mod trends;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;

use super::timeline::{DAY, HOUR, MINUTE};
use super::{History, Owner, Trend};
use crate::analysis::{Analyzer, Moment};
use crate::hub::ArchiveHealth;
use crate::model::{EventKind, Quantity, Reading, Timestamp};

/// 2026-03-01T00:00:00Z.
const START: i64 = 1_772_323_200_000;
const LARGE: u64 = 512 << 20;

/// One battery, named `slot`, and the archive that it is read into.
struct Site {
    folder: TempDir,
    history: Option<History>,
    health: Arc<ArchiveHealth>,
    analyzer: Analyzer,
    elapsed: i64,
    clock: i64,
}

impl Site {
    fn new(capacity: u64) -> Self {
        let mut site = Self::closed();
        site.open(capacity);
        site
    }

    fn closed() -> Self {
        Self {
            folder: TempDir::new().unwrap(),
            history: None,
            health: Arc::default(),
            analyzer: Analyzer::new(1.0),
            elapsed: 0,
            clock: START,
        }
    }

    fn path(&self) -> PathBuf {
        super::path(self.folder.path(), "site")
    }

    /// What is not saved is lost, as in a crash.
    fn open(&mut self, capacity: u64) {
        (self.history, self.analyzer) = (None, Analyzer::new(1.0));
        self.history = Some(History::open(
            self.path(),
            capacity,
            Arc::clone(&self.health),
            self.now(),
        ));
    }

    fn history(&mut self) -> &mut History {
        self.history.as_mut().unwrap()
    }

    fn now(&self) -> Moment {
        let [elapsed, clock] =
            [self.elapsed, self.clock].map(|it| Duration::from_millis(it as u64));
        Moment {
            elapsed,
            time: Timestamp::from_epoch(clock),
        }
    }

    fn wait(&mut self, time: i64) {
        (self.elapsed, self.clock) = (self.elapsed + time, self.clock + time);
        let now = self.now();
        self.history().set_clock(now);
    }

    /// Reads the same values `count` times, and waits `interval` after each.
    fn read(&mut self, reading: &Reading, count: i64, interval: i64) {
        let name = Arc::from("slot");
        for _ in 0..count {
            let now = self.now();
            self.history().add_reading(&name, now.elapsed, reading);
            for (serial, event) in self.analyzer.observe(now, reading) {
                if let EventKind::Record(record) = event {
                    self.history().add_record(&name, serial, &record);
                }
            }
            self.wait(interval);
        }
    }

    fn save(&mut self) {
        assert!(self.history().save());
        while self.history().tidy() {}
    }

    /// The range counts from [`START`].
    fn trend(&mut self, from: i64, to: i64) -> Trend {
        self.history()
            .read(|file| file.trend("slot", START + from..=START + to, 1500))
            .unwrap()
    }

    /// Each point's minute from [`START`], and its mean voltage.
    fn volts(&mut self, from: i64, to: i64) -> Vec<(i64, f64)> {
        let mean = |(time, summary): (i64, super::Summary)| {
            let [_, mean, _] = summary
                .get(Quantity::Voltage)
                .unwrap()
                .decimals(Quantity::Voltage.spec());
            ((time - START) / MINUTE, mean.to_f64())
        };
        self.trend(from, to).points.into_iter().map(mean).collect()
    }

    fn record_count(&mut self, owner: Owner<'_>) -> usize {
        self.history()
            .read(|file| file.records(owner, 0..=i64::MAX, 10_000))
            .unwrap()
            .len()
    }
}

fn pack(serial: &str, volts: i32, amperes: i32) -> Reading {
    let mut reading = Reading::default();
    reading.serial = Some(serial.to_owned());
    reading.set(Quantity::Voltage, Some(volts), 0);
    reading.set(Quantity::Current, Some(amperes), 0);
    reading.cell_voltages = (0..16).map(|cell| Some(volts * 1000 / 16 + cell)).collect();
    reading
}

fn resting(volts: i32) -> Reading {
    pack("A", volts, 0)
}
