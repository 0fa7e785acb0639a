//! The two ends of a storage system's link: a PCS that holds the blocks, and the BMS that writes
//! them.

use std::num::NonZeroU32;
use std::time::Duration;

use tokio_modbus::ExceptionCode;

use super::life::{Life, Traits};
use super::{Answer, Device, Options, read, word};
use crate::rtu::{Request, Response};

/// A 768 V rack.
const CELLS: usize = 240;
const NO_LIMIT: u16 = 0xFFFF;
const CAPACITY_KWH: f64 = 215.0;

pub struct Pcs {
    address: u8,
    /// A simulated BMS is only a master, so it answers nothing.
    answers: bool,
    lives: [Life; 4],
    /// A block that has been written keeps its values, as on a real PCS. The other blocks show a
    /// simulated BMS.
    written: [Option<[u16; 16]>; 4],
    whole_blocks_every: NonZeroU32,
    rounds: u32,
}

impl Pcs {
    pub fn new(address: u8, seed: u64, answers: bool, options: &Options) -> Self {
        let traits = Traits {
            weak_cell: None,
            ..options.traits
        };
        let lives =
            [0, 1, 2, 3].map(|block| Life::new(seed.wrapping_mul(101).wrapping_add(block), traits));
        Self {
            address,
            answers,
            lives,
            written: [None; 4],
            whole_blocks_every: options.whole_blocks_every.unwrap_or(NonZeroU32::MIN),
            rounds: 0,
        }
    }

    fn rack(&mut self, block: usize, time: Duration) -> [u16; 16] {
        let moment = self.lives[block].at(time, CELLS);
        let cells = moment.cell_volts();
        let (volts, charge) = (cells.iter().sum::<f64>(), moment.charge);
        let (status, charge_limit) = match moment.troubled {
            _ if charge > 0.93 => (0x1111, 0.0),
            Some(_) => (0xCCCC, 70.0),
            None => (0xBBBB, 140.0),
        };
        [
            status,
            word(charge_limit, 10.0),
            word(140.0, 10.0),
            word(charge, 1000.0),
            word((1.0 - charge) * CAPACITY_KWH, 10.0),
            word(charge * CAPACITY_KWH, 10.0),
            word(volts, 10.0),
            word((moment.flow * 110.0).min(charge_limit), 10.0),
            word(charge + 0.012, 1000.0),
            word(charge - 0.009, 1000.0),
            word(cells.iter().copied().fold(0.0, f64::max), 1000.0),
            word(cells.iter().copied().fold(f64::MAX, f64::min), 1000.0),
            word(moment.celsius + 2.5, 10.0),
            word(moment.celsius - 1.5, 10.0),
            word(charge_limit * volts / 1000.0, 10.0),
            if block == 0 {
                word(140.0 * volts / 1000.0, 10.0)
            } else {
                NO_LIMIT
            },
        ]
    }

    fn write(&mut self, start: u16, words: &[u16]) -> Result<(), ExceptionCode> {
        read(start, words.len() as u16, |register| {
            (register < 64).then_some(0)
        })?;
        for (register, &word) in (usize::from(start)..).zip(words) {
            self.written[register / 16].get_or_insert_default()[register % 16] = word;
        }
        Ok(())
    }
}

impl Device for Pcs {
    fn address(&self) -> u8 {
        self.address
    }

    fn answer(&mut self, request: &Request, time: Duration) -> Option<Answer> {
        let reply = match *request {
            Request::ReadHoldingRegisters(start, count) => {
                let blocks = [0, 1, 2, 3]
                    .map(|block| self.written[block].unwrap_or_else(|| self.rack(block, time)));
                read(start, count, |register| {
                    blocks.as_flattened().get(usize::from(register)).copied()
                })
                .map(Response::ReadHoldingRegisters)
            }
            Request::WriteSingleRegister(start, word) => self
                .write(start, &[word])
                .map(|()| Response::WriteSingleRegister(start, word)),
            Request::WriteMultipleRegisters(start, ref words) => self
                .write(start, words)
                .map(|()| Response::WriteMultipleRegisters(start, words.len() as u16)),
            _ => Err(ExceptionCode::IllegalFunction),
        };
        self.answers.then_some(reply)
    }

    fn usual_requests(&mut self, time: Duration) -> Vec<Request> {
        let is_whole = self.rounds % self.whole_blocks_every == 0;
        self.rounds = self.rounds.wrapping_add(1);
        let write = |block: u16| match self.rack(block.into(), time) {
            words if is_whole => Request::WriteMultipleRegisters(block * 16, words.to_vec().into()),
            [status, ..] => Request::WriteSingleRegister(block * 16, status),
        };
        (0..4).map(write).collect()
    }

    fn usual_pause(&self) -> Duration {
        Duration::from_millis(250)
    }
}
