//! One reading as Sparkplug needs it: its time, its values, and its record on the disk.

use std::sync::Arc;

use serde_json::{Value, json};
use tokio::time::Instant;

use super::backlog::Backlog;
use crate::model::{Sample, Timestamp};

/// The key of a record under which [`with_previous`] puts the reading before it.
pub const PREVIOUS: &str = "previous";

/// A reading on its way to the host.
pub struct Live {
    pub sample: Arc<Sample>,
    /// The reading before it, or `None` after a time offline.
    pub previous: Option<Arc<Sample>>,
    /// Whether that one is surely on the disk.
    pub follows_stored: bool,
    pub taken_at: Instant,
    /// Its record's id, once it is on the disk too.
    pub stored: Option<i64>,
}

/// The model's JSON, with the battery's label.
pub fn state(sample: &Sample) -> Value {
    let mut state = serde_json::to_value(sample).unwrap_or_else(|_| json!({}));
    state["label"] = json!(sample.battery.label);
    state
}

/// A record also holds the reading before it, if that one may only have been sent live.
pub fn with_previous(mut record: Value, previous: Option<&Sample>) -> Value {
    record[PREVIOUS] = previous.map_or_else(|| json!({}), state);
    if let Some(previous) = record[PREVIOUS].as_object_mut() {
        previous.remove("time");
    }
    record
}

/// Sparkplug has no events, so such a change must not wait for `publish_interval`.
pub fn is_news(old: &Sample, new: &Sample) -> bool {
    let findings = |it: &Sample| Vec::from_iter(it.findings.iter().map(|it| (it.code(), it.cell)));
    old.reading.status != new.reading.status
        || old.reading.alarms != new.reading.alarms
        || findings(old) != findings(new)
}

impl Live {
    pub fn store(&mut self, backlog: &mut Backlog) {
        self.stored.get_or_insert_with(|| {
            let mut record = state(&self.sample);
            if !self.follows_stored {
                record = with_previous(record, self.previous.as_deref());
            }
            backlog.store(&self.sample.battery.name, &record)
        });
    }
}

/// When it was read, by the clock as it is now.
pub fn read_time(sample: &Sample) -> Timestamp {
    match sample.time.is_possible() {
        true => sample.time,
        false => Timestamp::of(sample.read_at),
    }
}
