//! Driving a PCS.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::*;

fn healthy_pack() -> Device {
    Slot::new(Contents::healthy()).device
}

pub fn feed(pcs: &str, keys: &str) -> String {
    format!(
        "[[port]]\npath = '{pcs}'\n[[port.feed]]\nbattery = 'slot'\nmax_charge_a = 20\nmax_discharge_a = 40\n{keys}\n"
    )
}

/// The status word and the four limits of the last write.
pub fn last_written(pcs: &Device) -> Option<[u16; 5]> {
    let write = pcs.writes().pop()?;
    Some(
        [0, 1, 2, 14, 15]
            .map(|register| u16::from_be_bytes([write[7 + 2 * register], write[8 + 2 * register]])),
    )
}

pub const STANDBY: Option<[u16; 5]> = Some([0x5555, 0, 0, 0, 0]);
const FAULT: Option<[u16; 5]> = Some([0xAAAA, 0, 0, 0, 0]);
const FULL: Option<[u16; 5]> = Some([0x1111, 0, 400, 0, 26]);
const EMPTY: Option<[u16; 5]> = Some([0x2222, 200, 0, 13, 0]);
pub const NORMAL: Option<[u16; 5]> = Some([0xBBBB, 200, 400, 13, 26]);

#[test]
fn a_second_gateway_as_slave_gets_back_the_sources_values() {
    let (pack, [near, far]) = (healthy_pack(), Pty::new().join(Pty::new()));
    let slave = Gateway::start(&format!(
        "[[port]]\npath = '{}'\nrole = 'slave'\nbattery = [{{ name = 'slot', profile = 'pcs', channel = 3 }}]",
        far.path
    ));
    let source =
        Gateway::start(&(port(&pack.path, "tower", "") + &feed(&near.path, "channel = 3")));
    let (fed, own) = (
        slave.slot(|slot| slot["status"] == "normal"),
        source.online(),
    );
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
    let derived = [
        "voltage_v",
        "dischargeable_kwh",
        "chargeable_kwh",
        "charge_current_limit_a",
        "discharge_power_limit_w",
    ];
    assert_eq!(
        json!(derived.map(|key| &fed[key])),
        json!([66.6, 1.1, 0.1, 20, 2600])
    );
    until("an acknowledgement", || source.metric("feed_up") == 1.0);
}

#[test]
fn it_writes_standby_before_the_first_reading_and_when_the_source_is_stale() {
    let (pcs, pack) = (
        Device::new(|request| at_once(acknowledge(request))),
        healthy_pack(),
    );
    let _gateway =
        Gateway::start(&(port(&pack.path, "tower", "stale_after = '1s'") + &feed(&pcs.path, "")));
    until("normal", || last_written(&pcs) == NORMAL);
    assert_eq!(
        pcs.writes()[0],
        sealed(&[&hex("01 10 00 00 00 10 20 55 55")[..], &[0; 30]].concat())
    );
    drop(pack);
    until("standby", || last_written(&pcs) == STANDBY);
}

#[test]
fn a_broadcast_awaits_no_answer_and_shutdown_leaves_standby() {
    let (pcs, pack) = (Device::new(|_| Vec::new()), healthy_pack());
    let mut gateway = Gateway::start(
        &(feed(&pcs.path, "address = 255") + &port(&pack.path, "tower", "stale_after = '60s'")),
    );
    until("a few writes", || {
        last_written(&pcs) == NORMAL && pcs.writes().len() > 2
    });
    assert_eq!(
        (
            pcs.writes()[0][0],
            gateway.errors("timeout"),
            metric(&gateway.metrics(), "feed_up")
        ),
        (255, 0.0, None)
    );
    assert_eq!(gateway.process.end(Signal::SIGTERM), Some(0));
    until("standby", || last_written(&pcs) == STANDBY);
}

