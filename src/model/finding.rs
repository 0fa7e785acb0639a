//! A conclusion about a battery's health, with the figures behind it.

use std::fmt;

use serde::Serialize;

use super::Decimal;

/// A code's position is its bit in the register map: add at the end only.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum FindingCode {
    WeakCell,
    CellCollapse,
    HotCell,
    TemperatureRise,
    VoltageMismatch,
}

impl FindingCode {
    pub const ALL: [Self; 5] = [
        Self::WeakCell,
        Self::CellCollapse,
        Self::HotCell,
        Self::TemperatureRise,
        Self::VoltageMismatch,
    ];

    pub fn key(self) -> &'static str {
        match self {
            Self::WeakCell => "weak_cell",
            Self::CellCollapse => "cell_collapse",
            Self::HotCell => "hot_cell",
            Self::TemperatureRise => "temperature_rise",
            Self::VoltageMismatch => "voltage_mismatch",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "code", rename_all = "snake_case")]
pub enum Figures {
    WeakCell {
        deficit_v: Decimal,
        spread_v: Decimal,
    },
    CellCollapse {
        cell_voltage_v: Decimal,
        median_v: Decimal,
    },
    HotCell {
        temperature_c: Decimal,
        reference_c: Decimal,
    },
    TemperatureRise {
        temperature_c: Decimal,
        rise_c: Decimal,
        within_s: u64,
    },
    VoltageMismatch {
        voltage_v: Decimal,
        cell_sum_v: Decimal,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Finding {
    #[serde(flatten)]
    pub figures: Figures,
    /// Counts from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cell: Option<u16>,
}

impl Finding {
    pub fn code(&self) -> FindingCode {
        match self.figures {
            Figures::WeakCell { .. } => FindingCode::WeakCell,
            Figures::CellCollapse { .. } => FindingCode::CellCollapse,
            Figures::HotCell { .. } => FindingCode::HotCell,
            Figures::TemperatureRise { .. } => FindingCode::TemperatureRise,
            Figures::VoltageMismatch { .. } => FindingCode::VoltageMismatch,
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cell = self
            .cell
            .map_or_else(|| "cell".to_owned(), |cell| format!("cell {cell}"));
        match &self.figures {
            Figures::WeakCell {
                deficit_v,
                spread_v,
            } => write!(
                f,
                "weak {cell} ({deficit_v} V below its neighbours; the pack's spread is {spread_v} V)"
            ),
            Figures::CellCollapse {
                cell_voltage_v,
                median_v,
            } => write!(
                f,
                "collapse of {cell} ({cell_voltage_v} V; the median is {median_v} V)"
            ),
            Figures::HotCell {
                temperature_c,
                reference_c,
            } => write!(
                f,
                "hot {cell} ({temperature_c} °C; others have {reference_c} °C)"
            ),
            Figures::TemperatureRise {
                temperature_c,
                rise_c,
                within_s,
            } => write!(
                f,
                "fast temperature rise ({rise_c} °C in {within_s} s, to {temperature_c} °C)"
            ),
            Figures::VoltageMismatch {
                voltage_v,
                cell_sum_v,
            } => write!(
                f,
                "voltage mismatch ({voltage_v} V; the cells add up to {cell_sum_v} V)"
            ),
        }
    }
}
