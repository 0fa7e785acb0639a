//! Totals, charges and discharges.

use serde_json::{Value, json};

use super::{analyze, columns, events, readings, time};

/// The direction, start, length and reason of each record.
fn outline(content: &str) -> Value {
    columns(
        &events(content, &["record"]),
        &["direction", "start", "duration_s", "reason"],
    )
}

fn currents(seconds: u64, amperes: impl Fn(u64) -> f64) -> String {
    readings(0..seconds, |second| json!({ "current_a": amperes(second) }))
}

#[test]
fn a_discharge_is_dated_back_and_holds_its_figures() {
    let content = readings(0..600, |second| {
        let mut cells = [3.3; 4];
        cells[2] = if second == 460 { 3.0 } else { 3.3 };
        cells[0] = if second == 200 { 0.0 } else { 3.3 };
        json!({
            "serial": "P1",
            "voltage_v": 50,
            "cell_count": 15,
            "current_a": if (100..=460).contains(&second) { -20 } else { 0 },
            "soc_percent": 90 - second / 100,
            "cell_voltages_v": cells,
            "cell_temperature_max_c": match second { 250 => 215, 300 => 31, _ => 30 },
            "alarms": if second == 461 { json!([{ "code": "cell_undervoltage", "cell": 3 }]) } else { json!([]) },
        })
    });
    let expected = [
        json!({ "battery": "a", "serial": "P1", "time": time(110), "seq": 1, "type": "discharge_started", "start": time(100) }),
        json!({
            "battery": "a", "serial": "P1", "time": time(491), "seq": 2, "type": "record",
            "direction": "discharge", "start": time(100), "end": time(460), "duration_s": 360,
            "ah": 2.0056, "kwh": 0.10028, "start_soc_percent": 89, "end_soc_percent": 86,
            "peak_current_a": 20, "max_temperature_c": 31, "lowest_cell": 3, "lowest_cell_v": 3,
            "alarms": [{ "code": "cell_undervoltage", "cell": 3 }], "reason": "rest",
        }),
    ];
    assert_eq!(events(&content, &["discharge_started", "record"]), expected);
}

#[test]
fn float_current_noise_and_short_pulses_make_no_record() {
    assert_eq!(outline(&currents(300, |_| 0.4)), json!([]));
    assert_eq!(
        outline(&currents(300, |second| [3.0, -3.0][second as usize % 2])),
        json!([])
    );
    assert_eq!(
        outline(&currents(300, |second| if second % 20 < 9 {
            -50.0
        } else {
            0.0
        })),
        json!([])
    );
    let slow_charge = analyze(currents(300, |_| 0.4), &["--record-threshold", "0.2"]).1;
    assert!(
        slow_charge.contains("charge of 0.03 Ah in 4m 59s"),
        "{slow_charge}"
    );
}

#[test]
fn a_record_outlasts_short_pauses_and_ends_at_a_reversal() {
    let content = currents(300, |second| match second {
        50..70 => 0.0,
        100..105 | 200.. => 8.0,
        120..180 => -0.8,
        _ => -8.0,
    });
    let expected = json!([
        ["discharge", time(0), 199, "reversal"],
        ["charge", time(200), 99, "offline"]
    ]);
    assert_eq!(outline(&content), expected);
}

#[test]
fn nothing_is_counted_across_a_gap_or_a_swap() {
    let seconds = (0..=100).chain(160..=361);
    let content = readings(
        seconds,
        |second| json!({ "current_a": 36, "voltage_v": 50, "serial": if second <= 260 { "P1" } else { "P2" } }),
    );
    let records = columns(&events(&content, &["record"]), &["serial", "ah", "reason"]);
    assert_eq!(
        records,
        json!([
            ["P1", 1, "offline"],
            ["P1", 1, "swap"],
            ["P2", 1, "offline"]
        ])
    );
    let summary = analyze(content, &[]).1;
    assert!(
        summary.contains("charged     3.00 Ah (0.150 kWh)\n  discharged  0.00 Ah"),
        "{summary}"
    );
}

#[test]
fn totals_match_the_integral_of_a_sine_at_any_usual_interval() {
    // Each half wave of 100 A and half an hour carries 100 / π Ah.
    for interval in [1, 30] {
        let content = readings(
            (0..=3600).step_by(interval),
            |second| json!({ "current_a": 100.0 * (std::f64::consts::TAU * second as f64 / 3600.0).sin() }),
        );
        let summary = analyze(content, &[]).1;
        assert!(
            summary.contains("charged     31.8") && summary.contains("discharged  31.8"),
            "{summary}"
        );
    }
}

#[test]
fn a_change_of_direction_between_two_readings_is_split_at_zero() {
    let content = readings(
        [0, 288],
        |second| json!({ "current_a": if second == 0 { 300 } else { -100 } }),
    );
    let summary = analyze(content, &[]).1;
    assert!(
        summary.contains("charged     9.00 Ah\n  discharged  1.00 Ah"),
        "{summary}"
    );
}

#[test]
fn one_reading_without_a_current_loses_no_charge() {
    let content = readings(
        0..=100,
        |second| json!({ "current_a": (second % 20 != 15).then_some(36) }),
    );
    assert_eq!(
        columns(&events(&content, &["record"]), &["ah"]),
        json!([[1]])
    );
}

#[test]
fn short_and_long_intervals_in_turn_are_no_gaps() {
    let content = readings(
        (0..=3600).filter(|second| second % 30 < 2),
        |_| json!({ "current_a": 100 }),
    );
    let records = events(&content, &["record"]);
    assert!(
        records.len() == 1 && records[0]["ah"].as_f64() > Some(97.0),
        "{records:?}"
    );
}
