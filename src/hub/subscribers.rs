//! The outputs that follow every reading and event. Each has a queue of its own, so that a slow one
//! delays no other.

use std::sync::Arc;

use parking_lot::RwLock;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::mpsc::{self, Receiver, Sender};

use super::Counter;
use crate::model::{Event, Sample};

/// It holds a burst of alarms on every block of many strings. A subscriber never waits, so it does
/// not fill otherwise.
pub const MAX_QUEUED: usize = 16_384;

/// It stays the same while a battery keeps its name, and is never used again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BatteryId(pub(super) u64);

#[derive(Debug, Clone)]
pub enum Change {
    Reading(BatteryId, Arc<Sample>),
    Event(BatteryId, Arc<Event>),
}

/// Counts readings and events that are lost.
#[derive(Debug, Default)]
pub struct Dropped {
    pub readings: Counter,
    pub events: Counter,
}

impl Dropped {
    pub fn total(&self) -> u64 {
        self.readings.get() + self.events.get()
    }
}

#[derive(Default)]
pub struct Subscribers(RwLock<Vec<(Sender<Change>, Arc<Dropped>)>>);

impl Subscribers {
    pub fn add(&self, dropped: Arc<Dropped>) -> Receiver<Change> {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED);
        let mut all = self.0.write();
        all.retain(|(queue, _)| !queue.is_closed());
        all.push((sender, dropped));
        receiver
    }

    pub fn tell(&self, change: &Change) {
        for (queue, dropped) in self.0.read().iter() {
            match queue.try_send(change.clone()) {
                Err(TrySendError::Full(Change::Reading(..))) => dropped.readings.add(1),
                Err(TrySendError::Full(Change::Event(..))) => dropped.events.add(1),
                Ok(()) | Err(TrySendError::Closed(_)) => {}
            }
        }
    }
}
