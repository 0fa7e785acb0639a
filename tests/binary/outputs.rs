//! The makers' bytes, from the wire to all three outputs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

const TOTALS: [&str; 4] = [
    "charged_ah",
    "discharged_ah",
    "charged_kwh",
    "discharged_kwh",
];

/// Each row of `cellbridge map` as the server gives it, in engineering units; null where absent.
fn read_map(gateway: &Gateway) -> Value {
    let (mut scada, mut values) = (gateway.scada(), json!({}));
    for row in cellbridge(&["map", "--format", "csv"]).1.lines().skip(1) {
        let [name, address, kind, scale, _, count, _] = row.split(',').collect::<Vec<_>>()[..]
        else {
            panic!("{row}")
        };
        if kind == "f32" {
            continue;
        }
        let (address, count): (u16, u16) = (address.parse().unwrap(), count.parse().unwrap());
        let (width, scale) = (
            if kind.ends_with("32") { 2 } else { 1 },
            scale.parse::<f64>().unwrap(),
        );
        let elements =
            (0..count).map(|index| scada.read(1, address + index * width, width).unwrap());
        if kind == "string" {
            let text =
                String::from_utf8(elements.flatten().flat_map(u16::to_be_bytes).collect()).unwrap();
            values[name] = Some(text.trim_end_matches('\0'))
                .filter(|text| !text.is_empty())
                .into();
            continue;
        }
        let number = |words: Vec<u16>| match (
            kind,
            words
                .iter()
                .fold(0, |raw, &word| raw << 16 | u32::from(word)),
        ) {
            ("u16", 0xFFFF) | ("u32", 0xFFFF_FFFF) | ("i32", 0x8000_0000) => None,
            ("i32", raw) => Some(f64::from(raw.cast_signed()) / (1.0 / scale).round()),
            (_, raw) => Some(f64::from(raw) / (1.0 / scale).round()),
        };
        let numbers: Vec<f64> = elements.filter_map(number).collect();
        values[name] = if count == 1 || numbers.is_empty() {
            numbers.first().copied().into()
        } else {
            numbers.into()
        };
    }
    values
}

fn floats(value: &Value) -> Value {
    match value {
        Value::Array(all) => all
            .iter()
            .filter(|cell| !cell.is_null())
            .map(floats)
            .collect(),
        _ => value.as_f64().map_or(value.clone(), Value::from),
    }
}

/// The first state, once the registers and the API are seen to agree with it on every key.
fn agreed_state(gateway: &Gateway, broker: &Broker) -> Value {
    let state = broker.first("slot/state", |_| true);
    let (registers, api) = (read_map(gateway), gateway.online());
    assert_eq!(registers["profile_name"], state["profile"]);
    for (key, value) in registers.as_object().unwrap() {
        // These are coded differently in the registers, or change with each reading.
        let differs = [
            "status",
            "seq",
            "time",
            "age_s",
            "alarms",
            "cell_alarms",
            "warnings",
            "profile_name",
            "findings",
        ];
        if !differs.contains(&key.as_str()) && !TOTALS.contains(&key.as_str()) {
            assert_eq!(
                (value, &api[key]),
                (&floats(&state[key]), &state[key]),
                "{key}"
            );
        }
    }
    state
}

fn serve(device: &Device, profile: &str) -> (Gateway, Broker) {
    let broker = Broker::start();
    (
        Gateway::start(&(broker.table("") + &port(&device.path, profile, "stale_after = '60s'"))),
        broker,
    )
}

