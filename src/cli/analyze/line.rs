//! One line of stored readings: a JSON object of the model.

use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::model::{Alarm, AlarmCode, Decimal, MaxVolts, Quantity, Reading, Spec, Timestamp};

const MAX_CELLS: usize = 1000;
const MAX_NAME_BYTES: usize = 256;
/// The device is unknown, so these are the widest limits of any profile.
const MAX_VOLTS: MaxVolts = MaxVolts {
    battery: 3000.0,
    cell: 100.0,
};

#[derive(Debug, thiserror::Error)]
pub enum BadLine {
    #[error("it is not a JSON object")]
    NoObject,
    #[error("{}", .0.to_string().replace("line 1 column", "column"))]
    Json(#[from] serde_json::Error),
    #[error("the time is not understood; write it like 2026-03-01T08:30:00Z")]
    Time,
    #[error("it has more than {MAX_CELLS} cells")]
    TooManyCells,
    #[error("its battery or serial is longer than {MAX_NAME_BYTES} bytes")]
    LongName,
}

pub struct Stored {
    pub battery: String,
    pub time: Timestamp,
    pub reading: Reading,
}

#[derive(Deserialize)]
struct Fields {
    battery: String,
    time: String,
    /// Only an event has it.
    r#type: Option<IgnoredAny>,
    serial: Option<String>,
    voltage_v: Option<f64>,
    current_a: Option<f64>,
    soc_percent: Option<f64>,
    cell_count: Option<f64>,
    cell_voltage_min_v: Option<f64>,
    cell_temperature_min_c: Option<f64>,
    cell_temperature_max_c: Option<f64>,
    cell_voltages_v: Option<Vec<Option<f64>>>,
    cell_temperatures_c: Option<Vec<Option<f64>>>,
    alarms: Option<Vec<AlarmFields>>,
}

#[derive(Deserialize)]
struct AlarmFields {
    code: String,
    cell: Option<u16>,
}

/// Gives `None` for an event. Text before the object is ignored, such as the topic that
/// `mosquitto_sub -v` prints.
pub fn parse(line: &[u8]) -> Result<Option<Stored>, BadLine> {
    let start = line.iter().position(|&byte| byte == b'{');
    let fields: Fields = serde_json::from_slice(&line[start.ok_or(BadLine::NoObject)?..])?;
    if fields.r#type.is_some() {
        return Ok(None);
    }
    if fields
        .battery
        .len()
        .max(fields.serial.as_ref().map_or(0, String::len))
        > MAX_NAME_BYTES
    {
        return Err(BadLine::LongName);
    }
    let mut reading = Reading::default();
    for (quantity, value) in [
        (Quantity::Voltage, fields.voltage_v),
        (Quantity::Current, fields.current_a),
        (Quantity::Soc, fields.soc_percent),
        (Quantity::CellCount, fields.cell_count),
        (Quantity::CellVoltageMin, fields.cell_voltage_min_v),
        (Quantity::CellTemperatureMin, fields.cell_temperature_min_c),
        (Quantity::CellTemperatureMax, fields.cell_temperature_max_c),
    ] {
        let spec = quantity.spec();
        reading.set(
            quantity,
            value.and_then(|value| counts(spec, value)),
            spec.decimals,
        );
    }
    reading.serial = fields.serial;
    reading.cell_voltages = cells(&Spec::CELL_VOLTAGES, fields.cell_voltages_v)?;
    reading.cell_temperatures = cells(&Spec::CELL_TEMPERATURES, fields.cell_temperatures_c)?;
    reading.alarms = fields
        .alarms
        .map(|alarms| alarms.iter().filter_map(known_alarm).collect());
    reading.remove_impossible(MAX_VOLTS);
    reading.derive_cell_extremes();
    Ok(Some(Stored {
        battery: fields.battery,
        time: Timestamp::parse(&fields.time).ok_or(BadLine::Time)?,
        reading,
    }))
}

fn counts(spec: &Spec, value: f64) -> Option<i32> {
    Decimal::round(value, spec.decimals).counts.try_into().ok()
}

fn cells(spec: &Spec, values: Option<Vec<Option<f64>>>) -> Result<Vec<Option<i32>>, BadLine> {
    let values = values.unwrap_or_default();
    if values.len() > MAX_CELLS {
        return Err(BadLine::TooManyCells);
    }
    Ok(values
        .into_iter()
        .map(|value| counts(spec, value?))
        .collect())
}

fn known_alarm(fields: &AlarmFields) -> Option<Alarm> {
    let &code = AlarmCode::ALL
        .iter()
        .find(|code| code.key() == fields.code)?;
    Some(Alarm {
        cell: fields.cell.filter(|&cell| usize::from(cell) <= MAX_CELLS),
        ..Alarm::of_battery(code)
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    const NUMBER: &str = "-?[1-9](e-?[0-9]{1,2})?";

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn no_number_breaks_the_analysis(lines in prop::collection::vec([NUMBER; 3], 1..5)) {
            let line = |[volts, amperes, cell]: &[String; 3]| {
                let values = format!(r#""voltage_v":{volts},"current_a":{amperes},"cell_voltages_v":[3.3,{cell}]"#);
                format!(r#"{{"battery":"a","time":"2026-03-01T08:30:00Z",{values}}}"#)
            };
            let text = Vec::from_iter(lines.iter().map(line)).join("\n");
            crate::fuzzing::stored_readings(text.as_bytes());
        }
    }
}
