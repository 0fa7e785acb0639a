use super::*;
use crate::model::{Alarm, Fault, Status};
use crate::profile::{Driver, NoReading, Report};
use crate::rtu::{Outcome, Response};
use crate::testing::poll;

fn module(counts: [u16; 2], merged: bool) -> impl Fn(&Request) -> Outcome {
    move |request| {
        let register = |address: u16| match address {
            0x0000..=0x0081 => address.wrapping_sub(50),
            0x0100..=0x0181 => 1200 + (address & 0xFF),
            0x0242 => 0xFFF9,
            0x0300..=0x0307 => {
                [8125, 1350, 12_345, 0xFFFF, 0b1000, 3000, 3001, 102][usize::from(address - 0x300)]
            }
            0x1503 | 0x1504 => counts[usize::from(address - 0x1503)],
            0x150F => merged.into(),
            _ => 0,
        };
        let (start, count) = pdu::span(request).unwrap();
        Ok(Response::ReadHoldingRegisters(
            (start..start + count).map(register).collect(),
        ))
    }
}

fn driver() -> Box<dyn Driver> {
    PROFILE
        .protocol
        .driver(&Setup::whole(&PROFILE, Duration::ZERO))
}

fn reports(counts: [u16; 2], merged: bool) -> [Report; 2] {
    poll(&mut *driver(), module(counts, merged))
        .0
        .reports
        .try_into()
        .unwrap()
}

#[test]
fn each_channel_is_a_battery_with_its_own_current_and_alarms() {
    let [first, second] = reports([3, 2], false).map(|report| report.reading.unwrap());
    let values = |reading: &crate::model::Reading| {
        [
            Voltage,
            Current,
            CellCount,
            CellVoltageMax,
            CellTemperatureMin,
        ]
        .map(|it| reading.number(it))
    };
    assert_eq!(values(&first), [812.5, 1.2345, 3.0, 12.02, -5.0].map(Some));
    assert_eq!(values(&second), [135.0, -0.0001, 2.0, 12.66, 1.5].map(Some));
    assert_eq!(
        (first.status, first.get(Soc), first.alarms),
        (Some(Status::Normal), None, Some(Vec::new()))
    );
    let alarms = [
        Alarm::of_battery(CurrentLow),
        Alarm::of_cell(CellOvervoltage, 2),
        Alarm::of_cell(CellUndertemperature, 2),
    ];
    assert_eq!(
        (second.status, second.alarms),
        (Some(Status::Warning), Some(alarms.to_vec()))
    );
}

#[test]
fn a_merged_string_is_all_channel_ones() {
    let [first, second] = reports([3, 2], true).map(|report| report.reading);
    let first = first.unwrap();
    assert_eq!(
        first.cell_voltages,
        [12_000, 12_010, 12_020, 12_650, 12_660].map(Some)
    );
    // The current alarm is input 2's.
    assert_eq!(
        first.alarms.unwrap()[..2],
        [
            Alarm::of_battery(CurrentLow),
            Alarm::of_cell(CellOvervoltage, 5)
        ]
    );
    assert!(second.unwrap_err().to_string().contains("merged"));
}

#[test]
fn a_block_count_that_cannot_be_is_a_reason_and_no_reading() {
    let [first, second] =
        reports([66, 0], false).map(|report| report.reading.unwrap_err().to_string());
    assert!(
        first.contains("66 blocks") && second.contains("0 blocks"),
        "{first}; {second}"
    );
}

#[test]
fn a_poll_is_the_fewest_requests_within_the_rules() {
    for (counts, fewest) in [([24, 0], 4), ([64, 64], 7), ([65, 1], 10), ([65, 65], 13)] {
        let mut driver = driver();
        assert_eq!(
            poll(&mut *driver, module(counts, false)).1[0],
            READ_SETTINGS
        );
        let asked = poll(&mut *driver, module(counts, false)).1;
        assert_eq!(asked.len(), fewest);
        for (start, count) in asked.iter().filter_map(pdu::span) {
            assert!(
                count <= 64 && (start & 0xFF) / 65 == ((start & 0xFF) + count - 1) / 65,
                "{start:#X}, {count}"
            );
        }
    }
}

#[test]
fn a_channel_that_cannot_be_read_does_not_cost_the_other_its_reading() {
    for (fault, broken) in [Fault::Exception(5), Fault::Timeout]
        .into_iter()
        .flat_map(|fault| [(fault, 1), (fault, 2)])
    {
        let mut driver = driver();
        let device = |request: &Request| match pdu::span(request).unwrap().0 {
            start @ ..0x0300 if (start & 0xFF) / 65 + 1 == broken => Err(fault),
            _ => module([3, 2], false)(request),
        };
        poll(&mut *driver, device);
        for report in poll(&mut *driver, device).0.reports {
            let expected =
                (u16::from(report.channel) == broken).then_some(NoReading::Failed(fault));
            assert_eq!(
                report.reading.err(),
                expected,
                "{fault} on channel {broken}"
            );
        }
    }
}

#[test]
fn a_written_block_count_counts_from_the_next_poll() {
    let mut driver = driver();
    poll(&mut *driver, module([3, 2], false));
    driver.written(0x1503);
    assert_eq!(
        poll(&mut *driver, module([5, 2], false)).0.reports[0]
            .reading
            .as_ref()
            .unwrap()
            .cell_voltages
            .len(),
        5
    );
}

#[test]
fn a_setting_takes_only_what_its_register_can_hold_exactly() {
    let word = |name, value, scale| {
        settings::CATALOG
            .settings
            .iter()
            .find(|it| it.name == name)
            .unwrap()
            .word(value, scale)
    };
    assert_eq!(word("voltage_high", 14.4, 1000.0), Ok(1440));
    assert_eq!(word("temperature_low", -10.5, 1.0), Ok(0xFF97));
    assert_eq!(word("current_high", 250.0, 1000.0), Ok(2500));
    for (name, value) in [
        ("voltage_high", 655.36),
        ("voltage_low", -1.0),
        ("baud", 9601.0),
        ("merged", f64::NAN),
    ] {
        assert!(
            word(name, value, 1.0).unwrap_err().contains("out of range"),
            "{name}"
        );
    }
    assert!(
        word("voltage_high", 14.404, 1.0)
            .unwrap_err()
            .contains("steps of 0.01")
    );
}
