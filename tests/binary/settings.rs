//! OMARA's settings, from the command line and over MQTT.

use serde_json::json;

use crate::support::*;

fn module() -> Omara {
    let mut module = Omara::new([2, 2]);
    module.registers.insert(0x150F, 1);
    module
}

fn bodies(module: &Device) -> Vec<Vec<u8>> {
    module
        .writes()
        .iter()
        .map(|write| write[..write.len() - 2].to_vec())
        .collect()
}

#[test]
fn set_writes_each_block_of_a_merged_string_and_get_lists_it() {
    let module = module().plug_in();
    let (status, _, progress) = cellbridge(&[
        "set",
        &module.path,
        "temperature_low",
        "-10.5",
        "--cell",
        "all",
    ]);
    assert!(
        status == Some(0) && progress.contains("] 3/4") && progress.contains("write ok"),
        "{progress}"
    );
    assert_eq!(
        bodies(&module),
        ["00", "01", "41", "42"].map(|slot| hex(&format!("01 06 12 {slot} FF 97")))
    );
    let (_, listing, _) = cellbridge(&["get", &module.path, "--crc", "omara"]);
    let rows: Vec<_> = listing
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    assert!(
        rows.len() == 20 && rows.contains(&"temperature_low -10.5 °C cells 1-4".to_owned()),
        "{listing}"
    );
    assert_eq!(
        cellbridge(&[
            "get",
            &module.path,
            "voltage",
            "--live",
            "--cell",
            "3",
            "--json"
        ])
        .1,
        "14.15\n"
    );
}

#[test]
fn a_bad_value_or_an_unconfirmed_move_is_refused_before_anything_is_sent() {
    let module = module().plug_in();
    let refused: [(&[&str], &str); 6] = [
        (
            &["voltage_high", "700", "--cell", "1"],
            "takes 0 to 655.35 V",
        ),
        (&["voltage_hihg", "14"], "did you mean `voltage_high`?"),
        (&["voltage_high", "14"], "name a cell"),
        (&["address", "7"], "--confirm"),
        (&["baud", "19200"], "--confirm"),
        (&["sensor_address", "7", "--cell", "1"], "--confirm"),
    ];
    for (args, advice) in refused {
        let (status, _, error) = cellbridge(&[&["set", &module.path], args].concat());
        assert!(status == Some(2) && error.contains(advice), "{error}");
    }
    assert_eq!(module.requests().len(), 0);
}

#[test]
fn a_write_is_only_ok_if_it_reads_back() {
    let mut module = module();
    let module = Device::new(move |request| match request[1..3] {
        [0x06, 0x13] => at_once(request.to_vec()),
        [0x06, _] => at_once(sealed_from(0x4141, &[1, 0x86, 7])),
        _ => at_once(module.answer(request)),
    });
    for (setting, why) in [
        (
            "voltage_high",
            "14.4 was written, but the device reads back 0",
        ),
        ("voltage_low", "exception 07: write failed"),
    ] {
        let (status, _, error) = cellbridge(&[
            "set",
            &module.path,
            setting,
            "14.4",
            "--cell",
            "1",
            "--crc",
            "omara",
        ]);
        assert!(status == Some(1) && error.contains(why), "{error}");
    }
}

#[test]
fn neither_a_stray_byte_nor_lost_acknowledgements_stop_a_write_that_reads_back() {
    for acknowledges in [true, false] {
        let mut module = module();
        let module = Device::new(move |request| {
            let answer = module.answer(request);
            at_once(if request[1] == 6 && !acknowledges {
                Vec::new()
            } else {
                [&[0][..], &answer].concat()
            })
        });
        let args = [
            "set",
            &module.path,
            "voltage_high",
            "14.4",
            "--cell",
            "all",
            "--crc",
            "omara",
        ];
        let (status, _, error) = cellbridge(&args);
        assert_eq!((status, module.writes().len()), (Some(0), 4), "{error}");
    }
}

