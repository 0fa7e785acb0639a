use tokio::time::Instant;
use tokio_modbus::ExceptionCode;

use super::*;
use crate::model::Quantity::{self, *};
use crate::model::{Reading, Status};
use crate::profile::{Observer, Setup};

const RACK: [u16; 16] = [
    0xBBBB, 1000, 0xFFFF, 655, 50_000, 1234, 7680, 0xFF85, 660, 650, 3310, 3290, 305, 0xFFCE, 768,
    0xFFFF,
];

fn receiver() -> Box<dyn Observer> {
    PROFILE
        .protocol
        .observer(&Setup::whole(&PROFILE, Duration::from_secs(10)))
}

fn decoded(words: [u16; 16]) -> Reading {
    block::decode(1, &words.map(Some)).unwrap()
}

#[test]
fn a_block_means_what_the_document_says() {
    let values: Vec<_> = decoded(RACK)
        .values()
        .map(|(quantity, value)| (quantity, value.to_f64()))
        .collect();
    let expected: [(Quantity, f64); 13] = [
        (Voltage, 768.0),
        (Current, -12.3),
        (Soc, 65.5),
        (Chargeable, 5000.0),
        (Dischargeable, 123.4),
        (CellVoltageMin, 3.29),
        (CellVoltageMax, 3.31),
        (CellTemperatureMin, -5.0),
        (CellTemperatureMax, 30.5),
        (CellSocMin, 65.0),
        (CellSocMax, 66.0),
        (ChargeCurrentLimit, 100.0),
        (ChargePowerLimit, 76_800.0),
    ];
    assert_eq!(values, expected);
    let status = |word| {
        decoded(std::array::from_fn(
            |at| if at == 0 { word } else { RACK[at] },
        ))
        .status
        .map(Status::key)
    };
    let keys = [
        "no_charge",
        "no_discharge",
        "standby",
        "fault",
        "normal",
        "warning",
    ];
    assert_eq!(
        [0x1111, 0x2222, 0x5555, 0xAAAA, 0xBBBB, 0xCCCC].map(status),
        keys.map(Some)
    );
    assert_eq!(status(0x1234), None);
    assert!(
        block::decode(3, &[Some(0); 16])
            .unwrap_err()
            .to_string()
            .contains("not in use")
    );
}

#[test]
fn a_heartbeat_keeps_the_values_but_ten_seconds_of_silence_forgets_them() {
    let (mut receiver, start) = (receiver(), Instant::now());
    receiver.request(
        &Request::WriteMultipleRegisters(0x10, RACK.to_vec().into()),
        start,
    );
    let mut beat = |seconds| {
        let mut reports = receiver.request(
            &Request::WriteSingleRegister(0x10, 0xCCCC),
            start + Duration::from_secs(seconds),
        );
        assert_eq!((reports.len(), reports[0].channel), (1, 2));
        reports.remove(0).reading.unwrap().number(Voltage)
    };
    assert_eq!([9, 18, 28].map(&mut beat), [Some(768.0), Some(768.0), None]);
}

#[test]
fn each_register_has_its_own_age() {
    let start = Instant::now();
    let at = |seconds| start + Duration::from_secs(seconds);
    for (register, word, lasts, expected) in [
        (0, 0xBBBB, 60, (Some(Status::Normal), None)),
        (7, 100, 10, (None, Some(768.0))),
    ] {
        let mut receiver = receiver();
        receiver.request(
            &Request::WriteMultipleRegisters(0, RACK.to_vec().into()),
            start,
        );
        for second in 1..lasts {
            let reading = receiver
                .request(&Request::WriteSingleRegister(register, word), at(second))
                .remove(0)
                .reading;
            assert_eq!(
                reading.map(|it| (it.status, it.number(Voltage))),
                Ok((Some(Status::Normal), Some(768.0)))
            );
        }
        assert_eq!(receiver.flush_at(), Some(at(lasts)));
        let reading = receiver.flush(at(lasts)).remove(0).reading.unwrap();
        assert_eq!((reading.status, reading.number(Voltage)), expected);
    }
}

#[test]
fn a_write_beyond_the_map_is_refused_whole() {
    let (mut receiver, write) = (
        receiver(),
        Request::WriteMultipleRegisters(0x31, RACK.to_vec().into()),
    );
    assert_eq!(receiver.request(&write, Instant::now()), []);
    assert_eq!(
        receiver.reply(&write, Instant::now()),
        Err(ExceptionCode::IllegalDataAddress)
    );
    assert_eq!(
        receiver.reply(&Request::ReadCoils(99, 1), Instant::now()),
        Err(ExceptionCode::IllegalFunction)
    );
}
