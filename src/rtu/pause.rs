//! Finds the pause that a device needs between its answer and the next request.
//!
//! Some devices hear nothing for a while after they have answered, so a request that follows at
//! once is lost. The pause starts at zero. It grows by a step when requests that follow an answer
//! closely are missed several times in a row. For example, a pack that is deaf for 50 ms misses two
//! requests with no pause and one after 25 ms, and then answers all after 60 ms. Noise can look the
//! same, so after many answers a shorter pause is tried again. Each time that fails, the next try
//! is much later.

use std::time::Duration;

/// The last step is longer than the 250 ms that we support.
const STEPS_MILLIS: [u64; 5] = [0, 25, 60, 120, 260];
/// A pause that has been enough for this many answers was not too short, so later misses are
/// probably noise.
const ANSWERS_TO_TRUST: u32 = 500;
/// After how many answers a shorter pause is tried: after noise, after a pause that was too short,
/// and at the latest.
const QUICK_RETRY: u32 = 20;
const FIRST_RETRY: u32 = 1000;
const LAST_RETRY: u32 = 64_000;

#[derive(Debug)]
pub struct Pause {
    step: usize,
    /// Requests that were answered at this step.
    answers: u32,
    /// Requests that were missed in a row.
    misses: u8,
    /// Whether the pause has grown, and has had no answer since.
    is_growing: bool,
    shorten_after: u32,
}

impl Default for Pause {
    fn default() -> Self {
        Self {
            step: 0,
            answers: 0,
            misses: 0,
            is_growing: false,
            shorten_after: QUICK_RETRY,
        }
    }
}

impl Pause {
    pub const MAX: Duration = Duration::from_millis(STEPS_MILLIS[STEPS_MILLIS.len() - 1]);

    pub fn duration(&self) -> Duration {
        Duration::from_millis(STEPS_MILLIS[self.step])
    }

    /// A request that came soon after an answer was answered.
    pub fn answered(&mut self) {
        (self.answers, self.misses, self.is_growing) = (self.answers.saturating_add(1), 0, false);
        if self.step > 0 && self.answers >= self.shorten_after {
            (self.step, self.answers) = (self.step - 1, 0);
        }
    }

    /// A request that came `gap` after an answer got none, though the device knows it.
    pub fn missed(&mut self, gap: Duration) {
        let misses_to_grow = match self.answers {
            _ if self.is_growing => 1,
            0 => 2,
            _ => 3,
        };
        self.misses = self.misses.saturating_add(1);
        if self.misses < misses_to_grow || self.step + 1 == STEPS_MILLIS.len() {
            return;
        }
        if self.answers >= ANSWERS_TO_TRUST {
            self.shorten_after = QUICK_RETRY;
        } else if !self.is_growing {
            self.shorten_after = (self.shorten_after * 8).clamp(FIRST_RETRY, LAST_RETRY);
        }
        // A step that is no longer than the gap would change nothing.
        let longer = STEPS_MILLIS
            .iter()
            .position(|&millis| Duration::from_millis(millis) > gap);
        let step = longer.unwrap_or(STEPS_MILLIS.len() - 1).max(self.step + 1);
        (self.step, self.answers, self.misses, self.is_growing) = (step, 0, 0, true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pause before each of many requests, and whether the request was answered.
    fn course(mut is_heard: impl FnMut(Duration) -> bool) -> Vec<(u128, bool)> {
        let mut pause = Pause::default();
        let request = |_| {
            let (duration, is_answered) = (pause.duration(), is_heard(pause.duration()));
            if is_answered {
                pause.answered()
            } else {
                pause.missed(duration)
            }
            (duration.as_millis(), is_answered)
        };
        (0..20_000).map(request).collect()
    }

    #[test]
    fn a_deaf_device_gets_the_shortest_step_that_is_enough_and_seldom_misses_again() {
        for (deaf, expected) in [(0, 0), (10, 25), (50, 60), (100, 120), (250, 260)] {
            let course = course(|pause| pause >= Duration::from_millis(deaf));
            assert!(
                course[5..1000]
                    .iter()
                    .all(|&request| request == (expected, true)),
                "{deaf} ms"
            );
            assert!(
                course
                    .iter()
                    .filter(|(_, is_answered)| !is_answered)
                    .count()
                    < 10,
                "{deaf} ms"
            );
        }
    }

    #[test]
    fn steps_below_a_gap_that_has_failed_are_skipped() {
        let mut pause = Pause::default();
        (0..2).for_each(|_| pause.missed(Duration::from_millis(190)));
        assert_eq!(pause.duration(), Pause::MAX);
    }

    #[test]
    fn noise_leaves_no_lasting_pause() {
        let mut random = fastrand::Rng::with_seed(1);
        let course = course(|_| random.f64() > 0.05);
        assert!(course.iter().filter(|&&(millis, _)| millis > 0).count() < course.len() / 100);
    }
}