#[test]
fn the_v2_example_comes_out_alike_on_all_three_outputs() {
    let pack = Pack::v2().plug_in();
    let (gateway, broker) = serve(&pack, "tower");
    let mut state = agreed_state(&gateway, &broker);
    let time = state.as_object_mut().unwrap().remove("time").unwrap();
    assert!(
        humantime::parse_rfc3339(time.as_str().unwrap()).is_ok()
            && time.as_str().unwrap().len() == 24
    );
    let cells = |code, cells: [u8; 4]| cells.map(|cell| json!({"code": code, "cell": cell}));
    let alarms = ["cell_imbalance", "short_circuit", "internal_communication"]
        .map(|code| json!({"code": code}));
    let alarms = [
        &alarms[..],
        &cells("cell_overvoltage", [5, 8, 11, 20]),
        &cells("cell_undervoltage", [5, 11, 17, 20]),
    ]
    .concat();
    let expected = json!({
        "battery": "slot", "profile": "tower", "serial": "BT106002004TTNY200224002", "revision": "2.0", "seq": state["seq"],
        "status": "fault", "voltage_v": 66.55, "current_a": 0, "power_w": 0, "soc_percent": 90, "soh_percent": 90,
        "remaining_ah": 16.3, "cell_count": 20, "cell_voltage_min_v": 3.322, "cell_voltage_max_v": 3.332,
        "cell_temperature_min_c": 28, "cell_temperature_max_c": 29, "ambient_temperature_c": 29, "board_temperature_c": 29,
        "cell_voltages_v": [3.325, 3.325, 3.322, 3.322, 3.322, 3.323, 3.326, 3.326, 3.326, 3.325, 3.323, 3.325, 3.325, 3.323,
                            3.323, 3.329, 3.331, 3.332, 3.331, 3.331],
        "alarms": alarms, "findings": [], "charged_ah": 0, "discharged_ah": 0, "charged_kwh": 0, "discharged_kwh": 0,
    });
    assert_eq!(state, expected);
    until("an event for each alarm", || {
        broker
            .all("slot/event")
            .iter()
            .filter(|it| it["type"] == "alarm_raised")
            .count()
            == 11
    });

    let (metrics, mut scada) = (gateway.metrics(), gateway.scada());
    let series = [
        ("battery_voltage_volts{battery=\"slot\"}", 66.55),
        ("battery_remaining_coulombs", 16.3 * 3600.0),
        ("battery_soc_ratio", 0.9),
        ("cell_voltage_volts{battery=\"slot\",cell=\"18\"}", 3.332),
        (
            "battery_alarm{battery=\"slot\",code=\"short_circuit\"}",
            1.0,
        ),
        (
            "battery_alarm{battery=\"slot\",code=\"charge_overcurrent\"}",
            0.0,
        ),
    ];
    series
        .into_iter()
        .for_each(|(series, value)| assert_eq!(metric(&metrics, series), Some(value), "{series}"));
    assert_eq!(metrics.matches("BT106002004TTNY200224002").count(), 1);
    assert_eq!(
        (scada.read(1, 0, 1), scada.read(1, 8, 2)),
        (Ok(vec![5]), Ok(vec![0, 0x4093]))
    );
    assert_eq!(scada.call(1, &hex("02 00 00 00 11")), hex("02 03 93 40 00"));
    assert_eq!(scada.call(1, &hex("01 03 E8 00 14")), hex("01 03 90 04 08"));
    assert_eq!(
        scada.call(1, &hex("04 00 0A 00 02")),
        hex("04 04 00 00 19 FF")
    );
    let mut ages = std::collections::BTreeSet::new();
    until("the age to move within one reading", || {
        let head = scada.read(1, 2, 6).unwrap();
        ages.insert((head[1], head[5]));
        ages.iter().filter(|(seq, _)| *seq == head[1]).count() > 1
    });
    assert_eq!(scada.read(1, 40_000, 4), Ok(vec![0x5375, 0x6E53, 1, 66]));
}

#[test]
fn the_other_two_id_lengths_come_out_too() {
    let long = Pack::of(&[makers::V2_ID_28, makers::V2_ID_24, makers::V2_ANALOG]);
    for (pack, expected) in [
        (Pack::v1(), json!(["KAM123456", 60, 17, null, "fault"])),
        (
            long,
            json!(["BT106002004NYYZTTHD200224002", 66.55, 20, 90, null]),
        ),
    ] {
        let pack = pack.plug_in();
        let (gateway, broker) = serve(&pack, "tower");
        let state = agreed_state(&gateway, &broker);
        assert_eq!(
            json!(
                ["serial", "voltage_v", "cell_count", "soh_percent", "status"]
                    .map(|key| &state[key])
            ),
            expected
        );
    }
}

#[test]
fn a_merged_string_of_130_blocks_is_read_with_the_documents_requests_and_omaras_crc() {
    let mut module = Omara::new([65, 65]);
    module
        .registers
        .extend([(0x150F, 1), (0x0181, 0xFFFF), (0x0081, 0x8000)]);
    let module = module.plug_in();
    let (gateway, broker) = serve(&module, "omara");
    let state = agreed_state(&gateway, &broker);
    let keys = [
        "cell_count",
        "current_a",
        "cell_voltage_max_v",
        "cell_temperature_min_c",
        "soc_percent",
    ];
    assert_eq!(
        json!(keys.map(|key| &state[key])),
        json!([130, 1.2345, 14.78, 25, null])
    );
    assert_eq!(
        [
            &state["cell_voltages_v"][129],
            &state["cell_temperatures_c"][129]
        ],
        [&Value::Null; 2]
    );
    assert_eq!(
        metric(
            &gateway.metrics(),
            "cell_temperature_celsius{battery=\"slot\",cell=\"66\"}"
        ),
        Some(31.5)
    );
    assert!(makers::OMARA_VOLTAGES.iter().all(|request| {
        module
            .requests()
            .contains(&sealed_from(0x4141, &hex(request)))
    }));
}

