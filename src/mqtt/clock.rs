//! Keeps the `time` of stored messages true on a board that has no battery-backed clock.
//!
//! Such a board starts in 1970, or at the time of its last shutdown, and is set when the network comes. The kernel's boot
//! clock runs steadily through that, so the size of the step is known, and earlier times of this run can be moved by it.

use std::ops::Range;
use std::time::{Duration, UNIX_EPOCH};

use nix::time::{ClockId, clock_gettime};

use crate::model::Timestamp;

/// A smaller step is an ordinary correction.
const MIN_STEP: Duration = Duration::from_secs(10);
/// A clock that showed a possible time is not believed to have been behind by more than this.
const MAX_LAG: Duration = Duration::from_secs(366 * 86_400);
/// A stored time cannot be right if it is this far ahead of the clock.
const MAX_LEAD: Duration = Duration::from_secs(86_400);
const TIME_KEY: &str = "\"time\":\"";
const MARK: &str = ",\"time_uncertain\":true";

pub struct ClockWatch {
    /// The wall clock and the boot clock at the last look.
    last: (Timestamp, Duration),
    has_been_set: bool,
}

impl ClockWatch {
    pub fn new() -> Self {
        Self { last: read_clocks(), has_been_set: false }
    }

    /// How far the clock was behind, if it has been set since the last call.
    pub fn was_set(&mut self) -> Option<Duration> {
        self.compare(read_clocks())
    }

    /// Only the first step counts. After it, nobody knows whether the old time or the new one is the wrong one.
    fn compare(&mut self, (wall, boot): (Timestamp, Duration)) -> Option<Duration> {
        let (last_wall, last_boot) = std::mem::replace(&mut self.last, (wall, boot));
        let expected = last_wall.since_epoch() + boot.saturating_sub(last_boot);
        if wall.since_epoch().abs_diff(expected) < MIN_STEP {
            return None;
        }
        let was_set_before = std::mem::replace(&mut self.has_been_set, true);
        let lag = wall.since_epoch().checked_sub(expected).filter(|_| !was_set_before)?;
        // A step to a time that is still impossible, such as a build date, is no setting.
        self.has_been_set = wall.is_possible();
        (!last_wall.is_possible() || lag <= MAX_LAG).then_some(lag)
    }
}

/// The boot clock also counts the time of a suspension, which would otherwise look like a step.
fn read_clocks() -> (Timestamp, Duration) {
    (Timestamp::now(), clock_gettime(ClockId::CLOCK_BOOTTIME).map(Duration::from).unwrap_or_default())
}

/// A message's time, and where its text is. A quote within a JSON string is escaped, so the key cannot be mistaken.
fn find_time(payload: &str) -> Option<(Timestamp, Range<usize>)> {
    let start = payload.find(TIME_KEY)? + TIME_KEY.len();
    let place = start..start + payload[start..].find('"')?;
    let since_epoch = humantime::parse_rfc3339(&payload[place.clone()]).ok()?.duration_since(UNIX_EPOCH).ok()?;
    Some((Timestamp::from_epoch(since_epoch), place))
}

/// Moves a message's time forward.
pub fn correct(payload: &mut String, lag: Duration) {
    let Some((time, place)) = find_time(payload) else { return };
    let time = Timestamp::from_epoch(time.since_epoch() + lag);
    payload.replace_range(place, &time.to_string());
    if time.is_possible() {
        *payload = payload.replacen(MARK, "", 1);
    }
}

/// Marks a stored message whose time cannot be right, unless it is marked already.
pub fn mark_if_uncertain(payload: &mut String, now: Timestamp) {
    let Some((time, place)) = find_time(payload) else { return };
    let is_ahead = now.is_possible() && time.since_epoch() > now.since_epoch() + MAX_LEAD;
    if (is_ahead || !time.is_possible()) && !payload.contains(MARK) {
        payload.insert_str(place.end + 1, MARK);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2027-01-15T08:00:00Z
    const TODAY: u64 = 1_800_000_000;

    /// The lag that is found at each look. The wall clock shows these seconds, and the looks are a second apart.
    fn lags<const N: usize>(start: u64, walls: [u64; N]) -> [Option<u64>; N] {
        let clocks = |wall, boot| (Timestamp::from_epoch(Duration::from_secs(wall)), Duration::from_secs(boot));
        let (mut watch, mut boot) = (ClockWatch { last: clocks(start, 0), has_been_set: false }, 0);
        walls.map(|wall| {
            boot += 1;
            watch.compare(clocks(wall, boot)).map(|lag| lag.as_secs())
        })
    }

    #[test]
    fn only_the_step_that_sets_the_clock_moves_earlier_times() {
        assert_eq!(lags(0, [1, TODAY, TODAY + 1, TODAY + 999]), [None, Some(TODAY - 2), None, None]);
        assert_eq!(lags(0, [1_000_001, TODAY]), [Some(1_000_000), Some(TODAY - 1_000_002)]);
        assert_eq!(lags(TODAY, [TODAY + 3, TODAY + 3604]), [None, Some(3600)]);
        assert_eq!(lags(TODAY, [0, TODAY + 2]), [None, None], "a clock that was wrong for a moment");
        assert_eq!(lags(TODAY, [2 * TODAY]), [None]);
    }

    #[test]
    fn a_time_that_cannot_be_right_is_marked_once_and_a_corrected_one_is_not() {
        let message = |time: &str| format!(r#"{{"serial":"\"time\":\"","time":"{time}","seq":1}}"#);
        let now = Timestamp::from_epoch(Duration::from_secs(TODAY));
        for (time, marks) in
            [("1970-01-01T00:00:05.250Z", 1), ("2026-06-01T00:00:00.000Z", 0), ("2099-01-01T00:00:00.000Z", 1)]
        {
            let mut payload = message(time);
            (0..2).for_each(|_| mark_if_uncertain(&mut payload, now));
            assert_eq!(payload.matches(MARK).count(), marks, "{payload}");
        }
        let mut payload = message("1970-01-01T00:00:05.250Z");
        mark_if_uncertain(&mut payload, now);
        correct(&mut payload, Duration::from_secs(TODAY));
        assert_eq!(payload, message("2027-01-15T08:00:05.250Z"));
    }
}
