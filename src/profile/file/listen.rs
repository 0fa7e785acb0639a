//! Follows a device that another master polls.
//!
//! That master may read the serial only once. So all that has been heard is dropped on each sign
//! that another pack has taken the address: a silence, or another serial.

use std::sync::Arc;

use tokio::time::Instant;

use super::Map;
use crate::model::{Fault, Reading};
use crate::profile::registers::Block;
use crate::profile::tap::{Overheard, Tapped};
use crate::profile::{Registers, Report, Table};
use crate::rtu::Request;

pub struct FileTap {
    map: Arc<Map>,
    /// Reads in a row that have failed.
    losses: u8,
}

impl FileTap {
    pub fn new(map: Arc<Map>) -> Self {
        Self { map, losses: 0 }
    }
}

impl Tapped for FileTap {
    fn locate(&self, request: &Request) -> Option<(Table, u16)> {
        self.map.addressing.locate(request)
    }

    /// A read that starts in a rare one could run on into measurements. [`Self::keep`] cuts it.
    fn is_static(&self, table: Table, start: u16) -> bool {
        let mut reads = self.map.reads.iter();
        reads
            .find(|read| read.covers(table, start.into()))
            .is_some_and(|read| read.every.is_some())
    }

    fn has_alarms(&self, block: &Block) -> bool {
        self.map
            .alarms
            .iter()
            .any(|group| group.field.table == block.table)
    }

    fn decode(&self, registers: &Registers, _channels: &[u8], read_at: Instant) -> Vec<Report> {
        let reading = self.map.decode(registers);
        let is_empty = |it: &Reading| it.values().next().is_none() && it.alarms.is_none();
        Vec::from_iter(
            (!reading.as_ref().is_ok_and(is_empty)).then(|| Report::new(1, read_at, reading)),
        )
    }

    fn keep(&mut self, heard: &mut Overheard, mut block: Block) {
        if heard
            .answered_at
            .is_some_and(|at| block.read_at >= at + heard.stale_after)
        {
            heard.forget();
        }
        let (serial, read_at) = (self.map.serial(&heard.registers), block.read_at);
        if self.is_static(block.table, block.start) {
            let mut places = (block.start..=u16::MAX).take(block.words.len());
            if let Some(length) = places.position(|place| !self.is_static(block.table, place)) {
                let (start, words) = (block.start + length as u16, block.words.split_off(length));
                heard.registers.insert(Block {
                    start,
                    words,
                    ..block
                });
            }
        }
        heard.registers.insert(block);
        if serial.is_some() && serial != self.map.serial(&heard.registers) {
            heard.registers.retain(|old| old.read_at == read_at);
            heard.rounds.spoil();
        }
        self.losses = 0;
    }

    /// One damaged answer is noise.
    fn lost(&mut self, heard: &mut Overheard, fault: Fault, _is_static: bool) {
        self.losses = self.losses.saturating_add(1);
        if fault == Fault::Timeout || self.losses > 1 {
            heard.forget();
        }
    }
}
