//! Outages of the broker, the disk and the gateway itself.

use std::collections::BTreeSet;
use std::fs;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::*;

fn start(mqtt: &str) -> (Gateway, Broker, Device) {
    let (pack, broker) = (Pack::v2().plug_in(), Broker::start());
    let gateway = Gateway::start(
        &(broker.table(mqtt) + &port(&pack.path, "tower", "").replace("50ms", "10ms")),
    );
    broker.more("slot/state", 1);
    (gateway, broker, pack)
}

fn await_backlog(gateway: &Gateway, messages: f64) {
    until("a backlog", || {
        gateway.metric("outbox_messages") >= messages
    });
}

/// The `seq`s of the messages before a time, and of those from then on.
fn runs(messages: &[Value], split: &str) -> [Vec<u64>; 2] {
    [true, false].map(|is_before| {
        let run = messages
            .iter()
            .filter(|message| (message["time"].as_str().unwrap() < split) == is_before);
        run.map(|message| message["seq"].as_u64().unwrap())
            .collect()
    })
}

fn readings(broker: &Broker) -> Vec<Value> {
    [broker.all("slot/state"), broker.all("slot/history")].concat()
}

fn is_whole(seqs: &[u64], at_least: f64) -> bool {
    let distinct = BTreeSet::from_iter(seqs);
    distinct.len() as f64 >= at_least && distinct.last().copied() == Some(&(distinct.len() as u64))
}

fn now() -> String {
    humantime::format_rfc3339_millis(std::time::SystemTime::now()).to_string()
}

#[test]
fn nothing_is_lost_to_an_outage_a_restart_during_it_and_a_second_cut_during_replay() {
    let (mut gateway, broker, _pack) = start("");
    broker.cut();
    await_backlog(&gateway, 60.0);
    let read_before = gateway.metric("battery_readings_total");
    assert_eq!(gateway.process.end(Signal::SIGTERM), Some(0));
    let restarted = now();
    gateway.restart();
    await_backlog(&gateway, 120.0);

    broker.resume(Some(40));
    until("the replay to be cut short", || broker.swallowed() > 0);
    broker.cut();
    let read_after = gateway.metric("battery_readings_total");
    broker.resume(None);
    until("every reading", || {
        let [before, after] = runs(&readings(&broker), &restarted);
        is_whole(&before, read_before)
            && is_whole(&after, read_after)
            && gateway.metric("outbox_messages") == 0.0
    });
    for topic in ["slot/history", "slot/event"] {
        let mut seen = BTreeSet::new();
        let keys = broker
            .all(topic)
            .into_iter()
            .map(|it| (it["time"].as_str().unwrap().to_owned(), it["seq"].as_u64()));
        assert!(
            keys.filter(|key| seen.insert(key.clone())).is_sorted(),
            "{topic} is out of order"
        );
    }
    // Online and eleven alarms, for each run.
    assert!(
        runs(&broker.all("slot/event"), &restarted)
            .iter()
            .all(|run| is_whole(run, 12.0))
    );
    assert!(
        runs(&broker.all("slot/state"), &restarted)
            .iter()
            .all(|run| run.is_sorted())
    );
    assert_eq!(broker.texts("slot/availability").pop().unwrap().0, "online");
    assert_eq!(
        broker.command("{\"id\": 1, \"op\": \"get\"}")["error"],
        "a tower device has no settings"
    );
}

#[test]
fn what_a_silent_broker_never_acknowledged_survives_kill_9() {
    let (mut gateway, broker, _pack) = start("");
    broker.resume(Some(0));
    let unacknowledged_from = gateway.metric("battery_readings_total");
    await_backlog(&gateway, 30.0);
    gateway.process.end(Signal::SIGKILL);
    let restarted = now();
    broker.resume(None);
    gateway.restart();
    until("the stored readings", || {
        is_whole(
            &runs(&readings(&broker), &restarted)[0],
            unacknowledged_from.max(20.0),
        )
    });
}

