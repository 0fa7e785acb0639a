//! The two clocks of a reading.

use std::time::Duration;

use crate::model::Timestamp;

/// When a reading was taken.
#[derive(Debug, Clone, Copy)]
pub struct Moment {
    /// The time on a clock that never jumps. All durations come from this.
    pub elapsed: Duration,
    /// It only labels the results.
    pub time: Timestamp,
}
