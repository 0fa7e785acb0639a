//! What one battery reported at one moment.

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use tokio::time::Instant;

use super::{Alarm, AlarmCode, Decimal, Quantity, Spec};

/// A status's position is its value in the register map: add at the end only.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Normal,
    Warning,
    NoCharge,
    NoDischarge,
    Standby,
    Fault,
}

impl Status {
    pub const ALL: [Self; 6] = [
        Self::Normal,
        Self::Warning,
        Self::NoCharge,
        Self::NoDischarge,
        Self::Standby,
        Self::Fault,
    ];

    pub fn key(self) -> &'static str {
        match self {
            Self::Normal => "normal",
            Self::Warning => "warning",
            Self::NoCharge => "no_charge",
            Self::NoDischarge => "no_discharge",
            Self::Standby => "standby",
            Self::Fault => "fault",
        }
    }

    /// The status of a battery that has reasons for both.
    pub fn and(self, other: Self) -> Self {
        let (charge, discharge) = (
            self.allows_charge() && other.allows_charge(),
            self.allows_discharge() && other.allows_discharge(),
        );
        match (charge, discharge) {
            _ if self == Self::Fault || other == Self::Fault => Self::Fault,
            (false, false) => Self::Standby,
            (false, true) => Self::NoCharge,
            (true, false) => Self::NoDischarge,
            (true, true) if self == Self::Normal => other,
            (true, true) => Self::Warning,
        }
    }

    pub fn allows_charge(self) -> bool {
        matches!(self, Self::Normal | Self::Warning | Self::NoDischarge)
    }

    pub fn allows_discharge(self) -> bool {
        matches!(self, Self::Normal | Self::Warning | Self::NoCharge)
    }
}

/// A part of a reading that a device can send on its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Status,
    Value(Quantity),
}

/// What a device does not report is `None` or empty, never zero.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Reading {
    /// Printable ASCII.
    pub serial: Option<String>,
    pub revision: Option<&'static str>,
    pub status: Option<Status>,
    /// An upper bound for the highest cell temperature, where the value itself is unknown. It is
    /// not published.
    pub max_celsius_at_most: Option<i16>,
    /// In counts of [`Spec::CELL_VOLTAGES`]. A cell with an impossible value is `None`.
    pub cell_voltages: Vec<Option<i32>>,
    /// In counts of [`Spec::CELL_TEMPERATURES`]. A cell with an impossible value is `None`.
    pub cell_temperatures: Vec<Option<i32>>,
    pub alarms: Option<Vec<Alarm>>,
    /// When each part was last given, if the device sends them one by one. A part that has expired
    /// is still listed.
    pub part_times: Vec<(Part, Instant)>,
    /// Whether a limit or a cell's value is unknown, although the profile maps it. A feed cannot
    /// then tell what is safe. It is not published.
    pub lacks_safety_values: bool,
    /// What was impossible about it, in words, for the author of a profile file. It is not published.
    pub doubts: Vec<String>,
    counts: [Option<i32>; Quantity::ALL.len()],
}

impl Reading {
    pub fn get(&self, quantity: Quantity) -> Option<Decimal> {
        self.counts[quantity as usize].map(|counts| Decimal::new(counts, quantity.spec().decimals))
    }

    pub fn number(&self, quantity: Quantity) -> Option<f64> {
        self.get(quantity).map(Decimal::to_f64)
    }

    pub fn remove(&mut self, quantity: Quantity) {
        self.counts[quantity as usize] = None;
    }

    /// Stores a device's register, of which one count is 10^-`decimals` units.
    pub fn set(&mut self, quantity: Quantity, register: Option<impl Into<i64>>, decimals: u8) {
        self.set_value(
            quantity,
            register.map(|counts| Decimal::new(counts, decimals)),
        );
    }

    fn set_value(&mut self, quantity: Quantity, value: Option<Decimal>) {
        let counts = value.map(|value| value.counts_at(quantity.spec().decimals));
        self.counts[quantity as usize] = counts.and_then(|counts| counts.try_into().ok());
    }

    pub fn values(&self) -> impl Iterator<Item = (Quantity, Decimal)> {
        Quantity::ALL
            .iter()
            .filter_map(|&quantity| Some((quantity, self.get(quantity)?)))
    }

    /// The per-cell arrays, each with its row of the table.
    pub fn cells(&self) -> [(&'static Spec, &[Option<i32>]); 2] {
        [
            (&Spec::CELL_VOLTAGES, &self.cell_voltages),
            (&Spec::CELL_TEMPERATURES, &self.cell_temperatures),
        ]
    }

    /// The sum of the listed cells' voltages, or `None` if there are none or one is unknown.
    pub fn cell_sum(&self) -> Option<Decimal> {
        let cells = self.cell_voltages.iter().map(|cell| cell.map(i64::from));
        let counts = cells.sum::<Option<i64>>()?;
        (!self.cell_voltages.is_empty()).then(|| Decimal::new(counts, Spec::CELL_VOLTAGES.decimals))
    }

    pub fn has_alarm(&self, code: AlarmCode) -> Option<bool> {
        self.alarms
            .as_ref()
            .map(|alarms| alarms.iter().any(|alarm| alarm.code == code))
    }

    /// Sets the lowest and highest of each per-cell array that is there.
    pub fn derive_cell_extremes(&mut self) {
        use Quantity::{CellTemperatureMax, CellTemperatureMin, CellVoltageMax, CellVoltageMin};
        for (cells, min, max) in [
            (&self.cell_voltages, CellVoltageMin, CellVoltageMax),
            (
                &self.cell_temperatures,
                CellTemperatureMin,
                CellTemperatureMax,
            ),
        ] {
            if !cells.is_empty() {
                self.counts[min as usize] = cells.iter().flatten().min().copied();
                self.counts[max as usize] = cells.iter().flatten().max().copied();
            }
        }
    }

    /// Applies a site's `current_scale`, and derives the power from the result.
    pub fn calibrated(mut self, current_scale: f64) -> Self {
        let current = &mut self.counts[Quantity::Current as usize];
        *current = current.map(|counts| (f64::from(counts) * current_scale).round() as i32);
        let power = self
            .get(Quantity::Voltage)
            .zip(self.get(Quantity::Current))
            .map(|(v, a)| v.times(a));
        self.set_value(Quantity::Power, power);
        self
    }

    /// Writes everything but the serial and revision, which stand before the time.
    pub(super) fn serialize_measurements<M: SerializeMap>(
        &self,
        map: &mut M,
    ) -> Result<(), M::Error> {
        if let Some(status) = self.status {
            map.serialize_entry("status", status.key())?;
        }
        for (quantity, value) in self.values() {
            map.serialize_entry(quantity.spec().key, &value)?;
        }
        for (spec, cells) in self
            .cells()
            .into_iter()
            .filter(|(_, cells)| !cells.is_empty())
        {
            map.serialize_entry(spec.key, &Cells(spec, cells))?;
        }
        self.alarms
            .as_ref()
            .map_or(Ok(()), |alarms| map.serialize_entry("alarms", alarms))
    }
}

/// Each known value of an array of cells, with its cell's number, which counts from 1.
pub fn numbered(cells: &[Option<i32>]) -> impl Iterator<Item = (u16, i32)> {
    (1..=u16::MAX)
        .zip(cells)
        .filter_map(|(cell, &counts)| Some((cell, counts?)))
}

struct Cells<'a>(&'a Spec, &'a [Option<i32>]);

impl Serialize for Cells<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(
            self.1
                .iter()
                .map(|cell| cell.map(|counts| Decimal::new(counts, self.0.decimals))),
        )
    }
}
