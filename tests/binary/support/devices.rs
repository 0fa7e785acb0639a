//! What devices answer.

use std::collections::HashMap;

use super::makers::{self, hex};
use super::{Device, at_once, sealed, sealed_from};

/// A Tower pack that knows nothing but these exchanges.
#[derive(Clone)]
pub struct Pack(pub Vec<[Vec<u8>; 2]>);

impl Pack {
    pub fn of(exchanges: &[[&str; 2]]) -> Self {
        Self(exchanges.iter().map(|exchange| exchange.map(hex)).collect())
    }

    pub fn v1() -> Self {
        Self::of(&[makers::V1_ID, makers::V1_ANALOG, makers::COILS])
    }

    pub fn v2() -> Self {
        Self::of(&[makers::V2_ID_24, makers::V2_ANALOG, makers::COILS])
    }

    pub fn answer(&self, request: &[u8]) -> Vec<u8> {
        let known = self.0.iter().find(|[known, _]| known == request);
        known.map_or_else(
            || sealed(&[request[0], request[1] | 0x80, 2]),
            |[_, answer]| answer.clone(),
        )
    }

    pub fn plug_in(self) -> Device {
        Device::new(move |request| at_once(self.answer(request)))
    }
}

/// The acknowledgement of any write.
pub fn acknowledge(request: &[u8]) -> Vec<u8> {
    sealed(&request[..6])
}

/// A module whose blocks are at 25 °C and 13.5 V plus a count for each slot.
pub struct Omara {
    pub seed: u16,
    pub registers: HashMap<u16, u16>,
}

impl Omara {
    pub fn new(blocks: [u16; 2]) -> Self {
        let slots = (0..130).flat_map(|slot| [(slot, 250 + slot), (0x100 + slot, 1350 + slot)]);
        let module = [
            (0x300, 540),
            (0x302, 12_345),
            (0x1500, 1),
            (0x1501, 9600),
            (0x1503, blocks[0]),
            (0x1504, blocks[1]),
        ];
        Self {
            seed: 0x4141,
            registers: slots.chain(module).collect(),
        }
    }

    pub fn answer(&mut self, request: &[u8]) -> Vec<u8> {
        if sealed_from(self.seed, &request[..request.len() - 2]) != request
            || u16::from(request[0]) != self.registers[&0x1500]
        {
            return Vec::new();
        }
        let word = |at: usize| u16::from_be_bytes([request[at], request[at + 1]]);
        let body = match request[1] {
            0x06 | 0x10 => {
                self.registers.insert(word(2), word(request.len() - 4));
                request[..6].to_vec()
            }
            _ => {
                let words = (word(2)..word(2) + word(4))
                    .map(|at| self.registers.get(&at).copied().unwrap_or(0));
                [request[0], request[1], 2 * request[5]]
                    .into_iter()
                    .chain(words.flat_map(u16::to_be_bytes))
                    .collect()
            }
        };
        sealed_from(self.seed, &body)
    }

    pub fn plug_in(mut self) -> Device {
        Device::new(move |request| at_once(self.answer(request)))
    }
}
