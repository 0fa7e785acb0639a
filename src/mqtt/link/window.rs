//! Measures the uplink, to tell how much may be on its way at once.
//!
//! What we send waits in queues that we cannot see or reorder. Too little, and a long round trip
//! leaves the link idle. Too much, and a live reading waits behind the backlog. So the window is
//! the measured speed times a target delay, which is a little above the link's own round trip. For
//! example, 2,500 bytes a second with a round trip of 0.6 s give a target of 2.6 s and a window of
//! 6,500 bytes. While acknowledgements come sooner than the target, the speed that is measured
//! grows with the window, and so the window grows until the link is full.

use std::time::Duration;

use tokio::time::Instant;

const INITIAL_BYTES: f64 = 4096.0;
/// The target is this far above the shortest round trip. A slow link gets more, because it also has
/// more jitter.
const MIN_ALLOWANCE: Duration = Duration::from_millis(600);
const MAX_ALLOWANCE: Duration = Duration::from_secs(2);
/// The link is stalled when an acknowledgement is this much later than usual.
const STALL_MARGIN: Duration = Duration::from_secs(2);
const MAX_LIVE_DELAY: Duration = Duration::from_secs(8);
/// After a stall, live messages keep to the window for this long, since the link may be too narrow
/// for them all.
const WARY_FOR: Duration = Duration::from_secs(60);
/// On a local network, more would not fit a broker's socket buffer. A closed TCP window holds live
/// readings for 200 ms.
const MAX_LOCAL_MESSAGES: usize = 64;
const LOCAL_ROUND_TRIP: Duration = Duration::from_millis(20);

/// The highest or lowest of the recent samples. It keeps its value while no sample comes.
struct Extreme {
    pick: fn(f64, f64) -> f64,
    period: Duration,
    previous: f64,
    current: f64,
    current_since: Instant,
}

impl Extreme {
    fn new(pick: fn(f64, f64) -> f64, period: Duration, first: f64, now: Instant) -> Self {
        Self {
            pick,
            period,
            previous: first,
            current: first,
            current_since: now,
        }
    }

    fn add(&mut self, sample: f64, now: Instant) {
        if now >= self.current_since + self.period {
            (self.previous, self.current, self.current_since) = (self.current, sample, now);
        }
        self.current = (self.pick)(self.current, sample);
    }

    fn get(&self) -> f64 {
        (self.pick)(self.previous, self.current)
    }
}

/// What was on its way when a message was sent.
#[derive(Debug, Clone, Copy, Default)]
pub struct Load {
    pub bytes: usize,
    pub bulk_messages: usize,
}

pub struct Window {
    bytes_per_second: Extreme,
    /// In seconds. It is only measured with no bulk ahead, or our own queue would raise the target
    /// for ever.
    shortest_round_trip: Extreme,
    /// In seconds, of messages that had the link to themselves.
    longest_idle_round_trip: Extreme,
    /// When the last stall was noticed, and whether the link has been measured anew since.
    stall: Option<(Instant, bool)>,
}

impl Window {
    pub fn new(round_trip: Duration, now: Instant) -> Self {
        let (seconds, period) = (round_trip.as_secs_f64(), Duration::from_secs(15));
        let speed = INITIAL_BYTES / target(round_trip).as_secs_f64();
        Self {
            bytes_per_second: Extreme::new(f64::max, Duration::from_secs(5), speed, now),
            shortest_round_trip: Extreme::new(f64::min, period, seconds, now),
            longest_idle_round_trip: Extreme::new(f64::max, period, seconds, now),
            stall: None,
        }
    }

    /// A message of this many bytes was sent behind `ahead`, and has now been answered.
    pub fn measure(&mut self, ahead: Load, bytes: usize, sent_at: Instant, now: Instant) {
        let delay = now - sent_at;
        // A stall means that the link has changed, so the old figures no longer hold.
        if let Some((stalled_at, false)) = self
            .stall
            .filter(|&(at, _)| sent_at > at && ahead.bytes == 0)
        {
            *self = Self {
                stall: Some((stalled_at, true)),
                ..Self::new(delay, now)
            };
        }
        let seconds = delay.as_secs_f64().max(0.001);
        self.bytes_per_second
            .add((ahead.bytes + bytes) as f64 / seconds, now);
        if ahead.bulk_messages == 0 || seconds < self.shortest_round_trip.get() {
            self.shortest_round_trip.add(seconds, now);
        }
        if ahead.bytes == 0 {
            self.longest_idle_round_trip.add(seconds, now);
        }
    }

