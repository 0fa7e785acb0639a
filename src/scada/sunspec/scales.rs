//! A battery's SunSpec scale factors.

use super::writer::Scale;
use crate::model::Description;

/// They follow from the config alone and never from a reading, because clients read scale factors
/// once.
pub struct Scales {
    pub voltage: Scale,
    pub cell_voltage: Scale,
    pub current: Scale,
    pub current_limit: Scale,
    pub power: Scale,
}

impl Scales {
    pub const PERCENT: Scale = Scale(-1);
    pub const TEMPERATURE: Scale = Scale(-1);

    pub fn of(description: &Description) -> Self {
        let (full, rated_power) = (description.full_scale, description.nameplate.rated_watts());
        Self {
            voltage: Scale::unsigned(full.volts),
            cell_voltage: Scale::unsigned(full.cell_volts),
            current: Scale::signed(full.amperes),
            current_limit: Scale(-1),
            // Twice the rating leaves room for an overload.
            power: Scale::signed(rated_power.map_or(full.watts, |watts| watts * 2.0)),
        }
    }
}