#[test]
fn a_battery_that_stops_answering_goes_offline_everywhere_and_says_why() {
    let (is_there, broker) = (Arc::new(AtomicBool::new(true)), Broker::start());
    let answers = Arc::clone(&is_there);
    let pack = Device::new(move |request| {
        if answers.load(Relaxed) {
            at_once(Pack::v2().answer(request))
        } else {
            Vec::new()
        }
    });
    let gateway =
        Gateway::start(&(broker.table("") + &port(&pack.path, "tower", "native_unit_id = 2")));
    gateway.online();
    is_there.store(false, Relaxed);
    assert_eq!(
        broker.first("slot/event", |event| event["type"] == "offline")["reason"],
        "no answer"
    );
    assert_eq!(
        broker.texts("slot/availability").pop(),
        Some(("offline".to_owned(), true))
    );
    let (slot, metrics, mut scada) = (gateway.battery("slot"), gateway.metrics(), gateway.scada());
    assert_eq!(
        (&slot["reason"], &slot["voltage_v"], &slot["serial"]),
        (&json!("no answer"), &Value::Null, &Value::Null)
    );
    assert_eq!(
        (
            metric(&metrics, "battery_up"),
            metric(&metrics, "battery_voltage"),
            metric(&metrics, "cell_")
        ),
        (Some(0.0), None, None)
    );
    assert_eq!(
        [(1, 0), (1, 40_000), (2, 0), (3, 0)].map(|(unit, at)| scada.read(unit, at, 1)),
        [0x0B, 0x0B, 0x0B, 0x0A].map(Err)
    );
    assert_eq!(scada.read(255, 1000, 4), Ok(vec![0xFFFF, 0, 0, 0xFFFF]));
    assert!(scada.read(0, 2002, 2).unwrap()[1] >= 50);
    gateway.process.await_log("offline: no answer");
    assert_eq!(
        gateway
            .process
            .stderr()
            .matches("offline: no answer")
            .count(),
        1
    );
}

#[test]
fn a_missing_port_stops_nothing_else_and_either_signal_says_offline() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let (pack, broker) = (Pack::v2().plug_in(), Broker::start());
        let missing =
            "[[port]]\npath = 'unplugged'\nbattery = [{ name = 'other', profile = 'tower' }]\n";
        let mut gateway =
            Gateway::start(&(broker.table("") + missing + &port(&pack.path, "tower", "")));
        broker.more("slot/state", 2);
        assert!(
            gateway.battery("other")["reason"]
                .as_str()
                .unwrap()
                .contains("no such device")
        );
        assert_eq!(
            cellbridge(&["health", "--url", &format!("http://{}", gateway.http)]).0,
            Some(0)
        );
        assert_eq!(gateway.process.end(signal), Some(0));
        assert_eq!(
            broker.texts("status"),
            [("online".to_owned(), true), ("offline".to_owned(), true)]
        );
        assert_eq!(
            broker.texts("slot/availability").pop().unwrap().0,
            "offline"
        );
        assert!(
            broker
                .texts("slot/state")
                .iter()
                .all(|(_, is_retained)| !is_retained)
        );
    }
    assert_eq!(
        cellbridge(&["health", "--url", "http://127.0.0.1:1"]).0,
        Some(1)
    );
}

#[test]
fn any_bytes_in_a_serial_stay_text() {
    let id = sealed(&[&[1, 3, 24][..], b"A\"\\\n\x1b[2J\x00<b>\xFF\xC3}\rtail5678"].concat());
    let mut pack = Pack::v2();
    pack.0[0][1] = id;
    let pack = pack.plug_in();
    let (gateway, broker) = serve(&pack, "tower");
    assert_eq!(
        agreed_state(&gateway, &broker)["serial"],
        r#"A"\\x0A\x1B[2J\x00<b>\xFF\xC3}\x0Dtail5678"#
    );
    assert!(gateway.metrics().contains(r#"serial="A\"\\\\x0A\\x1B[2J"#));
    gateway.process.await_log("internal_communication");
    assert!(
        gateway
            .process
            .stderr()
            .lines()
            .all(|line| line.starts_with("20") && !line.contains(char::is_control))
    );
}
