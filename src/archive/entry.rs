//! What is handed to the file. Times are those of the archive's [`timeline`](super::timeline).

use std::sync::Arc;

use super::timeline::Shift;

/// The file applies entries in their order.
#[derive(Debug)]
pub enum Entry {
    /// A minute may come in several parts.
    Minute {
        battery: Arc<str>,
        time: i64,
        summary: Vec<u8>,
    },
    Record(RecordEntry),
    Sighting(Sighting),
    Shift(Shift),
}

#[derive(Debug)]
pub struct RecordEntry {
    pub battery: Arc<str>,
    pub serial: Option<String>,
    pub start: i64,
    pub end: i64,
    /// The record as its event has it.
    pub json: String,
    pub curves: Option<Vec<u8>>,
}

/// A time in which one pack was in one slot. It starts a visit, or continues the pack's last one.
#[derive(Debug, Clone)]
pub struct Sighting {
    pub battery: Arc<str>,
    pub serial: String,
    pub start: i64,
    pub end: i64,
    /// Another pack was in the slot just before.
    pub follows_other: bool,
}

impl Sighting {
    /// A pack that comes back to its slot after a longer time starts a new visit.
    pub const MAX_ABSENCE: i64 = 20 * super::timeline::MINUTE;
}

impl Entry {
    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Minute { summary, .. } => summary.capacity(),
                Self::Record(it) => it.json.len() + it.curves.as_ref().map_or(0, Vec::capacity),
                Self::Sighting(it) => it.serial.len(),
                Self::Shift(_) => 0,
            }
    }
}
