use tokio::time::advance;

use super::*;
use crate::model::{Alarm, AlarmCode, EventKind, Reading};

const STALE_AFTER: Duration = Duration::from_secs(5);

fn battery() -> Arc<Battery> {
    battery_of(&mut Hub::new("test"))
}

fn battery_of(hub: &mut Hub) -> Arc<Battery> {
    let identity = Description { name: "slot".into(), ..Description::default() };
    hub.add_battery(identity, STALE_AFTER)
}

fn publish(battery: &Battery, serial: &str, alarms: Option<&[AlarmCode]>) {
    let mut reading = Reading::default();
    reading.serial = Some(serial.to_owned());
    reading.alarms = alarms.map(|codes| codes.iter().copied().map(Alarm::of_battery).collect());
    battery.publish(reading, Instant::now(), STALE_AFTER);
}

fn story(battery: &Battery) -> Vec<String> {
    let tell = |event: &Arc<crate::model::Event>| {
        let json = serde_json::to_value(event).unwrap();
        format!("{} {}", json["serial"].as_str().unwrap(), json["type"].as_str().unwrap())
    };
    battery.recent_events().iter().map(tell).collect()
}

#[tokio::test(start_paused = true)]
async fn a_reading_is_not_served_once_stale_even_before_the_sweep() {
    let battery = battery();
    publish(&battery, "A", None);
    battery.report_trouble("no answer".to_owned());
    advance(STALE_AFTER - Duration::from_millis(1)).await;
    assert!(battery.current(Instant::now()).is_some());
    advance(Duration::from_millis(1)).await;
    assert_eq!(battery.view(Instant::now()).current.unwrap_err(), "no answer");
    battery.expire(Instant::now());
    assert_eq!(battery.recent_events()[1].kind, EventKind::Offline { reason: "no answer".to_owned() });
}

#[tokio::test(start_paused = true)]
async fn a_swap_during_an_outage_is_seen_and_each_alarm_stays_with_its_pack() {
    let battery = battery();
    publish(&battery, "A", Some(&[AlarmCode::ShortCircuit]));
    advance(STALE_AFTER).await;
    publish(&battery, "B", Some(&[AlarmCode::ShortCircuit]));
    let expected =
        ["A online", "A alarm_raised", "A offline", "B online", "A alarm_cleared", "B swapped", "B alarm_raised"];
    assert_eq!(story(&battery), expected);
}

#[test]
fn unknown_alarms_clear_nothing() {
    let battery = battery();
    for alarms in [Some(&[AlarmCode::ShortCircuit][..]), None, Some(&[AlarmCode::ShortCircuit]), Some(&[])] {
        publish(&battery, "A", alarms);
    }
    assert_eq!(story(&battery), ["A online", "A alarm_raised", "A alarm_cleared"]);
}

#[tokio::test(start_paused = true)]
async fn what_does_not_fit_the_queue_is_counted() {
    let mut hub = Hub::new("test");
    let changes = hub.subscribe();
    let battery = battery_of(&mut hub);
    // The first reading comes with an `online` event.
    (0..CHANGES_QUEUED + 2).for_each(|_| publish(&battery, "A", None));
    publish(&battery, "B", None);
    assert_eq!((changes.len(), hub.dropped.readings.get(), hub.dropped.events.get()), (CHANGES_QUEUED, 4, 1));
}
