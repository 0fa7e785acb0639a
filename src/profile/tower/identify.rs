//! Finds out which reads a newly inserted pack answers.
//!
//! A pack may meet a read that is too long with silence, and so do an empty slot and a noisy line. One that is starting
//! may refuse anything. Mistaking one for another would cut the serial. So a silence only counts if the pack then answers
//! something else, and each read that was ruled out is tried again once the pack has answered the others.

use super::decode::Options;
use super::pack::{Pack, Part, Support, is_refusal};
use crate::model::Fault;
use crate::rtu::{Outcome, Request, pdu};

const MOST_GARBLED: u8 = 4;

pub enum Step {
    More,
    Found(Pack),
    Failed(Fault),
}

pub struct Identify {
    options: Options,
    /// A request that this pack is known to answer; until there is one, the slot may be empty.
    witness: Option<Request>,
    asking_witness: bool,
    part: Part,
    rung: usize,
    garbled: u8,
    pack: Pack,
    /// The reads that were ruled out, still to be tried again.
    rechecks: Vec<Request>,
}

impl Identify {
    pub fn new(options: Options) -> Self {
        let (witness, asking_witness, rung, garbled, pack, rechecks) = Default::default();
        Self { options, witness, asking_witness, part: Part::Id, rung, garbled, pack, rechecks }
    }

    pub fn request(&self) -> Request {
        let witness = self.witness.as_ref().filter(|_| self.asking_witness);
        witness.or(self.rechecks.last()).cloned().unwrap_or_else(|| self.part.read(self.length()))
    }

    pub fn accept(&mut self, outcome: Outcome) -> Step {
        let answered = outcome.as_ref().err().is_none_or(|&fault| is_refusal(fault));
        match outcome {
            Err(fault) if self.witness.is_none() && !answered => self.seek_on(fault),
            _ if self.witness.is_none() => {
                let was_first = (self.part, self.rung) == (Part::Id, 0);
                self.begin();
                if was_first { self.accept(outcome) } else { Step::More }
            }
            Err(fault) if !answered && fault != Fault::Timeout => {
                self.garbled += 1;
                if self.garbled < MOST_GARBLED { Step::More } else { self.start_over(fault) }
            }
            _ if self.asking_witness && answered => {
                self.asking_witness = false;
                self.rule_out(Support::Ignores, Fault::Timeout)
            }
            Err(fault) if self.asking_witness => self.start_over(fault),
            Err(Fault::Timeout) => {
                (self.asking_witness, self.pack.slow_to_identify) = (true, true);
                Step::More
            }
            Err(fault) => self.rule_out(Support::Refuses, fault),
            Ok(_) if !self.rechecks.is_empty() => {
                self.begin();
                Step::More
            }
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

    /// The last request was answered, so a pack is there.
    fn begin(&mut self) {
        *self = Self { witness: Some(self.request()), ..Self::new(self.options) };
    }

    /// Nobody has answered yet: try each read that some pack answers, round and round.
    fn seek_on(&mut self, fault: Fault) -> Step {
        self.rung += 1;
        if self.rung == self.part.lengths(self.options).len() {
            (self.part, self.rung) = (if self.part == Part::Id { Part::Analog } else { Part::Id }, 0);
        }
        Step::Failed(fault)
    }

    fn rule_out(&mut self, how: Support, fault: Fault) -> Step {
        if self.rechecks.pop().is_some() {
            return self.found();
        }
        match self.part {
            _ if self.rung + 1 < self.part.lengths(self.options).len() => {
                self.rung += 1;
                Step::More
            }
            Part::Analog => self.start_over(fault),
            Part::Id | Part::Coils => self.conclude(how),
        }
    }

    fn conclude(&mut self, support: Support) -> Step {
        self.pack.support[self.part as usize] = support;
        let Some(next) = self.part.next() else {
            self.rechecks = self.pack.ruled_out(self.options);
            return self.found();
        };
        (self.part, self.rung) = (next, 0);
        Step::More
    }

    fn found(&self) -> Step {
        if self.rechecks.is_empty() { Step::Found(self.pack.clone()) } else { Step::More }
    }

    fn start_over(&mut self, fault: Fault) -> Step {
        *self = Self::new(self.options);
        Step::Failed(fault)
    }
}
