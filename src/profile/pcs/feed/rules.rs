//! A feed's configured limits, and the bounds that follow from them.

use crate::model::{Quantity, Reading};

const SOC_HYSTERESIS: f64 = 2.0;
const TEMPERATURE_HYSTERESIS: f64 = 2.0;
const CELL_HYSTERESIS_VOLTS: f64 = 0.05;
/// The current limit falls to 0 over this last stretch of cell voltage.
const CELL_TAPER_VOLTS: f64 = 0.1;
/// Far below any device's resolution. It keeps a sum such as 3.6 - 0.05 from missing 3.55.
const ROUNDING: f64 = 1e-6;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FeedRules {
    pub max_charge_a: f64,
    pub max_discharge_a: f64,
    pub max_soc_percent: f64,
    pub min_soc_percent: f64,
    pub max_cell_v: Option<f64>,
    pub min_cell_v: Option<f64>,
    pub charge_temperature: TemperatureWindow,
    pub discharge_temperature: TemperatureWindow,
    /// 1, or -1 for a PCS that counts discharge as positive.
    pub current_scale: f64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum TemperatureWindow {
    /// The usual range of a lithium cell. It does not apply to a source that gives a current limit
    /// of its own.
    Default,
    /// The lowest and the highest cell temperature allowed, in °C.
    Between(f64, f64),
    Off,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Charge,
    Discharge,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Charge, Self::Discharge];

    /// The current limit and the power limit.
    pub fn limits(self) -> [Quantity; 2] {
        match self {
            Self::Charge => [Quantity::ChargeCurrentLimit, Quantity::ChargePowerLimit],
            Self::Discharge => [
                Quantity::DischargeCurrentLimit,
                Quantity::DischargePowerLimit,
            ],
        }
    }
}

/// One end of a window. When the value passes it, a direction stops until the value is back by the
/// hysteresis.
#[derive(Debug, Clone, Copy)]
pub struct Bound {
    pub direction: Direction,
    pub quantity: Quantity,
    /// The config key, for the reason that is shown.
    pub key: &'static str,
    limit: f64,
    /// 1 for an upper bound, and -1 for a lower one.
    side: f64,
    hysteresis: f64,
    /// Whether the limit itself is still allowed.
    is_inclusive: bool,
    taper: Option<f64>,
    is_default_window: bool,
}

impl Bound {
    pub fn applies_to(&self, source: &Reading) -> bool {
        !self.is_default_window || source.get(self.direction.limits()[0]).is_none()
    }

    /// The value that is held against this bound.
    pub fn value(&self, source: &Reading) -> Option<f64> {
        let value = source.number(self.quantity);
        match self.quantity {
            // A BMS writes 0 for a value that it does not know, and a battery's highest cell is
            // never at 0 V.
            Quantity::CellVoltageMax => value.filter(|&volts| volts > 0.0),
            Quantity::CellTemperatureMax => value.or(source.max_celsius_at_most.map(f64::from)),
            _ => value,
        }
    }

    pub fn is_passed(&self, value: f64, was_passed: bool) -> bool {
        match self.margin(value) {
            margin if was_passed => margin < self.hysteresis - ROUNDING,
            margin if self.is_inclusive => margin < -ROUNDING,
            margin => margin < ROUNDING,
        }
    }

    /// The share of the current limit that is left at this value.
    pub fn share(&self, value: f64) -> f64 {
        self.taper
            .map_or(1.0, |taper| (self.margin(value) / taper).clamp(0.0, 1.0))
    }

    /// How far inside the window a value is.
    fn margin(&self, value: f64) -> f64 {
        (self.limit - value) * self.side
    }
}

impl FeedRules {
    /// The rules of a config that sets only the two currents.
    pub fn new(max_charge_a: f64, max_discharge_a: f64) -> Self {
        Self {
            max_charge_a,
            max_discharge_a,
            max_soc_percent: 100.0,
            min_soc_percent: 0.0,
            max_cell_v: None,
            min_cell_v: None,
            charge_temperature: TemperatureWindow::Default,
            discharge_temperature: TemperatureWindow::Default,
            current_scale: 1.0,
        }
    }

    pub(super) fn bounds(&self) -> Vec<Bound> {
        use Direction::{Charge, Discharge};
        let soc = |direction, key, limit, side| Bound {
            direction,
            quantity: Quantity::Soc,
            key,
            limit,
            side,
            hysteresis: SOC_HYSTERESIS,
            is_inclusive: false,
            taper: None,
            is_default_window: false,
        };
        let cell = |direction, key, quantity, limit, side| Bound {
            quantity,
            hysteresis: CELL_HYSTERESIS_VOLTS,
            taper: Some(CELL_TAPER_VOLTS),
            ..soc(direction, key, limit, side)
        };
        let mut bounds = vec![
            soc(Charge, "max_soc_percent", self.max_soc_percent, 1.0),
            soc(Discharge, "min_soc_percent", self.min_soc_percent, -1.0),
        ];
        bounds.extend(
            self.max_cell_v
                .map(|volts| cell(Charge, "max_cell_v", Quantity::CellVoltageMax, volts, 1.0)),
        );
        bounds.extend(self.min_cell_v.map(|volts| {
            cell(
                Discharge,
                "min_cell_v",
                Quantity::CellVoltageMin,
                volts,
                -1.0,
            )
        }));
        for (direction, key, window, default) in [
            (
                Charge,
                "charge_temperature_c",
                self.charge_temperature,
                (0.0, 50.0),
            ),
            (
                Discharge,
                "discharge_temperature_c",
                self.discharge_temperature,
                (-20.0, 60.0),
            ),
        ] {
            let (lowest, highest) = match window {
                TemperatureWindow::Default => default,
                TemperatureWindow::Between(lowest, highest) => (lowest, highest),
                TemperatureWindow::Off => continue,
            };
            let ends = [
                (Quantity::CellTemperatureMin, lowest, -1.0),
                (Quantity::CellTemperatureMax, highest, 1.0),
            ];
            bounds.extend(ends.map(|(quantity, limit, side)| Bound {
                quantity,
                hysteresis: TEMPERATURE_HYSTERESIS,
                is_inclusive: true,
                is_default_window: window == TemperatureWindow::Default,
                ..soc(direction, key, limit, side)
            }));
        }
        bounds
    }
}
