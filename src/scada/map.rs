//! Prints a register map from the same table that the server reads.

use super::point::Point;
use super::{bits, common, gateway_unit};
use crate::model::Decimal;
use crate::text;

const COLUMNS: [&str; 7] = [
    "name",
    "address",
    "type",
    "scale",
    "unit",
    "count",
    "description",
];

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum MapTable {
    /// A battery's registers
    Battery,
    /// A battery's alarms as coils and discrete inputs
    Alarms,
    /// The registers of unit 255, the gateway itself
    Gateway,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum MapFormat {
    Table,
    Csv,
    #[value(alias = "md")]
    Markdown,
}

pub fn render_map(table: MapTable, format: MapFormat) -> String {
    let points: Vec<&Point> = match table {
        MapTable::Battery => common::points().collect(),
        MapTable::Alarms => bits::points().collect(),
        MapTable::Gateway => gateway_unit::points().collect(),
    };
    let mut rows = vec![COLUMNS.map(String::from)];
    rows.extend(points.into_iter().map(row));
    match format {
        MapFormat::Table => text::columns(&rows),
        // No field needs quoting. A test checks that none has a comma or a quote.
        MapFormat::Csv => rows.iter().map(|row| row.join(",") + "\n").collect(),
        MapFormat::Markdown => {
            rows.insert(1, COLUMNS.map(|_| "---".to_owned()));
            rows.iter()
                .map(|row| format!("| {} |\n", row.join(" | ")))
                .collect()
        }
    }
}

fn row(point: &Point) -> [String; 7] {
    [
        point.name.to_owned(),
        point.address.to_string(),
        point.kind.key().to_owned(),
        Decimal::new(1, point.decimals).to_string(),
        point.unit.to_owned(),
        point.count.to_string(),
        point.description.clone(),
    ]
}
