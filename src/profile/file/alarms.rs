//! Turns a device's bits and codes into alarms and a status.

use super::Field;
use crate::model::{Alarm, AlarmCode, Level, Status};
use crate::profile::Registers;

/// One register, or a run of coils.
#[derive(Debug, Clone)]
pub struct AlarmGroup {
    pub field: Field,
    /// As the file gives it.
    pub address: u16,
    /// The other bits mean nothing.
    pub mask: u64,
    /// The level of a bit or a value that no sign explains.
    pub level: Level,
    pub signs: Vec<Sign>,
}

/// What one bit or one value means. With neither an alarm nor a status, it is harmless.
#[derive(Debug, Clone)]
pub struct Sign {
    pub when: When,
    pub alarm: Option<Alarm>,
    pub status: Status,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum When {
    Set(u8),
    Clear(u8),
    Equal(u64),
}

impl When {
    fn holds(self, raw: u64) -> bool {
        match self {
            Self::Set(bit) => raw >> bit & 1 == 1,
            Self::Clear(bit) => raw >> bit & 1 == 0,
            Self::Equal(value) => raw == value,
        }
    }
}

impl Sign {
    /// An alarm with its usual status.
    pub fn of(when: When, alarm: Alarm) -> Self {
        let status = match alarm.level {
            Some(Level::Warning) => Status::Warning,
            _ => alarm.code.status_as_protection(),
        };
        Self {
            when,
            alarm: Some(alarm),
            status,
        }
    }
}

impl AlarmGroup {
    pub fn other_code(level: Level) -> AlarmCode {
        match level {
            Level::Warning => AlarmCode::OtherWarning,
            Level::Protection => AlarmCode::OtherProtection,
        }
    }

    /// The signs that hold. What the file does not list is an alarm too, so that a protection of a
    /// newer firmware is not missed.
    fn present(&self, raw: u64) -> Vec<Sign> {
        let raw = raw & self.mask;
        let mut present =
            Vec::from_iter(self.signs.iter().filter(|it| it.when.holds(raw)).cloned());
        let other = |when, what: String| {
            let name = Some(format!("{what} at address {}", self.address).into());
            let alarm = Alarm::of_battery(Self::other_code(self.level));
            Sign::of(
                when,
                Alarm {
                    level: Some(self.level),
                    name,
                    ..alarm
                },
            )
        };
        if self
            .signs
            .iter()
            .any(|sign| matches!(sign.when, When::Equal(_)))
        {
            present.extend(
                present
                    .is_empty()
                    .then(|| other(When::Equal(raw), format!("value {raw}"))),
            );
            return present;
        }
        let is_listed = |bit| {
            self.signs
                .iter()
                .any(|it| [When::Set(bit), When::Clear(bit)].contains(&it.when))
        };
        let unlisted = (0..64).filter(|&bit| When::Set(bit).holds(raw) && !is_listed(bit));
        present.extend(unlisted.map(|bit| other(When::Set(bit), format!("bit {bit}"))));
        present
    }
}

/// While a group is unread, nothing says that all is well. What the others show still counts.
pub fn decode(
    groups: &[AlarmGroup],
    registers: &Registers,
) -> (Option<Vec<Alarm>>, Option<Status>) {
    let raws = Vec::from_iter(groups.iter().map(|group| group.field.raw(registers, 0)));
    let is_whole = !groups.is_empty() && raws.iter().all(Option::is_some);
    let read = groups
        .iter()
        .zip(raws)
        .filter_map(|(group, raw)| Some(group.present(raw?)));
    let signs = Vec::from_iter(read.flatten());
    let status = signs
        .iter()
        .map(|sign| sign.status)
        .fold(Status::Normal, Status::and);
    let mut alarms = Vec::from_iter(signs.into_iter().filter_map(|sign| sign.alarm));
    alarms.sort_unstable();
    alarms.dedup();
    let stops_all = !status.allows_charge() && !status.allows_discharge();
    (
        (is_whole || !alarms.is_empty()).then_some(alarms),
        (is_whole || stops_all).then_some(status),
    )
}
