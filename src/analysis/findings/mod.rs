//! Decides when a finding is raised and cleared.
//!
//! Each check gives verdicts, or none if it lacks the values. A finding changes only after several
//! verdicts in a row agree for some time. So one glitched reading changes nothing.

mod cells;
mod temperature;
mod verdict;
mod voltage;
mod weak_cell;

use std::collections::BTreeMap;
use std::time::Duration;

use self::temperature::Rise;
use self::verdict::Verdict;
use self::weak_cell::WeakCells;
use crate::model::{EventKind, Finding, FindingCode, Reading};

const VERDICTS_TO_CHANGE: u32 = 3;
/// A raised finding stays down to this level, so that a value near the limit makes no stream of
/// events.
const CLEAR_BELOW: f64 = 0.5;

/// A finding that has had no verdict for this long, and for this many readings, is cleared. Its
/// figures would be out of date.
const FORGET_AFTER: (Duration, u64) = (Duration::from_secs(600), 20);

type Key = (FindingCode, Option<u16>);

/// How long verdicts must agree to raise a finding, and to clear it.
fn delays(code: FindingCode) -> (Duration, Duration) {
    let (raise, clear) = match code {
        // A weak cell can look healthy at some states of charge.
        FindingCode::WeakCell => (300, 3600),
        FindingCode::CellCollapse | FindingCode::HotCell => (5, 30),
        FindingCode::TemperatureRise => (0, 30),
        // A string's voltage and its cells are read seconds apart, so they differ at a load step.
        FindingCode::VoltageMismatch => (30, 30),
    };
    (Duration::from_secs(raise), Duration::from_secs(clear))
}

/// Verdicts in a row that speak for a change.
struct Streak {
    since: Duration,
    count: u32,
}

#[derive(Default)]
pub struct Findings {
    raised: BTreeMap<Key, Finding>,
    streaks: BTreeMap<Key, Streak>,
    /// For each streak and raised finding, `watched` and `readings` at its last verdict.
    judged: BTreeMap<Key, (Duration, u64)>,
    readings: u64,
    weak_cells: WeakCells,
    rise: Rise,
    /// For how long the battery has been watched. Gaps do not count.
    watched: Duration,
    last_at: Option<Duration>,
}

impl Findings {
    pub fn raised(&self) -> impl Iterator<Item = &Finding> {
        self.raised.values()
    }

    pub fn observe(&mut self, at: Duration, reading: &Reading) -> Vec<EventKind> {
        self.watched += at.saturating_sub(self.last_at.replace(at).unwrap_or(at));
        let weak_cells = self.weak_cells.judge(self.watched, reading);
        self.readings += 1;
        let mut events: Vec<_> = weak_cells
            .into_iter()
            .chain(self.rise.judge(self.watched, reading))
            .chain(temperature::hot_cells(reading))
            .chain(voltage::collapses(reading))
            .chain(voltage::mismatch(reading))
            .filter_map(|verdict| self.weigh(verdict))
            .collect();
        self.forget_unjudged(&mut events);
        events
    }

    fn forget_unjudged(&mut self, events: &mut Vec<EventKind>) {
        self.judged.retain(|key, &mut (at, reading)| {
            let missed = self.readings - reading;
            let is_forgotten = self.watched >= at + FORGET_AFTER.0 && missed >= FORGET_AFTER.1;
            // Only the check for a weak cell does not judge every reading.
            if is_forgotten || (missed > 0 && key.0 != FindingCode::WeakCell) {
                self.streaks.remove(key);
            }
            if is_forgotten {
                events.extend(self.raised.remove(key).map(EventKind::FindingCleared));
            }
            self.streaks.contains_key(key) || self.raised.contains_key(key)
        });
    }

    /// The evidence about a weak cell is kept, since a pack may be seen for only minutes at a time.
    pub fn gap(&mut self) {
        (self.last_at, self.rise) = (None, Rise::default());
        self.streaks
            .retain(|&(code, _), _| code == FindingCode::WeakCell);
    }

    fn weigh(&mut self, Verdict { finding, level }: Verdict) -> Option<EventKind> {
        let key = (finding.code(), finding.cell);
        let (raise_after, clear_after) = delays(key.0);
        let is_raised = self.raised.contains_key(&key);
        let (speaks_for_change, delay) = match is_raised {
            true => (level < CLEAR_BELOW, clear_after),
            false => (level >= 1.0, raise_after),
        };
        if is_raised || speaks_for_change {
            self.judged.insert(key, (self.watched, self.readings));
        }
        if let Some(raised) = self.raised.get_mut(&key) {
            raised.clone_from(&finding);
        }
        if !speaks_for_change {
            self.streaks.remove(&key);
            return None;
        }
        let streak = self.streaks.entry(key).or_insert(Streak {
            since: self.watched,
            count: 0,
        });
        streak.count = streak.count.saturating_add(1);
        if streak.count < VERDICTS_TO_CHANGE || self.watched < streak.since + delay {
            return None;
        }
        self.streaks.remove(&key);
        if self.raised.remove(&key).is_some() {
            return Some(EventKind::FindingCleared(finding));
        }
        self.raised.insert(key, finding.clone());
        Some(EventKind::FindingRaised(finding))
    }
}
