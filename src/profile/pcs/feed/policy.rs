//! Decides what a PCS may do with a battery.

use std::time::Duration;

use tokio::time::Instant;

use super::FeedBlock;
use super::rules::{Bound, Direction, FeedRules};
use crate::model::{Part, Quantity, Reading, Status};

/// A PCS stops after 10 s without a write from its BMS. A feed must not keep it running on anything
/// older.
pub const MAX_READING_AGE: Duration = Duration::from_secs(10);

/// It must be told of every reading, and not only of those that are written, since a fault may show
/// in just one.
pub struct FeedPolicy {
    rules: FeedRules,
    /// Each bound, and whether it has been passed.
    bounds: Vec<(Bound, bool)>,
    /// A fault stays until a reading has another status. Silence does not clear it.
    has_fault: bool,
    /// Whether the last reading is of a pack that has been taken out.
    is_swapped: bool,
}

impl FeedPolicy {
    pub fn new(rules: FeedRules) -> Self {
        Self {
            rules,
            bounds: rules
                .bounds()
                .into_iter()
                .map(|bound| (bound, false))
                .collect(),
            has_fault: false,
            is_swapped: false,
        }
    }

    pub fn note_reading(&mut self, reading: &Reading) {
        self.has_fault = reading
            .status
            .map_or(self.has_fault, |status| status == Status::Fault);
        self.is_swapped = false;
        self.check_bounds(reading);
    }

    /// A fault stays, and so does a bound that has been passed until the value is back.
    pub fn set_rules(&mut self, rules: FeedRules, current: Option<&Reading>) {
        let is_passed = |new: &Bound| {
            self.bounds.iter().any(|&(old, is_passed)| {
                is_passed && (old.key, old.quantity) == (new.key, new.quantity)
            })
        };
        (self.rules, self.bounds) = (
            rules,
            rules
                .bounds()
                .into_iter()
                .map(|bound| (bound, is_passed(&bound)))
                .collect(),
        );
        current
            .into_iter()
            .for_each(|reading| self.check_bounds(reading));
    }

    fn check_bounds(&mut self, reading: &Reading) {
        for (bound, is_passed) in &mut self.bounds {
            *is_passed = bound
                .value(reading)
                .map_or(*is_passed, |value| bound.is_passed(value, *is_passed));
        }
    }

    /// The source signals a fault, but gives no reading.
    pub fn note_fault(&mut self) {
        self.has_fault = true;
    }

    pub fn note_swap(&mut self) {
        self.is_swapped = true;
    }

    /// The block for the source's current reading, if it has one, which was read at the given time.
    pub fn block(&self, source: Option<(&Reading, Instant)>, now: Instant) -> FeedBlock {
        let is_recent = |at: Instant| now < at + MAX_READING_AGE;
        let Some((reading, read_at)) = source else {
            return self.without_reading("the battery is offline");
        };
        if self.is_swapped {
            return self
                .without_reading("the pack has been swapped, and the new one is not read yet");
        }
        if !is_recent(read_at) {
            return self.without_reading("the battery's reading is more than 10 s old");
        }
        let mut recent = reading.clone();
        for &(part, _) in reading.part_times.iter().filter(|&&(_, at)| !is_recent(at)) {
            match part {
                Part::Status => recent.status = None,
                Part::Value(quantity) => recent.remove(quantity),
            }
        }
        let mut block = self.decide(&recent);
        let times = reading
            .part_times
            .iter()
            .map(|&(_, at)| at)
            .chain([read_at]);
        block.review_at = times
            .filter(|&at| is_recent(at))
            .min()
            .map(|at| at + MAX_READING_AGE);
        block
    }

    pub fn without_reading(&self, reason: &str) -> FeedBlock {
        self.stopped(&Reading::default(), reason.to_owned())
    }

    fn stopped(&self, source: &Reading, reason: String) -> FeedBlock {
        let (status, reason) = if self.has_fault {
            (Status::Fault, "the battery has reported a fault".to_owned())
        } else {
            (Status::Standby, reason)
        };
        FeedBlock::new(
            status,
            Some(reason),
            source,
            [0.0; 2],
            self.rules.current_scale,
        )
    }

    fn decide(&self, source: &Reading) -> FeedBlock {
        let status = match trusted_status(source) {
            _ if self.has_fault => return self.stopped(source, forbids(Status::Fault)),
            Ok(status @ (Status::Standby | Status::Fault)) => {
                return self.stopped(source, forbids(status));
            }
            Ok(status) => status,
            Err(reason) => return self.stopped(source, reason.to_owned()),
        };
        let [charge, discharge] =
            Direction::BOTH.map(|direction| self.allowed_amperes(direction, status, source));
        let amperes = [&charge, &discharge].map(|allowed| allowed.as_ref().copied().unwrap_or(0.0));
        let (status, reason) = match (charge, discharge) {
            (Ok(_), Ok(_)) => (status, None),
            (Err(reason), Ok(_)) => (Status::NoCharge, Some(reason)),
            (Ok(_), Err(reason)) => (Status::NoDischarge, Some(reason)),
            (Err(first), Err(second)) => (Status::Standby, Some(format!("{first}; {second}"))),
        };
        FeedBlock::new(status, reason, source, amperes, self.rules.current_scale)
    }

    /// The current limit in one direction, or why that direction is stopped.
    fn allowed_amperes(
        &self,
        direction: Direction,
        status: Status,
        source: &Reading,
    ) -> Result<f64, String> {
        let (is_allowed, amperes) = match direction {
            Direction::Charge => (status.allows_charge(), self.rules.max_charge_a),
            Direction::Discharge => (status.allows_discharge(), self.rules.max_discharge_a),
        };
        if !is_allowed {
            return Err(forbids(status));
        }
        // An absent limit usually means that there is none. One that has expired, or is still
        // awaited, is unknown, and may be 0.
        let was_given = |limit| {
            source
                .part_times
                .iter()
                .any(|&(part, _)| part == Part::Value(limit))
        };
        if let Some(limit) = direction
            .limits()
            .into_iter()
            .find(|&it| was_given(it) && source.get(it).is_none())
        {
            return Err(format!("{} has not been written lately", limit.spec().key));
        }
        let mut share: f64 = 1.0;
        for (bound, is_passed) in &self.bounds {
            if bound.direction == direction && bound.applies_to(source) {
                let (name, key) = (bound.quantity.spec().key, bound.key);
                let value = bound
                    .value(source)
                    .ok_or_else(|| format!("{name} is unknown, and {key} needs it"))?;
                if *is_passed {
                    return Err(format!("{name} has reached the limit of {key}"));
                }
                share = share.min(bound.share(value));
            }
        }
        Ok(source
            .number(direction.limits()[0])
            .map_or(amperes, |own| own.min(amperes))
            * share)
    }
}

fn forbids(status: Status) -> String {
    format!("the battery's status is {}", status.key())
}

/// The source's status, if the reading is complete and sound enough to drive a PCS by.
fn trusted_status(source: &Reading) -> Result<Status, &'static str> {
    let status = source.status.ok_or("the battery's status is unknown")?;
    source
        .get(Quantity::Soc)
        .ok_or("the battery's state of charge is unknown")?;
    source
        .number(Quantity::Voltage)
        .filter(|&volts| volts > 0.0)
        .ok_or("the battery's voltage is unknown or 0")?;
    if source.lacks_safety_values {
        return Err("the battery's limits, cell voltages or cell temperatures are unknown");
    }
    if !source.cell_voltages.is_empty() && source.voltage_matches_cells() != Some(true) {
        return Err("the battery's cells do not add up to its voltage");
    }
    Ok(status)
}