#[test]
fn a_pcs_that_stops_acknowledging_shows_in_events_and_metrics_though_the_adapter_echoes() {
    let (is_there, pack, broker) = (
        Arc::new(AtomicBool::new(false)),
        healthy_pack(),
        Broker::start(),
    );
    let answers = Arc::clone(&is_there);
    let pcs = Device::new(move |request| {
        at_once(
            [
                request.to_vec(),
                if answers.load(Relaxed) {
                    acknowledge(request)
                } else {
                    Vec::new()
                },
            ]
            .concat(),
        )
    });
    let gateway =
        Gateway::start(&(broker.table("") + &port(&pack.path, "tower", "") + &feed(&pcs.path, "")));
    assert_eq!(
        broker.first("slot/event", |event| event["type"] == "feed_lost")["reason"],
        "no answer"
    );
    assert!(gateway.metric("feed_up") == 0.0 && gateway.metric("feed_failures_total") >= 3.0);
    is_there.store(true, Relaxed);
    broker.first("slot/event", |event| event["type"] == "feed_restored");
    assert_eq!(gateway.metric("feed_up"), 1.0);
}

/// A healthy pack that feeds a PCS, which acknowledges everything.
fn plant(battery_keys: &str, feed_keys: &str) -> (Gateway, Slot, Device) {
    let (pcs, slot) = (
        Device::new(|request| at_once(acknowledge(request))),
        Slot::new(Contents::healthy()),
    );
    let gateway =
        Gateway::start(&(port(slot.path(), "tower", battery_keys) + &feed(&pcs.path, feed_keys)));
    until("normal", || last_written(&pcs) == NORMAL);
    (gateway, slot, pcs)
}

#[test]
fn a_pack_that_must_not_be_charged_or_discharged_is_not() {
    let (gateway, slot, pcs) = plant("", "");
    let pack = Contents::healthy;
    let cases = [
        ("too hot to discharge", pack().with_coils(&[6]), STANDBY),
        ("too cold to discharge", pack().with_coils(&[8]), STANDBY),
        ("imbalance", pack().with_coils(&[1]), STANDBY),
        ("full", pack().with(&[(2, 100)]), FULL),
        ("empty", pack().with(&[(2, 0)]), EMPTY),
        (
            "all zero",
            Contents {
                analog: vec![0; 30],
                ..pack()
            },
            STANDBY,
        ),
        ("an empty board", pack().with(&[(0, 0xFFFD)]), STANDBY),
        ("11% under its cells", pack().with(&[(0, 5920)]), STANDBY),
        (
            "a fault without a SOC",
            pack().with(&[(2, 255)]).with_coils(&[4]),
            FAULT,
        ),
        (
            "a fault without values",
            Contents {
                analog: vec![0; 30],
                ..pack().with_coils(&[11])
            },
            FAULT,
        ),
        (
            "no possible cell",
            pack().with(&(9..29).map(|cell| (cell, 0xFFFF)).collect::<Vec<_>>()),
            STANDBY,
        ),
        ("frost", pack().with(&[(7, -8), (29, -6)]), FULL),
    ];
    for (what, contents, expected) in cases {
        slot.set(pack());
        until("normal", || last_written(&pcs) == NORMAL);
        slot.set(contents);
        until(what, || last_written(&pcs) == expected);
    }
    let reason = "cell_temperature_min_c has reached the limit of charge_temperature_c";
    gateway.process.await_log(reason);
    assert!(
        http(&gateway.http, "GET /api/v1/gateway", "")
            .1
            .contains(reason)
    );
}

#[test]
fn the_configured_windows_and_direction_reach_the_pcs() {
    let keys = "max_soc_percent = 95\nmax_cell_v = 3.6\ndischarge_temperature_c = [10, 40]\ncurrent_scale = -1";
    let (_gateway, slot, pcs) = plant("", keys);
    let cases = [
        (&[(9, 3550)], Some([0xBBBB, 100, 400, 6, 26])),
        (&[(2, 95)], FULL),
        (&[(7, 9)], EMPTY),
    ];
    for (registers, expected) in cases {
        slot.set(Contents::healthy().with(&[(5, 1230)]).with(registers));
        until("the limit", || last_written(&pcs) == expected);
    }
    assert_eq!(
        pcs.writes().pop().unwrap()[21..23],
        (-123_i16).to_be_bytes()
    );
}

#[test]
fn a_fault_outlasts_the_packs_silence_and_the_gateway() {
    let (mut gateway, slot, pcs) = plant("stale_after = '1s'", "");
    slot.set(Contents::healthy().with_coils(&[4]));
    until("the fault", || last_written(&pcs) == FAULT);
    let before = pcs.writes().len();
    drop(slot);
    gateway.slot(|slot| slot["online"] == false);
    assert_eq!(gateway.process.end(Signal::SIGTERM), Some(0));
    assert!(
        pcs.writes().len() > before
            && pcs.writes()[before..]
                .iter()
                .all(|write| write[7..9] == [0xAA; 2])
    );
}

