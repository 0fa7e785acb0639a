//! The archive's own time. It follows the computer's clock, but it does not run backward over
//! stored history.
//!
//! | The clock | The archive |
//! |---|---|
//! | jumps forward | follows, and leaves a gap |
//! | comes back from that jump | follows; what it stored within an hour of the jump moves back too |
//! | jumps back | runs on; after an hour it runs at half speed, until the clock has caught up |
//! | is unset or behind at the start | guesses that no time has passed, and moves the guess when the clock is set |
//!
//! All times are milliseconds since 1970.

use std::ops::Range;
use std::time::Duration;

use crate::analysis::Moment;

pub const MINUTE: i64 = 60_000;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;

/// A smaller difference between the two times is no jump.
const TOLERANCE: i64 = 2 * MINUTE;
/// A reading is up to this old when it arrives.
const MAX_READING_AGE: i64 = MINUTE / 2;

/// What the next run must know.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Position {
    pub reached: i64,
    /// The last stretch of more than a day without history. The archive may go back into it.
    pub gap: Range<i64>,
}

/// Everything from `from` on was stored at a wrong time, and must move.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shift {
    pub from: i64,
    pub by: i64,
}

/// The latest history, while its time may still turn out to be wrong.
struct Doubt {
    /// The clock was unset or behind at the start. Otherwise it has jumped forward.
    is_guess: bool,
    from: i64,
    before: Position,
    until: i64,
}

pub struct Timeline {
    position: Position,
    /// The clock that never jumps, when `position` was reached.
    elapsed: i64,
    doubt: Option<Doubt>,
    behind_since: Option<i64>,
    is_uncertain: bool,
}

impl Timeline {
    pub fn start(position: Position, now: Moment) -> Self {
        let (elapsed, wall) = (millis(now.elapsed), millis(now.time.since_epoch()));
        let mut timeline = Self {
            position,
            elapsed,
            doubt: None,
            behind_since: None,
            is_uncertain: false,
        };
        let reached = timeline.position.reached;
        if now.time.is_possible() && wall > reached + TOLERANCE {
            timeline.jump_forward(wall);
        } else if !now.time.is_possible() || wall < reached - TOLERANCE {
            // The guess starts a new minute, so that it can move without the minute before.
            let from = (reached / MINUTE + 1) * MINUTE;
            timeline.doubt(true, from, DAY);
            timeline.position.reached = from + MAX_READING_AGE;
        }
        timeline.advance(now);
        timeline
    }

    pub fn position(&self) -> &Position {
        &self.position
    }

    pub fn now(&self) -> i64 {
        self.position.reached
    }

    /// The time of something that happened shortly before or after the last [`Self::advance`].
    pub fn time_of(&self, elapsed: Duration) -> i64 {
        (self.now() + millis(elapsed) - self.elapsed).max(0)
    }

    /// Whether the archive's time differs from the clock, or the clock is not set.
    pub fn is_uncertain(&self) -> bool {
        self.is_uncertain
    }

    /// Whether a [`Shift`] may still come.
    pub fn may_shift(&self) -> bool {
        self.doubt.is_some()
    }

    pub fn advance(&mut self, now: Moment) -> Option<Shift> {
        let (elapsed, wall) = (millis(now.elapsed), millis(now.time.since_epoch()));
        let step = elapsed - std::mem::replace(&mut self.elapsed, elapsed);
        let before = self.position.reached;
        self.position.reached += step;
        self.doubt.take_if(|doubt| elapsed > doubt.until);
        let lead = wall - self.position.reached;
        let mut shift = None;
        if !now.time.is_possible() {
            self.is_uncertain = true;
            return None;
        } else if lead.abs() <= TOLERANCE {
            self.position.reached = before.max(wall);
            self.doubt.take_if(|doubt| doubt.is_guess);
        } else if let Some(doubt) = self.doubt.take_if(|doubt| doubt.is_settled_by(lead)) {
            shift = Some(self.settle(doubt, wall));
        } else if lead > 0 {
            self.doubt(false, wall - MAX_READING_AGE, HOUR);
            self.jump_forward(wall);
        } else {
            shift = self.fall_behind(wall, step);
        }
        self.is_uncertain = self.position.reached > wall + TOLERANCE;
        self.behind_since.take_if(|_| !self.is_uncertain);
        shift
    }

    fn doubt(&mut self, is_guess: bool, from: i64, lasts: i64) {
        self.doubt = Some(Doubt {
            is_guess,
            from,
            before: self.position.clone(),
            until: self.elapsed + lasts,
        });
    }

    fn jump_forward(&mut self, time: i64) {
        let before = std::mem::replace(&mut self.position.reached, time);
        if time > before + DAY {
            self.position.gap = before..time;
        }
    }

    fn settle(&mut self, doubt: Doubt, wall: i64) -> Shift {
        let (from, by) = (doubt.from, wall - self.position.reached);
        self.position = doubt.before;
        self.jump_forward(from + by);
        self.position.reached = wall;
        Shift { from, by }
    }

    /// If the clock is back in the last long gap, then the time after the gap was wrong. The time
    /// before the first run is such a gap too, but it is only trusted after a day.
    fn fall_behind(&mut self, wall: i64, step: i64) -> Option<Shift> {
        let behind_for = self.elapsed - *self.behind_since.get_or_insert(self.elapsed);
        let gap = &self.position.gap;
        let is_in_gap = (gap.start - TOLERANCE..gap.end - DAY).contains(&wall);
        if is_in_gap && (gap.start > 0 || behind_for > DAY) {
            let (by, gap) = (wall - self.position.reached, 0..0);
            self.position = Position { reached: wall, gap };
            return self
                .doubt
                .take()
                .map(|Doubt { from, .. }| Shift { from, by });
        }
        if behind_for > HOUR && self.doubt.is_none() {
            self.position.reached -= step / 2;
        }
        None
    }
}

impl Doubt {
    /// `lead` is how far the clock is ahead of the archive.
    fn is_settled_by(&self, lead: i64) -> bool {
        match self.is_guess {
            true => lead > 0,
            false => lead < 0 && self.from + lead >= self.before.reached - TOLERANCE,
        }
    }
}

pub fn millis(time: Duration) -> i64 {
    time.as_millis().try_into().unwrap_or(i64::MAX)
}
