use proptest::prelude::*;

use super::reads::*;
use super::*;
use crate::model::{Alarm, AlarmCode, Fault, Reading, Status};
use crate::profile::Driver;
use crate::rtu::{Outcome, Response};
use crate::testing::{makers, poll, seeded, words};

#[derive(Clone)]
struct Pack {
    id: Vec<u16>,
    analog: Vec<u16>,
    coils: Option<Vec<usize>>,
    /// How it meets a read that is too long; `None` pads with zeros.
    refusal: Option<Fault>,
}

const REFUSALS: [Option<Fault>; 3] = [Some(Fault::Exception(2)), Some(Fault::Timeout), None];

impl Pack {
    fn new(id: [&str; 2], analog: [&str; 2]) -> Self {
        Self {
            id: words(id[1]),
            analog: words(analog[1]),
            coils: Some(Vec::new()),
            refusal: REFUSALS[0],
        }
    }

    fn v2() -> Self {
        Self::new(makers::V2_ID_24, makers::V2_ANALOG)
    }

    fn with(mut self, register: usize, value: i32) -> Self {
        self.analog[register] = value as u16;
        self
    }

    fn answer(&self, request: &Request) -> Outcome {
        let &Request::ReadHoldingRegisters(start, count) = request else {
            let set = self
                .coils
                .as_ref()
                .ok_or(self.refusal.unwrap_or(Fault::Exception(1)))?;
            return Ok(Response::ReadCoils(
                (0..52).map(|coil| set.contains(&coil)).collect(),
            ));
        };
        let mut words = if start == 0 {
            self.analog.clone()
        } else {
            self.id.clone()
        };
        self.refusal
            .filter(|_| words.len() < count.into())
            .map_or(Ok(()), Err)?;
        words.resize(count.into(), 0);
        Ok(Response::ReadHoldingRegisters(words))
    }

    fn read_by(&self, driver: &mut dyn Driver) -> Reading {
        poll(driver, |request| self.answer(request))
            .0
            .reports
            .remove(0)
            .reading
            .unwrap()
    }

    fn reading(&self) -> Reading {
        self.read_by(&mut *driver(&[]))
    }
}

fn driver(options: &[(&'static str, &'static str)]) -> Box<dyn Driver> {
    PROFILE.protocol.driver(&Setup {
        options: options.to_vec(),
        ..Setup::default()
    })
}

/// Each documented pack, with its serial, revision and highest cell temperature.
fn packs() -> Vec<(Pack, &'static str, &'static str, f64)> {
    let long_v1 = Pack {
        id: vec![0x4142; 13],
        ..Pack::new(makers::V1_ID, makers::V1_ANALOG)
    };
    let packs = [
        (Pack::v2(), "BT106002004TTNY200224002", "2.0", 29.0),
        (
            Pack::new(makers::V1_ID, makers::V1_ANALOG),
            "KAM123456",
            "1.1",
            23.0,
        ),
        (
            Pack::new(makers::V2_ID_28, makers::V2_ANALOG),
            "BT106002004NYYZTTHD200224002",
            "2.0",
            29.0,
        ),
        (long_v1, "ABABABABABABABABABABABABAB", "1.1", 23.0),
    ];
    REFUSALS
        .iter()
        .flat_map(|&refusal| {
            packs
                .clone()
                .map(|(pack, a, b, c)| (Pack { refusal, ..pack }, a, b, c))
        })
        .collect()
}

#[test]
fn any_pack_can_follow_any_other_between_two_polls() {
    for (old, old_serial, ..) in packs() {
        for (new, serial, revision, hottest) in
            packs().into_iter().filter(|new| new.1 != old_serial)
        {
            let mut driver = driver(&[]);
            old.read_by(&mut *driver);
            let reading = new.read_by(&mut *driver);
            assert_eq!(
                (reading.serial.as_deref(), reading.revision),
                (Some(serial), Some(revision))
            );
            assert_eq!(reading.number(CellTemperatureMax), Some(hottest));
        }
    }
}

#[test]
fn a_known_pack_costs_exactly_id_analog_and_coils() {
    let (mut driver, pack) = (driver(&[]), Pack::v2());
    pack.read_by(&mut *driver);
    assert_eq!(
        poll(&mut *driver, |request| pack.answer(request)).1,
        [read_id(12), read_analog(30), read_coils(52)]
    );
}

