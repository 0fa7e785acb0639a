//! The bytes in which summaries, curves and totals are stored. They are part of the file's format,
//! so each is written from plain tuples, and not from a type that may change.
//!
//! The encoding is postcard's, followed by a CRC-16. SQLite itself does not notice a changed byte
//! within a value.

use crc::{CRC_16_IBM_SDLC, Crc};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::summary::{Stats, Summary};
use crate::hub::SavedTotals;
use crate::model::CurvePoint;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_SDLC);

/// The step from the key before, the count, the minimum, the maximum less the minimum, and the sum
/// less the count times the minimum. These are small numbers, and so take few bytes.
type StoredStats = (u16, u64, i32, u32, u64);

fn encode(value: &impl Serialize) -> Vec<u8> {
    // Numbers and vectors can always be written. An empty value would be read as a damaged one.
    postcard::ser_flavors::crc::to_allocvec_u16(value, CRC.digest()).unwrap_or_default()
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::de_flavors::crc::from_bytes_u16(bytes, CRC.digest()).ok()
}

fn least_sum(count: u64, min: i32) -> i64 {
    count.cast_signed().wrapping_mul(min.into())
}

pub fn encode_summary(summary: &Summary) -> Vec<u8> {
    let mut last_key = 0;
    let stored = summary.0.iter().map(|(&key, stats)| -> StoredStats {
        let Stats {
            count,
            min,
            max,
            sum,
        } = *stats;
        let step = key - std::mem::replace(&mut last_key, key);
        let above = sum.wrapping_sub(least_sum(count, min)).cast_unsigned();
        (step, count, min, max.abs_diff(min), above)
    });
    encode(&Vec::from_iter(stored))
}

/// Adds a stored summary to another. A damaged one adds nothing, and so is a gap.
pub fn add_summary(summary: &mut Summary, bytes: &[u8]) {
    let mut key = 0_u16;
    let stored: Vec<StoredStats> = decode(bytes).unwrap_or_default();
    for (step, count, min, spread, above) in stored {
        key = key.saturating_add(step);
        let max = min.saturating_add_unsigned(spread);
        let sum = least_sum(count, min).wrapping_add_unsigned(above);
        summary.add(
            key,
            Stats {
                count,
                min,
                max,
                sum,
            },
        );
    }
}

pub fn encode_curves(points: &[CurvePoint]) -> Vec<u8> {
    let stored = points.iter().map(|it| (it.elapsed_s, &it.millivolts));
    encode(&Vec::from_iter(stored))
}

pub fn decode_curves(bytes: &[u8]) -> Option<Vec<CurvePoint>> {
    let stored: Vec<(u32, Vec<Option<u16>>)> = decode(bytes)?;
    let point = |(elapsed_s, millivolts)| CurvePoint {
        elapsed_s,
        millivolts,
    };
    Some(stored.into_iter().map(point).collect())
}

pub fn encode_totals(totals: &SavedTotals) -> Vec<u8> {
    encode(&(totals.counted, totals.ceilings))
}

pub fn decode_totals(bytes: &[u8]) -> Option<SavedTotals> {
    let (counted, ceilings) = decode(bytes)?;
    Some(SavedTotals { counted, ceilings })
}
