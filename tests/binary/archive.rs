//! The archive of a running gateway, through its routes and across restarts.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::*;

fn serve(slot: &Slot, keys: &str) -> Gateway {
    let keys = format!("stale_after = '60s'\n{keys}");
    Gateway::start(&format!("[archive]\n{}", port(slot.path(), "tower", &keys)))
}

fn discharging() -> Contents {
    Contents::healthy().with(&[(5, -30_000)])
}

fn discharged(slot: &Value) -> f64 {
    slot["discharged_ah"].as_f64().unwrap_or(0.0)
}

#[test]
fn a_clean_stop_loses_nothing_and_csv_runs_no_formula() {
    let id = b"=HYPERLINK(1,2)/00000001".to_vec();
    let slot = Slot::new(Contents {
        id,
        ..discharging()
    });
    let mut gateway = serve(&slot, "label = '@1号仓'");
    let before = gateway.slot(|slot| slot["events"].to_string().contains("discharge_started"));
    assert_eq!(gateway.process.end(Signal::SIGTERM), Some(0));
    slot.set(Contents {
        is_present: false,
        ..discharging()
    });
    gateway.restart();

    let point = &gateway.api("batteries/slot/trend")["points"][0];
    assert_eq!(
        point["current_a"],
        json!({ "min": -300, "mean": -300, "max": -300 })
    );
    assert_eq!(point["cell_voltages_v"]["mean"], before["cell_voltages_v"]);
    let records = gateway.api("batteries/slot/records");
    let record = &records[0];
    assert_eq!(
        [&record["type"], &record["reason"]],
        ["discharge", "offline"]
    );
    assert!(record["ah"].as_f64().unwrap() >= discharged(&before) - 0.0001);
    let curves = &gateway.api(&format!("records/{}", record["id"]))["curves"];
    assert_eq!(curves[0]["cell_voltages_v"], before["cell_voltages_v"]);
    assert_eq!(gateway.api("packs")[0]["serial"], before["serial"]);
    let pack = gateway.api("packs/%3DHYPERLINK(1%2C2)%2F00000001");
    assert_eq!(
        (&pack["records"], &pack["visits"][0]["battery"]),
        (&records, &json!("slot"))
    );

    let csv = |route| {
        http(
            &gateway.http,
            &format!("GET /api/v1/batteries/slot/{route}?format=csv"),
            "",
        )
        .1
    };
    assert!(csv("records").contains(r#",discharge,slot,'@1号仓,"'=HYPERLINK(1,2)/00000001","#));
    assert!(csv("trend").contains("Z,slot,'@1号仓,60,66.55,66.55,66.55,-300,"));
}

#[test]
fn no_restart_or_crash_makes_a_total_fall() {
    let slot = Slot::new(discharging());
    let mut gateway = serve(&slot, "");
    let mut shown = 0.0;
    for signal in [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGKILL] {
        shown = discharged(&gateway.slot(|slot| discharged(slot) > shown));
        gateway.process.end(signal);
        gateway.restart();
        let after = discharged(&gateway.slot(|slot| slot["discharged_ah"].is_number()));
        assert!(after >= shown, "{after} Ah after {shown} Ah");
        shown = after - 0.001;
    }
}

#[test]
fn a_wrong_request_names_its_fix() {
    let slot = Slot::new(Contents::healthy());
    let gateway = serve(&slot, "");
    for (route, status, words) in [
        ("batteries/other/trend", 404, "see /api/v1/batteries"),
        (
            "batteries/slot/trend?from=monday",
            400,
            "use a time such as",
        ),
        ("packs/none", 404, "see /api/v1/packs"),
        ("records/x", 404, "no record"),
    ] {
        let answer = http(&gateway.http, &format!("GET /api/v1/{route}"), "");
        assert!(answer.0 == status && answer.1.contains(words), "{answer:?}");
    }
}

#[test]
fn without_the_archive_totals_count_and_nothing_is_written() {
    let slot = Slot::new(discharging());
    let mut gateway = Gateway::start(&port(slot.path(), "tower", ""));
    gateway.slot(|slot| discharged(slot) > 0.0);
    assert!(
        gateway.api("packs")["error"]
            .to_string()
            .contains("add [archive]")
    );
    assert_eq!(gateway.process.end(Signal::SIGTERM), Some(0));
    assert_eq!(gateway.directory.path().read_dir().unwrap().count(), 1);
}