#[test]
fn a_fixed_revision_asks_for_no_more_than_its_document_defines() {
    let pack = Pack::new(makers::V1_ID, makers::V1_ANALOG);
    let asked = poll(&mut *driver(&[("revision", "1.1")]), |request| {
        pack.answer(request)
    })
    .1;
    assert!(
        asked
            .iter()
            .all(|read| [read_id(13), read_analog(29), read_coils(52)].contains(read)),
        "{asked:?}"
    );
}

#[test]
fn neither_a_late_insertion_nor_two_lost_answers_cut_the_serial() {
    let pack = Pack::new(makers::V2_ID_28, makers::V2_ANALOG);
    for (empty_for, lost) in
        (0..6).flat_map(|empty| (0..10).flat_map(move |a| (a..10).map(move |b| (empty, [a, b]))))
    {
        let mut sent = 0..;
        let noisy = |request: &Request| match sent.next().unwrap() {
            n if n < empty_for || lost.contains(&n) => Err(Fault::Timeout),
            _ => pack.answer(request),
        };
        let reading = poll(&mut *driver(&[]), noisy)
            .0
            .reports
            .remove(0)
            .reading
            .unwrap();
        assert_eq!(
            reading,
            pack.reading(),
            "empty for {empty_for} requests, {lost:?} lost"
        );
    }
}

#[test]
fn a_pack_that_refuses_everything_while_it_starts_is_still_read_in_full() {
    let pack = Pack::new(makers::V2_ID_28, makers::V2_ANALOG);
    for (code, starting_for) in [2, 4]
        .into_iter()
        .flat_map(|code| (1..12).map(move |requests| (code, requests)))
    {
        let mut sent = 0..;
        let starting = |request: &Request| {
            if sent.next().unwrap() < starting_for {
                Err(Fault::Exception(code))
            } else {
                pack.answer(request)
            }
        };
        assert_eq!(
            poll(&mut *driver(&[]), starting)
                .0
                .reports
                .remove(0)
                .reading
                .unwrap(),
            pack.reading()
        );
    }
}

#[test]
fn the_v1_example_has_17_cells_and_no_state_of_health() {
    let pack = Pack::new(makers::V1_ID, makers::V1_ANALOG);
    let reading = pack.reading();
    let values = [Voltage, Remaining, Current, CellVoltageMin, CellVoltageMax]
        .map(|quantity| reading.number(quantity));
    assert_eq!(values, [60.0, 17.82, 0.0, 4.012, 4.222].map(Some));
    assert_eq!((reading.cell_voltages.len(), reading.get(Soh)), (17, None));
    let other = pack.read_by(&mut *driver(&[("register_4", "discharge_current")]));
    assert_eq!(
        (other.number(Current), other.get(Soh)),
        (Some(-12.34), None)
    );
}

#[test]
fn a_pack_that_refuses_its_id_or_coils_still_reports_measurements() {
    for refusal in &REFUSALS[..2] {
        let (mut driver, pack) = (
            driver(&[]),
            Pack {
                id: Vec::new(),
                coils: None,
                refusal: *refusal,
                ..Pack::v2()
            },
        );
        for _ in 0..12 {
            let reading = pack.read_by(&mut *driver);
            assert_eq!(reading.number(Voltage), Some(66.55));
            assert_eq!(
                (reading.serial, reading.alarms, reading.status),
                (None, None, None)
            );
        }
        let next = (0..10).map(|_| Pack::v2().read_by(&mut *driver)).last();
        assert_eq!(next, Some(Pack::v2().reading()));
    }
}

#[test]
fn more_than_20_cells_have_no_extremes_and_register_29_is_no_temperature() {
    let reading = Pack::v2().with(1, 24).reading();
    assert_eq!(
        (reading.get(CellTemperatureMax), reading.revision),
        (None, None)
    );
    assert_eq!(
        (reading.number(CellCount), reading.cell_voltages.len()),
        (Some(24.0), 20)
    );
    assert_eq!(
        (reading.get(CellVoltageMin), reading.get(CellVoltageMax)),
        (None, None)
    );
}

#[test]
fn in_frost_a_zero_is_only_a_highest_temperature_from_a_pack_known_to_be_v2() {
    let frozen = Pack::v2().with(5, -1500).with(7, -5).with(29, 0);
    let values = |reading: Reading| {
        [Current, CellTemperatureMin, CellTemperatureMax].map(|it| reading.number(it))
    };
    assert_eq!(values(frozen.reading()), [Some(-15.0), Some(-5.0), None]);
    let mut driver = driver(&[]);
    Pack::v2().read_by(&mut *driver);
    assert_eq!(
        values(frozen.read_by(&mut *driver)),
        [-15.0, -5.0, 0.0].map(Some)
    );
}

