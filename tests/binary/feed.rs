//! Driving a PCS.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::*;

fn healthy_pack() -> Device {
    let mut pack = Pack::v2();
    pack.0[2][1] = sealed(&hex("01 01 07 00 00 00 00 00 00 00"));
    pack.plug_in()
}

fn feed(pcs: &str, keys: &str) -> String {
    format!(
        "[[port]]\npath = '{pcs}'\n[[port.feed]]\nbattery = 'slot'\nmax_charge_a = 20\nmax_discharge_a = 40\n{keys}\n"
    )
}

/// The status word and the four limits of the last write.
fn last_written(pcs: &Device) -> Option<[u16; 5]> {
    let write = pcs.writes().pop()?;
    Some([0, 1, 2, 14, 15].map(|register| u16::from_be_bytes([write[7 + 2 * register], write[8 + 2 * register]])))
}

const STANDBY: Option<[u16; 5]> = Some([0x5555, 0, 0, 0, 0]);
const NORMAL: Option<[u16; 5]> = Some([0xBBBB, 200, 400, 13, 26]);

#[test]
fn a_second_gateway_as_slave_gets_back_the_sources_values() {
    let (pack, [near, far]) = (healthy_pack(), Pty::new().join(Pty::new()));
    let slave = Gateway::start(&format!(
        "[[port]]\npath = '{}'\nrole = 'slave'\nbattery = [{{ name = 'slot', profile = 'pcs', channel = 3 }}]",
        far.path
    ));
    let source = Gateway::start(&(port(&pack.path, "tower", "") + &feed(&near.path, "channel = 3")));
    let (fed, own) = (slave.slot(|slot| slot["status"] == "normal"), source.online());
    for key in [
        "current_a",
        "soc_percent",
        "cell_voltage_min_v",
        "cell_voltage_max_v",
        "cell_temperature_min_c",
        "cell_temperature_max_c",
    ] {
        assert!(fed[key].is_number() && fed[key] == own[key], "{key}");
    }
    let derived =
        ["voltage_v", "dischargeable_kwh", "chargeable_kwh", "charge_current_limit_a", "discharge_power_limit_w"];
    assert_eq!(json!(derived.map(|key| &fed[key])), json!([66.6, 1.1, 0.1, 20, 2600]));
    until("an acknowledgement", || source.metric("feed_up") == 1.0);
}

#[test]
fn it_writes_standby_before_the_first_reading_and_when_the_source_is_stale() {
    let (pcs, pack) = (Device::new(|request| at_once(acknowledge(request))), healthy_pack());
    let _gateway = Gateway::start(&(port(&pack.path, "tower", "stale_after = '1s'") + &feed(&pcs.path, "")));
    until("normal", || last_written(&pcs) == NORMAL);
    assert_eq!(pcs.writes()[0], sealed(&[&hex("01 10 00 00 00 10 20 55 55")[..], &[0; 30]].concat()));
    drop(pack);
    until("standby", || last_written(&pcs) == STANDBY);
}

#[test]
fn a_broadcast_awaits_no_answer_and_shutdown_leaves_standby() {
    let (pcs, pack) = (Device::new(|_| Vec::new()), healthy_pack());
    let mut gateway =
        Gateway::start(&(feed(&pcs.path, "address = 255") + &port(&pack.path, "tower", "stale_after = '60s'")));
    until("a few writes", || last_written(&pcs) == NORMAL && pcs.writes().len() > 2);
    assert_eq!(
        (pcs.writes()[0][0], gateway.errors("timeout"), metric(&gateway.metrics(), "feed_up")),
        (255, 0.0, None)
    );
    assert_eq!(gateway.process.end(Signal::SIGTERM), Some(0));
    until("standby", || last_written(&pcs) == STANDBY);
}

#[test]
fn a_pcs_that_stops_acknowledging_shows_in_events_and_metrics_though_the_adapter_echoes() {
    let (is_there, pack, broker) = (Arc::new(AtomicBool::new(false)), healthy_pack(), Broker::start());
    let answers = Arc::clone(&is_there);
    let pcs = Device::new(move |request| {
        at_once([request.to_vec(), if answers.load(Relaxed) { acknowledge(request) } else { Vec::new() }].concat())
    });
    let gateway = Gateway::start(&(broker.table("") + &port(&pack.path, "tower", "") + &feed(&pcs.path, "")));
    assert_eq!(broker.first("slot/event", |event| event["type"] == "feed_lost")["reason"], "no answer");
    assert!(gateway.metric("feed_up") == 0.0 && gateway.metric("feed_failures_total") >= 3.0);
    is_there.store(true, Relaxed);
    broker.first("slot/event", |event| event["type"] == "feed_restored");
    assert_eq!(gateway.metric("feed_up"), 1.0);
}
