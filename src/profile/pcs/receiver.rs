//! Takes the BMS's writes, as the PCS or beside it.
//!
//! A BMS may write a whole block, or any part of it. Any write keeps the battery online, but each
//! register has its own age. For example, a BMS writes a whole block once and then only the status
//! word. The battery stays online with that status, and its voltage becomes absent after
//! `values_stale_after`.

use std::time::Duration;

use tokio::time::Instant;
use tokio_modbus::ExceptionCode;

use super::block::{self, BLOCK_LEN, BLOCKS, REGISTERS};
use crate::profile::registers::Block;
use crate::profile::{Lifetimes, Observer, Registers, Report, Setup, Table};
use crate::rtu::{Request, Response, pdu};

/// We may have started between two writes of the current limits. A BMS that has written none for
/// this long has none.
const LIMITS_AWAITED_FOR: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
struct Register {
    word: u16,
    written_at: Instant,
    has_expired: bool,
}

/// One battery's registers.
struct WrittenBlock {
    channel: u8,
    lifetimes: Lifetimes,
    registers: [Option<Register>; BLOCK_LEN as usize],
    written_at: Option<Instant>,
    first_written_at: Option<Instant>,
}

impl WrittenBlock {
    fn offline_at(&self) -> Option<Instant> {
        self.written_at.map(|at| at + self.lifetimes.status)
    }

    /// When a register stops counting, or `None` if it does not count now.
    fn expires_at(&self, offset: usize) -> Option<Instant> {
        let register = self.registers[offset].filter(|register| !register.has_expired)?;
        let lifetime = if offset == 0 {
            self.lifetimes.status
        } else {
            self.lifetimes.values
        };
        Some(register.written_at + lifetime).min(self.offline_at())
    }

    /// When the next register expires while the battery stays online.
    fn next_expiry(&self) -> Option<Instant> {
        let earliest = (0..self.registers.len())
            .filter_map(|offset| self.expires_at(offset))
            .min();
        earliest.filter(|_| earliest < self.offline_at())
    }

    fn word(&self, offset: usize, now: Instant) -> Option<u16> {
        self.registers[offset]
            .filter(|_| self.expires_at(offset) > Some(now))
            .map(|register| register.word)
    }

    fn expire(&mut self, now: Instant) {
        for offset in 0..self.registers.len() {
            let has_expired = self.word(offset, now).is_none();
            self.registers[offset] = self.registers[offset].map(|register| Register {
                has_expired,
                ..register
            });
        }
    }

    fn write(&mut self, offset: usize, word: u16, now: Instant) {
        if self.written_at != Some(now) {
            self.expire(now);
        }
        self.registers[offset] = Some(Register {
            word,
            written_at: now,
            has_expired: false,
        });
        self.written_at = Some(now);
        self.first_written_at.get_or_insert(now);
    }

    fn words(&self) -> [Option<u16>; BLOCK_LEN as usize] {
        self.registers.map(|register| {
            register
                .filter(|register| !register.has_expired)
                .map(|register| register.word)
        })
    }

    fn report(&self) -> Option<Report> {
        let mut reading = block::decode(self.channel, &self.words());
        if let Ok(reading) = &mut reading {
            let awaits_limits =
                self.written_at < self.first_written_at.map(|at| at + LIMITS_AWAITED_FOR);
            let part_time = |(offset, register): (usize, &Option<Register>)| match *register {
                Some(Register {
                    word, written_at, ..
                }) => Some((block::part_given(offset, word)?, written_at)),
                None if awaits_limits && block::CURRENT_LIMITS.contains(&offset) => {
                    block::part_given(offset, 0).zip(self.written_at)
                }
                None => None,
            };
            reading.part_times = self
                .registers
                .iter()
                .enumerate()
                .filter_map(part_time)
                .collect();
        }
        Some(Report::new(self.channel, self.written_at?, reading))
    }
}

pub struct Receiver {
    /// The channels that are batteries. Writes to the other blocks are acknowledged too.
    channels: Vec<u8>,
    blocks: [WrittenBlock; BLOCKS as usize],
}

