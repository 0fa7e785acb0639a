//! The gateway as slave and as listener.

use serde_json::json;

use crate::support::*;

pub const RACK: &str = "BB BB 03 E8 FF FF 02 8F C3 50 04 D2 1E 00 FF 85 02 94 02 8A 0C EE 0C DA 01 31 FF CE 03 00 FF FF";

pub fn write(address: u8, start: u8) -> Vec<u8> {
    sealed(&[&[address, 0x10, 0, start, 0, 16, 32][..], &hex(RACK)].concat())
}

fn start(pty: &Pty, keys: &str, battery: &str) -> Gateway {
    let gateway = Gateway::start(&format!(
        "[[port]]\npath = '{}'\n{keys}\n[[port.battery]]\nname = 'slot'\n{battery}",
        pty.path
    ));
    gateway.await_open();
    gateway
}

fn exchange(pty: &mut Pty, request: &[u8], reply: &str) {
    pty.send(request);
    let reply = sealed(&hex(reply));
    assert_eq!(pty.receive(reply.len()), reply);
}

#[test]
fn a_slave_takes_the_documents_writes_and_keeps_its_rules() {
    let mut bms = Pty::new();
    let gateway = start(
        &bms,
        "role = 'slave'\necho = false",
        "profile = 'pcs'\nnative_unit_id = 2\nstale_after = '60s'",
    );
    exchange(
        &mut bms,
        &sealed(&hex(makers::PCS_STATUS[0])),
        makers::PCS_STATUS[0],
    );
    exchange(
        &mut bms,
        &sealed(&hex(makers::PCS_STATUS[0])),
        makers::PCS_STATUS[0],
    );
    exchange(
        &mut bms,
        &sealed(&hex(makers::PCS_STATUS[1])),
        "01 10 00 00 00 01",
    );
    assert_eq!(
        json!(["status", "voltage_v", "seq"].map(|key| gateway.battery("slot")[key].clone())),
        json!(["normal", null, 3])
    );

    // Neither a broadcast nor another's request is answered, so the next bytes are the answer to
    // the read.
    bms.send(
        &[
            write(255, 0),
            write(7, 0),
            sealed(&hex("07 10 00 00 00 10")),
        ]
        .concat(),
    );
    exchange(
        &mut bms,
        &sealed(&hex("01 03 00 06 00 02")),
        "01 03 04 1E 00 FF 85",
    );
    let slot = gateway.online();
    assert_eq!(
        json!(["power_w", "seq", "alarms"].map(|key| &slot[key])),
        json!([-9446.4, 4, null])
    );
    assert_eq!(
        [6, 16].map(|at| gateway.scada().read(2, at, 1)),
        [Ok(vec![7680]), Err(2)]
    );

    for (request, refusal) in [
        ("01 03 00 3F 00 02", "01 83 02"),
        ("01 03 00 00 00 00", "01 83 03"),
        ("01 04 00 00 00 01", "01 84 01"),
        ("01 11", "01 91 01"),
    ] {
        exchange(&mut bms, &sealed(&hex(request)), refusal);
    }
}

#[test]
fn a_slave_outlives_a_flipped_bit_anywhere_and_applies_none_of_it() {
    let mut bms = Pty::new();
    let gateway = start(
        &bms,
        "role = 'slave'",
        "profile = 'pcs'\nstale_after = '60s'",
    );
    let good = write(1, 0);
    for at in 0..good.len() {
        let mut damaged = good.clone();
        damaged[at] ^= 1 << (at % 8);
        exchange(
            &mut bms,
            &[&damaged[..], &good].concat(),
            "01 10 00 00 00 10",
        );
    }
    assert_eq!(gateway.online()["seq"], good.len());
    assert!(gateway.errors("crc") >= 30.0);
}

