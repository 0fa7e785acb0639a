//! Prints a register map from the same table that the server reads.

use super::point::Point;
use super::{bits, common, floats, gateway_unit};
use crate::config::WordOrder;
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

const WORD_ORDER_NOTE: &str = "
A 32-bit value has its high word first, unless modbus_tcp.word_order is \"low_first\".
";

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub enum MapTable {
    /// A battery's registers, and their floats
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

pub fn render_map(table: MapTable, format: MapFormat, order: WordOrder) -> String {
    let points: Vec<&Point> = match table {
        MapTable::Battery => common::points().chain(floats::points()).collect(),
        MapTable::Alarms => bits::points().collect(),
        MapTable::Gateway => gateway_unit::points().collect(),
    };
    let mut rows = vec![COLUMNS.map(String::from)];
    rows.extend(points.into_iter().map(|point| row(point, order)));
    match format {
        MapFormat::Table if matches!(table, MapTable::Alarms) => text::columns(&rows),
        MapFormat::Table => text::columns(&rows) + WORD_ORDER_NOTE,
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

fn row(point: &Point, order: WordOrder) -> [String; 7] {
    let is_swapped = order == WordOrder::LowFirst && point.kind.width() == 2;
    [
        point.name.to_owned(),
        point.address.to_string(),
        point.kind.key().to_owned(),
        Decimal::new(1, point.decimals).to_string(),
        point.unit.to_owned(),
        point.count.to_string(),
        point.description.clone() + if is_swapped { "; low word first" } else { "" },
    ]
}
