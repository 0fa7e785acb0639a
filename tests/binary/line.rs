//! A bad line, with the gateway as master.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::symlink;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::termios::{ControlFlags, InputFlags, LocalFlags, SetArg, tcgetattr, tcsetattr};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::support::*;

type Fault = fn(Vec<u8>) -> Answer;

/// The same answer with another voltage, which must never be published.
fn decoy(address: u8, answer: &[u8]) -> Vec<u8> {
    sealed(
        &[
            &[address, 3, 60, 0x11, 0x11][..],
            &answer[5..answer.len() - 2],
        ]
        .concat(),
    )
}

#[test]
fn each_fault_is_counted_by_kind_gives_no_wrong_value_and_the_next_poll_works() {
    let faults: [(&str, Fault); 8] = [
        ("", |answer| {
            answer.chunks(9).map(|piece| (40, piece.to_vec())).collect()
        }),
        ("noise", |answer| {
            at_once([&[0xFF, 0x00][..], &answer, &[0x00]].concat())
        }),
        ("foreign", |answer| {
            vec![(0, decoy(2, &answer)), (10, answer)]
        }),
        ("truncated", |answer| {
            at_once(decoy(1, &answer)[..30].to_vec())
        }),
        ("crc", |answer| {
            at_once([&answer[..3], &[answer[3] ^ 0x40], &answer[4..]].concat())
        }),
        ("mismatch", |answer| {
            at_once(sealed(
                &[&[1, 3, 58][..], &decoy(1, &answer)[3..61]].concat(),
            ))
        }),
        ("late", |answer| vec![(900, decoy(1, &answer))]),
        ("timeout", |_| Vec::new()),
    ];
    let (next, broker) = (Arc::new(Mutex::new(None::<Fault>)), Broker::start());
    let pending = Arc::clone(&next);
    let pack = Device::new(move |request| {
        let fault = pending
            .lock()
            .take_if(|_| request == hex(makers::V2_ANALOG[0]));
        fault.unwrap_or(at_once)(Pack::v2().answer(request))
    });
    let gateway = Gateway::start(&(broker.table("") + &port(&pack.path, "tower", "")));
    for (kind, fault) in faults {
        broker.more("slot/state", 2);
        let before = (!kind.is_empty()).then(|| gateway.errors(kind));
        *next.lock() = Some(fault);
        until(kind, || {
            next.lock().is_none() && before.is_none_or(|before| gateway.errors(kind) > before)
        });
    }
    let states = broker.more("slot/state", 2);
    assert!(states.iter().all(
        |state| state["voltage_v"] == 66.55 && state["alarms"].as_array().unwrap().len() == 11
    ));
}

#[test]
fn a_late_temperature_answer_is_never_taken_for_the_voltages() {
    let (mut module, mut delays, broker) = (Omara::new([16, 0]), vec![2600, 700], Broker::start());
    module.seed = 0xFFFF;
    let module = Device::new(move |request| {
        vec![(
            if request[2..4] == [0, 0] {
                delays.pop()
            } else {
                None
            }
            .unwrap_or(0),
            module.answer(request),
        )]
    });
    let gateway = Gateway::start(&(broker.table("") + &port(&module.path, "omara", "")));
    for state in broker.more("slot/state", 2) {
        assert_eq!(
            json!([
                state["cell_temperatures_c"][0],
                state["cell_voltages_v"][0],
                state["voltage_v"]
            ]),
            json!([25, 13.5, 54])
        );
    }
    assert!(gateway.errors("late") >= 1.0);
}

#[test]
fn an_echoing_adapter_needs_no_setting_and_its_echo_acknowledges_no_write() {
    let pack = Device::new(|request| {
        vec![
            (0, request.to_vec()),
            (
                0,
                if request[1] == 6 {
                    Vec::new()
                } else {
                    Pack::v2().answer(request)
                },
            ),
        ]
    });
    let gateway = Gateway::with(
        ["allow_writes = true", ""],
        &port(&pack.path, "tower", "native_unit_id = 2"),
    );
    assert_eq!(gateway.online()["voltage_v"], 66.55);
    assert_eq!(
        gateway.scada().call(2, &hex("06 00 04 FE D4")),
        hex("86 0B")
    );
    assert_eq!(
        (
            pack.writes().len(),
            gateway.errors("noise"),
            gateway.errors("foreign")
        ),
        (1, 0.0, 0.0)
    );
}

#[test]
fn a_pack_swapped_between_two_polls_is_an_event_and_keeps_its_own_whole_serial() {
    // The third pack also answers the first one's shorter read, with its id cut.
    let mut long = Pack::of(&[makers::V2_ID_28, makers::V2_ANALOG, makers::COILS]);
    long.0.push([
        hex(makers::V1_ID[0]),
        sealed(&[&[1, 3, 26][..], &hex(makers::V2_ID_28[1])[3..29]].concat()),
    ]);
    let (next, broker, mut pack) = (Arc::new(Mutex::new(None)), Broker::start(), Pack::v2());
    let waiting = Arc::clone(&next);
    let slot = Device::new(move |request| {
        pack = waiting
            .lock()
            .take_if(|_| request[2] == 0x03)
            .unwrap_or(pack.clone());
        at_once(pack.answer(request))
    });
    let _gateway = Gateway::start(&(broker.table("") + &port(&slot.path, "tower", "")));
    let packs = [
        ("BT106002004TTNY200224002", 66.55),
        ("KAM123456", 60.0),
        ("BT106002004NYYZTTHD200224002", 66.55),
    ];
    for (pack, pair) in [Pack::v1(), long].into_iter().zip(packs.windows(2)) {
        broker.more("slot/state", 2);
        *next.lock() = Some(pack);
        let swapped = broker.first("slot/event", |event| {
            event["type"] == "swapped" && event["serial"] == pair[1].0
        });
        assert_eq!(swapped["previous_serial"], pair[0].0);
    }
    let is_known = |state: &Value| {
        packs.contains(&(
            state["serial"].as_str().unwrap(),
            state["voltage_v"].as_f64().unwrap(),
        ))
    };
    assert!(broker.all("slot/state").iter().all(is_known));
}

