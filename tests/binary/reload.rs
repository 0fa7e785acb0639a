//! Reloading the config on SIGHUP.

use std::fs;
use std::net::TcpListener;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::feed::{NORMAL, STANDBY, feed, last_written};
use crate::roles::write;
use crate::support::*;

impl Gateway {
    pub fn config(&self) -> String {
        fs::read_to_string(self.directory.path().join("site.toml")).unwrap()
    }

    /// Returns when the gateway has logged the result.
    pub fn reload(&self, config: &str) {
        let results = || self.process.stderr().matches(" reloaded").count();
        let before = results();
        fs::write(self.directory.path().join("site.toml"), config).unwrap();
        self.process.signal(Signal::SIGHUP);
        until("the reload", || results() > before);
    }

    fn health(&self) -> Value {
        serde_json::from_str(&http(&self.http, "GET /api/v1/gateway", "").1).unwrap()
    }

    fn await_online(&self, name: &str) -> Value {
        eventually(name, || {
            Some(self.battery(name)).filter(|battery| battery["online"] == true)
        })
    }
}

pub fn pcs() -> Device {
    Device::new(|request| at_once(acknowledge(request)))
}

/// Two packs on one line, at addresses 1 and 2.
fn two_packs() -> Device {
    Device::new(|request| at_once(Contents::healthy().answer(request)))
}

const NEIGHBOUR: &str =
    "[[port.battery]]\nname = 'next'\nprofile = 'tower'\naddress = 2\nunit_id = 9\n";

#[test]
fn what_has_not_changed_notices_nothing() {
    let (packs, other, pcs, broker) = (two_packs(), two_packs(), pcs(), Broker::start());
    let gateway = Gateway::start(
        &(broker.table("") + &feed(&pcs.path, "") + &port(&packs.path, "tower", "")),
    );
    until("normal", || last_written(&pcs) == NORMAL);
    let (mut scada, writes_before, first) = (gateway.scada(), pcs.writes().len(), gateway.config());
    let far = port(&other.path, "tower", "")
        .replace("'slot'", "'far'")
        .replace("unit_id = 1", "unit_id = 7");
    for config in [
        first.clone() + NEIGHBOUR + &far,
        first.replace("name = 'slot'", "name = 'slot'\nlabel = '1号仓'"),
        first,
    ] {
        gateway.reload(&config);
        if config.contains("'far'") {
            ["next", "far"]
                .into_iter()
                .for_each(|name| _ = gateway.await_online(name));
            assert!(scada.read(9, 10, 2).is_ok());
        } else {
            assert_eq!(
                (scada.read(9, 10, 2), &gateway.battery("next")["online"]),
                (Err(0x0A), &Value::Null)
            );
            assert!(
                !gateway.metrics().contains("\"far\"") && !gateway.metrics().contains(&other.path)
            );
        }
        let label = config.contains("label").then_some("1号仓");
        assert_eq!(gateway.battery("slot")["label"].as_str(), label);
        assert_eq!(
            gateway.metrics().contains("label=\"1号仓\""),
            label.is_some()
        );
        broker.more("slot/state", 3);
    }
    let seqs = [broker.all("slot/state"), broker.all("slot/history")]
        .concat()
        .into_iter()
        .map(|it| it["seq"].as_u64());
    let seqs = std::collections::BTreeSet::from_iter(seqs.flatten());
    assert_eq!(seqs.last().copied(), Some(seqs.len() as u64));
    assert!(
        pcs.writes()[writes_before..]
            .iter()
            .all(|write| write[7..9] == [0xBB; 2])
    );
    assert_eq!(
        (
            gateway.metric("mqtt_connects_total"),
            broker.all("slot/event").len()
        ),
        (1.0, 1)
    );
    assert_eq!(
        broker.texts("far/availability").pop(),
        Some((String::new(), true))
    );
    assert_eq!(
        gateway.metric(&format!("port_opens_total{{port=\"{}\"", packs.path)),
        1.0
    );
}

#[test]
fn a_feed_can_be_added_changed_and_removed_and_ends_with_standby() {
    let (slot, pcs) = (Slot::new(Contents::healthy().with(&[(2, 95)])), pcs());
    let gateway = Gateway::start(&port(slot.path(), "tower", "").replace("50ms", "1h"));
    gateway.online();
    let first = gateway.config();
    // The pack is not read again, so the new feed must judge the reading that is there.
    gateway.reload(&(first.clone() + &feed(&pcs.path, "max_soc_percent = 90")));
    until("a write", || last_written(&pcs).is_some());
    assert_eq!(pcs.writes()[0][7..11], [0x11, 0x11, 0, 0]);
    let second_block =
        "[[port.feed]]\nbattery = 'slot'\nchannel = 2\nmax_charge_a = 20\nmax_discharge_a = 40\n";
    gateway.reload(&(first.clone() + &feed(&pcs.path, "") + second_block));
    let status_of = |block: u8| {
        pcs.writes()
            .iter()
            .rfind(|write| write[3] == block * 16)
            .map(|write| write[7])
    };
    until("both blocks", || [0, 1].map(status_of) == [Some(0xBB); 2]);
    assert!(pcs.writes().iter().all(|write| write[7] != 0x55));
    gateway.reload(&(first.clone() + &feed(&pcs.path, "")));
    until("standby for the removed feed", || {
        status_of(1) == Some(0x55)
    });
    gateway.reload(&first);
    assert_eq!(
        (last_written(&pcs), &gateway.health()["feeds"]),
        (STANDBY, &json!([]))
    );
}

