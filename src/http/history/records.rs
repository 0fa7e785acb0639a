//! Charges and discharges, as JSON or CSV.

use std::iter::once;

use hyper::StatusCode;
use serde::{Serialize, Serializer};
use serde_json::{Map, Value, json};

use super::{Context, csv, timestamp};
use crate::archive::{File, Owner, StoredRecord};
use crate::database::Result;
use crate::http::response::{Response, error, json};
use crate::model::{CurvePoint, Decimal, Spec};

const DEFAULT_LIMIT: usize = 1000;
const MAX_LIMIT: usize = 10_000;
const COLUMNS: [&str; 18] = [
    "id",
    "type",
    "battery",
    "label",
    "serial",
    "start",
    "end",
    "duration_s",
    "ah",
    "kwh",
    "start_soc_percent",
    "end_soc_percent",
    "peak_current_a",
    "max_temperature_c",
    "lowest_cell",
    "lowest_cell_v",
    "alarms",
    "reason",
];

/// Each record becomes an object only while it is written, so that a long list takes little memory.
pub struct Records<'a>(Vec<StoredRecord>, &'a Context);

impl<'a> Records<'a> {
    pub fn read(file: &File, owner: Owner<'_>, context: &'a Context) -> Result<Self> {
        let parameters = &context.parameters;
        let default_limit = if parameters.is_csv {
            MAX_LIMIT
        } else {
            DEFAULT_LIMIT
        };
        let range = parameters.from.unwrap_or(0)..=parameters.to;
        Ok(Self(
            file.records(owner, range, parameters.limit(default_limit, MAX_LIMIT))?,
            context,
        ))
    }

    fn objects(&self) -> impl Iterator<Item = Map<String, Value>> {
        self.0.iter().map(|record| object(record, self.1))
    }
}

impl Serialize for Records<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.collect_seq(self.objects())
    }
}

pub fn list(file: &File, owner: Owner<'_>, context: &Context) -> Result<Response> {
    let records = Records::read(file, owner, context)?;
    if !context.parameters.is_csv {
        return Ok(json(serde_json::to_vec(&records)));
    }
    let row = |object: Map<_, _>| COLUMNS.map(|key| object.get(key).map(field).unwrap_or_default());
    let rows = once(COLUMNS.map(str::to_owned)).chain(records.objects().map(row));
    let (Owner::Battery(name) | Owner::Pack(name)) = owner;
    Ok(csv::download(
        &format!("{name}-records"),
        rows.map(Vec::from),
    ))
}

/// One record, with its cells' curves.
pub fn one(file: &File, id: &str, context: &Context) -> Result<Response> {
    let Some(record) = id.parse().map_or(Ok(None), |id| file.record(id))? else {
        return Ok(error(
            StatusCode::NOT_FOUND,
            "no record has that id; see /api/v1/batteries/<name>/records",
        ));
    };
    let curves = file.curves(record.id)?.unwrap_or_default();
    if context.parameters.is_csv {
        return Ok(curves_as_csv(&record, &curves));
    }
    let point =
        |it: &CurvePoint| json!({ "elapsed_s": it.elapsed_s, "cell_voltages_v": volts(it) });
    let mut object = object(&record, context);
    object.insert("curves".to_owned(), curves.iter().map(point).collect());
    Ok(json(serde_json::to_vec(&object)))
}

fn curves_as_csv(record: &StoredRecord, curves: &[CurvePoint]) -> Response {
    let cells = curves
        .iter()
        .map(|it| it.millivolts.len())
        .max()
        .unwrap_or(0);
    let header = once("elapsed_s".to_owned())
        .chain((1..=cells).map(|cell| format!("cell_{cell}_voltage_v")));
    let rows = curves.iter().map(|point| {
        let volts = volts(point)
            .into_iter()
            .map(|it| it.map(|it| it.to_string()).unwrap_or_default());
        let mut row = Vec::from_iter(once(point.elapsed_s.to_string()).chain(volts));
        row.resize(1 + cells, String::new());
        row
    });
    csv::download(
        &format!("{}-record-{}", record.battery, record.id),
        once(header.collect()).chain(rows),
    )
}

fn volts(point: &CurvePoint) -> Vec<Option<Decimal>> {
    let volts = |millivolts| Decimal::new(millivolts, Spec::CELL_VOLTAGES.decimals);
    point.millivolts.iter().map(|it| it.map(volts)).collect()
}

/// A record whose stored text is damaged still has its battery and its times.
fn object(record: &StoredRecord, context: &Context) -> Map<String, Value> {
    let mut object: Map<_, _> = serde_json::from_str(&record.json).unwrap_or_default();
    let entries = [
        ("type", object.remove("direction").into()),
        ("id", json!(record.id)),
        ("battery", json!(record.battery)),
        ("label", json!(context.label(&record.battery))),
        ("serial", json!(record.serial)),
        ("start", json!(timestamp(record.start))),
        ("end", json!(timestamp(record.end))),
        ("has_curves", json!(record.has_curves)),
    ];
    let known = entries.into_iter().filter(|(_, value)| !value.is_null());
    object.extend(known.map(|(key, value)| (key.to_owned(), value)));
    object
}

fn field(value: &Value) -> String {
    let alarm = |alarm: &Value| {
        let cell = alarm.get("cell").map(|cell| format!("cell {cell}"));
        let details = ["name", "level"]
            .into_iter()
            .filter_map(|key| alarm.get(key).map(field));
        let details = cell
            .into_iter()
            .chain(details)
            .map(|text| format!(" ({text})"));
        field(&alarm["code"]) + &String::from_iter(details)
    };
    match value {
        Value::String(text) => csv::text(text),
        Value::Array(alarms) => Vec::from_iter(alarms.iter().map(alarm)).join("; "),
        number => number.to_string(),
    }
}
