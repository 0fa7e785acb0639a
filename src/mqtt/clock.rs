//! Keeps the `time` of stored messages true on a board that has no battery-backed clock.
//!
//! Such a board starts in 1970, or at the time of its last shutdown, and is set when the network
//! comes. The kernel's boot clock runs steadily through that, so the size of the step is known, and
//! earlier times of this run can be moved by it.

use std::collections::BTreeMap;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};

use crate::model::Timestamp;

/// A smaller step is an ordinary adjustment.
const MIN_STEP: Duration = Duration::from_secs(10);
/// A clock that showed a possible time is not believed to have been behind by more than this.
const MAX_LAG: Duration = Duration::from_secs(366 * 86_400);
/// A stored time cannot be right if it is this far ahead of the clock.
const MAX_LEAD: Duration = Duration::from_secs(86_400);
const TIME_KEYS: [&str; 3] = ["time", "start", "end"];
const MARK: &str = "time_uncertain";

/// The clock went from one time to another at one moment.
#[derive(Debug, Clone, Copy)]
pub struct Step {
    from: Timestamp,
    to: Timestamp,
}

impl Step {
    /// Whether the new time is more likely to be right than the old one.
    pub fn is_correction(self) -> bool {
        let is_too_far = self.to.since_epoch() > self.from.since_epoch() + MAX_LAG;
        !self.from.is_possible() || (self.to.is_possible() && !is_too_far)
    }

    /// Moves a message's times by this step.
    pub fn correct(self, payload: &mut String) {
        let Some((time, _)) = time_of(payload) else {
            return;
        };
        rewrite(
            payload,
            |time| self.moved(time),
            !self.moved(time).is_possible(),
        );
    }

    fn moved(self, time: Timestamp) -> Timestamp {
        let later = time.since_epoch() + self.to.since_epoch();
        Timestamp::from_epoch(later.saturating_sub(self.from.since_epoch()))
    }
}

pub struct ClockWatch {
    /// The wall clock and the boot clock at the last look.
    last: (Timestamp, Duration),
}

impl ClockWatch {
    pub fn new() -> Self {
        Self {
            last: read_clocks(),
        }
    }

    /// The step that the clock has made since the last call, if any.
    pub fn step(&mut self) -> Option<Step> {
        let ((last_wall, last_boot), (to, boot)) = (self.last, read_clocks());
        self.last = (to, boot);
        let from = Timestamp::from_epoch(last_wall.since_epoch() + boot.saturating_sub(last_boot));
        (to.since_epoch().abs_diff(from.since_epoch()) >= MIN_STEP).then_some(Step { from, to })
    }
}

/// The boot clock also counts the time of a suspension, which would otherwise look like a step.
fn read_clocks() -> (Timestamp, Duration) {
    (
        Timestamp::now(),
        clock_gettime(ClockId::CLOCK_BOOTTIME)
            .map(Duration::from)
            .unwrap_or_default(),
    )
}

/// Marks a stored message whose time cannot be right, unless it is marked already.
pub fn mark_if_uncertain(payload: &mut String, now: Timestamp) {
    let Some((time, false)) = time_of(payload) else {
        return;
    };
    if !time.is_possible()
        || (now.is_possible() && time.since_epoch() > now.since_epoch() + MAX_LEAD)
    {
        rewrite(payload, |time| time, true);
    }
}

/// A message's time, and whether it is marked.
fn time_of(payload: &str) -> Option<(Timestamp, bool)> {
    #[derive(Deserialize)]
    struct Head<'a> {
        time: &'a str,
        #[serde(default)]
        time_uncertain: bool,
    }
    let Head {
        time,
        time_uncertain,
    } = serde_json::from_str(payload).ok()?;
    Some((Timestamp::parse(time)?, time_uncertain))
}

/// Changes each time and sets the mark. All other values keep their exact text.
fn rewrite(payload: &mut String, change: impl Fn(Timestamp) -> Timestamp, is_uncertain: bool) {
    let Ok(mut entries) = serde_json::from_str::<BTreeMap<String, Box<RawValue>>>(payload) else {
        return;
    };
    for key in TIME_KEYS {
        let time = entries
            .get(key)
            .and_then(|value| Timestamp::parse(value.get().trim_matches('"')));
        let changed = time.and_then(|time| to_raw_value(&change(time)).ok());
        entries.extend(changed.map(|value| (key.to_owned(), value)));
    }
    entries.remove(MARK);
    entries.extend(is_uncertain.then(|| (MARK.to_owned(), RawValue::TRUE.to_owned())));
    if let Ok(rewritten) = serde_json::to_string(&entries) {
        *payload = rewritten;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2027-01-15T08:00:00Z
    const TODAY: u64 = 1_800_000_000;

    fn at(seconds: u64) -> Timestamp {
        Timestamp::from_epoch(Duration::from_secs(seconds))
    }

    #[test]
    fn a_step_is_a_correction_unless_it_leads_from_a_possible_time_to_an_unlikely_one() {
        let is_correction = |(from, to)| {
            Step {
                from: at(from),
                to: at(to),
            }
            .is_correction()
        };
        assert_eq!(
            [
                (0, TODAY),
                (0, 999),
                (TODAY, TODAY + 3600),
                (2 * TODAY, TODAY)
            ]
            .map(is_correction),
            [true; 4]
        );
        assert_eq!(
            [(TODAY, 0), (TODAY, 2 * TODAY)].map(is_correction),
            [false; 2]
        );
    }

    #[test]
    fn the_start_and_end_of_a_record_move_with_its_time() {
        let record = |day| {
            format!(
                r#"{{"end":"{day}:00:30.000Z","start":"{day}:00:01.000Z","time":"{day}:01:00.000Z"}}"#
            )
        };
        let mut payload = record("1970-01-01T00");
        Step {
            from: at(0),
            to: at(TODAY),
        }
        .correct(&mut payload);
        assert_eq!(payload, record("2027-01-15T08"));
    }

    #[test]
    fn a_time_that_cannot_be_right_is_marked_and_a_corrected_one_is_not() {
        let message = |time: &str| format!(r#"{{"seq":1,"time":"{time}","voltage_v":53.10}}"#);
        for (time, marks) in [
            ("1970-01-01T00:00:05.250Z", 1),
            ("2026-06-01T00:00:00.000Z", 0),
            ("2099-01-01T00:00:00.000Z", 1),
        ] {
            let mut payload = message(time);
            (0..2).for_each(|_| mark_if_uncertain(&mut payload, at(TODAY)));
            assert_eq!(payload.matches(MARK).count(), marks, "{payload}");
        }
        let mut payload = message("1970-01-01T00:00:05.250Z");
        mark_if_uncertain(&mut payload, at(TODAY));
        Step {
            from: at(10),
            to: at(TODAY + 10),
        }
        .correct(&mut payload);
        assert_eq!(payload, message("2027-01-15T08:00:05.250Z"));
    }
}
