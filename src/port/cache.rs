//! Tells the bytes that have just crossed the wire from those that waited in a buffer.
//!
//! A listener or slave takes the time at which a frame arrives as the time of its values. That is
//! wrong for bytes that a device server kept while its network was down, and for bytes that the
//! kernel kept while the gateway was suspended. Such bytes come faster than the wire could carry
//! them. For example, 800 bytes take 0.8 s at 9600 baud, so if they come within 10 ms, the first of
//! them are old. Nobody knows how old, so all of them are dropped.

use std::time::Duration;

use tokio::time::Instant;

use super::timer::MAX_IDLE;
use crate::profile::DIALECT;
use crate::rtu::{Expect, Kind, Scanner, Timing};

/// A live server may send a request and the longest answer in one packet.
const MAX_BURST_BYTES: usize = 300;
/// A live server sends one request twice in a packet at most, since function 06 is answered with a
/// copy.
const MAX_REPEATS: usize = 2;
/// The rest of a buffer arrives within this time.
pub const FLUSH_TIME: Duration = Duration::from_millis(500);
/// New bytes wait for this much silence, so that a burst is seen before its first frame is
/// believed.
const HOLD_TIME: Duration = Duration::from_millis(20);
const MAX_HOLD_TIME: Duration = Duration::from_millis(100);
/// A port looks at its line every [`MAX_IDLE`]. A longer break means that the process was
/// suspended.
const SUSPENDED_AFTER: Duration = MAX_IDLE.saturating_add(Duration::from_secs(1));

pub struct CacheFilter {
    /// Only a device server can send faster than the wire.
    is_remote: bool,
    /// When the wire would be done with the bytes that have arrived.
    wire_done_at: Instant,
    /// When bytes last arrived while the wire would have been idle.
    pub burst_began_at: Instant,
    drops_until: Instant,
    looked_at: Instant,
    /// Since when and until when new bytes are held back.
    hold: Option<(Instant, Instant)>,
}

impl CacheFilter {
    pub fn new(is_remote: bool, now: Instant) -> Self {
        Self {
            is_remote,
            wire_done_at: now,
            burst_began_at: now,
            drops_until: now,
            looked_at: now,
            hold: None,
        }
    }

    /// The port has looked at its line, and found these bytes. Returns whether they are current.
    pub fn admits(&mut self, bytes: &[u8], timing: &Timing, now: Instant) -> bool {
        let count = bytes.len();
        if self.wire_done_at <= now {
            self.burst_began_at = now;
        }
        self.wire_done_at = self.wire_done_at.max(now) + timing.wire_time(count);
        let is_too_fast = self.is_remote
            && (self.wire_done_at > now + timing.wire_time(MAX_BURST_BYTES)
                || spans_several_rounds(bytes));
        if is_too_fast || now > self.looked_at + SUSPENDED_AFTER {
            (self.wire_done_at, self.drops_until) = (now, now + FLUSH_TIME);
        }
        self.looked_at = now;
        if self.is_remote && count > 0 {
            let since = self
                .hold
                .filter(|&(_, until)| now < until)
                .map_or(now, |(since, _)| since);
            // On a fast line the hold is shorter, so that the held bytes fit the scanner's buffer.
            let longest = MAX_HOLD_TIME.min(timing.wire_time(MAX_BURST_BYTES / 2));
            self.hold = Some((since, (now + HOLD_TIME).min(since + longest)));
        }
        now >= self.drops_until
    }

    /// When the bytes that have arrived may be used, if that is not now.
    pub fn holds_until(&self, now: Instant) -> Option<Instant> {
        self.hold
            .map(|(_, until)| until)
            .filter(|&until| now < until)
    }
}

/// Whether bytes that came at once hold the same read or write again and again.
fn spans_several_rounds(bytes: &[u8]) -> bool {
    let mut scanner = Scanner::new(&DIALECT);
    scanner.push(bytes);
    let frames = std::iter::from_fn(|| scanner.next(Expect::default(), true));
    // A request starts with its address, its function and its first register.
    let heads = frames
        .filter(|found| found.kind == Kind::Request)
        .filter_map(|found| found.frame.bytes().first_chunk().copied());
    let heads: Vec<[u8; 4]> = heads.collect();
    heads
        .iter()
        .any(|head| heads.iter().filter(|&other| other == head).count() > MAX_REPEATS)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether each piece is admitted. A piece is its time in milliseconds and its length.
    fn admitted(is_remote: bool, pieces: impl IntoIterator<Item = (u64, usize)>) -> Vec<bool> {
        let start = Instant::now();
        let mut filter = CacheFilter::new(is_remote, start);
        let admit = |(millis, count)| {
            filter.admits(
                &vec![0; count],
                &Timing::DEFAULT,
                start + Duration::from_millis(millis),
            )
        };
        pieces.into_iter().map(admit).collect()
    }

    #[test]
    fn a_line_that_is_never_idle_is_current() {
        assert!(
            admitted(true, (0..100).map(|index| (index * 276, 264)))
                .iter()
                .all(|&is_current| is_current)
        );
    }

    #[test]
    fn a_burst_and_its_tail_are_dropped_and_the_next_frame_is_not() {
        assert_eq!(
            admitted(true, [(0, 256), (1, 256), (2, 41), (1000, 41)]),
            [true, false, false, true]
        );
    }

    #[test]
    fn what_arrived_during_a_suspension_is_dropped_on_any_line() {
        assert_eq!(
            admitted(false, [(0, 41), (1, 4000), (9000, 41), (10_000, 41)]),
            [true, true, false, true]
        );
    }
}
