//! How many backlog messages may be sent each second.
//!
//! A broker acknowledges a message when it has queued it, and silently drops it later if a
//! consumer's queue is full. So the acknowledgements cannot set the pace, and a fixed rate must. A
//! broker's quota lowers that rate for a while.

use std::time::Duration;

use tokio::time::Instant;

const MIN_DEFAULT_RATE: f64 = 50.0;
const LIVE_RATE_PERIOD: Duration = Duration::from_secs(5);
/// The rate is kept over this time. It is a little longer than the uplink's tick.
const BURST_SECONDS: f64 = 0.25;
/// One excess causes many refusals, and they must count as one.
const SLOW_DOWN_EVERY: Duration = Duration::from_secs(1);
/// A lowered rate grows by this share each second.
const RECOVERY: f64 = 0.1;

pub struct ReplayRate {
    configured: Option<f64>,
    live_rate: f64,
    /// The live messages since that time.
    live_count: (u32, Instant),
    /// The share of the rate that is used, which is below 1 after the broker has complained.
    share: f64,
    slowed_at: Option<Instant>,
    /// How many messages may be sent now.
    credit: f64,
    credited_at: Instant,
}

impl ReplayRate {
    pub fn new(configured: Option<f64>) -> Self {
        let now = Instant::now();
        Self {
            configured,
            live_rate: 0.0,
            live_count: (0, now),
            share: 1.0,
            slowed_at: None,
            credit: 1.0,
            credited_at: now,
        }
    }

    pub fn note_live(&mut self) {
        self.live_count.0 = self.live_count.0.saturating_add(1);
    }

    /// Whether a message may be sent now. If so, it is counted.
    pub fn admits(&mut self) -> bool {
        let is_admitted = self.credit >= 1.0;
        self.credit -= f64::from(is_admitted);
        is_admitted
    }

    pub fn slow_down(&mut self) {
        if self
            .slowed_at
            .is_none_or(|at| at.elapsed() >= SLOW_DOWN_EVERY)
        {
            self.share = (self.share / 2.0).max(1.0 / self.full_rate()).min(1.0);
            (self.credit, self.slowed_at) = (0.0, Some(Instant::now()));
        }
    }

    /// An excess on the next connection is a new one, however soon it comes.
    pub fn disconnected(&mut self) {
        self.slowed_at = None;
    }

    pub fn update(&mut self) {
        let (now, (count, since)) = (Instant::now(), self.live_count);
        if now >= since + LIVE_RATE_PERIOD {
            (self.live_rate, self.live_count) =
                (f64::from(count) / (now - since).as_secs_f64(), (0, now));
        }
        let seconds = (now - std::mem::replace(&mut self.credited_at, now)).as_secs_f64();
        self.share = (self.share * (1.0 + RECOVERY * seconds)).min(1.0);
        let rate = self.full_rate() * self.share;
        self.credit = (self.credit + rate * seconds).min(1.0 + rate * BURST_SECONDS);
    }

    fn full_rate(&self) -> f64 {
        self.configured
            .unwrap_or(MIN_DEFAULT_RATE.max(2.0 * self.live_rate))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many messages are admitted in ten seconds of ticks, with this many live messages in each
    /// tick.
    async fn admitted(rate: &mut ReplayRate, live: usize) -> usize {
        let mut count = 0;
        for _ in 0..50 {
            tokio::time::advance(Duration::from_millis(200)).await;
            (0..live).for_each(|_| rate.note_live());
            rate.update();
            count += std::iter::from_fn(|| rate.admits().then_some(())).count();
        }
        count
    }

    #[tokio::test(start_paused = true)]
    async fn the_rate_is_the_configured_one_or_else_50_or_twice_the_live_rate() {
        for (configured, live, expected) in [
            (None, 1, 500),
            (None, 20, 2000),
            (Some(3.0), 20, 30),
            (Some(5000.0), 0, 50_000),
        ] {
            let mut rate = ReplayRate::new(configured);
            admitted(&mut rate, live).await;
            assert!(
                admitted(&mut rate, live).await.abs_diff(expected) <= 1,
                "{configured:?}, {live}"
            );
        }
    }

    #[test]
    fn each_connection_that_exceeds_the_quota_halves_the_rate() {
        let mut rate = ReplayRate::new(Some(400.0));
        for _ in 0..3 {
            rate.slow_down();
            rate.disconnected();
        }
        assert_eq!(rate.share, 0.125);
    }

    #[tokio::test(start_paused = true)]
    async fn a_burst_of_complaints_halves_the_rate_once_and_it_recovers() {
        let mut rate = ReplayRate::new(Some(100.0));
        (0..30).for_each(|_| rate.slow_down());
        let course = [
            admitted(&mut rate, 0).await,
            admitted(&mut rate, 0).await,
            admitted(&mut rate, 0).await,
        ];
        assert!(
            (750..900).contains(&course[0]) && course[2].abs_diff(1000) <= 1,
            "{course:?}"
        );
    }
}
