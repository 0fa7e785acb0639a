//! A battery's values over time, as JSON or CSV.

use std::array::from_fn;
use std::collections::BTreeMap;
use std::iter::once;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::{Context, csv, timestamp};
use crate::archive::{DAY, File, Stats, Summary, Trend};
use crate::database::Result;
use crate::http::response::{Response, json};
use crate::model::{Decimal, Quantity, Spec, Timestamp};

/// A day by the minute fits.
const MAX_POINTS: usize = 1500;
const STATS: [&str; 3] = ["min", "mean", "max"];
/// Each array of cells, with the end of its columns' names.
const CELL_ARRAYS: [(&Spec, &str); 2] = [
    (&Spec::CELL_VOLTAGES, "voltage_v"),
    (&Spec::CELL_TEMPERATURES, "temperature_c"),
];

#[derive(Serialize)]
struct Answer<'a> {
    battery: &'a str,
    from: Timestamp,
    to: Timestamp,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    time_uncertain: bool,
    step_s: i64,
    points: Vec<Point<'a>>,
}

struct Point<'a>(i64, &'a Summary);

#[derive(Serialize)]
struct MinMeanMax<T> {
    min: T,
    mean: T,
    max: T,
}

impl<T> MinMeanMax<T> {
    fn of([min, mean, max]: [T; 3]) -> Self {
        Self { min, mean, max }
    }
}

impl Serialize for Point<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        let Self(time, summary) = *self;
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("time", &timestamp(time))?;
        for &quantity in Quantity::ALL {
            if let Some(stats) = summary.get(quantity) {
                let spec = quantity.spec();
                map.serialize_entry(spec.key, &MinMeanMax::of(stats.decimals(spec)))?;
            }
        }
        for (spec, _) in CELL_ARRAYS {
            let cells = summary.cells(spec);
            let column =
                |i: usize| Vec::from_iter(cells.iter().map(|it| Some((*it)?.decimals(spec)[i])));
            if !cells.is_empty() {
                map.serialize_entry(spec.key, &MinMeanMax::of(from_fn(column)))?;
            }
        }
        map.end()
    }
}

pub fn answer(file: &File, battery: &str, context: &Context) -> Result<Response> {
    let parameters = &context.parameters;
    let (from, to) = (
        parameters.from.unwrap_or(parameters.to - DAY).max(0),
        parameters.to,
    );
    let trend = file.trend(battery, from..=to, parameters.limit(MAX_POINTS, MAX_POINTS))?;
    if parameters.is_csv {
        return Ok(as_csv(&trend, battery, context.label(battery)));
    }
    Ok(json(serde_json::to_vec(&Answer {
        battery,
        from: timestamp(from),
        to: timestamp(to),
        time_uncertain: context.is_time_uncertain,
        step_s: trend.step / 1000,
        points: trend
            .points
            .iter()
            .map(|(&time, summary)| Point(time, summary))
            .collect(),
    })))
}

/// Each value that the range has gets three columns. A value that a point lacks is left empty.
fn as_csv(trend: &Trend, battery: &str, label: Option<&str>) -> Response {
    let mut all = Summary::default();
    trend.points.values().for_each(|summary| all.merge(summary));
    let columns = Vec::from_iter(values(&all).into_keys());
    let names = columns
        .iter()
        .flat_map(|column| STATS.map(|stat| format!("{}_{stat}", column.name())));
    let header = ["time", "battery", "label", "step_s"]
        .map(str::to_owned)
        .into_iter()
        .chain(names);
    let rows = trend.points.iter().map(|(&time, summary)| {
        let values = values(summary);
        let fields = columns.iter().flat_map(|column| {
            values
                .get(column)
                .map_or_else(Default::default, |stats| stats.map(|it| it.to_string()))
        });
        let (time, step) = (timestamp(time).to_string(), (trend.step / 1000).to_string());
        let start = [
            time,
            csv::text(battery),
            csv::text(label.unwrap_or_default()),
            step,
        ];
        start.into_iter().chain(fields).collect()
    });
    csv::download(
        &format!("{battery}-trend"),
        once(header.collect()).chain(rows),
    )
}

/// Columns sort as the register map does.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Column {
    register: u16,
    cell: Option<u16>,
    key: &'static str,
}

impl Column {
    fn name(&self) -> String {
        let Self { key, cell, .. } = self;
        cell.map_or_else(|| (*key).to_owned(), |cell| format!("cell_{cell}_{key}"))
    }
}

fn values(summary: &Summary) -> BTreeMap<Column, [Decimal; 3]> {
    let quantities = Quantity::ALL
        .iter()
        .map(|&it| (it.spec(), None, it.spec().key, summary.get(it)));
    let cells = CELL_ARRAYS.into_iter().flat_map(|(spec, key)| {
        (1..)
            .zip(summary.cells(spec))
            .map(move |(cell, stats)| (spec, Some(cell), key, stats))
    });
    let entry = |(spec, cell, key, stats): (&Spec, _, _, Option<Stats>)| {
        Some((
            Column {
                register: spec.register,
                cell,
                key,
            },
            stats?.decimals(spec),
        ))
    };
    quantities.chain(cells).filter_map(entry).collect()
}
