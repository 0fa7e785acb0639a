use tokio::time::advance;

use super::*;
use crate::model::{Alarm, AlarmCode, EventKind, Quantity, Reading};

const STALE_AFTER: Duration = Duration::from_secs(5);

fn battery() -> Arc<Battery> {
    battery_of(&Hub::new("test"))
}

fn battery_of(hub: &Hub) -> Arc<Battery> {
    let description = Description {
        name: "slot".into(),
        ..Description::default()
    };
    hub.new_battery(description, STALE_AFTER)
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
        format!(
            "{} {}",
            json["serial"].as_str().unwrap(),
            json["type"].as_str().unwrap()
        )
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
    assert_eq!(
        battery.view(Instant::now()).current.unwrap_err(),
        "no answer"
    );
    battery.expire(Instant::now());
    assert_eq!(
        battery.recent_events()[1].kind,
        EventKind::Offline {
            reason: "no answer".to_owned()
        }
    );
}

#[test]
fn two_readings_of_one_moment_get_different_times() {
    let (battery, read_at) = (battery(), Instant::now());
    let stale_after = Duration::from_secs(3600);
    let mut times = Vec::from_iter((0..3).map(|_| {
        battery.publish(Reading::default(), read_at, stale_after);
        battery.current(read_at).unwrap().time.to_string()
    }));
    times.dedup();
    assert_eq!(times.len(), 3, "{times:?}");
}

#[tokio::test(start_paused = true)]
async fn a_swap_during_an_outage_is_seen_and_each_alarm_stays_with_its_pack() {
    let battery = battery();
    publish(&battery, "A", Some(&[AlarmCode::ShortCircuit]));
    advance(STALE_AFTER).await;
    publish(&battery, "B", Some(&[AlarmCode::ShortCircuit]));
    let expected = [
        "A online",
        "A alarm_raised",
        "A offline",
        "B online",
        "A alarm_cleared",
        "B swapped",
        "B alarm_raised",
    ];
    assert_eq!(story(&battery), expected);
}

#[test]
fn unknown_alarms_clear_nothing() {
    let battery = battery();
    for alarms in [
        Some(&[AlarmCode::ShortCircuit][..]),
        None,
        Some(&[AlarmCode::ShortCircuit]),
        Some(&[]),
    ] {
        publish(&battery, "A", alarms);
    }
    assert_eq!(
        story(&battery),
        ["A online", "A alarm_raised", "A alarm_cleared"]
    );
}

#[tokio::test(start_paused = true)]
async fn what_does_not_fit_one_subscribers_queue_is_counted_and_still_reaches_the_other() {
    use super::subscribers::MAX_QUEUED;
    let (hub, [slow_dropped, quick_dropped]) = (Hub::new("test"), <[Arc<Dropped>; 2]>::default());
    let (slow, mut quick) = (
        hub.subscribe(Arc::clone(&slow_dropped)),
        hub.subscribe(Arc::clone(&quick_dropped)),
    );
    let (battery, mut received) = (battery_of(&hub), 0);
    // The first reading comes with an `online` event, and the last with a `swapped` event.
    for serial in std::iter::repeat_n("A", MAX_QUEUED + 2).chain(["B"]) {
        publish(&battery, serial, None);
        received += std::iter::from_fn(|| quick.try_recv().ok()).count();
    }
    assert_eq!(
        (
            slow.len(),
            slow_dropped.readings.get(),
            slow_dropped.events.get()
        ),
        (MAX_QUEUED, 4, 1)
    );
    assert_eq!((received, quick_dropped.total()), (MAX_QUEUED + 5, 0));
}

/// Publishes a discharge of 36 A, once a second.
async fn discharge(battery: &Battery, seconds: u32, stale_after: Duration) {
    for _ in 0..=seconds {
        let mut reading = Reading::default();
        reading.serial = Some("A".to_owned());
        reading.set(Quantity::Current, Some(-36), 0);
        battery.publish(reading, Instant::now(), stale_after);
        advance(Duration::from_secs(1)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_silence_or_a_swap_ends_the_record_and_adds_nothing_however_long_stale_after_is() {
    let (battery, hour) = (battery(), Duration::from_secs(3600));
    for stale_after in [STALE_AFTER, hour] {
        discharge(&battery, 100, stale_after).await;
        advance(Duration::from_secs(60)).await;
    }
    discharge(&battery, 100, hour).await;
    battery.retire();
    let records = battery
        .recent_events()
        .into_iter()
        .filter_map(|event| match &event.kind {
            EventKind::Record(record) => Some(format!("{} Ah, {:?}", record.ah, record.reason)),
            _ => None,
        });
    assert_eq!(
        Vec::from_iter(records),
        ["1 Ah, Offline", "1 Ah, Offline", "1 Ah, Swap"]
    );
    let total = battery.view(Instant::now()).totals.discharged.ah.unwrap();
    assert!((total - 3.0).abs() < 1e-9, "{total}");
}
