//! A message as the outbox keeps it.

use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::mqtt::clock::Step;

/// How many acknowledgements wait for a stuck or full disk. If one is forgotten, its message is
/// sent twice, but not lost.
pub const MAX_DELIVERED: usize = 65_536;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Event,
    Reading,
}

impl Kind {
    /// In the order of replay.
    pub const ALL: [Self; 2] = [Self::Event, Self::Reading];
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Record {
    /// Grows with each record, across restarts too.
    pub id: i64,
    pub kind: Kind,
    pub battery: Arc<str>,
    pub payload: String,
}

/// The records with these ids were made before this step of the clock.
pub struct Correction {
    pub ids: RangeInclusive<i64>,
    pub step: Step,
}
