//! A battery's day, in a few minutes: it charges, rests and discharges, its cells drift, and an
//! alarm comes and goes.

use std::f64::consts::TAU;
use std::time::Duration;

/// One charge and one discharge.
pub const CYCLE: Duration = Duration::from_secs(240);
const TROUBLE_EVERY_SECONDS: f64 = 70.0;
const TROUBLE_SECONDS: f64 = 12.0;

/// How a battery differs from the usual one.
#[derive(Debug, Clone, Copy, Default, clap::Args)]
pub struct Traits {
    /// This cell of a pack, or block of the first string, stays low and sags under load
    #[arg(long, value_name = "CELL", help_heading = "Devices")]
    pub weak_cell: Option<usize>,
    /// No alarm comes and goes
    #[arg(long, help_heading = "Devices")]
    pub no_alarms: bool,
}

pub struct Life {
    seed: u64,
    traits: Traits,
    noise: fastrand::Rng,
}

/// A battery at one moment.
pub struct Moment {
    /// 0 to 1.
    pub charge: f64,
    /// -1 at full discharge to 1 at full charge.
    pub flow: f64,
    pub celsius: f64,
    /// Each cell's deviation from the mean, about -1 to 1.
    pub drift: Vec<f64>,
    /// The index of a cell that is in trouble.
    pub troubled: Option<usize>,
    weak_cell: Option<usize>,
}

impl Life {
    pub fn new(seed: u64, traits: Traits) -> Self {
        Self {
            seed,
            traits,
            noise: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn at(&mut self, time: Duration, cells: usize) -> Moment {
        // The generator starts from the seed each time, so that a cell keeps its own deviation.
        let mut own = fastrand::Rng::with_seed(self.seed);
        let seconds = time.as_secs_f64();
        let angle = TAU * (seconds / CYCLE.as_secs_f64() + own.f64());
        let flow = (angle.cos() * 1.5).clamp(-1.0, 1.0);
        let flow = if flow.abs() < 0.2 {
            0.0
        } else {
            flow * (0.98 + 0.02 * self.noise.f64())
        };
        // An alarm comes at the end of each period, and no battery starts with one.
        let troubles = (seconds + own.f64() * (TROUBLE_EVERY_SECONDS - 2.0 * TROUBLE_SECONDS))
            / TROUBLE_EVERY_SECONDS;
        let is_troubled = troubles.fract() > 1.0 - TROUBLE_SECONDS / TROUBLE_EVERY_SECONDS;
        let troubled = (own.usize(..1000) + 7 * troubles as usize)
            .checked_rem(cells)
            .filter(|_| is_troubled && !self.traits.no_alarms);
        let celsius = 24.0 + 4.0 * own.f64() + 3.0 * angle.cos().powi(2);
        let mut drift = || {
            let wander = (TAU * (seconds / 90.0 + own.f64())).sin();
            (own.f64() - 0.5) * 1.2 + 0.3 * wander + (self.noise.f64() - 0.5) * 0.2
        };
        Moment {
            charge: 0.58 + 0.36 * angle.sin(),
            flow,
            celsius,
            drift: (0..cells).map(|_| drift()).collect(),
            troubled,
            weak_cell: self.traits.weak_cell,
        }
    }
}

impl Moment {
    /// A cell's deviation in voltage, on the scale of `drift`.
    pub fn voltage_drift(&self, index: usize) -> f64 {
        let sag = match self.weak_cell == Some(index + 1) {
            true => 6.0 + 16.0 * (-self.flow).max(0.0) * (1.0 - self.charge).powi(2),
            false => 0.0,
        };
        self.drift[index] - sag
    }

    /// The voltage of a lithium iron phosphate cell.
    pub fn cell_volts(&self) -> Vec<f64> {
        let mean = 3.2 + 0.15 * self.charge + 0.04 * self.flow;
        let trouble = |index| {
            if self.troubled == Some(index) {
                3.66 - mean
            } else {
                0.0
            }
        };
        (0..self.drift.len())
            .map(|index| mean + 0.008 * self.voltage_drift(index) + trouble(index))
            .collect()
    }
}
