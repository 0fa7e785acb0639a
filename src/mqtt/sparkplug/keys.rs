//! A battery's metrics. Their values come from the JSON of the model, so live and stored readings
//! take the same way, and a host sees what the API shows.

use serde_json::Value;

use super::payload::{DataType, Datum};
use crate::model::{
    AlarmCode, Description, FindingCode, MAX_CELLS, Quantity, Reading, Spec, Totals, Unit,
};

const TEXTS: [&str; 5] = ["label", "profile", "serial", "revision", "status"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Text(&'static str),
    /// A list, as JSON text.
    List(&'static str),
    Quantity(Quantity),
    /// A position in [`Totals::SPECS`].
    Total(usize),
    Alarm(AlarmCode),
    Finding(FindingCode),
    /// A position in the array.
    CellVoltage(usize),
    CellTemperature(usize),
}

/// How many cell voltages and cell temperatures a reading lists.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Cells([usize; 2]);

impl Cells {
    pub fn of(state: &Value) -> Self {
        let count = |spec: &Spec| {
            state[spec.key]
                .as_array()
                .map_or(0, Vec::len)
                .min(MAX_CELLS)
        };
        Self([&Spec::CELL_VOLTAGES, &Spec::CELL_TEMPERATURES].map(count))
    }

    pub fn of_reading(reading: &Reading) -> Self {
        Self(reading.cells().map(|(_, cells)| cells.len()))
    }

    pub fn max(self, other: Self) -> Self {
        Self([0, 1].map(|array| self.0[array].max(other.0[array])))
    }
}

/// Every metric that such a battery can have.
pub fn all(description: &Description, Cells([voltages, temperatures]): Cells) -> Vec<Key> {
    let mut keys = Vec::from_iter(
        TEXTS
            .map(Key::Text)
            .into_iter()
            .chain(["alarms", "findings"].map(Key::List)),
    );
    keys.extend(description.quantities.iter().copied().map(Key::Quantity));
    keys.extend((0..Totals::SPECS.len()).map(Key::Total));
    keys.extend(description.alarm_codes.iter().copied().map(Key::Alarm));
    keys.extend(FindingCode::ALL.map(Key::Finding));
    keys.extend((0..voltages).map(Key::CellVoltage));
    keys.extend((0..temperatures).map(Key::CellTemperature));
    keys
}

impl Key {
    pub fn name(self) -> String {
        match self {
            Self::Text(key) | Self::List(key) => key.to_owned(),
            Self::Quantity(quantity) => quantity.spec().key.to_owned(),
            Self::Total(index) => Totals::SPECS[index].key.to_owned(),
            Self::Alarm(code) => format!("alarm/{}", code.key()),
            Self::Finding(code) => format!("finding/{}", code.key()),
            Self::CellVoltage(index) => format!("cells/{:03}/voltage_v", index + 1),
            Self::CellTemperature(index) => format!("cells/{:03}/temperature_c", index + 1),
        }
    }

    pub fn unit(self) -> Unit {
        match self {
            Self::Quantity(quantity) => quantity.spec().unit,
            Self::Total(index) => Totals::SPECS[index].unit,
            Self::CellVoltage(_) => Unit::Volt,
            Self::CellTemperature(_) => Unit::Celsius,
            _ => Unit::None,
        }
    }

    pub fn datatype(self) -> DataType {
        match self {
            Self::Text(_) | Self::List(_) => DataType::String,
            Self::Alarm(_) | Self::Finding(_) => DataType::Boolean,
            // A total outgrows the seven digits of a float.
            Self::Total(_) => DataType::Double,
            _ if self.unit() == Unit::None => DataType::Int32,
            _ => DataType::Float,
        }
    }

    /// It is `None` if the value is absent.
    pub fn value(self, state: &Value) -> Option<Datum> {
        let has = |list: &str, code: &str| {
            Some(state[list].as_array()?.iter().any(|it| it["code"] == code))
        };
        let number = match self {
            Self::Text(key) => return Some(Datum::Text(state[key].as_str()?.to_owned())),
            Self::List(key) => return Some(Datum::Text(state.get(key)?.to_string())),
            Self::Alarm(code) => return has("alarms", code.key()).map(Datum::Boolean),
            Self::Finding(code) => return has("findings", code.key()).map(Datum::Boolean),
            Self::Quantity(quantity) => &state[quantity.spec().key],
            Self::Total(index) => &state[Totals::SPECS[index].key],
            Self::CellVoltage(index) => &state[Spec::CELL_VOLTAGES.key][index],
            Self::CellTemperature(index) => &state[Spec::CELL_TEMPERATURES.key][index],
        };
        let number = number.as_f64()?;
        Some(match self.datatype() {
            DataType::Double => Datum::Double(number),
            DataType::Int32 => Datum::Int((number as i32).cast_unsigned()),
            _ => Datum::Float(number as f32),
        })
    }
}
