//! A Tower pack whose registers and habits a test can change while it runs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Device, at_once, hex, makers, sealed};

#[derive(Clone)]
pub struct Contents {
    pub id: Vec<u8>,
    pub analog: Vec<u16>,
    /// The coils that are set, or `None` if it refuses to read them.
    pub coils: Option<Vec<usize>>,
    /// Whether it refuses by silence, and not by an exception: for the id, the analog values and
    /// the coils.
    pub is_silent: [bool; 3],
    /// How long it hears nothing after each answer.
    pub deaf_for: Duration,
    pub is_present: bool,
}

impl Contents {
    /// The V2.0 document's example, without alarms.
    pub fn healthy() -> Self {
        let words = hex(makers::V2_ANALOG[1])[3..63]
            .as_chunks()
            .0
            .iter()
            .map(|&pair| u16::from_be_bytes(pair))
            .collect();
        Self {
            id: b"BT106002004TTNY200224002".to_vec(),
            analog: words,
            coils: Some(Vec::new()),
            is_silent: [false; 3],
            deaf_for: Duration::ZERO,
            is_present: true,
        }
    }

    pub fn with(mut self, registers: &[(usize, i32)]) -> Self {
        registers
            .iter()
            .for_each(|&(register, value)| self.analog[register] = value as u16);
        self
    }

    pub fn with_coils(self, coils: &[usize]) -> Self {
        Self {
            coils: Some(coils.to_vec()),
            ..self
        }
    }

    pub fn answer(&self, request: &[u8]) -> Vec<u8> {
        let [start, count] =
            [2, 4].map(|at| usize::from(u16::from_be_bytes([request[at], request[at + 1]])));
        let (part, data) = match (request[1], start) {
            (1, _) => {
                let packed = |set: &Vec<usize>| {
                    set.iter()
                        .fold(0_u64, |bits, coil| bits | 1 << coil)
                        .to_le_bytes()
                };
                (2, self.coils.as_ref().map(|set| packed(set)[..7].to_vec()))
            }
            (_, 1000) => (0, self.id.get(..2 * count).map(<[u8]>::to_vec)),
            _ => (
                1,
                self.analog
                    .get(start..start + count)
                    .map(|it| it.iter().flat_map(|it| it.to_be_bytes()).collect()),
            ),
        };
        match data {
            _ if !self.is_present || sealed(&request[..6]) != request => Vec::new(),
            Some(data) => {
                sealed(&[&[request[0], request[1], data.len() as u8][..], &data].concat())
            }
            None if self.is_silent[part] => Vec::new(),
            None => sealed(&[request[0], request[1] | 0x80, 2]),
        }
    }
}

pub struct Slot {
    pub device: Device,
    contents: Arc<Mutex<Contents>>,
}

impl Slot {
    pub fn new(contents: Contents) -> Self {
        let contents = Arc::new(Mutex::new(contents));
        let (shared, mut hears_from) = (Arc::clone(&contents), Instant::now());
        let device = Device::new(move |request| {
            let pack = shared.lock();
            let answer = if Instant::now() < hears_from {
                Vec::new()
            } else {
                pack.answer(request)
            };
            if !answer.is_empty() {
                hears_from = Instant::now() + pack.deaf_for;
            }
            at_once(answer)
        });
        Self { device, contents }
    }

    pub fn path(&self) -> &str {
        &self.device.path
    }

    pub fn set(&self, contents: Contents) {
        *self.contents.lock() = contents;
    }
}
