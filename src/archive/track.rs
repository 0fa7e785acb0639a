//! Gathers one battery's readings into minutes, and its packs into sightings.

use std::sync::Arc;

use super::codec;
use super::entry::{Entry, Sighting};
use super::summary::Summary;
use super::timeline::MINUTE;
use crate::model::Reading;

pub struct Track {
    battery: Arc<str>,
    /// The open minute, with the time of its first reading.
    minute: Option<(i64, Summary)>,
    sighting: Option<Sighting>,
    last_serial: Option<String>,
}

impl Track {
    pub fn new(battery: Arc<str>) -> Self {
        Self {
            battery,
            minute: None,
            sighting: None,
            last_serial: None,
        }
    }

    /// Returns the entries that this reading completes.
    pub fn add(&mut self, time: i64, reading: &Reading) -> impl Iterator<Item = Entry> + use<> {
        let minute = self
            .minute
            .take_if(|(first, _)| *first / MINUTE != time / MINUTE);
        let (_, summary) = self
            .minute
            .get_or_insert_with(|| (time, Summary::default()));
        summary.add_reading(reading);
        let sighting = reading
            .serial
            .as_ref()
            .and_then(|serial| self.see(time, serial));
        let minute = minute.map(|minute| self.minute_entry(&minute));
        minute.into_iter().chain(sighting.map(Entry::Sighting))
    }

    /// The entries that are not complete yet, as they stand.
    pub fn open_entries(&self) -> impl Iterator<Item = Entry> + use<> {
        let minute = self.minute.as_ref().map(|it| self.minute_entry(it));
        minute
            .into_iter()
            .chain(self.sighting.clone().map(Entry::Sighting))
    }

    /// The same, but the track then starts anew.
    pub fn take_entries(&mut self) -> impl Iterator<Item = Entry> + use<> {
        let entries = self.open_entries();
        (self.minute, self.sighting) = (None, None);
        entries
    }

    /// Returns the sighting that has ended, if one has.
    fn see(&mut self, time: i64, serial: &String) -> Option<Sighting> {
        let ended = self
            .sighting
            .take_if(|it| it.serial != *serial || time > it.end + Sighting::MAX_ABSENCE);
        let sighting = self.sighting.get_or_insert_with(|| Sighting {
            battery: Arc::clone(&self.battery),
            serial: serial.clone(),
            start: time,
            end: time,
            follows_other: self
                .last_serial
                .replace(serial.clone())
                .is_some_and(|last| last != *serial),
        });
        sighting.end = sighting.end.max(time);
        ended
    }

    fn minute_entry(&self, (time, summary): &(i64, Summary)) -> Entry {
        Entry::Minute {
            battery: Arc::clone(&self.battery),
            time: *time,
            summary: codec::encode_summary(summary),
        }
    }
}
