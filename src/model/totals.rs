//! The charge and the energy that have passed through a battery's terminals.

use super::{Decimal, Spec, Unit};

/// What has flowed in one direction. Each is `None` until the values that it needs have been read.
#[derive(Debug, Clone, Copy, Default)]
pub struct Amount {
    pub ah: Option<f64>,
    pub kwh: Option<f64>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    pub charged: Amount,
    pub discharged: Amount,
}

impl Totals {
    pub const SPECS: [Spec; 4] = [
        spec("charged_ah", Unit::AmpereHour, 56, "Total charged"),
        spec("discharged_ah", Unit::AmpereHour, 58, "Total discharged"),
        spec("charged_kwh", Unit::KilowattHour, 60, "Energy charged"),
        spec(
            "discharged_kwh",
            Unit::KilowattHour,
            62,
            "Energy discharged",
        ),
    ];

    /// In the order of [`Self::SPECS`].
    pub fn to_array(self) -> [Option<f64>; 4] {
        let (charged, discharged) = (self.charged, self.discharged);
        [charged.ah, discharged.ah, charged.kwh, discharged.kwh]
    }

    pub fn from_array(totals: [Option<f64>; 4]) -> Self {
        let amount = |index: usize| Amount {
            ah: totals[index],
            kwh: totals[index + 2],
        };
        Self {
            charged: amount(0),
            discharged: amount(1),
        }
    }

    /// In the order of [`Self::SPECS`], and rounded as they say.
    pub fn all(self) -> [Option<Decimal>; 4] {
        let totals = self.to_array();
        std::array::from_fn(|index| {
            Some(Decimal::round(totals[index]?, Self::SPECS[index].decimals))
        })
    }

    pub fn values(self) -> impl Iterator<Item = (&'static Spec, Decimal)> {
        let specs: &'static [Spec] = &Self::SPECS;
        specs
            .iter()
            .zip(self.all())
            .filter_map(|(spec, value)| Some((spec, value?)))
    }
}

const fn spec(key: &'static str, unit: Unit, register: u16, title: &'static str) -> Spec {
    Spec {
        key,
        unit,
        decimals: 5,
        signed: false,
        register,
        title,
    }
}
