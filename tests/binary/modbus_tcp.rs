//! Devices behind a Modbus TCP server.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread;

use crate::support::*;

/// A server that gives each request's unit id and PDU to `answer`, and sends back each transaction
/// id and body that it returns. Returns its path.
fn server(mut answer: impl FnMut(u16, &[u8]) -> Vec<(u16, Vec<u8>)> + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let path = format!("modbus-tcp://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let mut header = [0; 6];
            while client.read_exact(&mut header).is_ok() && header[2..5] == [0; 3] {
                let mut body = vec![0; header[5].into()];
                let Ok(()) = client.read_exact(&mut body) else {
                    break;
                };
                for (id, body) in answer(u16::from_be_bytes([header[0], header[1]]), &body) {
                    let _ = client.write_all(
                        &[&id.to_be_bytes()[..], &[0, 0, 0, body.len() as u8], &body].concat(),
                    );
                }
            }
        }
    });
    path
}

/// What an RTU device answers, without the CRC.
fn converted(pack: &Contents, body: &[u8]) -> Vec<u8> {
    let answer = pack.answer(&sealed(body));
    if answer.is_empty() {
        vec![body[0], body[1] | 0x80, 0x0B]
    } else {
        answer[..answer.len() - 2].to_vec()
    }
}

#[test]
fn an_answer_with_another_transaction_id_is_never_taken() {
    let (pack, other) = (Contents::healthy(), Contents::healthy().with(&[(2, 11)]));
    let path = server(move |id, body| {
        vec![
            (id.wrapping_sub(1), converted(&other, body)),
            (id, converted(&pack, body)),
        ]
    });
    let broker = Broker::start();
    let gateway = Gateway::start(&(broker.table("") + &port(&path, "tower", "address = 255")));
    assert!(
        broker
            .more("slot/state", 5)
            .iter()
            .all(|state| state["soc_percent"] != 11)
    );
    assert!(gateway.errors("foreign") > 0.0);
}

#[test]
fn a_servers_own_exceptions_are_explained_and_are_no_refusals_by_the_pack() {
    for (code, words) in [
        (0x0A, "no path to this unit id"),
        (0x0B, "got no answer from the device"),
    ] {
        let path = server(move |id, body| vec![(id, vec![body[0], body[1] | 0x80, code])]);
        let (status, _, advice) =
            cellbridge(&["scan", &path.replace("modbus-", ""), "--listen-for", "0s"]);
        assert!(
            status == Some(1)
                && advice.contains(words)
                && advice.contains(&path)
                && !advice.contains("A and B")
        );
        Gateway::start(&port(&path, "tower", ""))
            .slot(|slot| slot["reason"].as_str().unwrap().contains(words));
    }
    let pack = Contents {
        is_silent: [true; 3],
        ..Contents::healthy()
    };
    let gateway = Gateway::start(&port(
        &server(move |id, body| vec![(id, converted(&pack, body))]),
        "tower",
        "",
    ));
    assert_eq!(gateway.online()["serial"], "BT106002004TTNY200224002");
}

#[test]
fn every_command_works_on_the_simulated_converter() {
    let simulator = Process::start(
        &[
            "simulate",
            "tower",
            "omara",
            "--omara-crc",
            "--modbus-tcp",
            "127.0.0.1:0",
        ],
        b"",
    );
    let path = eventually("the path", || {
        Some(simulator.stdout().split('"').nth(1)?.to_owned())
    });
    let (status, config, _) = cellbridge(&[
        "scan",
        &path.replace("modbus-", ""),
        "--address",
        "1-3",
        "--listen-for",
        "0s",
    ]);
    assert!(
        status == Some(0)
            && [&*path, "\"tower\"", "\"omara\""]
                .iter()
                .all(|it| config.contains(it)),
        "{config}"
    );
    assert!(
        cellbridge(&["read", &path, "--json"])
            .1
            .contains("\"profile\":\"tower\"")
    );
    assert_eq!(
        cellbridge(&[
            "set",
            &path,
            "voltage_high",
            "14.2",
            "--cell",
            "3",
            "--address",
            "2"
        ])
        .0,
        Some(0)
    );
    assert_eq!(
        cellbridge(&[
            "get",
            &path,
            "voltage_high",
            "--cell",
            "3",
            "--address",
            "2",
            "--json"
        ])
        .1,
        "14.2\n"
    );
}

#[test]
fn scan_finds_the_framing_of_a_server_that_ignores_the_first_unit() {
    let pack = Contents::healthy();
    let path = server(move |id, body| match body[0] {
        2 => vec![(id, converted(&pack, body))],
        _ => Vec::new(),
    });
    let scan =
        |path: &str, units| cellbridge(&["scan", path, "--address", units, "--listen-for", "0s"]);
    let (_, config, log) = scan(&path.replace("modbus-", ""), "1-2");
    assert!(
        config.contains(&path) && config.contains("address = 2"),
        "{log}"
    );
    let log = scan(&path, "1").2;
    assert!(
        log.contains("0 or 255") && !log.contains("A and B"),
        "{log}"
    );
}

#[test]
fn a_stop_writes_standby_although_the_server_closes_after_each_answer() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let (written, statuses) = std::sync::mpsc::channel();
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let mut request = [0; 260];
            if client.read(&mut request).is_ok_and(|length| length > 13) {
                let _ = written.send(request[13]);
                let _ = client.write_all(&[&request[..4], &[0, 6], &request[6..12]].concat());
            }
        }
    });
    let slot = Slot::new(Contents::healthy());
    let feed = format!(
        "[[port]]\npath = 'modbus-tcp://{address}'\n\
         feed = [{{ battery = 'slot', max_charge_a = 20, max_discharge_a = 40 }}]\n"
    );
    let mut gateway = Gateway::start(&(feed + &port(slot.path(), "tower", "")));
    until("normal", || {
        statuses.try_iter().any(|status| status == 0xBB)
    });
    gateway.process.end(nix::sys::signal::Signal::SIGTERM);
    assert_eq!(statuses.try_iter().last(), Some(0x55));
}
