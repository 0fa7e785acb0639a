//! The device's own map.

use std::io::Write;

use crate::support::*;

fn pdu(frame: &str) -> Vec<u8> {
    let bytes = hex(frame);
    bytes[1..bytes.len() - 2].to_vec()
}

/// A pack at address 2 that knows the documents' examples, and is polled once.
fn example_pack(modbus_tcp: &str) -> (Gateway, Device) {
    let mut pack = Pack::of(&makers::FUNCTIONS);
    let at_2 = |frame: Vec<u8>| sealed(&[&[2], &frame[1..frame.len() - 2]].concat());
    pack.0
        .extend(Pack::v2().0.into_iter().map(|exchange| exchange.map(at_2)));
    let pack = Device::new(move |request| {
        if request[2] == 0x77 {
            Vec::new()
        } else {
            at_once(pack.answer(request))
        }
    });
    let gateway = Gateway::with(
        [modbus_tcp, ""],
        &port(&pack.path, "tower", "address = 2\nnative_unit_id = 9").replace("50ms", "1h"),
    );
    gateway.online();
    (gateway, pack)
}

#[test]
fn polled_reads_come_from_memory_and_the_documents_writes_reach_the_wire_byte_for_byte() {
    let (gateway, pack) = example_pack("allow_writes = true");
    let (mut scada, polled) = (gateway.scada(), pack.requests().len());
    for [request, answer] in [makers::V2_ID_24, makers::V2_ANALOG, makers::COILS] {
        assert_eq!(scada.call(9, &pdu(request)), pdu(answer));
    }
    assert_eq!(
        (scada.read(9, 1, 2), pack.requests().len()),
        (Ok(vec![20, 90]), polled)
    );

    // After a write nothing is remembered, so the two example reads are forwarded too.
    for [request, answer] in makers::FUNCTIONS.into_iter().rev() {
        assert_eq!(
            (scada.call(9, &pdu(request)), pack.requests().pop()),
            (pdu(answer), Some(hex(request)))
        );
    }
    assert_eq!(scada.read(9, 500, 1), Err(2));
    until("each write in the log", || {
        gateway
            .process
            .stderr()
            .matches(": acknowledged battery=slot source=modbus_tcp 127.0.0.1:")
            .count()
            == 5
    });

    for unit in [0, 1, 255] {
        assert_eq!(scada.call(unit, &hex("06 00 04 FE D4")), hex("86 01"));
    }
    // tokio-modbus would panic on this byte count.
    assert_eq!(scada.call(9, &hex("0F 00 00 00 10 01 00")), hex("8F 03"));
    assert_eq!(
        scada.call(9, &[&hex("10 00 00 00 7C F8")[..], &[0; 248]].concat()),
        hex("90 03")
    );
    assert_eq!(pack.writes().len(), 5);
}

#[test]
fn writes_are_off_by_default_and_the_queue_is_bounded() {
    let (gateway, pack) = example_pack("");
    assert_eq!(
        (
            gateway.scada().call(9, &hex("06 00 04 FE D4")),
            pack.writes().len()
        ),
        (hex("86 01"), 0)
    );
    let mut clients: Vec<_> = (0..20).map(|_| gateway.scada()).collect();
    clients.iter_mut().for_each(|client| {
        client
            .0
            .write_all(&Scada::adu(1, 9, &hex("03 77 00 00 01")))
            .unwrap()
    });
    let codes: std::collections::BTreeSet<_> = clients
        .iter_mut()
        .map(|client| client.receive().1[1])
        .collect();
    assert_eq!(codes, [0x06, 0x0B].into());
}

#[test]
fn a_forwarded_read_gets_the_devices_crc_seed() {
    let module = Omara::new([2, 0]).plug_in();
    let gateway = Gateway::start(&port(&module.path, "omara", "native_unit_id = 9"));
    gateway.online();
    assert_eq!(
        gateway.scada().call(9, &hex("20 01 01 00 01")),
        hex("20 02 05 47")
    );
    assert!(
        module
            .requests()
            .contains(&sealed_from(0x4141, &hex("01 20 01 01 00 01")))
    );
}
