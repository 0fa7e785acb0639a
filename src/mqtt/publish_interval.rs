//! `publish_interval`: which readings a metered link is spared.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use super::delivery::STORE_AFTER;
use crate::hub::{BatteryId, Site};
use crate::model::Sample;

/// Polls jitter, and one that is a moment early should not cost a whole poll interval more.
const JITTER: Duration = Duration::from_millis(50);
const MAX_SPREAD: Duration = Duration::from_secs(10);

/// The last reading of a battery that was let through.
struct Passed {
    serial: Option<String>,
    read_at: Instant,
    next_at: Instant,
}

pub struct RateLimit {
    interval: Duration,
    /// Each battery's place in the site, from 0 to 1.
    places: HashMap<BatteryId, f64>,
    passed: HashMap<BatteryId, Passed>,
}

impl RateLimit {
    pub fn new(interval: Duration) -> Self {
        Self {
            interval,
            places: HashMap::new(),
            passed: HashMap::new(),
        }
    }

    pub fn follow_site(&mut self, site: &Site) {
        let count = site.batteries.len() as f64;
        self.places = (0..)
            .zip(&site.batteries)
            .map(|(index, battery)| (battery.id, f64::from(index) / count))
            .collect();
        self.passed.retain(|id, _| self.places.contains_key(id));
    }

    /// A new pack's first reading always passes.
    pub fn admits(&mut self, battery: BatteryId, sample: &Sample) -> bool {
        let (serial, read_at) = (&sample.reading.serial, sample.read_at);
        let last = self.passed.get(&battery);
        if last.is_some_and(|last| last.serial == *serial && read_at + JITTER < last.next_at) {
            return false;
        }
        if !self.interval.is_zero() {
            // Batteries start together. Each then waits a little longer once, so that a narrow link
            // gets no bursts.
            let share = self
                .places
                .get(&battery)
                .filter(|_| last.is_none())
                .copied()
                .unwrap_or(0.0);
            let next_at =
                read_at + self.interval + (self.interval / 4).min(MAX_SPREAD).mul_f64(share);
            self.passed.insert(
                battery,
                Passed {
                    serial: serial.clone(),
                    read_at,
                    next_at,
                },
            );
        }
        true
    }

    /// Lets the battery's next reading through, whatever the interval.
    pub fn reset(&mut self, battery: BatteryId) {
        self.passed.remove(&battery);
    }

    /// Lets the battery's first reading after `delay` through, whatever the interval.
    pub fn reset_after(&mut self, battery: BatteryId, delay: Duration) {
        if let Some(last) = self.passed.get_mut(&battery) {
            last.next_at = last.next_at.min(Instant::now() + delay);
        }
    }

    /// Lets each battery's next reading through, for a consumer that has just come back, unless one
    /// is on its way already.
    pub fn reset_all(&mut self) {
        self.passed
            .retain(|_, last| last.read_at.elapsed() < STORE_AFTER);
    }
}
