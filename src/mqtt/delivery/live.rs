//! Readings and events that have not been sent yet, and may still go out as current.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::hub::BatteryId;
use crate::mqtt::outbox::{Kind, Record};

/// A reading that has waited this long goes to `history`, even if it is its battery's latest.
const MAX_WAIT: Duration = Duration::from_secs(5);

/// A record on its first way to the broker.
pub struct Live {
    pub record: Record,
    pub battery: BatteryId,
    pub made_at: Instant,
    /// When a reading stops being current.
    pub stale_at: Instant,
    /// How long the broker may keep it for a subscriber who is away.
    pub expiry: Option<Duration>,
    /// Whether the outbox has a copy.
    pub is_stored: bool,
}

impl Live {
    pub fn is_too_old(&self, now: Instant) -> bool {
        self.record.kind == Kind::Reading && now >= self.stale_at.min(self.made_at + MAX_WAIT)
    }
}

/// The queues are bounded by time: all but one reading of each battery leave them within a second.
#[derive(Default)]
pub struct LiveQueues {
    pub readings: VecDeque<Live>,
    pub events: VecDeque<Live>,
}

impl LiveQueues {
    /// Returns the reading that the new one replaces. It takes that one's place in the queue, so
    /// that on a narrow link the batteries take turns.
    pub fn push(&mut self, live: Live) -> Option<Live> {
        if live.record.kind == Kind::Event {
            self.events.push_back(live);
            return None;
        }
        match self
            .readings
            .iter_mut()
            .find(|waiting| waiting.battery == live.battery && waiting.is_stored)
        {
            Some(waiting) => Some(std::mem::replace(waiting, live)),
            None => {
                self.readings.push_back(live);
                None
            }
        }
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Live> {
        self.readings.iter_mut().chain(&mut self.events)
    }

    pub fn oldest_id(&self, kind: Kind) -> Option<i64> {
        let queue = if kind == Kind::Event {
            &self.events
        } else {
            &self.readings
        };
        queue.iter().map(|live| live.record.id).min()
    }

    /// Takes out the readings that fit `is_taken`.
    pub fn take_readings(&mut self, is_taken: impl FnMut(&Live) -> bool) -> VecDeque<Live> {
        let taken;
        (taken, self.readings) = std::mem::take(&mut self.readings)
            .into_iter()
            .partition(is_taken);
        taken
    }

    /// Takes out each reading whose battery has a newer one waiting.
    pub fn take_superseded(&mut self) -> VecDeque<Live> {
        let latest: std::collections::HashMap<_, _> = self
            .readings
            .iter()
            .map(|live| (live.battery, live.record.id))
            .collect();
        self.take_readings(|live| latest.get(&live.battery) != Some(&live.record.id))
    }
}
