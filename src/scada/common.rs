//! The common register map: the same for every battery, whatever its profile.

use std::sync::LazyLock;

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_modbus::ExceptionCode;

use super::point::{HEAD, Point, Type, Window, check_range, text_word};
use crate::config::WordOrder;
use crate::model::{
    Alarm, AlarmCode, FindingCode, Level, MAX_CELLS, MAX_SERIAL_LEN, Quantity, Reading, Sample,
    Spec, Status, Totals, Unit,
};

/// With more decimals, a total would start again from 0 too soon.
const TOTAL_DECIMALS: u8 = 3;

#[derive(Debug, Clone, Copy)]
pub enum Source {
    Status,
    Seq,
    Time,
    Age,
    Alarms,
    Warnings,
    Quantity(Quantity),
    /// A position in [`Totals::SPECS`].
    Total(usize),
    Findings,
    Serial,
    Profile,
    Revision,
    CellVoltages,
    CellTemperatures,
    CellAlarms,
}

pub static MAP: LazyLock<Vec<(Point, Source)>> = LazyLock::new(|| {
    let statuses = Status::ALL
        .map(|status| format!("{} {}", status as u8, status.key()))
        .join("; ");
    let cell_bits = AlarmCode::PER_CELL
        .map(|code| format!("bit {} {}", code as u8, code.key()))
        .join("; ");
    let mut map = vec![
        (Point::new("status", 0, Type::U16, statuses), Source::Status),
        (
            Point::new(
                "seq",
                2,
                Type::U32,
                "Counts the readings since the gateway started",
            ),
            Source::Seq,
        ),
        (
            Point::new(
                "time",
                4,
                Type::U32,
                "When it was read: Unix time; absent while the clock is not set",
            )
            .scaled(0, "s"),
            Source::Time,
        ),
        (
            Point::new("age_s", 6, Type::U32, "How long ago it was read").scaled(3, "s"),
            Source::Age,
        ),
        (
            Point::new(
                "alarms",
                8,
                Type::U32,
                "Bit n is set while the alarm with coil address n is raised",
            ),
            Source::Alarms,
        ),
        (
            Point::new(
                "warnings",
                72,
                Type::U32,
                "The bits of alarms that the device gives only as a warning and not as a protection",
            ),
            Source::Warnings,
        ),
        (
            Point::new(
                "profile_name",
                200,
                Type::Text,
                "The configured profile in full",
            )
            .times(16),
            Source::Profile,
        ),
        (
            Point::new("serial", 80, Type::Text, "The device's id").times(MAX_SERIAL_LEN / 2),
            Source::Serial,
        ),
        (
            Point::new(
                "profile",
                112,
                Type::Text,
                "The first 8 characters of the configured profile",
            )
            .times(4),
            Source::Profile,
        ),
        (
            Point::new(
                "revision",
                116,
                Type::Text,
                "The device's protocol revision",
            )
            .times(2),
            Source::Revision,
        ),
        (
            measurement(&Spec::CELL_VOLTAGES).times(MAX_CELLS),
            Source::CellVoltages,
        ),
        (
            measurement(&Spec::CELL_TEMPERATURES).times(MAX_CELLS),
            Source::CellTemperatures,
        ),
        (
            Point::new("cell_alarms", 3000, Type::U16, cell_bits).times(MAX_CELLS),
            Source::CellAlarms,
        ),
    ];
    map.extend(
        Quantity::ALL
            .iter()
            .map(|&quantity| (measurement(quantity.spec()), Source::Quantity(quantity))),
    );
    map.extend(
        Totals::SPECS
            .iter()
            .enumerate()
            .map(|(index, spec)| (total(spec), Source::Total(index))),
    );
    let finding_bits = FindingCode::ALL.map(|code| format!("bit {} {}", code as u8, code.key()));
    map.push((
        Point::new("findings", 64, Type::U32, finding_bits.join("; ")),
        Source::Findings,
    ));
    map.sort_by_key(|(point, _)| point.address);
    map
});

/// All are 32 bits wide, so that no value that a device can send overflows or looks absent.
fn measurement(spec: &Spec) -> Point {
    let is_flow = spec.signed && matches!(spec.unit, Unit::Ampere | Unit::Watt);
    let description = format!(
        "{}{}",
        spec.title,
        if is_flow {
            "; positive while charging"
        } else {
            ""
        }
    );
    let kind = if spec.signed { Type::I32 } else { Type::U32 };
    Point::new(spec.key, spec.register, kind, description).scaled(spec.decimals, spec.unit.symbol())
}

