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
    pub fn all(self) -> [Option<Decimal>; 4] {
        let Self {
            charged,
            discharged,
        } = self;
        let totals = [charged.ah, discharged.ah, charged.kwh, discharged.kwh];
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