#[test]
fn the_status_follows_from_the_alarms() {
    let with_coils = |set: &[usize]| {
        Pack {
            coils: Some(set.to_vec()),
            ..Pack::v2()
        }
        .reading()
    };
    let expected: [(&[usize], _); 4] = [
        (&[1, 6, 8], Status::Standby),
        (&[2, 5, 7, 12, 31], Status::NoCharge),
        (&[3, 32, 51], Status::NoDischarge),
        (&[4, 9, 10, 11], Status::Fault),
    ];
    for (coils, status) in expected {
        coils
            .iter()
            .for_each(|&coil| assert_eq!(with_coils(&[coil]).status, Some(status), "coil {coil}"));
    }
    assert_eq!(
        [&[0][..], &[2, 3]].map(|set| with_coils(set).status),
        [Status::Normal, Status::Standby].map(Some)
    );
    assert_eq!(
        with_coils(&[51]).alarms,
        Some(vec![Alarm::of_cell(AlarmCode::CellUndervoltage, 20)])
    );
}

#[test]
fn one_impossible_value_is_absent_and_all_the_others_stay() {
    let whole = Pack::v2().reading();
    let broken = [
        (0, 0xFFFD, Voltage),
        (2, 101, Soc),
        (6, 0x7FFF, AmbientTemperature),
        (7, 0x7FFF, CellTemperatureMin),
    ];
    for (register, value, quantity) in broken.into_iter().chain([(8, -273, BoardTemperature)]) {
        let mut expected = whole.clone();
        expected.remove(quantity);
        assert_eq!(
            Pack::v2().with(register, value).reading(),
            expected,
            "register {register}"
        );
    }
    let reading = Pack::v2().with(29, 0x4B41).reading();
    assert_eq!(
        (reading.get(CellTemperatureMax), reading.revision),
        (None, None)
    );
    let reading = Pack::v2().with(10, 0xFFFF).reading();
    assert_eq!(reading.cell_voltages[..3], [Some(3325), None, Some(3322)]);
    assert_eq!(reading.number(CellVoltageMax), Some(3.332));
    let reading = Pack::v2().with(1, 0xFFFF).reading();
    assert_eq!(
        (
            reading.get(CellCount),
            reading.cell_voltages.len(),
            reading.number(Voltage)
        ),
        (None, 0, Some(66.55))
    );
}

#[test]
fn a_fire_and_a_dead_cell_are_shown() {
    let reading = Pack::v2()
        .with(0, 0)
        .with(9, 0)
        .with(10, 6500)
        .with(8, 105)
        .with(29, 900)
        .reading();
    let values = [
        Voltage,
        CellVoltageMin,
        CellVoltageMax,
        BoardTemperature,
        CellTemperatureMax,
    ];
    assert_eq!(
        values.map(|quantity| reading.number(quantity)),
        [0.0, 0.0, 6.5, 105.0, 900.0].map(Some)
    );
}

#[test]
fn the_options_make_register_4_a_signed_current_and_105_a_frost() {
    let options = [
        ("register_4", "discharge_current"),
        ("negative_temperatures", "above_100"),
    ];
    let reading = Pack::v2()
        .with(4, -5)
        .with(7, 105)
        .with(29, 2)
        .read_by(&mut *driver(&options));
    let values =
        [Current, CellTemperatureMin, CellTemperatureMax].map(|quantity| reading.number(quantity));
    assert_eq!(values, [0.05, -5.0, 2.0].map(Some));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn ids_that_differ_in_one_byte_are_different_printable_texts(id: [u16; 13], at in 0..13_usize, flip in 1..=255_u16) {
        let mut ids = [id, id].map(|id| [&id[..], &[0x4141]].concat());
        ids[1][at] ^= flip;
        let [a, b] = ids.map(|id| decode::serial(&id).unwrap());
        prop_assert!(a != b && a.len() <= 64 && a.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
    }

    #[test]
    fn possible_registers_come_out_exactly_and_never_overflow(mut analog: [u16; 30]) {
        (analog[0], analog[1], analog[2]) = (analog[0] % 12_000, 20, analog[2] % 101);
        analog[9..29].iter_mut().for_each(|millivolts| *millivolts %= 5000);
        let reading = Pack { analog: analog.to_vec(), ..Pack::v2() }.reading().calibrated(-100.0);
        prop_assert_eq!(reading.number(Voltage), Some(f64::from(analog[0]) / 100.0));
        prop_assert_eq!(reading.number(Current), Some(-f64::from(analog[5].cast_signed())));
        prop_assert!(reading.get(Power).is_some());
    }
}
