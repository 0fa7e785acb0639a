//! Careless clients.

use std::io::{ErrorKind, Write};
use std::net::TcpListener;

use crate::support::*;

fn start(keys: [&str; 2]) -> (Gateway, Device) {
    let pack = Pack::v2().plug_in();
    (
        Gateway::with(keys, &port(&pack.path, "tower", "stale_after = '60s'")),
        pack,
    )
}

#[test]
fn exceptions_come_in_the_specifications_order_pipelined_or_a_byte_at_a_time() {
    let (gateway, _pack) = start(["", ""]);
    gateway.online();
    let cases = [
        (1, "03 00 0A 00 02", "03 04 00 00 19 FF"),
        (9, "03 00 00 00 00", "83 0A"),
        (1, "0F FF FF 00 10 01 00", "8F 01"),
        (255, "06 00 00 00 01", "86 01"),
        (1, "08 00 00", "88 01"),
        (1, "83 00", "83 01"),
        (1, "03 FF 00 00 7E", "83 03"),
        (1, "04 00 00 00 00", "84 03"),
        (1, "01 00 00 07 D1", "81 03"),
        (1, "03 00 00", "83 03"),
        (1, "03 00 7C 00 02", "83 02"),
        (1, "03 FF FF 00 02", "83 02"),
        (1, "02 00 00 07 D0", "82 02"),
        (1, "2B 0D 00", "AB 01"),
        (1, "2B 0E 05 00", "AB 03"),
        (1, "2B 0E 04 03", "AB 02"),
        (1, "2B 0E 04 06", "2B 0E 04 82 00 00 01 06 04 73 6C 6F 74"),
        (255, "01 00 00 00 03", "01 01 02"),
    ];
    let bytes: Vec<_> = (0..)
        .zip(cases)
        .flat_map(|(id, (unit, request, _))| Scada::adu(id, unit, &hex(request)))
        .collect();
    for piece in [bytes.len(), 1] {
        let mut scada = gateway.scada();
        bytes
            .chunks(piece)
            .for_each(|piece| scada.0.write_all(piece).unwrap());
        (0..).zip(cases).for_each(|(id, (_, request, answer))| {
            assert_eq!(scada.receive(), (id, hex(answer)), "{request}")
        });
    }
}

#[test]
fn what_cannot_be_framed_costs_only_its_own_connection() {
    let (gateway, _pack) = start(["", ""]);
    let mut bystander = gateway.scada();
    for bytes in [
        &b"GET / HTTP/1.1\r\n\r\n"[..],
        &hex("00 01 00 00 FF FF 01"),
        &hex("00 01 00 00 00 00 01"),
    ] {
        let mut careless = gateway.scada();
        careless.0.write_all(bytes).unwrap();
        assert!(careless.is_closed());
        assert_eq!(bystander.read(255, 0, 1), Ok(vec![1]));
    }
}

#[test]
fn at_the_cap_the_longest_idle_connection_makes_way() {
    let (gateway, _pack) = start(["max_connections = 2", "max_connections = 1"]);
    let [mut active, mut idle] = [(); 2].map(|()| gateway.scada());
    assert!(idle.read(255, 0, 1).is_ok() && active.read(255, 0, 1).is_ok());
    assert!(
        gateway.scada().read(255, 0, 1).is_ok()
            && idle.is_closed()
            && active.read(255, 0, 1).is_ok()
    );

    let mut browser = Scada::connect(&gateway.http);
    assert_eq!(http(&gateway.http, "GET /healthz", "").0, 200);
    assert!(browser.is_closed());
}

#[test]
fn a_client_that_never_reads_is_no_longer_read_from_and_times_out() {
    let (gateway, _pack) = start(["idle_timeout = '1s'", "idle_timeout = '1s'"]);
    gateway.online();
    let (mut greedy, requests) = (
        gateway.scada(),
        Scada::adu(1, 1, &hex("03 00 00 00 7D")).repeat(1000),
    );
    greedy.0.set_write_timeout(Some(PATIENCE)).unwrap();
    let error = (0..10_000)
        .find_map(|_| greedy.0.write_all(&requests).err())
        .unwrap();
    assert!(
        matches!(
            error.kind(),
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe
        ),
        "{error}"
    );
    assert!(gateway.metric("modbus_tcp_requests_total") < 50_000.0);
    assert!(Scada::connect(&gateway.http).is_closed());
}

#[test]
fn only_allowed_networks_get_in() {
    let (gateway, _pack) = start([
        "allow = ['192.0.2.0/24']",
        "allow = ['192.0.2.1', '127.0.0.0/8']",
    ]);
    assert!(gateway.scada().is_closed());
    assert_eq!(
        gateway.metric("connections_closed_total{listener=\"modbus_tcp\",reason=\"denied\""),
        1.0
    );
}

#[test]
fn a_token_guards_all_data_but_neither_the_page_nor_the_health_check() {
    let (gateway, _pack) = start(["", "token = 'open-sesame'"]);
    let status = |request, headers| http(&gateway.http, request, headers).0;
    for request in [
        "GET /metrics",
        "GET /api/v1/batteries",
        "GET /api/v1/batteries/slot",
        "GET /api/v1/gateway",
    ] {
        let tries = [
            "",
            "Authorization: Bearer open-sesam\r\n",
            "authorization: bearer open-sesame\r\n",
        ];
        assert_eq!(
            tries.map(|headers| status(request, headers)),
            [401, 401, 200]
        );
    }
    assert_eq!(
        ["GET /", "GET /healthz", "POST /metrics"].map(|request| status(request, "")),
        [200, 200, 405]
    );
}

#[test]
fn a_port_that_is_taken_is_a_failure_that_names_the_key() {
    let (taken, directory) = (
        TcpListener::bind("127.0.0.1:0").unwrap(),
        tempfile::tempdir().unwrap(),
    );
    let path = directory.path().join("site.toml");
    let config = format!(
        "gateway.name = 'a'\nhttp.listen = '{}'\n{}",
        taken.local_addr().unwrap(),
        port("none", "tower", "")
    );
    std::fs::write(&path, config).unwrap();
    let (status, _, error) = cellbridge(&["run", "--config", path.to_str().unwrap()]);
    assert!(
        status == Some(1) && error.contains("http.listen") && error.contains("another port"),
        "{error}"
    );
}
