//! Says how well a device fits a profile.
//!
//! Several makers use the same registers for different things, so a request alone does not tell the
//! kind. The values do: under a wrong profile they are impossible, or they do not agree.

use std::sync::Arc;

use crate::model::{Quantity, Reading};
use crate::profile::Profile;

/// A few values are possible. That may be chance, so it names no profile.
pub const POSSIBLE: u8 = 1;
/// Some values agree with each other. This is also the resemblance of a coded profile's own requests.
const PLAUSIBLE: u8 = 3;
/// From here on, no other profile needs to be tried.
pub const CONVINCING: u8 = 4;
/// The cells add up to the voltage.
const PROVEN: u8 = 5;
const SOC_TOLERANCE_PERCENT: f64 = 2.0;
const MIN_MILLIVOLTS: i32 = 1000;

/// `resemblance` is the profile's own judgement of the requests.
pub fn score<'a>(
    profile: &Profile,
    resemblance: u8,
    readings: impl Iterator<Item = &'a Reading>,
) -> u8 {
    let of_reading = |reading: &Reading| {
        let cells = reading.cell_voltages.iter().flatten();
        // A dead cell or two is possible.
        let has_odd_cells =
            cells.filter(|&&it| it < MIN_MILLIVOLTS).count() * 4 > reading.cell_voltages.len();
        match reading.voltage_matches_cells() {
            Some(true) if !has_odd_cells => PROVEN,
            Some(_) => 0,
            None if profile.map.is_none() || has_odd_cells || !reading.doubts.is_empty() => 0,
            None if soc_matches_capacity(reading) == Some(true) => PLAUSIBLE,
            None => POSSIBLE,
        }
    };
    readings.map(of_reading).fold(resemblance, u8::max)
}

fn soc_matches_capacity(reading: &Reading) -> Option<bool> {
    let share = reading.number(Quantity::Remaining)? / reading.number(Quantity::FullCapacity)?;
    Some(
        share > 0.0
            && (share * 100.0 - reading.number(Quantity::Soc)?).abs() <= SOC_TOLERANCE_PERCENT,
    )
}

pub enum Verdict<T> {
    One(T),
    /// These profiles fit equally well, or only by a few values.
    Unsure(Vec<Arc<Profile>>),
    None,
}

impl<T> Verdict<T> {
    /// Each candidate comes with its profile and its score.
    pub fn of(mut candidates: Vec<(Arc<Profile>, u8, T)>) -> Self {
        candidates.retain(|(profile, score, _)| profile.map.is_none() || *score > 0);
        let is_weak = |profile: &Profile, score| profile.map.is_some() && score < PLAUSIBLE;
        if candidates
            .iter()
            .any(|(profile, score, _)| !is_weak(profile, *score))
        {
            candidates.retain(|(profile, score, _)| !is_weak(profile, *score));
        }
        let best = candidates.iter().map(|&(_, score, _)| score).max();
        candidates.retain(|&(_, score, _)| Some(score) == best);
        match &candidates[..] {
            [] => Self::None,
            [(profile, score, _)] if !is_weak(profile, *score) => candidates
                .pop()
                .map_or(Self::None, |(.., it)| Self::One(it)),
            _ => Self::Unsure(
                candidates
                    .into_iter()
                    .map(|(profile, ..)| profile)
                    .collect(),
            ),
        }
    }
}

/// What to tell the user about a [`Verdict::Unsure`].
pub fn unsure(address: u8, profiles: &[Arc<Profile>]) -> String {
    let names = Vec::from_iter(profiles.iter().map(|profile| profile.name.as_str())).join(" or ");
    format!(
        "address {address} may be {names}, but its kind cannot be told from these values; name it with --profile"
    )
}
