//! Takes the BMS's writes, as the PCS or beside it.

use std::time::Duration;

use tokio::time::Instant;
use tokio_modbus::ExceptionCode;

use super::block::{self, BLOCK_LEN, BLOCKS, REGISTERS};
use crate::profile::registers::Block;
use crate::profile::{Observer, Registers, Report, Setup, Table};
use crate::rtu::{Request, Response, pdu};

#[derive(Clone, Copy)]
struct Written {
    words: [Option<u16>; BLOCK_LEN as usize],
    at: Instant,
}

pub struct Receiver {
    channels: Vec<u8>,
    forget_after: Duration,
    blocks: [Option<Written>; BLOCKS as usize],
}

impl Receiver {
    pub fn new(setup: &Setup) -> Self {
        Self { channels: setup.channels.clone(), forget_after: setup.stale_after, blocks: Default::default() }
    }

    fn remembered(&self, register: u16, now: Instant) -> Option<Written> {
        self.blocks[usize::from(register / BLOCK_LEN)].filter(|block| now < block.at + self.forget_after)
    }
}

fn span_within_map(request: &Request) -> Option<(u16, u16)> {
    pdu::span(request).filter(|&(start, count)| start.checked_add(count).is_some_and(|end| end <= REGISTERS))
}

impl Observer for Receiver {
    fn request(&mut self, request: &Request, now: Instant) -> Vec<Report> {
        let (start, words) = match (span_within_map(request), request) {
            (Some((start, _)), Request::WriteSingleRegister(_, word)) => (start, std::slice::from_ref(word)),
            (Some((start, _)), Request::WriteMultipleRegisters(_, words)) => (start, &words[..]),
            _ => return Vec::new(),
        };
        let mut touched = [false; BLOCKS as usize];
        for (register, &word) in (start..).zip(words) {
            let mut words = self.remembered(register, now).map(|block| block.words).unwrap_or_default();
            words[usize::from(register % BLOCK_LEN)] = Some(word);
            self.blocks[usize::from(register / BLOCK_LEN)] = Some(Written { words, at: now });
            touched[usize::from(register / BLOCK_LEN)] = true;
        }
        let report = |&channel: &u8| {
            let index = usize::from(channel - 1);
            let block = self.blocks[index].filter(|_| touched[index])?;
            Some(Report::new(channel, now, block::decode(channel, &block.words)))
        };
        self.channels.iter().filter_map(report).collect()
    }

    fn reply(&self, request: &Request, now: Instant) -> Result<Response, ExceptionCode> {
        let span = span_within_map(request).ok_or(ExceptionCode::IllegalDataAddress);
        let word = |register| self.remembered(register, now)?.words[usize::from(register % BLOCK_LEN)];
        match *request {
            Request::ReadHoldingRegisters(..) => span.map(|(start, count)| {
                Response::ReadHoldingRegisters((start..start + count).map(|at| word(at).unwrap_or(0)).collect())
            }),
            Request::WriteSingleRegister(start, word) => span.map(|_| Response::WriteSingleRegister(start, word)),
            Request::WriteMultipleRegisters(..) => {
                span.map(|(start, count)| Response::WriteMultipleRegisters(start, count))
            }
            _ => Err(ExceptionCode::IllegalFunction),
        }
    }

    fn registers(&self) -> Registers {
        let mut registers = Registers::default();
        for (start, block) in (0..).step_by(BLOCK_LEN.into()).zip(self.blocks) {
            let Some(Written { words, at }) = block else { continue };
            let mut start = start;
            for run in words.chunk_by(|a, b| a.is_some() == b.is_some()) {
                let words = run.iter().flatten().copied().collect();
                registers.insert(Block { table: Table::Holding, start, read_at: at, words });
                start += run.len() as u16;
            }
        }
        registers
    }
}
