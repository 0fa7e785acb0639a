//! A battery's day, in a few minutes: it charges, rests and discharges, its cells drift, and an
//! alarm comes and goes.

use std::f64::consts::TAU;
use std::time::Duration;

const CYCLE_SECONDS: f64 = 240.0;
const TROUBLE_EVERY_SECONDS: f64 = 70.0;
const TROUBLE_SECONDS: f64 = 12.0;

pub struct Life {
    seed: u64,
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
}

impl Life {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            noise: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn at(&mut self, time: Duration, cells: usize) -> Moment {
        // The generator starts from the seed each time, so that a cell keeps its own deviation.
        let mut traits = fastrand::Rng::with_seed(self.seed);
        let seconds = time.as_secs_f64();
        let angle = TAU * (seconds / CYCLE_SECONDS + traits.f64());
        let flow = (angle.cos() * 1.5).clamp(-1.0, 1.0);
        let flow = if flow.abs() < 0.2 {
            0.0
        } else {
            flow * (0.98 + 0.02 * self.noise.f64())
        };
        // An alarm comes at the end of each period, and no battery starts with one.
        let troubles = (seconds + traits.f64() * (TROUBLE_EVERY_SECONDS - 2.0 * TROUBLE_SECONDS))
            / TROUBLE_EVERY_SECONDS;
        let is_troubled = troubles.fract() > 1.0 - TROUBLE_SECONDS / TROUBLE_EVERY_SECONDS;
        let troubled = (traits.usize(..1000) + 7 * troubles as usize)
            .checked_rem(cells)
            .filter(|_| is_troubled);
        let celsius = 24.0 + 4.0 * traits.f64() + 3.0 * angle.cos().powi(2);
        let mut drift = || {
            let wander = (TAU * (seconds / 90.0 + traits.f64())).sin();
            (traits.f64() - 0.5) * 1.2 + 0.3 * wander + (self.noise.f64() - 0.5) * 0.2
        };
        Moment {
            charge: 0.58 + 0.36 * angle.sin(),
            flow,
            celsius,
            drift: (0..cells).map(|_| drift()).collect(),
            troubled,
        }
    }
}

impl Moment {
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
        self.drift
            .iter()
            .enumerate()
            .map(|(index, drift)| mean + 0.008 * drift + trouble(index))
            .collect()
    }
}