#[test]
fn a_reading_that_was_made_under_other_settings_is_withdrawn() {
    let slot = Slot::new(Contents::healthy().with(&[(5, 1000)]));
    let gateway = Gateway::start(&port(slot.path(), "tower", "stale_after = '1h'"));
    let seq = gateway.online()["seq"].as_u64();
    gateway.reload(&(gateway.config() + "\ncurrent_scale = -1"));
    assert!(gateway.slot(|slot| slot["current_a"] == -10)["seq"].as_u64() > seq);
    gateway.reload(&(gateway.config() + "\naddress = 2").replace(slot.path(), "/dev/ttyUSB99"));
    assert_eq!(gateway.battery("slot")["online"], false);
}

#[test]
fn a_slave_keeps_what_was_written_when_a_channel_is_added() {
    let mut bms = Pty::new();
    let battery = |name, channel| {
        format!("[[port.battery]]\nname = '{name}'\nprofile = 'pcs'\nchannel = {channel}\n")
    };
    let gateway = Gateway::start(&format!(
        "[[port]]\npath = '{}'\nrole = 'slave'\n{}",
        bms.path,
        battery("slot", 1)
    ));
    gateway.await_open();
    bms.send(&write(255, 0));
    gateway.online();
    gateway.reload(&(gateway.config() + &battery("next", 2)));
    bms.send(&[write(255, 16), sealed(&hex("FF 06 00 00 CC CC"))].concat());
    gateway.await_online("next");
    assert_eq!(
        gateway.slot(|slot| slot["status"] == "warning")["voltage_v"],
        768
    );
}

#[test]
fn a_bad_file_or_a_taken_address_changes_nothing_and_is_shown() {
    let (packs, taken) = (two_packs(), TcpListener::bind("127.0.0.1:0").unwrap());
    let gateway = Gateway::start(&port(&packs.path, "tower", ""));
    let (good, mut scada) = (gateway.config() + NEIGHBOUR, gateway.scada());
    let mistakes = [
        (good.replace("profile", "profil"), "unknown key"),
        (
            good.replacen("127.0.0.1:0", &taken.local_addr().unwrap().to_string(), 1),
            "cannot listen on",
        ),
        (
            good.replace("'site'", "'other'"),
            "gateway.name has changed, and that needs a restart",
        ),
    ];
    for (config, why) in mistakes {
        gateway.reload(&config);
        assert!(
            gateway.health()["config"]["error"]
                .as_str()
                .unwrap()
                .contains(why),
            "{why}"
        );
        assert_eq!(
            (
                gateway.metric("config_last_reload_successful"),
                scada.read(255, 0, 1)
            ),
            (0.0, Ok(vec![1]))
        );
    }
    gateway.reload(&good);
    assert_eq!(
        (&gateway.health()["config"], scada.read(255, 0, 1)),
        (&json!({"reloads": 1}), Ok(vec![2]))
    );
}

#[test]
fn outputs_can_be_added_changed_and_removed() {
    let (packs, broker) = (two_packs(), Broker::start());
    let gateway = Gateway::start(&port(&packs.path, "tower", ""));
    let (first, mut scada) = (gateway.config(), gateway.scada());
    gateway.online();
    gateway.reload(&(first.clone() + &broker.table("")));
    broker.more("slot/state", 3);
    gateway.reload(&(first.clone() + &broker.table("replay_rate = 99")));
    broker.more("slot/state", 3);
    until("every reading since the first", || {
        let all = [broker.all("slot/state"), broker.all("slot/history")].concat();
        let seqs =
            std::collections::BTreeSet::from_iter(all.iter().filter_map(|it| it["seq"].as_u64()));
        seqs.last().unwrap() - seqs.first().unwrap() + 1 == seqs.len() as u64
    });
    assert_eq!(broker.texts("slot/availability").pop().unwrap().0, "online");

    gateway.reload(
        &first
            .replace("[http]", "[http]\ntoken = 'secret'")
            .replace("[modbus_tcp]", "[modbus_tcp]\nallow_writes = true"),
    );
    assert_eq!(
        (
            http(&gateway.http, "GET /metrics", "").0,
            scada.read(255, 0, 1)
        ),
        (401, Ok(vec![1]))
    );
    assert_eq!(broker.texts("status").pop().unwrap().0, "offline");
    gateway.reload(&first.replace("[modbus_tcp]", "[modbus_tcp]\nallow = ['192.0.2.0/24']"));
    assert!(scada.is_closed());

    // The new address overlaps the old one, which is still bound at that moment.
    gateway.reload(&first.replacen("127.0.0.1:0", &gateway.modbus_tcp, 1));
    assert_eq!(gateway.scada().read(255, 0, 1), Ok(vec![1]));
    gateway.reload(&first.replace("[modbus_tcp]\nlisten = '127.0.0.1:0'", ""));
    assert!(std::net::TcpStream::connect(&gateway.modbus_tcp).is_err());
}
