//! What the gateway writes to a PCS when it plays the BMS.

use super::block::{self, FIELDS};
use crate::model::Quantity::{self, *};
use crate::model::{Reading, Status};
use crate::rtu::Request;

/// Below this, a pack's whole-percent SOC is too coarse to work out its capacity from.
const LEAST_SOC_FOR_CAPACITY: f64 = 5.0;

/// The configured current limits, in amperes.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub charge: f64,
    pub discharge: f64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FeedBlock {
    pub status: Status,
    words: Vec<u16>,
}

impl FeedBlock {
    /// Fails safe: without a current reading that has a status, a voltage and a SOC, it is standby with zero limits.
    pub fn new(source: Option<&Reading>, limits: Limits) -> Self {
        let nothing = Reading::default();
        let source = source.unwrap_or(&nothing);
        let complete = source.get(Voltage).is_some() && source.get(Soc).is_some();
        let status = source.status.filter(|_| complete).unwrap_or(Status::Standby);
        let limits = Limits {
            charge: if status.allows_charge() { limits.charge } else { 0.0 },
            discharge: if status.allows_discharge() { limits.discharge } else { 0.0 },
        };
        let fields = FIELDS.iter().map(|field| {
            let counts = value(field.quantity, source, limits).unwrap_or(0.0) * 10_f64.powi((-field.exponent).into());
            // A limit is rounded down. The allowance keeps an exact 0.3, held as 0.2999..., from becoming 0.2.
            let counts = if is_limit(field.quantity) { (counts + 1e-6).floor() } else { counts.round() };
            (counts as i32).clamp(field.min, field.max) as u16
        });
        Self { status, words: std::iter::once(block::status_word(status)).chain(fields).collect() }
    }

    pub fn write(self, channel: u8) -> Request {
        Request::WriteMultipleRegisters(block::start_of(channel), self.words.into())
    }
}

fn is_limit(quantity: Quantity) -> bool {
    matches!(quantity, ChargeCurrentLimit | DischargeCurrentLimit | ChargePowerLimit | DischargePowerLimit)
}

/// The source's own value, or one derived from it.
fn value(quantity: Quantity, source: &Reading, limits: Limits) -> Option<f64> {
    let own = source.get(quantity).map(|value| value.to_f64());
    let of = |other| value(other, source, limits);
    let capped = |limit: f64| Some(own.map_or(limit, |own| own.min(limit)));
    match quantity {
        ChargeCurrentLimit => capped(limits.charge),
        DischargeCurrentLimit => capped(limits.discharge),
        ChargePowerLimit => capped(of(ChargeCurrentLimit)? * of(Voltage)?),
        DischargePowerLimit => capped(of(DischargeCurrentLimit)? * of(Voltage)?),
        _ if own.is_some() => own,
        Dischargeable => Some(of(Remaining)? * of(Voltage)? / 1000.0),
        Chargeable => {
            let soc = of(Soc).filter(|&soc| soc >= LEAST_SOC_FOR_CAPACITY)?;
            Some(of(Dischargeable)? * (100.0 - soc) / soc)
        }
        CellSocMin | CellSocMax => of(Soc),
        _ => None,
    }
}
