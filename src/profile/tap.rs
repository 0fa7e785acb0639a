//! Builds readings from another master's reads, however it splits them.
//!
//! The tap keeps each register that it overhears, and gives one reading for each of the master's
//! rounds (see [`Rounds`]). It does so as soon as the round is complete, or else when the next
//! round starts. If the master stops part-way, the reading is given after a while without the rest.
//! A spoiled round gives none.
//!
//! Some devices can be exchanged between two reads. Their profile then says which of the kept
//! registers are void.

use std::time::Duration;

use tokio::time::Instant;

use super::registers::{Block, locate_in_one_table};
use super::rounds::{RoundState, Rounds};
use super::{NoReading, Observer, Registers, Report, Setup, Table};
use crate::model::{Fault, Status};
use crate::rtu::{Outcome, Request, pdu};

/// What a read means for the rounds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Boundary {
    None,
    /// This read always starts a round.
    Start,
    /// It starts a round, and what was heard before it was only the end of one.
    FirstStart,
}

/// What has been overheard of one device.
#[derive(Default)]
pub struct Overheard {
    pub registers: Registers,
    pub rounds: Rounds,
    pub answered_at: Option<Instant>,
    pub stale_after: Duration,
}

/// What a profile tells a [`Tap`]. The defaults are for a device that is never exchanged.
pub trait Tapped: Send {
    fn locate(&self, request: &Request) -> Option<(Table, u16)> {
        locate_in_one_table(request)
    }

    /// Whether a master may make a read from here only once, as for a serial number. Its registers
    /// do not expire.
    fn is_static(&self, table: Table, start: u16) -> bool;

    /// Whether these registers can signal a fault by themselves.
    fn has_alarms(&self, block: &Block) -> bool {
        block.table == Table::Coils
    }

    fn decode(&self, registers: &Registers, channels: &[u8], read_at: Instant) -> Vec<Report>;

    /// The master reads from register `start`. `is_repeat` is whether that already starts a new
    /// round.
    fn boundary(&mut self, _start: u16, _is_repeat: bool) -> Boundary {
        Boundary::None
    }

    /// Keeps the registers of an answer.
    fn keep(&mut self, heard: &mut Overheard, block: Block) {
        heard.registers.insert(block);
    }

    /// A read that the device usually answers has failed.
    fn lost(&mut self, _heard: &mut Overheard, _fault: Fault, _is_static: bool) {}
}

pub struct Tap<T> {
    device: T,
    channels: Vec<u8>,
    heard: Overheard,
    /// Whether values have come since the last reading.
    has_new_values: bool,
}

impl<T: Tapped> Tap<T> {
    pub fn new(device: T, setup: &Setup) -> Self {
        let heard = Overheard {
            stale_after: setup.stale_after,
            ..Overheard::default()
        };
        Self {
            device,
            channels: setup.channels.clone(),
            heard,
            has_new_values: false,
        }
    }

    fn end_round_if_new(&mut self, request: &Request, start: u16) -> Vec<Report> {
        let is_repeat = self.heard.rounds.starts_next_round(request);
        match self.device.boundary(start, is_repeat) {
            Boundary::None if !is_repeat => return Vec::new(),
            Boundary::FirstStart => self.heard.rounds.spoil(),
            Boundary::None | Boundary::Start => {}
        }
        self.has_new_values &= self.heard.rounds.end();
        self.report()
    }

    fn report(&mut self) -> Vec<Report> {
        let Some(at) = self
            .heard
            .answered_at
            .filter(|_| std::mem::take(&mut self.has_new_values))
        else {
            return Vec::new();
        };
        // A reading goes stale with its oldest value, so a value is left out before it would take
        // the battery offline.
        let max_age = self.heard.stale_after * 2 / 3;
        let is_static = |block: &Block| self.device.is_static(block.table, block.start);
        self.heard
            .registers
            .retain(|block| is_static(block) || at - block.read_at < max_age);
        let oldest = self.heard.registers.oldest(|block| !is_static(block));
        self.device
            .decode(&self.heard.registers, &self.channels, oldest.unwrap_or(at))
    }

    /// A round can still be spoiled, so a fault in its alarms is passed on at once.
    fn fault_signals(&self, block: &Block) -> Vec<Report> {
        if !self.device.has_alarms(block) {
            return Vec::new();
        }
        let mut alone = Registers::default();
        alone.insert(block.clone());
        let mut reports = self.device.decode(&alone, &self.channels, block.read_at);
        reports.retain(|report| {
            report
                .reading
                .as_ref()
                .is_ok_and(|reading| reading.status == Some(Status::Fault))
        });
        reports
            .into_iter()
            .map(|report| Report {
                reading: Err(NoReading::FaultSignal),
                ..report
            })
            .collect()
    }
}

impl<T: Tapped> Observer for Tap<T> {
    fn outcome(&mut self, request: &Request, outcome: &Outcome, now: Instant) -> Vec<Report> {
        let Some(((table, start), (_, count))) =
            self.device.locate(request).zip(pdu::span(request))
        else {
            return Vec::new();
        };
        let is_static = self.device.is_static(table, start);
        if pdu::is_write(request.function_code().value()) {
            let is_void =
                |block: &Block| is_static && self.device.is_static(block.table, block.start);
            self.heard.registers.retain(|block| !is_void(block));
            return Vec::new();
        }
        let mut reports = self.end_round_if_new(request, start);
        let is_known = is_static && self.heard.registers.all(table, start, count).is_some();
        match outcome {
            Ok(response) => {
                if let Some(block) = Block::at((table, start), response, now) {
                    reports.extend(self.fault_signals(&block));
                    self.device.keep(&mut self.heard, block);
                    self.heard.answered_at = Some(now);
                }
                if !is_static {
                    self.heard.rounds.answered(request);
                    self.has_new_values = true;
                }
            }
            // An exception is no loss, unless the device has answered this read of static registers
            // before.
            Err(Fault::Exception(_)) if !is_known => {}
            Err(fault) if is_static || self.heard.rounds.unanswered(request) => {
                self.device.lost(&mut self.heard, *fault, is_static);
            }
            Err(_) => {}
        }
        if self.heard.rounds.state() == RoundState::Complete {
            reports.extend(self.report());
        }
        reports
    }

    fn flush_at(&self) -> Option<Instant> {
        let is_held_back = self.has_new_values && self.heard.rounds.state() != RoundState::Spoiled;
        self.heard
            .answered_at
            .filter(|_| is_held_back)
            .map(|at| at + self.heard.stale_after / 3)
    }

    fn flush(&mut self, _now: Instant) -> Vec<Report> {
        self.report()
    }

    fn reconfigure(&mut self, setup: &Setup) {
        (self.channels, self.heard.stale_after) = (setup.channels.clone(), setup.stale_after);
    }

    fn forget(&mut self) {
        self.heard.forget();
        self.has_new_values = false;
    }

    fn registers(&self) -> Registers {
        self.heard.registers.clone()
    }
}

impl Overheard {
    pub fn forget(&mut self) {
        self.registers = Registers::default();
        self.rounds.spoil();
    }
}
