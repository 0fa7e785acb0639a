//! How much of the backlog may be on its way at once. It gets only what the uplink has to spare, or live readings would
//! queue behind it.

use std::time::Duration;

/// More would not fit a broker's socket buffer, and a closed TCP window holds live readings up for 200 ms.
const WIDEST: usize = 64;
/// Replay slows down when it makes acknowledgements this much slower than they are without it.
const OWN_DELAY: Duration = Duration::from_millis(50);
/// And in any case at this much over the fastest ever, which is room for a cellular link's jitter.
const MOST_DELAY: Duration = Duration::from_millis(400);

#[derive(Debug)]
pub struct Pace {
    pub window: usize,
    smoothed: Option<Duration>,
    unloaded: Duration,
    fastest: Duration,
}

impl Default for Pace {
    fn default() -> Self {
        Self { window: 1, smoothed: None, unloaded: Duration::ZERO, fastest: Duration::MAX }
    }
}

impl Pace {
    /// Takes the time that a replayed message waited for its acknowledgement.
    pub fn acknowledged(&mut self, delay: Duration) {
        let smoothed = self.smoothed.map_or(delay, |smoothed| (smoothed * 31 + delay) / 32);
        (self.smoothed, self.fastest) = (Some(smoothed), self.fastest.min(delay));
        // With one message on its way, the delay is the link's own.
        self.unloaded = if self.window == 1 { smoothed } else { self.unloaded.min(smoothed) };
        let has_spare = smoothed < self.unloaded + OWN_DELAY && delay < self.fastest + MOST_DELAY;
        self.window = if has_spare { self.window + 1 } else { self.window - 1 }.clamp(1, WIDEST);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The window at each of many acknowledgements, on a link with this delay in milliseconds for a window.
    fn windows(mut delay: impl FnMut(usize) -> u64) -> Vec<usize> {
        let mut pace = Pace::default();
        let step = |_| {
            pace.acknowledged(Duration::from_millis(delay(pace.window)));
            pace.window
        };
        (0..3000).map(step).skip(500).collect()
    }

    #[test]
    fn jitter_does_not_close_the_window() {
        let mut random = fastrand::Rng::with_seed(1);
        assert!(windows(|_| random.u64(50..350)).iter().sum::<usize>() > 2500 * WIDEST / 2);
    }

    #[test]
    fn on_a_narrow_link_the_backlog_delays_live_readings_by_under_a_second() {
        for each in [5, 30, 150] {
            let widest = windows(|window| 100 + each * window as u64).into_iter().max().unwrap();
            assert!(widest as u64 * each < 1000, "{widest} messages of {each} ms");
        }
    }
}
