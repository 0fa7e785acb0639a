//! Alarms, by the same codes whatever the device.

use std::fmt;
use std::sync::Arc;

use serde::{Serialize, Serializer};

use super::Status;

macro_rules! alarm_codes {
    ($($name:ident: $key:literal, $title:literal;)*) => {
        /// A code's position is its bit in the register map: add at the end only.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub enum AlarmCode { $($name),* }

        impl AlarmCode {
            pub const ALL: &[Self] = &[$(Self::$name),*];

            pub fn key(self) -> &'static str {
                match self { $(Self::$name => $key),* }
            }

            pub fn title(self) -> &'static str {
                match self { $(Self::$name => $title),* }
            }
        }
    };
}

alarm_codes! {
    CellOvervoltage:           "cell_overvoltage",           "Cell voltage too high";
    CellUndervoltage:          "cell_undervoltage",          "Cell voltage too low";
    CellOvertemperature:       "cell_overtemperature",       "Cell too hot";
    CellUndertemperature:      "cell_undertemperature",      "Cell too cold";
    CellImbalance:             "cell_imbalance",             "Cell voltages too far apart";
    ChargeOvercurrent:         "charge_overcurrent",         "Charge current too high";
    DischargeOvercurrent:      "discharge_overcurrent",      "Discharge current too high";
    ShortCircuit:              "short_circuit",              "Short circuit";
    ChargeOvertemperature:     "charge_overtemperature",     "Too hot to charge";
    DischargeOvertemperature:  "discharge_overtemperature",  "Too hot to discharge";
    ChargeUndertemperature:    "charge_undertemperature",    "Too cold to charge";
    DischargeUndertemperature: "discharge_undertemperature", "Too cold to discharge";
    ChargeMosFault:            "charge_mos_fault",           "Charge MOSFET damaged";
    DischargeMosFault:         "discharge_mos_fault",        "Discharge MOSFET damaged";
    InternalCommunication:     "internal_communication",     "Internal communication failed";
    CurrentHigh:               "current_high",               "Current above its upper threshold";
    CurrentLow:                "current_low",                "Current below its lower threshold";
    PackOvervoltage:           "pack_overvoltage",           "Pack voltage too high";
    PackUndervoltage:          "pack_undervoltage",          "Pack voltage too low";
    BoardOvertemperature:      "board_overtemperature",      "Board too hot";
    AmbientOvertemperature:    "ambient_overtemperature",    "Surroundings too hot";
    AmbientUndertemperature:   "ambient_undertemperature",   "Surroundings too cold";
    SocLow:                    "soc_low",                    "State of charge too low";
    SensorFault:               "sensor_fault",               "Sensor failed";
    CellFault:                 "cell_fault",                 "Cell or its wire failed";
    OtherWarning:              "other_warning",              "Other warning";
    OtherProtection:           "other_protection",           "Other protection";
}

impl AlarmCode {
    /// The codes that name a cell.
    pub const PER_CELL: [Self; 4] = [
        Self::CellOvervoltage,
        Self::CellUndervoltage,
        Self::CellOvertemperature,
        Self::CellUndertemperature,
    ];

    /// What a battery may still do while it has this protection. Too hot or too cold to discharge
    /// is also too hot or too cold to charge.
    pub fn status_as_protection(self) -> Status {
        match self {
            Self::CellOvervoltage
            | Self::PackOvervoltage
            | Self::ChargeOvercurrent
            | Self::ChargeOvertemperature
            | Self::ChargeUndertemperature => Status::NoCharge,
            Self::CellUndervoltage
            | Self::PackUndervoltage
            | Self::DischargeOvercurrent
            | Self::SocLow => Status::NoDischarge,
            Self::ShortCircuit
            | Self::ChargeMosFault
            | Self::DischargeMosFault
            | Self::InternalCommunication
            | Self::SensorFault
            | Self::CellFault => Status::Fault,
            _ => Status::Standby,
        }
    }
}

impl Serialize for AlarmCode {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.key())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    /// The battery goes on working.
    Warning,
    /// The battery has stopped a current.
    Protection,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Alarm {
    pub code: AlarmCode,
    /// Counts from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cell: Option<u16>,
    /// Only a device that has both levels tells it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub level: Option<Level>,
    /// The maker's words, where the code does not say it all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<Arc<str>>,
}

impl Alarm {
    pub fn of_battery(code: AlarmCode) -> Self {
        Self {
            code,
            cell: None,
            level: None,
            name: None,
        }
    }

    pub fn of_cell(code: AlarmCode, cell: u16) -> Self {
        Self {
            cell: Some(cell),
            ..Self::of_battery(code)
        }
    }
}

impl fmt::Display for Alarm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.code.key())?;
        if let Some(name) = &self.name {
            write!(f, ": {name}")?;
        }
        if let Some(cell) = self.cell {
            write!(f, " (cell {cell})")?;
        }
        match self.level {
            Some(Level::Warning) => f.write_str(" (warning)"),
            Some(Level::Protection) => f.write_str(" (protection)"),
            None => Ok(()),
        }
    }
}
