//! `publish_interval`: which readings a metered link is spared.

use std::sync::Arc;
use std::time::Duration;

use super::delivery::STORE_AFTER;
use crate::model::Sample;

/// Polls jitter, and one that is a moment early should not cost a whole poll interval more.
const JITTER: Duration = Duration::from_millis(50);

pub struct Thinning {
    interval: Duration,
    /// By battery.
    published: Vec<Option<Arc<Sample>>>,
}

impl Thinning {
    pub fn new(interval: Duration, batteries: usize) -> Self {
        Self { interval, published: vec![None; batteries] }
    }

    /// A new pack's first reading always passes.
    pub fn admits(&mut self, battery: usize, sample: &Arc<Sample>) -> bool {
        let is_too_soon = self.published[battery].as_ref().is_some_and(|last| {
            last.reading.serial == sample.reading.serial && sample.read_at + JITTER < last.read_at + self.interval
        });
        if !is_too_soon && !self.interval.is_zero() {
            self.published[battery] = Some(Arc::clone(sample));
        }
        !is_too_soon
    }

    /// So does the first after an outage.
    pub fn reset(&mut self, battery: usize) {
        self.published[battery] = None;
    }

    /// So does each battery's next, for a consumer that has just come back, unless one is on its way already.
    pub fn reset_all(&mut self) {
        self.published.iter_mut().for_each(|last| drop(last.take_if(|last| last.read_at.elapsed() >= STORE_AFTER)));
    }
}
