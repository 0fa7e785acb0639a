//! Totals, records and findings of a running gateway, on its outputs.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

fn serve(slot: &Slot, keys: &str) -> (Gateway, Broker) {
    let broker = Broker::start();
    let keys = format!("stale_after = '60s'\n{keys}");
    (
        Gateway::start(&(broker.table("") + &port(slot.path(), "tower", &keys))),
        broker,
    )
}

fn number(object: &Value, key: &str) -> f64 {
    object[key].as_f64().unwrap()
}

fn seconds_between(from: &Value, to: &Value) -> f64 {
    let [from, to] =
        [from, to].map(|time| humantime::parse_rfc3339(time.as_str().unwrap()).unwrap());
    to.duration_since(from).unwrap().as_secs_f64()
}

#[test]
fn a_discharge_shows_in_the_totals_and_gets_its_record_at_a_stop() {
    let slot = Slot::new(Contents::healthy().with(&[(5, -90)]));
    let (mut gateway, broker) = serve(&slot, "record_threshold_a = 0.5");
    broker.first("slot/event", |event| event["type"] == "discharge_started");
    let states = broker.all("slot/state");
    let (first, last) = (&states[0], states.last().unwrap());
    let hours = seconds_between(&first["time"], &last["time"]) / 3600.0;
    let counted = number(last, "discharged_ah") - number(first, "discharged_ah");
    assert_eq!(
        (number(last, "current_a"), number(last, "charged_ah")),
        (-0.9, 0.0)
    );
    assert!(
        (counted / (0.9 * hours) - 1.0).abs() < 0.01,
        "{counted} Ah in {hours} h"
    );

    let register = gateway.scada().read(1, 58, 2).unwrap();
    let coulombs = gateway.metric("battery_discharged_coulombs_total");
    let later = number(&gateway.online(), "discharged_ah");
    for ah in [f64::from(register[1]) / 1000.0, coulombs / 3600.0] {
        assert!((counted - 0.0005..=later + 0.0005).contains(&ah), "{ah}");
    }

    assert_eq!(gateway.process.end(Signal::SIGTERM), Some(0));
    let record = broker.first("slot/event", |event| event["type"] == "record");
    let hours = seconds_between(&record["start"], &record["end"]) / 3600.0;
    assert_eq!(
        [&record["direction"], &record["reason"]],
        ["discharge", "offline"]
    );
    assert!(
        (number(&record, "ah") - 0.9 * hours).abs() < 0.0001,
        "{record}"
    );
}

#[test]
fn a_finding_is_on_every_output_and_leaves_the_status_alone() {
    let slot = Slot::new(Contents::healthy().with(&[(11, 2000)]));
    let (gateway, broker) = serve(&slot, "");
    let event = broker.first("slot/event", |event| event["type"] == "finding_raised");
    assert_eq!(
        (&event["code"], &event["cell"]),
        (&json!("cell_collapse"), &json!(3))
    );
    let state = broker.first("slot/state", |state| state["findings"] != json!([]));
    let finding =
        json!({ "code": "cell_collapse", "cell": 3, "cell_voltage_v": 2, "median_v": 3.325 });
    assert_eq!(
        [&state["findings"], &state["status"], &state["alarms"]],
        [&json!([finding]), &json!("normal"), &json!([])]
    );
    assert_eq!(gateway.scada().read(1, 64, 2), Ok(vec![0, 0b10]));
    for series in [
        r#"battery_finding{battery="slot",code="cell_collapse"}"#,
        r#"cell_finding{battery="slot",cell="3",code="cell_collapse"}"#,
    ] {
        assert_eq!(gateway.metric(series), 1.0);
    }
}
