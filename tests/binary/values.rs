//! Values that must not be shown as a battery's.

use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::support::*;

fn has_reason(words: &str) -> impl Fn(&Value) -> bool {
    move |slot| {
        slot["reason"]
            .as_str()
            .is_some_and(|reason| reason.contains(words))
    }
}

/// Thirty registers that begin with these, and go on with cells of 3.5 V from register
/// `cells_from`.
fn other_make(head: &[u16], cells_from: usize) -> Contents {
    let word = |at: usize| {
        head.get(at)
            .copied()
            .unwrap_or(if at >= cells_from { 3500 } else { 0 })
    };
    Contents {
        analog: (0..30).map(word).collect(),
        ..Contents::healthy()
    }
}

#[test]
fn a_pack_of_another_make_gives_no_reading_and_the_reason_asks_about_the_profile() {
    let others = [
        // These begin with the current and the voltage, while discharging and while charging.
        other_make(&[0xFF9C, 5600, 80, 100, 400, 500, 500], 15),
        other_make(&[5000, 5600, 80, 100, 400, 500, 500], 15),
        // This begins with the voltage and a current of 0.16 A.
        other_make(&[5000, 16], 2).with(&[
            (18, 25),
            (19, 27),
            (20, 24),
            (21, 97),
            (22, 100),
            (23, 100),
            (24, 97),
        ]),
        other_make(&[], 30),
    ];
    for other in others {
        let slot = Slot::new(other);
        let gateway = Gateway::start(&port(slot.path(), "tower", ""));
        gateway.slot(has_reason("is the profile right"));
        assert_eq!(gateway.metric("battery_readings_total"), 0.0);
    }
}

#[test]
fn a_tower_pack_is_no_pcs() {
    let slot = Slot::new(Contents::healthy());
    Gateway::start(&port(slot.path(), "pcs", "")).slot(has_reason("is the profile right"));
}

#[test]
fn one_impossible_value_is_absent_but_a_fire_and_a_dead_cell_are_shown() {
    let slot = Slot::new(Contents::healthy().with(&[
        (29, 0x4B41),
        (8, 450),
        (9, 0),
        (10, 0xFFFF),
        (4, -5),
    ]));
    let gateway = Gateway::start(&port(
        slot.path(),
        "tower",
        "register_4 = 'discharge_current'",
    ));
    let pack = gateway.online();
    let keys = [
        "cell_temperature_max_c",
        "board_temperature_c",
        "cell_voltage_min_v",
        "cell_voltage_max_v",
        "current_a",
    ];
    assert_eq!(
        json!(keys.map(|key| &pack[key])),
        json!([null, 450, 0, 3.332, 0.05])
    );
    assert_eq!(
        json!(pack["cell_voltages_v"].as_array().unwrap()[..3]),
        json!([0, null, 3.322])
    );
    assert_eq!(gateway.scada().read(1, 1002, 2), Ok(vec![0xFFFF, 0xFFFF]));
    assert_eq!(
        metric(
            &gateway.metrics(),
            "cell_voltage_volts{battery=\"slot\",cell=\"2\""
        ),
        None
    );
}

#[test]
fn a_merged_string_has_both_inputs_alarms_and_the_time_of_its_first_read() {
    let mut module = Omara::new([2, 2]);
    module.registers.extend([(0x150F, 1), (0x0304, 4)]);
    let module = module.plug_in();
    let (broker, path) = (Broker::start(), &module.path);
    let _gateway = Gateway::start(&(broker.table("") + &port(path, "omara", "crc = 'omara'")));
    let state = broker.first("slot/state", |_| true);
    assert_eq!(state["alarms"], json!([{"code": "current_high"}]));
    // Six reads of blocks follow the read of the current, half a second apart.
    let time = humantime::parse_rfc3339(state["time"].as_str().unwrap()).unwrap();
    assert!(SystemTime::now().duration_since(time).unwrap() > Duration::from_millis(2900));
}

#[test]
fn an_exception_on_channel_2_leaves_channel_1_online() {
    let mut module = Omara::new([2, 2]);
    let module = Device::new(move |request| match request[2..4] {
        [0..=2, 0x41] => at_once(sealed_from(0x4141, &[1, 0x83, 5])),
        _ => at_once(module.answer(request)),
    });
    let second = "[[port.battery]]\nname = 'second'\nprofile = 'omara'\nchannel = 2";
    let gateway = Gateway::start(&port(&module.path, "omara", second));
    gateway.slot(|slot| slot["seq"] == 2);
    assert_eq!(
        gateway.battery("second")["reason"],
        "exception 05: no answer from the sensor"
    );
}
