//! The gateway itself, on units 255 and 0 unless a battery has them. It always answers.

use std::sync::LazyLock;

use tokio::time::Instant;
use tokio_modbus::ExceptionCode;

use super::point::{HEAD, Point, Type, Window, check_range};
use super::units::Units;

const UNIT_IDS: usize = 256;

/// The gateway at one moment.
pub struct Snapshot<'a> {
    pub units: &'a Units,
    pub started: Instant,
    pub now: Instant,
}

type Element = fn(&Snapshot<'_>, usize) -> Option<i64>;

static MAP: LazyLock<[(Point, Element); 6]> = LazyLock::new(|| {
    [
        (
            Point::new("batteries", 0, Type::U16, "Batteries configured"),
            |gateway, _| Some(gateway.units.site.batteries.len() as i64),
        ),
        (
            Point::new("batteries_online", 1, Type::U16, "Batteries online"),
            |gateway, _| {
                Some(
                    gateway
                        .units
                        .site
                        .batteries
                        .iter()
                        .filter(|battery| battery.current(gateway.now).is_some())
                        .count() as i64,
                )
            },
        ),
        (
            Point::new("uptime_s", 2, Type::U32, "Since the gateway started").scaled(0, "s"),
            |gateway, _| {
                Some(
                    gateway
                        .now
                        .saturating_duration_since(gateway.started)
                        .as_secs() as i64,
                )
            },
        ),
        (
            Point::new(
                "mqtt_connected",
                4,
                Type::U16,
                "1 or 0; absent if MQTT is off",
            ),
            |gateway, _| {
                gateway
                    .units
                    .site
                    .mqtt
                    .as_ref()
                    .map(|mqtt| mqtt.problem.is_clear().into())
            },
        ),
        (
            Point::new("online", 1000, Type::U16, "1 or 0 for each unit id from 0").times(UNIT_IDS),
            |gateway, id| {
                Some(
                    gateway
                        .units
                        .battery(id)?
                        .current(gateway.now)
                        .is_some()
                        .into(),
                )
            },
        ),
        (
            Point::new(
                "age_s",
                2000,
                Type::U32,
                "Age of the last reading for each unit id from 0; also while offline",
            )
            .scaled(1, "s")
            .times(UNIT_IDS),
            |gateway, id| {
                Some(
                    gateway
                        .units
                        .battery(id)?
                        .view(gateway.now)
                        .age?
                        .as_millis() as i64
                        / 100,
                )
            },
        ),
    ]
});

pub fn points() -> impl Iterator<Item = &'static Point> {
    MAP.iter().map(|(point, _)| point)
}

impl Snapshot<'_> {
    pub fn read(&self, start: u16, count: u16) -> Result<Vec<u16>, ExceptionCode> {
        let mut window = Window::new(
            check_range(HEAD, points(), start, count)?,
            self.units.word_order,
        );
        for (point, element) in &*MAP {
            window.fill(point, |index| element(self, index));
        }
        Ok(window.words)
    }

    /// Bit n is set while unit n is online.
    pub fn read_bits(&self, start: u16, count: u16) -> Result<Vec<bool>, ExceptionCode> {
        let asked = check_range(0..UNIT_IDS, std::iter::empty(), start, count)?;
        Ok(asked
            .map(|id| {
                self.units
                    .battery(id)
                    .is_some_and(|battery| battery.current(self.now).is_some())
            })
            .collect())
    }
}
