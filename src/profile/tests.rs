//! Tapping another master, on the Tower profile.

use tokio::time::Instant;

use super::*;
use crate::model::{Quantity, Reading};
use crate::rtu::{Outcome, Response};
use crate::testing::{makers, words};

const SERIAL: &str = "BT106002004TTNY200224002";

struct Bus {
    tap: Box<dyn Observer>,
    now: Instant,
}

impl Bus {
    fn new() -> Self {
        Self {
            tap: tower::PROFILE
                .protocol
                .observer(&Setup::whole(&tower::PROFILE, Duration::from_secs(5))),
            now: Instant::now(),
        }
    }

    fn hear(&mut self, request: Request, outcome: Outcome) -> Vec<Reading> {
        self.now += Duration::from_millis(300);
        self.tap
            .outcome(&request, &outcome, self.now)
            .into_iter()
            .map(|report| report.reading.unwrap())
            .collect()
    }

    fn read(&mut self, start: u16, words: &[u16]) -> Vec<Reading> {
        self.hear(
            Request::ReadHoldingRegisters(start, words.len() as u16),
            Ok(Response::ReadHoldingRegisters(words.to_vec())),
        )
    }

    /// Rounds of the analog values in these pieces, and the readings that come of them.
    fn rounds(&mut self, count: usize, pieces: &[(u16, usize)]) -> Vec<Reading> {
        let analog = words(makers::V2_ANALOG[1]);
        let reads = std::iter::repeat_n(pieces, count).flatten();
        reads
            .flat_map(|&(start, len)| self.read(start, &analog[start.into()..][..len]))
            .collect()
    }
}

#[test]
fn overlapping_pieces_make_one_reading_a_round() {
    let readings = Bus::new().rounds(4, &[(0, 13), (9, 16), (25, 5)]);
    assert_eq!(readings.len(), 4);
    for reading in readings {
        assert_eq!(
            (
                reading.number(Quantity::Voltage),
                reading.cell_voltages.len()
            ),
            (Some(66.55), 20)
        );
        assert_eq!(
            (reading.serial, reading.alarms, reading.status),
            (None, None, None)
        );
    }
}

#[test]
fn a_value_that_is_no_longer_asked_for_ages_out_but_the_serial_stays() {
    let mut bus = Bus::new();
    bus.read(1000, &words(makers::V2_ID_24[1]));
    bus.rounds(2, &[(0, 9), (9, 21)]);
    let last = bus.rounds(20, &[(0, 9)]).pop().unwrap();
    assert_eq!(
        (last.serial.as_deref(), last.number(Quantity::Voltage)),
        (Some(SERIAL), Some(66.55))
    );
    assert_eq!(
        (last.number(Quantity::CellVoltageMin), last.cell_voltages),
        (None, Vec::new())
    );
}

#[test]
fn the_serial_is_dropped_once_the_pack_may_have_changed() {
    let doubts: [fn(&mut Bus); 6] = [
        |bus| {
            drop(bus.hear(
                Request::ReadHoldingRegisters(1000, 12),
                Err(Fault::Exception(2)),
            ))
        },
        |bus| {
            drop([(); 2].map(|()| bus.hear(Request::ReadHoldingRegisters(0, 30), Err(Fault::Crc))))
        },
        |bus| drop(bus.read(0, &[16; 30])),
        |bus| drop(bus.hear(Request::ReadHoldingRegisters(0, 30), Err(Fault::Timeout))),
        |bus| drop(bus.hear(Request::ReadHoldingRegisters(1000, 12), Err(Fault::Crc))),
        |bus| bus.now += Duration::from_secs(5),
    ];
    for doubt in doubts {
        let mut bus = Bus::new();
        bus.read(1000, &words(makers::V2_ID_24[1]));
        assert_eq!(
            bus.rounds(2, &[(0, 30)]).pop().unwrap().serial.as_deref(),
            Some(SERIAL)
        );
        doubt(&mut bus);
        let serials: Vec<_> = bus
            .rounds(2, &[(0, 30)])
            .into_iter()
            .map(|reading| reading.serial)
            .collect();
        assert_eq!(serials, [None, None]);
    }
}

#[test]
fn a_new_id_takes_none_of_the_old_packs_values() {
    let mut bus = Bus::new();
    bus.read(1000, &words(makers::V2_ID_24[1]));
    bus.rounds(2, &[(0, 9), (9, 21)]);
    let id = words(makers::V2_ID_28[1]);
    bus.read(1000, &id[..4]);
    bus.read(1004, &id[4..]);
    let reading = bus.rounds(2, &[(0, 9)]).remove(0);
    assert_eq!(
        (reading.serial.as_deref(), reading.cell_voltages.len()),
        (Some("BT106002004NYYZTTHD200224002"), 0)
    );
}

#[test]
fn a_round_that_fails_part_way_gives_no_reading_unless_it_always_does() {
    let mut bus = Bus::new();
    let mut round = |has_coils: bool| {
        let coils = has_coils
            .then(|| Response::ReadCoils(vec![false; 52]))
            .ok_or(Fault::Timeout);
        let mut readings = bus.read(1000, &words(makers::V2_ID_24[1]));
        readings.extend(bus.rounds(1, &[(0, 30)]));
        readings.extend(bus.hear(Request::ReadCoils(0, 52), coils));
        readings
            .iter()
            .map(|reading| reading.alarms.is_some())
            .collect::<Vec<_>>()
    };
    let flawed_once = [true, true, false, true, true].map(&mut round);
    assert_eq!(flawed_once, [&[][..], &[true, true], &[], &[true], &[true]]);
    assert_eq!(
        [false; 7].map(&mut round),
        [&[][..], &[], &[], &[], &[], &[false, false], &[false]]
    );
}

#[test]
fn a_read_that_the_pack_never_answers_costs_nothing_once_that_is_known() {
    let mut bus = Bus::new();
    let round = |_| {
        let mut readings = [
            bus.read(1000, &words(makers::V2_ID_24[1])),
            bus.rounds(1, &[(0, 9)]),
        ]
        .concat();
        readings.extend(bus.hear(Request::ReadHoldingRegisters(500, 1), Err(Fault::Timeout)));
        [readings, bus.rounds(1, &[(9, 21)])].concat()
    };
    let readings = [(); 7].map(round).concat();
    assert_eq!(readings.len(), 3);
    assert!(
        readings
            .iter()
            .all(|reading| reading.serial.is_some() && reading.cell_voltages.len() == 20)
    );
}

#[test]
fn an_exception_is_explained_in_the_makers_own_words() {
    assert_eq!(
        omara::PROFILE.explain(Fault::Exception(7)),
        "exception 07: write failed"
    );
    assert_eq!(tower::PROFILE.explain(Fault::Exception(7)), "exception 07");
}