#[test]
fn a_write_that_the_module_never_heard_is_sent_once_more() {
    let (mut module, mut is_lost) = (module(), true);
    let module = Device::new(move |request| {
        at_once(if request[1] == 6 && std::mem::take(&mut is_lost) {
            Vec::new()
        } else {
            module.answer(request)
        })
    });
    let (status, _, error) = cellbridge(&[
        "set",
        &module.path,
        "voltage_high",
        "14",
        "--cell",
        "all",
        "--crc",
        "omara",
    ]);
    assert_eq!((status, module.writes().len()), (Some(0), 5), "{error}");
}

#[test]
fn ctrl_c_lists_what_was_written() {
    let module = Omara::new([60, 0]).plug_in();
    let mut set = Process::start(
        &[
            "set",
            &module.path,
            "voltage_high",
            "14",
            "--cell",
            "all",
            "--crc",
            "omara",
        ],
        b"",
    );
    until("three writes", || module.writes().len() >= 3);
    assert_eq!(set.end(nix::sys::signal::Signal::SIGINT), Some(1));
    assert!(
        set.stderr().contains("written: cells 1-"),
        "{}",
        set.stderr()
    );
}

#[test]
fn scan_finds_a_module_that_is_both_slow_and_deaf() {
    let (mut module, mut hears_from) = (module(), std::time::Instant::now());
    let module = Device::new(move |request| {
        let now = std::time::Instant::now();
        let answer = if now < hears_from {
            Vec::new()
        } else {
            module.answer(request)
        };
        if answer.is_empty() {
            return Vec::new();
        }
        hears_from = now + std::time::Duration::from_millis(300 + 240);
        vec![(300, answer)]
    });
    let (status, found, error) = cellbridge(&["scan", &module.path, "--listen-for", "0s"]);
    assert!(status == Some(0) && found.contains("omara"), "{error}");
}

#[test]
fn a_write_that_stops_part_way_lists_what_was_written() {
    let (mut module, broker) = (module(), Broker::start());
    let module = Device::new(move |request| match request[1..4] {
        [0x06, 0x13, 0x41] => at_once(sealed_from(0x4141, &[1, 0x86, 7])),
        _ => at_once(module.answer(request)),
    });
    let error = "cell 3: exception 07: write failed; written: cells 1-2";
    let (status, _, told) = cellbridge(&[
        "set",
        &module.path,
        "voltage_high",
        "14",
        "--cell",
        "all",
        "--crc",
        "omara",
    ]);
    assert!(status == Some(1) && told.contains(error), "{told}");
    let _gateway =
        Gateway::start(&(broker.table("allow_writes = true") + &port(&module.path, "omara", "")));
    let reply = broker.command(
        json!({"id": 1, "op": "set", "setting": "voltage_high", "cell": "all", "value": 14.4}),
    );
    assert_eq!(
        reply,
        json!({"id": 1, "ok": false, "error": error, "written": [1, 2]})
    );
}

#[test]
fn any_answer_means_that_an_address_is_taken() {
    fn is_standard(request: &[u8]) -> bool {
        sealed(&request[..6]) == request
    }
    let neighbours: [fn(&[u8]) -> Answer; 5] = [
        |_| at_once(sealed_from(0x4141, &hex("02 03 02 00 02"))),
        |request| {
            at_once(if is_standard(request) {
                sealed(&hex("02 83 02"))
            } else {
                Vec::new()
            })
        },
        |request| {
            at_once(if request[2] == 0 {
                sealed(&hex("02 03 04 19 FF 00 14"))
            } else {
                Vec::new()
            })
        },
        |_| at_once(hex("02 03 02 00 02 00 00")),
        |request| {
            if is_standard(request) {
                vec![(700, sealed(&hex("02 83 02")))]
            } else {
                Vec::new()
            }
        },
    ];
    for neighbour in neighbours {
        let mut module = module();
        let line = Device::new(move |request| {
            if request[0] == 2 {
                neighbour(request)
            } else {
                at_once(module.answer(request))
            }
        });
        let (status, _, error) = cellbridge(&[
            "set",
            &line.path,
            "address",
            "2",
            "--confirm",
            "--crc",
            "omara",
        ]);
        assert!(
            status == Some(1)
                && error.contains("another device answers")
                && line.writes().is_empty(),
            "{error}"
        );
    }
}

