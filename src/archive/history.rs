//! Takes readings and records, gives them their time, and stores them. It is told the time, so
//! that the demo and the tests can run weeks through it in a moment.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tracing::{error, info, warn};

use super::codec;
use super::entry::{Entry, RecordEntry};
use super::file::File;
use super::store::Store;
use super::timeline::{HOUR, Timeline, millis};
use super::track::Track;
use crate::analysis::Moment;
use crate::database::Result;
use crate::hub::{ArchiveHealth, SavedTotals};
use crate::model::{Reading, Record};

/// A record keeps its event's times if they are this close to the archive's.
const SAME_TIME: i64 = 2000;
const CLOCK_PROBLEM: &str = "the clock is not set, or is behind the stored history, so new history has estimated times; set the clock";

pub struct History {
    store: Store,
    health: Arc<ArchiveHealth>,
    timeline: Timeline,
    tracks: BTreeMap<Arc<str>, Track>,
    unfinished: BTreeMap<Arc<str>, RecordEntry>,
    totals: HashMap<Arc<str>, SavedTotals>,
}

impl History {
    /// A disk that fails is reported through `health`, and history is then kept in memory.
    pub fn open(path: PathBuf, capacity: u64, health: Arc<ArchiveHealth>, now: Moment) -> Self {
        let mut store = Store::open(path, capacity, Arc::clone(&health));
        let stored = store.read(&[], |file| Ok((file.position()?, file.totals()?)));
        let (position, totals) = stored.unwrap_or_default();
        let (timeline, (tracks, unfinished)) = (Timeline::start(position, now), Default::default());
        Self {
            store,
            health,
            timeline,
            tracks,
            unfinished,
            totals,
        }
    }

    pub fn store(&mut self) -> &mut Store {
        &mut self.store
    }

    pub fn timeline(&self) -> &Timeline {
        &self.timeline
    }

    pub fn set_clock(&mut self, now: Moment) {
        if let Some(shift) = self.timeline.advance(now) {
            self.close_tracks();
            self.store.push(Entry::Shift(shift));
        }
        let problem = &self.health.clock_problem;
        if !self.timeline.is_uncertain() && problem.clear() {
            info!("the archive follows the clock again");
        } else if self.timeline.is_uncertain() && problem.raise(CLOCK_PROBLEM) {
            warn!("{CLOCK_PROBLEM}");
        }
    }

    pub fn add_reading(&mut self, battery: &Arc<str>, elapsed: Duration, reading: &Reading) {
        let track = self.tracks.entry(Arc::clone(battery));
        let track = track.or_insert_with(|| Track::new(Arc::clone(battery)));
        let completed = track.add(self.timeline.time_of(elapsed), reading);
        completed.for_each(|entry| self.store.push(entry));
    }

    pub fn add_record(&mut self, battery: &Arc<str>, serial: Option<String>, record: &Record) {
        self.unfinished.remove(battery);
        let entry = self.record_entry(battery, serial, record);
        self.store.push(Entry::Record(entry));
    }

    /// Notes a charge or discharge that is under way. The next save keeps it safe from a crash.
    pub fn add_unfinished(&mut self, battery: &Arc<str>, serial: Option<String>, record: &Record) {
        let entry = self.record_entry(battery, serial, record);
        self.unfinished.insert(Arc::clone(battery), entry);
    }

    pub fn totals(&self, battery: &str) -> SavedTotals {
        self.totals.get(battery).copied().unwrap_or_default()
    }

    pub fn set_totals(&mut self, battery: &Arc<str>, totals: SavedTotals) {
        self.totals.insert(Arc::clone(battery), totals);
    }

    /// Saves only the totals, which writes about one page. Returns whether that worked.
    pub fn save_totals(&mut self) -> bool {
        let totals = &self.totals;
        self.store
            .write(|file| write_totals(file, totals))
            .is_some()
    }

    /// Saves everything. Returns whether that worked.
    pub fn save(&mut self) -> bool {
        // Retries come often, and each would cut the open minutes into more parts. So those wait
        // until the disk works.
        let is_saved = (!self.store.is_failing() || self.write()) && {
            self.close_tracks();
            self.write()
        };
        self.unfinished.clear();
        is_saved
    }

    /// Does one short step of folding minutes and keeping the cap. Returns whether there may be
    /// more to do.
    pub fn tidy(&mut self) -> bool {
        // Recent minutes can be shifted, so they stay recent while their time is in doubt.
        let hour = self.timeline.now() / HOUR * HOUR;
        let kept = (!self.timeline.may_shift()).then_some(hour..=hour + 2 * HOUR);
        let step = |file: &File| Ok(file.shrink()? || kept.map_or(Ok(false), |it| file.fold(it))?);
        !self.store.is_failing() && self.store.write(step).unwrap_or(false)
    }

    /// Runs a query that sees everything up to the last reading.
    pub fn read<T>(&mut self, query: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        let open = Vec::from_iter(self.tracks.values().flat_map(Track::open_entries));
        self.store.read(&open, query)
    }

    pub fn close(mut self) {
        self.close_tracks();
        if !self.save() {
            let lost = self.store.unsaved_count();
            error!(
                "{lost} minutes, records and visits are lost, because the archive cannot be written"
            );
        }
    }

    fn write(&mut self) -> bool {
        self.store.save(|file| {
            file.set_position(self.timeline.position())?;
            file.set_unfinished(self.unfinished.values())?;
            write_totals(file, &self.totals)
        })
    }

    fn close_tracks(&mut self) {
        let entries = self.tracks.values_mut().flat_map(Track::take_entries);
        entries.for_each(|entry| self.store.push(entry));
    }

    fn record_entry(
        &self,
        battery: &Arc<str>,
        serial: Option<String>,
        record: &Record,
    ) -> RecordEntry {
        let [start, end] = [record.start, record.end].map(|time| millis(time.since_epoch()));
        let error = self.timeline.time_of(record.ended_at) - end;
        let (start, end) = match error.abs() <= SAME_TIME {
            true => (start, end),
            false => (
                end + error - record.duration_s.cast_signed() * 1000,
                end + error,
            ),
        };
        RecordEntry {
            battery: Arc::clone(battery),
            serial,
            start,
            end,
            // A record has only numbers and plain words, which can always be written.
            json: serde_json::to_string(record).unwrap_or_default(),
            curves: (!record.curves.is_empty()).then(|| codec::encode_curves(&record.curves)),
        }
    }
}

fn write_totals(file: &File, totals: &HashMap<Arc<str>, SavedTotals>) -> Result<()> {
    totals
        .iter()
        .try_for_each(|(battery, totals)| file.set_totals(battery, totals))
}