    pub fn bytes(&self) -> usize {
        (self.bytes_per_second.get() * target(self.round_trip()).as_secs_f64()) as usize
    }

    /// One bulk message may always go, so that the link is still measured.
    pub fn admits_bulk(&self, load: Load, bytes: usize) -> bool {
        let is_local = self.round_trip() < LOCAL_ROUND_TRIP;
        let fits = load.bytes + bytes <= self.bytes()
            && !(is_local && load.bulk_messages >= MAX_LOCAL_MESSAGES);
        fits || load.bulk_messages == 0
    }

    pub fn admits_live(&self, load: Load, now: Instant) -> bool {
        load.bytes <= self.bytes() || self.stall.is_none_or(|(at, _)| now >= at + WARY_FOR)
    }

    /// `oldest_sent_at` is of the oldest unanswered message. A stall lasts until all that was sent
    /// before it is answered.
    pub fn is_stalled(&self, oldest_sent_at: Instant, now: Instant) -> bool {
        self.stall.is_some_and(|(at, _)| oldest_sent_at <= at)
            || now > oldest_sent_at + self.stalled_after()
    }

    pub fn note_wait(&mut self, oldest_sent_at: Instant, now: Instant) {
        if self.is_stalled(oldest_sent_at, now)
            && self.stall.is_none_or(|(at, _)| oldest_sent_at > at)
        {
            self.stall = Some((now, false));
        }
    }

    /// How long an acknowledgement may take before a new reading would no longer arrive as a
    /// current one.
    fn stalled_after(&self) -> Duration {
        let under_load = target(self.round_trip()).saturating_sub(MIN_ALLOWANCE);
        let usual = Duration::from_secs_f64(self.longest_idle_round_trip.get()).max(under_load);
        (usual + STALL_MARGIN).min(MAX_LIVE_DELAY)
    }

    pub fn round_trip(&self) -> Duration {
        Duration::from_secs_f64(self.shortest_round_trip.get())
    }
}

fn target(round_trip: Duration) -> Duration {
    round_trip + (4 * round_trip).clamp(MIN_ALLOWANCE, MAX_ALLOWANCE)
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    const MESSAGE_BYTES: usize = 650;

    /// Sends up to 50 messages a second for a minute. Returns the rate and the longest delay of the
    /// last 45 s.
    fn replay(bytes_per_second: f64, mut round_trip: impl FnMut() -> f64) -> (f64, f64) {
        let start = Instant::now();
        let mut window = Window::new(Duration::from_secs_f64(round_trip()), start);
        let mut on_their_way: VecDeque<(Load, f64, f64)> = VecDeque::new();
        let (mut wire_free_at, mut answered_at, mut delays) = (0.0_f64, 0.0_f64, Vec::new());
        for now in (0..3000).map(|step| f64::from(step) / 50.0) {
            while let Some(&(ahead, sent_at, _)) =
                on_their_way.front().filter(|&&(.., at)| at <= now)
            {
                let seconds = Duration::from_secs_f64;
                window.measure(
                    ahead,
                    MESSAGE_BYTES,
                    start + seconds(sent_at),
                    start + seconds(now),
                );
                delays.extend((now >= 15.0).then_some(now - sent_at));
                on_their_way.pop_front();
            }
            let load = Load {
                bytes: on_their_way.len() * MESSAGE_BYTES,
                bulk_messages: on_their_way.len(),
            };
            if window.admits_bulk(load, MESSAGE_BYTES) {
                wire_free_at = wire_free_at.max(now) + MESSAGE_BYTES as f64 / bytes_per_second;
                answered_at = answered_at.max(wire_free_at + round_trip());
                on_their_way.push_back((load, now, answered_at));
            }
        }
        (
            delays.len() as f64 / 45.0,
            delays.into_iter().fold(0.0, f64::max),
        )
    }

    #[test]
    fn jitter_does_not_slow_the_backlog() {
        let mut random = fastrand::Rng::with_seed(1);
        let (rate, _) = replay(1e6, || 0.6 + 1.2 * random.f64());
        assert!(rate > 47.0, "{rate} a second");
    }

    #[test]
    fn a_narrow_link_is_filled_but_its_queue_stays_short() {
        for (round_trip, max_delay) in [(0.05, 0.8), (0.6, 2.7), (5.0, 7.1)] {
            let (rate, delay) = replay(2500.0, || round_trip);
            assert!(
                rate > 2.0 && delay < max_delay,
                "{rate} a second, {delay} s at {round_trip} s"
            );
        }
    }
}