#[test]
fn a_new_baud_rate_and_a_new_sensor_are_verified() {
    let module = module().plug_in();
    for (setting, value) in [("baud", "19200"), ("new_sensor_address", "3")] {
        assert_eq!(
            cellbridge(&[
                "set",
                &module.path,
                setting,
                value,
                "--confirm",
                "--crc",
                "omara"
            ])
            .0,
            Some(0)
        );
    }
    assert_eq!(
        bodies(&module),
        ["01 06 15 01 4B 00", "01 06 10 A0 00 03"].map(hex)
    );
}

#[test]
fn a_command_runs_once_and_a_retained_one_never() {
    let (module, broker) = (module().plug_in(), Broker::start());
    let gateway =
        Gateway::start(&(broker.table("allow_writes = true") + &port(&module.path, "omara", "")));
    let set = |id, value| json!({"id": id, "op": "set", "setting": "voltage_high", "cell": 3, "value": value});
    broker.publish(
        "slot/command",
        set("old", 11.0).to_string().as_bytes(),
        true,
    );
    assert!(
        broker.first("slot/reply", |_| true)["error"]
            .as_str()
            .unwrap()
            .contains("retained")
    );
    for _ in 0..2 {
        assert_eq!(
            broker.command(set("a1", 14.4)),
            json!({"id": "a1", "ok": true, "value": 14.4})
        );
    }
    assert_eq!(bodies(&module), [hex("01 06 13 41 05 A0")]);
    gateway
        .process
        .await_log("write ok battery=\"slot\" source=\"mqtt \\\"a1\\\"\" setting=\"voltage_high\"");
    assert_eq!(
        broker.command(json!({"id": 2, "op": "get", "setting": "voltage_high"}))["value"],
        json!([0, 0, 14.4, 0])
    );
    assert_eq!(
        broker.command(json!({"id": 3, "op": "read_live", "setting": "temperature", "cell": 2}))["value"],
        25.1
    );
}

#[test]
fn a_new_address_and_grouping_take_effect_without_a_restart() {
    let (module, broker) = (module().plug_in(), Broker::start());
    let gateway =
        Gateway::start(&(broker.table("allow_writes = true") + &port(&module.path, "omara", "")));
    gateway.slot(|slot| slot["cell_count"] == 4);
    for (setting, value) in [("address", 7), ("merged", 0)] {
        let reply =
            broker.command(json!({"id": setting, "op": "set", "setting": setting, "value": value, "confirm": true}));
        assert_eq!(reply, json!({"id": setting, "ok": true, "value": value}));
    }
    gateway.slot(|slot| slot["cell_count"] == 2);
    assert_eq!(module.requests().pop().unwrap()[0], 7);
}

#[test]
fn writes_are_off_by_default_and_a_malformed_command_is_told_why() {
    let (module, broker) = (module().plug_in(), Broker::start());
    let _gateway = Gateway::start(&(broker.table("") + &port(&module.path, "omara", "")));
    let refused = [
        (
            r#"{"id": "a", "op": "set", "setting": "merged", "value": 0}"#,
            "mqtt.allow_writes",
        ),
        (r#"{"id": "a", "op": "set""#, "no JSON"),
        ("[1]", "a JSON object"),
        (r#"{"op": "get"}"#, "\"id\""),
        (r#"{"id": "a", "op": "gett"}"#, "did you mean `get`?"),
        (
            r#"{"id": "a", "op": "get", "cel": 1}"#,
            "did you mean `cell`?",
        ),
        (r#"{"id": "a", "op": "get", "cell": 1.5}"#, "a whole number"),
        (
            r#"{"id": "a", "op": "set", "setting": "merged", "value": "1"}"#,
            "must be a number",
        ),
        (
            r#"{"id": "a", "op": "get", "setting": "voltage_low", "cell": 5}"#,
            "this battery has 4",
        ),
    ];
    for (command, why) in refused {
        let reply = broker.command(command);
        assert!(
            reply["ok"] == false && reply["error"].as_str().unwrap().contains(why),
            "{reply}"
        );
    }
    assert_eq!(module.writes().len(), 0);
}