#[test]
fn a_slave_does_not_take_its_own_reply_for_a_new_write() {
    // With the setting, or once an earlier reply has shown the echo.
    for (keys, first) in [
        ("echo = true", makers::PCS_STATUS[0]),
        ("", makers::PCS_STATUS[1]),
    ] {
        let mut bms = Pty::new();
        let gateway = start(
            &bms,
            &format!("role = 'slave'\ntimeout = '30s'\n{keys}"),
            "profile = 'pcs'\nstale_after = '60s'",
        );
        for request in [first, makers::PCS_STATUS[0], makers::PCS_STATUS[0]] {
            bms.send(&sealed(&hex(request)));
            let reply = bms.receive(8);
            bms.send(&reply);
        }
        exchange(
            &mut bms,
            &sealed(&hex("01 03 00 00 00 01")),
            "01 03 02 BB BB",
        );
        assert_eq!(gateway.online()["seq"], 3);
    }
}

#[test]
fn a_heartbeat_does_not_keep_the_values_fresh_nor_a_value_the_status() {
    for role in ["slave", "listen"] {
        for (beat, keys, expected) in [
            (
                "FF 06 00 00 BB BB",
                "values_stale_after = '1s'",
                json!([true, "normal", null, null]),
            ),
            (
                "FF 06 00 07 00 64",
                "stale_after = '3s'",
                json!([true, null, 768, 10]),
            ),
        ] {
            let mut bms = Pty::new();
            let gateway = start(
                &bms,
                &format!("role = '{role}'"),
                &format!("profile = 'pcs'\n{keys}"),
            );
            bms.send(&write(255, 0));
            until("the register to expire", || {
                bms.send(&sealed(&hex(beat)));
                let slot = gateway.battery("slot");
                slot["seq"].as_u64() > Some(2)
                    && json!(["online", "status", "voltage_v", "current_a"].map(|key| &slot[key]))
                        == expected
            });
        }
    }
}

#[test]
fn a_listener_decodes_a_bms_and_its_pcs_and_never_transmits() {
    let mut line = Pty::new();
    let gateway = start(
        &line,
        "role = 'listen'\ntimeout = '30s'",
        "profile = 'pcs'\nchannel = 4\nstale_after = '60s'",
    );
    let heartbeat = sealed(&hex("01 06 00 30 11 11"));
    line.send(
        &[
            vec![0xFF],
            write(1, 0x30),
            sealed(&hex("01 10 00 30 00 10")),
            heartbeat.clone(),
            heartbeat,
        ]
        .concat(),
    );
    let slot = gateway.slot(|slot| slot["status"] == "no_charge");
    assert_eq!(json!([slot["voltage_v"], slot["seq"]]), json!([768, 2]));
    assert!(line.is_silent());
}

#[test]
fn a_tap_pairs_the_cabinets_requests_with_the_packs_answers() {
    let mut line = Pty::new();
    let gateway = start(
        &line,
        "role = 'listen'\ntimeout = '30s'",
        "profile = 'tower'\nstale_after = '60s'",
    );
    let round = [makers::V2_ID_24, makers::V2_ANALOG, makers::COILS]
        .concat()
        .join(" ");
    hex(&round)
        .repeat(2)
        .chunks(7)
        .for_each(|piece| line.send(piece));
    let slot = gateway.slot(|slot| slot["seq"] == 2);
    assert_eq!(
        json!(["serial", "voltage_v", "status"].map(|key| &slot[key])),
        json!(["BT106002004TTNY200224002", 66.55, "fault"])
    );
    assert!(line.is_silent());
}

#[test]
fn a_tap_on_a_string_monitor_needs_no_block_count() {
    let (mut line, mut module) = (Pty::new(), Omara::new([4, 0]));
    let gateway = start(
        &line,
        "role = 'listen'\ntimeout = '30s'",
        "profile = 'omara'\nstale_after = '60s'",
    );
    for request in [
        "01 03 01 00 00 02",
        "01 04 01 02 00 02",
        "01 03 03 00 00 01",
    ]
    .repeat(2)
    {
        let request = sealed_from(0x4141, &hex(request));
        line.send(
            &[module.answer(&request), request]
                .into_iter()
                .rev()
                .flatten()
                .collect::<Vec<_>>(),
        );
    }
    let slot = gateway.slot(|slot| slot["seq"] == 2);
    let expected = json!([[13.5, 13.51, 13.52, 13.53], 54, null, null]);
    assert_eq!(
        json!(["cell_voltages_v", "voltage_v", "cell_count", "alarms"].map(|key| &slot[key])),
        expected
    );
}
