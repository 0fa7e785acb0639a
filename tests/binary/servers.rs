//! Serial device servers as they really are.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;

use crate::roles::write;
use crate::support::*;

struct Server {
    listener: TcpListener,
    path: String,
}

impl Server {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self {
            path: format!("tcp://{}", listener.local_addr().unwrap()),
            listener,
        }
    }

    /// The next client, which is sent `greeting` at once.
    fn accept(&self, greeting: &[u8]) -> TcpStream {
        let mut client = eventually("a client", || self.listener.accept().ok()).0;
        client
            .set_nodelay(true)
            .and_then(|()| client.write_all(greeting))
            .unwrap();
        client
    }
}

#[test]
fn another_clients_temperatures_are_never_published_as_voltages() {
    let (server, broker, mut module) = (Server::new(), Broker::start(), Omara::new([4, 0]));
    module.seed = 0xFFFF;
    let gateway =
        Gateway::start(&(broker.table("") + &port(&server.path, "omara", "stale_after = '5s'")));
    let (has_rival, temperatures) = (
        Arc::new(AtomicBool::new(true)),
        sealed(&hex("01 03 00 00 00 04")),
    );
    let is_there = Arc::clone(&has_rival);
    // The other client's answer comes first whenever it can be mistaken, and ours follows.
    let _link = Device::on(String::new(), server.accept(b""), move |request| {
        let others =
            (is_there.load(Relaxed) && request[2] == 2).then(|| (0, module.answer(&temperatures)));
        others
            .into_iter()
            .chain([(100, module.answer(request))])
            .collect()
    });
    gateway.process.await_log("another master is on the line");
    gateway.slot(|slot| {
        slot["reason"]
            .as_str()
            .is_some_and(|reason| reason.contains("another master"))
    });
    assert_eq!(gateway.metric("battery_readings_total"), 0.0);
    has_rival.store(false, Relaxed);
    let state = broker.first("slot/state", |_| true);
    assert_eq!(
        json!([state["cell_voltages_v"], state["alarms"]]),
        json!([[13.5, 13.51, 13.52, 13.53], []])
    );
}

#[test]
fn the_same_holds_for_a_module_that_takes_nearly_the_whole_timeout_to_answer() {
    let (server, mut module) = (Server::new(), Omara::new([4, 0]));
    module.seed = 0xFFFF;
    let gateway = Gateway::start(&port(&server.path, "omara", "crc = 'standard'"));
    let temperatures = sealed(&hex("01 03 00 00 00 04"));
    let _link = Device::on(String::new(), server.accept(b""), move |request| {
        let others = (request[2] == 1).then(|| (300, module.answer(&temperatures)));
        others
            .into_iter()
            .chain([(400, module.answer(request))])
            .collect()
    });
    gateway.slot(|slot| {
        slot["reason"]
            .as_str()
            .is_some_and(|reason| reason.contains("another master"))
    });
    assert_eq!(gateway.metric("battery_readings_total"), 0.0);
}

fn link_pack(client: TcpStream) -> Device {
    Device::on(String::new(), client, |request| {
        at_once(Pack::v2().answer(request))
    })
}

#[test]
fn cached_writes_are_not_current_whether_they_come_at_once_or_in_a_later_burst() {
    for (role, writes) in [("slave", 10), ("listen", 10), ("slave", 3)] {
        let server = Server::new();
        let battery = "battery = [{ name = 'slot', profile = 'pcs' }]";
        let gateway = Gateway::start(&format!(
            "[[port]]\npath = '{}'\nrole = '{role}'\n{battery}",
            server.path
        ));
        let mut link = server.accept(&write(1, 0));
        gateway.await_open();
        link.write_all(&write(1, 0).repeat(writes)).unwrap();
        gateway.slot(|slot| {
            slot["reason"]
                .as_str()
                .is_some_and(|reason| reason.contains("faster than the wire"))
        });
        assert_eq!(gateway.metric("battery_readings_total"), 0.0);
        // A real wire carries one such frame in 10 ms.
        let live = eventually("a live write", || {
            link.write_all(&sealed(&hex("FF 06 00 00 CC CC"))).unwrap();
            Some(gateway.battery("slot")).filter(|slot| slot["online"] == true)
        });
        assert_eq!(
            json!([live["status"], live["voltage_v"]]),
            json!(["warning", null])
        );
    }
}

