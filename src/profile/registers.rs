//! The part of a device's own map that has been read, and when.

use std::ops::Range;

use tokio::time::Instant;

use crate::rtu::{Request, Response, pdu};

/// Enough for a master that reads a whole string one register at a time.
const MAX_BLOCKS: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    Coils,
    DiscreteInputs,
    Holding,
    Inputs,
}

impl Table {
    /// The table that a function reads.
    pub fn of_function(function: u8) -> Option<Self> {
        let all = [
            Self::Coils,
            Self::DiscreteInputs,
            Self::Holding,
            Self::Inputs,
        ];
        all.get(usize::from(function).checked_sub(1)?).copied()
    }

    pub fn has_bits(self) -> bool {
        matches!(self, Self::Coils | Self::DiscreteInputs)
    }

    pub fn read(self, start: u16, count: u16) -> Request {
        match self {
            Self::Coils => Request::ReadCoils(start, count),
            Self::DiscreteInputs => Request::ReadDiscreteInputs(start, count),
            Self::Holding => Request::ReadHoldingRegisters(start, count),
            Self::Inputs => Request::ReadInputRegisters(start, count),
        }
    }

    /// A bit is 0 or 1.
    pub fn answer(self, words: Vec<u16>) -> Response {
        let bits = || words.iter().map(|&word| word != 0).collect();
        match self {
            Self::Coils => Response::ReadCoils(bits()),
            Self::DiscreteInputs => Response::ReadDiscreteInputs(bits()),
            Self::Holding => Response::ReadHoldingRegisters(words),
            Self::Inputs => Response::ReadInputRegisters(words),
        }
    }
}

/// How a device's addresses lead to its registers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Addressing {
    #[default]
    Standard,
    /// Function 04 reads what function 03 does.
    Mirrored,
    /// The addresses of two neighbouring registers differ by 2.
    Bytes,
}

impl Addressing {
    /// The table and the position in it at which a read starts.
    pub fn locate(self, request: &Request) -> Option<(Table, u16)> {
        let table = Table::of_function(request.function_code().value())?;
        match (self, pdu::span(request)?.0) {
            (Self::Mirrored, start) if table == Table::Inputs => Some((Table::Holding, start)),
            (Self::Bytes, start) if !table.has_bits() => {
                (start % 2 == 0).then_some((table, start / 2))
            }
            (_, start) => Some((table, start)),
        }
    }
}

#[derive(Debug, Clone)]
pub struct Block {
    pub table: Table,
    pub start: u16,
    pub read_at: Instant,
    /// A coil is 0 or 1.
    pub words: Vec<u16>,
}

impl Block {
    /// What a read returned.
    pub fn at((table, start): (Table, u16), response: &Response, read_at: Instant) -> Option<Self> {
        let words = match response {
            Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits) => {
                bits.iter().map(|&bit| bit.into()).collect()
            }
            _ => pdu::words(response)?,
        };
        Some(Self {
            table,
            start,
            read_at,
            words,
        })
    }

    pub fn starts_in(&self, holding_registers: &Range<u16>) -> bool {
        self.table == Table::Holding && holding_registers.contains(&self.start)
    }

    pub fn range(&self) -> Range<usize> {
        usize::from(self.start)..usize::from(self.start) + self.words.len()
    }
}

/// Where a request starts in a device that has one table of registers, whatever function is used.
pub fn locate_in_one_table(request: &Request) -> Option<(Table, u16)> {
    let table = match request {
        Request::ReadCoils(..) => Table::Coils,
        Request::ReadDiscreteInputs(..) => Table::DiscreteInputs,
        _ => Table::Holding,
    };
    Some((table, pdu::span(request)?.0))
}

#[derive(Debug, Clone, Default)]
pub struct Registers {
    /// The oldest block is first.
    blocks: Vec<Block>,
}

impl Registers {
    pub fn record(&mut self, request: &Request, response: &Response, now: Instant) {
        if let Some(block) =
            locate_in_one_table(request).and_then(|place| Block::at(place, response, now))
        {
            self.insert(block);
        }
    }

    pub(super) fn insert(&mut self, new: Block) {
        let covered = new.range();
        self.retain(|old| {
            old.table != new.table
                || old.range().start < covered.start
                || old.range().end > covered.end
        });
        if self.blocks.len() == MAX_BLOCKS {
            self.blocks.remove(0);
        }
        self.blocks.push(new);
    }

    pub(super) fn extend(&mut self, newer: Self) {
        newer
            .blocks
            .into_iter()
            .for_each(|block| self.insert(block));
    }

    pub(super) fn retain(&mut self, keep: impl FnMut(&Block) -> bool) {
        self.blocks.retain(keep);
    }

    /// When the oldest of the chosen blocks was read.
    pub(super) fn oldest(&self, chosen: impl Fn(&Block) -> bool) -> Option<Instant> {
        self.blocks
            .iter()
            .filter(|block| chosen(block))
            .map(|block| block.read_at)
            .min()
    }

    fn find(&self, table: Table, address: usize) -> Option<(u16, Instant)> {
        let mut blocks = self
            .blocks
            .iter()
            .rev()
            .filter(|block| block.table == table);
        blocks.find_map(|block| {
            Some((
                *block.words.get(address.checked_sub(block.start.into())?)?,
                block.read_at,
            ))
        })
    }

    pub fn get(&self, table: Table, position: usize) -> Option<u16> {
        self.find(table, position).map(|(word, _)| word)
    }

    pub fn word(&self, address: u16) -> Option<u16> {
        self.get(Table::Holding, address.into())
    }

    pub fn signed(&self, address: u16) -> Option<i16> {
        self.word(address).map(u16::cast_signed)
    }

    /// The values from `start` up to the first that is missing, but no more than `most`.
    pub fn run(&self, table: Table, start: u16, most: u16) -> Vec<u16> {
        self.run_while(table, start, most, |_| true)
    }

    /// All `count` values from `start`, or none.
    pub fn all(&self, table: Table, start: u16, count: u16) -> Option<Vec<u16>> {
        self.all_if(table, start, count, |_| true)
    }

    /// All `count` values from `start`, if each was read at a time that is `fresh`.
    pub fn all_if(
        &self,
        table: Table,
        start: u16,
        count: u16,
        fresh: impl Fn(Instant) -> bool,
    ) -> Option<Vec<u16>> {
        Some(self.run_while(table, start, count, fresh))
            .filter(|words| words.len() == usize::from(count))
    }

    fn run_while(
        &self,
        table: Table,
        start: u16,
        most: u16,
        fresh: impl Fn(Instant) -> bool,
    ) -> Vec<u16> {
        let found = (usize::from(start)..)
            .take(most.into())
            .map_while(|address| self.find(table, address));
        let mut words = Vec::with_capacity(most.into());
        words.extend(found.map_while(|(word, read_at)| fresh(read_at).then_some(word)));
        words
    }
}