#[test]
fn a_replugged_adapter_is_followed_but_a_port_that_is_back_is_no_battery() {
    let directory = tempfile::tempdir().unwrap();
    let link = directory.path().join("by-id");
    let plug = |path: &str| {
        fs::remove_file(&link)
            .or(Ok(()))
            .and_then(|()| symlink(path, &link))
            .unwrap()
    };
    let first = Pack::v2().plug_in();
    plug(&first.path);
    let gateway = Gateway::start(&port(link.to_str().unwrap(), "tower", "stale_after = '2s'"));
    gateway.online();
    fs::remove_file(&link).unwrap();
    drop(first);
    gateway.slot(|slot| {
        slot["reason"]
            .as_str()
            .is_some_and(|reason| reason.contains("no such device"))
    });
    // Backing off from 100 ms, a minute holds under 40 attempts; spinning would make thousands.
    assert!(gateway.errors("io") < 40.0);

    let silent = Device::new(|_| Vec::new());
    plug(&silent.path);
    gateway.slot(|slot| slot["reason"] == "no answer");
    assert_eq!(
        (gateway.metric("port_up"), gateway.metric("battery_up")),
        (1.0, 0.0)
    );
    let third = Pack::v1().plug_in();
    plug(&third.path);
    assert_eq!(gateway.online()["serial"], "KAM123456");
}

#[test]
fn a_dropped_device_server_link_is_reopened() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let gateway = Gateway::start(&port(
        &format!("tcp://{}", listener.local_addr().unwrap()),
        "tower",
        "",
    ));
    for (pack, serial) in [
        (Pack::v2(), "BT106002004TTNY200224002"),
        (Pack::v1(), "KAM123456"),
    ] {
        let _link = Device::on(
            String::new(),
            listener.accept().unwrap().0,
            move |request| at_once(pack.answer(request)),
        );
        gateway.slot(|slot| slot["serial"] == serial);
    }
}

#[test]
fn line_settings_reach_the_driver_and_what_stops_a_port_says_how_to_fix_it() {
    let pty = Pty::new();
    let config = |keys: &str| {
        format!(
            "[[port]]\npath = '{}'\n{keys}\nbattery = [{{ name = 'slot', profile = 'tower' }}]",
            pty.path
        )
    };
    Gateway::start(&config("rs485 = true"))
        .process
        .await_log("no RS-485 mode");
    let gateway = Gateway::start(&config("stop_bits = 2\nparity = 'Odd'"));
    gateway.await_open();
    let settings = tcgetattr(&pty.far).unwrap();
    assert!(
        settings
            .control_flags
            .contains(ControlFlags::CSTOPB | ControlFlags::PARODD)
    );
    let (status, _, error) = cellbridge(&["read", &pty.path, "--profile", "tower"]);
    assert!(
        status == Some(1) && error.contains("port busy; stop the program"),
        "{error}"
    );
}

#[test]
fn a_pack_that_is_deaf_after_each_answer_needs_no_setting_in_any_command() {
    let deaf = |millis| {
        Slot::new(Contents {
            deaf_for: Duration::from_millis(millis),
            ..Contents::healthy()
        })
    };
    let slots = [deaf(10), deaf(200), deaf(50)];
    let gateway = Gateway::start(&port(slots[0].path(), "tower", ""));
    let mut read = Process::start(&["read", slots[1].path(), "--profile", "tower"], b"");
    let mut scan = Process::start(&["scan", slots[2].path(), "--listen-for", "0s"], b"");
    assert_eq!(
        gateway.slot(|slot| slot["seq"].as_u64() > Some(10))["serial"],
        "BT106002004TTNY200224002"
    );
    for command in [&mut read, &mut scan] {
        assert_eq!(command.wait(), Some(0));
        assert!(command.stdout().contains("BT106002004TTNY200224002"));
    }
}

#[test]
fn a_pack_that_refuses_one_read_by_exception_and_another_by_silence_is_read() {
    for is_silent in [[false, true, false], [true, false, true]] {
        let mut pack = Contents {
            is_silent,
            coils: None,
            ..Contents::healthy()
        };
        pack.analog.truncate(29);
        let slot = Slot::new(pack);
        let pack = Gateway::start(&port(slot.path(), "tower", "")).online();
        assert_eq!(
            json!([pack["serial"], pack["revision"]]),
            json!(["BT106002004TTNY200224002", "1.1"])
        );
    }
}

#[test]
fn a_serial_device_whose_settings_another_program_changed_is_set_up_again() {
    let pty = Pty::new();
    let (path, terminal) = (pty.path.clone(), pty.far.try_clone().unwrap());
    let _pack = Device::on(path.clone(), pty, |request| {
        at_once(Pack::v2().answer(request))
    });
    let gateway = Gateway::start(&port(&path, "tower", ""));
    gateway.online();
    let mut sane = tcgetattr(&terminal).unwrap();
    sane.local_flags |= LocalFlags::ICANON | LocalFlags::ISIG;
    sane.input_flags |= InputFlags::ICRNL | InputFlags::IXON;
    tcsetattr(&terminal, SetArg::TCSANOW, &sane).unwrap();
    gateway
        .process
        .await_log("another program has changed its settings");
    let readings = gateway.metric("battery_readings_total");
    until("more readings", || {
        gateway.metric("battery_readings_total") > readings + 3.0
    });
}
