//! Alarms, by the same codes whatever the device.

use std::fmt;

use serde::{Serialize, Serializer};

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
}

impl AlarmCode {
    /// The codes that name a cell.
    pub const PER_CELL: [Self; 4] = [
        Self::CellOvervoltage,
        Self::CellUndervoltage,
        Self::CellOvertemperature,
        Self::CellUndertemperature,
    ];
}

impl Serialize for AlarmCode {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.key())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Alarm {
    pub code: AlarmCode,
    /// Counts from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cell: Option<u16>,
}

impl Alarm {
    pub fn of_battery(code: AlarmCode) -> Self {
        Self { code, cell: None }
    }

    pub fn of_cell(code: AlarmCode, cell: u16) -> Self {
        Self {
            code,
            cell: Some(cell),
        }
    }
}

impl fmt::Display for Alarm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.cell {
            Some(cell) => write!(f, "{} (cell {cell})", self.code.key()),
            None => f.write_str(self.code.key()),
        }
    }
}