#[test]
fn what_was_believed_of_a_burst_is_withdrawn_when_its_speed_shows() {
    let server = Server::new();
    let battery = "battery = [{ name = 'slot', profile = 'pcs', stale_after = '1h' }]";
    // At this baud rate the first two frames would still be on the wire 0.7 s later.
    let gateway = Gateway::start(&format!(
        "[[port]]\npath = '{}'\nrole = 'listen'\nbaud = 1200\n{battery}",
        server.path
    ));
    let mut link = server.accept(b"");
    gateway.await_open();
    eventually("the withdrawal", || {
        link.write_all(&write(0xFF, 0).repeat(2)).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(150));
        gateway
            .process
            .stderr()
            .contains("offline: bytes came faster than the wire")
            .then_some(())
    });
}

#[test]
fn a_cached_answer_is_not_taken_for_the_first_one() {
    let server = Server::new();
    let gateway = Gateway::start(&port(&server.path, "pcs", "").replace("50ms", "1h"));
    let block = |status| {
        sealed(
            &[
                &[1, 3, 32, status, status][..],
                &hex(crate::roles::RACK)[2..],
            ]
            .concat(),
        )
    };
    let _link = Device::on(String::new(), server.accept(&block(0xBB)), move |_| {
        vec![(100, block(0xAA))]
    });
    assert_eq!(gateway.online()["status"], "fault");
}

#[test]
fn a_banner_stops_neither_scan_nor_read() {
    let banner = b"\r\nser2net port tcp,4001 device serialdev, /dev/ttyUSB0, 9600n81 (Debian GNU/Linux)\r\n\r\n";
    for (command, connections) in [("scan", 1), ("read", 2)] {
        let server = Server::new();
        let mut process = Process::start(&[command, &server.path], b"");
        let _links: Vec<_> = (0..connections)
            .map(|_| link_pack(server.accept(banner)))
            .collect();
        assert!(process.wait() == Some(0) && process.stdout().contains("66.55 V"));
    }
}

#[test]
fn scan_names_telnet_mode_and_a_device_that_fits_no_profile_and_does_not_blame_the_wires() {
    type Respond = fn(&[u8]) -> Answer;
    let cases: [(&[u8], Respond, &str); 4] = [
        (
            &[0xFF, 0xFB, 0x03, 0xFF, 0xFB, 0x01, 0xFF, 0xFD, 0x00],
            |_| Vec::new(),
            "telnet mode",
        ),
        (
            b"",
            |request| at_once(sealed(&[1, request[1] | 0x80, 0x0B])),
            "fits no profile",
        ),
        (
            b"",
            |request| {
                at_once(sealed(
                    &[
                        &[1, 3, 2 * request[5]][..],
                        &vec![0x7E; 2 * usize::from(request[5])],
                    ]
                    .concat(),
                ))
            },
            "fits no profile",
        ),
        (
            b"",
            |_| at_once(b"~25014600E00200FD31\r".to_vec()),
            "fits no profile",
        ),
    ];
    for (greeting, answer, expected) in cases {
        let server = Server::new();
        let mut scan = Process::start(&["scan", &server.path, "--listen-for", "0s"], b"");
        let _link = Device::on(String::new(), server.accept(greeting), answer);
        assert_eq!(scan.wait(), Some(1));
        assert!(scan.stderr().contains(expected) && !scan.stderr().contains("A and B"));
    }
}

#[test]
fn telnet_mode_is_named_however_late_the_server_shows_it() {
    let server = Server::new();
    let mut scan = Process::start(&["scan", &server.path, "--listen-for", "0s"], b"");
    let mut offer = vec![0xFF, 0xFB, 0x03];
    let _link = Device::on(String::new(), server.accept(b""), move |_| {
        at_once(std::mem::take(&mut offer))
    });
    assert!(
        scan.wait() == Some(1)
            && scan.stderr().contains("telnet mode")
            && !scan.stderr().contains("A and B")
    );
}

#[test]
fn a_connection_that_stays_open_but_mute_is_made_anew_without_a_word_in_the_log() {
    let server = Server::new();
    let gateway = Gateway::start(&port(&server.path, "tower", ""));
    let _mute = server.accept(b"");
    let _link = link_pack(server.accept(b""));
    gateway.online();
    assert_eq!(
        (gateway.metric("port_opens_total"), gateway.errors("io")),
        (1.0, 0.0)
    );
    assert!(!gateway.process.stderr().contains("port="));
}
