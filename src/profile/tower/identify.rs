//! Finds out which reads a newly inserted pack answers.
//!
//! A pack may meet a read that is too long with silence, and so do an empty slot and a noisy line. Mistaking one for the
//! other would cut the serial. So a read is only ruled out after several refusals, and each silence only counts if the
//! pack then answers something else.

use super::decode::{Options, Revision};
use super::{ANALOG_V1, ANALOG_V2, COILS, ID_LENGTHS, read_analog, read_coils, read_id};
use crate::model::Fault;
use crate::rtu::{Outcome, Request, pdu};

/// Refusals that rule out the longest read of a kind, and then each shorter one.
const STRIKES_FOR_LONGEST: u8 = 3;
const STRIKES_FOR_SHORTER: u8 = 2;
const MOST_GARBLED: u8 = 4;
const BUSY: u8 = 0x06;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Support {
    /// It answers a read of this many.
    Answers(u16),
    Refuses,
    Ignores,
}

/// The three reads of a poll, in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Id,
    Analog,
    Coils,
}

impl Part {
    pub fn read(self, count: u16) -> Request {
        match self {
            Self::Id => read_id(count),
            Self::Analog => read_analog(count),
            Self::Coils => read_coils(count),
        }
    }

    pub fn next(self) -> Option<Self> {
        match self {
            Self::Id => Some(Self::Analog),
            Self::Analog => Some(Self::Coils),
            Self::Coils => None,
        }
    }

    pub fn lengths(self, options: Options) -> &'static [u16] {
        match (self, options.revision) {
            (Self::Id, _) => &ID_LENGTHS,
            (Self::Analog, None) => &[ANALOG_V2, ANALOG_V1],
            (Self::Analog, Some(Revision::V2)) => &[ANALOG_V2],
            (Self::Analog, Some(Revision::V1)) => &[ANALOG_V1],
            (Self::Coils, _) => &[COILS],
        }
    }
}

#[derive(Debug, Clone)]
pub struct Pack {
    /// By [`Part`].
    pub support: [Support; 3],
    pub id: Vec<u16>,
    /// Whether identifying it meant waiting out timeouts.
    pub slow_to_identify: bool,
}

impl Pack {
    /// Whether silences led to lengths that no document pairs, as they would if a run of answers was lost.
    fn is_doubtful(&self) -> bool {
        use Support::Answers;
        let is_undocumented =
            matches!(self.support, [Answers(13), Answers(ANALOG_V2), _] | [Answers(12 | 14), Answers(ANALOG_V1), _]);
        is_undocumented && self.slow_to_identify
    }
}

pub enum Step {
    More,
    Found(Pack),
    Failed(Fault),
}

pub fn is_refusal(fault: Fault) -> bool {
    matches!(fault, Fault::Mismatch | Fault::Exception(_)) && fault != Fault::Exception(BUSY)
}

pub struct Identify {
    options: Options,
    /// A request that this pack is known to answer; until there is one, the slot may be empty.
    witness: Option<Request>,
    asking_witness: bool,
    part: Part,
    rung: usize,
    strikes: u8,
    garbled: u8,
    is_second_pass: bool,
    pack: Pack,
}

impl Identify {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            witness: None,
            asking_witness: false,
            part: Part::Id,
            rung: 0,
            strikes: 0,
            garbled: 0,
            is_second_pass: false,
            pack: Pack { support: [Support::Refuses; 3], id: Vec::new(), slow_to_identify: false },
        }
    }

    pub fn request(&self) -> Request {
        let witness = self.witness.clone().filter(|_| self.asking_witness);
        witness.unwrap_or_else(|| self.part.read(self.length()))
    }

    pub fn accept(&mut self, outcome: Outcome) -> Step {
        let answered = outcome.as_ref().err().is_none_or(|&fault| is_refusal(fault));
        match outcome {
            Err(fault) if self.witness.is_none() && !answered => self.seek_on(fault),
            _ if self.witness.is_none() => {
                let was_first = (self.part, self.rung) == (Part::Id, 0);
                *self = Self { witness: Some(self.request()), ..Self::new(self.options) };
                if was_first { self.accept(outcome) } else { Step::More }
            }
            Err(fault) if !answered && fault != Fault::Timeout => {
                self.garbled += 1;
                if self.garbled < MOST_GARBLED { Step::More } else { self.start_over(fault) }
            }
            _ if self.asking_witness && answered => {
                self.asking_witness = false;
                self.strike(Support::Ignores, Fault::Timeout)
            }
            Err(fault) if self.asking_witness => self.start_over(fault),
            Err(Fault::Timeout) => {
                (self.asking_witness, self.pack.slow_to_identify) = (true, true);
                Step::More
            }
            Err(fault) => self.strike(Support::Refuses, fault),
            Ok(response) => {
                if self.part == Part::Id {
                    self.pack.id = pdu::words(&response).unwrap_or_default();
                }
                self.conclude(Support::Answers(self.length()))
            }
        }
    }

    fn length(&self) -> u16 {
        self.part.lengths(self.options)[self.rung]
    }

    /// Nobody has answered yet: try each read that some pack answers, round and round.
    fn seek_on(&mut self, fault: Fault) -> Step {
        self.rung += 1;
        if self.rung == self.part.lengths(self.options).len() {
            (self.part, self.rung) = (if self.part == Part::Id { Part::Analog } else { Part::Id }, 0);
        }
        Step::Failed(fault)
    }

    fn strike(&mut self, how: Support, fault: Fault) -> Step {
        self.strikes += 1;
        if self.strikes < if self.rung == 0 { STRIKES_FOR_LONGEST } else { STRIKES_FOR_SHORTER } {
            return Step::More;
        }
        (self.rung, self.strikes) = (self.rung + 1, 0);
        match self.part {
            _ if self.rung < self.part.lengths(self.options).len() => Step::More,
            Part::Analog => self.start_over(fault),
            Part::Id | Part::Coils => self.conclude(how),
        }
    }

    fn conclude(&mut self, support: Support) -> Step {
        self.pack.support[self.part as usize] = support;
        let next = match self.part.next() {
            Some(next) => next,
            None if self.pack.is_doubtful() && !std::mem::replace(&mut self.is_second_pass, true) => Part::Id,
            None => return Step::Found(self.pack.clone()),
        };
        (self.part, self.rung, self.strikes) = (next, 0, 0);
        Step::More
    }

    fn start_over(&mut self, fault: Fault) -> Step {
        *self = Self::new(self.options);
        Step::Failed(fault)
    }
}
