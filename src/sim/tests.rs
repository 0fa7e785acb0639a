use tokio_modbus::ExceptionCode::*;

use super::*;
use crate::rtu::pdu;

fn words(device: &mut dyn Device, start: u16, count: u16, seconds: u64) -> Option<Vec<u16>> {
    pdu::words(
        &device
            .answer(
                &Request::ReadHoldingRegisters(start, count),
                Duration::from_secs(seconds),
            )?
            .unwrap(),
    )
}

#[test]
fn a_slot_charges_discharges_alarms_stands_empty_and_gets_a_new_pack() {
    let mut slot = Model::Tower.device(1, 0, &Options::default());
    let currents: Vec<_> = (0..400)
        .map(|second| Some(words(&mut *slot, 5, 1, second)?[0].cast_signed()))
        .collect();
    assert!(
        currents.contains(&None)
            && currents.iter().any(|&it| it > Some(0))
            && currents.iter().flatten().any(|&it| it < 0)
    );
    assert_ne!(
        words(&mut *slot, 1000, 12, 0),
        words(&mut *slot, 1000, 12, 100)
    );
    let mut is_alarmed =
        |second| match slot.answer(&Request::ReadCoils(0, 52), Duration::from_secs(second)) {
            Some(Ok(Response::ReadCoils(coils))) => coils.contains(&true),
            other => panic!("{other:?}"),
        };
    let mut phases: Vec<_> = (0..85).map(&mut is_alarmed).collect();
    phases.dedup();
    assert_eq!(phases[..3], [false, true, false]);
}

#[test]
fn a_string_monitor_enforces_its_documents_limits() {
    let mut module = Model::Omara.device(1, 0, &Options::default());
    let refused = [
        (Request::ReadHoldingRegisters(0x0100, 66), IllegalDataValue),
        (Request::ReadHoldingRegisters(0x0140, 2), IllegalDataAddress),
        (
            Request::WriteMultipleRegisters(0x1300, vec![1440].into()),
            IllegalDataAddress,
        ),
        (Request::WriteSingleRegister(0x1503, 66), IllegalDataValue),
        (Request::ReadCoils(0, 1), IllegalFunction),
        (pdu::custom_read(0x20, 0x0130), ExceptionCode::new(5)),
    ];
    for (second, (request, code)) in (0..).zip(refused) {
        assert_eq!(
            module.answer(&request, Duration::from_secs(second)),
            Some(Err(code)),
            "{request:?}"
        );
    }
    let too_soon = module.answer(
        &Request::ReadHoldingRegisters(0, 1),
        Duration::from_millis(5100),
    );
    assert_eq!(too_soon, Some(Err(ServerDeviceBusy)));
}
