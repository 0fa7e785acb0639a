//! Follows a slot that another master polls.
//!
//! A pack can be swapped between any two reads, and the master may read its id only once. One
//! pack's values must never be shown under another's serial. So what has been heard is dropped on
//! each sign of a swap: another id, another cell count, or a silence.

use std::ops::Range;

use tokio::time::Instant;

use super::decode::{self, CELL_COUNT, Options};
use super::reads::ID_START;
use crate::model::{Fault, Reading};
use crate::profile::registers::Block;
use crate::profile::tap::{Boundary, Overheard, Tapped};
use crate::profile::{Registers, Report, Table};

const ID: Range<u16> = ID_START..ID_START + 16;

pub struct TowerTap {
    options: Options,
    has_heard_id: bool,
    round_began_with_id: bool,
    /// Reads in a row that have failed.
    losses: u8,
}

impl TowerTap {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            has_heard_id: false,
            round_began_with_id: false,
            losses: 0,
        }
    }
}

impl Tapped for TowerTap {
    fn is_static(&self, table: Table, start: u16) -> bool {
        table == Table::Holding && ID.contains(&start)
    }

    fn decode(&self, registers: &Registers, _channels: &[u8], read_at: Instant) -> Vec<Report> {
        let reading = decode::reading(registers, self.options, self.options.revision);
        let is_empty =
            |reading: &Reading| reading.values().next().is_none() && reading.alarms.is_none();
        Vec::from_iter(
            (!reading.as_ref().is_ok_and(is_empty)).then(|| Report::new(1, read_at, reading)),
        )
    }

    fn boundary(&mut self, start: u16, is_repeat: bool) -> Boundary {
        if start != ID_START {
            self.round_began_with_id &= !is_repeat;
            return Boundary::None;
        }
        self.round_began_with_id = true;
        if std::mem::replace(&mut self.has_heard_id, true) {
            Boundary::Start
        } else {
            Boundary::FirstStart
        }
    }

    fn keep(&mut self, heard: &mut Overheard, block: Block) {
        let was_away = heard
            .answered_at
            .is_some_and(|at| block.read_at >= at + heard.stale_after);
        let known = heard
            .registers
            .run(block.table, block.start, block.words.len() as u16);
        if was_away {
            heard.forget();
        } else if block.starts_in(&ID) && !block.words.starts_with(&known) {
            // The master may read the id in pieces. Only the piece that it read just before can be
            // the new pack's.
            let answered_at = heard.answered_at;
            heard.registers.retain(|old| {
                Some(old.read_at) == answered_at && old.range().end == block.range().start
            });
            heard.rounds.spoil();
        }
        let (cell_count, read_at) = (heard.registers.word(CELL_COUNT), block.read_at);
        heard.registers.insert(block);
        if cell_count.is_some() && cell_count != heard.registers.word(CELL_COUNT) {
            heard.registers.retain(|old| {
                old.read_at == read_at || (self.round_began_with_id && old.starts_in(&ID))
            });
            heard.rounds.spoil();
        }
        self.losses = 0;
    }

    /// One damaged answer is noise. An empty slot gives silence, or the junk of an open line again
    /// and again.
    fn lost(&mut self, heard: &mut Overheard, fault: Fault, is_id: bool) {
        self.losses = self.losses.saturating_add(1);
        if is_id || fault == Fault::Timeout || self.losses > 1 {
            heard.forget();
        }
    }
}
