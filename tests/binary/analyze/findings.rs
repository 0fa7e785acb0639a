//! Findings are raised for faults, and not for glitches or the scatter of a healthy pack.

use serde_json::{Value, json};

use super::{columns, events, readings};

const BOTH: &[&str] = &["finding_raised", "finding_cleared"];

fn findings(content: &str) -> Value {
    columns(&events(content, BOTH), &["type", "code", "cell"])
}

/// Twenty minutes of a string under a changing load. `offset` gives each cell's own volts.
fn string(cells: usize, volts: f64, offset: impl Fn(usize) -> f64) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    readings((0..1200).step_by(5), |_| {
        let level = volts * (1.0 + random.f64() * 0.05);
        let cell = |cell| level + offset(cell) + random.f64() * 0.002;
        json!({ "cell_voltages_v": Vec::from_iter((1..=cells).map(cell)) })
    })
}

#[test]
fn a_weak_cell_is_named_wherever_it_sits() {
    for (cells, volts, deficit, weak) in [
        (16, 3.3, 0.03, vec![1]),
        (16, 3.3, 0.03, vec![16]),
        (20, 3.7, 0.03, vec![7, 8]),
        (4, 12.8, 0.3, vec![2]),
        (120, 2.2, 0.05, vec![3, 90]),
    ] {
        let content = string(cells, volts, |cell| {
            if weak.contains(&cell) { -deficit } else { 0.0 }
        });
        let expected = weak
            .iter()
            .map(|cell| json!(["finding_raised", "weak_cell", cell]));
        assert_eq!(findings(&content), Value::from_iter(expected));
        let figure = events(&content, BOTH)[0]["deficit_v"].as_f64().unwrap();
        assert!((figure - deficit).abs() < 0.003, "{figure}");
    }
}

#[test]
fn a_low_group_and_a_wide_scatter_are_no_weak_cells() {
    let group = |cell| {
        if (13..=24).contains(&cell) {
            -0.06
        } else {
            0.0
        }
    };
    assert_eq!(findings(&string(48, 3.7, group)), json!([]));
    let in_the_group = string(48, 3.7, |cell| {
        group(cell) - if cell == 13 { 0.03 } else { 0.0 }
    });
    assert_eq!(
        findings(&in_the_group),
        json!([["finding_raised", "weak_cell", 13]])
    );
    for seed in 0..10 {
        let mut random = fastrand::Rng::with_seed(seed);
        let offsets = [(); 33].map(|()| (0..4).map(|_| random.f64() * 0.15).sum::<f64>());
        assert_eq!(
            findings(&string(32, 13.0, |cell| offsets[cell])),
            json!([]),
            "{seed}"
        );
    }
}

/// A healthy pack at rest, with one value that is wrong during those seconds.
fn with_fault(pointer: &str, value: f64, during: std::ops::Range<u64>) -> String {
    readings(0..500, |second| {
        let mut reading = json!({
            "voltage_v": 132,
            "current_a": 0,
            "cell_voltages_v": vec![3.3; 40],
            "cell_temperatures_c": vec![25; 4],
        });
        if during.contains(&second) {
            *reading.pointer_mut(pointer).unwrap() = value.into();
        }
        reading
    })
}

#[test]
fn a_lasting_fault_is_raised_and_cleared_and_a_glitch_is_not() {
    for (pointer, value, expected) in [
        ("/cell_voltages_v/4", 0.0, json!([["cell_collapse", 5]])),
        ("/voltage_v", 140.0, json!([["voltage_mismatch", null]])),
        (
            "/cell_temperatures_c/1",
            60.0,
            json!([["temperature_rise", null], ["hot_cell", 2]]),
        ),
    ] {
        let lasting = with_fault(pointer, value, 100..200);
        assert_eq!(
            columns(&events(&lasting, &BOTH[..1]), &["code", "cell"]),
            expected
        );
        assert_eq!(
            events(&lasting, &BOTH[1..]).len(),
            expected.as_array().unwrap().len()
        );
        for second in [0, 100] {
            assert_eq!(
                findings(&with_fault(pointer, value, second..second + 1)),
                json!([])
            );
        }
    }
}

#[test]
fn a_fast_charge_may_warm_a_pack_but_not_make_it_hot() {
    let warming = |amperes: i32, from: u64| {
        findings(&readings(
            0..200,
            |second| json!({ "current_a": amperes, "cell_temperature_max_c": from + second / 20 }),
        ))
    };
    let raised = json!([["finding_raised", "temperature_rise", null]]);
    assert_eq!(
        [warming(200, 25), warming(0, 25), warming(200, 40)],
        [json!([]), raised.clone(), raised]
    );
}

#[test]
fn a_sensor_that_comes_back_is_no_rise() {
    let content = readings(
        0..400,
        |second| json!({ "cell_temperature_max_c": if (50..80).contains(&second) { -40 } else { 25 } }),
    );
    assert_eq!(findings(&content), json!([]));
}

#[test]
fn a_swap_starts_afresh() {
    let content = readings(0..200, |second| match second {
        ..100 => {
            json!({ "serial": "P1", "cell_voltages_v": [3.3, 1, 3.3], "cell_temperature_max_c": 5 })
        }
        _ => {
            json!({ "serial": "P2", "cell_voltages_v": [3.3, 3.3, 3.3], "cell_temperature_max_c": 35 })
        }
    });
    let expected = json!([
        ["finding_raised", "P1", 1, 3.3],
        ["finding_cleared", "P1", 1, 3.3]
    ]);
    assert_eq!(
        columns(
            &events(&content, BOTH),
            &["type", "serial", "cell_voltage_v", "median_v"]
        ),
        expected
    );
}

/// The codes and cells that are raised when nothing changes for ten minutes.
fn steady(key: &str, values: &[f64]) -> Value {
    let content = readings((0..600).step_by(5), |_| json!({ key: values }));
    columns(&events(&content, BOTH), &["code", "cell"])
}

#[test]
fn one_of_two_sensors_can_be_hot() {
    assert_eq!(
        steady("cell_temperatures_c", &[25.0, 70.0]),
        json!([["hot_cell", 2]])
    );
}

#[test]
fn one_step_of_a_coarse_device_is_no_weak_cell() {
    let with = |volts, low| steady("cell_voltages_v", &[volts, volts, low, volts, volts, volts]);
    assert_eq!([with(3.3, 3.29), with(13.5, 13.4)], [json!([]), json!([])]);
    assert_eq!(with(3.3, 3.2), json!([["weak_cell", 3]]));
}

#[test]
fn a_sensor_without_a_value_neither_makes_nor_keeps_a_finding() {
    let sensor = |value: fn(u64) -> Option<i32>| {
        let content = readings(
            (0..1000).step_by(5),
            |second| json!({ "current_a": 5, "cell_temperatures_c": [25, 25, value(second)] }),
        );
        columns(&events(&content, BOTH), &["type", "code"])
    };
    assert_eq!(
        sensor(|second| (second % 100 == 0).then_some(35)),
        json!([])
    );
    let expected = json!([
        ["finding_raised", "hot_cell"],
        ["finding_cleared", "hot_cell"]
    ]);
    assert_eq!(sensor(|second| (second < 100).then_some(35)), expected);
}