#[test]
fn a_cold_pack_that_pads_its_highest_temperature_may_still_discharge() {
    let pcs = Device::new(|request| at_once(acknowledge(request)));
    let slot = Slot::new(Contents::healthy().with(&[(7, -8), (29, 0)]));
    let gateway = Gateway::start(&(port(slot.path(), "tower", "") + &feed(&pcs.path, "")));
    until("no charge", || last_written(&pcs) == FULL);
    assert_eq!(gateway.online()["cell_temperature_max_c"], json!(null));
}

#[test]
fn the_old_packs_permission_ends_as_soon_as_a_swap_is_seen() {
    let (gateway, slot, _pcs) = plant("stale_after = '1h'", "");
    // This pack answers its id and nothing else, so it is never read.
    let id = b"BT106002004TTNY200224003".to_vec();
    slot.set(Contents {
        id,
        analog: Vec::new(),
        is_silent: [true; 3],
        ..Contents::healthy()
    });
    gateway.process.await_log("the pack has been swapped");
    gateway.slot(|slot| slot["online"] == false);
}

/// A feed whose source is on a port of this role, at the other end of the returned line.
fn fed_from(role: &str, profile: &str) -> (Gateway, Pty, Device) {
    let (pcs, line) = (
        Device::new(|request| at_once(acknowledge(request))),
        Pty::new(),
    );
    let battery = format!("battery = [{{ name = 'slot', profile = '{profile}' }}]\n");
    let source = format!(
        "[[port]]\npath = '{}'\nrole = '{role}'\n{battery}",
        line.path
    );
    let gateway = Gateway::start(&(source + &feed(&pcs.path, "")));
    gateway.await_open();
    (gateway, line, pcs)
}

#[test]
fn a_listener_passes_on_a_fault_from_a_round_that_is_never_finished() {
    let (_gateway, mut line, pcs) = fed_from("listen", "tower");
    let (analog, coils) = (
        sealed(&hex("01 03 00 00 00 1E")),
        sealed(&hex("01 01 00 00 00 34")),
    );
    let short_circuit = Contents::healthy().with_coils(&[4]).answer(&coils);
    line.send(&[analog, coils, short_circuit].concat());
    until("the fault", || last_written(&pcs) == FAULT);
}

#[test]
fn a_bms_whose_limits_have_not_been_heard_yet_gives_no_permission() {
    let (gateway, mut line, pcs) = fed_from("listen", "pcs");
    let values = [
        &hex("FF 10 00 03 00 0B 16")[..],
        &hex(crate::roles::RACK)[6..26],
        &[0, 200],
    ]
    .concat();
    line.send(&[sealed(&values), sealed(&hex("FF 06 00 00 BB BB"))].concat());
    gateway
        .process
        .await_log("charge_current_limit_a has not been written lately");
    line.send(&sealed(&hex("FF 10 00 01 00 02 04 00 32 FF FF")));
    until("its limit", || {
        last_written(&pcs).is_some_and(|words| words[..3] == [0xBBBB, 50, 400])
    });
    assert!(pcs.writes().iter().all(|write| write[9..11] <= [0, 50][..]));
}

#[test]
fn a_long_stale_after_does_not_keep_the_pcs_running() {
    let (gateway, slot, pcs) = plant("stale_after = '1h'", "");
    drop(slot);
    until("standby", || last_written(&pcs) == STANDBY);
    assert_eq!(gateway.battery("slot")["online"], true);
}

#[test]
fn check_warns_of_a_slow_source_and_of_a_polled_pcs() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (profile, interval, warning) in [
        ("tower", "20s", "too slow to feed"),
        ("pcs", "1s", "polled from another PCS"),
    ] {
        let tables = port("a", profile, "").replace("50ms", interval) + &feed("b", "");
        std::fs::write(&file, format!("gateway.name = 'a'\nhttp = {{}}\n{tables}")).unwrap();
        let (status, _, warnings) =
            cellbridge(&["check", "--config", file.path().to_str().unwrap()]);
        assert!(
            status == Some(0) && warnings.contains(warning) && warnings.lines().count() == 1,
            "{warnings}"
        );
    }
}
