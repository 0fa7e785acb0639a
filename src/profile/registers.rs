//! The part of a device's own map that has been read, and when.

use std::ops::Range;

use tokio::time::Instant;

use crate::rtu::{Request, Response, pdu};

/// Enough for a master that reads a whole string one register at a time.
const MAX_BLOCKS: usize = 512;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Table {
    Coils,
    Holding,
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
    /// What a read returned. Function 04 counts as 03.
    pub fn of(request: &Request, response: &Response, read_at: Instant) -> Option<Self> {
        let (start, _) = pdu::span(request)?;
        let (table, words) = match response {
            Response::ReadCoils(bits) => {
                (Table::Coils, bits.iter().map(|&bit| bit.into()).collect())
            }
            _ => (Table::Holding, pdu::words(response)?),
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

#[derive(Debug, Clone, Default)]
pub struct Registers {
    /// The oldest block is first.
    blocks: Vec<Block>,
}

impl Registers {
    pub fn record(&mut self, request: &Request, response: &Response, now: Instant) {
        if let Some(block) = Block::of(request, response, now) {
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

    pub fn word(&self, address: u16) -> Option<u16> {
        self.find(Table::Holding, address.into())
            .map(|(word, _)| word)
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