#[test]
fn readings_that_the_broker_acknowledges_are_not_written_to_the_disk() {
    let (gateway, broker, _pack) = start("");
    let files = || {
        let entries = fs::read_dir(gateway.directory.path().join("data"))
            .unwrap()
            .map(Result::unwrap);
        entries
            .map(|entry| (entry.path(), fs::read(entry.path()).unwrap()))
            .collect::<BTreeSet<_>>()
    };
    // A machine that stalls for most of a second rightly causes a write, so any one stretch will
    // do.
    until("a stretch without a write", || {
        let before = files();
        broker.more("slot/state", 100);
        files() == before
    });
}

#[test]
fn a_damaged_file_is_set_aside_and_an_unusable_disk_is_ridden_out_in_memory() {
    let (mut gateway, broker, _pack) = start("");
    let data = gateway.directory.path().join("data");
    gateway.process.end(Signal::SIGTERM);
    fs::write(data.join("outbox-site.sqlite"), [0x55; 9000]).unwrap();
    gateway.restart();
    gateway.process.await_log("outbox-site.sqlite.damaged-");
    assert!(
        fs::read_dir(&data)
            .unwrap()
            .any(|entry| fs::read(entry.unwrap().path()).unwrap() == [0x55; 9000])
    );
    assert_eq!(gateway.metric("outbox_durable"), 1.0);

    gateway.process.end(Signal::SIGTERM);
    fs::remove_dir_all(&data)
        .and_then(|()| fs::write(&data, ""))
        .unwrap();
    broker.cut();
    let restarted = now();
    gateway.restart();
    gateway.process.await_log("held in memory only");
    await_backlog(&gateway, 40.0);
    broker.resume(None);
    until("every reading", || {
        is_whole(&runs(&readings(&broker), &restarted)[1], 40.0)
    });
    assert_eq!(gateway.metric("outbox_durable"), 0.0);
}

#[test]
fn at_the_cap_readings_are_dropped_counted_and_logged() {
    let (gateway, broker, _pack) = start("outbox_size = '256KiB'");
    broker.cut();
    gateway.process.await_log("the outbox is full");
    assert!(
        gateway.metric("outbox_dropped_total{kind=\"reading\"") > 0.0
            && gateway.metric("outbox_size_bytes") <= 262_144.0
    );
}

#[test]
fn publish_interval_thins_state_and_no_event() {
    let (gateway, broker, pack) = start("publish_interval = '1h'");
    until("many readings", || {
        gateway.metric("battery_readings_total") > 20.0
    });
    drop(pack);
    broker.first("slot/event", |event| event["type"] == "offline");
    assert_eq!(readings(&broker).len(), 1);
}

#[test]
fn a_thinned_state_comes_at_once_after_a_reconnect() {
    let (gateway, broker, _pack) = start("publish_interval = '1h'");
    gateway.slot(|slot| slot["seq"].as_u64() > Some(200));
    broker.cut();
    broker.resume(None);
    until("a second state", || {
        broker
            .all("slot/state")
            .iter()
            .any(|state| state["seq"].as_u64() > Some(200))
    });
}

#[test]
fn a_gateway_leaves_anothers_backlog_in_the_same_folder_alone() {
    let (mut gateway, broker, _pack) = start("");
    broker.cut();
    await_backlog(&gateway, 10.0);
    gateway.process.end(Signal::SIGTERM);
    let config = gateway.directory.path().join("site.toml");
    fs::write(
        &config,
        fs::read_to_string(&config)
            .unwrap()
            .replace("'site'", "'other'")
            .replace("slot", "new"),
    )
    .unwrap();
    broker.resume(None);
    gateway.restart();
    until("readings", || gateway.metric("mqtt_published_total") > 50.0);
    assert_eq!(broker.texts_under("other", "slot/history"), []);
}

#[test]
fn a_64_kb_message_gets_a_reply_and_does_not_break_the_connection() {
    let (gateway, broker, _pack) = start("");
    assert_eq!(broker.command("x".repeat(65_536))["ok"], false);
    broker.more("slot/state", 2);
    assert_eq!(gateway.metric("mqtt_connects_total"), 1.0);
}