impl Receiver {
    pub fn new(setup: &Setup) -> Self {
        let block = |index: usize| {
            let channel = index as u8 + 1;
            WrittenBlock {
                channel,
                lifetimes: setup.lifetimes_of(channel),
                registers: Default::default(),
                written_at: None,
                first_written_at: None,
            }
        };
        Self {
            channels: setup.channels.clone(),
            blocks: std::array::from_fn(block),
        }
    }

    fn reports(&self, has_changed: [bool; BLOCKS as usize]) -> Vec<Report> {
        let changed = self
            .channels
            .iter()
            .map(|&channel| usize::from(channel - 1))
            .filter(|&index| has_changed[index]);
        changed
            .filter_map(|index| self.blocks[index].report())
            .collect()
    }
}

/// The index of a register's block, and its offset there.
fn place_of(register: u16) -> (usize, usize) {
    ((register / BLOCK_LEN).into(), (register % BLOCK_LEN).into())
}

fn span_within_map(request: &Request) -> Option<(u16, u16)> {
    pdu::span(request)
        .filter(|&(start, count)| start.checked_add(count).is_some_and(|end| end <= REGISTERS))
}

impl Observer for Receiver {
    fn request(&mut self, request: &Request, now: Instant) -> Vec<Report> {
        let (start, words) = match (span_within_map(request), request) {
            (Some((start, _)), Request::WriteSingleRegister(_, word)) => {
                (start, std::slice::from_ref(word))
            }
            (Some((start, _)), Request::WriteMultipleRegisters(_, words)) => (start, &words[..]),
            _ => return Vec::new(),
        };
        let mut is_written = [false; BLOCKS as usize];
        for ((index, offset), &word) in (start..).map(place_of).zip(words) {
            self.blocks[index].write(offset, word, now);
            is_written[index] = true;
        }
        self.reports(is_written)
    }

    /// A register that expires between two writes must leave the outputs then, and not at the next
    /// write.
    fn flush_at(&self) -> Option<Instant> {
        self.blocks
            .iter()
            .filter_map(WrittenBlock::next_expiry)
            .min()
    }

    fn flush(&mut self, now: Instant) -> Vec<Report> {
        let has_changed = self
            .blocks
            .each_ref()
            .map(|block| block.next_expiry().is_some_and(|at| at <= now));
        self.blocks.iter_mut().for_each(|block| block.expire(now));
        self.reports(has_changed)
    }

    fn reply(&self, request: &Request, now: Instant) -> Result<Response, ExceptionCode> {
        let span = span_within_map(request).ok_or(ExceptionCode::IllegalDataAddress);
        let word =
            |(index, offset): (usize, usize)| self.blocks[index].word(offset, now).unwrap_or(0);
        match *request {
            Request::ReadHoldingRegisters(..) => span.map(|(start, count)| {
                Response::ReadHoldingRegisters(
                    (start..start + count).map(place_of).map(word).collect(),
                )
            }),
            Request::WriteSingleRegister(start, word) => {
                span.map(|_| Response::WriteSingleRegister(start, word))
            }
            Request::WriteMultipleRegisters(..) => {
                span.map(|(start, count)| Response::WriteMultipleRegisters(start, count))
            }
            _ => Err(ExceptionCode::IllegalFunction),
        }
    }

    fn reconfigure(&mut self, setup: &Setup) {
        self.channels = setup.channels.clone();
        self.blocks
            .iter_mut()
            .for_each(|block| block.lifetimes = setup.lifetimes_of(block.channel));
    }

    fn forget(&mut self) {
        for block in &mut self.blocks {
            (block.registers, block.written_at, block.first_written_at) = Default::default();
        }
    }

    fn registers(&self) -> Registers {
        let mut registers = Registers::default();
        for written in &self.blocks {
            let Some(read_at) = written.written_at else {
                continue;
            };
            let mut start = block::start_of(written.channel);
            for run in written.words().chunk_by(|a, b| a.is_some() == b.is_some()) {
                let words = run.iter().flatten().copied().collect();
                registers.insert(Block {
                    table: Table::Holding,
                    start,
                    read_at,
                    words,
                });
                start += run.len() as u16;
            }
        }
        registers
    }
}
