//! A feed's decision and its source's values, as the 16 registers of a block.

use tokio::time::Instant;

use crate::model::Quantity::{self, *};
use crate::model::{Reading, Status};
use crate::profile::pcs::block::{self, FIELDS};
use crate::rtu::Request;

/// Below this, a pack's whole-percent SOC is too coarse to work out its capacity from.
const MIN_SOC_FOR_CAPACITY: f64 = 5.0;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FeedBlock {
    pub status: Status,
    /// Why a direction is stopped, if one is.
    pub reason: Option<String>,
    /// When the block must be worked out again, because a part of its reading is then too old.
    pub review_at: Option<Instant>,
    /// Registers 1 to 15.
    values: [u16; FIELDS.len()],
}

impl FeedBlock {
    /// `amperes` are the current limits for charge and for discharge.
    pub(super) fn new(
        status: Status,
        reason: Option<String>,
        source: &Reading,
        amperes: [f64; 2],
        current_scale: f64,
    ) -> Self {
        let values = FIELDS.each_ref().map(|field| {
            let scale = if field.quantity == Current {
                current_scale
            } else {
                1.0
            };
            let counts = value(field.quantity, source, amperes).unwrap_or(0.0)
                * scale
                * 10_f64.powi((-field.exponent).into());
            // A limit is rounded down. The allowance keeps an exact 0.3, held as 0.2999..., from
            // becoming 0.2.
            let counts = if is_limit(field.quantity) {
                (counts + 1e-6).floor()
            } else {
                counts.round()
            };
            (counts as i32).clamp(field.min, field.max) as u16
        });
        Self {
            status,
            reason,
            review_at: None,
            values,
        }
    }

    /// Whether the PCS must hear of this block at once: its status differs, or it lowers a limit.
    pub fn is_urgent_after(&self, earlier: &Self) -> bool {
        let mut limits = FIELDS.iter().zip(self.values.iter().zip(&earlier.values));
        self.status != earlier.status
            || limits.any(|(field, (new, old))| is_limit(field.quantity) && new < old)
    }

    pub fn request(&self, channel: u8) -> Request {
        let words = std::iter::once(block::status_word(self.status))
            .chain(self.values)
            .collect();
        Request::WriteMultipleRegisters(block::start_of(channel), words)
    }
}

fn is_limit(quantity: Quantity) -> bool {
    matches!(
        quantity,
        ChargeCurrentLimit | DischargeCurrentLimit | ChargePowerLimit | DischargePowerLimit
    )
}

/// The source's own value, or one derived from it.
fn value(quantity: Quantity, source: &Reading, amperes: [f64; 2]) -> Option<f64> {
    let (own, [charge, discharge]) = (source.number(quantity), amperes);
    let of = |other| value(other, source, amperes);
    let power_limit =
        |amperes: f64| Some((amperes * of(Voltage)?).min(own.unwrap_or(f64::INFINITY)));
    match quantity {
        ChargeCurrentLimit => Some(charge),
        DischargeCurrentLimit => Some(discharge),
        ChargePowerLimit => power_limit(charge),
        DischargePowerLimit => power_limit(discharge),
        _ if own.is_some() => own,
        Dischargeable => Some(of(Remaining)? * of(Voltage)? / 1000.0),
        Chargeable => {
            let soc = of(Soc).filter(|&soc| soc >= MIN_SOC_FOR_CAPACITY)?;
            Some(of(Dischargeable)? * (100.0 - soc) / soc)
        }
        CellSocMin | CellSocMax => of(Soc),
        _ => None,
    }
}