fn total(spec: &Spec) -> Point {
    let description = format!(
        "{}; starts again from 0 after 4294967294 counts",
        spec.title
    );
    Point::new(spec.key, spec.register, Type::U32, description)
        .scaled(TOTAL_DECIMALS, spec.unit.symbol())
}

pub fn points() -> impl Iterator<Item = &'static Point> {
    MAP.iter().map(|(point, _)| point)
}

/// One battery's map. Clients read its first registers many times for each reading, so those are
/// cached.
pub struct CommonMap {
    order: WordOrder,
    /// The reading's `seq`, and its first registers.
    head: Mutex<(u64, Vec<u16>)>,
}

impl CommonMap {
    pub fn new(order: WordOrder) -> Self {
        Self {
            order,
            head: Mutex::default(),
        }
    }

    /// A wrong address is reported before an offline battery, because that error is permanent.
    pub fn read(
        &self,
        sample: Result<&Sample, ExceptionCode>,
        start: u16,
        count: u16,
        now: Instant,
    ) -> Result<Vec<u16>, ExceptionCode> {
        let mut window = Window::new(check_range(HEAD, points(), start, count)?, self.order);
        let sample = sample?;
        let mut head = self.head.lock();
        if head.0 != sample.seq {
            *head = (
                sample.seq,
                fill(Window::new(HEAD, self.order), &MAP, sample, now),
            );
        }
        let Some(kept) = head.1.get(window.asked.clone()) else {
            return Ok(fill(window, &MAP, sample, now));
        };
        window.words.copy_from_slice(kept);
        let age = MAP.iter().find(|(_, source)| matches!(source, Source::Age));
        Ok(fill(
            window,
            age.map_or(&[], std::slice::from_ref),
            sample,
            now,
        ))
    }
}

fn fill(mut window: Window, rows: &[(Point, Source)], sample: &Sample, now: Instant) -> Vec<u16> {
    for (point, source) in rows {
        window.fill(point, |index| element(sample, *source, index, now));
    }
    window.words
}

pub fn element(sample: &Sample, source: Source, index: usize, now: Instant) -> Option<i64> {
    let reading = &sample.reading;
    let text = |text: Option<&str>| Some(text_word(text.unwrap_or_default(), index).into());
    match source {
        Source::Status => reading.status.map(|status| status as i64),
        Source::Seq => Some((sample.seq % u64::from(u32::MAX)) as i64),
        Source::Time => sample
            .time
            .since_epoch()
            .as_secs()
            .try_into()
            .ok()
            .filter(|_| sample.time.is_possible()),
        Source::Age => now
            .saturating_duration_since(sample.read_at)
            .as_millis()
            .try_into()
            .ok(),
        Source::Alarms => alarm_mask(reading, |_| true),
        Source::Warnings => {
            let others = alarm_mask(reading, |alarm| alarm.level != Some(Level::Warning))?;
            Some(alarm_mask(reading, |_| true)? & !others)
        }
        Source::Quantity(quantity) => reading.get(quantity).map(|value| value.counts),
        Source::Total(index) => sample.totals.all()[index]
            .map(|total| total.counts_at(TOTAL_DECIMALS) % i64::from(u32::MAX)),
        Source::Findings => Some(
            sample
                .findings
                .iter()
                .fold(0, |mask, finding| mask | 1 << finding.code() as u8),
        ),
        Source::Serial => text(reading.serial.as_deref()),
        Source::Profile => text(Some(&sample.battery.profile)),
        Source::Revision => text(reading.revision),
        Source::CellVoltages => reading.cell_voltages.get(index)?.map(i64::from),
        Source::CellTemperatures => reading.cell_temperatures.get(index)?.map(i64::from),
        Source::CellAlarms => alarm_mask(reading, |alarm| alarm.cell == Some(index as u16 + 1))
            .filter(|&mask| mask != 0 || index < reading.cell_voltages.len()),
    }
}

/// Bit n is set if one of the chosen alarms has code n.
pub fn alarm_mask(reading: &Reading, chosen: impl Fn(&Alarm) -> bool) -> Option<i64> {
    let alarms = reading
        .alarms
        .as_ref()?
        .iter()
        .filter(|alarm| chosen(alarm));
    Some(alarms.fold(0, |mask, alarm| mask | 1 << alarm.code as u8))
}
