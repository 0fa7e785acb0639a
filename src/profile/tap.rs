//! Builds readings from another master's reads, however it splits them: one for each whole round.

use std::ops::Range;
use std::time::Duration;

use tokio::time::Instant;

use super::registers::Block;
use super::rounds::Rounds;
use super::{NoReading, Observer, Registers, Report, Table};
use crate::model::{Fault, Status};
use crate::rtu::{Outcome, Request, pdu};

/// Registers that a master may read once and not in every round, so that they do not age out.
pub struct Lasting {
    pub registers: Range<u16>,
    /// Whether they name a device that can be exchanged. Then they are forgotten as soon as that may have happened.
    pub is_identity: bool,
    /// A register that only changes with the device.
    pub fingerprint: Option<u16>,
}

impl Lasting {
    fn holds(&self, block: &Block) -> bool {
        block.table == Table::Holding && self.registers.contains(&block.start)
    }
}

pub struct Tap<D> {
    decode: D,
    lasting: Lasting,
    stale_after: Duration,
    registers: Registers,
    rounds: Rounds,
    last_answer: Option<Instant>,
    unreported: bool,
    has_heard_identity: bool,
    /// Whether this round began with a read of the id.
    is_named: bool,
    misses: u8,
}

impl<D: FnMut(&Registers, Instant) -> Vec<Report> + Send> Tap<D> {
    pub fn new(lasting: Lasting, stale_after: Duration, decode: D) -> Self {
        let (registers, rounds, last_answer, unreported, has_heard_identity, is_named, misses) = Default::default();
        Self {
            decode,
            lasting,
            stale_after,
            registers,
            rounds,
            last_answer,
            unreported,
            has_heard_identity,
            is_named,
            misses,
        }
    }

    /// Ends the round if `request` begins the next, as a read of the id does.
    fn turn(&mut self, request: &Request, start: u16) -> Vec<Report> {
        let names_device = self.lasting.is_identity && start == self.lasting.registers.start;
        if names_device && !std::mem::replace(&mut self.has_heard_identity, true) {
            // We came in part-way.
            self.rounds.spoil();
        }
        if names_device || self.rounds.begins_anew(request) {
            self.is_named = names_device;
            self.unreported &= self.rounds.end();
            return self.report();
        }
        Vec::new()
    }

    fn report(&mut self) -> Vec<Report> {
        let Some(at) = self.last_answer.filter(|_| std::mem::take(&mut self.unreported)) else { return Vec::new() };
        // A reading goes stale with its oldest value, so a value is left out before it would take the battery offline.
        let max_age = self.stale_after * 2 / 3;
        self.registers.retain(|block| self.lasting.holds(block) || at - block.read_at < max_age);
        let oldest = self.registers.oldest(|block| !self.lasting.holds(block));
        (self.decode)(&self.registers, oldest.unwrap_or(at))
    }

    /// A round can still be spoiled, so a fault in its coils is passed on at once.
    fn fault_signals(&mut self, block: &Block) -> Vec<Report> {
        if block.table != Table::Coils {
            return Vec::new();
        }
        let mut coils = Registers::default();
        coils.insert(block.clone());
        let mut reports = (self.decode)(&coils, block.read_at);
        reports.retain(|report| report.reading.as_ref().is_ok_and(|reading| reading.status == Some(Status::Fault)));
        reports.into_iter().map(|report| Report { reading: Err(NoReading::FaultSignal), ..report }).collect()
    }

    fn learn(&mut self, block: Block) {
        let was_away = self.last_answer.is_some_and(|at| block.read_at >= at + self.stale_after);
        let known = self.registers.run(block.table, block.start, block.words.len() as u16);
        let is_id = self.lasting.holds(&block);
        if self.lasting.is_identity && (was_away || (is_id && !block.words.starts_with(&known))) {
            // Another pack is there. Only the piece of its id that was read just before is its own.
            let last_answer = self.last_answer.filter(|_| is_id && !was_away);
            self.registers.retain(|old| Some(old.read_at) == last_answer && old.range().end == block.range().start);
            self.rounds.spoil();
        }
        let fingerprint = |registers: &Registers| registers.word(self.lasting.fingerprint?);
        let (before, read_at) = (fingerprint(&self.registers), block.read_at);
        self.registers.insert(block);
        if before.is_some() && before != fingerprint(&self.registers) {
            self.registers.retain(|old| old.read_at == read_at || (self.is_named && self.lasting.holds(old)));
            self.rounds.spoil();
        }
        (self.last_answer, self.misses) = (Some(read_at), 0);
    }

    /// Silence may be a swap, and so may the junk of an open line, so what was heard before must not be joined to what
    /// comes after.
    fn miss(&mut self, request: &Request, fault: Fault, is_lasting: bool) {
        let was_expected = is_lasting || self.rounds.unanswered(request);
        self.misses = self.misses.saturating_add(was_expected.into());
        if self.lasting.is_identity && was_expected && (is_lasting || fault == Fault::Timeout || self.misses > 1) {
            self.registers = Registers::default();
            self.rounds.spoil();
        }
    }
}

impl<D: FnMut(&Registers, Instant) -> Vec<Report> + Send> Observer for Tap<D> {
    fn outcome(&mut self, request: &Request, outcome: &Outcome, now: Instant) -> Vec<Report> {
        let Some((start, count)) = pdu::span(request) else { return Vec::new() };
        let is_lasting = self.lasting.registers.contains(&start);
        if pdu::is_write(request.function_code().value()) {
            self.registers.retain(|block| !(is_lasting && self.lasting.holds(block)));
            return Vec::new();
        }
        let mut reports = self.turn(request, start);
        match outcome {
            Ok(response) => {
                if let Some(block) = Block::of(request, response, now) {
                    reports.extend(self.fault_signals(&block));
                    self.learn(block);
                }
                if !is_lasting {
                    self.rounds.answered(request);
                    self.unreported = true;
                }
            }
            // A refusal says nothing, unless it is of an id that was answered before.
            Err(Fault::Exception(_)) if !is_lasting || self.registers.all(Table::Holding, start, count).is_none() => {}
            Err(fault) => self.miss(request, *fault, is_lasting),
        }
        if self.rounds.is_whole() {
            reports.extend(self.report());
        }
        reports
    }

    fn flush_at(&self) -> Option<Instant> {
        let is_held_back = self.unreported && !self.rounds.is_spoiled();
        self.last_answer.filter(|_| is_held_back).map(|at| at + self.stale_after / 3)
    }

    fn flush(&mut self, _now: Instant) -> Vec<Report> {
        self.report()
    }

    fn forget(&mut self) {
        (self.registers, self.unreported) = Default::default();
        self.rounds.spoil();
    }

    fn registers(&self) -> Registers {
        self.registers.clone()
    }
}
