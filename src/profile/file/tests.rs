//! Polling and overhearing a device that lacks reads, loses answers or is replaced.

use std::path::Path;

use tokio::time::Instant;

use super::*;
use crate::config::profiles;
use crate::model::{Fault, Reading, Status};
use crate::profile::{NoReading, Progress, Report};
use crate::rtu::{Outcome, Response, pdu};

const FILE: &str = "
    read = [{ address = 0, count = 2 }, { address = 10, count = 1 }, { address = 20, count = 1, every = '60s' }]
    values = { soc_percent = { address = 0 }, serial = { address = 20, characters = 2 } }
    alarms = [
        { address = 1, level = 'protection', bits = [{ bit = 0, code = 'short_circuit' }] },
        { address = 10, level = 'protection' },
    ]";
const SECOND: Duration = Duration::from_secs(1);

fn profile() -> Profile {
    profiles::parse(Path::new("bms.toml"), FILE.as_bytes())
        .unwrap()
        .into_profile()
}

struct Pack {
    serial: [u8; 2],
    is_shorted: bool,
    /// The read that fails, by its address.
    fails: Option<(u16, Fault)>,
}

const HEALTHY: Pack = Pack {
    serial: *b"A1",
    is_shorted: false,
    fails: None,
};

fn failing(address: u16, fault: Fault) -> Pack {
    Pack {
        fails: Some((address, fault)),
        ..HEALTHY
    }
}

impl Pack {
    fn answer(&self, request: &Request) -> Outcome {
        let words = match (pdu::span(request).unwrap().0, self.fails) {
            (start, Some((address, fault))) if start == address => return Err(fault),
            (0, _) => vec![50, self.is_shorted.into()],
            (10, _) => vec![0],
            _ => vec![u16::from_be_bytes(self.serial)],
        };
        Ok(Response::ReadHoldingRegisters(words))
    }
}

struct Master(Box<dyn Driver>, Instant);

impl Master {
    fn new() -> Self {
        Self(profile().protocol.driver(&Setup::default()), Instant::now())
    }

    /// The addresses that one poll reads, and its reports. It comes a second after the last.
    fn poll(&mut self, pack: &Pack) -> (Vec<u16>, Vec<Report>) {
        self.1 += SECOND;
        let mut asked = Vec::new();
        loop {
            let request = self.0.ask(self.1).request;
            asked.push(pdu::span(&request).unwrap().0);
            match self.0.accept(pack.answer(&request), self.1) {
                Progress::Done(poll) => return (asked, poll.reports),
                Progress::Failed(_) => return (asked, Vec::new()),
                Progress::More | Progress::Swapped => {}
            }
        }
    }

    fn reading(&mut self, pack: &Pack) -> Option<Reading> {
        self.poll(pack).1.pop()?.reading.ok()
    }
}

#[test]
fn the_serial_is_read_now_and_then_and_at_once_after_a_silence() {
    let mut master = Master::new();
    let reads_of_serial = (0..121)
        .filter(|_| master.poll(&HEALTHY).0.contains(&20))
        .count();
    assert_eq!(reads_of_serial, 3);
    assert_eq!(master.reading(&HEALTHY).unwrap().serial.unwrap(), "A1");
    assert_eq!(master.reading(&failing(0, Fault::Timeout)), None);
    assert_eq!(
        master.reading(&failing(20, Fault::Crc)).unwrap().serial,
        None
    );
    let next = Pack {
        serial: *b"B2",
        ..HEALTHY
    };
    assert_eq!(
        (0..5).find_map(|_| master.reading(&next)?.serial).unwrap(),
        "B2"
    );
}

#[test]
fn a_lost_answer_costs_the_poll_but_a_missing_read_only_its_values() {
    let mut master = Master::new();
    assert_eq!(
        master.reading(&HEALTHY).unwrap().status,
        Some(Status::Normal)
    );
    let deaf = failing(10, Fault::Timeout);
    assert_eq!([master.reading(&deaf), master.reading(&deaf)], [None, None]);
    let reading = master.reading(&deaf).unwrap();
    assert_eq!(
        (
            reading.number(Quantity::Soc),
            reading.status,
            reading.alarms
        ),
        (Some(50.0), None, None)
    );
    assert_eq!(master.poll(&HEALTHY).0, [0]);
    assert!((0..30).any(|_| master.reading(&HEALTHY).unwrap().status.is_some()));

    let refused = Master::new().reading(&failing(10, Fault::Exception(2)));
    assert_eq!(refused.unwrap().status, None);
}

#[test]
fn a_fault_is_passed_on_from_a_poll_that_fails() {
    let (_, reports) = Master::new().poll(&Pack {
        is_shorted: true,
        ..failing(10, Fault::Timeout)
    });
    assert_eq!(reports[0].reading, Err(NoReading::FaultSignal));
}

#[test]
fn a_listener_forgets_the_serial_at_a_silence() {
    let profile = profile();
    let (mut tap, now) = (
        profile
            .protocol
            .observer(&Setup::whole(&profile, 5 * SECOND)),
        Instant::now(),
    );
    let mut hear = |pack: &Pack, reads: &[(u16, u16)]| {
        let requests = reads
            .iter()
            .map(|&(start, count)| Request::ReadHoldingRegisters(start, count));
        let reports = requests.flat_map(|it| tap.outcome(&it, &pack.answer(&it), now));
        Vec::from_iter(reports.map(|report| report.reading.unwrap().serial))
    };
    let round = [(0, 2), (10, 1)];
    hear(&HEALTHY, &[(20, 1)]);
    assert_eq!(
        hear(&HEALTHY, &round.repeat(2)),
        [Some("A1".to_owned()), Some("A1".to_owned())]
    );
    hear(&failing(0, Fault::Timeout), &round[..1]);
    assert_eq!(hear(&HEALTHY, &round.repeat(2)), [None, None]);
}
