//! A reading with its name, time and number: what the outputs show.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use tokio::time::Instant;

use super::{Description, Finding, Reading, Totals};

/// Wall-clock time. It only labels: nothing is scheduled or aged by it, since it can jump.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timestamp(Duration);

impl Timestamp {
    const END_OF_YEAR_9999: Duration = Duration::from_secs(253_402_300_799);

    /// The start of 2026. No gateway ran before that.
    const EARLIEST: Duration = Duration::from_secs(1_767_225_600);

    /// That of every output.
    pub const RESOLUTION: Duration = Duration::from_millis(1);

    /// A time that is further behind the one before it is truly earlier, or the clock was set back.
    const MAX_MOVE: Duration = Duration::from_millis(100);

    pub fn now() -> Self {
        Self::ago(Duration::ZERO)
    }

    pub fn ago(age: Duration) -> Self {
        let now = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        Self::from_epoch(now.saturating_sub(age))
    }

    /// The wall clock is read first, so a delay between the two clocks never makes it look newer.
    pub fn of(instant: Instant) -> Self {
        Self(Self::now().0.saturating_sub(instant.elapsed()))
    }

    /// This time, or one step after `last` if it would otherwise be shown as the same.
    pub fn after(self, last: Self) -> Self {
        let earliest = last.0 + Self::RESOLUTION;
        match earliest.checked_sub(self.0) {
            Some(behind) if behind < Self::MAX_MOVE => Self::from_epoch(earliest),
            _ => self,
        }
    }

    pub fn from_epoch(since_epoch: Duration) -> Self {
        Self(since_epoch.min(Self::END_OF_YEAR_9999))
    }

    /// Reads RFC 3339. A time without a zone is taken as UTC.
    pub fn parse(text: &str) -> Option<Self> {
        let (local, zone) = match text
            .rfind(['+', '-'])
            .filter(|&sign| sign > "2026-03-01".len())
        {
            Some(sign) => text.split_at(sign),
            None => (text, "+00:00"),
        };
        let digits = zone[1..].replace(':', "");
        let (hours, minutes) = digits.split_at_checked(2)?;
        let minutes =
            u64::from(hours.parse::<u8>().ok()?) * 60 + u64::from(minutes.parse::<u8>().ok()?);
        let offset = Duration::from_secs(minutes * 60);
        let local = humantime::parse_rfc3339_weak(local)
            .ok()?
            .duration_since(UNIX_EPOCH)
            .ok()?;
        let utc = if zone.starts_with('+') {
            local.checked_sub(offset)?
        } else {
            local + offset
        };
        Some(Self::from_epoch(utc))
    }

    /// It is false on a board whose clock has not been set.
    pub fn is_possible(self) -> bool {
        self.0 >= Self::EARLIEST
    }

    pub fn since_epoch(self) -> Duration {
        self.0
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_millis(UNIX_EPOCH + self.0).fmt(f)
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Timestamp {
    /// Adds `time`, and `time_uncertain` if it cannot be right.
    pub fn serialize_entries<M: SerializeMap>(self, map: &mut M) -> Result<(), M::Error> {
        map.serialize_entry("time", &format_args!("{self}"))?;
        if self.is_possible() {
            Ok(())
        } else {
            map.serialize_entry("time_uncertain", &true)
        }
    }

    /// The same, for a field that is flattened into its object.
    pub fn serialize_flat<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        self.serialize_entries(&mut map)?;
        map.end()
    }
}

#[derive(Debug)]
pub struct Sample {
    pub battery: Arc<Description>,
    pub time: Timestamp,
    pub seq: u64,
    pub read_at: Instant,
    /// It is current for this long from `read_at`.
    pub stale_after: Duration,
    pub reading: Reading,
    pub totals: Totals,
    pub findings: Vec<Finding>,
}

impl Serialize for Sample {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("battery", &self.battery.name)?;
        map.serialize_entry("profile", &self.battery.profile)?;
        if let Some(serial) = &self.reading.serial {
            map.serialize_entry("serial", serial)?;
        }
        if let Some(revision) = self.reading.revision {
            map.serialize_entry("revision", revision)?;
        }
        self.time.serialize_entries(&mut map)?;
        map.serialize_entry("seq", &self.seq)?;
        self.reading.serialize_measurements(&mut map)?;
        for (spec, total) in self.totals.values() {
            map.serialize_entry(spec.key, &total)?;
        }
        map.serialize_entry("findings", &self.findings)?;
        map.end()
    }
}
