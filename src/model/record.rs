//! A finished charge or discharge.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::Serialize;

use super::{Alarm, Decimal, Timestamp};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    Charge,
    Discharge,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    Rest,
    Reversal,
    Swap,
    Offline,
}

/// The cells' voltages at one moment of a discharge.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CurvePoint {
    /// Seconds from the record's start.
    pub elapsed_s: u32,
    pub millivolts: Vec<Option<u16>>,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Record {
    pub direction: Direction,
    pub start: Timestamp,
    pub end: Timestamp,
    pub duration_s: u64,
    pub ah: Decimal,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kwh: Option<Decimal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_soc_percent: Option<Decimal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end_soc_percent: Option<Decimal>,
    /// It is positive in both directions.
    pub peak_current_a: Decimal,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_temperature_c: Option<Decimal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lowest_cell: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lowest_cell_v: Option<Decimal>,
    /// It is `None` if the device never gave its alarms.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alarms: Option<BTreeSet<Alarm>>,
    pub reason: Ending,
    /// The end, on the clock that never jumps.
    #[serde(skip)]
    pub ended_at: Duration,
    /// Only the archive keeps the curves. They are too large for an event.
    #[serde(skip)]
    pub curves: Vec<CurvePoint>,
}
