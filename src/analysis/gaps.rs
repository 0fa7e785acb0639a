//! Tells when readings are missing.
//!
//! A file does not say how often its battery was read, and a gateway's `stale_after` can be hours.
//! So a gap is an interval that is much longer than the last few.

use std::collections::VecDeque;
use std::time::Duration;

const INTERVALS_KEPT: usize = 6;
const INTERVALS_IN_A_GAP: u32 = 5;
const NEVER_A_GAP: Duration = Duration::from_secs(10);
const ALWAYS_A_GAP: Duration = Duration::from_secs(30 * 60);
/// It applies while no interval is known.
const FIRST_GAP: Duration = Duration::from_secs(5 * 60);

#[derive(Default)]
pub struct Gaps {
    last_at: Option<Duration>,
    intervals: VecDeque<Duration>,
}

impl Gaps {
    /// Notes a reading, and returns whether there is a gap before it.
    pub fn is_before(&mut self, at: Duration) -> bool {
        let Some(last_at) = self.last_at.replace(at) else {
            return false;
        };
        let interval = at.saturating_sub(last_at);
        let is_gap = interval > self.longest_interval();
        self.intervals.truncate(INTERVALS_KEPT - 1);
        self.intervals.push_front(interval);
        is_gap
    }

    fn longest_interval(&self) -> Duration {
        let mut sorted = Vec::from(self.intervals.clone());
        sorted.sort_unstable();
        // With short and long intervals in turn, the long ones are usual too. That takes a full set
        // to tell.
        let usual = sorted.get(
            sorted
                .len()
                .saturating_sub(usize::from(sorted.len() < INTERVALS_KEPT))
                / 2,
        );
        usual.map_or(FIRST_GAP, |usual| {
            usual
                .saturating_mul(INTERVALS_IN_A_GAP)
                .clamp(NEVER_A_GAP, ALWAYS_A_GAP)
        })
    }
}
