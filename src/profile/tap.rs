//! Builds readings from another master's reads, however it splits them.
//!
//! A round is the reads up to the first repeat. Once one is known, a reading goes out as soon as its last read is answered.

use std::ops::Range;
use std::time::Duration;

use tokio::time::Instant;

use super::registers::Block;
use super::{Observer, Registers, Report, Table};
use crate::model::Fault;
use crate::rtu::{Outcome, Request, pdu};

const MOST_READS_A_ROUND: usize = 512;

/// Registers that a master reads once and not in every round, so that they do not age out.
pub enum Lasting {
    /// Names a device that can be exchanged: forgotten as soon as that may have happened.
    Identity(Range<u16>),
    /// Forgotten when written.
    Settings(Range<u16>),
}

impl Lasting {
    fn holds(&self, table: Table, start: u16) -> bool {
        let (Self::Identity(range) | Self::Settings(range)) = self;
        table == Table::Holding && range.contains(&start)
    }
}

type Read = (Table, Range<usize>);

pub struct Tap<D> {
    decode: D,
    lasting: Lasting,
    stale_after: Duration,
    registers: Registers,
    round: Vec<Read>,
    last_round: Vec<Read>,
    last_answer: Option<Instant>,
    unreported: bool,
}

impl<D: FnMut(&Registers, Instant) -> Vec<Report> + Send> Tap<D> {
    pub fn new(lasting: Lasting, stale_after: Duration, decode: D) -> Self {
        Self {
            decode,
            lasting,
            stale_after,
            registers: Registers::default(),
            round: Vec::new(),
            last_round: Vec::new(),
            last_answer: None,
            unreported: false,
        }
    }

    fn learn(&mut self, block: Block, now: Instant) -> Vec<Report> {
        let read = (block.table, block.range());
        let is_lasting = self.lasting.holds(block.table, block.start);
        let names_device = matches!(&self.lasting, Lasting::Identity(id) if is_lasting && block.start == id.start);
        let mut reports = Vec::new();
        if names_device || self.round.contains(&read) || self.round.len() == MOST_READS_A_ROUND {
            reports = self.end_round();
        }
        if matches!(self.lasting, Lasting::Identity(_)) {
            let was_away = self.last_answer.is_some_and(|at| now >= at + self.stale_after);
            let known = self.registers.run(block.table, block.start, block.words.len() as u16);
            if was_away || (is_lasting && !block.words.starts_with(&known)) {
                self.forget_device(&block);
            }
        }
        self.registers.insert(block);
        self.last_answer = Some(now);
        if !is_lasting {
            self.round.push(read);
            self.unreported = true;
            if !self.last_round.is_empty() && self.last_round.iter().all(|read| self.round.contains(read)) {
                reports.extend(self.flush());
            }
        }
        reports
    }

    /// Another pack is there. Only the pieces of its id that were read just before `block` are its own.
    fn forget_device(&mut self, block: &Block) {
        let (lasting, last_answer) = (&self.lasting, self.last_answer);
        let continues_id = lasting.holds(block.table, block.start);
        self.registers.retain(|old| {
            continues_id && Some(old.read_at) == last_answer && old.range().end == usize::from(block.start)
        });
        self.round.clear();
        self.unreported = false;
    }

    fn end_round(&mut self) -> Vec<Report> {
        if !self.round.is_empty() {
            self.last_round = std::mem::take(&mut self.round);
        }
        self.flush()
    }

    fn forget_lasting(&mut self) {
        let lasting = &self.lasting;
        self.registers.retain(|block| !lasting.holds(block.table, block.start));
    }
}

impl<D: FnMut(&Registers, Instant) -> Vec<Report> + Send> Observer for Tap<D> {
    fn outcome(&mut self, request: &Request, outcome: &Outcome, now: Instant) -> Vec<Report> {
        let about_lasting = pdu::span(request).is_some_and(|(start, _)| self.lasting.holds(Table::Holding, start));
        match (outcome, &self.lasting) {
            _ if about_lasting && pdu::is_write(request.function_code().value()) => self.forget_lasting(),
            (Ok(response), _) => {
                return Block::of(request, response, now).map_or_else(Vec::new, |block| self.learn(block, now));
            }
            (Err(Fault::Exception(_)), _) | (Err(_), Lasting::Settings(_)) => {}
            (Err(fault), Lasting::Identity(_)) if about_lasting || *fault == Fault::Timeout => {
                // What was heard so far is still the old pack's; what comes next may not be.
                let reports = self.end_round();
                self.registers = Registers::default();
                return reports;
            }
            (Err(_), Lasting::Identity(_)) => {}
        }
        Vec::new()
    }

    fn flush_at(&self) -> Option<Instant> {
        self.last_answer.filter(|_| self.unreported).map(|at| at + self.stale_after / 3)
    }

    fn flush(&mut self) -> Vec<Report> {
        let Some(at) = self.last_answer.filter(|_| std::mem::take(&mut self.unreported)) else { return Vec::new() };
        let (lasting, stale_after) = (&self.lasting, self.stale_after);
        self.registers.retain(|block| lasting.holds(block.table, block.start) || at < block.read_at + stale_after);
        (self.decode)(&self.registers, at)
    }

    fn registers(&self) -> Registers {
        self.registers.clone()
    }
}
