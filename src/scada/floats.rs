//! The float map: each number of the common map, in its unit, for clients that take only floats.

use std::sync::LazyLock;

use tokio::time::Instant;
use tokio_modbus::ExceptionCode;

use super::common::{self, Source};
use super::point::{HEAD, Point, Type, Window, check_range};
use crate::config::WordOrder;
use crate::model::{Decimal, Sample};

/// A float's address is its number's address plus this.
pub const BASE: u16 = 10_000;
/// A float holds every whole number below this.
const MAX_EXACT: i64 = 1 << 24;

/// Each float, with its number's source and decimals.
static MAP: LazyLock<Vec<(Point, Source, u8)>> = LazyLock::new(|| {
    let numbers = common::MAP
        .iter()
        .filter(|(point, _)| point.kind != Type::Text);
    let float = |(point, source): &(Point, Source)| {
        let limit = match source {
            Source::Seq => "; starts again from 0 at 16777216",
            Source::Time => "; rounded to 128 s",
            Source::Alarms | Source::Warnings => "; NaN if a float cannot hold these bits",
            _ => "",
        };
        let (name, description) = (
            format!("{}_f32", point.name),
            format!("{} as a float{limit}", point.name),
        );
        let float = Point::new(name, BASE + point.address, Type::F32, description);
        (
            float.scaled(0, point.unit).times(point.count.into()),
            *source,
            point.decimals,
        )
    };
    numbers.map(float).collect()
});

pub fn points() -> impl Iterator<Item = &'static Point> {
    MAP.iter().map(|(point, ..)| point)
}

pub fn read(
    sample: Result<&Sample, ExceptionCode>,
    start: u16,
    count: u16,
    order: WordOrder,
    now: Instant,
) -> Result<Vec<u16>, ExceptionCode> {
    let head = usize::from(BASE)..usize::from(BASE) + HEAD.end;
    let (mut window, sample) = (
        Window::new(check_range(head, points(), start, count)?, order),
        sample?,
    );
    for &(ref point, source, decimals) in &*MAP {
        window.fill(point, |index| {
            let counts = || common::element(sample, source, index, now);
            let value = match source {
                Source::Total(total) => sample.totals.all()[total]?,
                Source::Seq => Decimal::new(counts()? % MAX_EXACT, 0),
                // Rounding would hide an alarm, or show one that is not there.
                Source::Alarms | Source::Warnings => {
                    Decimal::new(counts().filter(|&bits| bits as f32 as i64 == bits)?, 0)
                }
                _ => Decimal::new(counts()?, decimals),
            };
            Some((value.to_f64() as f32).to_bits().into())
        });
    }
    Ok(window.words)
}
