//! Unit 255, and 0: the gateway itself. It always answers.

use std::sync::LazyLock;

use tokio::time::Instant;

use super::point::{Point, Type, Window, check_range};
use super::units::Reply;
use crate::hub::{Battery, Hub};

const UNIT_IDS: usize = 256;

type Element = fn(&Hub, usize, Instant) -> Option<i64>;

static MAP: LazyLock<[(Point, Element); 6]> = LazyLock::new(|| {
    [
        (Point::new("batteries", 0, Type::U16, "Batteries configured"), |hub, _, _| Some(hub.batteries.len() as i64)),
        (Point::new("batteries_online", 1, Type::U16, "Batteries online"), |hub, _, now| {
            Some(hub.batteries.iter().filter(|battery| battery.current(now).is_some()).count() as i64)
        }),
        (Point::new("uptime_s", 2, Type::U32, "Since the gateway started").scaled(0, "s"), |hub, _, now| {
            Some(now.saturating_duration_since(hub.started).as_secs() as i64)
        }),
        (Point::new("mqtt_connected", 4, Type::U16, "1 or 0; absent if MQTT is off"), |hub, _, _| {
            hub.mqtt.as_ref().map(|mqtt| mqtt.problem.is_clear().into())
        }),
        (Point::new("online", 1000, Type::U16, "1 or 0 for each unit id from 0").times(UNIT_IDS), |hub, id, now| {
            Some(unit(hub, id)?.current(now).is_some().into())
        }),
        (
            Point::new("age_s", 2000, Type::U32, "Age of the last reading for each unit id from 0; also while offline")
                .scaled(1, "s")
                .times(UNIT_IDS),
            |hub, id, now| Some(unit(hub, id)?.view(now).age?.as_millis() as i64 / 100),
        ),
    ]
});

fn unit(hub: &Hub, id: usize) -> Option<&Battery> {
    let id = Some(u8::try_from(id).ok()?);
    let mut batteries = hub.batteries.iter().map(|battery| &**battery);
    batteries.find(|battery| battery.identity.unit_id == id || battery.identity.native_unit_id == id)
}

pub fn points() -> impl Iterator<Item = &'static Point> {
    MAP.iter().map(|(point, _)| point)
}

pub fn read(hub: &Hub, start: u16, count: u16, now: Instant) -> Reply<Vec<u16>> {
    let mut window = Window::onto(points(), start, count)?;
    for (point, element) in &*MAP {
        window.fill(point, |index| element(hub, index, now));
    }
    Ok(window.words)
}

/// Bit n is set while unit n is online.
pub fn read_bits(hub: &Hub, start: u16, count: u16, now: Instant) -> Reply<Vec<bool>> {
    let asked = check_range(0..UNIT_IDS, std::iter::empty(), start, count)?;
    Ok(asked.map(|id| unit(hub, id).is_some_and(|battery| battery.current(now).is_some())).collect())
}
