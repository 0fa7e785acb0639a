//! A battery's alarms as coils and discrete inputs.

use std::sync::LazyLock;

use tokio_modbus::ExceptionCode;

use super::point::{Point, Type, check_range};
use crate::model::{AlarmCode, MAX_CELLS, Sample};

/// The bits for whole-battery alarms, with room to grow.
const HEAD_LEN: usize = 32;
/// Per-cell code n starts at n + 1 times this.
const CELL_STRIDE: u16 = 1000;

static MAP: LazyLock<Vec<Point>> = LazyLock::new(|| {
    let of_battery = AlarmCode::ALL
        .iter()
        .map(|&code| Point::new(code.key(), code as u16, Type::Bit, code.title()));
    let of_cells = AlarmCode::PER_CELL.map(|code| {
        let description = format!("{}; one bit a cell", code.title());
        Point::new(
            code.key(),
            (code as u16 + 1) * CELL_STRIDE,
            Type::Bit,
            description,
        )
        .times(MAX_CELLS)
    });
    of_battery.chain(of_cells).collect()
});

pub fn points() -> impl Iterator<Item = &'static Point> {
    MAP.iter()
}

/// A bit cannot say "unknown", and 0 would say "no alarm", so unknown alarms are exception 04.
pub fn read(
    sample: Result<&Sample, ExceptionCode>,
    start: u16,
    count: u16,
) -> Result<Vec<bool>, ExceptionCode> {
    let asked = check_range(0..HEAD_LEN, points(), start, count)?;
    let alarms = sample?
        .reading
        .alarms
        .as_ref()
        .ok_or(ExceptionCode::ServerDeviceFailure)?;
    let addresses = alarms.iter().flat_map(|alarm| {
        let code = alarm.code as u16;
        [
            Some(code),
            alarm.cell.map(|cell| (code + 1) * CELL_STRIDE + cell - 1),
        ]
    });
    let mut bits = vec![false; asked.len()];
    for address in addresses
        .flatten()
        .map(usize::from)
        .filter(|address| asked.contains(address))
    {
        bits[address - asked.start] = true;
    }
    Ok(bits)
}
