//! What is known of a battery before it is read.

use std::sync::Arc;

use super::{AlarmCode, Quantity};

/// It comes from the config and the profile, and is all that an output needs besides the readings.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Description {
    pub name: Arc<str>,
    /// Free text for people.
    pub label: Option<String>,
    pub profile: String,
    /// The kind of device, in words.
    pub title: String,
    pub port: Arc<str>,
    pub unit_id: Option<u8>,
    pub native_unit_id: Option<u8>,
    /// The quantities that its profile can report.
    pub quantities: Vec<Quantity>,
    /// The alarms that its profile can raise.
    pub alarm_codes: Vec<AlarmCode>,
    /// The battery's `current_scale` is applied already.
    pub full_scale: FullScale,
    pub nameplate: Nameplate,
    /// A smaller current starts no record. It is `None` for the default.
    pub record_threshold: Option<f64>,
}

/// The largest values that a device reports. They bound `current_scale`, and fix the SunSpec scale
/// factors.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct FullScale {
    pub volts: f64,
    pub cell_volts: f64,
    pub amperes: f64,
    /// The power of a real system, which is far less than the product of the two registers' ranges.
    pub watts: f64,
}

impl FullScale {
    pub fn calibrated(self, current_scale: f64) -> Self {
        Self {
            amperes: self.amperes * current_scale.abs(),
            watts: self.watts * current_scale.abs(),
            ..self
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Chemistry {
    LeadAcid,
    LithiumIon,
}

/// What SunSpec and Home Assistant ask for, and no device reports.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Nameplate {
    pub manufacturer: Option<String>,
    pub model: Option<String>,
    pub chemistry: Option<Chemistry>,
    pub capacity_ah: Option<f64>,
    pub energy_kwh: Option<f64>,
    pub max_charge_w: Option<f64>,
    pub max_discharge_w: Option<f64>,
}

impl Nameplate {
    /// The larger of the two power ratings.
    pub fn rated_watts(&self) -> Option<f64> {
        self.max_charge_w
            .into_iter()
            .chain(self.max_discharge_w)
            .reduce(f64::max)
    }
}
