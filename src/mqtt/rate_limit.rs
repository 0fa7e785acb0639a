//! `publish_interval`: which readings a metered link is spared.

use std::time::Duration;

use tokio::time::Instant;

use super::delivery::STORE_AFTER;
use crate::model::Sample;

/// Polls jitter, and one that is a moment early should not cost a whole poll interval more.
const JITTER: Duration = Duration::from_millis(50);
const MAX_SPREAD: Duration = Duration::from_secs(10);

/// The last reading of a battery that was let through.
#[derive(Clone)]
struct Passed {
    serial: Option<String>,
    read_at: Instant,
    next_at: Instant,
}

pub struct RateLimit {
    interval: Duration,
    /// By battery.
    passed: Vec<Option<Passed>>,
}

impl RateLimit {
    pub fn new(interval: Duration, batteries: usize) -> Self {
        Self { interval, passed: vec![None; batteries] }
    }

    /// A new pack's first reading always passes.
    pub fn admits(&mut self, battery: usize, sample: &Sample) -> bool {
        let (serial, read_at) = (&sample.reading.serial, sample.read_at);
        let last = self.passed[battery].as_ref();
        if last.is_some_and(|last| last.serial == *serial && read_at + JITTER < last.next_at) {
            return false;
        }
        if !self.interval.is_zero() {
            // Batteries start together. Each then waits a little longer once, so that a narrow link gets no bursts.
            let share = if last.is_none() { battery as f64 / self.passed.len() as f64 } else { 0.0 };
            let next_at = read_at + self.interval + (self.interval / 4).min(MAX_SPREAD).mul_f64(share);
            self.passed[battery] = Some(Passed { serial: serial.clone(), read_at, next_at });
        }
        true
    }

    /// Lets the battery's next reading through, whatever the interval.
    pub fn reset(&mut self, battery: usize) {
        self.passed[battery] = None;
    }

    /// Lets the battery's first reading after `delay` through, whatever the interval.
    pub fn reset_after(&mut self, battery: usize, delay: Duration) {
        if let Some(last) = &mut self.passed[battery] {
            last.next_at = last.next_at.min(Instant::now() + delay);
        }
    }

    /// Lets each battery's next reading through, for a consumer that has just come back, unless one is on its way already.
    pub fn reset_all(&mut self) {
        self.passed.iter_mut().for_each(|last| drop(last.take_if(|last| last.read_at.elapsed() >= STORE_AFTER)));
    }
}
